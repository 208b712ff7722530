"""No file of the user's is lost, and a folder holds the results of one fit."""

import json
import os
import shutil
import sys
import threading
from pathlib import Path

import pandas as pd
import pytest
from cases import NAMES, case

import vmpdsl
from vmpdsl.cli import data_commands
from vmpdsl.storage.planned import fit_files


@pytest.fixture(scope="module")
def fits():
    """Two that write different sets of files."""
    return [model.fit(frame, **naming) for model, frame, naming in (case("fosr", 20), case("fpca_multilevel", 30))]


def contents(folder):
    return {str(path.relative_to(folder)): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.mark.parametrize("name", NAMES)
def test_a_fits_files_are_known_beforehand(name, tmp_path):
    model, frame, naming = case(name)
    model.fit(frame, **naming, max_sweeps=2).save(tmp_path, report=False)
    assert fit_files(model._stages.schedule, report=False, on_cluster=False) == set(os.listdir(tmp_path))


@pytest.mark.parametrize("name", ["scores.csv", "mean.csv", "report.html", "summary.json", "fit.npz"])
def test_the_command_refuses_before_it_fits(name, run, monkeypatch):
    Path(name).write_text('{"files": ["summary.json"]}')
    before = contents(".")
    monkeypatch.setattr(data_commands, "progress_bar", lambda tol: pytest.fail("the fit began"))
    code, _, errors = run("fit fpca data.csv --out .")
    assert code == 2 and f"{name}: no earlier fit wrote this file" in errors and "--overwrite" in errors
    assert contents(".") == before


def test_the_commands_replace_only_what_they_are_allowed_to(run):
    for name in ("effects.csv", "report.html", "p/scores.csv", "g.svg"):
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text("mine")
    assert run("fit fpca data.csv --out . --no-report")[0] == 0
    for line, name in (("predict . data.csv --out p", "p/scores.csv"), ("graph fpca --out g.svg", "g.svg")):
        assert run(line)[0] == 2 and Path(name).read_text() == "mine"
        assert run(f"{line} --overwrite")[0] == 0 and Path(name).read_text() != "mine"
        assert run(line)[0] == 0
    code, _, errors = run("fit fpca fitted.csv --out . --no-report --overwrite")
    assert code == 2 and "take the place of these data" in errors
    assert "holds a fit" in run("predict . data.csv --out . --overwrite")[2]
    assert "the checkpoint cannot" in run("fit fpca data.csv --out new --checkpoint new/fit.npz")[2]
    assert Path("effects.csv").read_text() == Path("report.html").read_text() == "mine"


@pytest.mark.parametrize("suffix", ["png", "pdf", "dot"])
def test_a_graph_replaces_an_earlier_graph(suffix, tmp_path):
    vmpdsl.load("linear_regression").graph(path := tmp_path / f"graph.{suffix}")
    before = path.read_bytes()
    vmpdsl.load("spline_regression").graph(path)
    assert path.read_bytes() != before


@pytest.mark.parametrize("name", ["scores.csv", "effects.csv"])  # one is replaced, and one removed
def test_a_result_that_was_edited_is_the_users(name, fits, tmp_path):
    fits[0].save(tmp_path, report=False)
    (tmp_path / name).write_text("my notes")
    before = contents(tmp_path)
    with pytest.raises(vmpdsl.Error, match=f"{name}: this was changed after a fit wrote it"):
        fits[1].save(tmp_path, report=False)
    assert contents(tmp_path) == before
    fits[1].save(tmp_path, report=False, overwrite=True)
    assert b"my notes" not in contents(tmp_path).values()


@pytest.mark.parametrize("how", ["path", "link", "loaded", "prediction"])
def test_the_input_is_never_replaced(how, tmp_path, monkeypatch):
    model, frame, _ = case("fpca")
    (tmp_path / "out").mkdir()
    frame.to_csv(path := tmp_path / "out/fitted.csv", index=False)
    monkeypatch.chdir(tmp_path)
    if how == "link":
        os.link(path, "data.csv")
    result = model.fit({"link": "data.csv", "loaded": path, "prediction": frame}.get(how, "out/fitted.csv"))
    if how == "loaded":
        result.save("first", report=False)
        result = vmpdsl.load_fit("first")
    result, before = result.predict(path) if how == "prediction" else result, contents("out")
    monkeypatch.chdir("out")
    with pytest.raises(vmpdsl.Error, match="take the place of these data"):
        result.save(".", **({} if how == "prediction" else {"report": False}), overwrite=True)
    assert contents(".") == before


def refusing(monkeypatch, is_refused):
    replace = os.replace

    def unless_open(source, target):
        if is_refused(Path(source), Path(target)):
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", unless_open)


@pytest.mark.parametrize("has_links", [True, False])
@pytest.mark.parametrize("name", ["effects.csv", "fit.npz", "scores_xi.csv", "summary.json"])
def test_a_refused_rename_puts_everything_back(name, has_links, fits, tmp_path, monkeypatch):
    fits[0].save(tmp_path, report=False)
    before = contents(tmp_path)
    refusing(monkeypatch, lambda *paths: tmp_path / name in paths)
    if not has_links:
        monkeypatch.setattr(os, "link", lambda *_, **__: os.stat(""))
    with pytest.raises(vmpdsl.Error, match=f"{name}: this cannot be replaced.*earlier results are whole"):
        fits[1].save(tmp_path, report=False)
    assert contents(tmp_path) == before


def test_a_folder_that_cannot_be_put_back_is_said_to_be_mixed_and_is_finished_later(fits, tmp_path, monkeypatch):
    fits[0].save(tmp_path / "out", report=False)
    fits[1].save(tmp_path / "expected", report=False)
    with monkeypatch.context() as patch:
        refusing(patch, lambda source, target: "summary.json" in target.name or source.match("old/fit.npz"))
        with pytest.raises(vmpdsl.Error, match="holds a mix of old and new"):
            fits[1].save(tmp_path / "out", report=False)
    vmpdsl.load_fit(tmp_path / "out")
    assert contents(tmp_path / "out") == contents(tmp_path / "expected")


def test_a_load_at_any_step_of_a_save_gets_one_fit_and_leaves_the_save_alone(fits, tmp_path, monkeypatch):
    fits[0].save(tmp_path, report=False)
    seen = []

    def load_meanwhile(*_):
        if threading.current_thread() is threading.main_thread():
            before = contents(tmp_path)
            (reader := threading.Thread(target=lambda: seen.append(vmpdsl.load_fit(tmp_path)))).start()
            reader.join()
            assert contents(tmp_path) == before

    refusing(monkeypatch, load_meanwhile)
    fits[1].save(tmp_path, report=False)
    assert {(fit.observations, len(fit.fitted)) for fit in seen} == {(f.observations, len(f.fitted)) for f in fits}
    assert len(pd.read_csv(tmp_path / "scores_xi.csv")) == 30


@pytest.mark.skipif(sys.platform == "win32", reason="it needs symbolic links")
def test_a_link_or_a_folder_with_a_results_name_is_the_users(fits, tmp_path):
    (tmp_path / "mean.csv").symlink_to("nowhere")
    with pytest.raises(vmpdsl.Error, match="no earlier fit wrote"):
        fits[0].save(tmp_path, report=False)
    (tmp_path / "scores.csv").mkdir()
    with pytest.raises(vmpdsl.Error, match="a folder of yours"):
        fits[0].save(tmp_path, report=False, overwrite=True)


def test_results_with_no_checksums_are_known_by_their_names(fits, tmp_path):
    folder = shutil.copytree(Path(__file__).parent / "saved/format_1", tmp_path / "fit")
    assert "checksums" not in json.loads((folder / "summary.json").read_text())
    (folder / "scores.csv").write_text("as an earlier version wrote it")
    fits[0].save(folder, report=False)
    assert len(pd.read_csv(folder / "scores.csv")) == 20
