"""What a reader is told, and how it finds the header under any title and margins."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from vmpdsl.data.tables import folded

SEARCHED_ROWS = 100


@dataclass(frozen=True)
class Reading:
    """What the user has said about a file, to settle anything that it leaves open."""

    sheet: str | int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    dates: str | None = None


@dataclass(frozen=True)
class Wanted:
    ids: tuple[Any, ...]
    others: tuple[Any, ...]
    wide: bool = False

    def found(self, cells: Sequence[Any]) -> int:
        return len(
            {folded(name) for name in (*self.ids, *self.others)} & {folded(cell) for cell in cells if cell is not None}
        )

    def is_id(self, header: object) -> bool:
        return folded(header) in map(folded, self.ids)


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
