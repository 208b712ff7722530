"""Ways to split some points into groups, as first guesses of latent classes. Points are on the last axis."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.labels import by_rank

_TRIES, _STEPS, _SETTLED = 12, 60, 1e-2  # starts of a Gaussian mixture; its most steps; a gain that ends them, in nats
_MOST_POINTS = 2_000  # that it is fitted to
_PRIOR_POINTS = 2.0  # each group's covariance is shrunk to the whole's by this many, so that none collapses
_ALIKE = 0.9  # the share of points on which two splits must agree to count as one


def whitened(points: Floats) -> Floats:
    """Their standardized principal components, largest first, without any of no variance."""
    _, sizes, components = np.linalg.svd(points - points.mean(axis=1, keepdims=True), full_matrices=False)
    return components[sizes > 1e-8 * sizes.max(initial=0)] * np.sqrt(points.shape[1])


def around_random_points(points: Floats, count: int, random: np.random.Generator) -> Ints:
    centres = points[:, random.choice(points.shape[1], count, replace=points.shape[1] < count)]
    return ((centres**2).sum(axis=0)[:, None] - 2 * centres.T @ points).argmin(axis=0)


def are_alike(these: Ints, those: Ints, count: int) -> bool:
    """Whatever the groups' numbers."""
    table = np.bincount(these * count + those, minlength=count**2).reshape(count, count)
    return bool(min(table.max(axis=0).sum(), table.max(axis=1).sum()) >= _ALIKE * len(these))


def by_gaussians(points: Floats, count: int, is_tied: bool, random: np.random.Generator) -> Iterator[Ints]:
    """The optima of a Gaussian mixture for whitened points, best first. If `is_tied`, its covariances are equal."""
    some = points[:, random.permutation(points.shape[1])[:_MOST_POINTS]]
    starts = [by_rank(own, count) for own in some[: _TRIES // 2]]
    starts += [around_random_points(some, count, random) for _ in range(_TRIES - len(starts))]
    fits = []
    for labels in starts:
        weights, height = 1.0 * (labels == np.arange(count)[:, None]), -np.inf
        for _ in range(_STEPS):
            logs = _log_densities(some, weights, is_tied, some)
            totals = special.logsumexp(logs, axis=0)
            weights, height, gain = np.exp(logs - totals), totals.sum(), totals.sum() - height
            if gain < _SETTLED:
                break
        fits.append((height, weights))
    for _, weights in sorted(fits, key=lambda own: -own[0]):
        yield _log_densities(some, weights, is_tied, points).argmax(axis=0)


def _log_densities(points: Floats, weights: Floats, is_tied: bool, at: Floats) -> Floats:
    """Of each group with its share, as weighted points make them: (groups, the points `at`)."""
    sizes = weights.sum(axis=1) + 1e-9
    means = (weights @ points.T / sizes[:, None])[:, :, None]
    squares, counts = (points - means) * weights[:, None] @ (points - means).mT, sizes
    if is_tied:
        squares, counts = squares.sum(axis=0, keepdims=True), sizes.sum(keepdims=True)
    covariances = (squares + _PRIOR_POINTS * np.eye(len(points))) / (counts + _PRIOR_POINTS)[:, None, None]
    whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
    constants = np.log(sizes) + np.log(whiteners.diagonal(0, 1, 2)).sum(axis=1)
    return constants[:, None] - ((whiteners @ (at - means)) ** 2).sum(axis=1) / 2
