"""Which rows of the table are the observations of a factor on data.

A value that belongs to a whole curve, such as an outcome, is counted once. A long table repeats such a value on each of
the curve's rows, or gives it on one of them.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.spec import TIME
from vmpdsl.errors import Error
from vmpdsl.fragments.ports import Kind
from vmpdsl.grouping import Grouping
from vmpdsl.intake.dataset import INDICES, Dataset, Plate
from vmpdsl.language.known import ZERO, Known

Items = Ints | slice
EVERY = slice(None)


@dataclass(frozen=True, eq=False)
class Observations:
    items: Items  # the rows that the likelihood reads
    dropped: int  # how many values are missing, or say nothing
    unexposed: Mask | None = None  # the rows in which no event could have happened, if there are any
    once_for: tuple[Plate, ...] = ()  # if each unit of these plates has one value, whatever its number of rows
    standing_for: Ints | None = None  # and then, for each row, the one that is read for its unit
    repeated_by: str | None = None  # a column that makes a value count on each row, though its unit has only one


def find_observations(
    schedule: Schedule, binding: Binding, data: Dataset, once: Collection[str] | None
) -> Observations:
    target = binding.statement.target
    present = ~np.isnan(data.numbers[target])
    for column, part in zip(data.sources[target], present.reshape(len(data.sources[target]), -1), strict=True):
        if not part.any() and once is None:
            raise Error(f"{data.table.name}: every value in column '{column}' is missing. Name another column.")

    columns = list(dict.fromkeys(name for own in schedule.with_seconds(binding) for name in own.columns))
    plates = () if TIME in columns else _plates(schedule, binding, data)
    is_once, repeated_by = _is_one_for_each(plates, target, columns, data, once)
    standing_for, possible = None, data.size
    if is_once:
        units = Grouping.crossing([plate.rows for plate in plates], data.size)
        complete = ~np.isnan(sum((data.numbers[name] for name in columns), np.zeros(data.size)))
        standing_for = _standing_for(units, [complete, present, present & complete])
        present, possible = present & (standing_for == np.arange(data.size)), units.count

    for name in columns:
        if (gaps := np.isnan(data.numbers[name]) & present).any():
            raise Error(
                f"{data.place(int(gaps.argmax()), name)}: this is missing, in a row that has a value. Fill it in, or"
                " remove the row."
            )
    if (unexposed := _unexposed(schedule, binding, data)) is not None:
        present = present & ~unexposed
        if not present.any() and once is None:
            raise Error(f"{data.table.name}: no row has both a value and any exposure. Check the columns.")
    items = EVERY if present.all() else np.flatnonzero(present)
    dropped = 0 if isinstance(items, slice) else possible - len(items)
    return Observations(items, dropped, unexposed, plates if is_once else (), standing_for, repeated_by)


def _plates(schedule: Schedule, binding: Binding, data: Dataset) -> tuple[Plate, ...]:
    """Those that either side of the statement has an index for."""
    names = (name for own in schedule.with_seconds(binding) for name in own.variables)
    indices = "".join([binding.statement.draw.target.plates, *(schedule.spec.variables[name].plates for name in names)])
    return tuple(data.plates[index] for index in INDICES if index in indices and index in data.plates)


def _is_one_for_each(
    plates: Sequence[Plate], target: str, columns: Sequence[str], data: Dataset, once: Collection[str] | None
) -> tuple[bool, str | None]:
    """Whether neither side varies within a unit; and if only the right side does, a column that makes it vary.

    The training data settle it, so that a new curve is read in the same way whatever comes with it.
    """
    is_settled = once is not None
    if not plates or (once is not None and target not in once):
        return False, None
    units, values = Grouping.crossing([plate.rows for plate in plates], data.size), data.numbers[target]
    if units.count == data.size:
        return is_settled, None

    def departure(name: str) -> int | None:
        codes = data.texts[name].rows.codes if name in data.texts else 0
        rows = _departures(units, data.numbers[name] + codes)
        return int(rows[0]) if len(rows) else None

    varying = next((name for name in columns if departure(name) is not None), None)
    if is_settled and varying is not None:
        raise _not_constant(plates, data, varying, departure(varying) or 0)
    if (row := departure(target)) is not None:
        if is_settled or (varying is None and _is_nearly_constant(units, values)):
            raise _not_constant(plates, data, target, row)
        return False, None
    if varying is not None:
        return False, varying if units.sum(1.0 * ~np.isnan(values)).max() > 1 else None
    return True, None


def _not_constant(plates: Sequence[Plate], data: Dataset, name: str, row: int) -> Error:
    unit = " and ".join(f"{plate.name} '{plate.labels[plate.rows.codes[row]]}'" for plate in plates)
    return Error(
        f"{data.place(row, name)}: this differs from an earlier row of {unit}, though the column has one value for each"
        f" {' and '.join(repr(plate.name) for plate in plates)} elsewhere. Correct it, or leave it empty."
    )


def _unexposed(schedule: Schedule, binding: Binding, data: Dataset) -> Mask | None:
    """The rows with no exposure or no trials. Their count is certain to be 0, so it says nothing."""

    def values(known: Known) -> Floats:
        return known.evaluate(lambda leaf: data.numbers.get(leaf.name, np.nan))

    found = np.zeros(1, dtype=bool)
    for name, argument in binding.arguments.items():
        if argument.port.kind is Kind.PREDICTOR and argument.port.link == "exp":
            offsets = (t.multiplier for t in schedule.terms(binding) if t.is_offset)
            found = found | (values(sum(offsets, ZERO)) == -np.inf)
        elif name == binding.on_data.exposure:
            found = found | (values(argument.knowns[0]) == 0)
    if not found.any():
        return None
    counts = data.numbers[target := binding.statement.target]
    if (impossible := found & (np.nan_to_num(counts) != 0)).any():
        row = int(impossible.argmax())
        raise Error(
            f"{data.place(row, target)}: the value is {counts[row]:g} in a row with no exposure, where it can only be"
            " 0. Correct the value or the exposure."
        )
    return found


# A column that is constant within this share of the units, and within this many, is meant to be so within all.
_NEARLY_ALL, _ENOUGH = 0.9, 5


def _departures(units: Grouping, values: Floats) -> Ints:
    """The rows whose value is not the first that their unit has. Missing values are passed over."""
    present = np.flatnonzero(~np.isnan(values))
    first = np.zeros(units.count)
    first[units.codes[present[::-1]]] = values[present[::-1]]
    return present[values[present] != first[units.codes[present]]]


def _is_nearly_constant(units: Grouping, values: Floats) -> bool:
    """Whether all but a few units have one value each.

    Units that have only the commonest value show nothing: where events are rare, most units are all zeros.
    """
    present = ~np.isnan(values)
    distinct, counts = np.unique(values[present], return_counts=True)
    telling = (units.sum(present * 1.0) > 1) & (units.sum(1.0 * (present & (values != distinct[counts.argmax()]))) > 0)
    telling_count, varying = int(telling.sum()), len(np.unique(units.codes[_departures(units, values)]))
    return telling_count - varying >= max(_ENOUGH, _NEARLY_ALL * telling_count)


def _standing_for(units: Grouping, preferences: Sequence[Mask]) -> Ints:
    """For each row, the one that stands for its unit: the first that the last possible mask marks."""
    chosen = units.member.copy()
    for mask in preferences:
        rows = np.flatnonzero(mask)[::-1]
        chosen[units.codes[rows]] = rows
    return chosen[units.codes]
