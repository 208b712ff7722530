"""Partitions, in threads and on a cluster of processes, give what one graph gives."""

import json
import os
import pickle

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from cases import case, tables
from support import command, split

import vmpdsl
from vmpdsl.datasets import simulate
from vmpdsl.execution import pilot
from vmpdsl.execution.cluster import client_for
from vmpdsl.execution.partition import Partition
from vmpdsl.posterior.variances import plan


def assert_alike(fit, expected, close, keys=None):
    assert fit.converged and (fit.observations, fit.dropped_rows) == (expected.observations, expected.dropped_rows)
    for name, table in tables(fit).items():
        pair = [
            own.sort_values(keys[name], ignore_index=True) if keys and name in keys else own
            for own in (table, tables(expected)[name])
        ]
        pd.testing.assert_frame_equal(*pair, atol=close, rtol=close, check_dtype=False)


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
    monkeypatch.setattr(plan, "_MOST_SECONDS", 0)  # only one graph can integrate over its variances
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


def curves_on_a_grid(points):
    grid, simulation = np.linspace(0, 1, points), simulate(150)
    signal = 1e4 + simulation.mean(grid) + simulation.scores @ simulation.eigenfunctions(grid)
    return np.random.default_rng(0).normal(signal), grid


@pytest.fixture
def weights(monkeypatch):
    """How many curves each graph's stood for, as the partitions were bound."""
    seen, made = [], Partition.__init__
    monkeypatch.setattr(
        Partition,
        "__init__",
        lambda self, graph, weight=1, **more: seen.append(weight) or made(self, graph, weight, **more),
    )
    return seen


@pytest.mark.parametrize("points", [5, 30])
@pytest.mark.parametrize(
    "form", ["matrix", "a few gaps", "long", "shuffled, with rows absent, repeated and off the grid"]
)
def test_stand_ins_for_a_common_grid_give_one_graphs_results(form, points, weights, monkeypatch):
    data, grid = curves_on_a_grid(points)
    naming = {"time": grid} if form in ("matrix", "a few gaps") else {}
    if form == "a few gaps":
        data[::7, 2] = data[3] = np.nan
    if not naming:
        data = pd.DataFrame({"id": np.arange(150).repeat(points), "t": np.tile(grid, 150), "y": data.ravel()})
    if form.startswith("shuffled"):
        data.loc[points + 1, "t"], data.loc[3 * points + 1, "t"] = grid[2], 0.123
        data = pd.concat([data.drop(index=[0, 1]), data.tail(1)]).sample(frac=1, random_state=0)
    model = vmpdsl.load("fpca", L=2, K=6)
    expected = model.fit(data, **naming, tol=1e-8)
    split(monkeypatch)
    assert_alike(model.fit(data, **naming, tol=1e-8), expected, 2e-3)
    assert max(weights) > 10 and (len(weights) == 1) == (form in ("matrix", "long"))


@pytest.mark.parametrize(
    ("spec", "is_condensed"),
    [
        ("y_i ~ Normal(mu(t) + 3 * exp(t) + u_i * t^2 + zeta_i @ psi(t), sigsq); u_i ~ Normal(0, s)", True),
        ("data z; z_i ~ Normal(mu(t) + zeta_i @ psi(t), 2)", True),
        ("y_i ~ Normal(mu(t) + zeta_i @ psi(t), sigsq * (1 + t))", False),
        ("y_i ~ Normal(mu(t) + zeta_i @ psi(t), sigsq_i)", False),
        ("y_i ~ StudentT(5, mu(t) + zeta_i @ psi(t), sigsq)", False),
    ],
)
def test_only_least_squares_is_condensed(spec, is_condensed, weights, monkeypatch):
    (matrix, grid), model = curves_on_a_grid(20), vmpdsl.compile(spec, L=2, K=6)
    expected = model.fit(matrix, time=grid, tol=1e-8)
    split(monkeypatch)
    monkeypatch.setattr(pilot, "_UNITS", 150)  # so that the vague priors, and with them the bounds, are the same
    fit = model.fit(matrix, time=grid, tol=1e-8)
    assert fit.elbo[-1] == pytest.approx(expected.elbo[-1], abs=1e-5)
    assert (max(weights) > 1) == is_condensed


@pytest.mark.parametrize("gaps", ["none", "a few days", "everywhere"])
def test_a_wide_table_of_days_within_subjects_gives_one_graphs_results(gaps, weights, monkeypatch):
    (matrix, grid), random = curves_on_a_grid(12), np.random.default_rng(1)
    matrix = matrix.repeat(3, axis=0) + np.outer(random.normal(size=450), grid - 0.3) + random.normal(size=(450, 12))
    if gaps != "none":
        matrix[::40, 2] = matrix[7] = matrix[30:33] = np.nan
    if gaps == "everywhere":
        matrix[random.random(matrix.shape) < 0.2] = np.nan
    frame = pd.DataFrame(matrix, columns=grid).assign(subject=np.arange(450) // 3, day=np.arange(450) % 3)
    if gaps != "none":  # one subject lacks a day, and another has a day twice
        frame.loc[100, "day"] = 0
        frame = frame.drop(index=50)
    model = vmpdsl.compile("y_ij ~ Normal(mu(t) + exp(t) + zeta_i @ psi(t) + xi_ij @ phi(t), 2 * s)", L=1, K=5)
    naming = {"wide": True, "id": ["subject", "day"], "tol": 1e-8}
    expected = model.fit(frame, **naming)
    split(monkeypatch)
    monkeypatch.setattr(pilot, "_UNITS", 150)
    fit = model.fit(frame, **naming)
    assert_alike(fit, expected, 5e-3)
    assert fit.elbo[-1] == pytest.approx(expected.elbo[-1], abs=1e-4)
    assert (max(weights) > 1) == (gaps != "everywhere")


def test_a_bad_value_on_a_common_grid_is_still_reported(monkeypatch):
    matrix, grid = curves_on_a_grid(10)
    split(monkeypatch)
    for curve in range(4):  # in the pilot or not
        faulty = matrix.copy()
        faulty[curve, 4] = np.inf
        with pytest.raises(vmpdsl.Error, match=f"row {curve}, column '4': the value is infinite"):
            vmpdsl.load("fpca", L=2).fit(faulty, time=grid)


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
                and any("prepare" in str(key) for key in client.who_has())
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


def test_a_clusters_fit_outlasts_it(tmp_path):
    (model, frame, _), data = case("fpca_heteroscedastic"), tmp_path / "data"
    frame.drop(columns="z").to_parquet(data, partition_cols=["x"])
    with client_for(None, 1):
        model.fit(data).save(data / "out", report=False)
        earlier = vmpdsl.load_fit(data / "out")
        fit, partly_read = model.fit(data), model.fit(data, max_sweeps=2)
        partly_read.save(data / "out", report=False)
        assert len(partly_read.scores) == 40 and fit.observations == frame["y"].count()
        with pytest.raises(vmpdsl.Error, match="take the place of these data"):
            model.fit(data / "out/fitted.parquet", max_sweeps=1).save(data / "out", report=False, overwrite=True)
    with pytest.raises(vmpdsl.Error, match="replaced or removed after the fit was loaded"):
        _ = earlier.scores

    with pytest.warns(vmpdsl.FitWarning, match="were not saved"):
        fit.save(tmp_path / "late")
    assert set(os.listdir(tmp_path / "late")) == {
        "eigenfunctions.csv",
        "mean.csv",
        "parameters.csv",
        "variance.csv",
        "summary.json",
        "fit.npz",
        "report.html",
    }
    for own in (fit, vmpdsl.load_fit(tmp_path / "late"), pickle.loads(pickle.dumps(fit))):
        assert "from 40 curves" in repr(own) and len(own.predict(frame).scores) == 40
        with pytest.raises(vmpdsl.Error, match=r"cluster.*closed"):
            _ = own.fitted
    partly_read.save(data / "out", report=False)
    assert len(pd.read_csv(data / "out/scores.csv")) == 40 and not list((data / "out").glob("*.parquet"))


def test_a_cluster_reads_times_codes_and_levels_as_one_process_does():
    frame = simulate(30, points=(12, 12)).data.assign(x=lambda f: np.array(list("cab"))[f["id"] % 3])
    step = frame.groupby("id").cumcount()
    frame["y"] = frame["y"].mask(frame.index == 5, -99).mask(frame.index == 300, 9999)
    model, options = vmpdsl.load("fosr", L=1, K=4), {"missing": [-99], "levels": {"x": list("cab")}, "max_sweeps": 2}
    forms = [frame.assign(t=[f"{(20 + k) % 24}:00" for k in step]), frame.assign(t=20220115 + 100 * step)]
    expected = [model.fit(form, **options) for form in forms]
    with client_for(None, 1):
        for form, whole in zip(forms, expected, strict=True):
            fit = model.fit(dask.dataframe.from_pandas(form, npartitions=2), **options)
            assert (fit.origin.clock, fit.dropped_rows) == (whole.origin.clock, 1)
            assert fit.effects["name"].unique().tolist() == ["beta[a]", "beta[b]"]
            assert "row 300, column 'y': 9999" in fit.warnings[0]
