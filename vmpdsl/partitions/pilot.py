"""A sample of the curves, small enough for one graph, that has every level of every global variable.

It sets the scales, chooses L and K, starts the sweeps and estimates their curvature. Its curves are
drawn by a hash of their ids, so it does not depend on how the rows are ordered or partitioned.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import TIME
from vmpdsl.data.dataset import Dataset, sources_of
from vmpdsl.data.tables import label_text
from vmpdsl.errors import Error
from vmpdsl.partitions.pools import Pool
from vmpdsl.partitions.recipe import Recipe
from vmpdsl.partitions.survey import SKETCH, Survey, pilot_rows, survey, text_levels, witnesses

_UNITS, _ROWS, _FEWEST_UNITS = 4_000, 400_000, 30


@dataclass(frozen=True, eq=False)
class Pilot:
    data: Dataset
    distinct: dict[str, Floats]  # of each function's argument, over all the data
    units: int
    multiple: float  # the whole data's rows over the pilot's


def draw_pilot(pool: Pool, recipe: Recipe) -> Pilot:
    spec = recipe.schedule.spec
    observed = spec.observed
    covariates = {
        name: columns[0]
        for name, columns in sources_of(spec, recipe.shape.roles).items()
        if name not in (TIME, *observed)
    }
    labels: dict[str, set[object]] = {}
    for found in pool.fetch(text_levels, [pool.tables], covariates) if covariates else ():
        for name, own in found.items():
            labels.setdefault(name, set()).update(own)
    levels = {
        name: [label_text(label) for label in sorted(own, key=lambda x: x if isinstance(x, int | float) else str(x))]
        for name, own in labels.items()
    }

    surveys = _surveys(pool, replace(recipe, memory=replace(recipe.memory, levels=levels)))
    if not surveys:
        raise Error(f"{pool.template.name}: there are no rows. Give one row for each value.")
    units, rows = sum(s.units for s in surveys), sum(s.rows for s in surveys)
    lots: dict[tuple[str, ...], float] = {}
    for key, lot in (item for s in surveys for item in s.lots.items()):
        lots[key] = min(lot, lots.get(key, 1.0))
    share = max(min(_UNITS / units, _ROWS / rows), _FEWEST_UNITS / units)
    frames = pool.fetch(pilot_rows, [pool.tables], recipe.id, share, np.array(list(lots.values())))
    data = recipe.shape.dataset(spec, replace(pool.template, frame=pd.concat([f for f in frames if len(f)])), levels)
    distinct = {f"distinct {name}": _merged([s.distinct[name] for s in surveys]) for name in surveys[0].distinct}
    return Pilot(data, distinct, units, rows / len(data.table.frame))


def _surveys(pool: Pool, recipe: Recipe) -> list[Survey]:
    """Those that found any rows. A wide table with no covariates needs only one, and is not made long for it."""
    if recipe.shape.wide is None or len(recipe.shape.wide.kept) > 1:
        return [own for own in pool.fetch(survey, [pool.tables], recipe) if own.units]
    units, rows, frames = zip(*pool.fetch(witnesses, [pool.tables], recipe), strict=True)
    if not any(units):
        return []
    shown = replace(pool.template, frame=pd.concat([frame for frame in frames if len(frame)]))
    return [replace(survey(shown, recipe), units=sum(units), rows=sum(rows))]


def _merged(sketches: list[tuple[Floats, int]]) -> Floats:
    """Values whose quantiles are those of all the distinct values: exactly, if no partition had to leave any out."""
    values = np.concatenate([values for values, _ in sketches])
    if all(len(own) == count for own, count in sketches):
        return np.unique(values)
    weights = np.concatenate([np.full(len(own), count / max(len(own), 1)) for own, count in sketches])
    order = np.argsort(values)
    ranks = np.cumsum(weights[order])
    return np.unique(np.interp(np.linspace(ranks[0], ranks[-1], 4 * SKETCH), ranks, values[order]))
