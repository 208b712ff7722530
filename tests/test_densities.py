"""Fragments derived from a log density, and the textbook conjugate pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import functions, is_finite, squared_error

import vmpdsl
from vmpdsl.compiler.driver import compile_source
from vmpdsl.datasets import simulate
from vmpdsl.engine.gradients import example_graph, gradient_errors
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.start import start
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.language.source import Source

DENSITIES = {
    "Rayleigh": "(x | v) = log(x) - log(v) - x^2 / (2 * v)",
    "Gauss": "(x | m, v) = -log(2 * pi * v) / 2 - (x - m)^2 / (2 * v)",
    "Bell": "(x | m, s) = log(exp(-((x - m) / s)^2 / 2) / (s * sqrt(2 * pi)))",
    "Precise": "(x | m, tau) = log(tau / (2 * pi)) / 2 - tau / 2 * (x^2 - 2 * x * m + m^2)",
    "Count": "(x | lambda) = x * log(lambda) - lambda - lgamma(x + 1)",
    "Coin": "(x | p) = log(p^x * (1 - p)^(1 - x))",
    "Rate": "(x | a, b) = a * log(b) - lgamma(a) + (a - 1) * log(x) - b * x",
    "Chance": "(x | a, b) = (a - 1) * log(x) + (b - 1) * log(1 - x) - lgamma(a) - lgamma(b) + lgamma(a + b)",
    "Scale": "(x | a, b) = a * log(b) - lgamma(a) - (a + 1) * log(x) - b / x",
    "Gumbel": "(x | m, b) = -(x - m) / b - exp(-(x - m) / b) - log(b)",
    "Lorentz": "(x | m, s) = -log(pi * s) - log(1 + ((x - m) / s)^2)",
    "LogNormal": "(x | m, v) = -log(x) - log(2 * pi * v) / 2 - (log(x) - m)^2 / (2 * v)",
    "Exposed": "(x | m, r) = x * (m + log(r)) - r * exp(m) - lgamma(x + 1)",
}


def spec(text):
    return "".join(f"density {name}{rest}\n" for name, rest in DENSITIES.items() if f"{name}(" in text) + text


def fitted(text, frame, **constants):
    return vmpdsl.compile(spec(text), **constants).fit(frame)


def test_a_discovered_pair_gives_the_exact_posterior_and_evidence():
    y = stats.rayleigh.rvs(scale=2, size=30, random_state=0)
    fit = fitted("y ~ Rayleigh(v); v ~ InvChiSq(3, 2)", pd.DataFrame({"y": y}))
    shape, rate = 1.5 + 30, 1 + (y**2).sum() / 2
    assert fit.elbo[-1] == pytest.approx(
        np.log(y).sum() - special.gammaln(1.5) + special.gammaln(shape) - shape * np.log(rate)
    )
    assert (fit.posterior["v"].mean, fit.posterior["v"].sd) == pytest.approx(
        stats.invgamma(shape, scale=rate).stats() ** np.array([1, 0.5])
    )
    assert fit.fitted["fitted"].to_numpy() == pytest.approx(np.sqrt(np.pi / 2 * rate / (shape - 1)), rel=1e-4)


Y = np.array([1.0, 0, 1, 1, 0, 1, 1])


@pytest.mark.parametrize(
    ("texts", "prior", "exact", "likelihood"),
    [
        (
            ["y ~ Poisson(r); r ~ Gamma(2, 3)", "y ~ Count(r); r ~ Rate(2, 3)"],
            stats.gamma(2, scale=1 / 3),
            stats.gamma(7, scale=0.1),
            stats.poisson.logpmf(Y, 0.4),
        ),
        (
            ["y ~ Bernoulli(r); r ~ Beta(2, 3)", "y ~ Coin(r); r ~ Chance(2, 3)"],
            stats.beta(2, 3),
            stats.beta(7, 5),
            stats.bernoulli.logpmf(Y, 0.4),
        ),
        (["y ~ Binomial(3, r); r ~ Beta(2, 3)"], stats.beta(2, 3), stats.beta(7, 19), stats.binom.logpmf(Y, 3, 0.4)),
        (
            [
                "y ~ Normal(0, 1 / r); r ~ Gamma(2, 3)",
                "y ~ Precise(0, r); r ~ Gamma(2, 3)",
                "y ~ Gauss(0, 1 / r); r ~ Rate(2, 3)",
            ],
            stats.gamma(2, scale=1 / 3),
            stats.gamma(5.5, scale=1 / 5.5),
            stats.norm.logpdf(Y, 0, 0.4**-0.5),
        ),
        (
            ["y ~ Gauss(r, 2); r ~ Gauss(1, 2)", "y ~ Normal(r, 2); r ~ Bell(1, sqrt(2))"],
            stats.norm(1, 2**0.5),
            stats.norm(0.75, 0.5),
            stats.norm.logpdf(Y, 0.4, 2**0.5),
        ),
    ],
)
def test_textbook_pairs_are_exact_both_built_in_and_derived(texts, prior, exact, likelihood):
    for text in texts:
        fit = fitted(text, pd.DataFrame({"y": Y}))
        assert (fit.posterior["r"].mean, fit.posterior["r"].sd) == pytest.approx((exact.mean(), exact.std()))
        assert fit.elbo[-1] == pytest.approx(likelihood.sum() + prior.logpdf(0.4) - exact.logpdf(0.4))
        assert is_finite(fit)


CURVES = simulate(60).data
ETA = "mu(t) + zeta_i @ psi(t)"


@pytest.mark.parametrize(
    ("own", "built_in", "y"),
    [
        (f"y_i ~ Gauss({ETA}, s)", f"y_i ~ Normal({ETA}, s)", CURVES["y"] + 1e6),
        (f"y_i ~ Bell({ETA}, sqrt(s_i))", f"y_i ~ Normal({ETA}, s_i)", CURVES["y"]),
        (
            f"y_i ~ Gauss({ETA}, s * (1 + t)); s ~ Scale(2, 1)",
            f"y_i ~ Normal({ETA}, s * (1 + t)); s ~ InvGamma(2, 1)",
            CURVES["y"],
        ),
        (f"y_i ~ Normal({ETA}, s); zeta_i ~ Gauss(0, 1)", f"y_i ~ Normal({ETA}, s)", CURVES["y"]),
        (
            "y_i ~ Normal(u_i, s); u_i ~ Gauss(m, v); m ~ Normal(0, 9)",
            "y_i ~ Normal(u_i, s); u_i ~ Normal(m, v); m ~ Normal(0, 9)",
            CURVES["y"] + CURVES["id"] % 3,
        ),
        (f"y_i ~ Coin(logistic({ETA}))", f"y_i ~ Bernoulli(logistic({ETA}))", CURVES["y"] > 2),
        (
            f"y_i ~ Count(exp({ETA}))",
            f"y_i ~ Poisson(exp({ETA}))",
            np.random.default_rng(0).poisson(np.exp(simulate(60).signal / 2)),
        ),
    ],
)
def test_a_density_written_out_gives_the_built_in_fit(own, built_in, y):
    ours, theirs = (fitted(text, CURVES.assign(y=y), L=2, K=8) for text in (own, built_in))
    close = 1e-5 if "Normal" in built_in else 0.1  # a link's vague priors are centred on rough values
    assert ours.elbo[-1] == pytest.approx(theirs.elbo[-1], abs=close)
    assert ours.eigenvalues == pytest.approx(theirs.eigenvalues, rel=2e-3)
    for column in ("fitted", "upper"):
        assert ours.fitted[column].to_numpy() == pytest.approx(
            theirs.fitted[column].to_numpy(), abs=3e-3, rel=1e-2 if close > 1e-3 else 0
        )


@pytest.mark.parametrize(
    ("response", "draw", "mean"),
    [
        ("Gumbel({}, 1)", lambda random, eta: random.gumbel(eta), lambda eta: eta + np.euler_gamma),
        ("Lorentz({}, 0.3)", lambda random, eta: eta + 0.3 * random.standard_cauchy(len(eta)), lambda eta: eta),
        ("LogNormal({}, s)", lambda random, eta: random.lognormal(eta, 0.5), lambda eta: np.exp(eta + 0.125)),
        ("Rate(2, 2 * exp(-({})))", lambda random, eta: random.gamma(2, np.exp(eta) / 2), np.exp),
    ],
)
def test_a_new_response_recovers_its_truth(response, draw, mean):
    simulation = simulate(300, seed=2, points=(40, 40))
    fit = fitted(
        f"y_i ~ {response.format(ETA)}",
        simulation.data.assign(y=draw(np.random.default_rng(0), simulation.signal)),
        L=2,
    )
    t, psi = functions(fit.eigenfunctions)
    assert fit.converged and fit.sweeps < 100
    assert max(squared_error(t, *pair) for pair in zip(psi, simulation.eigenfunctions(t), strict=True)) < 0.02
    assert fit.eigenvalues == pytest.approx(simulation.scores.var(axis=0), rel=0.1)
    truth, estimate = mean(simulation.signal), fit.fitted["fitted"]
    assert np.mean((truth - estimate) / (estimate if truth.min() > 0 else 1)) == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize(
    "text",
    [
        f"y_i ~ Gumbel({ETA}, 1 + t)",
        f"y_i ~ Lorentz({ETA}, 2)",
        f"y_i ~ Exposed({ETA}, t * r_i); r_i ~ Rate(3, b); b ~ Gamma(2, 2)",
        f"y_i ~ Precise({ETA}, tau_i); tau_i ~ Gamma(2, 2)",
        "y_ij ~ Normal(u_ij @ [1, t], 1); u_ij ~ Gauss([v_i + 2 * m, 1], s[1:2]); v_i ~ Gauss(m, 2); m ~ Normal(0, 1)",
    ],
)
def test_derived_messages_are_gradients(text):
    random = np.random.default_rng(0)
    graph = example_graph(compile_source(Source("<spec>", spec(text)), {"L": 2}).schedule, random)
    q = Sweeper(graph, paired=False)(start(graph, RoughFit(graph), 0))
    assert (
        max(error for place in range(len(graph.fragments)) for error, _ in gradient_errors(graph, place, q, random))
        < 1e-5
    )


def test_a_value_where_the_density_is_not_finite_is_refused():
    with pytest.raises(vmpdsl.Error, match="row 1, column 'y': -2 is not a value that Rayleigh can take"):
        fitted("y ~ Rayleigh(v)", pd.DataFrame({"y": [1, -2, 3]}))


def test_names_that_mean_something_to_python_or_sympy_are_ordinary():
    text = (
        "S = 2; density N(E | lambda, I, self) = -log(S * pi * I) / S - (E - lambda - self)^S / (S * I)\ny ~ N(gamma,"
        " __class__, 0); gamma ~ Normal(0, 1e4)"
    )
    fit = vmpdsl.compile(text).fit(CURVES)
    assert fit.posterior["gamma"].mean == pytest.approx(CURVES["y"].mean(), rel=1e-4)
