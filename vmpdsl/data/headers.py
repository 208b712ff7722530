"""What a reader is told, and how it finds the table among any title, margins and blanks."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.data.tables import folded

SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Reading:
    """What the user has said about the data, to settle anything that they leave open."""

    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dates: str | None = None
    missing: tuple[str, ...] = ()
    levels: Mapping[Any, tuple[str, ...]] = field(default_factory=dict)


@dataclass(frozen=True)
class Wanted:
    ids: tuple[Any, ...]
    others: tuple[Any, ...]
    wide: bool = False
    texts: tuple[Any, ...] = ()  # the columns whose levels the user has listed

    def found(self, cells: Sequence[Any]) -> int:
        return len(
            {folded(name) for name in (*self.ids, *self.others)} & {folded(cell) for cell in cells if cell is not None}
        )

    def is_id(self, header: object) -> bool:
        return folded(header) in map(folded, self.ids)

    def holds_labels(self, header: object, is_first: bool) -> bool:
        """Whether a column is to stay text: an id, or a wide table's first if its header has no time in it."""
        is_word = isinstance(header, str) and not re.search(r"\d", header)
        return self.is_id(header) or folded(header) in map(folded, self.texts) or (self.wide and is_first and is_word)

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
        first, *others = sorted((column for _, column in frame.items()), key=lambda column: column.dtype.kind == "O")
        rows = np.flatnonzero(_is_blank(first))
        for column in others:
            rows = rows[_is_blank(column.iloc[rows])] if len(rows) else rows
        frame = frame.drop(frame.index[rows]) if len(rows) else frame
    kept = [name != "" or bool(column.notna().any()) for name, column in frame.items()]
    return frame if all(kept) else frame.loc[:, kept]


def _is_blank(cells: pd.Series) -> Any:
    blank = cells.isna() | (cells.astype(str).str.strip() == "") if cells.dtype.kind == "O" else cells.isna()
    return blank.to_numpy()
