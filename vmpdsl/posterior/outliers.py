"""The curves that stand out from the rest, at a false discovery rate of 5%."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.posterior.functions import frame_of
from vmpdsl.posterior.oddness import Excess, Oddness, Scores

RATE = 0.05
_SUSPECTS = 0.15  # the share of the units that are at first kept out of the scores' covariance
_KEPT_OUT = 0.01  # the chance that any unit of clean data would stay out of it by its own p-value
_LEAST_VARIANCE = 0.1  # of the model's, in any direction. A component that has nearly collapsed has less
_MOST_ROUNDS = 10


def table_of_outliers(parts: Sequence[Oddness]) -> pd.DataFrame:
    """The scores and the residuals each get half of a curve's chance of a false alarm, and share it among their
    statistics. The curves' p-values then go through Benjamini and Hochberg's procedure."""
    ids = pd.concat([own.ids for own in parts], ignore_index=True)
    by_scores = [_of_scores([own.scores[name] for own in parts]) for name in parts[0].scores]
    keys = dict.fromkeys(key for own in parts for key in own.residuals)
    by_residuals = [_of_excess([own.residuals.get(key) or _unknown(len(own.ids)) for own in parts]) for key in keys]
    kinds = np.array([_bonferroni(own, len(ids)) for own in (by_scores, by_residuals)])
    p_values = _bonferroni(list(kinds), len(ids))
    found = _discoveries(p_values)
    ours = {
        "p_value": p_values[found],
        "kind": np.array(["scores", "residuals"])[np.nanargmin(kinds[:, found], axis=0)],
    }
    return frame_of(ours, before=[(name, column.array.take(found)) for name, column in ids.items()])


def _unknown(curves: int) -> Excess:
    return Excess(np.zeros(curves, dtype=np.intp), np.array([np.nan]))


def _bonferroni(p_values: list[Floats], curves: int) -> Floats:
    """The least of each curve's, times the number that it has. NaN if it has none."""
    stacked = np.array([np.full(curves, np.nan), *p_values])
    return np.minimum(np.fmin.reduce(stacked) * np.isfinite(stacked).sum(axis=0), 1)


def _discoveries(p_values: Floats) -> Ints:
    """The k smallest, for the largest k at which the k-th is at most `RATE` k / n."""
    order = np.argsort(p_values, kind="stable")[: np.isfinite(p_values).sum()]
    passes = np.flatnonzero(p_values[order] * len(order) <= RATE * np.arange(1, len(order) + 1))
    return order[: passes.max(initial=-1) + 1]


def _by_curve(values: Floats, units: Sequence[Ints], counts: Sequence[int]) -> Floats:
    """From a value for each unit of each part in turn."""
    starts = np.cumsum([0, *counts])
    return values[np.concatenate([start + own for start, own in zip(starts, units, strict=False)])]


def _of_excess(parts: Sequence[Excess]) -> Floats:
    """Real curves differ in their noise more than a model allows. So the statistic is held against the other curves',
    where those lie higher or wider than a standard normal: by their median, and their quantile one sd above it."""
    z = np.concatenate([own.z for own in parts])
    if np.isfinite(z).any():
        median, above = np.nanquantile(z, [0.5, special.ndtr(1)])
        z = (z - max(median, 0)) / max(above - median, 1)
    return _by_curve(special.ndtr(-z), [own.units for own in parts], [len(own.z) for own in parts])


def _of_scores(parts: Sequence[Scores]) -> Floats:
    """Outliers inflate the fit's covariance, and so hide one another. It is found again without the farthest units,
    and each of those comes back unless it is then beyond doubt."""
    z, ranks = np.concatenate([own.z for own in parts]), np.concatenate([own.ranks for own in parts])
    p_values, seen = np.full(len(z), np.nan), np.flatnonzero(ranks)
    informed = np.sum([own.informed for own in parts], axis=0) / max(len(seen), 1)
    if len(seen) * (1 - _SUSPECTS) > z.shape[1] + 2:
        own = _p_values(z[seen], ranks[seen], informed, np.ones(len(seen), dtype=bool))
        is_kept = own >= np.quantile(own, _SUSPECTS)
        for _ in range(_MOST_ROUNDS):
            own = _p_values(z[seen], ranks[seen], informed, is_kept)
            if not (comes_back := ~is_kept & (own * len(seen) > _KEPT_OUT)).any():
                break
            is_kept |= comes_back
        p_values[seen] = own
    return _by_curve(p_values, [own.units for own in parts], [len(own.z) for own in parts])


def _p_values(z: Floats, ranks: Ints, informed: Floats, is_kept: Mask) -> Floats:
    """Of Mahalanobis distances D² under the mean and covariance of the m kept units, in r of L dimensions:

        m D² / (m − 1)²  ~  Beta(r / 2, (m − L − 1) / 2)          for one of those units,
        u / (1 + u)      ~  Beta(r / 2, (m − L) / 2)              for another, with u = m D² / (m² − 1).

    `informed` is the covariance that z would have if the model held exactly, over units of all ranks.
    """
    count, length = int(is_kept.sum()), z.shape[1]
    deviations = z - z[is_kept].mean(axis=0)
    shares, directions = np.linalg.eigh(informed)
    scale = directions / np.sqrt(np.maximum(shares, 1 / count)) @ directions.T
    variances, axes = np.linalg.eigh(scale @ deviations[is_kept].T @ deviations[is_kept] @ scale / (count - 1))
    squares = ((deviations @ axes) ** 2 / np.maximum(variances, _LEAST_VARIANCE)).sum(axis=1)
    left = np.where(is_kept, 1 - count * squares / (count - 1) ** 2, 1 / (1 + count * squares / (count**2 - 1)))
    return special.betainc((count - length - is_kept) / 2, ranks / 2, left.clip(0, 1))
