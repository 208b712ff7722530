"""The columns that a predictor's rows are made of, and their sums within cells."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, Ints, is_one, part
from vmpdsl.bases.base import Basis, overlaps
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.grid import Grid

_CHUNK = 32_768  # rows whose products fit the cache
_SPARSE_PRODUCTS = 400_000  # statistics times points of a grid, past which most products are 0 and are left out
_KEPT_PRODUCTS = 40_000_000  # past this many numbers, products are made again at each visit


Products = Iterator[tuple[Ints, Floats]]  # for each row, a flat position among the statistics and what it adds there


@dataclass(frozen=True, eq=False)
class Block:
    """A known multiplier times a spline basis at an argument, or the multiplier alone."""

    multiplier: Floats  # one value for each row, or one for all
    basis: Basis | None = None
    argument: Floats | None = None

    @property
    def size(self) -> int:
        return 1 if self.basis is None else self.basis.size

    @property
    def columns(self) -> Ints:
        """The columns that are not zero on each piece of the argument's range: (columns, pieces)."""
        return np.zeros((1, 1), dtype=np.intp) if self.basis is None else self.basis.columns

    def local(self, rows: slice) -> tuple[Ints, Floats]:
        """Each of some rows' piece, and the values of its `columns`. A last axis of 1 serves every row."""
        multiplier = part(self.multiplier, rows)
        if self.basis is None or self.argument is None:
            return np.zeros(1, dtype=np.intp), multiplier[None]
        pieces, heights = self.basis.local(self.argument[rows])
        return pieces, heights if is_one(multiplier) else heights * multiplier

    def dense(self, rows: int) -> Floats:
        """Every column in every row: (columns, rows)."""
        table, (pieces, heights) = np.zeros((self.size, rows)), self.local(slice(None))
        table[self.columns[:, pieces], np.arange(rows)] = heights
        return table

    def is_beside(self, other: Block) -> bool:
        """Whether every row is on the same piece in both."""
        return self.basis is other.basis and self.argument is other.argument

    def overlaps(self, other: Block) -> Floats:
        """Which of this block's columns can be non-zero in the same row as which of the other's."""
        if self.basis is None or other.basis is None or self.argument is not other.argument:
            return np.ones((self.size, other.size), dtype=bool)
        return self.basis.overlaps if self.is_beside(other) else overlaps(self.basis, other.basis)


class Design:
    """Each row has a sparse vector c of B-spline values, and belongs to one cell.

    A cell's *statistics* are the band of Σ w c cᵀ, then -Σ h c, then Σ k: the coefficients of
    the quadratic Σ (w η² - 2 h η + k) in η = cᵀb. A last column stands for the 1 that h and k
    multiply, and `entry[p, q]` is the position of columns p and q among the statistics.
    """

    def __init__(self, blocks: Sequence[Block], cells: Grouping, is_dense: bool = False) -> None:
        """If `is_dense`, it has a statistic even for two columns that no row has both of."""
        self.blocks, self.cells = blocks, cells
        self.starts = np.cumsum([0, *(block.size for block in blocks)])
        size = int(self.starts[-1])
        used = np.ones((size + 1, size + 1), dtype=bool)
        if blocks and not is_dense:
            used[:size, :size] = np.block([[a.overlaps(b) for b in blocks] for a in blocks])
        later, earlier = np.nonzero(np.tril(used))
        self.entries = len(later)
        self.entry = np.full(used.shape, self.entries)  # one past the end stands for a zero
        self.entry[later, earlier] = self.entry[earlier, later] = np.arange(self.entries)
        self.band = self.entries - size - 1  # how many of the statistics are Σ w c cᵀ
        self._kept: list[_Sparse] | None = None

    @cached_property
    def grid(self) -> Grid | None:
        """Rows share their columns if those depend on one argument, and that has few values.

        Sums over rows are then matrix products. `benchmarks special` shows that making a dense fit some times quicker.
        """
        arguments = {id(block.argument): block.argument for block in self.blocks if block.argument is not None}
        if len(arguments) != 1 or any(len(block.multiplier) > 1 for block in self.blocks):
            return None
        return Grid.find(next(iter(arguments.values())), self.cells)

    @cached_property
    def at_points(self) -> Floats:
        """c at each point of the grid: (columns, points)."""
        return self._of_points.dense()

    @cached_property
    def _of_points(self) -> Design:
        """With one cell, and a row for each point of the grid."""
        assert self.grid is not None
        design, points = copy.copy(self), self.grid.points
        design.blocks = [replace(block, argument=None if block.argument is None else points) for block in self.blocks]
        design.cells, design.grid = Grouping(np.zeros(len(points), dtype=np.intp), 1), None
        vars(design).pop("_positions", None)
        return design

    def dense(self) -> Floats:
        """c in each row: (columns, rows)."""
        return np.vstack([block.dense(self.cells.size) for block in self.blocks])

    @cached_property
    def _squares_at_points(self) -> Floats:
        later, earlier = np.nonzero(np.tril(self.entry < self.band))
        if len(later) * self.at_points.shape[1] < _SPARSE_PRODUCTS:
            return self.at_points[later] * self.at_points[earlier]
        return _Sparse.of(self._of_points._products(slice(None))[0], (self.at_points.shape[1], self.band)).by_position

    def without_rows(self) -> Design:
        """One that can read statistics, but no longer make them."""
        design = copy.copy(self)
        design.blocks = [replace(block, multiplier=np.zeros(0), argument=None) for block in self.blocks]
        design.cells, design.grid, design._kept = Grouping(np.zeros(0, dtype=np.intp), self.cells.count), None, None
        return design

    def keep_products(self) -> None:
        """For rows that will be visited often: makes each visit two products with a sparse matrix.

        `benchmarks special` shows it saving over a quarter of a binary fit's time.
        """
        rows, nonzero = self.cells.size, sum(len(block.columns) for block in self.blocks)
        if self.grid is None and nonzero and rows * nonzero**2 < _KEPT_PRODUCTS:
            shape = rows, self.entries * self.cells.count
            self._kept = [_Sparse.of(products, shape) for products in self._products(slice(None))]

    def _chunks(self) -> list[slice]:
        return [slice(start, start + _CHUNK) for start in range(0, self.cells.size, _CHUNK)]

    @cached_property
    def _positions(self) -> tuple[dict[tuple[int, int], Ints], list[Ints]]:
        """Where the statistics of each pair of blocks' `columns` begin, and those of each block's alone.

        The last axis runs over the pieces that the two blocks share, or else over each pair of their pieces.
        """
        columns = [start + block.columns for start, block in zip(self.starts, self.blocks, strict=False)]
        positions, between = self.entry * self.cells.count, {}
        for a, b in combinations_with_replacement(range(len(columns)), 2):
            if self.blocks[a].is_beside(self.blocks[b]):
                between[a, b] = positions[columns[a][:, None], columns[b]]
            else:
                crossed = positions[columns[a][:, None, :, None], columns[b][:, None]]
                between[a, b] = crossed.reshape(*crossed.shape[:2], -1)
        return between, [positions[-1][own] for own in columns]

    def _products(self, rows: slice) -> tuple[Products, Products]:
        """Those of c cᵀ, and those of c."""
        (between, alone), cells = self._positions, self.cells.codes[rows]
        found = [block.local(rows) for block in self.blocks]

        def quadratic() -> Products:
            for (a, b), positions in between.items():
                (pieces, left), (others, right) = found[a], found[b]
                if not self.blocks[a].is_beside(self.blocks[b]):
                    pieces = pieces * self.blocks[b].columns.shape[1] + others
                for p, q in np.ndindex(positions.shape[:2]):
                    if a < b or p <= q:
                        yield positions[p, q].take(pieces) + cells, left[p] * right[q]

        def linear() -> Products:
            for positions, (pieces, heights) in zip(alone, found, strict=True):
                yield from ((own.take(pieces) + cells, row) for own, row in zip(positions, heights, strict=True))

        return quadratic(), linear()

    def statistics(self, w: Floats, h: Floats, constants: Floats | None = None) -> Floats:
        """An array of (entries, cells). `constants` are each cell's Σ k."""
        if self.grid is not None:
            return self.statistics_of_table(self.grid.gathered(w), self.grid.gathered(h), constants, self.cells.count)
        statistics = np.full((self.entries, self.cells.count), 0.0)  # np.zeros would fault each page twice
        flat, every = statistics.reshape(-1), self.cells.size
        if self._kept is not None:
            for kept, weight in zip(self._kept, (w, h), strict=True):
                flat += kept.by_position @ np.broadcast_to(weight, every)
        else:
            for rows in self._chunks():
                for products, weight in zip(self._products(rows), (part(w, rows), part(h, rows)), strict=True):
                    for positions, values in products:
                        values = values if is_one(weight) else values * weight
                        np.add.at(flat, positions, values if len(values) > 1 else values[0])
        np.negative(statistics[self.band :], out=statistics[self.band :])
        if constants is not None:
            statistics[-1] = constants
        return statistics

    def statistics_of_table(self, w: Floats, h: Floats, constants: Floats | None, cells: int = 0) -> Floats:
        """The same from arrays of (the grid's points, any cells). One column may stand for `cells` alike."""
        statistics = np.empty((self.entries, cells or h.shape[1]))
        statistics[: self.band], statistics[self.band : -1] = self._squares_at_points @ w, -(self.at_points @ h)
        statistics[-1] = 0 if constants is None else constants
        return statistics

    def means(self, coefficients: Floats) -> Floats:
        """Each row's cᵀb, from each cell's b: (columns, cells)."""
        if self.grid is not None:
            return self.grid.scattered(coefficients.T @ self.at_points)
        flat, means = coefficients.ravel(), np.zeros(self.cells.size)
        for rows in self._chunks():
            for positions, values in self._products(rows)[1]:
                means[rows] += flat.take(positions - self.band * self.cells.count) * values
        return means

    def moments(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """Each row's E η and E η², from what multiplies each statistic in E Σ (w η² + 2 h η)."""
        if self.grid is not None:
            square = self.grid.scattered(coefficients[: self.band].T @ self._squares_at_points)
            return self.grid.scattered(coefficients[self.band : -1].T @ (self.at_points / 2)), square
        flat = coefficients.reshape(-1)
        if self._kept is not None:
            square, twice_mean = (kept.by_row @ flat for kept in self._kept)
        else:
            square, twice_mean = np.zeros((2, self.cells.size))
            for rows in self._chunks():
                for products, total in zip(self._products(rows), (square[rows], twice_mean[rows]), strict=True):
                    for positions, values in products:
                        total += flat.take(positions) * values
        return np.multiply(twice_mean, 0.5, out=twice_mean), square


@dataclass(frozen=True, eq=False)
class _Sparse:
    """Products as a matrix of (rows, positions), and its transpose."""

    by_row: Any
    by_position: Any

    @staticmethod
    def of(products: Products, shape: tuple[int, int]) -> _Sparse:
        positions, values = (np.stack(np.broadcast_arrays(*own), axis=1) for own in zip(*products, strict=True))
        starts = np.arange(0, positions.size + 1, positions.shape[1])
        matrix = sparse.csr_matrix((np.broadcast_to(values, positions.shape).ravel(), positions.ravel(), starts), shape)
        return _Sparse(matrix, matrix.T)
