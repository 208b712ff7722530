"""Binds a table's columns to a model's names and plates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Ints
from vmpdsl.compiler.spec import TIME, VALUE, Spec
from vmpdsl.errors import Error, counted
from vmpdsl.fragments.base import Target
from vmpdsl.grouping import Grouping, Runs
from vmpdsl.intake.covariates import Levels, settled_levels, tallies_of
from vmpdsl.intake.roles import Roles, Sources, sources_of
from vmpdsl.tables.levels import level_codes, order_of, placed
from vmpdsl.tables.suspicions import Role, Suspicion, suspicions_in
from vmpdsl.tables.table import Table, folded, label_text
from vmpdsl.tables.times.headers import patterns_of
from vmpdsl.tables.transposed import ADVICE, runs_like_times

__all__ = ["DEFAULT_ID", "INDICES", "STACKED", "Dataset", "Plate", "Roles", "bind_columns", "examined", "sources_of"]

INDICES = "ijk"
STACKED = "variable"
CLASS = "class"
DEFAULT_ID = "id"
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_MOST_COMPARED = 2_000  # labels


@dataclass(frozen=True, eq=False)
class Plate:
    """A column of labels: an id, the stacked value columns, or a text covariate."""

    name: Any
    labels: pd.Index
    rows: Grouping


@dataclass(frozen=True, eq=False)
class Dataset:
    """The rows of a table, repeated for each value column where several are stacked."""

    table: Table
    size: int
    ids: tuple[Any, ...]
    sources: Sources
    plates: Mapping[str, Plate]  # by index
    numbers: Mapping[str, Floats]  # NaN where missing; a text column is 0 at its first level, else 1
    texts: Mapping[str, Plate]  # each text column's levels after the first
    levels: Levels
    stacked: str | None  # the index of the plate of value columns
    notes: tuple[str, ...]
    suspicions: tuple[Suspicion, ...] = ()
    classes: Plate | None = None  # where a model's latent classes are taken as given

    def in_classes(self, codes: Ints, count: int) -> Dataset:
        """From each row's, counting from 0."""
        return replace(self, classes=Plate(CLASS, pd.Index(np.arange(1, count + 1)), Grouping(codes, count)))

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*(suspicion.message for suspicion in self.suspicions), *self.notes)

    def columns_of(self, name: str) -> list[Floats]:
        """The numbers in each of a name's columns, once each."""
        rows = len(self.table.frame)
        return [self.numbers[name][n * rows : (n + 1) * rows] for n in range(len(self.sources[name]))]

    def source(self, name: str, row: int = 0) -> Any:
        columns = self.sources[name]
        return columns[row // len(self.table.frame) % len(columns)]

    def place(self, row: int, name: str | None = None) -> str:
        return self.table.place(row % len(self.table.frame), name and self.source(name, row))


def bind_columns(spec: Spec, table: Table, roles: Roles, levels: Levels | None = None) -> Dataset:
    """`levels` are those of the categorical columns, if they are settled already."""
    if table.frame.empty:
        raise Error(f"{table.name}: there are no rows. Give one row for each value.")
    notes = list(table.warnings)
    sources = sources_of(spec, roles)
    copies = len(sources.get(VALUE, (VALUE,)))
    needed = max((INDICES.index(index) + 1 for v in spec.variables.values() for index in v.plates), default=0)
    ids = roles.ids
    if not ids and (needed > (copies > 1) or (DEFAULT_ID in table.frame.columns and _is_indexed(spec))):
        ids = (DEFAULT_ID,)
    if ids == (DEFAULT_ID,) and DEFAULT_ID not in table.frame.columns and _sorts_rows(spec):
        table = replace(table, frame=table.frame.assign(**{DEFAULT_ID: np.arange(1, len(table.frame) + 1)}))
    _check_roles(table, ids, sources)

    plates = [_id_plate(table, name, copies) for name in ids]
    if copies > 1:
        codes = np.repeat(np.arange(copies), len(table.frame))
        plates.append(Plate(STACKED, pd.Index(sources[VALUE]), Grouping(codes, copies)))
    notes += _check_plates(spec, plates, needed, bool(roles.ids), copies > 1)
    for plate in plates[: len(ids)]:
        notes += [*_totals(plate), *_lookalikes(plate.name, plate.labels)]

    remedies = {
        name: "" if all(column in table.frame.columns for column in columns) else _remedy(name, table)
        for name, columns in sources.items()
    }
    if levels is None:
        levels, more = settled_levels(spec, table, sources, tallies_of(table, spec, sources, remedies))
        notes += more
    numbers, texts = {}, {}
    for name, columns in sources.items():
        if name == TIME:
            values = table.times(columns[0], remedies[name])
        elif name in spec.observed:
            parts = [_response(table, column, levels.get(name), remedies[name]) for column in columns]
            values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        elif name in levels:
            codes, labels = level_codes(table, columns[0], levels[name], remedies[name]), pd.Index(levels[name])
            later = Grouping(_tile(np.maximum(codes - 1, 0), copies), len(labels) - 1)
            texts[name] = Plate(columns[0], labels[1:], later)
            notes += _lookalikes(columns[0], labels) if columns[0] not in ids else ()
            values = np.where(codes < 0, np.nan, codes > 0)
        else:
            advice = f" If the column is categorical, list its levels with --levels {columns[0]}=A,B."
            values = table.numbers(columns[0], remedies[name], advice)
        numbers[name] = _tile(values, copies // len(columns))
    stacked = INDICES[len(plates) - 1] if copies > 1 else None
    by_index = dict(zip(INDICES, plates, strict=False))
    data = Dataset(
        table, len(table.frame) * copies, ids, sources, by_index, numbers, texts, levels, stacked, tuple(notes)
    )
    if TIME in numbers and (untimed := np.isnan(data.columns_of(TIME)[0])).any():
        untimed &= _has_value(data, spec)
        if untimed.any():
            raise Error(
                f"{data.place(int(untimed.argmax()), TIME)}: the time is missing. Fill it in, or remove the row."
            )
    return data


def examined(data: Dataset, spec: Spec) -> Dataset:
    """The same data, with their suspicions."""
    table, found = data.table, list[Suspicion]()

    def locate(column: Any, rows: Ints | None, item: int) -> tuple[str, str | None]:
        row = item if rows is None else int(rows[item])
        is_clocked = table.clock is not None and (column,) == data.sources.get(TIME)
        return table.place(row, column), label_text(table.frame[column].iloc[row]) if is_clocked else None

    has_value = _has_value(data, spec)
    is_full = has_value.all()
    for name in (name for name in data.sources if name not in data.levels):
        role: Role = "time" if name == TIME else "value" if name in spec.observed else "covariate"
        rows: Ints | None
        if role == "time" and table.headers:  # each time of a wide table is written once
            rows = np.flatnonzero(has_value.reshape(-1, len(table.headers)).any(axis=0))
        else:
            rows = None if role == "value" or is_full else np.flatnonzero(has_value)
        for column, values in zip(data.sources[name], data.columns_of(name), strict=True):
            found += suspicions_in(values if rows is None else values[rows], name, role, partial(locate, column, rows))
    return replace(data, suspicions=tuple(found))


def _has_value(data: Dataset, spec: Spec) -> Any:
    """For each row of the table."""
    return ~np.logical_and.reduce([np.isnan(values) for name in spec.observed for values in data.columns_of(name)])


def _response(table: Table, column: Any, levels: list[str] | None, remedy: str) -> Floats:
    """Levels count from 0, and so do No and Yes."""
    if levels is not None:
        codes = level_codes(table, column, levels, remedy)
        return np.where(codes < 0, np.nan, codes)
    advice = f" If the column has levels, give them in order with --levels {column}=A,B: they count from 0."
    return table.numbers(column, remedy, advice, answers=True)


def _totals(plate: Plate) -> Iterator[str]:
    if (last := str(plate.labels[-1])).casefold().rstrip(": ") in _TOTALS:
        yield f"'{last}' in column '{plate.name}' was taken as a curve. If it sums up the others, remove its rows."


def _lookalikes(column: Any, labels: pd.Index) -> Iterator[str]:
    """The first two labels that differ only in case, spaces, a full stop or how Unicode spells them."""
    seen: dict[str, Any] = {}
    for label in labels[:_MOST_COMPARED].tolist() if labels.dtype.kind == "O" else ():
        if (first := seen.setdefault(folded(label).replace(" ", "").rstrip("."), label)) is not label:
            yield (
                f"'{first}' and '{label}' in column '{column}' look alike, and were taken as different. If they are"
                " the same, spell them in one way."
            )
            return


def _tile(values: Floats | Ints, copies: int) -> Floats:
    return values if copies == 1 else np.tile(values, copies)


def _is_indexed(spec: Spec) -> bool:
    return any(statement.draw.target.plates for statement in spec.statements)


def _remedy(name: str, table: Table) -> str:
    if name not in (TIME, VALUE, DEFAULT_ID):
        return f"Name the column for '{name}' with --column {name}=NAME."
    frame = table.frame
    has_curves = sum(dtype.kind in "fiu" for dtype in frame.dtypes) > 3 and DEFAULT_ID not in frame.columns
    turn = f" {ADVICE}" if has_curves and (runs_like_times(frame.iloc[:, 0]) or frame.index.name is not None) else ""
    if any(len(pattern.headers) > 2 for pattern in patterns_of(list(frame.columns))):
        return f"{turn} If the times are in the header, add --wide.".strip()
    word = {TIME: "time", VALUE: "value"}.get(name, "id")
    return f"Name the {word} column with --{word}.{turn}"


def _sorts_rows(spec: Spec) -> bool:
    """Whether it is a mixture of single rows, which then need no id: nothing but the class has a plate, and no time."""
    plated = [own for own in spec.statements if not own.observed and spec.variables[own.target].plates]
    return TIME not in spec.columns and [own.candidates[0].target for own in plated] == [Target.CLASS]


def _check_roles(table: Table, ids: tuple[Any, ...], sources: Mapping[str, tuple[Any, ...]]) -> None:
    values = sources.get(VALUE, ())
    for names, role in ((ids, "an id"), (values, "a value")):
        if repeated := [name for name in names if names.count(name) > 1]:
            raise Error(f"'{repeated[0]}' is named twice as {role} column. Name it once.")
    if both := [name for name in values if name in (*ids, *sources.get(TIME, ()))]:
        raise Error(
            f"{table.name}: '{both[0]}' is named both as the value and as an id or the time. Name another column."
        )
    if len(ids) + (len(values) > 1) > len(INDICES):
        raise Error(
            f"a model has at most {len(INDICES)} plates, several value columns counting as one. Name fewer id columns."
        )


def _id_plate(table: Table, name: Any, copies: int) -> Plate:
    width = len(table.headers) or 1  # a wide table has the same ids all along a row
    firsts = table.take(slice(None, None, width)) if width > 1 else table
    codes, labels = firsts.labels(name, "" if name in table.frame.columns else _remedy(DEFAULT_ID, table))
    if codes.min() < 0:
        place = table.place(width * int(codes.argmin()), name)
        raise Error(f"{place}: the id is missing. Fill it in, or remove the row.")
    if order := order_of(table, name):
        ranked = np.argsort(placed(table, name, order)[1], kind="stable")
        codes, labels = np.argsort(ranked)[codes], labels[ranked]
    rows = Grouping(_tile(codes, copies), len(labels))
    return Plate(name, labels, Runs(rows, width) if width > 1 else rows)


def _check_plates(spec: Spec, plates: list[Plate], needed: int, named: bool, stacked: bool) -> list[str]:
    if needed > len(plates):
        index = INDICES[needed - 1]
        variable = next(v for v in spec.variables.values() if index in v.plates)
        raise Error(
            f"'{variable}' has the index {index}, so the model needs {counted(needed, 'plate')}, and the data give"
            f" {len(plates)}. Name the id columns in order, as in --id subject,visit, or name several value columns."
        )
    used = {index for variable in spec.variables.values() for index in variable.plates}
    return [
        f"no variable has the index {index}, so the model does not tell one '{plate.name}' from another."
        for index, plate in zip(INDICES, plates, strict=False)
        if index not in used and ((named and needed) or (stacked and plate is plates[-1]))
    ]
