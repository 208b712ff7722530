"""The predictor as the scores and the coefficients see it once its processes are integrated out."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.families.base import State
from vmpdsl.families.packed import triangle
from vmpdsl.families.process import Reduced
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.predictor import Predictor, Quadratic


class DensePredictor(Predictor):
    """Over a design that keeps a statistic for every pair of columns."""

    def curve_means(self, q: State) -> Floats:
        """E c: (cells, columns)."""
        return self.by_cell(self.mean_curves(q).mT, self.means(q)).T

    def curve_covariances(self, q: State, kinds: Grouping | None = None) -> Floats:
        """Cov(c), packed, in each cell or averaged over each kind: (pairs, cells or kinds)."""
        means, pairs = self.curve_means(q), triangle(self.design.starts[-1])
        coupling = self.coupling(q)[:, : len(pairs.down)]
        if kinds is None or kinds.is_identity:
            second, means = self.by_cell(coupling, self.packed(q)) * pairs.halves[:, None], means.T.copy()
            for n, row in enumerate(pairs.rows):
                second[row] -= means[n] * means[: n + 1]
            return second
        packed = self.packed(q)
        total = sum(
            own @ kinds.at(cells).sum(packed[:, cells]) for own, cells in zip(coupling, self.ranges, strict=True)
        )
        squares = np.array([(means[own].T @ means[own])[pairs.down, pairs.across] for own in kinds.items])
        return (total * pairs.halves[:, None] - squares.T) / kinds.sizes


class DenseQuadratic(Quadratic):
    """Cells of one kind share their matrix, so on a common grid the messages cost little more than the linear terms."""

    def __init__(self, predictor: DensePredictor, reduced: Reduced) -> None:
        pairs, matrix = triangle(reduced.linear.shape[1]), reduced.matrix
        self.predictor, self._kinds = predictor, reduced.kinds
        self._shared = matrix.reshape(len(matrix), -1).take(pairs.down * len(pairs.rows) + pairs.across, axis=1)
        self._matrices = matrix
        self._own = np.vstack([reduced.linear.T, reduced.constant])
        self._remember()

    @cached_property
    def statistics(self) -> Floats:  # type: ignore[override]
        return np.vstack([self._shared[self._kinds.codes].T, self._own])

    def pulls(self, q: State, scale: Floats) -> Floats:
        predictor, change = self.predictor, self.predictor.design_to_local
        curves = predictor.mean_curves(q)
        pulls = np.empty((*curves.shape[1:], self._own.shape[1]))
        for own, cells in zip(curves, predictor.ranges, strict=True):
            kinds = self._kinds.codes[cells]
            by_kind = own @ self._matrices[kinds if self._kinds.is_identity else slice(None)] @ change
            pulls[..., cells] = np.moveaxis(by_kind if self._kinds.is_identity else by_kind[kinds], 0, -1)
        pulls[0] += change.T @ self._own[:-1]
        return pulls * scale

    def _sum_by_group(self, packed: Floats) -> Floats:
        ranges, kinds = self.predictor.ranges, self._kinds
        if kinds.is_identity:
            shared = [(packed[:, cells] @ self._shared[cells]).T for cells in ranges]
        else:
            shared = [(kinds.at(cells).sum(packed[:, cells]) @ self._shared).T for cells in ranges]
        return np.concatenate([np.array(shared), self.predictor.by_group(self._own, packed)], axis=1)

    def _forms(self, q: State, scale: Floats | float) -> Floats:
        predictor, band = self.predictor, self._shared.shape[1]
        coupling = predictor.coupling(q)
        forms = predictor.by_cell(coupling[:, band:].mT, self._own)
        for own, cells in zip(coupling, predictor.ranges, strict=True):
            if self._kinds.is_identity:
                forms[:, cells] += (self._shared[cells] @ own[:band]).T
            else:
                forms[:, cells] += (self._shared @ own[:band])[self._kinds.codes[cells]].T
        return forms * predictor.pairs.halves[:, None] * scale
