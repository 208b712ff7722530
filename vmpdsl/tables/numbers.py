"""Numbers as people write them: decimal commas, thousands separators, the Unicode minus."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

MISSING = ("", "NA", "N/A", "#N/A", "NaN", "nan", "-nan", "NAN", "na", "n/a", "<NA>", "NULL", "null", ".")
ANSWERS = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}
_PLAIN = str.maketrans(
    {"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'", "\u200b": None, "\ufeff": None}
    | dict(zip("０１２３４５６７８９．，＋－", "0123456789.,+-", strict=True))
)
_WORDS = {
    "true": 1.0,
    "false": 0.0,
    "inf": np.inf,
    "+inf": np.inf,
    "-inf": -np.inf,
    "infinity": np.inf,
    "-infinity": -np.inf,
}


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{grouping} '])(?:\d{{2,3}}\1)*\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_FLOAT = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def read_number(cell: object, decimal: str) -> float | None:
    """NaN if the cell is missing, and None if it is not a number."""
    if not isinstance(cell, str):
        try:
            return float(cell)  # type: ignore[arg-type]
        except (TypeError, ValueError, OverflowError):
            return None
    text = (cell if cell.isascii() else cell.translate(_PLAIN)).strip()
    if _PATTERNS[decimal].fullmatch(text):
        return float(text.translate(_TO_FLOAT[decimal]))
    return np.nan if text in MISSING else _WORDS.get(text.lower())


@dataclass(frozen=True)
class MissingCodes:
    """What the user has said stands for a missing value. A number does so however it is written."""

    codes: tuple[str, ...] = ()

    @cached_property
    def numbers(self) -> list[float]:
        return [number for code in self.codes if (number := read_number(code, ".")) is not None]

    @property
    def words(self) -> MissingCodes:
        return MissingCodes(tuple(code for code in self.codes if read_number(code, ".") is None))

    def holds(self, cell: object) -> bool:
        return bool(self.codes) and (str(cell).strip() in self.codes or read_number(cell, ".") in self.numbers)

    def blanked(self, values: Any) -> Any:
        """An array of numbers with NaN for each code, even one that has been through single precision."""
        if not self.numbers:
            return values
        with np.errstate(over="ignore"):
            found = np.isin(values, [*self.numbers, *np.array(self.numbers, dtype=np.float32).tolist()])
        return np.where(found, np.nan, values) if found.any() else values


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some cell can be read with, and with no other."""
    marks: set[str] = set()
    for cell in cells:
        if isinstance(cell, str) and ("," in cell or "." in cell):
            readable = [mark for mark in ".," if read_number(cell, mark) is not None]
            marks.update(readable if len(readable) == 1 else ())
            if len(marks) == 2:
                break
    return marks
