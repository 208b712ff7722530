"""What one partition reports before the fit: its levels, its size, its times and its share of the pilot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.binding.rows import Rows
from vmpdsl.execution.recipe import Recipe
from vmpdsl.intake.covariates import tallies_of
from vmpdsl.intake.dataset import examined
from vmpdsl.intake.roles import sources_of
from vmpdsl.tables.levels import Tally
from vmpdsl.tables.suspicions import Suspicion, suspicions_in
from vmpdsl.tables.table import Table, label_text

SKETCH = 4_096  # the distinct values that one partition reports of a function's argument
_NAME_THE_ID = "Name the id column with --id."


def tallies(table: Table, recipe: Recipe) -> dict[str, Tally]:
    spec = recipe.schedule.spec
    return tallies_of(table, spec, sources_of(spec, recipe.shape.roles), {})


def _lots(labels: pd.Index) -> Floats:
    """A number in [0, 1) for each unit, from its label alone."""
    keys = labels.to_numpy() if labels.dtype.kind in "iu" else np.array(list(map(label_text, labels)), dtype=object)
    return pd.util.hash_array(keys, categorize=False) / 2.0**64


@dataclass(frozen=True, eq=False)
class Survey:
    units: int = 0
    rows: int = 0
    # For each function's argument, even quantiles of its distinct values, and their number.
    distinct: Mapping[str, tuple[Floats, int]] = field(default_factory=dict)
    # For each copy of a global variable, the least lot of a unit that has data for it.
    lots: Mapping[tuple[str, ...], float] = field(default_factory=dict)
    suspicions: tuple[Suspicion, ...] = ()


def survey(table: Table, recipe: Recipe) -> Survey:
    if table.frame.empty:
        return Survey()
    data = recipe.dataset(table)
    rows, distinct = Rows(recipe.schedule, data, once=()), {}
    for argument, values in rows.distinct().items():
        ranks = np.linspace(0, len(values) - 1, min(len(values), SKETCH)).round().astype(int)
        distinct[argument] = values[ranks], len(values)
    suspicions = examined(data, recipe.schedule.spec).suspicions
    return Survey(data.plates["i"].rows.count, len(data.table.frame), distinct, _least_lots(rows), suspicions)


def witnesses(table: Table, recipe: Recipe) -> tuple[Survey, pd.DataFrame]:
    """Of a wide table whose units are alike: its size, its suspect values, and a few curves that show all its times."""
    wide = recipe.shape.wide
    assert wide is not None
    if table.frame.empty:
        return Survey(), table.frame
    units, values = len(table.labels(recipe.id, _NAME_THE_ID)[1]), wide.values(table)
    shown = np.unique(pd.isna(values).argmin(axis=0)) if pd.isna(values[0]).any() else slice(1)

    def locate(item: int) -> tuple[str, None]:
        row, column = divmod(item, len(wide.places))
        return table.place(row, table.frame.columns[wide.places[column]]), None

    name = recipe.schedule.spec.observed[0]
    if values.dtype.kind in "fiu":
        suspicions = tuple(suspicions_in(np.asarray(values, dtype=float).ravel(), name, "value", locate))
    else:
        suspicions = tuple(own for own in survey(table, recipe).suspicions if own.name == name)
    return Survey(units, values.size, suspicions=suspicions), table.frame.iloc[shown]


def _least_lots(rows: Rows) -> dict[tuple[str, ...], float]:
    schedule, outermost = rows.schedule, rows.data.plates["i"]
    local = schedule.locality(rows.data.stacked).nodes
    least: dict[tuple[str, ...], float] = {}
    for factor, items in rows.observed.items():
        for name in rows.bindings[factor].variables:
            if schedule.node_of[name].name not in local and rows.plates(name):
                lowest, lots = np.ones(rows.copies(name).count), _lots(outermost.labels)
                np.minimum.at(lowest, rows.copies(name).codes[items], lots[outermost.rows.codes[items]])
                least |= {(name, *key): lot for key, lot in zip(rows.keys(name), lowest, strict=True)}
    return least


def pilot_rows(table: Table, column: Any, share: float, needed: Floats) -> pd.DataFrame:
    if table.frame.empty:
        return table.frame
    codes, labels = table.labels(column, _NAME_THE_ID)
    lots = _lots(labels)
    return table.frame[((lots < share) | np.isin(lots, needed))[codes]]
