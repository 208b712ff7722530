"""Finds that rows lie on a common grid, with or without gaps, so that sums over them are matrix products."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.grouping import Grouping

_EMPTIEST = 6  # positions on the grid for each row, past which visiting the rows is quicker
_MOST_BUCKETS = 65_536  # of the look-up table, which should fit the cache


def _located(points: Floats, values: Floats) -> Ints:
    """The position among sorted points of each value that is one of them. Looking it up is quicker than searching."""
    if np.iscomplexobj(points):
        return np.searchsorted(points, values)
    span, gap = points[-1] - points[0], np.diff(points).min(initial=np.inf)
    if not 0 < 2 * span / gap < min(_MOST_BUCKETS, len(values)):
        return np.searchsorted(points, values)

    def bucket(own: Floats) -> Ints:
        return ((own - points[0]) * (2 / gap)).astype(np.intp)

    table = np.zeros(bucket(points)[-1] + 1, dtype=np.intp)
    table[bucket(points)] = np.arange(len(points))
    return table.take(bucket(values), mode="clip")


@dataclass(frozen=True, eq=False)
class Grid:
    points: Floats
    cells: int
    positions: Ints | None  # each row's in a (cells, points) array; None if the rows are that array

    @staticmethod
    def find(argument: Floats, cells: Grouping) -> Grid | None:
        size, most = len(argument) // cells.count, _EMPTIEST * len(argument) // cells.count
        if size * cells.count == len(argument):
            table = argument.reshape(-1, size)
            if (table[-1] == table[0]).all() and (table == table[0]).all() and cells.is_in_equal_runs:
                return Grid(table[0].copy(), cells.count, None) if cells.count > 1 else None
        points = np.unique(argument[:: max(1, len(argument) // (20 * most + 1)) | 1])
        if len(points) > most or cells.count == 1:
            return None
        positions = _located(points, argument)
        if len(missed := argument[points.take(positions, mode="clip") != argument]):
            if len(points := np.union1d(points, missed)) > most:
                return None
            positions = _located(points, argument)
        return Grid(points, cells.count, positions + cells.codes * len(points))

    def gathered(self, values: Floats) -> Floats:
        """The rows' totals at each point in each cell: (points, cells, or 1 if all are alike)."""
        if self.positions is None:
            return np.full((len(self.points), 1), values[0]) if len(values) == 1 else values.reshape(self.cells, -1).T
        table = np.full(self.cells * len(self.points), 0.0)
        np.add.at(table, self.positions, values if len(values) > 1 else values[0])
        return table.reshape(self.cells, -1).T

    def scattered(self, table: Floats) -> Floats:
        """Each row's value, from a (cells, points) array."""
        return table.ravel() if self.positions is None else table.take(self.positions)
