"""The places where a predictor's functions are needed: each point of its grid in each group, or else each row."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, Ints
from vmpdsl.families.base import State
from vmpdsl.predictor.design import Block
from vmpdsl.predictor.predictor import Predictor

BySite = Callable[[Floats], Floats]  # from values for each cell, (k, cells), to sums at each site, (sites, k)


class RowSites:
    """`curves` is what each weight multiplies at each site, at the coefficients' means: (weights, sites)."""

    def __init__(self, predictor: Predictor, coefficients: Floats) -> None:
        design, self._cells = predictor.design, predictor.design.cells
        self.groups = predictor.groups.codes[self._cells.codes]
        coefficients = coefficients.swapaxes(0, 1).reshape(predictor.weights.size, -1)
        self.curves = np.zeros((len(coefficients), len(self.groups)))
        for start, block in zip(design.starts, design.blocks, strict=False):
            pieces, heights = block.local(slice(None))
            for columns, own in zip(start + block.columns, heights, strict=True):
                self.curves += coefficients.take(self.groups * design.starts[-1] + columns.take(pieces), axis=1) * own

    def arguments(self, block: Block) -> Floats:
        assert block.argument is not None
        return block.argument

    def of(self, rows: Ints) -> Ints:
        return rows

    def combined(self, weights: Floats) -> Floats:
        """Σ weight × curve in each row, from each cell's weights."""
        return np.einsum("wr,wr->r", np.broadcast_to(self._cells.spread(weights), self.curves.shape), self.curves)

    def summing(self, by_row: Floats) -> BySite:
        """Over the rows at each site, of `by_row` times their cells' values."""
        size = len(self.groups)
        table = sparse.csr_array(
            (by_row + np.zeros(size), self._cells.codes, np.arange(size + 1)), (size, self._cells.count)
        )
        return lambda by_cell: table @ by_cell.T


class GridSites:
    """The same, with no array that has both a row's axis and a weight's."""

    def __init__(self, predictor: Predictor, coefficients: Floats) -> None:
        assert predictor.design.grid is not None
        self._predictor, self._grid = predictor, predictor.design.grid
        self._by_group = coefficients @ predictor.design.at_points
        self.curves = self._by_group.swapaxes(0, 1).reshape(predictor.weights.size, -1)
        self.groups = np.arange(predictor.groups.count).repeat(len(self._grid.points))

    def arguments(self, block: Block) -> Floats:
        return np.tile(self._grid.points, self._predictor.groups.count)

    def of(self, rows: Ints) -> Ints:
        size = len(self._grid.points)
        cells, points = np.divmod(rows if self._grid.positions is None else self._grid.positions[rows], size)
        return self._predictor.groups.codes[cells] * size + points

    def combined(self, weights: Floats) -> Floats:
        table = np.empty((self._grid.cells, len(self._grid.points)))
        for curves, cells in zip(self._by_group, self._predictor.ranges, strict=True):
            np.matmul(weights[:, cells].T, curves, out=table[cells])
        return self._grid.scattered(table)

    def summing(self, by_row: Floats) -> BySite:
        table = self._grid.gathered(by_row)

        def of_group(by_cell: Floats, cells: slice) -> Floats:
            own = by_cell[:, cells]
            return table * own.sum(axis=1) if table.shape[1] == 1 else (own @ table[:, cells].T).T

        return lambda by_cell: np.vstack([of_group(by_cell, cells) for cells in self._predictor.ranges])


Sites = RowSites | GridSites


def sites_of(predictor: Predictor, q: State) -> Sites:
    coefficients = predictor.mean_curves(q)
    return (RowSites if predictor.design.grid is None else GridSites)(predictor, coefficients)
