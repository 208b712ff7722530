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
    """Higher is better. Two models that were given the same data, folds and seed held out the same values."""

    log_densities: Floats  # one for each row of `fitted`; NaN where the value is missing
    units: Floats  # each row's curve, or the row itself if the model has no curves

    @property
    def mean(self) -> float:
        return float(np.nanmean(self.log_densities))

    @property
    def se(self) -> float:
        """Of the mean, allowing for the values of one curve being alike."""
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
