"""Any response through one interface: from the predictor's mean and variance in each row, a
precision w = -E ℓ″ and a slope E ℓ′, which make a Gaussian message."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats, Latest, Mask
from vmpdsl.edges.predictor import Predictor, Quadratic
from vmpdsl.families.base import Density, Message, State
from vmpdsl.fragments.base import Method
from vmpdsl.fragments.likelihood import Likelihood

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
WEIGHTS /= WEIGHTS.sum()
_BLOCK = 2048  # rows whose nodes fit the cache


@dataclass(frozen=True, eq=False)
class Expected:
    """E ℓ in each row, its derivative in the predictor's mean, and -2 × that in its variance."""

    value: Floats
    slope: Floats
    precision: Floats


def gauss_hermite(
    function: Callable[[Floats, slice], tuple[Floats, Floats]], mean: Floats, variance: Floats
) -> Expected:
    """`function(eta, rows)` gives ℓ and ℓ′ at an array of (nodes, rows).

    The precision is the exact derivative of the rule itself, so a message never points downhill.
    """
    value, slope, tilt = np.empty((3, len(mean)))
    sd = np.sqrt(variance + 1e-12)
    for start in range(0, len(mean), _BLOCK):
        rows = slice(start, start + _BLOCK)
        values, slopes = function(mean[rows] + NODES[:, None] * sd[rows], rows)
        value[rows], slope[rows], tilt[rows] = WEIGHTS @ values, WEIGHTS @ slopes, (WEIGHTS * NODES) @ slopes
    return Expected(value, slope, -tilt / sd)


def softplus(eta: Floats, rows: slice | None = None) -> tuple[Floats, Floats]:
    """log(1 + exp η) and its derivative, the logistic function, from one exponential."""
    small = np.exp(-np.abs(eta))
    return np.maximum(eta, 0) + np.log1p(small), np.where(eta > 0, 1.0, small) / (1 + small)


def is_count(y: Floats) -> Mask:
    return (y >= 0) & (y == np.floor(y))


class Response(Likelihood):
    """A subclass supplies `expected`, and `other_messages` if it has latent ports of its own."""

    method = Method.QUADRATURE

    def __init__(self, predictor: Predictor, other_nodes: frozenset[str] = frozenset()) -> None:
        self.predictor = predictor
        predictor.design.keep_products()
        self._gaussian = (predictor.node, *predictor.weights.edges)
        self._nodes = (*self._gaussian, *other_nodes)
        self._moments = Latest(self._find_moments)
        self._expected = Latest(self._find_expected)
        self._quadratic = Latest(self._find_quadratic)

    @abstractmethod
    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        """Constants included."""

    def other_messages(self, node: str, expected: Expected, q: State) -> Sequence[Message]:
        raise KeyError(node)

    def _find_moments(self, *densities: Density) -> tuple[Floats, Floats]:
        return self.predictor.moments(dict(zip(self._gaussian, densities, strict=True)))

    def _find_expected(self, *densities: Density) -> Expected:
        mean, variance = self._moments(*densities[: len(self._gaussian)])
        return self.expected(mean + self.predictor.offset, variance, dict(zip(self._nodes, densities, strict=True)))

    def _find_quadratic(self, *densities: Density) -> Quadratic:
        expected, mean = self._expected(*densities), self._moments(*densities[: len(self._gaussian)])[0]
        return Quadratic(self.predictor, expected.precision, expected.slope + expected.precision * mean)

    def curvature(self, expected: Expected, mean: Floats, variance: Floats) -> Floats:
        """Each row's information about its predictor."""
        return expected.precision

    def expected_at(self, q: State) -> Expected:
        return self._expected(*(q[name] for name in self._nodes))

    def quadratics(self, q: State, calibrated: bool = False) -> list[tuple[Quadratic, Floats]]:
        if not calibrated:
            return [(self._quadratic(*(q[name] for name in self._nodes)), np.ones(1))]
        expected, (mean, variance) = self.expected_at(q), self._moments(*(q[name] for name in self._gaussian))
        curvature = self.curvature(expected, mean + self.predictor.offset, variance)
        return [(Quadratic(self.predictor, curvature, expected.slope + curvature * mean), np.ones(1))]

    def messages(self, node: str, q: State) -> Sequence[Message]:
        densities = [q[name] for name in self._nodes]
        if node in self._gaussian:
            return [self._quadratic(*densities).message(node, q)]
        return self.other_messages(node, self._expected(*densities), q)

    def bound(self, q: State) -> float:
        return float(self.expected_at(q).value.sum())
