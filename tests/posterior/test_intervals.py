"""Intervals that cover, and draws that agree with them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import case

import vmpdsl
from benchmarks.coverage import DESIGNS, one_run
from vmpdsl.datasets import simulate


@pytest.mark.parametrize("design", ["n = 100", "sparse", "multilevel", "Poisson", "function on scalar"])
def test_calibrated_bands_cover(design):
    runs = pd.DataFrame([one_run(DESIGNS[design], seed) for seed in range(16 if design == "multilevel" else 30)]).mean()
    assert runs.filter(["mean", "psi 1", "psi 2", "curves", "scores", "beta"]).between(0.88, 0.995).all(), runs


def test_mean_field_bands_are_too_narrow_and_simultaneous_ones_wider():
    frame, model = simulate(100).data, vmpdsl.load("fpca", L=2)
    narrow, wide = model.fit(frame, intervals="mean-field").mean, model.fit(frame, simultaneous=True).mean
    ratio = (wide["upper_simultaneous"] - wide["value"]) / (wide["upper"] - wide["value"])
    assert 1.8 < ((wide["upper"] - wide["lower"]) / (narrow["upper"] - narrow["lower"])).mean() < 2.6
    assert 1.2 < ratio.min() < 1.5


def test_fixed_coefficients_have_mixed_lms_standard_errors():
    frame, random = simulate(200, points=(4, 9)).data, np.random.default_rng(0)
    effects = random.multivariate_normal([2, -1], [[1, 0.4], [0.4, 2]], 200)[frame["id"]]
    frame["y"] = random.normal(effects[:, 0] + effects[:, 1] * frame["t"], 0.5)
    theirs = smf.mixedlm("y ~ t", frame, groups="id", re_formula="~t").fit().bse_fe.tolist()
    centred = (
        "y_i ~ Normal(u_i @ [1, t], s); u_i ~ Normal([b0, b1], S); S ~ HuangWand(1e3); b0 ~ Normal(0, 1e6); b1 ~"
        " Normal(0, 1e6)"
    )
    for model in (vmpdsl.load("linear_mixed"), vmpdsl.compile(centred)):
        posterior = model.fit(frame).posterior
        assert [posterior["b0"].sd, posterior["b1"].sd] == pytest.approx(theirs, rel=0.02)


def test_crossed_and_nested_effects_give_the_exact_sd():
    frame = pd.DataFrame(
        [(a, b, np.sin(a * b + n)) for a in range(8) for b in range(5) for n in (0, 1)], columns=["a", "b", "y"]
    )
    spec = (
        "y_ij ~ Normal(m + u_i + v_j + w_ij, 2); m ~ Normal(0, 1e8); u_i ~ Normal(0, 3); v_j ~ Normal(0, 4); w_ij ~"
        " Normal(0, 5)"
    )
    fit = vmpdsl.compile(spec).fit(frame, id=["a", "b"])
    assert fit.posterior["m"].sd == pytest.approx(np.sqrt(2 / 80 + 3 / 8 + 4 / 5 + 5 / 40))


def test_draws_have_the_bands_spread():
    model, frame, _ = case("fosr")
    fit = model.fit(frame)
    draws = fit.draws(4000)
    assert 1.96 * draws["effects"].std(axis=0) == pytest.approx(fit.effects["upper"] - fit.effects["value"], rel=0.06)
    assert draws["sigsq_eps"].std() == pytest.approx(fit.posterior["sigsq_eps"].sd, rel=0.06)
    assert (
        pytest.approx(fit.terms[0].eigenvalue_intervals, rel=0.06)
        == np.quantile(draws["eigenvalues"], [0.025, 0.975], axis=0).T
    )
