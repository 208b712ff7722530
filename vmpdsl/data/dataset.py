"""Binds a table's columns to a model's names and plates."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Ints
from vmpdsl.compiler.spec import TIME, VALUE, Spec
from vmpdsl.data.tables import Table, folded, label_text
from vmpdsl.data.wide import time_headers
from vmpdsl.errors import Error, counted, suggest
from vmpdsl.grouping import Grouping

INDICES = "ijk"
STACKED = "variable"
DEFAULT_ID = "id"
_TOTALS = ("total", "totals", "grand total", "sum", "mean", "average")
_MOST_COMPARED = 2_000  # labels


@dataclass(frozen=True)
class Roles:
    """Which columns the user named for what. Anything left out has its default name."""

    ids: tuple[Any, ...] = ()
    time: Any = None
    values: tuple[Any, ...] = ()
    columns: Mapping[str, Any] = field(default_factory=dict)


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
    sources: Mapping[str, tuple[Any, ...]]  # the table's columns for each of the model's
    plates: Mapping[str, Plate]  # by index
    numbers: Mapping[str, Floats]  # NaN where missing; a text column is 0 at its first level, else 1
    texts: Mapping[str, Plate]  # each text column's levels after the first
    levels: Mapping[str, list[str]]
    stacked: str | None  # the index of the plate of value columns
    warnings: tuple[str, ...]

    def source(self, name: str, row: int = 0) -> Any:
        columns = self.sources[name]
        return columns[row // len(self.table.frame) % len(columns)]

    def place(self, row: int, name: str | None = None) -> str:
        return self.table.place(row % len(self.table.frame), name and self.source(name, row))


def bind_columns(spec: Spec, table: Table, roles: Roles, levels: Mapping[str, list[str]] | None = None) -> Dataset:
    """`levels` are those of the text columns, if they are settled already."""
    if table.frame.empty:
        raise Error(f"{table.name}: there are no rows. Give one row for each value.")
    notes = list(table.warnings)
    sources = sources_of(spec, roles)
    copies = len(sources.get(VALUE, (VALUE,)))
    needed = max((INDICES.index(index) + 1 for v in spec.variables.values() for index in v.plates), default=0)
    ids = roles.ids
    if not ids and (needed > (copies > 1) or (DEFAULT_ID in table.frame.columns and _is_indexed(spec))):
        ids = (DEFAULT_ID,)
    _check_roles(table, ids, sources)

    plates = [_id_plate(table, name, copies) for name in ids]
    if copies > 1:
        codes = np.repeat(np.arange(copies), len(table.frame))
        plates.append(Plate(STACKED, pd.Index(sources[VALUE]), Grouping(codes, copies)))
    notes += _check_plates(spec, plates, needed, bool(roles.ids), copies > 1)
    for plate in plates[: len(ids)]:
        notes += [*_totals(plate), *_lookalikes(plate.name, plate.labels)]

    observed = spec.observed
    numbers, texts, found = {}, {}, {}
    for name, columns in sources.items():
        remedy = "" if all(column in table.frame.columns for column in columns) else _remedy(name, table)
        if name in (levels or {}) or (
            levels is None and name not in observed and name != TIME and table.is_text(columns[0], remedy)
        ):
            codes, labels = _text_codes(table, columns[0], levels[name] if levels else None, remedy)
            texts[name] = Plate(
                columns[0], labels[1:], Grouping(_tile(np.maximum(codes - 1, 0), copies), len(labels) - 1)
            )
            found[name] = list(labels)
            notes += _lookalikes(columns[0], labels) if columns[0] not in ids else ()
            values = np.where(codes < 0, np.nan, codes > 0)
        elif name == TIME:
            values = table.times(columns[0], remedy)
        else:
            parts = [table.numbers(column, remedy) for column in columns]
            values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        numbers[name] = _tile(values, copies // len(columns))
    stacked = INDICES[len(plates) - 1] if copies > 1 else None
    size = len(table.frame) * copies
    return Dataset(
        table,
        size,
        ids,
        sources,
        dict(zip(INDICES, plates, strict=False)),
        numbers,
        texts,
        found,
        stacked,
        tuple(notes),
    )


def _totals(plate: Plate) -> Iterator[str]:
    if (last := str(plate.labels[-1])).casefold().rstrip(": ") in _TOTALS:
        yield f"'{last}' in column '{plate.name}' was taken as a curve. If it sums up the others, remove its rows."


def _lookalikes(column: Any, labels: pd.Index) -> Iterator[str]:
    """The first two labels that differ only in case, spaces, a full stop or how Unicode spells them."""
    seen: dict[str, Any] = {}
    for label in labels[:_MOST_COMPARED].tolist() if labels.dtype.kind == "O" else ():
        if (first := seen.setdefault(folded(label).rstrip("."), label)) is not label:
            yield (
                f"'{first}' and '{label}' in column '{column}' look alike, and were taken as different. If they are"
                " the same, spell them in one way."
            )
            return


def _text_codes(table: Table, column: Any, levels: list[str] | None, remedy: str) -> tuple[Ints, pd.Index]:
    codes, labels = table.labels(column, remedy, sort=True)
    texts = [label_text(label) for label in labels]
    if levels is None:
        if len(texts) < 2:
            raise Error(
                f"{table.name}: the text column '{column}' has fewer than two levels. Take it out of the model."
            )
        return codes, pd.Index(texts)
    for code, text in enumerate(texts):
        if text not in levels:
            remedy = suggest(text, levels, f"Its levels were: {', '.join(levels[:12])}.")
            raise Error(
                f"{table.place(int((codes == code).argmax()), column)}: the fit saw no level '{text}'. {remedy}"
            )
    return np.array([*map(levels.index, texts), -1])[codes], pd.Index(levels)


def _tile(values: Floats | Ints, copies: int) -> Floats:
    return values if copies == 1 else np.tile(values, copies)


def _is_indexed(spec: Spec) -> bool:
    return any(statement.draw.target.plates for statement in spec.statements)


def _remedy(name: str, table: Table) -> str:
    if name not in (TIME, VALUE, DEFAULT_ID):
        return f"Name the column for '{name}' with --column {name}=NAME."
    if max(map(len, time_headers(list(table.frame.columns))), default=0) > 2:
        return "If the times are in the header, add --wide."
    word = {TIME: "time", VALUE: "value"}.get(name, "id")
    return f"Name the {word} column with --{word}."


def sources_of(spec: Spec, roles: Roles) -> dict[str, tuple[Any, ...]]:
    for name in roles.columns:
        if name not in spec.columns:
            remedy = suggest(str(name), spec.columns, f"Its data are: {', '.join(spec.columns)}.")
            raise Error(f"the model has no data called '{name}'. {remedy}")
    sources = {name: (roles.columns.get(name, name),) for name in spec.columns}
    if roles.time is not None and TIME in sources:
        sources[TIME] = (roles.time,)
    observed = spec.observed
    if not roles.values or (len(observed) > 1 and set(roles.values) == {sources[name][0] for name in observed}):
        return sources
    if len(roles.values) == 1 and (VALUE in observed or len(observed) == 1):
        return sources | {VALUE if VALUE in observed else observed[0]: roles.values}
    if observed == [VALUE]:
        return sources | {VALUE: roles.values}
    raise Error(
        f"the model observes {', '.join(observed)}, so it is not clear what the value columns stand for."
        f" Leave out --value, and name each as in --column {observed[0]}=NAME."
    )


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
    codes, labels = table.labels(name, "" if name in table.frame.columns else _remedy(DEFAULT_ID, table))
    if codes.min() < 0:
        raise Error(f"{table.place(int(codes.argmin()), name)}: the id is missing. Fill it in, or remove the row.")
    return Plate(name, labels, Grouping(_tile(codes, copies), len(labels)))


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
