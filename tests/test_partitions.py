"""Partitions, in threads and on a cluster of processes, give what one graph gives."""

import json

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from cases import case, tables
from support import command

import vmpdsl
from vmpdsl.datasets import simulate
from vmpdsl.fitting import driver
from vmpdsl.partitions import pilot, pools
from vmpdsl.partitions.cluster import client_for


def assert_alike(fit, expected, close, keys=None):
    assert fit.converged and (fit.observations, fit.dropped_rows) == (expected.observations, expected.dropped_rows)
    for name, table in tables(fit).items():
        pair = [
            own.sort_values(keys[name], ignore_index=True) if keys and name in keys else own
            for own in (table, tables(expected)[name])
        ]
        pd.testing.assert_frame_equal(*pair, atol=close, rtol=close, check_dtype=False)


def split(monkeypatch):
    for module, name, value in (
        (driver, "MOST_UNITS", 5),
        (driver, "MOST_ROWS", 5),
        (pools, "_UNITS", 20),
        (pilot, "_UNITS", 50),
    ):
        monkeypatch.setattr(module, name, value)


@pytest.mark.parametrize(
    "name",
    [
        "fpca",
        "fosr",
        "fpca_multilevel",
        "fpca_multivariate",
        "fpca_heteroscedastic",
        "fpca_poisson",
        "fpca_negbin",
        "fpca_robust",
        "linear_mixed",
    ],
)
def test_threads_give_one_graphs_results(name, monkeypatch):
    model, frame, naming = case(name, curves=160)
    frame = frame.sample(frac=1, random_state=0)
    expected = model.fit(frame, **naming, tol=1e-8)
    split(monkeypatch)
    assert_alike(model.fit(frame, **naming, tol=1e-8, workers=2), expected, 5e-3)


def test_a_matrix_with_gaps_in_threads(monkeypatch):
    grid, simulation = np.linspace(0, 1, 15), simulate(150)
    random = np.random.default_rng(0)
    matrix = np.where(
        random.random((150, 15)) < 0.1, np.nan, random.normal(simulation.scores @ simulation.eigenfunctions(grid))
    )
    expected = vmpdsl.load("fpca", L=2).fit(matrix, time=grid)
    split(monkeypatch)
    assert_alike(vmpdsl.load("fpca", L=2).fit(matrix, time=grid), expected, 2e-3)


def test_a_cluster_gives_the_same_even_if_a_worker_is_killed(tmp_path, monkeypatch):
    cases = [case(name, curves=120) for name in ("fpca_multilevel", "fpca_poisson")]
    expected = [model.fit(frame, **naming, tol=1e-8) for model, frame, naming in cases]
    monkeypatch.setattr(pilot, "_UNITS", 40)
    with client_for(None, 2) as client:
        killed = []

        def kill(sweep, gap):
            if (
                sweep == 3
                and client.who_has()
                and not killed
                and any("update" in str(key) or "bind" in str(key) for key in client.who_has())
            ):
                killed.append(next(iter(client.cluster.workers.values())).process.process.kill())

        for (model, frame, naming), other in zip(cases, expected, strict=True):
            killed.clear()
            fit = model.fit(
                dask.dataframe.from_pandas(frame.sample(frac=1, random_state=0).reset_index(drop=True), npartitions=3),
                **naming,
                tol=1e-8,
                progress=kill,
            )
            assert killed
            assert_alike(
                fit,
                other,
                5e-3,
                {"fitted": ["id", "t"], "scores zeta": ["subject" if naming else "id"], "scores xi": ["id"]},
            )
        fit.save(tmp_path)
    assert len(pd.read_parquet(tmp_path / "scores.parquet")) == len(vmpdsl.load_fit(tmp_path).scores) == 120


def test_the_command_on_a_folder_of_parquet_files(tmp_path):
    model, frame, _ = case("fpca")
    (tmp_path / "data").mkdir()
    for n in range(3):
        frame[n::3].to_parquet(tmp_path / f"data/{n}.parquet")
    done = command(
        "fit",
        "fpca",
        tmp_path / "data",
        "--set",
        "L=2",
        "--set",
        "K=6",
        "--workers",
        2,
        "--out",
        tmp_path / "out",
        "--no-report",
    )
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "out/summary.json").read_text())["terms"][0]["eigenvalues"] == pytest.approx(
        model.fit(frame).eigenvalues, rel=1e-4
    )
    assert len(pd.read_parquet(tmp_path / "out/fitted.parquet")) == len(frame)
