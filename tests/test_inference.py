"""Intervals that cover, the choice of L and K, local optima, prediction and cross-validation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import NAMES, case
from support import functions, real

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


@pytest.mark.parametrize("variances", [(1,), (1, 0.25), (1, 0.5, 0.25, 0.125)])
def test_the_true_l_is_chosen_whatever_the_units(variances):
    frames = [simulate(100, seed, variances=variances).data for seed in range(10)]
    fits = [
        vmpdsl.load("fpca").fit(f.assign(y=f["y"] * 10.0 ** (n - 5), t=f["t"] * 7**n)) for n, f in enumerate(frames)
    ]
    assert sum(fit.constants["L"] == len(variances) == len(fit.eigenvalues) for fit in fits) >= 9
    assert {fit.constants["K"] for fit in fits} == {10}


def test_l_serves_every_length_that_is_not_set():
    _, frame, naming = case("fpca_multilevel")
    assert [len(term.explained) for term in vmpdsl.load("fpca_multilevel", L=3, L2=1).fit(frame, **naming).terms] == [
        3,
        1,
    ]


def test_a_share_of_variance_may_choose_l():
    frame = simulate(200, variances=(1, 0.5, 0.25, 0.125)).data
    assert [vmpdsl.load("fpca").fit(frame, share=share).constants["L"] for share in (0.4, 0.7, 1)] == [1, 2, 4]


@pytest.mark.parametrize(
    ("frame", "constants", "words"),
    [
        (simulate(100, variances=()).data, {}, "no variation between curves"),
        (simulate(100, variances=(1, 1)).data, {}, "too close"),
        (simulate(100).data.assign(y=lambda f: f["y"] + np.sin(50 * f["t"])), {"K": 8}, "K is too small for 'mu'"),
        (simulate(100, variances=(1,)).data, {"L": 6}, "collapsed"),
    ],
)
def test_cautions(frame, constants, words):
    with pytest.warns(vmpdsl.FitWarning, match=words):
        vmpdsl.load("fpca", **constants).fit(frame)


def test_k_grows_for_a_fine_pattern():
    frame = simulate(100).data.assign(y=lambda f: f["y"] + np.sin(50 * f["t"]))
    fits = [vmpdsl.load("fpca", **constants).fit(frame) for constants in ({}, {"K": 10})]
    chosen, stiff = (
        ((f.mean["value"] - 3 * np.sin(np.pi * f.mean["t"]) - np.sin(50 * f.mean["t"])) ** 2).mean() for f in fits
    )
    assert fits[0].constants["K"] in (20, 40) and chosen < stiff / 5


def test_a_chosen_component_that_collapses_is_dropped_even_after_a_resumption(tmp_path):
    frame, roles, path = real("cd4.csv"), {"id": "subject", "time": "month", "value": "cd4"}, tmp_path / "checkpoint"
    cut_short = vmpdsl.load("fpca").fit(frame, **roles, max_sweeps=5, checkpoint=path)
    length = cut_short.constants["L"]
    assert vmpdsl.load("fpca", L=length).fit(frame, **roles).terms[0].collapsed[-1]
    for options in ({}, {"checkpoint": path}):
        fit = vmpdsl.load("fpca").fit(frame, **roles, **options)
        assert fit.constants["L"] == fit.choice["L"]["kept"] == length - 1 and not fit.warnings
        assert f"component {length} was dropped" in str(fit)


def test_a_component_that_is_too_slight_to_keep_is_said_to_be():
    fit = vmpdsl.load("fpca").fit(simulate(200, variances=(1, 0.001), noise=0.01).data)
    assert fit.constants["L"] == 1 and "component 2 explains under 0.3%" in str(fit)


def test_ten_starts_find_cd4s_best_optimum():
    fit = vmpdsl.load("fpca", L=3, K=10).fit(real("cd4.csv"), id="subject", time="month", value="cd4", starts=10)
    assert np.sqrt(fit.posterior["sigsq_eps"].mean) == pytest.approx(193, abs=1)


@pytest.mark.parametrize("name", NAMES)
def test_predicting_the_training_data_gives_the_training_results(name):
    model, frame, naming = case(name)
    fit = model.fit(frame, **naming, tol=1e-9)
    whole, part = fit.predict(frame), fit.predict(frame[frame["subject"] == 3])
    pd.testing.assert_frame_equal(whole.fitted.iloc[:, :-2], fit.fitted, atol=2e-3, rtol=2e-3)
    assert part.fitted["upper"].to_numpy() == pytest.approx(
        whole.fitted["upper"][np.resize(frame["subject"] == 3, len(whole.fitted))], rel=1e-3
    )
    for term in fit.terms:
        pd.testing.assert_frame_equal(whole.term_scores[term.name], term.scores, atol=2e-3)
    seen = whole.fitted.dropna()
    assert seen["y"].between(seen["new_lower"], seen["new_upper"]).mean() > 0.92


def test_a_partly_seen_curve_is_completed_with_intervals_that_cover():
    fit, new = vmpdsl.load("fpca", L=2).fit(simulate(200).data), simulate(400, seed=9)
    hidden = (new.data["t"] > 0.3).to_numpy()
    table = fit.predict(new.data.assign(y=new.data["y"].mask(hidden))).fitted[hidden]
    assert 0.92 < ((table["lower"] < new.signal[hidden]) & (new.signal[hidden] < table["upper"])).mean() < 0.98
    assert 0.93 < new.data["y"][hidden].between(table["new_lower"], table["new_upper"]).mean() < 0.97


def test_prediction_outside_what_was_seen():
    model, frame, _ = case("fosr")
    fit = model.fit(frame)
    with pytest.warns(vmpdsl.FitWarning, match="outside the fitted range"):
        fit.predict(frame.assign(t=frame["t"] + 0.5))
    with pytest.raises(vmpdsl.Error, match="saw no level 'd'"):
        fit.predict(frame.assign(x="d"))
    blank = fit.predict(pd.DataFrame({"id": "new", "t": fit.mean["t"], "x": "a", "y": np.nan}))
    scores = blank.scores[["score_1", "score_2"]].to_numpy()[0]
    assert blank.fitted["fitted"].to_numpy() == pytest.approx(
        fit.mean["value"] + scores @ functions(fit.eigenfunctions)[1]
    )
    assert np.abs(scores).max() < 0.1


def test_cross_validation_prefers_the_true_model():
    frame = simulate(60).data
    scores = [vmpdsl.load(name, L=2).cross_validate(frame) for name in ("fpca", "spline_regression")]
    assert (scores[0] - scores[1]).mean > 4 * (scores[0] - scores[1]).se
    assert scores[0].mean == pytest.approx(-np.log(2 * np.pi * np.e * 1.1) / 2, abs=0.05)
