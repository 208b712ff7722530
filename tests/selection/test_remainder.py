"""With L unset, an FPC term stands for the whole expansion."""

import numpy as np
import pandas as pd
import pytest
from cases import tables
from scipy import special
from sklearn.gaussian_process.kernels import Matern
from support import functions, real, split, squared_error, waves

import vmpdsl
from benchmarks.holdout import scored
from vmpdsl.binding import budget
from vmpdsl.datasets import simulate

T = np.linspace(0, 1, 30)
KERNEL = 0.3 * Matern(0.08, nu=1.5)(T[:, None])


def whole_curves(count, random, sds=(1, 0.7)):
    scores = random.normal(size=(count, 2)) * sds
    return scores @ waves(T) + random.multivariate_normal(0 * T, KERNEL, count)


def long(curves, **columns):
    ids = np.arange(len(curves)).repeat(len(T))
    return pd.DataFrame({"id": ids, "t": np.tile(T, len(curves)), "y": curves.ravel(), **columns})


@pytest.fixture(scope="module")
def gappy():
    random = np.random.default_rng(0)
    curves = whole_curves(120, random) + 3 * np.sin(np.pi * T)
    truth = long(random.normal(curves, 0.1), signal=curves.ravel())
    frame = truth[["id", "t"]].assign(y=truth["y"].where(random.random(len(truth)) > 0.2))
    return curves, truth, frame, vmpdsl.load("fpca").fit(frame)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("points", [(20, 30), (3, 8), (100, 100)])
def test_the_papers_simulation_gets_none(points, seed):
    fit = vmpdsl.load("fpca").fit(simulate(100 if points[0] > 3 else 200, points=points, seed=seed).data)
    assert (fit.constants["L"], fit.constants["K"]) == (2, 10)
    assert "remainder_zeta" not in fit.constants
    assert fit.explained.sum() == pytest.approx(1)


def test_the_components_and_shares_are_those_of_the_true_curves(gappy):
    curves, _, _, fit = gappy
    weights = np.gradient(T) * np.where(np.isin(T, T[[0, -1]]), 0.5, 1)
    _, sizes, axes = np.linalg.svd((curves - curves.mean(axis=0)) * np.sqrt(weights), full_matrices=False)
    assert fit.constants["remainder_zeta"] == 1
    assert fit.explained[:2] == pytest.approx(sizes[:2] ** 2 / (sizes**2).sum(), abs=0.01)
    assert fit.terms[0].total_variance == pytest.approx((sizes**2).sum() / 119, rel=0.02)
    t, values = functions(fit.eigenfunctions)
    for own, axis in zip(values[:2], axes, strict=False):
        assert squared_error(T, np.interp(T, t, own), axis / np.sqrt(weights)) < 0.003
    np.testing.assert_allclose(np.trapezoid(values[:, None] * values, t), np.eye(len(values)), atol=2e-3)

    scores = fit.scores.filter(like="score_").to_numpy()
    np.testing.assert_allclose(np.cov(scores.T), np.diag(fit.score_variances), atol=1e-8)
    np.testing.assert_allclose(scores.mean(axis=0), 0, atol=1e-8)
    true = (curves - np.interp(T, t, fit.mean["value"])) * weights @ np.interp(T, t, values[0])
    assert np.mean(np.abs(scores[:, 0] - true) < 1.96 * fit.scores["sd_1"]) > 0.9


def test_held_out_values_are_predicted_better_than_without_it_and_covered(gappy):
    _, truth, frame, fit = gappy
    held, found = frame["y"].isna(), fit.predict(frame).fitted
    truncated = vmpdsl.load("fpca", L=2).fit(frame)
    errors = [np.sqrt(np.mean((own["fitted"] - truth["y"])[held] ** 2)) for own in (found, truncated.fitted)]
    assert errors[0] < 0.6 * errors[1]
    assert 0.93 < truth["y"].between(found["new_lower"], found["new_upper"])[held].mean() < 0.97
    assert 0.93 < truth["signal"].between(found["lower"], found["upper"]).mean() < 0.97
    assert not fit.warnings
    assert any("are correlated" in warning and "Leave L unset" in warning for warning in truncated.warnings)


def test_a_saved_fit_predicts_its_own_results_and_its_constants_repeat_it(gappy, tmp_path):
    _, _, frame, fit = gappy
    fit.save(tmp_path, report=False)
    loaded = vmpdsl.load_fit(tmp_path)
    assert loaded.explained.tolist() == fit.explained.tolist()
    some = loaded.predict(frame[:90])
    pd.testing.assert_frame_equal(some.scores, fit.scores[:3], atol=1e-6)
    pd.testing.assert_frame_equal(some.fitted[fit.fitted.columns], fit.fitted[:90], atol=1e-6)
    unseen = loaded.predict(frame[:30].assign(y=np.nan)).fitted
    spread = np.sqrt(KERNEL.diagonal() + [1, 0.49] @ waves(T) ** 2)
    np.testing.assert_allclose((unseen["upper"] - unseen["lower"]) / 3.92, spread, rtol=0.2)
    constants = {name: value for name, value in fit.constants.items() if not name.startswith("A_")}
    assert vmpdsl.load("fpca", **constants).fit(frame).elbo[-1] == pytest.approx(fit.elbo[-1], abs=0.1)


def test_the_results_do_not_depend_on_units(gappy):
    _, _, frame, fit = gappy
    other = vmpdsl.load("fpca").fit(frame.assign(t=1990 + 365 * frame["t"], y=1e4 * frame["y"] + 7e5))
    np.testing.assert_allclose(other.explained, fit.explained, atol=1e-4)
    np.testing.assert_allclose((other.fitted["fitted"] - 7e5) / 1e4, fit.fitted["fitted"], atol=1e-3)
    assert other.posterior["range_e_zeta"].mean == pytest.approx(365 * fit.posterior["range_e_zeta"].mean, rel=0.01)


def test_it_can_be_refused_and_is_listed_and_explained(gappy):
    assert vmpdsl.load("fpca", remainder_zeta=0).fit(gappy[2]).explained.sum() == pytest.approx(1)
    assert "e_zeta_i ~ Matern" in vmpdsl.load("fpca").explain()
    assert "Matern" not in vmpdsl.load("fpca", L=3).explain()
    with pytest.raises(vmpdsl.Error, match="Did you mean 'remainder_zeta'"):
        vmpdsl.load("fpca", remainder_zetta=1)


def test_with_too_little_memory_the_fit_goes_without_and_says_so(gappy, monkeypatch):
    monkeypatch.setattr(budget, "_TRIFLE", 0)
    monkeypatch.setattr(budget, "capacity", lambda: 8e6)
    fit = vmpdsl.load("fpca", K=10).fit(gappy[2], max_sweeps=15)
    assert "remainder_zeta" not in fit.constants
    assert any("not the memory for one" in warning for warning in fit.warnings)


@pytest.mark.parametrize("name", ["fpca_poisson", "fpca_robust", "fpca_binary"])
def test_every_response_gets_one(name):
    random = np.random.default_rng(1)
    eta = whole_curves(60, random).repeat(8 if name == "fpca_binary" else 1, axis=1)
    y = {
        "fpca_poisson": lambda: random.poisson(np.exp(eta + 2)),
        "fpca_robust": lambda: eta + 0.1 * random.standard_t(4, eta.shape),
        "fpca_binary": lambda: 1 * (random.random(eta.shape) < special.expit(2 * eta)),
    }[name]()
    times = T.repeat(eta.shape[1] // len(T))
    frame = pd.DataFrame({"id": np.arange(60).repeat(len(times)), "t": np.tile(times, 60), "y": y.ravel()})
    fit = vmpdsl.load(name).fit(frame)
    scale = 4 if name == "fpca_binary" else 1
    assert fit.converged
    assert fit.constants["remainder_zeta"] == 1
    assert fit.terms[0].total_variance == pytest.approx(scale * eta.var(axis=0).mean(), rel=0.15)


def two_levels(subjects=30, seed=2):
    random = np.random.default_rng(seed)
    outer, inner = whole_curves(subjects, random), 0.5 * whole_curves(3 * subjects, random, (0.5, 1))
    curves = random.normal(outer.repeat(3, axis=0) + inner, 0.05)
    within = curves.reshape(subjects, 3, -1).var(axis=1, ddof=1).mean()
    share = 1 - (within - 0.05**2) / (curves.var(axis=0, ddof=1).mean() - 0.05**2)  # by the analysis of variance
    return long(curves).assign(subject=lambda f: f["id"] // 3), share


def test_each_level_keeps_its_own_variance_and_truncated_levels_are_said_to_leak():
    frame, share = two_levels()
    fit = vmpdsl.load("fpca_multilevel", K=10).fit(frame, id=["subject", "id"])
    outer, inner = (term.total_variance for term in fit.terms)
    assert outer / (outer + inner) == pytest.approx(share, abs=0.04)  # the bias that method.md gives
    assert not fit.warnings
    truncated = vmpdsl.load("fpca_multilevel", L1=1, L2=3).fit(frame, id=["subject", "id"])
    assert any("the levels leak" in warning for warning in truncated.warnings)


@pytest.mark.parametrize("kind", ["gaps", "grid", "two levels", "counts"])
def test_partitions_give_one_graphs_results(kind, gappy, monkeypatch):
    model, frame, ids = vmpdsl.load("fpca", L=2, K=6, remainder_zeta=1), gappy[2 if kind == "gaps" else 1], "id"
    if kind == "two levels":
        model = vmpdsl.load("fpca_multilevel", L=2, K=6, remainder_zeta=1, remainder_xi=1)
        frame, ids = two_levels()[0], ["subject", "id"]
    if kind == "counts":
        model = vmpdsl.load("fpca_poisson", L=2, K=6, remainder_zeta=1)
        frame = frame.assign(y=np.random.default_rng(0).poisson(np.exp(frame["signal"] / 2 + 2)))[: 30 * len(T)]
    whole = model.fit(frame, id=ids, tol=1e-3)
    split(monkeypatch)
    parted = model.fit(frame, id=ids, tol=1e-3)
    assert parted.converged
    np.testing.assert_allclose(parted.explained, whole.explained, atol=0.003)
    for name, table in tables(whole).items():
        pd.testing.assert_frame_equal(tables(parted)[name], table, atol=0.02, rtol=0.01)


def test_many_components_and_white_noise_need_none():
    random, t = np.random.default_rng(3), np.linspace(0, 1, 60)
    curves = random.normal(size=(80, 8)) / np.arange(1, 9) @ np.cos(np.pi * np.arange(8)[:, None] * t)
    fit = vmpdsl.load("fpca").fit(random.normal(curves, 0.1), time=t)
    assert fit.constants["L"] == 8
    assert "remainder_zeta" not in fit.constants


def test_a_faint_fine_pattern_goes_to_the_mean():
    random, t = np.random.default_rng(4), np.linspace(0, 1, 201)
    curves = random.normal(size=(30, 2)) @ waves(t) + 0.03 * np.sin(40 * np.pi * t)
    fit = vmpdsl.load("fpca").fit(random.normal(curves, 0.01), time=t)
    assert fit.constants["L"] == 2
    assert np.abs(fit.mean["value"] - curves.mean(axis=0)).max() < 0.01
    assert np.sqrt(fit.posterior["sigsq_eps"].mean) == pytest.approx(0.01, rel=0.05)


@pytest.mark.parametrize(("name", "best"), [("pinch", 0.155), ("soybean", 1.73)])
def test_real_held_out_values_are_predicted_as_well_as_by_the_best_peer(name, best):
    found = scored(real(f"holdout/{name}.csv"))
    assert found.error < best
    assert 0.92 <= found.coverage <= 0.98
