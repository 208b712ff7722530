"""The summary's words, and the pictures that go with them."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import special

import vmpdsl
from vmpdsl.datasets import simulate

SPEC = "data sex, case; y_ij ~ Normal(mu(t) + sex * beta(t) + case * gamma(t) + zeta_i @ psi(t) + xi_ij @ phi(t), s)"


@pytest.fixture(scope="module")
def fit():
    frame = simulate(48, points=(5, 9), noise=0.3).data.rename(columns={"id": "visit", "t": "age", "y": "height"})
    frame["family_id"] = frame["visit"] // 3
    frame["sex"], frame["ill"] = np.where(frame["family_id"] % 2, "<male>", "<female>"), frame["family_id"] // 2 % 2
    frame["height"] += (
        6 * frame["age"] * (frame["sex"] == "<male>") + np.random.default_rng(0).normal(size=16)[frame["family_id"]]
    )
    naming = {"id": ["family_id", "visit"], "time": "age", "value": "height", "columns": {"case": "ill"}}
    return vmpdsl.compile(SPEC, L=2, K=5).fit(frame, **naming)


def axes():
    return Figure((5, 3.6), layout="constrained").subplots()


def test_the_summary_opens_with_the_findings_in_the_users_words(fit):
    opening, _, rest = str(fit).partition("Reasons for doubt")
    for words in (
        "of height, from 16 families and their visits, where age runs",
        "the reference group's, where sex is <female> and ill is 0",
        "between visits within families",
        "is the measure's reliability",
        "The effect of sex (<male> against <female>) differs from zero",
        f"height is higher {fit.tests['where'][0]}",
        "The effect of ill (1 against 0) is not shown by these data",
    ):
        assert words in opening
    assert not any(word in opening for word in ("zeta", "beta", "ELBO", "sweep"))
    assert "ELBO" in rest.partition("How it was fitted")[2]
    assert "<male>" not in fit._repr_html_() and "&lt;male&gt; against" in fit._repr_html_()


def test_a_sparse_curve_is_drawn_whole(fit):
    line = fit.plot.curves([(2, 7)], ax=axes()).lines[1]
    np.testing.assert_array_equal(line.get_xydata(), fit.curves((2, 7))[["t", "value"]])


def test_groups_means_and_simultaneous_bands_are_drawn(fit):
    ax, male = fit.plot.groups("beta", ax=axes()), fit.contrast({"mean": 1, "beta": 1})
    assert [text.get_text() for text in ax.get_legend().texts] == ["<female>", "<male>"]
    np.testing.assert_allclose(ax.lines[1].get_ydata(), male["value"])
    outer = fit.plot.effects("beta", ax=axes()).collections[0].get_paths()[0].vertices[:, 1]
    assert outer.max() == pytest.approx(fit.contrast({"beta": 1})["upper_simultaneous"].max())


def test_scores_are_coloured_by_a_covariate(fit):
    scores = fit.terms[1].scores
    males = scores[scores["family_id"] % 2 == 1]
    ax = fit.plot.scores(term=1, ax=axes())
    assert ax.get_legend().get_title().get_text() == "sex"
    np.testing.assert_array_equal(ax.lines[1].get_xdata(), males["score_1"])
    given = fit.plot.scores(term=1, by=pd.Series(np.arange(16) / 2, name="dose"), ax=axes())
    assert given.collections[0].get_array().tolist() == (scores["family_id"] / 2).tolist()
    with pytest.raises(vmpdsl.Error, match="Did you mean 'sex'"):
        fit.plot.scores(by="Sex", ax=axes())


@pytest.mark.parametrize("plot", ["curves", "groups", "eigenfunctions", "scores", "scree"])
def test_no_legend_lies_over_the_data(fit, plot):
    ax = getattr(fit.plot, plot)(ax=axes())
    ax.figure.draw_without_rendering()
    key = ax.get_legend().get_window_extent()
    assert key.y0 >= ax.bbox.y1 - 1 and key.x1 <= ax.figure.bbox.x1 and key.y1 <= ax.figure.bbox.y1


def test_no_share_is_drawn_past_the_whole(fit):
    ax = fit.plot.scree(ax=axes())
    assert ax.get_ylim() == (0, 1) and np.max(ax.collections[0].get_segments(), axis=(0, 1))[1] <= 1


def test_a_linked_mean_is_drawn_on_the_datas_scale():
    frame = simulate(20).data.assign(y=lambda f: 1 * (f["y"] > 2))
    fit = vmpdsl.load("fpca_binary", L=1, K=4).fit(frame)
    ax = fit.plot.mean(ax=axes())
    assert ax.get_ylabel() == "probability of y"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), special.expit(fit.mean["value"]))
