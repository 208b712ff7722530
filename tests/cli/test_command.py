"""The command, as a user runs it."""

import json

import numpy as np
import pandas as pd
import pytest
from support import command, shared

from vmpdsl import library
from vmpdsl.datasets import simulate

FRAME = simulate(12, points=(8, 8)).data


def test_the_weather_in_a_process_of_its_own(tmp_path):
    roles = ["--id", "station", "--time", "day", "--value", "temperature", "--set", "L=4"]
    done = command("fit", shared("specs/card.vmp"), shared("data/canadian_weather.csv"), *roles, "--out", tmp_path)
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (done.returncode, len(done.stderr.splitlines())) == (0, 1)
    assert done.stderr.startswith("warning: the residuals of 'temperature' are correlated")
    assert "89.1%" in done.stdout and "8.5%" in done.stdout
    assert summary["converged"] and len(summary["elbo"]) == summary["sweeps"] < 20
    assert (summary["observations"], summary["dropped_rows"], summary["constants"]["L"]) == (12775, 0, 4)
    assert summary["terms"][0]["scores"] == "zeta"


def test_the_files_and_their_columns(run, tmp_path):
    FRAME.assign(visit=FRAME.index % 2).to_csv("data.csv", index=False)
    assert run("fit fpca_multilevel data.csv --id id,visit --set L1=2 --set L2=1 --out out")[0] == 0
    headers = {path.name: path.read_text().partition("\n")[0] for path in (tmp_path / "out").glob("*.csv")}
    assert headers == {
        "mean.csv": "t,value,lower,upper",
        "eigenfunctions.csv": "component,t,value,lower,upper",
        "eigenfunctions_xi.csv": "component,t,value,lower,upper",
        "scores.csv": "id,score_1,score_2,sd_1,sd_2",
        "scores_xi.csv": "id,visit,score_1,sd_1",
        "fitted.csv": "id,visit,t,y,fitted,lower,upper",
        "outliers.csv": "id,visit,p_value,kind",
        "parameters.csv": "name,mean,sd,lower,upper",
        "variance.csv": "source,variance,share,lower,upper",
    }


def test_a_new_fit_replaces_an_old_ones_files_and_no_others(run, tmp_path):
    run("fit fpca data.csv --out out")
    (tmp_path / "out/scores_mine.csv").write_text("mine")
    run("fit spline_regression data.csv --out out")
    assert {path.name for path in (tmp_path / "out").glob("*.csv")} == {
        "mean.csv",
        "fitted.csv",
        "parameters.csv",
        "scores_mine.csv",
    }


def test_a_fit_that_has_not_converged_writes_warns_and_succeeds(run, tmp_path):
    code, _, errors = run("fit fpca data.csv --plain --max-sweeps 3 --out out")
    assert code == 0 and "had not converged after 3 sweeps" in errors
    assert json.loads((tmp_path / "out/summary.json").read_text())["converged"] is False


def test_ids_stay_text_and_formulas_do_not_run(run):
    ids = np.array(["01", "1", "NA", "=1+1", "-3", "@x", "a,b", "é", "1.0", "+a", "true", "nan"])
    FRAME.assign(id=ids[FRAME["id"]]).to_csv("data.csv", index=False)
    run("fit fpca data.csv --set L=1 --out out")
    written = pd.read_csv("out/scores.csv", dtype=str, keep_default_na=False)["id"].tolist()
    assert written == ["01", "1", "NA", "'=1+1", "-3", "'@x", "a,b", "é", "1.0", "'+a", "true", "nan"]


def with_cell(column, text):
    return lambda frame: frame.assign(**{column: frame[column].astype(object).mask(frame.index == 4, text)})


@pytest.mark.parametrize(
    ("line", "rewrite", "words"),
    [
        ("fpca data.csv --value z", None, "no column 'z'"),
        ("fpca data.csv --id idd", None, "Did you mean 'id'?"),
        ("fpca data.csv", with_cell("y", "<0.05"), "row 5 (line 6), column 'y': '<0.05' is not a number"),
        ("fpca data.csv", with_cell("y", "inf"), "row 5 (line 6), column 'y': the value is infinite"),
        ("fpca data.csv", with_cell("t", ""), "row 5 (line 6), column 't': the time is missing"),
        ("fpca data.csv", with_cell("id", ""), "the id is missing"),
        ("fpca data.csv", lambda f: f.assign(y=2), "column 'y' is constant"),
        ("fpca data.csv", lambda f: f.assign(y=None), "every value in column 'y' is missing"),
        ("fpca data.csv", lambda f: f.assign(t=2), "one distinct value"),
        ("fpca data.csv", lambda f: f[:16], "too few curves: 2 curves"),
        ("fpca data.csv", lambda f: f[:0], "there are no rows"),
        ("fpca data.csv --set L=12", None, "set at most 11 components"),
        ("fpca_binary data.csv", lambda f: f.assign(y=f.index % 3), "row 3 (line 4), column 'y': 2 is not a value"),
        ("fpca_poisson data.csv", lambda f: f.assign(y=f.index - 1), "row 1 (line 2), column 'y': -1 is not a value"),
        ("fpca_multilevel data.csv", None, "needs 2 plates"),
        ("fosr data.csv", None, "--column x=NAME"),
        ("fpac data.csv", None, "Did you mean 'fpca'?"),
        ("fpca nothing.csv", None, "nothing.csv: cannot be read"),
        ("fpca data.csv --set L=four", None, "'four' is not a number"),
        ("fpca data.csv --set l=2", None, "Did you mean 'L'?"),
        ("fpca data.csv --max-sweeps 0", None, "1 or more"),
        ("fpca data.csv --tol -1", None, "the tolerance"),
        ("data.csv data.csv", None, "data.csv:1:3:"),
    ],
)
def test_a_fault_exits_2_and_leaves_the_folder_as_it_was(run, tmp_path, line, rewrite, words):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/summary.json").write_text(earlier := '{"format": 1, "observations": 9, "files": []}')
    if rewrite:
        rewrite(FRAME).to_csv("data.csv", index=False)
    code, _, errors = run(f"fit {line} --out out")
    assert code == 2 and words in errors
    assert {path.name: path.read_text() for path in (tmp_path / "out").iterdir()} == {"summary.json": earlier}


def test_compare_gives_each_model_its_own_columns_and_refuses_any_other(run):
    FRAME.assign(age=FRAME["id"] % 3).to_csv("data.csv", index=False)
    code, output, _ = run("compare fpca fosr data.csv --set L=1 --folds 2 --column x=age")
    assert code == 0 and "the first less the second" in output
    code, _, errors = run("compare fpca fosr data.csv --set L=1 --column x=age --column tt=age")
    assert code == 2 and "no data called 'tt'" in errors


def test_compare_says_why_it_cannot_take_standard_input(run):
    code, _, errors = run("compare fpca fpca_robust -")
    assert code == 2 and "once for each model" in errors


def test_out_must_be_a_folder(run):
    code, _, errors = run("fit fpca data.csv --out data.csv/results")
    assert code == 2 and "this is a file" in errors


def test_check_lists_defaults_and_strict_refuses_them(run):
    code, output, _ = run("check fpca_binary")
    assert code == 0 and "sigsq_mu ~ HalfCauchy" in output and "quadrature" in output
    code, _, errors = run("check fpca_binary --strict")
    assert code == 2 and errors.startswith("fpca_binary.vmp:")


def test_models_describes_the_library_and_prints_a_spec(run):
    assert [line.split()[0] for line in run("models")[1].splitlines() if line[0] != " "] == list(library.models())
    assert len(library.models()) == 27
    assert run("models fosr")[1] == library.find("fosr").text
