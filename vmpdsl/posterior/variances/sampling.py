"""Weighted points that stand for a density of a few variables, each of whose values is dear. It knows no model.

1. Newton's method, by finite differences, finds the mode and the curvature there.
2. Each variable's profile is traced as far as it has any mass. With one variable this is the whole density, and the
   points are a fine grid.
3. Each variable is then bent so that its profile is standard normal. That takes out skewness, plateaus and long tails.
4. Quasi-random points from a t distribution in the bent variables get importance weights, and a smooth surrogate is
   fitted to what the profiles leave out of the log density. While that predicts poorly, more points come from a mixture
   of t's that is fitted to those so far. Each point is weighed against all the proposals.
5. Thousands of points from the same proposals are weighed by the surrogate. If it is too rough, step 4's are kept.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.posterior.variances.profiles import DEPTH, Bend, LogDensity, Ridge, find_mode, trace
from vmpdsl.posterior.variances.surrogate import Surrogate

_DF = 8.0  # of the proposals, whose tails must outweigh the target's
_TRUSTED = 0.85  # the share of the mode's correlations that the first proposal has, as they weaken away from the mode
_BATCH, _FEWEST = 32, 5  # points for each variable: in a batch, and effective ones before an error is believed
_MOST_POINTS, _CHEAP = 1024, 8192  # at which the density is worked out; and at which the surrogate is
_ERROR = 0.02  # of a mean, in sds, at which no more points are taken
_NOISE = 0.01  # by which the surrogate may miss the log density where the weight is highest
_ROUGH = 0.6  # a surrogate's error at which its bias would be as large as the noise that it saves
_NEAR = 4.0  # the largest score of a profile's point that the surrogate is given
_HEADROOM = 2.0  # by which the surrogate may pass a log weight or a profile that was seen
_SLACK = 0.9  # the share of a profile's fall that is trusted, as it was maximized in one direction only
_POINTS_FOR_A_PART, _MOST_PARTS, _EM_STEPS = 10, 4, 25  # a part needs that many effective points for each variable


class Sample(NamedTuple):
    points: Floats  # (points, variables)
    weights: Floats
    error: float = 0.0  # roughly that of a mean, in sds


def evaluations(size: int) -> int:
    """About how many times `sample` usually asks for the density."""
    return min(60 * size, 200 + 15 * size) + _batch(size) if size > 1 else 40


def sample(log_density: LogDensity, start: Floats, sds: Floats, powers: Floats, budget: int) -> Sample:
    """The search begins at `start`, in steps of `sds`.

    The points reach far enough for the means of exp(power × variable), for each of `powers`, (any, variables).
    No further batch is begun once the density has been asked for `budget` times.
    """
    mode, top, precision = find_mode(log_density, start, sds)

    known = []

    def relative(point: Floats) -> float:
        known.append([*point, value := log_density(point) - top])
        return value

    ridges = [Ridge(relative, mode, precision, variable) for variable in range(len(mode))]
    traces = [trace(ridge, ridge.sd, own) for ridge, own in zip(ridges, powers.T, strict=True)]
    if len(traces) == 1:
        return Sample(mode + traces[0].offsets[:, None], special.softmax(traces[0].masses))
    sds = np.array([ridge.sd for ridge in ridges])
    correlation = _TRUSTED * np.linalg.inv(precision) / sds / sds[:, None] + (1 - _TRUSTED) * np.eye(len(sds))
    bends = [Bend.of(own, its) for own, its in zip(traces, powers.T, strict=True)]
    return _weighted(
        relative, _Bent(mode, bends, np.linalg.cholesky(correlation)), np.array(known), budget - len(known)
    )


class _Part(NamedTuple):
    """A multivariate t, and how many points it is to give."""

    quota: int
    centre: Floats
    root: Floats

    def distances(self, scores: Floats) -> Floats:
        return (np.linalg.solve(self.root, (scores - self.centre).T) ** 2).sum(axis=0)

    def log_intensity(self, scores: Floats) -> Floats:
        """log(quota × density), less a constant."""
        tail = (_DF + len(self.centre)) / 2 * np.log1p(self.distances(scores) / _DF)
        return np.log(self.quota) - np.log(self.root.diagonal()).sum() - tail

    def points(self, uniform: Floats) -> Floats:
        """From (quota, variables + 1) numbers between 0 and 1."""
        sizes = np.sqrt(special.gammaincinv(_DF / 2, uniform[:, -1:]) / (_DF / 2))
        return self.centre + (special.ndtri(uniform[:, :-1]) / sizes) @ self.root.T


class _Bent(NamedTuple):
    """Scores in which each variable's profile is about standard normal, and a root of their correlation matrix."""

    mode: Floats
    bends: list[Bend]
    root: Floats

    def __call__(self, scores: Floats) -> tuple[Floats, Floats, Floats]:
        """The points, the log Jacobian at each, and the log density of the profiles joined by a Gaussian copula."""
        each = [bend(own) for bend, own in zip(self.bends, scores.T, strict=True)]
        offsets, slopes, logs = np.transpose(each, (1, 2, 0))
        copula = (scores**2 - np.linalg.solve(self.root, scores.T).T ** 2) / 2
        return self.mode + offsets, np.log(slopes).sum(axis=1), (logs + copula).sum(axis=1)

    def ceiling(self, scores: Floats) -> Floats:
        """A density is nowhere above its profiles. This keeps the surrogate from running away in a far corner."""
        profiles = [bend(own)[2] for bend, own in zip(self.bends, scores.T, strict=True)]
        return _SLACK * np.min(profiles, axis=0) + _HEADROOM


def _weighted(log_density: LogDensity, bent: _Bent, known: Floats, budget: int) -> Sample:
    """Each row of `known` is a point and its log density. They lie along the ridges, and so help the surrogate."""
    from scipy.stats import qmc

    size = len(bent.mode)
    shift, batch = np.random.default_rng(0).random(size + 1), _batch(size)
    uniform = (qmc.Sobol(size + 1, scramble=False).random(_CHEAP) + shift) % 1
    scores = np.column_stack(
        [bend.scores(own) for bend, own in zip(bent.bends, (known[:, :-1] - bent.mode).T, strict=True)]
    )
    is_near = np.abs(scores).max(axis=1) < _NEAR
    scores, logs, first = scores[is_near], known[is_near, -1], int(is_near.sum())
    parts, used = [_Part(batch, np.zeros(size), bent.root)], list[_Part]()
    while True:
        new = _points(parts, uniform[len(scores) - first :])
        scores, logs = np.vstack([scores, new]), np.append(logs, [log_density(point) for point in bent(new)[0]])
        points, log_slopes, traced = bent(scores)
        used += parts
        ratios = logs + (others := log_slopes - _log_intensity(used, scores))
        weights, highest = np.append(np.zeros(first), special.softmax(ratios[first:])), ratios[first:].max()
        # What the profiles leave out. It need not be followed closely, or far down, where there is no weight.
        depths = (highest - ratios).clip(0, DEPTH)
        rest = np.maximum(logs - traced, np.minimum(highest - DEPTH - others - traced, 0))
        surrogate, effective = (
            Surrogate.through(scores, rest, _NOISE * np.exp(depths / 2), weights),
            1 / (weights @ weights),
        )
        error, count = min(surrogate.error, 1) / np.sqrt(effective), len(scores) - first
        if (error < _ERROR and effective > _FEWEST * size) or count >= min(budget, _MOST_POINTS):
            break
        parts = _fitted(scores, weights, batch if count < 4 * batch else 2 * batch)
    if surrogate.error > _ROUGH:
        return Sample(points[weights > 0], weights[weights > 0], float(effective**-0.5))
    many = [part._replace(quota=part.quota * _CHEAP // count) for part in used]
    points, log_slopes, traced = bent(cheap := _points(many, uniform))
    guessed = np.minimum(traced + surrogate(cheap), bent.ceiling(cheap)) + log_slopes - _log_intensity(used, cheap)
    weights = special.softmax(np.minimum(guessed, highest + _HEADROOM))
    return Sample(points[weights > 0], weights[weights > 0], float(error))


def _batch(size: int) -> int:
    return min(_BATCH * size, _MOST_POINTS // 4)


def _points(parts: list[_Part], uniform: Floats) -> Floats:
    stops = np.cumsum([part.quota for part in parts])
    return np.vstack([part.points(uniform[stop - part.quota : stop]) for part, stop in zip(parts, stops, strict=True)])


def _log_intensity(parts: list[_Part], scores: Floats) -> Floats:
    return special.logsumexp([part.log_intensity(scores) for part in parts], axis=0)


def _fitted(scores: Floats, weights: Floats, batch: int) -> list[_Part]:
    """The next batch's proposal, by EM from slices across the points' longest axis.

    Each part's covariance is drawn toward that of all the points, and that toward I, by a few points' worth.
    """
    size, effective = scores.shape[1], 1 / (weights @ weights)

    def part(own: Floats, toward: Floats) -> _Part:
        centre, points = own @ scores / own.sum(), effective * own.sum()
        scatter = effective * (own * (scores - centre).T) @ (scores - centre)
        return _Part(
            max(1, round(batch * own.sum())), centre, np.linalg.cholesky((scatter + size * toward) / (points + size))
        )

    whole = part(weights, np.eye(size))
    count, covariance = int(min(effective / (_POINTS_FOR_A_PART * size) + 1, _MOST_PARTS)), whole.root @ whole.root.T
    order, slices = np.argsort((scores - whole.centre) @ np.linalg.eigh(covariance)[1][:, -1]), np.empty(len(scores))
    slices[order] = np.minimum((np.cumsum(weights[order]) * count).astype(int), count - 1)
    shares = slices == np.unique(slices[weights > 0])[:, None]
    for _ in range(_EM_STEPS):
        parts = [part(weights * own, covariance) for own in shares]
        shares = special.softmax([own.log_intensity(scores) for own in parts], axis=0)
    return parts
