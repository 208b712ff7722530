"""Tables as the user gave them, and their columns as numbers, times or labels."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from vmpdsl.arrays import Floats, Ints
from vmpdsl.errors import Error, counted, suggest
from vmpdsl.tables.numbers import ANSWERS, MISSING, MissingCodes, decimal_marks, read_number
from vmpdsl.tables.times.clock import Clock, clock_of
from vmpdsl.tables.times.stamps import Unreadable, may_be_digit_dates

_LISTED_COLUMNS, _FEW_LEVELS = 12, 12
_ODD_BELOW, _ODD_ABOVE = -9, 999  # between these, a missing value's code is too usual a time to be taken as missing
_BEYOND = 0.1  # the share of the other times' range by which a code must lie outside it, so that a next step is kept
_TIMES = " A time is a number, a date such as 2024-01-31, a time of day such as 08:30, or a month's name."
_MEND = "Correct it, or leave it empty if it is missing."


class NoColumn(Error):
    """The table may be of another form than was thought."""


def folded(name: object) -> str:
    """A header without its letter case and stray spaces."""
    text = label_text(name)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\u200b", "")
    return " ".join(text.split()).casefold()


def label_text(label: object) -> str:
    """One spelling for a label, whether it came from a file or a frame."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def plain(column: pd.Series) -> pd.Series:
    """An Arrow-backed column in pandas' usual types."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    return column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)


def are_plain_numbers(times: pd.Series) -> bool:
    """Whether a look at a few of them rules out dates such as 20221127."""
    some = times.iloc[:: 1 + len(times) // 100].dropna()
    return types.is_numeric_dtype(times) and len(some) > 0 and not may_be_digit_dates(some.tolist())


def factorized(column: pd.Series) -> tuple[Ints, pd.Index]:
    """As pandas.factorize, and quicker where equal values come in runs."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, used = factorized(column.cat.codes)
        places = np.where(used < 0, -1, np.cumsum(used >= 0) - 1)
        return codes if used.min() >= 0 else places[codes], column.cat.categories[used[used >= 0]]
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        values = column.to_numpy()
        starts = np.concatenate([[0], np.flatnonzero(values[1:] != values[:-1]) + 1])
        codes, labels = pd.factorize(values[starts])
        return np.repeat(codes, np.diff(starts, append=len(values))), pd.Index(labels)
    try:
        return pd.factorize(column)
    except TypeError:
        raise Error(
            f"column '{column.name}' holds lists or arrays. Give one row for each value, as DataFrame.explode makes."
        ) from None


@dataclass(frozen=True, eq=False)
class Table:
    """A frame, how its cells are written, and what a message needs in order to point into it."""

    frame: pd.DataFrame
    name: str = "the data"
    header_line: int | None = None  # in a file; the index then counts the rows under the header from 1
    headers: tuple[Any, ...] = ()  # if it was wide, the headers that each curve's rows came from
    is_transposed: bool = False  # if so, the frame's rows were the user's columns
    decimal: str | None = "."  # None if nothing shows which mark it is
    clock: Clock | None = None
    warnings: tuple[str, ...] = ()
    missing: MissingCodes = field(default_factory=MissingCodes)
    levels: Mapping[Any, tuple[str, ...]] = field(default_factory=dict)  # that the user gave, by column

    def take(self, rows: Any) -> Table:
        return replace(self, frame=self.frame.iloc[rows])

    def place(self, row: int, column: object = None) -> str:
        label = self.frame.index[row]
        if self.headers and (self.is_transposed or column == self.frame.columns[-1]):
            column = self.headers[row % len(self.headers)]
        if self.is_transposed:
            label, column = column, label
        where = f"{self.name}, row {label}" + (
            "" if self.header_line is None else f" (line {label + self.header_line})"
        )
        return where if column is None else f"{where}, column '{column}'"

    def matched(self, names: Iterable[Any]) -> Table:
        """With each header that differs from a wanted name only in case or spaces given that name."""
        names, columns = list(names), list(self.frame.columns)
        for name in (name for name in names if name not in columns):
            key = folded(name)
            near = [n for n, column in enumerate(columns) if folded(column) == key and column not in names]
            for n in near:
                columns[n] = name
        return (
            self if columns == list(self.frame.columns) else replace(self, frame=self.frame.set_axis(columns, axis=1))
        )

    def column(self, name: object, remedy: str = "") -> pd.Series:
        if name not in self.frame.columns:
            names = [str(column) for column in self.frame.columns]
            listed = ", ".join(name[:40] for name in names[:_LISTED_COLUMNS]) + (
                ", ..." if len(names) > _LISTED_COLUMNS else ""
            )
            raise NoColumn(
                f"{self.name}: there is no column '{name}'."
                f" {suggest(str(name), names, f'Its columns are: {listed}. {remedy}'.strip())}"
            )
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise Error(
                f"{self.name}: the header is duplicated: {column.shape[1]} columns are called '{name}'. Rename all but"
                " one."
            )
        return plain(column)

    def with_decimal(self, names: Iterable[Any], likely: str | None) -> Table:
        """Settles the decimal mark from whole columns. `likely` serves if no cell shows it."""
        names, dtypes = set(names), self.frame.dtypes.items()
        texts = self.frame.iloc[:, [n for n, (name, dtype) in enumerate(dtypes) if dtype.kind == "O" and name in names]]
        marks = decimal_marks([*texts.columns, *pd.unique(texts.to_numpy(dtype=object).ravel("K"))])
        return replace(self, decimal=marks.pop() if len(marks) == 1 else likely if not marks else "each")

    def _parsed(self, name: object, remedy: str = "", answers: bool = False) -> tuple[Floats, Ints]:
        """The values as floats, and the rows that hold something else."""
        column = self.column(name, remedy)
        if types.is_numeric_dtype(column):
            is_plain = isinstance(column.dtype, np.dtype)
            numbers = column.to_numpy() if is_plain else column.to_numpy(dtype=float, na_value=np.nan)
            return self.missing.blanked(np.asarray(numbers, dtype=float)), np.zeros(0, dtype=np.intp)
        codes, labels = factorized(column)
        cells, decimal = ["" if self.missing.holds(cell) else cell for cell in labels.tolist()], self.decimal
        if decimal == "each":  # the columns disagree, so each goes by the first of its own cells that tells
            decimal = next((marks.pop() for cell in cells if (marks := decimal_marks([cell]))), None)
        values = [read_number(cell, decimal or ".") for cell in cells]
        if answers and None in values and all(value in (None, 0, 1) or value != value for value in values):
            values = [ANSWERS.get(str(cell).strip().lower(), value) for cell, value in zip(cells, values, strict=True)]
        for code, cell in enumerate(cells if decimal is None else ()):
            if (
                (other := read_number(cell, ",")) != values[code]
                and other is not None
                and values[code] is not None
                and other == other
            ):
                cause = f"'{cell}' could be {values[code]:g} or {other:g}, and no other number shows which"
                raise Error(
                    f"{self.place(int((codes == code).argmax()), name)}: {cause}. Say which with --decimal . or"
                    " --decimal ,"
                )
        unread = np.array([*(value is None for value in values), False])
        return self.missing.blanked(np.array([*values, np.nan], dtype=float))[codes], np.flatnonzero(unread[codes])

    def numbers(self, name: object, remedy: str = "", advice: str = "", answers: bool = False) -> Floats:
        """A numeric column, with NaN where it is missing.

        `remedy` is for a column that is absent, and `advice` for one that may not be meant as numbers at all.
        With `answers`, Yes is 1 and No is 0.
        """
        column = self.column(name, remedy)
        if column.dtype.kind in "mMc":
            kind = "complex numbers" if column.dtype.kind == "c" else "dates or durations, as only the time may"
            raise Error(f"{self.name}: column '{name}' holds {kind}. Convert it to plain numbers.")
        values, unread = self._parsed(name, remedy, answers)
        if len(unread):
            others = f", like {counted(len(unread) - 1, 'other value')} there" if len(unread) > 1 else ""
            cell = str(column.iloc[unread[0]]).strip()[:60]
            mend = f"Correct it, or give --missing '{cell}' if it stands for a missing value."
            is_mostly_text = len(unread) > np.count_nonzero(~np.isnan(values))
            advice = advice if is_mostly_text or column.nunique() <= _FEW_LEVELS else ""
            raise Error(f"{self.place(unread[0], name)}: '{cell}' is not a number{others}. {mend}{advice}")
        if (infinite := np.isinf(values)).any():
            raise Error(
                f"{self.place(int(infinite.argmax()), name)}: the value is infinite ({values[infinite][0]}). {_MEND}"
            )
        return values

    @contextmanager
    def _pointing(self, name: object) -> Iterator[None]:
        try:
            yield
        except Unreadable as error:
            cell, cause, remedy = error.args
            row = int((self.column(name).astype(str).str.strip() == str(cell).strip()).to_numpy().argmax())
            raise Error(f"{self.place(row, name)}: '{label_text(cell)}' {cause}. {remedy}") from None

    def _time_cells(self, name: object, remedy: str) -> tuple[Ints, pd.Index]:
        codes, cells = factorized(self.column(name, remedy))
        present = np.ones(len(cells), dtype=bool)
        if cells.dtype.kind == "O" or self.missing.codes:
            present[:] = [
                not (isinstance(c, str) and c.strip() in MISSING) and not self.missing.holds(c) for c in cells
            ]
        return np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes], cells[present]

    def with_clock(self, name: object, order: str | None) -> Table:
        """Settles, from the whole time column, whether it holds dates or the like, and in what unit."""
        if name not in self.frame.columns or are_plain_numbers(self.column(name)):
            return self
        with self._pointing(name):
            return replace(self, clock=clock_of(self._time_cells(name, "")[1], order))

    def times(self, name: object, remedy: str = "") -> Floats:
        """In the clock's unit, with NaN where the time is missing."""
        if self.clock is None or (self.clock.kind == "month" and types.is_numeric_dtype(self.column(name, remedy))):
            times = _without_codes(
                replace(self, missing=self.missing.words).numbers(name, remedy, _TIMES), self.missing
            )
            return self.clock.turned(times) if self.clock else times
        codes, cells = self._time_cells(name, remedy)
        with self._pointing(name):
            return np.append(self.clock.numbers(cells) if len(cells) else [], np.nan)[codes]

    def labels(self, name: object, remedy: str = "") -> tuple[Ints, pd.Index]:
        """Each row's place among the distinct values, or -1 where it is missing; and those values."""
        codes, labels = factorized(self.column(name, remedy))
        if labels.dtype.kind != "O":
            return codes, labels
        cleaned = pd.Index(
            labels.str.strip() if self.header_line is not None and labels.inferred_type == "string" else labels
        )
        places, kept = pd.factorize(cleaned.where(cleaned != ""))
        return codes if len(kept) == len(labels) else np.append(places, -1)[codes], kept


def _without_codes(times: Floats, missing: MissingCodes) -> Floats:
    """Day 99 is a day even where 99 is a missing value. A time is a code only if it is odd, and beyond the others."""
    odd = MissingCodes(tuple(str(code) for code in missing.numbers if not _ODD_BELOW < code < _ODD_ABOVE))
    others = odd.blanked(times)
    if others is times or np.isnan(others).all():
        return times
    low, high = np.nanmin(others), np.nanmax(others)
    return np.where(np.abs(times - (low + high) / 2) > (0.5 + _BEYOND) * (high - low), others, times)
