"""The edge to a predictor η = offset + Σ weight × function(argument).

A weight is 1 or a score, and a function is a block of design columns times global coefficients
(or times 1, if it is known). Rows that share every latent variable form a cell. Any quadratic in
η is then the cells' statistics, contracted with the second moments of the coefficients on one
side and of the weights on the other: one matrix product for each direction.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from vmpdsl.arrays import Floats, Ints, Latest
from vmpdsl.edges.gaussian import Joint
from vmpdsl.edges.weights import weighted
from vmpdsl.families.base import Density, State
from vmpdsl.families.gaussian import Form, Gaussian
from vmpdsl.families.nested import PathForm
from vmpdsl.families.packed import triangle, unpack
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.design import Design

_BY_BLOCKS = 100  # columns, from which a product with a block diagonal matrix is quicker block by block


@dataclass(frozen=True, eq=False)
class Slot:
    """One term: `weight` is its position among the weights, 0 being the constant 1."""

    block: int
    weight: int
    index: Ints  # (columns, groups) into (1, θ); all 0 for a known function


def _is_shared(scale: Floats | float) -> bool:
    return isinstance(scale, float) or len(scale) == 1


class Predictor:
    """Cells that use the same copies of the coefficients form a group, and are adjacent.

    In the graph of one latent class, `units` has each cell's.
    """

    def __init__(
        self,
        node: str,
        design: Design,
        slots: Sequence[Slot],
        weights: Joint,
        groups: Grouping,
        offset: Floats,
        units: Ints | None = None,
    ) -> None:
        self.node, self.design, self.slots, self.weights, self.offset = node, design, slots, weights, offset
        self.groups, self.units = groups, units
        edges = np.searchsorted(groups.codes, np.arange(groups.count + 1))
        self.ranges = [slice(a, b) for a, b in pairwise(edges)]

        # The slots' coefficients side by side, and last the 1 that multiplies h and k.
        sizes = [len(slot.index) for slot in slots]
        self.starts = np.cumsum([0, *sizes])
        self.index = np.vstack([*(slot.index for slot in slots), np.zeros(groups.count, dtype=np.intp)]).T
        self._to_local = np.eye(self.index.shape[1])
        self.columns = columns = np.full(self.index.shape[1], design.starts[-1])
        for start, size, slot in zip(self.starts, sizes, slots, strict=False):
            own = slice(start, start + size)
            columns[own] = design.starts[slot.block] + np.arange(size)
            if (basis := design.blocks[slot.block].basis) is not None:
                self._to_local[own, own] = basis.to_local
        self._weight = weight = np.repeat([*(slot.weight for slot in slots), 0], [*sizes, 1])

        self.pairs = triangle(weights.size)
        self._shape = (groups.count, design.entries + 1, len(self.pairs.down))
        entry = design.entry.take(columns, 0).take(columns, 1)
        position = entry * self._shape[2] + self.pairs.position.take(weight, 0).take(weight, 1)
        self._positions = position + (np.arange(groups.count) * self._shape[1] * self._shape[2])[:, None, None]
        self._coupling = Latest(self._couple)
        self._packed = Latest(self._pack)

    def without_rows(self) -> Predictor:
        return Predictor(self.node, self.design.without_rows(), self.slots, self.weights, self.groups, np.zeros(0))

    @cached_property
    def reads(self) -> tuple[str, ...]:
        """The nodes that its moments are made from."""
        return self.node, *self.weights.edges

    @cached_property
    def nodes(self) -> frozenset[str]:
        """Those of them that it sends messages to."""
        return frozenset(self.reads[not self.index.any() :])

    # `ProcessPredictor` has more columns than those of the slots, and answers these for itself.

    @property
    def whole(self) -> Design:
        """The design with every column."""
        return self.design

    def quadratic(self, statistics: Floats) -> Quadratic:
        """From the whole design's statistics."""
        return Quadratic(self, statistics)

    @property
    def of_curves(self) -> Predictor:
        """The predictor of `Quadratic.reduced`."""
        return self

    def cell_means(self, q: State) -> Floats:
        """The mean of what multiplies each column of the whole design: (columns, cells)."""
        return self.by_cell(self.coupling(q)[:, self.design.band : -1], self.packed(q)) / 2

    def cell_variances(self, q: State, coefficients: Floats) -> Floats:
        """What multiplies each statistic of the whole design in Var η, from the same for `of_curves`."""
        return coefficients

    def _couple(self, coefficients: Gaussian) -> Floats:
        second = coefficients.second_moment.take(
            self.index[:, :, None] * len(coefficients.second_moment) + self.index[:, None]
        )
        second = self._changed(second, self._to_local)
        total = np.bincount(self._positions.ravel(), second.ravel(), math.prod(self._shape))
        return total.reshape(self._shape)[:, :-1]

    def _changed(self, matrices: Floats, change: Floats) -> Floats:
        """change @ matrix @ changeᵀ for each, where `change` has one block for each slot. It may overwrite them."""
        if len(change) < _BY_BLOCKS:
            return change @ matrices @ change.T
        for own in map(slice, self.starts, self.starts[1:]):
            matrices[:, own] = change[own, own] @ matrices[:, own]
            matrices[:, :, own] = matrices[:, :, own] @ change[own, own].T
        return matrices

    def coupling(self, q: State) -> Floats:
        """What multiplies each statistic and each pair of weights: (groups, entries, pairs)."""
        return self._coupling(q[self.node])

    def _pack(self, *scores: Density) -> Floats:
        packed = self.weights.packed(dict(zip(self.weights.edges, scores, strict=True)))
        cells = self.design.cells.count
        return packed if packed.shape[1] == cells else np.broadcast_to(packed, (len(packed), cells))

    def packed(self, q: State) -> Floats:
        """The expected product of each pair of weights: (pairs, cells)."""
        return self._packed(*map(q.__getitem__, self.weights.edges))

    def by_cell(self, matrices: Floats, columns: Floats, scale: Floats | float | None = None) -> Floats:
        """Each cell's column, times its group's matrix and its scale."""
        if scale is not None and _is_shared(scale):
            matrices, scale = matrices * scale, None
        result = np.empty((matrices.shape[1], columns.shape[1]))
        for matrix, cells in zip(matrices, self.ranges, strict=True):
            np.matmul(matrix, columns[:, cells], out=result[:, cells])
        return result if scale is None else np.multiply(result, scale, out=result)

    def by_group(self, left: Floats, right: Floats) -> Floats:
        """Σ left rightᵀ over each group's cells."""
        # BLAS is a little quicker with the shorter factor first.
        return np.array([(right[:, cells] @ left[:, cells].T).T for cells in self.ranges])

    def moments(self, q: State) -> tuple[Floats, Floats]:
        """The mean and variance in each row of η less its offset."""
        mean, square = self.design.moments(self.by_cell(self.coupling(q), self.packed(q)))
        return mean, np.maximum(square - mean**2, 0)

    def row_means(self, q: State) -> Floats:
        """The first of those alone."""
        return self.whole.means(self.cell_means(q))

    def row_weights(self, weights: Floats) -> Floats:
        """From the units'."""
        return self.design.cells.spread(weights[self.units])

    def to_coefficients(self, totals: Floats) -> Form:
        padded = np.zeros(self._shape)
        padded[:, :-1] = totals
        matrix = self._changed(padded.take(self._positions), self._to_local.T)
        return Form(matrix.transpose(1, 2, 0), self.index.T)

    def means(self, q: State) -> Floats:
        """Each weight's mean: (weights, cells)."""
        return self.packed(q)[self.pairs.position[0]]

    def means_packed(self, q: State) -> Floats:
        """As `packed`, if the weights were certain."""
        means = self.means(q)
        return means[self.pairs.down] * means[self.pairs.across]

    def gram(self, statistics: Floats, scale: Floats) -> Floats:
        """Σ scale × c cᵀ between the slots' columns, whatever their weights: (groups, size, size)."""
        totals = self.by_group(statistics, scale[None])[..., 0]
        padded = np.column_stack([totals, np.zeros(len(totals))])
        change = linalg.block_diag(self.design_to_local, 1)
        return (change.T @ padded[:, self.design.entry] @ change)[:, self.columns[:, None], self.columns]

    def pulls(self, statistics: Floats, q: State, scale: Floats) -> Floats:
        """In each cell, scale × Σ w c cᵀ times the mean curve that each weight multiplies, the first less Σ h c.

        An array of (weights, the design's columns, cells); `slot_columns` picks a slot's out of those.
        """
        coefficients = q[self.node].second_moment[0, self.index] @ self._to_local.T
        shape = (len(coefficients), self.weights.size, len(self.design_to_local), self.design.entries + 1)
        matrices = np.bincount(self._pull_positions.ravel(), np.repeat(coefficients, shape[2]), math.prod(shape))
        matrices = self.design_to_local.T @ matrices.reshape(shape)[..., :-1]
        pulls = self.by_cell(matrices.reshape(shape[0], -1, self.design.entries), statistics, scale)
        return pulls.reshape(*shape[1:3], statistics.shape[1])

    def mean_pulls(self, statistics: Floats, q: State, scale: Floats) -> Floats:
        """Those at the weights' means, added up: scale × Σ w c (E η − y) in each cell, as (columns, cells)."""
        curves = self.by_cell(self.mean_curves(q).mT, self.means(q))
        pulls = statistics[self.design.band : -1].copy()
        for column, entries in enumerate(self.design.entry[:-1, :-1]):
            used = np.flatnonzero(entries < self.design.band)
            pulls[column] += np.einsum("pc,pc->c", statistics[entries[used]], curves[used])
        return self.design_to_local.T @ pulls * scale

    @cached_property
    def _pull_positions(self) -> Ints:
        size, width = len(self.design_to_local), self.design.entries + 1
        rows = (np.arange(self.groups.count)[:, None] * self.weights.size + self._weight)[..., None] * size + np.arange(
            size
        )
        return rows * width + self.design.entry[self.columns, :size]

    @cached_property
    def design_to_local(self) -> Floats:
        matrix = np.eye(self.design.starts[-1])
        for start, block in zip(self.design.starts, self.design.blocks, strict=False):
            if block.basis is not None:
                matrix[start : start + block.size, start : start + block.size] = block.basis.to_local
        return matrix

    @cached_property
    def slot_columns(self) -> list[slice]:
        return [slice(*self.design.starts[slot.block : slot.block + 2]) for slot in self.slots]

    @cached_property
    def slot_sets(self) -> list[tuple[Ints, slice, Ints]]:
        """Of slots on one block that share no coefficient: their weights, columns and entries of (1, θ)."""
        sets: dict[tuple[int, int], list[int]] = {}
        uses = Counter[tuple[int, int]]()
        for n, slot in enumerate(self.slots):
            if slot.index.any():
                uses[key := (slot.block, slot.index[0, 0])] += 1
                sets.setdefault((slot.block, uses[key]), []).append(n)
        return [
            (
                np.array([self.slots[n].weight for n in own]),
                self.slot_columns[own[0]],
                np.concatenate([self.slots[n].index[:, 0] for n in own]),
            )
            for own in sets.values()
        ]

    def curves(self, vectors: Floats) -> Floats:
        """For columns in (1, θ), the B-spline coefficients that each weight multiplies.

        An array of (groups, weights, the design's columns, vectors).
        """
        curves = np.zeros((self.groups.count, self.weights.size, self.design.starts[-1], vectors.shape[1]))
        for slot, columns in zip(self.slots, self.slot_columns, strict=True):
            curves[:, slot.weight, columns] += vectors[slot.index.T]
        return self.design_to_local @ curves

    def mean_curves(self, q: State) -> Floats:
        """Those at the coefficients' means: (groups, weights, the design's columns)."""
        return self.curves(q[self.node].second_moment[:1].T)[..., 0]


class Quadratic:
    """Σ over rows of scale × (w η² - 2 h η + k), where the scale is constant within a cell."""

    @staticmethod
    def of_rows(predictor: Predictor, w: Floats, h: Floats, constants: Floats | None = None) -> Quadratic:
        return predictor.quadratic(predictor.whole.statistics(w, h, constants))

    def __init__(self, predictor: Predictor, statistics: Floats) -> None:
        self.predictor, self.statistics = predictor, statistics
        self._remember()

    def _remember(self) -> None:
        self._by_cell, self._totals = Latest(self._expect_by_cell), Latest(self._sum_by_group)
        self._total = Latest(lambda coupling, packed: float(np.vdot(self._totals(packed), coupling)))

    def _sum_by_group(self, packed: Floats) -> Floats:
        """Σ over each group's cells of the statistics times each pair of weights."""
        return self.predictor.by_group(self.statistics, packed)

    def message(self, node: str, q: State, scale: Floats | float = 1.0) -> Form | PathForm:
        """The message of exp(-quadratic / 2)."""
        predictor = self.predictor
        if node != predictor.node:
            return predictor.weights.packed_message(node, self._forms(q, scale), q)
        if _is_shared(scale := weighted(np.atleast_1d(scale), predictor.units, q)):
            return predictor.to_coefficients(self._totals(predictor.packed(q)) * scale)
        return predictor.to_coefficients(self._sum_by_group(predictor.packed(q) * scale))

    def reduced(self, q: State, scale: Floats) -> tuple[Quadratic, Floats]:
        """As the scores and the coefficients see it, with any processes integrated out; and its scale."""
        return self, scale

    def _forms(self, q: State, scale: Floats | float) -> Floats:
        """The quadratic as one in each cell's weights, packed."""
        coupling = self.predictor.coupling(q) * self.predictor.pairs.halves
        return self.predictor.by_cell(coupling.swapaxes(1, 2), self.statistics, scale)

    def pulls(self, q: State, scale: Floats) -> Floats:
        return self.predictor.pulls(self.statistics, q, scale)

    def between_weights(self, q: State, scale: Floats | float) -> Floats:
        return unpack(self._forms(q, scale))

    def total(self, q: State) -> float:
        """The expectation, unscaled, over all cells."""
        return self._total(self.predictor.coupling(q), self.predictor.packed(q))

    def by_cell(self, q: State) -> Floats:
        """The expectation, unscaled, in each cell."""
        return self._by_cell(self.predictor.coupling(q), self.predictor.packed(q))

    def _expect_by_cell(self, coupling: Floats, packed: Floats) -> Floats:
        return np.einsum("pc,pc->c", self.predictor.by_cell(coupling.swapaxes(1, 2), self.statistics), packed)
