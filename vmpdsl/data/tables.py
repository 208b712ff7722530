"""Tables as the user gave them, and their columns as numbers, times or labels."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from vmpdsl.arrays import Floats, Ints
from vmpdsl.data.clock import Clock, Unreadable, clock_of
from vmpdsl.data.numbers import MISSING, decimal_marks, read_number
from vmpdsl.errors import Error, counted, suggest

_LISTED_COLUMNS = 12
_MEND = "Correct it, or leave it empty if it is missing."


def folded(name: object) -> str:
    """A header without its letter case and stray spaces."""
    return " ".join(
        unicodedata.normalize("NFKC", label_text(name)).replace("\ufeff", "").replace("\u200b", "").split()
    ).casefold()


def label_text(label: object) -> str:
    """One spelling for a label, whether it came from a file or a frame."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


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
    decimal: str | None = "."  # None if nothing shows which mark it is
    clock: Clock | None = None
    warnings: tuple[str, ...] = ()

    def take(self, rows: Any) -> Table:
        return replace(self, frame=self.frame.iloc[rows])

    def place(self, row: int, column: object = None) -> str:
        label = self.frame.index[row]
        where = f"{self.name}, row {label}" + (
            "" if self.header_line is None else f" (line {label + self.header_line})"
        )
        if self.headers and column == self.frame.columns[-1]:
            column = self.headers[row % len(self.headers)]
        return where if column is None else f"{where}, column '{column}'"

    def matched(self, names: Iterable[Any]) -> Table:
        """With each header that differs from a wanted name only in case or spaces given that name."""
        names, columns = list(names), list(self.frame.columns)
        for name in (name for name in names if name not in columns):
            near = [n for n, column in enumerate(columns) if folded(column) == folded(name) and column not in names]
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
            raise Error(
                f"{self.name}: there is no column '{name}'."
                f" {suggest(str(name), names, f'Its columns are: {listed}. {remedy}'.strip())}"
            )
        column = self.frame[name]
        if isinstance(column, pd.DataFrame):
            raise Error(
                f"{self.name}: the header is duplicated: {column.shape[1]} columns are called '{name}'. Rename all but"
                " one."
            )
        return column

    def with_decimal(self, names: Iterable[Any], likely: str | None) -> Table:
        """Settles the decimal mark from whole columns. `likely` serves if no cell shows it."""
        columns = [column for name, column in self.frame.items() if name in names and column.dtype.kind == "O"]
        marks = decimal_marks(cell for column in columns for cell in (column.name, *factorized(column)[1]))
        return replace(self, decimal=marks.pop() if len(marks) == 1 else likely if not marks else "each")

    def _parsed(self, name: object, remedy: str) -> tuple[Floats, Ints]:
        """The values as floats, and the rows that hold something else."""
        column = self.column(name, remedy)
        if types.is_numeric_dtype(column):
            is_plain = isinstance(column.dtype, np.dtype)
            return np.asarray(
                column.to_numpy() if is_plain else column.to_numpy(dtype=float, na_value=np.nan), dtype=float
            ), np.zeros(0, dtype=np.intp)
        codes, labels = factorized(column)
        cells, decimal = labels.tolist(), self.decimal
        if decimal == "each":  # the columns disagree, so each goes by the first of its own cells that tells
            decimal = next((marks.pop() for cell in cells if (marks := decimal_marks([cell]))), None)
        values = [read_number(cell, decimal or ".") for cell in cells]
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
        return np.array([*values, np.nan], dtype=float)[codes], np.flatnonzero(unread[codes])

    def numbers(self, name: object, remedy: str = "") -> Floats:
        """A numeric column, with NaN where it is missing."""
        column = self.column(name, remedy)
        if column.dtype.kind in "mMc":
            kind = "complex numbers" if column.dtype.kind == "c" else "dates or durations, as only the time may"
            raise Error(f"{self.name}: column '{name}' holds {kind}. Convert it to plain numbers.")
        values, unread = self._parsed(name, remedy)
        if len(unread):
            others = f", like {counted(len(unread) - 1, 'other value')} there" if len(unread) > 1 else ""
            raise Error(
                f"{self.place(unread[0], name)}: '{str(column.iloc[unread[0]])[:60]}' is not a number{others}. {_MEND}"
            )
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
            raise Error(f"{self.place(row, name)}: '{cell}' {cause}. {remedy}") from None

    def _time_cells(self, name: object, remedy: str) -> tuple[Ints, pd.Index]:
        codes, cells = factorized(self.column(name, remedy))
        present = np.array(
            (
                [not isinstance(c, str) or c.strip() not in MISSING for c in cells]
                if cells.dtype.kind == "O"
                else np.ones(len(cells))
            ),
            dtype=bool,
        )
        return np.append(np.where(present, np.cumsum(present) - 1, -1), -1)[codes], cells[present]

    def with_clock(self, name: object, order: str | None) -> Table:
        """Settles, from the whole time column, whether it holds dates or the like, and in what unit."""
        if name not in self.frame.columns or types.is_numeric_dtype(self.column(name)):
            return self
        with self._pointing(name):
            return replace(self, clock=clock_of(self._time_cells(name, "")[1], order))

    def times(self, name: object, remedy: str = "") -> Floats:
        if self.clock is None or (self.clock.kind == "month" and types.is_numeric_dtype(self.column(name, remedy))):
            times = self.numbers(name, remedy)
        else:
            codes, cells = self._time_cells(name, remedy)
            with self._pointing(name):
                times = np.append(self.clock.numbers(cells) if len(cells) else [], np.nan)[codes]
        if (missing := np.isnan(times)).any():
            raise Error(
                f"{self.place(int(missing.argmax()), name)}: the time is missing. Fill it in, or remove the row."
            )
        return times

    def is_text(self, name: object, remedy: str = "") -> bool:
        """Whether a column holds labels. One that is mostly numbers is a faulty numeric column."""
        column = self.column(name, remedy)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return True
        if column.dtype.kind != "O":
            return False
        values, unread = self._parsed(name, remedy)
        return len(unread) > int(np.count_nonzero(~np.isnan(values)))

    def labels(self, name: object, remedy: str = "", sort: bool = False) -> tuple[Ints, pd.Index]:
        """Each row's place among the distinct values, or -1 where it is missing; and those values."""
        codes, labels = factorized(self.column(name, remedy))
        if not sort and labels.dtype.kind != "O":
            return codes, labels
        cleaned = pd.Index(
            labels.str.strip() if self.header_line is not None and labels.inferred_type == "string" else labels
        )
        places, kept = pd.factorize(cleaned.where(cleaned != ""))
        if sort:
            order = np.argsort((kept if types.is_numeric_dtype(kept) else kept.map(str)).to_numpy(), kind="stable")
            places, kept = np.append(np.argsort(order), -1)[places], kept[order]
        return codes if len(kept) == len(labels) and not sort else np.append(places, -1)[codes], kept
