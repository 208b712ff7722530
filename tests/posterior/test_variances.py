"""Variances that few units inform, and all that depends on them, beside exact answers."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats
from support import real, split

import vmpdsl
from benchmarks.variances import CASES, CLASSIC, classic_moments, errors
from vmpdsl.datasets import simulate
from vmpdsl.posterior.variances import plan
from vmpdsl.posterior.variances.charts import Chart
from vmpdsl.posterior.variances.eigenvalues import eigenvalue_quantiles

ONE_WAY = "y_i ~ Normal(m + u_i, s); u_i ~ Normal(0, v); m ~ Normal(0, 1e8); s ~ HalfCauchy(3); v ~ HalfCauchy(3)"


def groups(sizes, sd, seed=0):
    random, ids = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    return pd.DataFrame({"id": ids, "y": random.normal(sd * random.normal(size=len(sizes))[ids])})


def limits(parameter):
    return [parameter.lower, parameter.upper]


class OneWay:
    """ONE_WAY's posterior on a grid of (log v, log s), from the groups' means and the sum of squares within them."""

    def __init__(self, frame, low=(-16, -14), high=(10, 3)):
        own = frame.groupby("id")["y"]
        self.means, self.sizes = own.mean().to_numpy(), own.size().to_numpy()
        self.v, self.s = v, s = np.exp(np.meshgrid(*map(np.linspace, low, high, (200, 250)))).reshape(2, -1)
        totals = v[:, None] + s[:, None] / self.sizes
        self.spread = 1 / (1 / totals).sum(axis=1)
        self.centre = self.spread * (self.means / totals).sum(axis=1)
        between = (np.log(totals) + (self.means - self.centre[:, None]) ** 2 / totals).sum(axis=1) - np.log(self.spread)
        within = (len(frame) - len(self.sizes)) * np.log(s) + ((frame["y"] - own.transform("mean")) ** 2).sum() / s
        self.weights = special.softmax((np.log(v * s) - between - within) / 2 - np.log((9 + v) * (9 + s)))

    def of_variance(self, values):
        mean, (grid, codes) = self.weights @ values, np.unique(values, return_inverse=True)
        scores = special.ndtri(np.cumsum(np.bincount(codes, self.weights))[:-1].clip(0, 1))
        ends = np.exp(np.interp(special.ndtri([0.025, 0.975]), scores, np.log(grid[1:] * grid[:-1]) / 2))
        return mean, np.sqrt(self.weights @ (values - mean) ** 2), *ends

    def of_gaussian(self, means, variances):
        def excess(x, level):
            return self.weights @ special.ndtr((x - means) / np.sqrt(variances)) - level

        mean = self.weights @ means
        ends = [optimize.brentq(excess, -50, 50, (level,)) for level in (0.025, 0.975)]
        return mean, np.sqrt(self.weights @ (variances + (means - mean) ** 2)), *ends


def agrees(ours, exact, share):
    """Each of the mean, the sd and the limits, within a share of the exact sd."""
    return np.array(ours) == pytest.approx(np.array(exact), abs=share * exact[1])


def four(parameter, element=()):
    return [np.asarray(own)[element] for own in (parameter.mean, parameter.sd, *limits(parameter))]


def test_a_random_intercept_is_as_quadrature_has_it(tmp_path):
    frame = groups([2, 5, 3, 4, 6, 3, 2, 4], 0.8)
    exact, fit = OneWay(frame), vmpdsl.compile(ONE_WAY).fit(frame)
    assert agrees(four(fit.posterior["v"]), exact.of_variance(exact.v), 0.06)
    assert agrees(four(fit.posterior["s"]), exact.of_variance(exact.s), 0.06)
    assert agrees(four(fit.posterior["m"]), exact.of_gaussian(exact.centre, exact.spread), 0.03)
    share = exact.v / (exact.v + exact.s / exact.sizes[0])
    own = share * (exact.means[0] - exact.centre), exact.v * (1 - share)
    assert agrees(four(fit.posterior["u"], 0), exact.of_gaussian(own[0], own[1] + share**2 * exact.spread), 0.03)
    mean, _, *ends = exact.of_gaussian(exact.centre + own[0], own[1] + (1 - share) ** 2 * exact.spread)
    assert fit.fitted[["fitted", "lower", "upper"]].iloc[0].tolist() == pytest.approx([mean, *ends], abs=0.02)

    # A new group, from the saved fit.
    fit.save(tmp_path, report=False)
    loaded = vmpdsl.load_fit(tmp_path)
    new = loaded.predict(pd.DataFrame({"id": [99], "y": [np.nan]})).fitted.iloc[0]
    for columns, noise in ((["lower", "upper"], 0), (["new_lower", "new_upper"], exact.s)):
        ends = exact.of_gaussian(exact.centre, exact.spread + exact.v + noise)[2:]
        assert new[columns].tolist() == pytest.approx(ends, abs=0.04)
    assert json.loads((tmp_path / "summary.json").read_text())["posterior"]["v"]["upper"] == fit.posterior["v"].upper

    # The draws are joint: the mean strays further when the variance is large.
    draws = loaded.draws(20_000)
    assert np.quantile(draws["v"], [0.025, 0.975]) == pytest.approx(limits(fit.posterior["v"]), rel=0.15)
    cut = np.quantile(draws["v"], 0.75)
    for ours, theirs in ((draws["v"] > cut, exact.v > cut), (draws["v"] <= cut, exact.v <= cut)):
        variance = np.average(exact.spread[theirs], weights=exact.weights[theirs])
        assert draws["m"][ours].std() == pytest.approx(np.sqrt(variance), rel=0.1)


def test_two_variances_of_which_the_data_tell_little_but_the_sum():
    frame = groups([1] * 100 + [2], 1.0)
    exact, posterior = OneWay(frame, high=(2, 2)), vmpdsl.compile(ONE_WAY).fit(frame).posterior
    for name in "vs":
        assert agrees(four(posterior[name]), exact.of_variance(getattr(exact, name)), 0.15), name


def test_the_far_tails_of_two_variances_that_stand_in_for_each_other_get_no_weight():
    """So far from t = 0, a random slope is all but a random intercept, and the two split the one variance."""
    frame = groups([8] * 6, 1.0).assign(t=2000 + 5 * np.random.default_rng(1).random(48))
    spec = "y_i ~ Normal(m + u_i @ [1, t], 1); u_i ~ Normal(0, [v, w]); m ~ Normal(0, A_m^2)"
    fit = vmpdsl.compile(spec).fit(frame)
    assert not fit.notes and fit.posterior["v"].upper < 100
    assert fit.posterior["v"].upper == pytest.approx(2002.5**2 * fit.posterior["w"].upper, rel=0.15)


def test_a_small_regression_has_students_intervals():
    x, y = np.arange(7.0), np.random.default_rng(0).normal(np.arange(7.0))
    spec = "data x; y ~ Normal(a + b * x, s); a ~ Normal(0, 1e8); b ~ Normal(0, 1e8); s ~ InvGamma(1e-6, 1e-6)"
    fit, line = vmpdsl.compile(spec).fit(pd.DataFrame({"x": x, "y": y})), stats.linregress(x, y)
    assert limits(fit.posterior["b"]) == pytest.approx(stats.t(5, line.slope, line.stderr).interval(0.95), abs=1e-3)
    squares = ((y - line.intercept - line.slope * x) ** 2).sum()
    assert limits(fit.posterior["s"]) == pytest.approx(squares / stats.chi2(5).isf([0.025, 0.975]), rel=2e-3)
    new = fit.predict(pd.DataFrame({"x": [3.0], "y": [np.nan]})).fitted[["new_lower", "new_upper"]].iloc[0]
    assert new.tolist() == pytest.approx(stats.t(5, y.mean(), np.sqrt(squares / 5 * 8 / 7)).interval(0.95), abs=0.01)


def test_a_variance_with_no_gaussian_variable_has_its_auxiliary_integrated_out():
    y, sds = np.array([0.5, -1.2, 2.0]), np.geomspace(0.05, 1e3, 4000)
    fit = vmpdsl.compile("y ~ Normal(0, s); s ~ HalfCauchy(2)").fit(pd.DataFrame({"y": y}))
    masses = sds * stats.halfcauchy(scale=2).pdf(sds) * stats.norm(0, sds).pdf(y[:, None]).prod(axis=0)
    assert limits(fit.posterior["s"]) == pytest.approx(
        np.interp([0.025, 0.975], masses.cumsum() / masses.sum(), sds**2), rel=0.01
    )


def test_a_conjugate_model_stays_exact():
    y = np.random.default_rng(0).normal(size=6)
    fit = vmpdsl.compile("y ~ Normal(0, 1 / p); p ~ Gamma(2, 3)").fit(pd.DataFrame({"y": y}))
    exact = stats.gamma(5, scale=1 / (3 + y @ y / 2))
    assert four(fit.posterior["p"]) == pytest.approx([exact.mean(), exact.std(), *exact.interval(0.95)], rel=1e-9)
    assert not fit.notes


@pytest.mark.parametrize("design", ["crossed, 10 × 5", "slopes, 10 groups, HuangWand"])
def test_a_mixed_model_is_as_a_sampler_has_it(design):
    case = CASES[design](np.random.default_rng(3))
    found = errors(case, case.exact(300))[0]
    assert found["mean"].max() < 0.2 and found["sd"].max() < 0.15, found


@pytest.mark.parametrize("name", CLASSIC)
def test_the_classic_posteriors(name):
    for label, mean, sd, their_mean, their_sd in classic_moments(name, real(f"classic/{name}.csv")):
        assert abs(mean - their_mean) < their_sd / 4 and sd == pytest.approx(their_sd, rel=0.2), label


def test_a_matrix_s_jacobian_is_that_of_its_coordinates():
    chart, found = Chart("S", 3, 1, -1, True), []
    for point in np.random.default_rng(0).normal(size=(2, 6)):
        entries = chart.values(point + 1e-6 * np.vstack([np.eye(6), -np.eye(6)]))[:, 0, [0, 3, 4, 6, 7, 8]]
        found.append(np.linalg.slogdet(entries[:6] - entries[6:])[1] - chart.log_jacobian(point))
        assert chart.centre(chart.certain(point))[0] == pytest.approx(point)
    assert found[0] == pytest.approx(found[1], abs=1e-6)


def test_in_partitions_the_spread_is_a_linear_response_and_a_note_says_so(monkeypatch):
    frame, model = groups([2] * 200, 0.8), vmpdsl.compile(ONE_WAY)
    exact, narrow = OneWay(frame, (-4, -1), (1, 1)), model.fit(frame, intervals="mean-field")
    split(monkeypatch)
    fit = model.fit(frame)
    for name in "vs":
        own = exact.of_variance(getattr(exact, name))
        assert agrees(four(fit.posterior[name]), own, 0.3) and fit.posterior[name].sd == pytest.approx(own[1], rel=0.05)
        assert narrow.posterior[name].sd < 0.8 * own[1]
    assert any("in partitions" in note and "'v'" in note for note in fit.notes) and not narrow.notes


def test_too_many_variances_are_widened_one_by_one(monkeypatch):
    monkeypatch.setattr(plan, "MOST_COORDINATES", 3)
    frame = groups([12] * 5, 1.0)
    fit = vmpdsl.compile("y_i ~ Normal(u_i, s_i); u_i ~ Normal(0, 1e6); s_i ~ HalfCauchy(1e4)").fit(frame)
    exact = stats.invgamma(5, scale=11 * frame.groupby("id")["y"].var().to_numpy() / 2)
    assert np.array(limits(fit.posterior["s"])) == pytest.approx(np.array(exact.interval(0.95)), rel=0.03)
    assert any("not integrated over" in note for note in fit.notes)


def test_fpca_keeps_its_point_estimates_and_widens_its_variances():
    frame, model = simulate(60, points=(3, 8)).data, vmpdsl.load("fpca", L=2, K=6)
    ours, papers = model.fit(frame), model.fit(frame, intervals="mean-field")
    assert np.array_equal(ours.elbo, papers.elbo)
    for name, own in ours.posterior.items():
        assert np.array_equal(own.mean, papers.posterior[name].mean)
        assert np.all(own.sd > 1.05 * papers.posterior[name].sd) and np.all(own.lower < papers.posterior[name].lower)


def test_an_eigenvalue_s_interval_covers_where_scores_are_seen_with_error():
    """The scores have variance 1, and each of 12 is measured with an error of variance 0.3."""
    totals = 1.3 * np.random.default_rng(0).chisquare(11, 4000) / 11
    values = np.maximum(totals - 0.3, 1e-3)
    levels, each = np.array([[0.025], [0.975]]), zip(values[:, None], totals, strict=True)
    low, high = np.hstack([eigenvalue_quantiles(own, own**2 / total, 0 * own, 11, levels) for own, total in each])
    assert (low > 1).mean() == pytest.approx(0.025, abs=0.01) and (high < 1).mean() < 0.03
