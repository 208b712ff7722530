"""Reads text of very many columns a row at a time, since pandas spends more on a column than on hundreds of cells."""

from __future__ import annotations

import csv
import io
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from vmpdsl.data.numbers import MISSING, read_number


def frame_by_rows(raw: bytes, start: int, delimiter: str, width: int, ids: Collection[int]) -> pd.DataFrame | None:
    """The UTF-8 rows from `start` on, with their columns by place.

    None unless the rows are even, and a column has only plain numbers wherever its first cell is one.
    """
    stream = io.BytesIO(raw)
    stream.seek(start)
    texts: dict[int, list[str | None]] | None = None
    rows, blanks = [], pyarrow.array(MISSING)
    try:
        for cells in csv.reader(io.TextIOWrapper(stream, "utf-8", newline=""), delimiter=delimiter, strict=True):
            cells = cells or [""] * width
            if len(cells) != width:
                return None
            if texts is None:
                texts = {n: [] for n, cell in enumerate(cells) if n in ids or read_number(cell, ".") is None}
            for place, column in texts.items():
                column.append(None if cells[place] in (("",) if place in ids else MISSING) else cells[place])
                cells[place] = ""
            words = pyarrow.array(cells)
            numbers = compute.if_else(compute.is_in(words, blanks), None, words).cast(pyarrow.float64())
            rows.append(numbers.to_numpy(zero_copy_only=False))
            if np.isnan(rows[-1]).sum() > numbers.null_count:  # Arrow takes the name Nan as a number
                return None
    except (csv.Error, pyarrow.ArrowInvalid):
        return None
    if texts is None:
        return None
    frame = pd.DataFrame(np.array(rows), copy=False)
    for place, column in texts.items():
        frame.isetitem(place, pd.Series(column))
    return frame
