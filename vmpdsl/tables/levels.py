"""Which columns are categorical, the order of their levels, and each row's level."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from vmpdsl.arrays import Ints
from vmpdsl.errors import Error, suggest
from vmpdsl.tables.numbers import MISSING, read_number
from vmpdsl.tables.table import Table, label_text

_MOST_DIGIT_LEVELS = 12  # more distinct strings of digits than this are likelier amounts, such as ages


@dataclass(frozen=True)
class Tally:
    """All that a column's levels depend on. The tallies of a table's partitions add up to its own."""

    counts: Counter[Any]  # the rows with each label
    order: tuple[str, ...]  # the user's, if there is one
    is_categorical: bool  # by its type, or by the user's word

    def __add__(self, other: Tally) -> Tally:
        order = tuple(dict.fromkeys(self.order + other.order))
        return Tally(self.counts + other.counts, order, self.is_categorical or other.is_categorical)


def order_of(table: Table, column: Any) -> tuple[str, ...]:
    """The levels that the user has given, as an option or in an ordered Categorical."""
    if column in table.levels:
        return table.levels[column]
    dtype = table.column(column).dtype if column in table.frame.columns else None
    return tuple(map(label_text, dtype.categories)) if getattr(dtype, "ordered", False) else ()  # type: ignore[union-attr]


def tally(table: Table, column: Any, remedy: str = "") -> Tally:
    cells, order = table.column(column, remedy), order_of(table, column)
    if cells.empty or (types.is_numeric_dtype(cells) and not order):
        return Tally(Counter(), (), False)
    codes, labels = table.labels(column)
    counts = zip(labels.tolist(), np.bincount(codes + 1, minlength=len(labels) + 1)[1:].tolist(), strict=True)
    present = Counter({label: count for label, count in counts if not table.missing.holds(label)})
    return Tally(present, order, bool(order) or isinstance(cells.dtype, pd.CategoricalDtype))


def _number(label: Any) -> float | None:
    number = read_number(label, ".")
    return read_number(label, ",") if number is None else number


def levels_of(found: Tally, digits_are_labels: bool) -> list[str] | None:
    """A covariate's levels, or None if it holds numbers. One that is mostly numbers is a faulty numeric column."""
    labels = list(found.counts)
    if found.order:
        used = set(_places(labels, found.order))
        return [level for place, level in enumerate(found.order) if place in used]
    numbers = {label: _number(label) for label in labels}
    words = sum(found.counts[label] for label in labels if numbers[label] is None)
    amounts = [label for label, number in numbers.items() if number is not None and not np.isnan(number)]
    if found.is_categorical or words > sum(found.counts[label] for label in amounts):
        are_numbers = all(isinstance(label, int | float) for label in labels)
        return list(dict.fromkeys(map(label_text, sorted(labels, key=float if are_numbers else str))))
    if digits_are_labels and amounts and all(isinstance(label, str) and label.isdecimal() for label in amounts):
        is_padded = any(label != "0" and label.startswith("0") for label in amounts)
        if is_padded or len(labels) <= _MOST_DIGIT_LEVELS:
            return [*sorted(amounts, key=int), *sorted(str(label) for label in labels if numbers[label] is None)]
    return None


def _places(labels: Sequence[Any], levels: Sequence[str]) -> list[int | None]:
    """By their spelling, or else by their numbers: a file's 01 or TRUE may have been read as 1."""
    by_text = {level: place for place, level in enumerate(levels)}
    by_number = {number: place for level, place in by_text.items() if (number := _number(level)) is not None}
    return [
        by_text[text] if (text := label_text(label)) in by_text else by_number.get(_number(label))  # type: ignore[arg-type]
        for label in labels
    ]


def level_codes(table: Table, column: Any, levels: Sequence[str], remedy: str = "") -> Ints:
    """Each row's place among the levels, or -1 where it is missing."""
    codes, places = placed(table, column, levels, remedy)
    return np.array([*places, -1])[codes]


def placed(table: Table, column: Any, levels: Sequence[str], remedy: str = "") -> tuple[Ints, list[int]]:
    """Each row's label, as `Table.labels` numbers them, and each label's place among the levels."""
    codes, labels = table.labels(column, remedy)
    places = []
    for code, (label, place) in enumerate(zip(labels.tolist(), _places(labels.tolist(), levels), strict=True)):
        text = label_text(label)
        if place is None and not (table.missing.holds(label) or text in MISSING):
            known, cause = table.levels.get(column, ()), f"the fit saw no level '{text}'"
            if known and _places([label], known) == [None]:
                cause = f"'{text}' is not among the levels that were given"
            advice = suggest(text, known or levels, f"Its levels were: {', '.join((known or levels)[:12])}.")
            raise Error(f"{table.place(int((codes == code).argmax()), column)}: {cause}. {advice}")
        places.append(-1 if place is None else place)
    return codes, places
