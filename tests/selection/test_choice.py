"""The choice of L and K, local optima and cross-validation."""

import numpy as np
import pytest
from cases import case
from support import real

import vmpdsl
from vmpdsl.datasets import simulate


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


def test_a_slight_component_is_kept_if_it_has_evidence():
    fit = vmpdsl.load("fpca").fit(simulate(200, variances=(1, 0.001), noise=0.01).data)
    assert fit.eigenvalues == pytest.approx([1, 0.001], rel=0.25)


def test_ten_starts_find_cd4s_best_optimum():
    fit = vmpdsl.load("fpca", L=3, K=10).fit(real("cd4.csv"), id="subject", time="month", value="cd4", starts=10)
    assert np.sqrt(fit.posterior["sigsq_eps"].mean) == pytest.approx(193, abs=1)


def test_cross_validation_prefers_the_true_model():
    frame = simulate(60).data
    scores = [vmpdsl.load(name, L=2).cross_validate(frame) for name in ("fpca", "spline_regression")]
    assert (scores[0] - scores[1]).mean > 4 * (scores[0] - scores[1]).se
    assert scores[0].mean == pytest.approx(-np.log(2 * np.pi * np.e * 1.1) / 2, abs=0.05)
