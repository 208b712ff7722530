"""Takes data in any form that `fit` accepts."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.compiler.spec import TIME, VALUE, Spec
from vmpdsl.data.covariates import Levels
from vmpdsl.data.cycles import with_cycle
from vmpdsl.data.dataset import DEFAULT_ID, Dataset, bind_columns, examined
from vmpdsl.data.files import read_table
from vmpdsl.data.header_times import patterns_of
from vmpdsl.data.headers import Reading, Wanted
from vmpdsl.data.numbers import MissingCodes
from vmpdsl.data.roles import Roles, Sources, sources_of
from vmpdsl.data.tables import Table, folded, plain
from vmpdsl.data.wide import WideForm, wide_form
from vmpdsl.errors import Error, suggest


@dataclass(frozen=True, eq=False)
class Shape:
    """How to get a dataset from a table, or from any part of it that holds whole curves."""

    roles: Roles
    wide: WideForm | None = None

    @property
    def outermost(self) -> Any:
        """The first id column."""
        return (self.roles.ids or (DEFAULT_ID,))[0]

    def bound(self, spec: Spec, table: Table, levels: Levels | None = None) -> Dataset:
        """The dataset, with no search for suspect values."""
        long = self.wide.lengthen(table) if self.wide and len(table.frame) else table
        return bind_columns(spec, long, self.roles, levels)

    def dataset(self, spec: Spec, table: Table, levels: Levels | None = None) -> Dataset:
        return examined(self.bound(spec, table, levels), spec)


def _sources(spec: Spec, roles: Roles) -> Sources:
    return sources_of(spec, replace(roles, time=roles.time if np.isscalar(roles.time) else None))


def wanted_columns(spec: Spec, roles: Roles, wide: bool) -> Wanted:
    observed = spec.observed
    sources = _sources(spec, roles)
    others = [
        column for name, columns in sources.items() for column in columns if not (wide and name in (TIME, *observed))
    ]
    return Wanted(roles.ids or (DEFAULT_ID,), tuple(others), wide)


def open_data(
    spec: Spec, data: Any, roles: Roles, wide: bool, reading: Reading, settle_clock: bool = True
) -> tuple[Table, Shape]:
    """A list of times in the place of a time column means wide, and a list of such lists one for each curve."""
    grid = None if roles.time is None or np.isscalar(roles.time) else roles.time
    if grid is not None and not hasattr(grid, "__len__"):
        raise Error("time is a column's name, a list of times, or a list of such lists.")
    if grid is not None and len(grid) and np.ndim(next(iter(grid))):
        data, roles, grid = _ragged(data, grid), replace(roles, ids=(), time=None, values=(VALUE,)), None
    wanted = replace(wanted_columns(spec, roles, wide or grid is not None), texts=tuple(reading.levels))
    if isinstance(data, str | os.PathLike):
        table = read_table(Path(data), wanted, reading)
    else:
        table = Table(_frame(data, grid, wanted), decimal=reading.decimal or ".")
    table = table.matched([*wanted.ids, *wanted.others])
    levels = {_categorical(name, table, _sources(spec, roles)): order for name, order in reading.levels.items()}
    table = replace(table, missing=MissingCodes(reading.missing), levels=levels)
    if not wanted.wide:
        if settle_clock:
            time = sources_of(spec, roles).get(TIME, (None,))[0]
            ids = [name for name in wanted.ids if name in table.frame.columns]
            table = with_cycle(table.with_clock(time, reading.dates), time, ids)
        return table, Shape(roles)

    if len(roles.values) > 1 or sum(statement.observed for statement in spec.statements) > 1:
        raise Error("a wide table holds one variable. For several, give a long table with a column for each.")
    if not roles.ids:
        table, roles = _with_ids(table, roles, wanted, grid is None)
    for name in (*roles.ids, *wanted.others):
        table.column(name, "Name the id column with --id, and put each covariate in a column beside the values.")
    time, value = (
        TIME if grid is not None or roles.time is None else roles.time,
        roles.values[0] if roles.values else VALUE,
    )
    table, form = wide_form(table, list(dict.fromkeys([*roles.ids, *wanted.others])), time, value, grid, reading.dates)
    return table, Shape(replace(roles, time=time, values=(value,)), form)


def _categorical(name: Any, table: Table, sources: Sources) -> Any:
    """The column that some levels were given for, by its own name or by the model's."""
    used = [column for columns in sources.values() for column in columns]
    known = {folded(own): columns[0] for own, columns in sources.items() if len(columns) == 1}
    known |= {folded(column): column for column in (*table.frame.columns, *used)}
    if folded(name) not in known:
        remedy = suggest(str(name), map(str, known.values()), "Name a column, as in --levels arm=placebo,low,high.")
        raise Error(f"{table.name}: levels were given for '{name}', and there is no such column. {remedy}")
    if (known[folded(name)],) == sources.get(TIME):
        raise Error(f"levels were given for the time, '{name}'. Give a column of numbers or dates as the time.")
    return known[folded(name)]


def _with_ids(table: Table, roles: Roles, wanted: Wanted, has_headers: bool) -> tuple[Table, Roles]:
    """A wide table's ids only name its rows: by a first column of distinct labels, or else by the index."""
    frame = table.frame
    if DEFAULT_ID not in frame.columns and len(frame.columns):
        first, labels = frame.columns[0], frame.iloc[:, 0]
        is_label = has_headers and first not in wanted.others and not patterns_of([first]) and labels.dtype.kind == "O"
        if is_label and labels.is_unique and labels.notna().all():
            names = [first or DEFAULT_ID, *frame.columns[1:]]
            return replace(table, frame=frame.set_axis(names, axis=1)), replace(roles, ids=(names[0],))
        frame = frame.copy(deep=False)
        frame.columns = pd.Index(list(frame.columns), dtype=object)
        frame[DEFAULT_ID] = frame.index if frame.index.is_unique and frame.index.nlevels == 1 else np.arange(len(frame))
    return replace(table, frame=frame), replace(roles, ids=(DEFAULT_ID,))


def _frame(data: Any, grid: Any, wanted: Wanted) -> pd.DataFrame:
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


def _ragged(values: Any, times: Any) -> pd.DataFrame:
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
