"""Python's frames, dicts, matrices and lists of curves, as one pandas frame."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.compiler.spec import TIME, VALUE
from vmpdsl.errors import Error
from vmpdsl.intake.dataset import DEFAULT_ID
from vmpdsl.tables.headers import Wanted
from vmpdsl.tables.table import plain


def frame_of(data: Any, grid: Any, wanted: Wanted) -> pd.DataFrame:
    if hasattr(data, "collect") and hasattr(data, "explain"):  # a lazy polars frame
        data = data.collect()
    if hasattr(data, "to_pandas"):
        data = data.to_pandas()
    if isinstance(data, Mapping) or getattr(getattr(data, "dtype", None), "names", None):
        try:
            return pd.DataFrame(dict(data) if isinstance(data, Mapping) else data)
        except ValueError:
            raise Error("the columns are not flat arrays of one length. Give each one value for each row.") from None
    if isinstance(data, pd.DataFrame):
        data = flat(data, wanted.wide) if grid is None else data
        levels = [
            name for name in data.index.names if name is not None and wanted.found([name]) and name not in data.columns
        ]
        frame = data.reset_index(levels) if levels else data.copy(deep=False)
        for place in (place for place, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.ArrowDtype)):
            frame.isetitem(place, plain(frame.iloc[:, place]))
        return frame
    try:
        matrix = np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.asarray(data)
    except ValueError:
        raise Error(
            "the curves have different lengths. Give each its own times, as in fit(values, time=list_of_times)."
        ) from None
    if matrix.ndim != 2:
        raise Error(
            f"cannot fit this {type(data).__name__}. Give a data frame, a dict of columns, a file's path, a 2-D matrix"
            " or a list of curves."
        )
    if grid is None:
        raise Error("a matrix needs its times, one for each column. Give them as in fit(matrix, time=grid).")
    return pd.DataFrame(matrix, copy=False)


def flat(frame: pd.DataFrame, is_wide: bool) -> pd.DataFrame:
    """With one level of headers. A pivot of one variable has that variable's name above its times."""
    if frame.columns.nlevels == 1:
        return frame
    parts = [tuple(part for part in header if part != "") for header in frame.columns]
    deep = [header for header in parts if len(header) > 1]
    if not deep or (is_wide and len({header[:-1] for header in deep}) == 1):
        return frame.set_axis(pd.Index([header[-1] if header else "" for header in parts], dtype=object), axis=1)
    count = "two" if frame.columns.nlevels == 2 else frame.columns.nlevels
    raise Error(
        f"the columns have {count} levels (a MultiIndex), as in {deep[0]}. Give each one name, as with frame.columns ="
        " ['_'.join(map(str, c)).strip('_') for c in frame.columns]."
    )


def ragged_frame(values: Any, times: Any) -> pd.DataFrame:
    if not hasattr(values, "__len__") or isinstance(values, str) or len(values) != len(times):
        raise Error(f"there are {len(times):,} lists of times. Give as many lists of values, one for each curve.")
    for curve, (y, t) in enumerate(zip(values, times, strict=True)):
        if np.ndim(y) != 1 or np.shape(y) != np.shape(t):
            raise Error(
                f"curve {curve} has {np.size(y):,} values and {np.size(t):,} times. Give it a flat list of each, of one"
                " length."
            )
    ids = np.repeat(np.arange(len(times)), [len(t) for t in times])
    return pd.DataFrame(
        {DEFAULT_ID: ids, TIME: np.concatenate([t for t in times if len(t)]), VALUE: np.concatenate(list(values))}
    )
