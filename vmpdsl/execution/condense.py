"""Replaces any number of curves on one complete grid with a few stand-ins, which send the same messages.

Under least squares, such curves matter only through their number, the mean and covariance of their
coordinates in the span of the design, and their mean square outside it. The vertices of a simplex can
have the same three moments, so a sweep over those, weighted, does not depend on the number of curves.
Units of a wide table that each have the same number of such curves are replaced in the same way, with all their
curves' coordinates side by side.
`benchmarks special` shows that making a large fit on a grid about three times quicker.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from vmpdsl.arrays import Floats, Ints, slices
from vmpdsl.binding.driver import bind_part
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.spec import TIME, VALUE
from vmpdsl.execution.loop import is_one_step
from vmpdsl.execution.pools import Pool
from vmpdsl.execution.recipe import Recipe
from vmpdsl.grouping import Grouping
from vmpdsl.intake.dataset import DEFAULT_ID, Roles, bind_columns
from vmpdsl.predictor.design import Design
from vmpdsl.tables.table import Table

_CHUNK = 60_000  # values that fit the cache
_FEWEST_COMPLETE = 0.25  # the share of the pilot's curves that makes looking for complete ones worthwhile
_MOST_VALUES = 5_000_000  # of the stand-ins for units of several curves


@dataclass(frozen=True, eq=False)
class Moments:
    """Sums over complete units, less the predictor's offset."""

    count: int
    total: Floats  # of their coordinates
    products: Floats
    squares: float  # of their values

    def __add__(self, other: Moments) -> Moments:
        return Moments(*(getattr(self, name) + getattr(other, name) for name in self.__dataclass_fields__))


@dataclass(frozen=True, eq=False)
class CommonGrid:
    times: Floats
    offset: Floats
    axes: Floats  # (times, coordinates): an orthonormal basis that holds every curve the model can fit
    outside: Floats  # a unit vector at right angles to those, or zeros if there is none
    curves: int  # of each unit that stand-ins replace; 0 if there are to be none
    design: Design  # of some curves on the grid

    @staticmethod
    def find(pilot: DataGraph, recipe: Recipe) -> CommonGrid | None:
        """None unless the model treats all curves alike, and the table is wide or has many complete curves."""
        data, likelihoods = pilot.data, list(pilot.likelihoods.values())
        is_nested = len(data.plates) == 2 and recipe.shape.wide is not None
        if not (
            len(pilot.rows.counts) == len(likelihoods) == len(data.plates) - is_nested == 1
            and likelihoods[0].is_least_squares
            and is_one_step(pilot)
            and TIME in data.numbers
            and recipe.treats_units_alike
        ):
            return None
        (items,), units, t = pilot.rows.observed.values(), data.plates["i"].rows, data.numbers[TIME]
        if recipe.shape.wide:
            times = t[: len(recipe.shape.wide.places)].copy()
        else:
            times, counts = np.unique(t, return_counts=True)
            times = times[counts >= _FEWEST_COMPLETE * units.count]
        sizes = units.at(items).sizes
        curves = max(1, int(np.median(sizes)) // max(len(times), 1)) if is_nested else 1
        are_complete = (sizes == curves * len(times)).mean() >= _FEWEST_COMPLETE
        if not len(times) or not (are_complete or recipe.shape.wide):
            return None
        (likelihood,) = _graph_of(np.zeros((2, 1, len(times))), times, recipe).likelihoods.values()
        design, offset = likelihood.predictor.whole, likelihood.predictor.offset[: len(times)]
        columns = design.dense()[:, : len(times)]
        axes = linalg.orth(columns.T / (np.linalg.norm(columns, axis=1) + np.finfo(float).tiny), 1e-12)
        if not are_complete or (curves > 1 and curves**2 * axes.size > _MOST_VALUES):
            curves = 0
        outside = np.zeros(len(times))
        if axes.shape[1] < len(times):
            outside[(axes**2).sum(axis=1).argmin()] = 1
            outside -= axes @ (outside @ axes)
            outside /= np.linalg.norm(outside)
        return CommonGrid(times, offset, axes, outside, curves, design)

    def stand_ins(self, moments: Moments, recipe: Recipe) -> StandIns:
        mean, vertices = moments.total / moments.count, len(moments.total) + 1
        variances, directions = np.linalg.eigh(moments.products / moments.count - np.outer(mean, mean))
        spread = directions * np.sqrt(vertices * np.maximum(variances, 0)) @ linalg.helmert(vertices)
        rest = np.sqrt(max(moments.squares - moments.products.trace(), 0) / (moments.count * self.curves))
        curves = self.offset + (mean + spread.T).reshape(vertices, self.curves, -1) @ self.axes.T + rest * self.outside
        return StandIns(_graph_of(curves, self.times, recipe), moments.count / vertices)


class StandIns(NamedTuple):
    graph: DataGraph
    weight: float  # the units that each stands for


def condensed(pool: Pool, recipe: Recipe, grid: CommonGrid | None) -> tuple[list[Any], StandIns | None]:
    """Handles to the tables that each sweep must visit, and stand-ins for the curves that are not in them."""
    if grid is None or not grid.curves:
        return pool.tables, None
    rests, found = pool.both(condense, [pool.tables], recipe, grid)
    if not (moments := reduce(add, (own for own, _ in found))).count:
        return pool.tables, None
    return [rest for rest, (_, has_rows) in zip(rests, found, strict=True) if has_rows], grid.stand_ins(moments, recipe)


def _graph_of(curves: Floats, times: Floats, recipe: Recipe) -> DataGraph:
    """From (units, each one's curves, times)."""
    units, count, _ = curves.shape
    ids = {DEFAULT_ID: np.arange(units).repeat(curves[0].size)}
    if len(recipe.shape.roles.ids) > 1:
        ids["curve"] = np.tile(np.arange(count), units).repeat(len(times))
    frame = pd.DataFrame({**ids, TIME: np.tile(times, units * count), VALUE: curves.ravel()}, copy=False)
    data = bind_columns(recipe.schedule.spec, Table(frame), Roles(tuple(ids), values=(VALUE,)))
    assert recipe.training is not None
    return bind_part(recipe.schedule, data, recipe.training)


def condense(table: Table, recipe: Recipe, grid: CommonGrid) -> tuple[Table | None, tuple[Moments, bool]]:
    """One partition's rows of other units; the moments of its complete ones, and whether there are such rows."""
    matrix, members, units = _as_matrix(table, recipe, grid)
    coordinates, squares = np.empty((len(matrix), grid.axes.shape[1])), np.empty(len(matrix))
    with np.errstate(all="ignore"):
        for rows in slices(0, len(matrix), _CHUNK // len(grid.times)):
            values = np.subtract(matrix[rows], grid.offset, dtype=float)
            np.matmul(values, grid.axes, out=coordinates[rows])
            np.vecdot(values, values, out=squares[rows])
    coordinates, squares = (
        coordinates[members].reshape(-1, grid.curves * grid.axes.shape[1]),
        squares[members].sum(axis=1),
    )
    is_complete, rest = np.isfinite(squares), None
    if (others := ~np.append(is_complete, False)[units]).any():
        coordinates, squares, rest = coordinates[is_complete], squares[is_complete], table.take(others)
    moments = Moments(len(squares), np.ones(len(squares)) @ coordinates, coordinates.T @ coordinates, squares.sum())
    return rest, (moments, rest is not None)


def _as_matrix(table: Table, recipe: Recipe, grid: CommonGrid) -> tuple[Floats, Ints, Ints]:
    """A row for each curve, with a NaN in it unless it is complete; the curves of each unit that has the right number,
    (units, curves); and each table row's place among those units, or -1."""
    times = grid.times
    nothing = np.zeros((0, len(times))), np.zeros((0, grid.curves), dtype=np.intp), np.full(len(table.frame), -1)
    if table.frame.empty:
        return nothing
    if wide := recipe.shape.wide:
        matrix, ids = wide.values(table), [table.labels(name) for name in recipe.shape.roles.ids]
        if matrix.dtype.kind not in "fiu" or recipe.levels or any(codes.min() < 0 for codes, _ in ids):
            return nothing
        plates = [Grouping(codes, len(labels)) for codes, labels in ids]
        distinct = plates[0].at(Grouping.crossing(plates, len(matrix)).member).sizes
        is_right = (plates[0].sizes == grid.curves) & (distinct == grid.curves)
        places = np.where(is_right, np.cumsum(is_right) - 1, -1)[plates[0].codes]
        return matrix, np.argsort(places, kind="stable")[(places < 0).sum() :].reshape(-1, grid.curves), places
    data = recipe.dataset(table)
    units, t, y = data.plates["i"].rows, data.numbers[TIME], data.numbers[recipe.schedule.spec.observed[0]]
    shape, members = (units.count, len(times)), np.arange(units.count)[:, None]
    if len(t) == units.count * len(times) and (t.reshape(shape) == times).all() and units.is_in_equal_runs:
        return y.reshape(shape), members, units.codes
    matrix, at = np.full(shape, np.nan), times.searchsorted(t).clip(max=len(times) - 1)
    matrix[units.codes, at] = np.where(times[at] == t, y, np.nan)
    matrix[units.sizes != len(times)] = np.nan
    return matrix, members, units.codes
