"""Passes over the rows of units or descriptions that loggers and survey tools write under the header."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.errors import Error
from vmpdsl.tables.numbers import read_number
from vmpdsl.tables.table import Table
from vmpdsl.tables.times.stamps import kind_of

_MOST = 3  # such rows
_MOST_CONVERTED = 100  # columns; any others are a wide table's values, which are read together later
_SAMPLE = 50  # rows below them, and columns


def without_units(table: Table, measured: Sequence[int], ids: Sequence[Any]) -> Table:
    """`measured` are the places of the times and values. A row of units has words in them, and belongs to no curve."""
    frame = table.frame
    if frame.empty or not any(dtype.kind == "O" for dtype in frame.dtypes.to_numpy()[list(measured[:_SAMPLE])]):
        return table
    cells = frame.iloc[: _MOST + _SAMPLE, measured[:_SAMPLE]].to_numpy(dtype=object)
    kinds = np.array([[_kind(cell, table) for cell in row] for row in cells]).reshape(cells.shape)
    has_numbers = (kinds == "number").any(axis=1)
    count = int(has_numbers.argmax())
    is_numeric = (kinds[count:] == "number").sum(axis=0) > (kinds[count:] == "word").sum(axis=0) if count else False
    is_unit = (kinds[:count] == "word") & is_numeric
    if not 0 < count <= _MOST or not is_unit.any(axis=1).all():
        return table
    for name in ids[:1]:
        codes = table.take(slice(_MOST + _SAMPLE)).labels(name)[0]
        if np.isin(codes[:count], codes[count:]).any():
            return table
    words = ", ".join(f"'{word[:30]}'" for word in dict.fromkeys(cells[:count][is_unit].tolist()[:4]))
    note = f"{table.place(0)}: this looks like a row of units or descriptions ({words}), and was passed over."
    table = replace(table, frame=frame.iloc[count:].copy(deep=False), warnings=(*table.warnings, note))
    return _with_numbers(table, ids)


def _kind(cell: Any, table: Table) -> str:
    if pd.api.types.is_scalar(cell) and (pd.isna(cell) or table.missing.holds(cell)):
        return "blank"
    numbers = [number for mark in ".," if (number := read_number(cell, mark)) is not None]
    if numbers and np.isnan(numbers[0]):
        return "blank"
    return "number" if numbers or kind_of(cell) or not isinstance(cell, str) else "word"


def _with_numbers(table: Table, ids: Sequence[Any]) -> Table:
    """The columns that only those rows made text become numbers."""
    for place, (name, dtype) in enumerate(table.frame.dtypes.iloc[:_MOST_CONVERTED].items()):
        if dtype.kind == "O" and name not in ids and name not in table.levels:
            alone = replace(table, frame=table.frame.iloc[:, [place]], missing=table.missing.words)
            try:
                table.frame.isetitem(place, alone.numbers(name))
            except Error:
                table.frame.isetitem(place, table.frame.iloc[:, place].infer_objects())
    return table
