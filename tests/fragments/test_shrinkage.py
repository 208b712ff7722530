"""Priors with heavy tails, beside posteriors that are worked out on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats
from support import functions, graph_for, squared_error

import vmpdsl
from vmpdsl.datasets import simulate
from vmpdsl.vmp.gradients import gradient_errors
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep

GRID = np.linspace(-8, 12, 4_000)
HORSESHOE = "Normal(0, g * v[1:3]); g ~ HalfCauchy(1); v[1:3] ~ HalfCauchy(1)"


def normal_product(b):
    """The variance is the product of two that are InvGamma(3, 2)."""
    levels = stats.invgamma.ppf((np.arange(40) + 0.5) / 40, 3, scale=2)
    return np.log(stats.norm.pdf(b[:, None], 0, np.sqrt(np.outer(levels, levels).ravel())).mean(axis=1))


@pytest.mark.parametrize("centre", [0.3, 1.5, 5])
@pytest.mark.parametrize(
    ("prior", "log_prior"),
    [
        ("Laplace(0, 0.7)", stats.laplace(0, 0.7).logpdf),
        ("StudentT(3, 0, 0.49)", stats.t(3, 0, 0.7).logpdf),
        ("Normal(0, g * v); g ~ InvGamma(3, 2); v ~ InvGamma(3, 2)", normal_product),
        ("Normal(0, 4 * g / v); g ~ InvGamma(3, 0.5); v ~ Gamma(3, 2)", normal_product),
    ],
    ids=["laplace", "t", "product", "ratio"],
)
def test_a_shrunken_mean_is_near_its_exact_posterior(prior, log_prior, centre):
    y = centre + np.array([-1, -0.5, 0.5, 1])
    weights = special.softmax(log_prior(GRID) + stats.norm.logpdf(y[:, None], GRID).sum(axis=0))
    mean, found = weights @ GRID, vmpdsl.compile(f"y ~ Normal(b, 1); b ~ {prior}").fit({"y": y}).posterior["b"]
    sd = np.sqrt(weights @ (GRID - mean) ** 2)
    assert abs(found.mean - mean) < sd / 10 and found.sd == pytest.approx(sd, rel=0.1)


@pytest.mark.parametrize(
    "prior", [HORSESHOE, "Laplace(0, h); h ~ HalfCauchy(1)", "StudentT(3, 0, h); h ~ HalfCauchy(1)"]
)
def test_their_messages_are_the_bounds_gradient(prior):
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(30, 4)), columns=list("abcy"))
    graph = graph_for(f"data a, b, c; y ~ Normal(w @ [a, b, c], 1); w[1:3] ~ {prior}", frame)
    q = Sweep(graph)(start(graph, RoughFit(graph), 0))
    assert max(error for n in graph.fragments for error, _ in gradient_errors(graph, n, q, random)) < 1e-5


def test_a_horseshoe_shrinks_the_idle_coefficients_and_spares_the_other():
    random = np.random.default_rng(0)
    frame = pd.DataFrame(random.normal(size=(30, 3)), columns=list("abc")).eval("y = 6 * a")
    frame["y"] += random.normal(size=30)
    spec = f"data a, b, c; y ~ Normal(w @ [a, b, c], 1); w[1:3] ~ {HORSESHOE}"
    found = vmpdsl.compile(spec).fit(frame).posterior["w"].mean
    ratios = found / np.linalg.lstsq(frame[list("abc")], frame["y"])[0]
    assert ratios[0] == pytest.approx(1, abs=0.01) and (np.abs(ratios[1:]) < 0.9).all()


@pytest.mark.parametrize("prior", ["StudentT(4, 0, 1)", "Laplace(0, 1)"])
def test_scores_with_heavy_tails_predict_sparse_curves_better(prior):
    simulation, random = simulate(400, points=(3, 6), variances=(0,)), np.random.default_rng(0)
    frame = simulation.data
    own = random.standard_t(2.5, 400)[frame["id"]] * simulation.eigenfunctions(frame["t"].to_numpy())[0] / 2
    normal, heavy = (
        vmpdsl.compile(f"y_i ~ Normal(mu(t) + zeta_i @ psi(t), s); zeta_i[1:L] ~ {text}", L=1, K=8).fit(
            frame.assign(y=frame["y"] + own)
        )
        for text in ("Normal(0, 1)", prior)
    )
    assert np.std(heavy.fitted["fitted"] - simulation.signal - own) < np.std(
        normal.fitted["fitted"] - simulation.signal - own
    )
    t, psi = functions(heavy.eigenfunctions)
    assert squared_error(t, psi[0], simulation.eigenfunctions(t)[0]) < 0.03
