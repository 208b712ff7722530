"""A saved fit comes back whole, and a failed save loses nothing."""

import json
import shutil
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from cases import NAMES, case, tables
from support import ROOT

import vmpdsl
from vmpdsl.datasets import el_nino
from vmpdsl.storage import large_csv


@pytest.mark.parametrize("name", NAMES)
def test_a_reloaded_fit_equals_the_original(name, tmp_path):
    model, frame, naming = case(name)
    fit = model.fit(frame.assign(id="c" + frame["id"].astype(str)), **naming)
    fit.save(tmp_path, report=False)
    loaded = vmpdsl.load_fit(tmp_path)
    assert repr(loaded) == repr(fit) and loaded.elbo.tolist() == fit.elbo.tolist()
    for key, table in tables(fit).items():
        pd.testing.assert_frame_equal(tables(loaded)[key], table, check_exact=True)
    pd.testing.assert_frame_equal(loaded.predict(frame).fitted, fit.predict(frame).fitted)
    for key, values in fit.draws(3).items():
        assert loaded.draws(3)[key] == pytest.approx(values)


def test_format_1_still_opens():
    fit = vmpdsl.load_fit(ROOT / "tests/storage/saved/format_1")
    assert fit.explained == pytest.approx(
        json.loads((ROOT / "tests/storage/saved/format_1/summary.json").read_text())["terms"][0]["explained"]
    )
    pd.testing.assert_frame_equal(fit.predict(el_nino()[:96]).scores, fit.scores, atol=1e-6)
    assert len(fit.mean) == 201 and fit.draws(2)["mean"].shape == (2, 201)


def test_a_large_table_is_written_as_pandas_writes_it(tmp_path, monkeypatch):
    monkeypatch.setattr(large_csv, "_BLOCK", 700)
    random = np.random.default_rng(0)
    edges = [0.0, -0.0, 1.0, -3.0, 1e-4, 9.99e-5, 1e9, 1e9 - 1, 1e16, 5e-324, np.inf, -np.inf, np.nan]
    labels = np.array(["007", "", "a,b", 'q"t', "x\ny", "x\ry", " é ", None], dtype=object)
    table = pd.DataFrame({"any size": random.normal(size=5_000) * 10 ** random.uniform(-12, 20, 5_000)})
    table["edges, each"], table[3] = random.choice(edges, 5_000), random.integers(-9, 9, 5_000)
    table["text"] = random.choice(labels, 5_000)
    table["levels"] = table["text"].astype("category")
    assert large_csv.write_large(table, tmp_path / "ours.csv")
    assert (tmp_path / "ours.csv").read_bytes() == table.to_csv(index=False).encode()
    assert not large_csv.write_large(table.assign(day=pd.Timestamp("2024-01-01")), tmp_path / "other.csv")


def flip(path):
    raw = bytearray(path.read_bytes())
    raw[len(raw) // 2] ^= 1
    path.write_bytes(raw)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: flip(folder / "fit.npz"), "damaged"),
        (lambda folder: (folder / "fit.npz").write_bytes((folder / "fit.npz").read_bytes()[:999]), "damaged"),
        (lambda folder: (folder / "fit.npz").unlink(), "no saved fit"),
        (lambda folder: (folder / "summary.json").write_text("{"), "damaged"),
        (lambda folder: (folder / "summary.json").write_text('{"format": 99}'), "newer"),
    ],
)
def test_a_damaged_or_newer_fit_is_refused(damage, words, tmp_path):
    damage(shutil.copytree(ROOT / "tests/storage/saved/format_1", tmp_path / "fit"))
    with pytest.raises(vmpdsl.Error, match=words):
        vmpdsl.load_fit(tmp_path / "fit")


SAVE = """
import os, resource, signal, sys, vmpdsl, vmpdsl.datasets
fit = vmpdsl.load("fpca", L=1).fit(vmpdsl.datasets.simulate(30).data)
{}
fit.save(sys.argv[1], report=False)
"""
KILL = (
    "sys.addaudithook(lambda event, args: event == '{}' and str(args[0]).endswith('{}') and os.kill(os.getpid(),"
    " signal.{}))"
)


@pytest.mark.skipif(sys.platform == "win32", reason="it needs POSIX signals and limits")
@pytest.mark.parametrize(
    ("accident", "code", "is_new"),
    [
        (KILL.format("open", "fitted.csv", "SIGKILL"), -9, False),
        (KILL.format("open", "fitted.csv", "SIGINT"), -signal.SIGINT, False),
        ("resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))", 1, False),  # the system refuses further bytes
        (KILL.format("os.rename", "new/mean.csv", "SIGKILL"), -9, True),
    ],
)
def test_an_accident_leaves_one_whole_fit(accident, code, is_new, tmp_path):
    model, frame, _ = case("fosr")
    model.fit(frame).save(tmp_path, report=False)
    (tmp_path / "notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    done = subprocess.run(
        [sys.executable, "-c", SAVE.format(accident), tmp_path], cwd=ROOT, capture_output=True, check=False
    )
    assert done.returncode == code
    loaded, after = (
        vmpdsl.load_fit(tmp_path),
        {path.name: path.read_bytes() for path in tmp_path.iterdir() if path.is_file()},
    )
    assert len(loaded.eigenvalues) == (1 if is_new else 2) and after["notes.txt"] == b"mine"
    assert (
        all(after.get(name) != raw for name, raw in before.items() if name not in ("notes.txt", "outliers.csv"))
        if is_new
        else after == before
    )
