"""`vmpdsl at`."""

import io
from pathlib import Path

import pandas as pd
import pytest

import vmpdsl
from vmpdsl.datasets import simulate


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    frame = simulate(18).data.assign(subject=lambda f: f["id"] // 3, x=lambda f: (f["id"] % 2).map({0: "a", 1: "b"}))
    model = vmpdsl.compile("data x; y_ij ~ Normal(mu(t) + x * beta(t) + xi_ij @ phi(t), s)", L=2, K=5)
    fit, folder = model.fit(frame, id=["subject", "id"]), tmp_path_factory.mktemp("fit")
    fit.save(folder, report=False)
    return fit, folder


def printed(run, line):
    code, out, error = run(line)
    assert (code, error) == (0, "")
    return pd.read_csv(io.StringIO(out))


def test_it_prints_functions_curves_or_a_contrast(run, saved):
    fit, folder = saved
    table = printed(run, f"at {folder} --times 0.2:0.6:0.2 --derivative 1").set_index("name")
    assert table.index.unique().tolist() == ["mean", "beta[b]", "eigenfunction[1]", "eigenfunction[2]"]
    pd.testing.assert_frame_equal(table.loc["mean"].reset_index(drop=True), fit.at([0.2, 0.4, 0.6], 1).mean)
    pd.testing.assert_frame_equal(printed(run, f"at {folder} --times 0.5 --ids 2/7,0"), fit.curves([(2, 7), 0], 0.5))
    contrast = printed(run, f"at {folder} --contrast mean=1 --contrast beta[b]=1")
    pd.testing.assert_frame_equal(contrast, fit.contrast({"mu": 1, "beta[b]": 1}))


def test_it_writes_a_folder_and_warns_outside_the_range(run, saved):
    code, _, error = run(f"at {saved[1]} --times 0.5,2 --all-curves --out there")
    assert code == 0 and error.count("outside the fitted range") == 1
    assert {path.stem for path in Path("there").iterdir()} == {"curves", "mean", "effects", "eigenfunctions", "summary"}
    assert len(pd.read_csv("there/curves.csv")) == 36
    assert run(f"at {saved[1]} --out there")[0] == 0 and not Path("there/curves.csv").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--ids 9", "Did you mean '5'?"),
        ("--times 1:0:1", "this is not a range"),
        ("--contrast beta", "is not a name, '=' and a number"),
        ("--derivative 4", "must be 0, 1 or 2"),
        ("--out {}", "this folder holds a fit"),
    ],
)
def test_a_bad_call_exits_2(run, saved, options, message):
    code, _, error = run(f"at {saved[1]} {options.format(saved[1])}")
    assert code == 2 and message in error
