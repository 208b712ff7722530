"""A few weighted points that stand for a whole sample. Whatever has a value for each row is worked out at these alone.

By Carathéodory's theorem, F of a sample's points with positive weights can match the means of any F functions, and
nonnegative least squares finds them. With few variables, that can be done for polynomials of a high degree in their
normal scores. With more, the points are a Latin hypercube that has the sample's correlations. Either way, the mean of
each variance is matched too, since a coefficient's variance is nearly linear in those.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Mask
from vmpdsl.posterior.variances.mixtures import ranks
from vmpdsl.posterior.variances.sampling import Sample

_DEGREES = {1: 10, 2: 6, 3: 4}  # by the number of variables. Each term costs a pass over the rows, and these have 35
_PAIRS = 20  # of opposite points in a hypercube, or one more than there are variables
_FARTHEST = 3.5  # normal scores stop here, or a high power would spend points where there is no mass
_BLUR, _BALANCINGS = 0.25, 200  # of `pairing`: the variance of its kernel in each score, and Sinkhorn's steps


def _scores(sample: Sample, points: Floats) -> Floats:
    """Of some points, in the sample's own marginal distributions."""
    levels, values = np.sort(ranks(sample.weights, sample.points), axis=0), np.sort(sample.points, axis=0)
    found = np.column_stack([np.interp(*column) for column in zip(points.T, values.T, levels.T, strict=True)])
    return special.ndtri(found.clip(0, 1)).clip(-_FARTHEST, _FARTHEST)


def reduced(sample: Sample, is_log: Mask) -> Sample:
    """`is_log` marks the variables that are the logs of variances."""
    return _matched(sample, is_log) if len(is_log) in _DEGREES else _hypercube(sample, is_log)


def _matched(sample: Sample, is_log: Mask) -> Sample:
    from scipy.optimize import nnls

    scores, root, size = _scores(sample, sample.points), np.sqrt(sample.weights), len(is_log)
    terms = (own for n in range(_DEGREES[size] + 1) for own in combinations_with_replacement(range(size), n))
    variances = np.exp(sample.points - sample.weights @ sample.points)[:, is_log]
    functions = np.column_stack([*(scores[:, own].prod(axis=1) for own in terms), variances])
    basis = np.linalg.qr(root[:, None] * functions)[0].T  # so that every function counts alike
    lengths = np.linalg.norm(basis, axis=0).clip(1e-300)
    shares = nnls(basis / lengths, basis @ root, maxiter=100 * len(basis))[0] * root / lengths
    return Sample(sample.points[shares > 0], shares[shares > 0] / shares.sum())


def _hypercube(sample: Sample, is_log: Mask) -> Sample:
    """Each variable is cut into strata of equal weight, and takes its mean in each; for a log, that of the variance.

    The points get their strata in the order of Gaussian points whose correlations are exactly the sample's.
    """
    size = len(is_log)
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((max(_PAIRS, size + 1), size)))[0]
    covariance = np.cov(_scores(sample, sample.points).T, aweights=sample.weights)
    strata = (np.vstack([half, -half]) @ np.linalg.cholesky(covariance).T).argsort(axis=0).argsort(axis=0)
    points, count = np.empty(strata.shape), len(strata)
    for n, column in enumerate(sample.points.T):
        order = np.argsort(column)
        weights, values = sample.weights[order], np.exp(column[order]) if is_log[n] else column[order]
        below, totals = (np.append(0, np.cumsum(own)) for own in (weights, weights * values))
        means = count * np.diff(np.interp(np.linspace(0, 1, count + 1), below, totals))
        points[:, n] = (np.log(means) if is_log[n] else means)[strata[:, n]]
    return Sample(points, np.full(count, 1 / count))


def pairing(sample: Sample, few: Sample) -> Floats:
    """A joint distribution, (the sample's points, the few), that has both's weights and joins points that are near."""
    scores = _scores(sample, sample.points)
    distances = np.column_stack([((scores - own) ** 2).mean(axis=1) for own in _scores(sample, few.points)])
    kernel, rows = np.exp(-distances / (2 * _BLUR)), sample.weights
    for _ in range(_BALANCINGS):
        columns = few.weights / (rows @ kernel)
        rows = sample.weights / (kernel @ columns)
    return rows[:, None] * kernel * columns
