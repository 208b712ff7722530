"""y ~ Binomial(n, logistic(predictor)) and y ~ Bernoulli(logistic(predictor))."""

from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Mask, is_one
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Method
from vmpdsl.fragments.likelihood import KnownPorts, stats
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.quadrature import Expected, expected_softplus, gauss_hermite, softplus
from vmpdsl.fragments.registry import register
from vmpdsl.fragments.response import Response, is_count
from vmpdsl.predictor.predictor import Predictor

_TRIALS = Port("n", Kind.KNOWN)
_PROBABILITY = Port("p", Kind.PREDICTOR, link="logistic")
_QUADRATURE = Port("method", Kind.CHOICE, default="quadrature", words=("quadrature", "bound"))
_BOUND = replace(_QUADRATURE, default="bound")
_XI = "sqrt(eta_mean^2 + eta_variance)"
_SOFTPLUS_BOUND = f"((eta_mean - {_XI}) / 2 + log(1 + exp({_XI})))"


def log_choose(n: Floats, y: Floats) -> Floats:
    return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)


@register
class Binomial(Response):
    name = "Binomial"
    ports: ClassVar[tuple[Port, ...]] = (_TRIALS, _PROBABILITY, _QUADRATURE)
    method = Method.QUADRATURE
    in_data_units = False
    support = "a whole number from 0 to n, n being whole too"
    exposure = "n"
    log_density = "x * log(p) + (n - x) * log(1 - p) + lgamma(n + 1) - lgamma(x + 1) - lgamma(n - x + 1)"
    example = "y_i ~ Binomial(3, logistic(mu(t) + zeta_i @ psi(t)))"

    def __init__(self, target: Floats, p: Predictor, n: Floats | None = None) -> None:
        super().__init__(p)
        self._y, self._n = target, np.ones(1) if n is None else n[0]
        self._constant = np.zeros(1) if n is None else log_choose(self._n, target)

    def _softplus(self, mean: Floats, variance: Floats) -> Expected:
        return expected_softplus(mean, variance)

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        y, n, part = self._y, self._n, self._softplus(mean, variance)
        if is_one(n):
            return Expected(y * mean - part.value, y - part.slope, -part.precision)
        return Expected(self._constant + y * mean - n * part.value, y - n * part.slope, -n * part.precision)

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        n = known.get("n", np.ones(1))
        return is_count(y) & is_count(n - y)

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        n = known.get("n", 1)
        return np.log((y + 0.25) / (n - y + 0.25))

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return known.get("n", 1) * special.expit(eta)

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Any:
        return stats().binom(known.get("n", 1), special.expit(eta))

    @classmethod
    def mean_response(cls, mean: Floats, variance: Floats, known: KnownPorts) -> Floats:
        return known.get("n", 1) * np.minimum(gauss_hermite(softplus, mean, variance).slope, 1)


@register
class BoundedBinomial(Binomial):
    """Jaakkola and Jordan's quadratic lower bound, with its parameter at the optimum ξ² = E η²."""

    ports: ClassVar[tuple[Port, ...]] = (_TRIALS, _PROBABILITY, _BOUND)
    method = Method.BOUNDED
    log_density = f"x * eta_mean - n * {_SOFTPLUS_BOUND} + lgamma(n + 1) - lgamma(x + 1) - lgamma(n - x + 1)"
    example = "y_i ~ Binomial(3, logistic(mu(t) + zeta_i @ psi(t)), method=bound)"

    def _softplus(self, mean: Floats, variance: Floats) -> Expected:
        xi = np.sqrt(mean**2 + variance + 1e-300)
        curvature = np.tanh(xi / 2) / (2 * xi)
        return Expected((mean + xi) / 2 + np.log1p(np.exp(-xi)), 0.5 + curvature * mean, -curvature)

    def curvature(self, expected: Expected, mean: Floats, variance: Floats) -> Floats:
        return -self._n * expected_softplus(mean, variance).precision


@register
class Bernoulli(Binomial):
    name = "Bernoulli"
    ports = (_PROBABILITY, _QUADRATURE)
    support = "0 or 1"
    log_density = "x * log(p) + (1 - x) * log(1 - p)"
    example = "y_i ~ Bernoulli(logistic(mu(t) + zeta_i @ psi(t)))"


@register
class BoundedBernoulli(BoundedBinomial):
    name = "Bernoulli"
    ports = (_PROBABILITY, _BOUND)
    support = Bernoulli.support
    log_density = f"x * eta_mean - {_SOFTPLUS_BOUND}"
    example = "y_i ~ Bernoulli(logistic(mu(t) + zeta_i @ psi(t)), method=bound)"
