"""Every fragment against a numerical gradient, and each density against scipy's."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from support import graph_for

import vmpdsl
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.families.scalar import Gamma, InverseChiSquared
from vmpdsl.families.wishart import InverseWishart
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.registry import registry
from vmpdsl.vmp.gradients import check_fragment

EVERYTHING = [signature for signatures in registry().values() for signature in signatures]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("fragment", EVERYTHING, ids=lambda fragment: fragment.__name__)
def test_each_message_is_the_gradient_of_the_bound(fragment, seed):
    assert check_fragment(fragment, seed) < 1e-5


def test_the_gradient_check_catches_a_wrong_message(monkeypatch):
    right = GaussianLikelihood.messages
    monkeypatch.setattr(GaussianLikelihood, "messages", lambda *a: [message * 1.001 for message in right(*a)])
    with pytest.raises(vmpdsl.Error, match="not the gradient"):
        check_fragment(GaussianLikelihood)


COUNTS = np.array([0.0, 1, 1, 3, 2])


@pytest.mark.parametrize(
    ("response", "y", "log_density"),
    [
        ("Normal(b, 2)", COUNTS, lambda y, b: stats.norm.logpdf(y, b, np.sqrt(2))),
        ("Bernoulli(logistic(b))", COUNTS % 2, lambda y, b: stats.bernoulli.logpmf(y, special.expit(b))),
        ("Binomial(4, logistic(b))", COUNTS, lambda y, b: stats.binom.logpmf(y, 4, special.expit(b))),
        ("Poisson(exp(b))", COUNTS, lambda y, b: stats.poisson.logpmf(y, np.exp(b))),
        ("Poisson(3 * exp(b))", COUNTS, lambda y, b: stats.poisson.logpmf(y, 3 * np.exp(b))),
        ("NegBinomial(exp(b), 2.5)", COUNTS, lambda y, b: stats.nbinom.logpmf(y, 2.5, 2.5 / (2.5 + np.exp(b)))),
    ],
)
def test_a_response_expects_its_log_density(response, y, log_density):
    graph = graph_for(f"y ~ {response}; b ~ Normal(0, 1)", pd.DataFrame({"y": y}))
    q = {"(coefficients)": Gaussian.independent(0.3 - graph.scales.origin["b"][0], np.array([0.2]))}
    exact = integrate.quad(lambda b: log_density(y, b).sum() * stats.norm.pdf(b, 0.3, np.sqrt(0.2)), -5, 5)[0]
    assert graph.fragments[0].bound(q) == pytest.approx(exact, abs=1e-7)


@pytest.mark.parametrize(
    ("response", "y", "log_density"),
    [
        ("StudentT(4, b, 2)", COUNTS, lambda y, b: stats.t.logpdf(y, 4, b, np.sqrt(2))),
        ("Binomial(4, logistic(b), method=bound)", COUNTS, lambda y, b: stats.binom.logpmf(y, 4, special.expit(b))),
    ],
)
def test_a_bounded_response_lies_below_its_log_density_and_touches_it(response, y, log_density):
    graph = graph_for(f"y ~ {response}; b ~ Normal(0, 1)", pd.DataFrame({"y": y}))
    mean = 0.3 - graph.scales.origin["b"][0]
    wide, sharp = (
        graph.fragments[0].bound({"(coefficients)": Gaussian.independent(mean, np.array([v]))}) for v in (0.5, 1e-12)
    )
    assert sharp == pytest.approx(log_density(y, 0.3).sum())
    assert wide < integrate.quad(lambda b: log_density(y, b).sum() * stats.norm.pdf(b, 0.3, np.sqrt(0.5)), -8, 8)[0]


def test_families_agree_with_scipy():
    shape, rate = np.array([[4.5]]), np.array([[2.0]])
    for ours, theirs in (
        (Gamma.of(shape, rate), stats.gamma(4.5, scale=0.5)),
        (InverseChiSquared.of(shape, rate), stats.invgamma(4.5, scale=2)),
    ):
        assert ours.entropy == pytest.approx(theirs.entropy())
        assert np.ravel(ours.moments()) == pytest.approx([theirs.mean(), theirs.std()])
    scale = np.array([[2.0, 0.5], [0.5, 1.0]])
    ours, theirs = InverseWishart.of(np.array([9.0]), scale[..., None]), stats.invwishart(9, scale)
    draws = theirs.rvs(20_000, random_state=0)
    assert ours.entropy == pytest.approx(-theirs.logpdf(np.moveaxis(draws, 0, -1)).mean(), abs=0.05)
    assert ours.moments()[0][..., 0] == pytest.approx(theirs.mean())
    assert ours.moments()[1][..., 0] ** 2 == pytest.approx(theirs.var())
