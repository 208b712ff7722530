"""Fragments derived from a log density, and the textbook conjugate pairs."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import functions, is_finite, sparse_curves, squared_error

import vmpdsl
from vmpdsl.compiler.driver import compile_source
from vmpdsl.datasets import simulate
from vmpdsl.language.source import Source
from vmpdsl.vmp.gradients import example_graph, gradient_errors
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep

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
    q = Sweep(graph)(start(graph, RoughFit(graph), 0))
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


def counts_with(rate, keep):
    random = np.random.default_rng(0)
    y = random.poisson(rate)
    while not keep(y).all():
        y = np.where(keep(y), y, random.poisson(rate))
    return y


@pytest.mark.parametrize("tail", ["log(1 - exp(-m))", "log(exp(m) - 1) + m", "log(1 - 1 / (1 + (exp(m) - 1)))"])
def test_a_truncated_count_is_fitted_and_has_its_own_mean(tail):
    scores, frame = sparse_curves(150, 20)
    rate = np.exp(frame["signal"] / 2 + 0.5 + np.sin(np.pi * frame["t"])).to_numpy()
    density = f"density TP(x | m) = x * log(m) - m - lgamma(x + 1) - {tail}"
    model = vmpdsl.compile(f"L = 2; {density}\ny_i ~ TP(exp(mu(t) + zeta_i @ psi(t)))")
    fit = model.fit(frame.assign(y=counts_with(rate, lambda y: y > 0)))
    assert fit.eigenvalues == pytest.approx(scores.var(axis=0) / 4, rel=0.15)
    assert fit.fitted["lower"].min() > 1
    assert (fit.fitted["fitted"] / (rate / -np.expm1(-rate))).mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("formula", "mark"),
    [
        ("z * log(0.3 + 0.7 * exp(-m)) + (1 - z) * (log(0.7) + x * log(m) - m - lgamma(x + 1))", lambda y: y == 0),
        ("z * log(0.3) + (1 - z) * (x * log(m) - m - lgamma(x + 1) - log(1 - exp(-m)))", lambda y: y == 0),
        ("z * (x * log(m) - m)", lambda y: y >= 0),
    ],
)
def test_fitted_values_are_withheld_from_a_formula_that_is_no_density(formula, mark, tmp_path):
    random = np.random.default_rng(0)
    t = random.random(500)
    y = random.poisson(np.exp(1 + t)) * (random.random(500) > 0.3)
    frame = pd.DataFrame({"t": t, "y": y, "z": 1 * mark(y)})
    fit = vmpdsl.compile(f"data z; density D(x | m, z) = {formula}\ny ~ D(exp(mu(t)), z)").fit(frame)
    fit.save(tmp_path)
    for result in (fit, vmpdsl.load_fit(tmp_path).predict(frame[frame["y"] > 0])):
        assert result.fitted[["fitted", "lower", "upper"]].isna().all(axis=None)
        assert any("fitted values of 'y' are left empty" in text for text in result.warnings)


@pytest.mark.parametrize("level", [0.5, 1e5])
def test_a_written_poisson_has_the_built_in_one_s_means_at_any_size_and_in_any_company(level):
    t = np.random.default_rng(0).random(300)
    frame = pd.DataFrame({"t": t, "y": counts_with(level * np.exp(2 * t), lambda y: y >= 0)})
    own = vmpdsl.compile("density P(x | m) = x * log(m) - m - lgamma(x + 1)\ny ~ P(exp(mu(t)))").fit(frame)
    built_in = vmpdsl.compile("y ~ Poisson(exp(mu(t)))").fit(frame)
    assert own.fitted["fitted"].to_numpy() == pytest.approx(built_in.fitted["fitted"], rel=1e-3)
    pd.testing.assert_frame_equal(own.predict(frame[:3]).fitted, own.predict(frame).fitted[:3], rtol=1e-9)


def test_a_density_with_no_mean_gives_medians():
    random = np.random.default_rng(0)
    t = random.random(2000)
    density = "density LL(x | m) = log(0.8) + 0.8 * log(x / m) - log(x) - 2 * log(1 + (x / m)^0.8)"
    fit = vmpdsl.compile(f"{density}\ny ~ LL(exp(mu(t)))").fit(
        {"t": t, "y": np.exp(t + random.logistic(0, 1.25, 2000))}
    )
    assert fit.fitted["fitted"].to_numpy() == pytest.approx(np.exp(t), rel=0.3)
    assert any("medians" in text for text in fit.warnings)
