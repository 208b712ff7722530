"""Gives each unit one class, for the stages that need a graph in which the classes are known."""

from __future__ import annotations

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.rows import Rows
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.errors import Error
from vmpdsl.intake.dataset import Dataset


def likeliest(rows: Rows, probabilities: Floats) -> Dataset:
    """The data with each unit in its likeliest class."""
    return rows.data.in_classes(probabilities.argmax(axis=0)[rows.units.codes], len(probabilities))


def by_rank(values: Floats, count: int) -> Ints:
    """Into groups of equal size."""
    return np.argsort(np.argsort(values, kind="stable")) * count // len(values)


def by_level(schedule: Schedule, data: Dataset) -> Dataset:
    """In classes of one size, by the rank of each unit's mean value."""
    assert schedule.classes is not None
    rows, count = Rows(schedule, data), schedule.classes.count
    seen = data.numbers[schedule.spec.observed[0]]
    values = np.where(np.isnan(seen), np.nanmean(seen), seen)
    labels = by_rank(rows.units.sum(values) / rows.units.sizes, count)
    return covering(rows, 1.0 * (labels == np.arange(count)[:, None]))


def covering(rows: Rows, probabilities: Floats) -> Dataset:
    """The same, but with enough units moved that every copy of every variable has one."""
    labels, count, units = probabilities.argmax(axis=0), len(probabilities), rows.units
    variables = (name for name, own in rows.schedule.spec.variables.items() if own.by_class)
    groups = []  # the units of each level of the other plates that such a variable has
    for plates in dict.fromkeys(rows.plates(name)[:-1] for name in variables):
        levels = rows.crossing(plates)
        groups += [(plates, np.unique(units.codes[items])) for items in levels.items]
    is_needed = np.zeros(units.count, dtype=bool)
    for plates, members in sorted(groups, key=lambda group: len(group[1])):
        for number in np.argsort(np.bincount(labels[members], minlength=count) == 0, kind="stable"):
            present: Ints = members[labels[members] == number]
            if not len(present):
                if not len(free := members[~is_needed[members]]):
                    within = "".join(f" of one '{plate.name}'" for plate in plates[:1])
                    raise Error(
                        f"{rows.data.table.name}: too few curves{within} for {count} classes. Use fewer classes."
                    )
                present = free
            chosen = present[probabilities[number, present].argmax()]
            labels[chosen], is_needed[chosen] = number, True
    return rows.data.in_classes(labels[units.codes], count)
