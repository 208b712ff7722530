"""Expectations over a Gaussian predictor, by the Gauss–Hermite rule of 15 nodes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats


class Rule(NamedTuple):
    """For a standard normal variable."""

    nodes: Floats
    weights: Floats

    @staticmethod
    def of(order: int) -> Rule:
        nodes, weights = np.polynomial.hermite_e.hermegauss(order)
        return Rule(nodes, weights / weights.sum())

    def sums(self, values: Floats, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """From arrays of (nodes, rows): the mean value, and its derivatives in the mean and in the sd."""
        return self.weights @ values, self.weights @ slopes, (self.weights * self.nodes) @ slopes


_ORDER = 15  # nodes: exact for polynomials of degree 29, and odd, so that one lies at the mean
_NODES, _WEIGHTS = _RULE = Rule.of(_ORDER)
_MIDDLE = len(_NODES) // 2
_BLOCK = 2048  # rows whose nodes fit the cache
_WIDEST = 50.0  # the sd past which exp(sd × node) nears overflow
_SATURATED = 30.0  # |η|, past which softplus is within 1e-13 of a straight line


@dataclass(frozen=True, eq=False)
class Expected:
    """A response's expected log density in each row, with the derivatives that make its message.

    Attributes:
        value: The expected log density.
        slope: Its derivative in the predictor's mean.
        precision: Its derivative in the predictor's variance, times −2.

    Examples:
        >>> from vmpdsl.extend import Expected
        >>> Expected(np.zeros(3), np.zeros(3), np.ones(3)).precision
        array([1., 1., 1.])
    """

    value: Floats
    slope: Floats
    precision: Floats


def gauss_hermite(
    function: Callable[[Floats, slice], tuple[Floats, Floats]], mean: Floats, variance: Floats
) -> Expected:
    """Integrates a log density over a normal predictor, row by row.

    The precision is the exact derivative of the rule itself, so a message never points downhill.

    Args:
        function: It is called with the predictor as an array of (nodes, rows), and the slice of rows that those
            are. It gives the log density and its derivative there.
        mean: The predictor's mean in each row.
        variance: Its variance in each row.

    Returns:
        The expectation, with its derivatives.

    Examples:
        >>> from vmpdsl.extend import gauss_hermite
        >>> found = gauss_hermite(lambda eta, rows: (-(eta**2) / 2, -eta), np.array([1.0]), np.array([4.0]))
        >>> found.value.round(6), found.precision.round(6)
        (array([-2.5]), array([1.]))
    """
    value, slope, tilt = np.empty((3, len(mean)))
    sd = np.sqrt(variance + 1e-12)
    for start in range(0, len(mean), _BLOCK):
        rows = slice(start, start + _BLOCK)
        values, slopes = function(mean[rows] + _NODES[:, None] * sd[rows], rows)
        value[rows], slope[rows], tilt[rows] = _RULE.sums(values, slopes)
    return Expected(value, slope, -tilt / sd)


def averaged(values: Floats) -> Floats:
    """Of an array of (nodes, rows). An outer node that rounding has spoilt counts for nothing."""
    found = _WEIGHTS @ values
    return found if np.isfinite(found.sum()) else _WEIGHTS @ np.where(np.isfinite(values), values, 0)


def continued(eta: Floats, values: Floats, slopes: Floats) -> tuple[Floats, Floats]:
    """Where rounding has spoilt ℓ at an outer node, as in -log(1 - exp(-m)) for a tiny m, ℓ goes on as its tangent.

    A value of -∞ is left as it is: the data can be impossible there.
    """
    if np.isfinite(values.sum() + slopes.sum()):
        return values, slopes
    values, slopes = values.copy(), slopes.copy()
    for side in (-1, 1):
        for node in range(_MIDDLE + side, _MIDDLE + side * (_MIDDLE + 1), side):
            inner, is_spoilt = node - side, ~np.isfinite(values[node] + slopes[node]) & (values[node] != -np.inf)
            values[node, is_spoilt] = (values[inner] + slopes[inner] * (eta[node] - eta[inner]))[is_spoilt]
            slopes[node, is_spoilt] = slopes[inner, is_spoilt]
    return values, slopes


def softplus(eta: Floats, rows: slice | None = None) -> tuple[Floats, Floats]:
    """log(1 + exp η) and its derivative, the logistic function, from one exponential."""
    small = np.exp(-np.abs(eta))
    return np.maximum(eta, 0) + np.log1p(small), np.where(eta > 0, 1.0, small) / (1 + small)


def expected_softplus(mean: Floats, variance: Floats) -> Expected:
    """`gauss_hermite(softplus, ...)`. Rows that are saturated at every node, as in separated data, cost little."""
    sd = np.sqrt(variance + 1e-12)
    is_narrow = sd < _WIDEST
    is_open = ~(np.abs(mean) > _SATURATED + _NODES[-1] * sd)
    if is_narrow.all() and 2 * np.count_nonzero(is_open) > len(mean):
        return _by_pairs(mean, sd)
    found = Expected(np.maximum(mean, 0), 1.0 * (mean > 0), np.zeros(len(mean)))
    narrow, wide = np.flatnonzero(is_open & is_narrow), np.flatnonzero(is_open & ~is_narrow)
    parts = _by_pairs(mean[narrow], sd[narrow]), gauss_hermite(softplus, mean[wide], variance[wide])
    for rows, own in zip((narrow, wide), parts, strict=True):
        found.value[rows], found.slope[rows], found.precision[rows] = own.value, own.slope, own.precision
    return found


def _by_pairs(mean: Floats, sd: Floats) -> Expected:
    """With one exponential and one logarithm for each opposite pair of nodes.

    With e = exp(-|mean|) and a = exp(sd × node), a pair's values sum to log (1 + e a)(1 + e / a).
    """
    nodes, weights, small = _NODES[:_MIDDLE, None], _WEIGHTS[:_MIDDLE], np.exp(-np.abs(mean))
    middle = 1 + small
    value, complement, tilt = _WEIGHTS[_MIDDLE] * np.log(middle), _WEIGHTS[_MIDDLE] / middle, np.empty(len(mean))
    for start in range(0, len(mean), _BLOCK):
        rows = slice(start, start + _BLOCK)
        below = np.exp(nodes * sd[rows])
        above = small[rows] / below
        below *= small[rows]
        gap = above - below
        above += 1
        below += 1
        both = above * below
        above += below
        complement[rows] += weights @ np.divide(above, both, out=above)
        tilt[rows] = (weights * nodes[:, 0]) @ np.divide(gap, both, out=gap)
        value[rows] += weights @ np.log(both, out=both)
    return Expected(value + np.maximum(mean, 0), 0.5 + np.copysign(complement - 0.5, mean), tilt / sd)
