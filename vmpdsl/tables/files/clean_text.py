"""The quick way to read a large file whose rows are even, and hold only ids and numbers."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute, csv

from vmpdsl.tables.numbers import MISSING

_OPENING = 200_000  # bytes
_LINE_END = re.compile(rb"[\r\n]")
_NUMBERS = (pyarrow.int64(), pyarrow.float64())
# Arrow would read 0x1F as a number, and keep the quotes of a field that starts with a space.
_MISREAD = (b"0x", b"0X", b' "')


def clean_frame(raw: bytes, start: int, delimiter: str, width: int, ids: Collection[int]) -> pd.DataFrame | None:
    """The UTF-8 rows from `start` on, or None if they are not clean. Columns go by their places."""
    # One byte is far quicker to look for than two.
    if any(raw.find(pair[1:], start) >= 0 and raw.find(pair, start) >= 0 for pair in _MISREAD):
        return None
    try:
        table = _table(raw, start, delimiter, width, ids)
        if table is None:
            return None
        columns = {n: _labels(column) if n in ids else column.to_numpy() for n, column in enumerate(table.columns)}
    except pyarrow.ArrowException:
        return None
    if any(_has_odd_nan(columns[n], column) for n, column in enumerate(table.columns)):
        return None
    return pd.DataFrame(columns, copy=False)


def _table(raw: bytes, start: int, delimiter: str, width: int, ids: Collection[int]) -> Any:
    """Arrow is much quicker when it is told the columns' types, so it first tries those of the opening rows."""
    names, has_quotes = [str(n) for n in range(width)], raw.find(b'"', start) >= 0
    layout = csv.ParseOptions(delimiter=delimiter, newlines_in_values=has_quotes, ignore_empty_lines=False)
    texts = {names[n]: pyarrow.string() for n in ids}

    def read(types: Mapping[str, Any], end: int | None = None) -> Any:
        rows = pyarrow.BufferReader(pyarrow.py_buffer(raw)[start:end])
        conversion = csv.ConvertOptions(check_utf8=False, column_types=types, null_values=MISSING)
        return csv.read_csv(rows, csv.ReadOptions(column_names=names), layout, conversion)

    try:
        line_end = _LINE_END.search(raw, start + _OPENING)
        schema = read(texts, line_end.start() if line_end else None).schema
        types = {field.name: field.type for field in schema if field.type != pyarrow.null()}
        if any(kind not in _NUMBERS for name, kind in types.items() if name not in texts):
            return None
        table = read(types)
    except pyarrow.ArrowInvalid:  # as when whole numbers give way to fractions
        table = read(texts)
    return table if all(field.type in _NUMBERS or field.name in texts for field in table.schema) else None


def _has_odd_nan(values: Any, cells: Any) -> bool:
    """Arrow takes any spelling of NaN as a number, as it does the name Nan."""
    return cells.type == pyarrow.float64() and np.count_nonzero(np.isnan(values)) > cells.null_count


def _labels(cells: Any) -> pd.Categorical:
    """A curve's rows are usually together, so only the first cell of each run is hashed."""
    changes = compute.not_equal(cells[1:], cells[:-1])
    is_first = pyarrow.chunked_array([pyarrow.array([True]), *changes.chunks])
    lengths = np.diff(np.flatnonzero(is_first.to_numpy()), append=len(cells))
    runs = cells.filter(is_first).dictionary_encode().combine_chunks()
    return pd.Categorical.from_codes(runs.indices.to_numpy(), runs.dictionary.to_pandas()).repeat(lengths)
