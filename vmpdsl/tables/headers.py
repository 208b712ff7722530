"""What a reader is told, and how it finds the table among any title, margins and blanks."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.tables.table import folded

SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Reading:
    """What the user has said about the data, to settle anything that they leave open."""

    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dates: str | None = None
    transposed: bool | None = None  # None leaves it to the fit, in a prediction
    missing: tuple[str, ...] = ()
    levels: Mapping[Any, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Wanted:
    ids: tuple[Any, ...]
    others: tuple[Any, ...]
    wide: bool = False
    texts: tuple[Any, ...] = ()  # the columns whose levels the user has listed
    factors: tuple[Any, ...] = ()  # the covariates that may be categorical
    names_rows: bool = True  # whether a wide table's first column may hold its ids

    @cached_property
    def _ids(self) -> set[str]:
        return set(map(folded, self.ids))

    @cached_property
    def _names(self) -> set[str]:
        return self._ids | set(map(folded, self.others))

    def found(self, cells: Sequence[Any]) -> int:
        return len(self._names.intersection(folded(cell) for cell in cells if cell is not None))

    def is_id(self, header: object) -> bool:
        return folded(header) in self._ids

    def holds_labels(self, header: object, is_first: bool) -> bool:
        """Whether a column is to stay text: an id, one with levels, or a wide table's first if it is not a time's."""
        if self.is_id(header) or (self.texts and folded(header) in map(folded, self.texts)):
            return True
        return is_first and self.wide and self.names_rows and isinstance(header, str) and not re.search(r"\d", header)

    def takes_labels(self, header: object) -> bool:
        """Whether a column's codes give way to the labels that a Stata or SPSS file has for them."""
        return self.is_id(header) or folded(header) in map(folded, self.factors)

    def numeric(self, headers: Iterable[Any]) -> list[Any]:
        """The columns that may be read as numbers."""
        return [header for header in headers if not self.is_id(header) and (self.wide or self.found([header]))]


def filled(cells: Sequence[Any]) -> int:
    return sum(cell is not None and bool(str(cell).strip()) for cell in cells)


def header_row(rows: Sequence[Sequence[Any]], wanted: Wanted) -> int:
    """The first row with the most wanted names; failing any, the first that is about as full as the fullest."""
    rows = rows[:SEARCHED_ROWS]
    sizes = [filled(row) for row in rows]
    least = max(max(sizes, default=0) - 1, min(2, max(sizes, default=0)))
    found = [wanted.found(row) if 2 * size >= least else 0 for row, size in zip(rows, sizes, strict=True)]
    if max(found, default=0) > 0:
        return found.index(max(found))
    return next((n for n, size in enumerate(sizes) if size >= least), 0)


def without_blanks(frame: pd.DataFrame) -> pd.DataFrame:
    """Drops the rows that are empty, and the empty columns that have no header."""
    if frame.shape[1] > 1:
        # Numbers are quick to check, and leave few rows of text to look at.
        places = np.argsort([dtype.kind == "O" for dtype in frame.dtypes], kind="stable")
        rows = np.flatnonzero(_are_blank(frame.iloc[:, places[:1]]))
        for size in (2**n for n in range(len(places).bit_length())):  # ever more columns, of ever fewer rows
            rows = rows[_are_blank(frame.iloc[rows, places[size : 2 * size]])] if len(rows) else rows
        frame = frame.drop(frame.index[rows]) if len(rows) else frame
    kept = [name != "" or bool(frame.iloc[:, n].notna().any()) for n, name in enumerate(frame.columns.tolist())]
    return frame if all(kept) else frame.loc[:, kept]


def _are_blank(part: pd.DataFrame) -> Any:
    """For each row, whether its cells are all empty or spaces."""
    cells = part.to_numpy()
    blank = pd.isna(cells)
    if cells.dtype.kind == "O":
        blank = blank | (pd.Series(cells.ravel()).astype(str).str.strip() == "").to_numpy().reshape(cells.shape)
    return blank.all(axis=1)
