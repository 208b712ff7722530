"""Reads text of very many columns a row at a time, since pandas spends more on a column than on hundreds of cells."""

from __future__ import annotations

import csv
import io
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from vmpdsl.tables.numbers import MISSING, read_number

_MOST_TEXTS = 100  # columns of words, such as covariates, beside the numbers


def frame_by_rows(
    raw: bytes, start: int, delimiter: str, width: int, ids: Collection[int], as_text: bool
) -> pd.DataFrame | None:
    """The UTF-8 rows from `start` on, with their columns by place; or None if a row is too long, or badly quoted."""
    stream = io.BytesIO(raw)
    stream.seek(start)
    lines = io.TextIOWrapper(stream, "utf-8", newline="")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=delimiter != "\t", strict=True)
    rows: list[Any] = []
    texts: dict[int, list[str | None]] = {place: [] for place in ids}  # the columns that are kept apart
    try:
        for cells in reader:
            if len(cells) > width or (delimiter == " " and 0 < len(cells) < width):
                return None
            cells += [""] * (width - len(cells))
            if not rows and not as_text:
                words = [place for place, cell in enumerate(cells) if read_number(cell, ".") is None]
                texts |= {place: [] for place in words if len(words) <= _MOST_TEXTS}
            for place, column in texts.items():
                column.append(None if cells[place] in (("",) if place in ids else MISSING) else cells[place])
                cells[place] = ""
            rows.append(_row(cells, as_text))
    except csv.Error:
        return None
    matrix = np.array(rows).reshape(len(rows), width)
    frame = pd.DataFrame(matrix, dtype=matrix.dtype, copy=False)
    for place, column in texts.items():
        frame.isetitem(place, pd.Series(column))
    return frame


def _row(cells: list[str], as_text: bool) -> Any:
    """As floats if they are all plain numbers, and otherwise as text."""
    words = pyarrow.array(cells)
    words = compute.if_else(compute.is_in(words, pyarrow.array(MISSING)), None, words)
    with suppress(pyarrow.ArrowInvalid):
        numbers = None if as_text else words.cast(pyarrow.float64())
        # Arrow takes any spelling of NaN as a number, as it does the name Nan.
        if numbers is not None and not compute.any(compute.is_nan(numbers)).as_py():
            return numbers.to_numpy(zero_copy_only=False)
    return words.to_numpy(zero_copy_only=False)
