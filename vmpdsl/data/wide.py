"""Turns a table with one row for each curve into one with a row for each value."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.data.tables import Table
from vmpdsl.errors import Error, counted


def header_time(header: object) -> float | None:
    try:
        time = float(header)  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return None
    return time if math.isfinite(time) and "_" not in str(header) else None


def lengthen(
    table: Table, ids: Sequence[Any], others: Collection[Any], time: Any, value: Any, grid: Any = None
) -> tuple[Table, list[str]]:
    """The long table, with the value as its last column, and any warnings.

    The times are `grid`, or else the headers. With no id column, the rows' own labels serve.
    """
    frame, warnings = table.frame, []
    kept = [name for name in dict.fromkeys([*ids, *others]) if name in frame.columns]
    places = [place for place, name in enumerate(frame.columns) if name not in kept]
    if grid is None:
        unread = [place for place in places if header_time(frame.columns[place]) is None]
        places = [place for place in places if place not in unread]
        times = np.array([header_time(frame.columns[place]) for place in places], dtype=float)
        if not places:
            raise Error(f"{table.name}: no header is a time. In a wide table the times are headers such as 0, 0.5, 1.")
        if numeric := [str(frame.columns[p]) for p in unread if pd.api.types.is_numeric_dtype(frame.iloc[:, p])]:
            warnings.append(f"these columns were left out, as their headers are not times: {', '.join(numeric[:10])}.")
    else:
        times = _grid(grid, len(places))
    if clash := [name for name in (time, value) if name in kept]:
        raise Error(f"{table.name}: '{clash[0]}' names both a column and the times or values. Rename the column.")

    rows = np.repeat(np.arange(len(frame)), len(places))
    long = {name: table.column(name).array.take(rows) for name in kept}
    if len(ids) == 1 and ids[0] not in kept:
        long[ids[0]] = (
            frame.index if frame.index.is_unique and frame.index.nlevels == 1 else pd.RangeIndex(len(frame))
        ).array.take(rows)
    columns = {**long, time: np.tile(times, len(frame)), value: frame.iloc[:, places].to_numpy().ravel()}
    lengthened = pd.DataFrame(columns, index=frame.index.take(rows), copy=False)
    return replace(table, frame=lengthened, headers=tuple(frame.columns[places])), warnings


def _grid(grid: Any, columns: int) -> Floats:
    try:
        if np.asarray(grid).dtype.kind in "mMc":
            raise TypeError
        times = np.asarray(grid, dtype=float)
    except (TypeError, ValueError):
        raise Error("the times are not all plain numbers. Give one number for each column of the matrix.") from None
    if times.shape != (columns,):
        raise Error(
            f"there are {counted(times.size, 'time')} for {counted(columns, 'column')} of values."
            " Give one row for each curve, and a flat list with one time for each column."
        )
    if not np.isfinite(times).all():
        raise Error(f"the time of column {np.isfinite(times).argmin()} is missing or infinite. Give it a number.")
    return times
