"""Ordinal and skew t responses, second predictors and surfaces, against other libraries and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from support import shared

import vmpdsl

LINE = "; a ~ Normal(0, 1e4); b ~ Normal(0, 1e4)"
T = np.random.default_rng(5).random(3000)


def test_an_ordinal_regression_agrees_with_statsmodels():
    y = np.array([2, 3, 5, 9])[np.digitize(np.random.default_rng(0).logistic(3 * T), [0, 1, 2.5])]
    fit = vmpdsl.compile("y ~ Ordinal(a + b * t, cuts)" + LINE).fit({"t": T, "y": y})
    theirs = OrderedModel(y, T, distr="logit").fit(method="bfgs", disp=False)
    cuts = theirs.model.transform_threshold_params(theirs.params)[1:-1]
    assert fit.posterior["cuts"].mean - fit.posterior["a"].mean == pytest.approx(cuts, abs=0.01)
    assert (fit.posterior["b"].mean, fit.posterior["b"].sd) == pytest.approx(
        (theirs.params[0], theirs.bse[0]), rel=0.07
    )
    assert fit.fitted["fitted"].to_numpy() == pytest.approx(theirs.predict() @ [2, 3, 5, 9], abs=0.01)


def test_a_skew_t_regression_agrees_with_its_maximum_likelihood():
    random = np.random.default_rng(0)
    y = 1 + 2 * T + stats.skewnorm.rvs(-3, size=3000, random_state=random) / np.sqrt(random.gamma(2.5, 0.4, 3000))

    def cost(own):
        a, b, variance, df, slant = own
        z = (y - a - b * T) / np.sqrt(variance)
        tilt = stats.t.logcdf(slant * z * np.sqrt((df + 1) / (df + z**2)), df + 1)
        return -(stats.t.logpdf(z, df) + tilt - np.log(variance) / 2).sum()

    best = optimize.minimize(cost, [1, 2, 1, 5, -3], bounds=[(None, None)] * 2 + [(0.1, None)] * 2 + [(None, None)]).x
    spec = "y ~ SkewT(df, a + b * t, v, slant); df ~ Gamma(1, 0.01); slant ~ Normal(0, 400)" + LINE
    posterior = vmpdsl.compile(spec).fit({"t": T, "y": y}).posterior
    for name, value in zip(("a", "b", "v", "df", "slant"), best, strict=True):
        assert abs(posterior[name].mean - value) < 0.4 * posterior[name].sd, name


def test_a_log_variance_that_is_linear_agrees_with_its_maximum_likelihood():
    y = np.random.default_rng(0).normal(1 + 2 * T, np.exp((3 * T - 2) / 2))
    best = optimize.minimize(
        lambda x: -stats.norm.logpdf(y, x[0] + x[1] * T, np.exp((x[2] + x[3] * T) / 2)).mean(), [0] * 4
    ).x
    spec = "y ~ Normal(a + b * t, exp(c + d * t)); c ~ Normal(0, 1e4); d ~ Normal(0, 1e4)" + LINE
    posterior = vmpdsl.compile(spec).fit({"t": T, "y": y}).posterior
    assert [posterior[name].mean for name in "abcd"] == pytest.approx(best, abs=0.005)
    assert posterior["d"].sd == pytest.approx(np.sqrt(2 / 3000) / T.std(), rel=0.05)  # by its Fisher information


def test_a_surface_is_recovered_and_is_smoother_along_its_smoother_side():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": T, "age": random.uniform(20, 80, 3000)})
    frame["y"] = random.normal(np.sin(7 * T) * frame["age"] / 50, 0.3)
    fit = vmpdsl.compile("data age; y ~ Normal(mu(t, age), s)").fit(frame)
    table = fit.mean
    truth = np.sin(7 * table["t"]) * table["t2"] / 50
    assert np.sqrt(((table["value"] - truth) ** 2).mean()) < 0.05
    assert ((table["lower"] < truth) & (truth < table["upper"])).mean() > 0.9
    assert fit.posterior["sigsq2_mu"].upper < fit.posterior["sigsq_mu"].lower


def test_every_new_form_of_the_language_compiles_and_is_explained_and_drawn(tmp_path):
    for path in sorted(shared("specs/new").glob("*.vmp")):
        model = vmpdsl.load(path)
        model.graph(tmp_path / f"{path.stem}.dot")
        assert "no log density" not in model.explain(), path.name
