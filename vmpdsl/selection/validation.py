"""Cross-validation by the log density of held-out values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.rows import Rows
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.intake.dataset import Dataset


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """How well a model predicted held-out values, which `Model.cross_validate` makes. Higher is better.

    Subtracting one from another gives their paired difference, if both had the same data, folds and seed.

    Attributes:
        log_densities: One for each row of `Fit.fitted`. It is NaN where the value is missing.
        units: Each row's curve, or the row itself if the model has no curves.

    Examples:
        >>> score = vmpdsl.load("spline_regression").cross_validate(curves)
        >>> len(score.log_densities) == len(curves)
        True
    """

    log_densities: Floats
    units: Floats

    @property
    def mean(self) -> float:
        """The mean log density of a held-out value.

        Examples:
            >>> score = vmpdsl.load("spline_regression").cross_validate(curves)
            >>> round(score.mean, 1)
            -1.9
        """
        return float(np.nanmean(self.log_densities))

    @property
    def se(self) -> float:
        """The standard error of that mean, allowing for the values of one curve being alike.

        Examples:
            >>> score = vmpdsl.load("spline_regression").cross_validate(curves)
            >>> score.se < 0.1
            True
        """
        present = ~np.isnan(self.log_densities)
        totals = np.bincount(self.units[present], self.log_densities[present] - self.mean)
        return float(np.sqrt((totals**2).sum()) / present.sum())

    def __sub__(self, other: CrossValidation) -> CrossValidation:
        """The paired difference."""
        return CrossValidation(self.log_densities - other.log_densities, min(self.units, other.units, key=np.max))

    def __repr__(self) -> str:
        return f"<held-out log density {self.mean:.4f} (se {self.se:.4f}) for each value>"


def cross_validate(
    schedule: Schedule, data: Dataset, held_out: Callable[[Dataset, Floats], Floats], folds: int, seed: int
) -> CrossValidation:
    """Each value is predicted from the other folds, which hold the rest of its curve.

    `held_out` fits some data, and gives the log density of a value for each row of each observed column.
    """
    rows, targets = Rows(schedule, data), schedule.spec.observed
    values = np.full((len(targets), data.size), np.nan)
    for own, factor in zip(values, rows.observations, strict=True):
        own[rows.observed[factor]] = rows.values(factor)  # so a value that its curve repeats is held out once
    assigned = (np.random.default_rng(seed).permutation(values.size) % folds).reshape(values.shape)
    logs = np.full(values.shape, np.nan)
    for fold in range(folds):
        kept = dict(zip(targets, np.where(assigned == fold, np.nan, values), strict=True))
        logs = np.where(assigned == fold, held_out(replace(data, numbers={**data.numbers, **kept}), values), logs)
    units = data.plates["i"].rows.codes if data.ids else np.arange(data.size)
    return CrossValidation(logs.ravel(), np.tile(units, len(targets)))
