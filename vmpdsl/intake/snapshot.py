"""Any data that `fit` takes, as one table in this process that the caller's later edits cannot reach."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow

from vmpdsl.compiler.spec import Spec
from vmpdsl.errors import Error
from vmpdsl.intake.dataset import Roles, sources_of
from vmpdsl.intake.sources import Shape, open_data
from vmpdsl.tables.files.opening import is_file
from vmpdsl.tables.folders.reading import ParquetFolder
from vmpdsl.tables.headers import Reading
from vmpdsl.tables.table import Table
from vmpdsl.tables.wide import WideForm

_ROWS = 8_192  # of a wide table that are copied at a time, so that it is never held three times


def is_dask(data: Any) -> bool:
    return hasattr(data, "__dask_graph__") and hasattr(data, "npartitions")


def is_folder(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and os.path.isdir(data)


@contextmanager
def computing() -> Iterator[None]:
    """A Dask frame opens its files only when it is computed."""
    try:
        yield
    except MemoryError:
        raise
    except (pyarrow.ArrowException, OSError) as error:
        raise Error(f"a Dask task could not read or write a file ({error}). Check the file and its path.") from None


def snapshot(spec: Spec, data: Any, roles: Roles, wide: bool, reading: Reading) -> tuple[Table, Shape]:
    """Results are worked out when first read, so data that the caller holds are copied."""
    if is_folder(data):
        folder = ParquetFolder(Path(data))
        table, shape = open_data(spec, folder.frame(), roles, wide, reading)
        table = as_from_folder(table, str(data), folder, spec, shape)
    elif is_file(data):
        table, shape = open_data(spec, data, roles, wide, reading)
    elif isinstance(data, np.ndarray):  # pandas would copy it column by column, and the curves are read row by row
        table, shape = open_data(spec, data.copy(), roles, wide, reading)
    else:
        with computing():
            data = data.compute() if is_dask(data) else data
        table, shape = open_data(spec, data, roles, wide, reading)
        table = _copied_by_row(table, shape.wide) if shape.wide else _with_used_copied(table, spec, shape)
    return table, replace(shape, wide=deepcopy(shape.wide))


def as_from_folder(table: Table, name: str, folder: ParquetFolder, spec: Spec, shape: Shape) -> Table:
    """With the folder's name, and its warnings."""
    sources = sources_of(spec, shape.roles)
    values = [] if shape.wide else [column for target in spec.observed for column in sources[target]]
    return replace(table, name=name, warnings=(*folder.warnings(values), *table.warnings))


def _with_used_copied(table: Table, spec: Spec, shape: Shape) -> Table:
    """A long table, with its own copy of each column that the model reads."""
    sources = sources_of(spec, shape.roles)
    names = {shape.outermost, *shape.roles.ids, *(column for columns in sources.values() for column in columns)}
    frame = table.frame.copy(deep=False)
    for place, name in enumerate(frame.columns):
        if name in names:
            frame.isetitem(place, frame.iloc[:, place].array.copy())
    return replace(table, frame=frame)


def _copied_by_row(table: Table, wide: WideForm) -> Table:
    """A copy of a wide table in which each curve's numbers lie together, as they will be read."""
    frame, first, stop = table.frame, wide.places[0], wide.places[-1] + 1
    cells = frame.iloc[:, first:stop]
    kind, *others = set(cells.dtypes)
    if others or stop - first != len(wide.places) or not isinstance(kind, np.dtype) or kind.kind not in "fiu":
        return replace(table, frame=frame.copy())
    matrix = np.empty(cells.shape, kind)
    for rows in (slice(start, start + _ROWS) for start in range(0, len(matrix), _ROWS)):
        matrix[rows] = cells.iloc[rows].to_numpy()
    copied = pd.DataFrame(matrix, frame.index, cells.columns, copy=False)
    parts = frame.iloc[:, :first].copy(), copied, frame.iloc[:, stop:].copy()
    return replace(table, frame=pd.concat(parts, axis=1).set_axis(frame.columns, axis=1))
