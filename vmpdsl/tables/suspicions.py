"""Values that were read as they stand, and are more likely a code or a slip than a measurement."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial
from typing import Literal

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.errors import counted
from vmpdsl.tables.strays import codes_in, far_times

Role = Literal["value", "covariate", "time"]
Locate = Callable[[int], tuple[str, str | None]]  # an item's place, and its cell if that is not a plain number
_MOST_NAMED = 3  # far times
_LEAST_TIME_CODE = 99  # -1 and 9 are ordinary times


class Doubt(Enum):
    CODE = "a code for a missing value"
    FAR_TIME = "a time far from the others"


@dataclass(frozen=True)
class Suspicion:
    kind: Doubt
    name: str  # the model's, for the column
    role: Role
    value: float
    cell: str  # the value as the user wrote it
    place: str  # of its first row
    count: int

    @property
    def message(self) -> str:
        others = f" (here and in {counted(self.count - 1, 'other place')})" if self.count > 1 else ""
        if self.kind is Doubt.FAR_TIME:
            return (
                f"{self.place}: the time {self.cell}{others} is far from all the others. It stretches the range of"
                " every function, and can change all the results. If it is a slip, correct it or remove the row."
            )
        remedy = f"give --missing {self.cell}" if self.role == "value" else "fill it in or remove those rows"
        return (
            f"{self.place}: {self.cell}{others} looks like a code for a missing value, and was taken as a number. If it"
            f" is one, {remedy}."
        )


def _strays(values: Floats, role: Role) -> Iterator[tuple[Doubt, float]]:
    codes = codes_in(values, may_repeat=role != "value")
    codes = [code for code in codes if role != "time" or abs(code) >= _LEAST_TIME_CODE]
    yield from ((Doubt.CODE, code) for code in codes)
    if role == "time":
        others = values[~np.isin(values, codes)] if codes else values
        far = far_times(others)
        distance = partial(_distance, np.median(others) if far else 0.0)
        yield from ((Doubt.FAR_TIME, time) for time in sorted(far, key=distance, reverse=True)[:_MOST_NAMED])


def _distance(centre: float, value: float) -> float:
    return abs(value - centre)


def suspicions_in(values: Floats, name: str, role: Role, locate: Locate) -> Iterator[Suspicion]:
    """Of one column. Times are those of the rows that have a value."""
    for kind, value in _strays(values, role):
        items = np.flatnonzero(values == value)
        place, cell = locate(int(items[0]))
        number = f"{value:.7g}" if float(np.float32(value)) == value and value % 1 else f"{value:.15g}"
        yield Suspicion(kind, name, role, value, cell or number, place, len(items))


def merged(found: Iterable[Suspicion], sample: Mapping[str, list[Floats]]) -> tuple[Suspicion, ...]:
    """The partitions' suspicions, each once, that still stand beside a sample of the whole table's columns."""
    totals: dict[tuple[str, float], Suspicion] = {}
    for own in found:
        first = totals.get((own.name, own.value))
        totals[own.name, own.value] = replace(first, count=first.count + own.count) if first else own

    def stands(suspicion: Suspicion, column: Floats) -> bool:
        values = np.append(column[~np.isnan(column)], [suspicion.value] * min(suspicion.count, 2))
        return any(value == suspicion.value for _, value in _strays(values, suspicion.role))

    return tuple(own for own in totals.values() if any(stands(own, column) for column in sample[own.name]))
