"""Numbers that a density is not conjugate to, and the responses that are only a formula."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, special, stats
from support import graph_for, real

import vmpdsl
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.vmp.gradients import gradient_errors
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep

VALUES = np.array([0.2, 1, 1.5, 3, 2])
SKEWED = "density S(x | m, v, a) = log(2 / (pi * v)) / 2 - (x - m)^2 / (2 * v) + log(Phi(a * (x - m) / sqrt(v)))"


def censored(y, b):
    return np.where(
        y <= 1, stats.norm.logcdf(1, b, 2), np.where(y >= 3, stats.norm.logsf(3, b, 2), stats.norm.logpdf(y, b, 2))
    )


@pytest.mark.parametrize(
    ("response", "y", "log_density"),
    [
        ("Normal(b, 4, floor=1, ceiling=3)", VALUES, censored),
        ("Bernoulli(Phi(b))", 1.0 * (VALUES > 1), lambda y, b: stats.norm.logcdf((2 * y - 1) * b)),
        ("LogNormal(b, 4)", VALUES, lambda y, b: stats.lognorm.logpdf(y, 2, scale=np.exp(b))),
        ("Quantile(b, 0.6, p=0.9)", VALUES, lambda y, b: stats.laplace_asymmetric.logpdf(y, 3, b, 2)),
        ("Gamma(5, 5 * exp(-b))", VALUES, lambda y, b: stats.gamma.logpdf(y, 5, scale=np.exp(b) / 5)),
    ],
)
def test_a_formula_expects_scipys_log_density(response, y, log_density):
    graph = graph_for(f"y ~ {response}; b ~ Normal(0, 1)", pd.DataFrame({"y": y}))
    origin = graph.scales.origin.get("b", np.zeros((1, 1)))[0]
    exact = integrate.quad(
        lambda b: log_density(y, b).sum() * stats.norm.pdf(b, 0.3, np.sqrt(0.2)), -5, 5, points=y[y < 5]
    )[0]
    q = {"(coefficients)": Gaussian.independent(0.3 - origin, np.array([0.2]))}
    assert graph.fragments[0].bound(q) == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("spec", "draw", "log_posterior", "grid"),
    [
        (
            "y ~ Gamma(r, 2); r ~ Gamma(1, 0.1)",
            lambda random: random.gamma(3, 0.5, 60),
            lambda y, r: stats.gamma.logpdf(y, r, scale=0.5).sum(axis=0) - r / 10,
            np.linspace(1, 6, 999),
        ),
        (
            "density M(x | r) = log(r * exp(-x) + (1 - r) * exp(-x / 9) / 9); y ~ M(r); r ~ Beta(2, 2)",
            lambda random: random.exponential(np.where(random.random(200) < 0.7, 1, 9)),
            lambda y, r: np.log(r * np.exp(-y) + (1 - r) * np.exp(-y / 9) / 9).sum(axis=0) + np.log(r * (1 - r)),
            np.linspace(0.01, 0.99, 999),
        ),
        (
            f"{SKEWED}; y ~ S(0, 1, r); r ~ Normal(0, 25)",
            lambda random: stats.skewnorm.rvs(-2, size=300, random_state=random),
            lambda y, r: special.log_ndtr(r * y).sum(axis=0) - r**2 / 50,
            np.linspace(-5, 0, 999),
        ),
    ],
    ids=["positive", "share", "signed"],
)
def test_one_learned_number_has_its_exact_posterior(spec, draw, log_posterior, grid):
    y = draw(np.random.default_rng(0))
    weights = special.softmax(log_posterior(y[:, None], grid))
    mean, found = weights @ grid, vmpdsl.compile(spec).fit({"y": y}).posterior["r"]
    sd = np.sqrt(weights @ (grid - mean) ** 2)
    assert abs(found.mean - mean) < sd / 10 and found.sd == pytest.approx(sd, rel=0.06)


@pytest.mark.parametrize("slant", [3, -3])
def test_a_slant_leaves_the_saddle_at_zero_and_has_its_likelihoods_spread(slant):
    y = stats.skewnorm.rvs(slant, size=3_000, random_state=0)
    fit = vmpdsl.compile(f"{SKEWED}; y ~ S(m, v, a); m ~ Normal(0, 100); v ~ HalfCauchy(9); a ~ Normal(0, 100)").fit(
        {"y": y}
    )

    def cost(point):
        return -stats.skewnorm.logpdf(y, *point).sum()

    best, steps = optimize.minimize(cost, [slant, 0, 1], method="Nelder-Mead").x, 1e-3 * np.eye(3)
    hessian = [
        [cost(best + a + b) - cost(best + a - b) - cost(best - a + b) + cost(best - a - b) for a in steps]
        for b in steps
    ]
    sd = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6)[0, 0])
    assert abs(fit.posterior["a"].mean - best[0]) < sd / 3 and fit.posterior["a"].sd == pytest.approx(sd, rel=0.15)


def test_the_pumps_match_their_reference():
    spec = """data hours; y_i ~ Poisson(hours * theta_i)
        theta_i ~ Gamma(alpha, beta); alpha ~ Gamma(1, 1); beta ~ Gamma(0.1, 1)"""
    posterior = vmpdsl.compile(spec).fit(real("classic/pumps.csv")).posterior
    for name, mean, sd in (("alpha", 0.69, 0.27), ("beta", 0.92, 0.54)):
        assert abs(posterior[name].mean - mean) < sd / 10 and posterior[name].sd == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize(
    "spec",
    [
        f"{SKEWED}; y ~ S(f(t), v_j, a); v_j ~ HalfCauchy(1); a ~ Normal(0, 1)",
        "density Z(x | m, p) = (x < 1) * log(p + (1 - p) * exp(-m)) + (x >= 1) * (log1p(-p) + x * log(m) - m);"
        " y ~ Z(exp(f(t)), p_j); p_j ~ Beta(a, 2); a ~ Gamma(4, 2)",
        "y ~ Normal(f(t) + u_j, 1); u_j ~ Normal(0, exp(h)); h ~ Normal(0, 1)",
    ],
)
def test_messages_by_points_are_the_bounds_gradient(spec):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"i": 0, "j": np.arange(90) % 3, "t": random.random(90), "y": random.poisson(1.5, 90)})
    graph = graph_for(spec, frame, ["i", "j"], K=4)
    q = Sweep(graph)(start(graph, RoughFit(graph), 0))
    assert max(error for n in graph.fragments for error, _ in gradient_errors(graph, n, q, random)) < 1e-5


def test_a_density_keeps_its_digits_in_the_tails():
    spec = "density D(x | m) = log(Phi(m - x)) + log1p(-Phi(m + x)) + (x > 0) * log(x) + log(-expm1(-exp(m - x)))"
    graph = graph_for(f"{spec}; y ~ D(b); b ~ Normal(0, 1)", pd.DataFrame({"y": [0.0, 50.0]}))
    q = {"(coefficients)": Gaussian.independent(-graph.scales.origin["b"][0], np.array([1e-14]))}
    exact = 2 * np.log(0.5) + np.log(1 - np.exp(-1)) + 2 * special.log_ndtr(-50.0) + np.log(50) - 50
    assert graph.fragments[0].bound(q) == pytest.approx(exact)


def test_the_names_of_a_densitys_functions_stay_free_outside_it():
    t = np.linspace(0, 1, 50)
    fit = vmpdsl.compile("abs = 0.01; y ~ Normal(Phi(t), abs)").fit({"t": t, "y": 5 * t})
    np.testing.assert_allclose(fit.mean["value"], 5 * fit.mean["t"], atol=0.01)


def test_a_comparison_of_data_is_a_covariate():
    random = np.random.default_rng(0)
    t, y = random.random(200), random.normal(size=200)
    fit = vmpdsl.compile("y ~ Normal(a + b * (t >= 0.4), 1); a ~ Normal(0, 1e8); b ~ Normal(0, 1e8)").fit(
        {"t": t, "y": y}
    )
    assert fit.posterior["b"].mean == pytest.approx(y[t >= 0.4].mean() - y[t < 0.4].mean(), abs=1e-5)


def test_a_quantile_has_that_share_of_the_values_below_it():
    random = np.random.default_rng(0)
    t = random.random(3_000)
    y = random.normal(np.sin(4 * t), 0.2 + t)
    fitted = vmpdsl.compile("y ~ Quantile(f(t), b, p=0.9)").fit({"t": t, "y": y}).fitted["fitted"]
    assert np.mean(y < fitted) == pytest.approx(0.9, abs=0.005)
    assert np.abs(fitted - np.sin(4 * t) - special.ndtri(0.9) * (0.2 + t)).mean() < 0.06
