"""Tables with one column for each curve: turns those that are declared so, and names those that are not."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.errors import Error
from vmpdsl.tables.numbers import read_number
from vmpdsl.tables.table import Table, folded
from vmpdsl.tables.times.headers import patterns_of
from vmpdsl.tables.times.stamps import kind_of

ADVICE = "If each column is a curve, with the times down one column, give --transposed."
_TIME_WORDS = re.compile(r"(t|times?|timepoint|wave ?length|wave ?number|frequency|seconds?|minutes?)(\W.*|_.*)?")
_UNIT_WORDS = re.compile(r"date|day|week|month|age|hour|min|sec|position|distance|depth")  # these may name curves too
_CURVE_WORDS = re.compile(
    r"id|curve|subj(ect)?|participant|patient|person|child|animal|mouse|rat|sample|series|station|site|sensor|trial|well"
)


def with_time_column(frame: pd.DataFrame, time: Any) -> pd.DataFrame:
    """A frame whose times may be its index, as after a pivot, with them in a column."""
    index, names = frame.index, [folded(name) for name in frame.columns]
    is_row_numbers = index.name is None and index.dtype.kind in "iu"
    if folded(time) in names or index.nlevels > 1 or is_row_numbers or index.name in frame.columns:
        return frame
    times = pd.DataFrame({time if index.name is None else index.name: index})
    return pd.concat([times, frame.reset_index(drop=True)], axis=1)


def turned(table: Table, time: Any, id: Any, order: str | None) -> tuple[Table, Any]:
    """The table with one row for each curve, and its times. `time` is None if they are given apart."""
    frame, times = table.frame, None
    is_curve = [name != time and not _is_unnamed(name) for name in frame.columns]
    if time is not None:
        table = table.with_clock(time, order)
        numbers = table.times(time)
        if (untimed := np.isnan(numbers)).any():
            if (filled := untimed & frame.loc[:, is_curve].notna().any(axis=1).to_numpy()).any():
                raise Error(
                    f"{table.place(int(filled.argmax()), time)}: the time is missing. Fill it in, or remove the row."
                )
            frame = frame[~untimed]
        times = pd.Index(table.column(time)[~untimed]) if table.clock else numbers[~untimed]
    curves = frame.loc[:, is_curve]
    if curves.empty:
        raise Error(f"{table.name}: there are no values beside the times. Give a column for each curve.")
    if (repeated := curves.columns.duplicated()).any():
        table.column(curves.columns[repeated.argmax()])  # refuses the duplicated header
    labels = pd.Index(curves.columns.tolist())
    rows = pd.DataFrame(curves.to_numpy().T, labels, pd.Index(frame.index, dtype=object))
    rows = pd.concat([pd.DataFrame({id: labels}, labels), rows], axis=1)
    return replace(table, frame=rows, is_transposed=True), times


def _is_unnamed(header: Any) -> bool:
    """As the row numbers that pandas and R write are."""
    return isinstance(header, str) and (not header or header.startswith("Unnamed: "))


def runs_like_times(cells: pd.Series | pd.Index) -> bool:
    """Whether they are dates or times, or numbers that only rise or only fall."""
    if len(cells) < 3:
        return False
    if all(map(kind_of, cells[:3].tolist())):
        return True
    numbers = pd.Index([read_number(str(cell).replace(",", "."), ".") for cell in cells[:100].tolist()], dtype=float)
    return bool(numbers.is_unique and (numbers.is_monotonic_increasing or numbers.is_monotonic_decreasing))


def checked_as_wide(table: Table, time: Any) -> Table:
    """A wide table with no id column is refused if it looks transposed, and gets a warning if it may be."""
    frame = table.frame
    named = [place for place, name in enumerate(frame.columns.tolist()) if time is not None and name == time]
    patterns = patterns_of(frame.columns[:20].tolist())
    names_curves = bool(patterns and _CURVE_WORDS.fullmatch(patterns[0].stem))
    is_plainly_wide = bool(patterns) and (kind_of(patterns[0].first) or _UNIT_WORDS.fullmatch(patterns[0].stem))
    for cells in [frame.index, *(frame.iloc[:, place] for place in named or range(min(2, frame.shape[1])))]:
        name = "" if cells.name is None else cells.name
        if patterns_of([name]) or not runs_like_times(cells) or (not name and _counts_rows(cells)):
            continue
        doubt = (
            f"the times seem to run down '{name}', with a column for each curve. If so, give --transposed in the place"
            " of --wide. If each row is a curve, name the column that labels them with --id."
        )
        if name == time or names_curves or _TIME_WORDS.fullmatch(folded(name)):
            raise Error(f"{table.name}: the table looks transposed: {doubt}")
        if _UNIT_WORDS.fullmatch(folded(name)) and not is_plainly_wide:
            return replace(table, warnings=(*table.warnings, f"each row was taken as a curve, but {doubt}"))
    return table


def _counts_rows(cells: pd.Series | pd.Index) -> bool:
    return all(str(cell).isdigit() for cell in cells[:100].tolist())
