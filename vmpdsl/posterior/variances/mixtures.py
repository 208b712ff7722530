"""The mean, the sd and the 95% limits of weighted points, and of mixtures of Gaussians. Weights add up to 1."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.posterior.coefficients import Z95

LEVELS = (0.025, 0.975)
_MOST_STEPS, _CLOSE = 60, 1e-7  # Newton's method needs about four; the rest are for halving a bracket
_TINY = 1e-150  # stands for an sd of 0


class Summary(NamedTuple):
    mean: Floats
    sd: Floats
    lower: Floats
    upper: Floats

    @staticmethod
    def normal(mean: Floats, sd: Floats) -> Summary:
        return Summary(mean, sd, mean - Z95 * sd, mean + Z95 * sd)

    @staticmethod
    def log_normal(mean: Floats, sd: Floats) -> Summary:
        """With no finite sd, the limits are 0 and infinity."""
        is_finite = np.isfinite(sd)
        spread = np.sqrt(np.log1p(np.where(is_finite, sd / mean, 0) ** 2))
        lower, upper = (mean * np.exp(side * Z95 * spread - spread**2 / 2) for side in (-1, 1))
        return Summary(mean, sd, np.where(is_finite, lower, 0), np.where(is_finite, upper, np.inf))


def ranks(weights: Floats, values: Floats) -> Floats:
    """The weight below each point and half its own, for each column of (points, columns)."""
    order, found = np.argsort(values, axis=0), np.empty(values.shape)
    np.put_along_axis(found, order, np.cumsum(weights[order], axis=0) - weights[order] / 2, axis=0)
    return found


def quantiles(weights: Floats, values: Floats, levels: Floats) -> Floats:
    """For each column of `values`, (points, columns), at that column of `levels`. They are linear between points."""
    columns = zip(levels.T, np.sort(ranks(weights, values), axis=0).T, np.sort(values, axis=0).T, strict=True)
    return np.column_stack([np.interp(*column) for column in columns])


def of_points(weights: Floats, values: Floats) -> Summary:
    """The points are on the first axis."""
    flat = values.reshape(len(values), -1)
    mean, limits = weights @ flat, quantiles(weights, flat, np.tile(LEVELS, (flat.shape[1], 1)).T)
    return Summary(*(own.reshape(values.shape[1:]) for own in (mean, np.sqrt(weights @ (flat - mean) ** 2), *limits)))


def of_gaussians(weights: Floats, means: Floats, sds: Floats) -> Summary:
    """The components are on the first axis."""
    mean = np.tensordot(weights, means, 1)
    sd = np.sqrt(np.tensordot(weights, sds**2 + (means - mean) ** 2, 1))
    return Summary(mean, sd, limit(weights, means, sds, -1), limit(weights, means, sds, 1))


def by_component(weights: Floats, dimensions: int) -> Floats:
    """With further axes, to multiply an array whose first is the components'."""
    return weights.reshape(*weights.shape, *[1] * (dimensions - weights.ndim))


def averaged(weights: Floats, values: Floats) -> Floats:
    return (by_component(weights, values.ndim) * values).sum(axis=0)


def limit(weights: Floats, means: Floats, sds: Floats, side: int) -> Floats:
    """The x at which F(x) = Σ w Φ((x − mean) / sd) is 0.025, or 0.975 for a `side` of 1.

    The weights may differ from one x to another. It lies among the components' own.
    Newton's method is applied to Φ⁻¹(F), which is nearly straight.
    """
    shape, means, sds = means.shape[1:], side * means.reshape(len(means), -1), sds.reshape(len(sds), -1).clip(_TINY)
    own, weights = means + Z95 * sds, np.broadcast_to(by_component(weights, len(shape) + 1), (len(means), *shape))
    weights = weights.reshape(means.shape)
    low, high, x = own.min(axis=0), own.max(axis=0), (weights * own).sum(axis=0)
    open_ = np.flatnonzero(low < high)
    for _ in range(_MOST_STEPS):
        if not len(open_):
            break
        at, z = x[open_], (x[open_] - means[:, open_]) / sds[:, open_]
        score = special.ndtri((weights[:, open_] * special.ndtr(z)).sum(axis=0))
        slope = (weights[:, open_] * np.exp((score**2 - z**2) / 2) / sds[:, open_]).sum(axis=0)
        low[open_], high[open_] = np.where(score < Z95, (at, high[open_]), (low[open_], at))
        step = at + (Z95 - score) / slope
        x[open_] = np.where((low[open_] <= step) & (step <= high[open_]), step, (low[open_] + high[open_]) / 2)
        open_ = open_[~(np.abs(score - Z95) < _CLOSE)]
    return side * x.reshape(shape)


def gamma_shape(gap: Floats) -> Floats:
    """The shape a of a Gamma variable whose log E x − E log x is `gap`, which is log a − ψ(a).

    The start is right to 2%, and Newton's steps in log a then double the digits.
    """
    shape = (3 - gap + np.sqrt((gap - 3) ** 2 + 24 * gap)) / (12 * gap)
    for _ in range(3):
        shape = shape * np.exp(
            (np.log(shape) - special.digamma(shape) - gap) / (shape * special.polygamma(1, shape) - 1)
        )
    return shape
