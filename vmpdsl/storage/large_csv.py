"""Writes a large table with the same bytes as `DataFrame.to_csv`, several times sooner."""

from __future__ import annotations

import csv
import io
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from vmpdsl.arrays import Floats

_BLOCK = 100_000  # rows
_POSITIONAL = (1e-4, 1e9)  # sizes at which neither Python nor Arrow writes an exponent
Cells = Callable[[slice], Any]  # some rows of a column, as an Arrow array of text


def write_large(table: pd.DataFrame, path: Path) -> bool:
    """Writes nothing, and says so, unless there are several columns and each holds numbers or text."""
    columns = [cells for _, column in table.items() if (cells := _cells(column))]
    if not 1 < len(columns) == table.shape[1]:
        return False
    with path.open("wb") as file:
        file.write(_line(list(table.columns)).encode())
        for start in range(0, len(table), _BLOCK):
            rows = compute.binary_join_element_wise(*(cells(slice(start, start + _BLOCK)) for cells in columns), ",")
            block = compute.binary_join(pyarrow.ListArray.from_arrays([0, len(rows)], rows), os.linesep)
            file.writelines([block[0].as_buffer(), os.linesep.encode()])
    return True


def _cells(column: pd.Series) -> Cells | None:
    if isinstance(column.dtype, np.dtype) and (column.dtype == np.float64 or column.dtype.kind in "iu"):
        values = column.to_numpy()
        return lambda rows: _floats(values[rows]) if values.dtype.kind == "f" else _digits(values[rows])
    if column.dtype.kind != "O":
        return None
    codes, labels = pd.factorize(column)
    if not all(isinstance(label, str) for label in labels):
        return None
    # A missing value has the code -1, and so takes the first text.
    texts = pyarrow.array(["", *(_line([label, ""]).removesuffix(f",{os.linesep}") for label in labels)])
    return lambda rows: texts.take(codes[rows] + 1)


def _line(cells: list[Any]) -> str:
    csv.writer(text := io.StringIO(), lineterminator=os.linesep).writerow(cells)
    return text.getvalue().encode(errors="backslashreplace").decode()


def _digits(values: Any) -> Any:
    return pyarrow.array(values).cast(pyarrow.string())


def _floats(values: Floats) -> Any:
    """Arrow finds the same shortest digits as Python, but spells whole numbers and exponents its own way."""
    texts, sizes = _digits(values), np.abs(values)
    is_positional = (values == 0) | ((sizes >= _POSITIONAL[0]) & (sizes < _POSITIONAL[1]))
    if (is_whole := is_positional & (values == np.floor(values))).any():
        texts = compute.if_else(is_whole, compute.binary_join_element_wise(texts, ".0", ""), texts)
    if not is_positional.all():
        others = ["" if math.isnan(value) else repr(value) for value in values[~is_positional].tolist()]
        texts = compute.replace_with_mask(texts, pyarrow.array(~is_positional), pyarrow.array(others))
    return texts
