"""Takes data in any form that `fit` accepts."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.compiler.spec import TIME, VALUE, Spec
from vmpdsl.errors import Error, suggest
from vmpdsl.intake.covariates import Levels
from vmpdsl.intake.dataset import DEFAULT_ID, Dataset, bind_columns, examined
from vmpdsl.intake.frames import flat, frame_of, ragged_frame
from vmpdsl.intake.roles import Roles, Sources, multipliers, sources_of
from vmpdsl.tables.files.opening import is_file, read_table
from vmpdsl.tables.headers import Reading, Wanted
from vmpdsl.tables.numbers import MissingCodes
from vmpdsl.tables.table import Table, folded
from vmpdsl.tables.times.cycles import with_cycle
from vmpdsl.tables.times.headers import patterns_of
from vmpdsl.tables.transposed import checked_as_wide, turned, with_time_column
from vmpdsl.tables.units_row import without_units
from vmpdsl.tables.wide import WideForm, wide_form

_SAMPLED_HEADERS = 100


@dataclass(frozen=True, eq=False)
class Shape:
    """How to get a dataset from a table, or from any part of it that holds whole curves."""

    roles: Roles
    wide: WideForm | None = None

    @property
    def outermost(self) -> Any:
        """The first id column."""
        return (self.roles.ids or (DEFAULT_ID,))[0]

    def unexamined(self, spec: Spec, table: Table, levels: Levels | None = None) -> Dataset:
        """The dataset, with no search for suspect values."""
        long = self.wide.lengthen(table) if self.wide and len(table.frame) else table
        return bind_columns(spec, long, self.roles, levels)

    def dataset(self, spec: Spec, table: Table, levels: Levels | None = None) -> Dataset:
        return examined(self.unexamined(spec, table, levels), spec)


def _sources(spec: Spec, roles: Roles) -> Sources:
    return sources_of(spec, replace(roles, time=roles.time if np.isscalar(roles.time) else None))


def _wanted(spec: Spec, roles: Roles, wide: bool, reading: Reading) -> Wanted:
    sources, apart = _sources(spec, roles), (TIME, *spec.observed) if wide or reading.transposed else ()
    others = tuple(column for name, columns in sources.items() if name not in apart for column in columns)
    if reading.transposed:
        if others:
            raise Error(
                f"a transposed table has no place for the covariate '{others[0]}'. Give a long or a wide table."
            )
        return Wanted((), sources.get(TIME, ()), wide=True, names_rows=False)
    factors = tuple(sources[name][0] for name in multipliers(spec))
    return Wanted(roles.ids or (DEFAULT_ID,), others, wide, tuple(reading.levels), factors)


def open_data(
    spec: Spec, data: Any, roles: Roles, wide: bool, reading: Reading, is_whole: bool = True
) -> tuple[Table, Shape]:
    """A list of times in the place of a time column means wide, and a list of such lists one for each curve.

    Unless the table `is_whole`, it only shows the columns, and nothing is settled from a long one's rows.
    """
    grid = None if roles.time is None or np.isscalar(roles.time) else roles.time
    if grid is not None and not hasattr(grid, "__len__"):
        raise Error("time is a column's name, a list of times, or a list of such lists.")
    if grid is not None and len(grid) and np.ndim(next(iter(grid))):
        data, roles, grid = ragged_frame(data, grid), replace(roles, ids=(), time=None, values=(VALUE,)), None
    wanted = _wanted(spec, roles, wide or grid is not None, reading)
    if is_file(data):
        table = read_table(data, wanted, reading)
        table = replace(table, frame=flat(table.frame, wanted.wide))
    else:
        table = Table(frame_of(data, grid, wanted), decimal=reading.decimal or ".")
    table, sources = table.matched([*wanted.ids, *wanted.others]), _sources(spec, roles)
    levels = {_categorical(name, table, sources): order for name, order in reading.levels.items()}
    table = replace(table, missing=MissingCodes(reading.missing), levels=levels)
    ids = [name for name in wanted.ids if name in table.frame.columns]
    if wanted.wide:
        if len(roles.values) > 1 or len(spec.observed) > 1:
            raise Error("a wide table holds one variable. For several, give a long table with a column for each.")
        if reading.transposed:
            return _from_transposed(table, roles, grid, reading.dates)
        return _from_wide(table, roles, wanted, grid, reading.dates)
    if is_whole:
        time = sources.get(TIME, (None,))[0]
        table = without_units(table, np.flatnonzero(table.frame.columns.isin(wanted.others)).tolist(), ids)
        table = _without_unowned(table, ids, [time, *(own for name in spec.observed for own in sources[name])])
        table = with_cycle(table.with_clock(time, reading.dates), time, ids)
    return table, Shape(roles)


def _without_unowned(table: Table, ids: list[Any], measured: list[Any]) -> Table:
    """Without the rows that have no id, no time and no value, whatever else is written in them."""
    names = [name for name in measured if name in table.frame.columns]
    if not (names and ids):
        return table
    rows = np.flatnonzero(table.column(names[0]).isna())
    for name in (*names[1:], *ids):
        rows = rows[table.column(name).iloc[rows].isna().to_numpy()] if len(rows) else rows
    return table.take(np.delete(np.arange(len(table.frame)), rows)) if len(rows) else table


def _from_wide(table: Table, roles: Roles, wanted: Wanted, grid: Any, order: str | None) -> tuple[Table, Shape]:
    if grid is None:
        ids = [name for name in wanted.ids if name in table.frame.columns]
        patterns = patterns_of(table.frame.columns[:_SAMPLED_HEADERS].tolist())
        table = without_units(table, list(patterns[0].headers) if patterns else [], ids)
        if not ids:
            table = checked_as_wide(table, roles.time)
    if not roles.ids:
        table, roles = _with_ids(table, roles, wanted, grid is None)
    for name in (*roles.ids, *wanted.others):
        table.column(name, "Name the id column with --id, and put each covariate in a column beside the values.")
    time = TIME if grid is not None or roles.time is None else roles.time
    return _shaped(table, replace(roles, time=time), wanted.others, grid, order)


def _from_transposed(table: Table, roles: Roles, grid: Any, order: str | None) -> tuple[Table, Shape]:
    """The times are `grid`, the column that is named for them, or the first."""
    if len(roles.ids) > 1:
        raise Error("the curves of a transposed table have one id, their header. Name one id, or give a long table.")
    id, time = (roles.ids or (DEFAULT_ID,))[0], None
    if {folded(id), folded((roles.values or (VALUE,))[0])} <= set(map(folded, table.frame.columns)):
        raise Error(f"{table.name}: this has an id column and a value column, so it is long. Leave out --transposed.")
    if grid is None:
        time = TIME if roles.time is None else roles.time
        table = replace(table, frame=with_time_column(table.frame, time))
        if roles.time is None and time not in table.frame.columns and len(table.frame.columns):
            time = table.frame.columns[0]
        table.column(time, "Name the time column with --time.")
        table = without_units(table, range(table.frame.shape[1]), ())
    table, times = turned(table, time, id, order)
    name = time if isinstance(time, str) and time and time != id else TIME
    return _shaped(table, replace(roles, ids=(id,), time=name), (), grid if times is None else times, order)


def _shaped(
    table: Table, roles: Roles, covariates: tuple[Any, ...], grid: Any, order: str | None
) -> tuple[Table, Shape]:
    roles = replace(roles, values=roles.values or (VALUE,))
    kept = list(dict.fromkeys([*roles.ids, *covariates]))
    table, form = wide_form(table, kept, roles.time, roles.values[0], grid, order)
    return table, Shape(roles, form)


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
        labels = frame.index if frame.index.is_unique and frame.index.nlevels == 1 else np.arange(len(frame))
        # An assignment would make pandas warn that a frame of many columns is fragmented.
        frame = pd.concat([frame, pd.DataFrame({DEFAULT_ID: labels}, frame.index)], axis=1)
    return replace(table, frame=frame), replace(roles, ids=(DEFAULT_ID,))
