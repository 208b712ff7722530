"""Turns a table with one row for each curve into one with a row for each value."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.errors import Error, counted
from vmpdsl.tables.table import Table
from vmpdsl.tables.times.cycles import with_cycle
from vmpdsl.tables.times.headers import patterns_of
from vmpdsl.tables.times.stamps import Unreadable
from vmpdsl.tables.transposed import ADVICE, runs_like_times


@dataclass(frozen=True, eq=False)
class WideForm:
    kept: tuple[Any, ...]  # the ids and covariates
    places: list[int]
    times: Any
    time: Any
    value: Any

    def values(self, table: Table) -> Floats:
        """The cells as a matrix, which is a view where it can be. If they are all numbers, codes are NaN."""
        first, last = self.places[0], self.places[-1]
        is_run = self.places == list(range(first, last + 1))
        cells = table.frame.iloc[:, slice(first, last + 1) if is_run else self.places].to_numpy()
        return table.missing.blanked(cells) if cells.dtype.kind in "fiu" else cells

    def lengthen(self, table: Table) -> Table:
        """The value becomes the last column."""
        frame, width = table.frame, len(self.places)
        long = {name: frame[name].array.repeat(width) for name in self.kept}
        times = (
            np.tile(self.times, len(frame))
            if isinstance(self.times, np.ndarray)
            else self.times[np.tile(np.arange(width), len(frame))]
        )
        index = _repeated(frame.index, width)
        lengthened = pd.DataFrame(
            {**long, self.time: times, self.value: self.values(table).ravel()}, index=index, copy=False
        )
        return replace(table, frame=lengthened, headers=tuple(frame.columns[self.places]))


def _repeated(index: pd.Index, times: int) -> pd.Index:
    small = index.dtype.kind == "i" and np.abs(index).max() < 2**31
    return pd.Index(np.repeat(index.to_numpy(dtype=np.int32), times), copy=False) if small else index.repeat(times)


def wide_form(
    table: Table, kept: Sequence[Any], time: Any, value: Any, grid: Any, order: str | None
) -> tuple[Table, WideForm]:
    """The times are `grid`, or else the headers."""
    frame = table.frame
    if clash := [name for name in (time, value) if name in kept]:
        raise Error(
            f"{table.name}: '{clash[0]}' names both a column and the times or values. Rename the column. {ADVICE}"
        )
    others = [place for place, name in enumerate(frame.columns.tolist()) if name not in kept]
    if not (is_listed := grid is not None):
        table, found = _from_headers(table, others)
        others, grid = list(found), list(found.values())
    elif np.shape(grid) != (len(others),):
        raise Error(
            f"there are {counted(int(np.size(grid)), 'time')} for {counted(len(others), 'column')} of values."
            " Give one row for each curve, and a flat list with one time for each column."
        )
    name = f"{table.name}, in the {'list of times' if is_listed else 'headers'}"
    header = with_cycle(Table(pd.DataFrame({time: pd.Index(grid)}), name).with_clock(time, order), time, ())
    if np.isnan(numbers := header.times(time)).any():
        raise Error(f"{header.place(int(np.isnan(numbers).argmax()))}: the time is missing. Give one for each column.")
    times = numbers if header.clock is None else pd.Index(grid)
    return replace(table, clock=header.clock, warnings=table.warnings + header.warnings), WideForm(
        tuple(kept), others, times, time, value
    )


def _from_headers(table: Table, others: list[int]) -> tuple[Table, dict[int, Any]]:
    headers = list(table.frame.columns)
    free = set(others)
    patterns = patterns_of([header if n in free else None for n, header in enumerate(headers)])
    if not patterns:
        raise Error(
            f"{table.name}: no header is a time. In a wide table the times are headers such as 0.5, X1, day_12, Jan,"
            f" 08:30 or dates. {ADVICE}"
        )
    pattern, *rivals = patterns
    for rival in rivals:
        if len(rival.headers) >= min(3, len(pattern.headers)) or rival.stem == pattern.stem:
            raise Error(
                f"{table.name}: both '{pattern.first}' and '{rival.first}' look like times, in different"
                " patterns. A wide table holds one variable: write its headers alike, and remove the others."
            )
    try:
        times, notes = pattern.times(table.decimal)
    except Unreadable as error:
        header, cause, remedy = error.args
        raise Error(f"{table.name}: the header '{header}' {cause}. {remedy}") from None
    found = dict(zip(pattern.headers, times, strict=True))
    if (repeated := pd.Index(list(found.values()), dtype=object).duplicated()).any():
        raise Error(
            f"{table.name}: the header is duplicated: a second column has the time"
            f" '{headers[list(found)[repeated.argmax()]]}'. Rename or remove one."
        )
    left = [
        str(headers[n]) or "one with no header"
        for n in others
        if n not in found and table.frame.iloc[:, n].dtype.kind in "fiu"
    ]
    if left:
        is_suspect = others[0] == 0 and 0 not in found and runs_like_times(table.frame.iloc[:, 0])
        advice = f" If the first names the curves, give --id. {ADVICE}" if is_suspect else ""
        notes.append(f"these columns were left out, as their headers are not times: {', '.join(left[:10])}.{advice}")
    return replace(table, warnings=(*table.warnings, *notes)), found
