"""A sample of the curves, small enough for one graph, that has every level of every global variable.

It sets the scales, chooses L and K, starts the sweeps and estimates their curvature. Its curves are
drawn by a hash of their ids, so it does not depend on how the rows are ordered or partitioned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import TIME
from vmpdsl.errors import Error
from vmpdsl.execution.pools import Pool
from vmpdsl.execution.recipe import Recipe
from vmpdsl.execution.survey import SKETCH, Survey, pilot_rows, survey, tallies, witnesses
from vmpdsl.intake.covariates import settled_levels
from vmpdsl.intake.dataset import Dataset
from vmpdsl.intake.roles import sources_of
from vmpdsl.tables.suspicions import merged

# The pilot has about this many curves or rows, whichever is less: enough to choose L and K in well under a second.
_UNITS, _ROWS, _FEWEST_UNITS = 4_000, 400_000, 30
_ENOUGH_UNITS, _MOST_ROWS = 200, 2_000_000  # where units are long it has more rows, so that it can still choose L


@dataclass(frozen=True, eq=False)
class Pilot:
    data: Dataset
    distinct: dict[str, Floats]  # of each function's argument, over all the data
    units: int
    multiple: float  # the whole data's rows over the pilot's


def draw_pilot(pool: Pool, recipe: Recipe) -> Pilot:
    spec = recipe.schedule.spec
    parts = pool.fetch(tallies, [pool.tables], recipe)
    totals = {name: reduce(add, (part[name] for part in parts)) for name in parts[0]}
    levels, notes = settled_levels(spec, pool.template, sources_of(spec, recipe.shape.roles), totals)

    surveys = _surveys(pool, replace(recipe, levels=levels))
    if not surveys:
        raise Error(f"{pool.template.name}: there are no rows. Give one row for each value.")
    units, rows = sum(s.units for s in surveys), sum(s.rows for s in surveys)
    lots: dict[tuple[str, ...], float] = {}
    for key, lot in (item for s in surveys for item in s.lots.items()):
        lots[key] = min(lot, lots.get(key, 1.0))
    share = max(min(_UNITS / units, _ROWS / rows), min(_ENOUGH_UNITS / units, _MOST_ROWS / rows), _FEWEST_UNITS / units)
    frames = pool.fetch(pilot_rows, [pool.tables], recipe.id, share, np.array(list(lots.values())))
    table = replace(pool.template, frame=pd.concat([frame for frame in frames if len(frame)]))
    data = recipe.shape.unexamined(spec, table, levels)
    found = (suspicion for s in surveys for suspicion in s.suspicions)
    suspicions = merged(found, {name: data.columns_of(name) for name in data.sources})
    data = replace(data, notes=(*data.notes, *notes), suspicions=suspicions)
    distinct = {name: _merged([s.distinct[name] for s in surveys]) for name in surveys[0].distinct}
    return Pilot(data, distinct, units, rows / len(data.table.frame))


def _surveys(pool: Pool, recipe: Recipe) -> list[Survey]:
    """Those that found any rows. A wide table whose units are all alike needs only one, and is not made long."""
    if recipe.shape.wide is None or not recipe.treats_units_alike:
        return [own for own in pool.fetch(survey, [pool.tables], recipe) if own.units]
    parts, frames = zip(*pool.fetch(witnesses, [pool.tables], recipe), strict=True)
    if not any(part.units for part in parts):
        return []
    shown = survey(replace(pool.template, frame=pd.concat([frame for frame in frames if len(frame)])), recipe)
    suspicions = [own for own in shown.suspicions if own.name == TIME] + [
        own for part in parts for own in part.suspicions
    ]
    units, rows = sum(part.units for part in parts), sum(part.rows for part in parts)
    return [replace(shown, units=units, rows=rows, suspicions=tuple(suspicions))]


def _merged(sketches: list[tuple[Floats, int]]) -> Floats:
    """Values whose quantiles are those of all the distinct values: exactly, if no partition had to leave any out."""
    values = np.concatenate([values for values, _ in sketches])
    if all(len(own) == count for own, count in sketches):
        return np.unique(values)
    weights = np.concatenate([np.full(len(own), count / max(len(own), 1)) for own, count in sketches])
    order = np.argsort(values)
    ranks = np.cumsum(weights[order])
    return np.unique(np.interp(np.linspace(ranks[0], ranks[-1], 4 * SKETCH), ranks, values[order]))
