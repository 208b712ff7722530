"""Takes data in any form that `fit` accepts."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.compiler.spec import TIME, VALUE, Spec
from vmpdsl.data.dataset import DEFAULT_ID, Dataset, Roles, bind_columns
from vmpdsl.data.files import read_table
from vmpdsl.data.tables import Table
from vmpdsl.data.wide import lengthen
from vmpdsl.errors import Error


def load_dataset(spec: Spec, data: Any, roles: Roles, wide: bool) -> Dataset:
    """A path, a frame or a matrix. A list of times in the place of a time column means wide."""
    grid = roles.time if np.ndim(roles.time) else None
    ids = roles.ids or (DEFAULT_ID,)
    if isinstance(data, str | os.PathLike):
        table = read_table(Path(data), ids)
    elif isinstance(data, pd.DataFrame):
        table = Table(data)
    else:
        table = Table(_matrix(data, grid))
    if grid is None and not wide:
        return bind_columns(spec, table, roles)

    observed = [statement.target for statement in spec.statements if statement.observed]
    if len(roles.values) > 1 or len(observed) > 1:
        raise Error("a wide table holds one variable. For several, give a long table with a column for each.")
    for name in roles.ids:
        table.column(name, "Name the id column with --id.")
    time = TIME if grid is not None or roles.time is None else roles.time
    value = roles.values[0] if roles.values else VALUE
    others = [roles.columns.get(name, name) for name in spec.columns if name not in (TIME, *observed)]
    for name in others:
        table.column(name, "Put each covariate in a column beside the values.")
    table, warnings = lengthen(table, ids, others, time, value, grid)
    return bind_columns(spec, table, replace(roles, time=time, values=(value,)), warnings)


def _matrix(data: Any, grid: Any) -> pd.DataFrame:
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(float), np.nan)
    try:
        matrix = np.asarray(data)
    except ValueError:
        raise Error("the curves have different lengths. Pad them with NaN, or give a long DataFrame.") from None
    if matrix.ndim != 2 or not (isinstance(data, list | tuple | np.ndarray) or grid is not None):
        raise Error(f"cannot fit this {type(data).__name__}. Give a pandas DataFrame, a file's path, or a 2-D matrix.")
    if grid is None:
        raise Error("a matrix needs its times, one for each column. Give them as in fit(matrix, time=grid).")
    return pd.DataFrame(matrix)
