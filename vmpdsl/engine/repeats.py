"""Finds a value that belongs to a whole curve, such as an outcome, so that it is counted once.

A long table repeats such a value on each of the curve's rows, or gives it on one of them.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.grouping import Grouping

# A column that is constant within this share of the units, and within this many, is meant to be so within all.
_NEARLY_ALL, _ENOUGH = 0.9, 5


def departures(units: Grouping, values: Floats) -> Ints:
    """The rows whose value is not the first that their unit has. Missing values are passed over."""
    present = np.flatnonzero(~np.isnan(values))
    first = np.zeros(units.count)
    first[units.codes[present[::-1]]] = values[present[::-1]]
    return present[values[present] != first[units.codes[present]]]


def is_nearly_constant(units: Grouping, values: Floats) -> bool:
    """Whether all but a few units have one value each.

    Units that have only the commonest value show nothing: where events are rare, most units are all zeros.
    """
    present = ~np.isnan(values)
    distinct, counts = np.unique(values[present], return_counts=True)
    telling = (units.sum(present * 1.0) > 1) & (units.sum(1.0 * (present & (values != distinct[counts.argmax()]))) > 0)
    telling_count, varying = int(telling.sum()), len(np.unique(units.codes[departures(units, values)]))
    return telling_count - varying >= max(_ENOUGH, _NEARLY_ALL * telling_count)


def standing_for(units: Grouping, preferences: Sequence[Mask]) -> Ints:
    """For each row, the one that stands for its unit: the first that the last possible mask marks."""
    chosen = units.member.copy()
    for mask in preferences:
        rows = np.flatnonzero(mask)[::-1]
        chosen[units.codes[rows]] = rows
    return chosen[units.codes]
