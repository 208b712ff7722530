"""The columns that a predictor's rows are made of, and their sums within cells."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.data.splines import DEGREE, Basis
from vmpdsl.edges.grid import Grid
from vmpdsl.grouping import Grouping

_KEPT_PRODUCTS = 40_000_000  # past this many numbers, products are made again at each visit


@dataclass(frozen=True, eq=False)
class Block:
    """A known multiplier times a spline basis at an argument, or the multiplier alone."""

    multiplier: Floats  # one value for each row, or one for all
    basis: Basis | None = None
    argument: Floats | None = None

    @property
    def size(self) -> int:
        return 1 if self.basis is None else self.basis.size

    def local(self, rows: int) -> tuple[Ints, Floats]:
        """The numbers and values of the columns that are not zero in each row."""
        if self.basis is None or self.argument is None:
            return np.zeros((1, 1), dtype=np.intp), np.broadcast_to(self.multiplier, (1, rows))
        columns, heights = self.basis.local(self.argument)
        heights *= self.multiplier
        return columns, heights

    def overlaps(self, other: Block) -> Floats:
        """Which of this block's columns can be non-zero in the same row as which of the other's."""
        if self.basis is None or self.basis is not other.basis or self.argument is not other.argument:
            return np.ones((self.size, other.size), dtype=bool)
        apart = np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size)))
        return (np.minimum(apart, self.size - apart) if self.basis.periodic else apart) <= DEGREE


class Design:
    """Each row has a sparse vector c of B-spline values, and belongs to one cell.

    A cell's *statistics* are the band of Σ w c cᵀ, then -Σ h c, then Σ k: the coefficients of
    the quadratic Σ (w η² - 2 h η + k) in η = cᵀb. A last column stands for the 1 that h and k
    multiply, and `entry[p, q]` is the place of columns p and q among the statistics.
    """

    def __init__(self, blocks: Sequence[Block], cells: Grouping) -> None:
        self.blocks, self.cells = blocks, cells
        self.starts = np.cumsum([0, *(block.size for block in blocks)])
        size = int(self.starts[-1])
        used = np.ones((size + 1, size + 1), dtype=bool)
        if blocks:
            used[:size, :size] = np.block([[a.overlaps(b) for b in blocks] for a in blocks])
        later, earlier = np.nonzero(np.tril(used))
        self.entries = len(later)
        self.entry = np.full(used.shape, self.entries)  # one past the end stands for a zero
        self.entry[later, earlier] = self.entry[earlier, later] = np.arange(self.entries)
        self._kept: tuple[list[tuple[Ints, Floats]], ...] | None = None

    @cached_property
    def _grid(self) -> Grid | None:
        """Rows share their columns if those depend on one argument, and that has few values."""
        arguments = {id(block.argument): block.argument for block in self.blocks if block.argument is not None}
        if len(arguments) != 1 or any(len(block.multiplier) > 1 for block in self.blocks):
            return None
        return Grid.find(next(iter(arguments.values())), self.cells)

    @cached_property
    def _tables(self) -> tuple[Floats, Floats]:
        """What a unit of w, and one of -h, at each point of the grid adds to the statistics."""
        assert self._grid is not None
        points = self._grid.points
        blocks = [replace(block, argument=None if block.argument is None else points) for block in self.blocks]
        alone = Design(blocks, Grouping(np.arange(len(points)), len(points)))
        alone._grid = None
        return alone.statistics(np.ones(1), np.zeros(1)), alone.statistics(np.zeros(1), -np.ones(1))

    def release_rows(self) -> None:
        self.blocks = [replace(block, multiplier=np.zeros(0), argument=None) for block in self.blocks]
        self.cells, self._grid, self._kept = Grouping(np.zeros(0, dtype=np.intp), self.cells.count), None, None

    def _products(self, keep: bool) -> tuple[Iterable[tuple[Ints, Floats]], ...]:
        """For the quadratic and the linear part: flat places among the statistics, and values."""
        if self._kept is not None:
            return self._kept
        rows = len(self.cells.codes)
        nonzero: list[tuple[Ints, Floats]] = []
        for start, block in zip(self.starts, self.blocks, strict=False):
            columns, heights = block.local(rows)
            nonzero += zip(columns + start, heights, strict=True)
        places = self.entry * self.cells.count

        def quadratic() -> Iterator[tuple[Ints, Floats]]:
            for (p, left), (q, right) in combinations_with_replacement(nonzero, 2):
                yield places[p, q] + self.cells.codes, left * right

        linear = ((places[-1][p] + self.cells.codes, heights) for p, heights in nonzero)
        if keep and rows * len(nonzero) ** 2 < _KEPT_PRODUCTS:
            self._kept = (list(quadratic()), list(linear))
            return self._kept
        return quadratic(), linear

    def statistics(self, w: Floats, h: Floats, k: Floats | None = None) -> Floats:
        """An array of (entries, cells)."""
        if self._grid is not None:
            quadratic, linear = self._tables
            statistics = quadratic @ self._grid.gathered(w) - linear @ self._grid.gathered(h)
        else:
            statistics = np.zeros((self.entries, self.cells.count))
            for products, weight in zip(self._products(keep=False), (w, -h), strict=True):
                is_one = weight.shape == (1,) and weight[0] == 1
                for places, values in products:
                    np.add.at(statistics.reshape(-1), places, values if is_one else values * weight)
        if k is not None:
            statistics[-1] = self.cells.sum(k) if self._grid is None else self._grid.gathered(k).sum(axis=0)
        return statistics

    def moments(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Each row's E η and E η², from what multiplies each statistic in E Σ (w η² + 2 h η)."""
        if self._grid is not None:
            square, twice_mean = (self._grid.scattered(coefficients.T @ table) for table in self._tables)
            return twice_mean / 2, square
        square, twice_mean = np.zeros((2, len(self.cells.codes)))
        for products, total in zip(self._products(keep=True), (square, twice_mean), strict=True):
            for places, values in products:
                total += coefficients.take(places) * values
        return twice_mean / 2, square
