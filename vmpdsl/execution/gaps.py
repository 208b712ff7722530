"""Binds a part of a wide table without making it long, where a gap is only a weight of zero."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from vmpdsl.arrays import slices
from vmpdsl.execution.condense import CommonGrid
from vmpdsl.execution.partition import Partition, prepare
from vmpdsl.execution.recipe import Recipe
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.tables.table import Table

_CHUNK = 100_000  # values that fit the cache


def prepare_on_grid(table: Table, recipe: Recipe, grid: CommonGrid | None) -> Partition | None:
    """The graph is bound to one value from each row of the table, and then given the statistics of them all."""
    wide = recipe.shape.wide
    if grid is None or grid.design.grid is None or wide is None or table.frame.empty or recipe.levels:
        return prepare(table, recipe)
    if (matrix := wide.values(table)).dtype.kind not in "fiu":
        return prepare(table, recipe)
    statistics, counts = np.empty((grid.design.entries, len(matrix))), np.empty(len(matrix))
    with np.errstate(all="ignore"):
        for rows in slices(0, len(matrix), _CHUNK // len(grid.times)):
            values = np.subtract(matrix[rows], grid.offset, dtype=float)
            values[is_gap := np.isnan(values)] = 0
            weights = np.subtract(1.0, is_gap)
            statistics[:, rows] = grid.design.statistics_of_table(weights.T, values.T, np.vecdot(values, values))
            counts[rows] = weights.sum(axis=1)
    if not (np.isfinite(statistics[-1]).all() and counts.any()):  # the usual way says where the fault is
        return prepare(table, recipe)

    firsts = pd.Series(np.where(counts, 0.0, np.nan), table.frame.index, name=wide.value)
    frame = pd.concat([table.frame[list(wide.kept)], firsts], axis=1)
    thin = replace(wide, places=[len(wide.kept)], times=wide.times[:1])
    graph = replace(recipe, shape=replace(recipe.shape, wide=thin)).graph(replace(table, frame=frame))
    ((factor, likelihood),) = graph.likelihoods.items()
    assert isinstance(likelihood, GaussianLikelihood)
    cells, count = likelihood.predictor.design.cells, int(counts.sum())
    filled = likelihood.with_statistics(cells.sum(statistics if counts.all() else statistics[:, counts > 0]), count)
    return Partition(replace(graph, fragments={**graph.fragments, factor: filled}), counts=(count, matrix.size - count))
