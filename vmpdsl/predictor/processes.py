"""A predictor with processes in it: η = C c + Σ B e, where c is what the scores and the coefficients make.

`families/process.py` has q(e | c). Here it is joined to the other nodes: their moments pass through it to the rows, and
the rows' quadratic comes back through it to them, as one with dense statistics.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, Ints, Latest, slices
from vmpdsl.bases.process import ProcessBasis
from vmpdsl.families.banded import DenseInverse, band_of_product
from vmpdsl.families.base import Density, State
from vmpdsl.families.packed import triangle
from vmpdsl.families.process import Conditional, DataForm, Nesting, Processes
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.dense import DensePredictor, DenseQuadratic
from vmpdsl.predictor.design import Block, Design
from vmpdsl.predictor.predictor import Predictor, Quadratic

_CHUNK = 200_000  # numbers in a working array, which then fits the cache
_ALIKE = 1e-13  # the relative difference below which two cells' statistics are the same but for rounding


class Moments(NamedTuple):
    """Of each cell's whole vector v = (c, e...). The covariances are averages over each kind of cell."""

    means: Floats  # (cells, columns)
    kinds: Grouping
    covariances: Floats  # (kinds, the entries of the design's band)


class Linkage:
    """All that joins the processes of one predictor to its other nodes. It has no hold on the rows."""

    def __init__(self, node: str, dense: DensePredictor, nesting: Nesting) -> None:
        self.node, self.dense, self.nesting = node, dense, nesting
        self.reads = (dense.node, *dense.weights.edges, node)
        self.later, self.earlier = np.nonzero(np.tril(nesting.entry < nesting.entry[-1, 0]))
        self._twice = np.where(self.later == self.earlier, 1.0, 2.0)
        self._moments, self._coefficients = Latest(self._find_moments), Latest(self.coefficients_of)
        self.gradient = Latest(self._find_gradient)

    def moments(self, q: State) -> Moments:
        return self._moments(*map(q.__getitem__, self.reads))

    def _find_moments(self, *densities: Density) -> Moments:
        q: State = dict(zip(self.reads, densities, strict=True))
        processes: Processes = q[self.node]
        is_apart = self.dense.units is not None  # beside latent classes, each cell has a weight of its own
        if is_apart or processes.reduced is None or getattr(processes.data, "nesting", None) is not self.nesting:
            return self.cell_moments(q, self.dense.curve_covariances(q))
        return self.kind_moments(q, processes.reduced.kinds)

    def kind_moments(self, q: State, kinds: Grouping) -> Moments:
        """For kinds of cell whose processes share A and H."""
        return self._pushed(q, kinds, self.dense.curve_covariances(q, kinds))

    def cell_moments(self, q: State, covariances: Floats) -> Moments:
        """With no cell averaged with another, and with these covariances of c."""
        return self._pushed(q, Grouping.each(covariances.shape[1]), covariances)

    def _pushed(self, q: State, kinds: Grouping, packed: Floats) -> Moments:
        """Cov(e, x) = −A Cov(x), and Cov(e) = A Cov(x) Aᵀ + H⁻¹."""
        nesting, innermost = self.nesting, q[self.node].levels[-1]
        start, width = nesting.starts[-2], nesting.widths[-1]
        is_rest, is_own = self.later < start, self.earlier >= start
        positions = np.where(is_own, self.earlier - start, self.later - start * ~is_rest)
        positions = positions * np.where(is_own, width, start) + np.where(
            is_own, self.later - self.earlier, self.earlier
        )
        entries = np.empty((kinds.count, len(self.later)))
        for chunk, rest in self._outer_covariances(q, kinds.member, packed):
            own = innermost.kinds.codes[nesting.units[-1].codes[kinds.member[chunk]]]
            slopes = innermost.slopes_at(own, start)
            cross = slopes @ rest
            band = band_of_product(cross, slopes, width) + innermost.covariance.band(width)[own]
            for chosen, values, sign in ((is_rest, rest, 1), (~is_rest & ~is_own, cross, -1), (is_own, band, 1)):
                entries[chunk, chosen] = sign * values.reshape(len(values), -1).take(positions[chosen], axis=1)
        return Moments(q[self.node].means(nesting, self.dense.curve_means(q)), kinds, entries)

    def _outer_covariances(self, q: State, cells: Ints, packed: Floats) -> Iterator[tuple[slice, Floats]]:
        """For some of these cells at a time, the covariance of c and all the processes but the innermost."""
        nesting, step = self.nesting, _CHUNK // max(1, self.nesting.starts[-1] * self.nesting.starts[-2])
        for chunk in slices(0, len(cells), step):
            covariance = np.ascontiguousarray(packed[:, chunk].T).take(triangle(nesting.starts[0]).position, axis=1)
            for level, units in zip(q[self.node].levels[:-1], nesting.units, strict=False):
                own = level.kinds.codes[units.codes[cells[chunk]]]
                slopes = level.slopes_at(own, covariance.shape[1])
                cross = -slopes @ covariance
                covariance = np.block([[covariance, cross.mT], [cross, _dense(level, own) - cross @ slopes.mT]])
            yield chunk, covariance

    def coefficients(self, q: State) -> Floats:
        return self._coefficients(self.moments(q))

    def coefficients_of(self, moments: Moments, with_means: bool = True) -> Floats:
        """What multiplies each statistic in E Σ (w η² + 2 h η + k): (entries, cells)."""
        means, band = moments.means.T * with_means, len(self.later)
        coefficients = np.ones((band + len(means) + 1, means.shape[1]))
        products = means[self.later] * means[self.earlier] + moments.covariances[moments.kinds.codes].T
        coefficients[:band], coefficients[band:-1] = products * self._twice[:, None], 2 * means
        return coefficients

    def _find_gradient(self, statistics: Floats, moments: Moments) -> Floats:
        """G E v + l, which is half the gradient of each cell's quadratic: (cells, columns)."""
        band, means, kinds = len(self.later), moments.means, moments.kinds
        product = statistics[band:-1].copy()
        if kinds.is_identity:
            values = statistics[:band] * (self._twice[:, None] / 2)
            for sums, others in zip(self._sums, (self.earlier, self.later), strict=True):
                product += sums @ (values * means.T[others])
            return product.T
        pattern = self._pattern
        for cell, cells in zip(kinds.member, kinds.items, strict=True):
            matrix = sparse.csr_array((statistics[pattern.data, cell], pattern.indices, pattern.indptr), pattern.shape)
            own = slice(None) if kinds.count == 1 else cells
            product[:, own] += matrix @ means[own].T
        return product.T

    @cached_property
    def _pattern(self) -> Any:
        """G as a sparse matrix that holds each entry's position among the statistics."""
        entry = self.nesting.entry[:-1, :-1]
        used = np.nonzero(entry < len(self.later))
        return sparse.csr_array((entry[used], used), entry.shape)

    @cached_property
    def _sums(self) -> list[Any]:
        """From the band's entries to their rows, and to their columns."""
        entries, shape = np.arange(len(self.later)), (self.nesting.starts[-1], len(self.later))
        return [sparse.csr_array((np.ones(len(entries)), (own, entries)), shape) for own in (self.later, self.earlier)]

    def expected(self, statistics: Floats, moments: Moments) -> Floats:
        """Of each cell's quadratic: its value at E v, plus tr(G Cov v)."""
        band, kinds = len(self.later), moments.kinds
        if kinds.is_identity:
            return np.einsum("ec,ec->c", statistics, self._coefficients(moments))
        traces = np.einsum("ek,ke,e->k", statistics[:band, kinds.member], moments.covariances, self._twice)
        at_means = np.vecdot(moments.means, self.gradient(statistics, moments) + statistics[band:-1].T)
        return at_means + statistics[-1] + traces[kinds.codes]


def _dense(level: Conditional, kinds: Ints) -> Floats:
    if isinstance(level.covariance, DenseInverse):
        return level.covariance.values[kinds]
    size = level.offsets.shape[1]
    return level.covariance.at(kinds).times(np.broadcast_to(np.eye(size), (len(kinds), size, size)))


class ProcessPredictor(Predictor):
    """Its own `design` has the columns of c, as any predictor's does. `whole` has the processes' after them."""

    def __init__(self, plain: Predictor, whole: Design, linkage: Linkage) -> None:
        super().__init__(plain.node, plain.design, plain.slots, plain.weights, plain.groups, plain.offset, plain.units)
        self._whole, self.linkage = whole, linkage

    @staticmethod
    def of(
        plain: Predictor, node: str, blocks: Sequence[Block], units: Sequence[Grouping], lags: Sequence[Sequence[bool]]
    ) -> ProcessPredictor:
        """Each process has a block and each cell's unit. `lags` is (the plain design's blocks, processes)."""
        design = plain.design
        whole, dense = (
            Design([*design.blocks, *blocks], design.cells),
            Design(design.blocks, design.cells, is_dense=True),
        )
        lagging = np.reshape(lags, (-1, len(blocks))).astype(bool).repeat(np.diff(design.starts), axis=0).T
        widths = tuple(block.basis.band_width for block in blocks if isinstance(block.basis, ProcessBasis))
        nesting = Nesting(whole.entry, whole.starts[len(design.blocks) :], tuple(units), tuple(lagging), widths)
        of_curves = DensePredictor(
            plain.node, dense.without_rows(), plain.slots, plain.weights, plain.groups, np.zeros(0), plain.units
        )
        return ProcessPredictor(plain, whole, Linkage(node, of_curves, nesting))

    @property
    def whole(self) -> Design:
        return self._whole

    @cached_property
    def reads(self) -> tuple[str, ...]:
        return self.linkage.reads

    def without_rows(self) -> ProcessPredictor:
        return ProcessPredictor(super().without_rows(), self.whole.without_rows(), self.linkage)

    def quadratic(self, statistics: Floats) -> Quadratic:
        return ProcessQuadratic(self, statistics)

    def moments(self, q: State) -> tuple[Floats, Floats]:
        linkage, moments = self.linkage, None
        if (reduced := q[linkage.node].reduced) is not None and not reduced.kinds.is_identity:
            moments = linkage.cell_moments(q, linkage.dense.curve_covariances(q))
        mean, square = self.whole.moments(linkage.coefficients_of(moments) if moments else linkage.coefficients(q))
        return mean, np.maximum(square - mean**2, 0)

    @property
    def of_curves(self) -> Predictor:
        return self.linkage.dense

    def cell_means(self, q: State) -> Floats:
        return self.linkage.moments(q).means.T

    def cell_variances(self, q: State, coefficients: Floats) -> Floats:
        halves = triangle(self.design.starts[-1]).halves
        moments = self.linkage.cell_moments(q, coefficients[: len(halves)] * halves[:, None])
        return self.linkage.coefficients_of(moments, with_means=False)


class ProcessQuadratic(Quadratic):
    """Its statistics are those of the whole design."""

    predictor: ProcessPredictor

    def __init__(self, predictor: ProcessPredictor, statistics: Floats) -> None:
        super().__init__(predictor, statistics)
        self._linkage = predictor.linkage
        self._expected = Latest(lambda moments: self._linkage.expected(self.statistics, moments))
        self._last: tuple[Processes, Floats, Quadratic] | None = None

    @cached_property
    def _alike(self) -> Grouping | None:
        """The cells that have one pattern of times, if there are few patterns. Two random projections tell."""
        if not self.statistics[-1].any():  # a response's has no constant, and its weights change from cell to cell
            return None
        band, cells = self.statistics[: self.predictor.whole.band], self.statistics.shape[1]
        marks: Floats = np.random.default_rng(0).random((2, len(band))) @ band
        marks = np.round(marks / (np.abs(marks).max() * _ALIKE or 1.0))
        distinct, codes = np.unique(marks[0] + 1j * marks[1], return_inverse=True)
        return Grouping(codes, len(distinct)) if 2 * len(distinct) <= cells else None

    def form(self, q: State, scale: Floats | float) -> DataForm:
        linkage, scale = self._linkage, np.atleast_1d(scale)
        return DataForm(linkage.nesting, self.statistics, scale, linkage.dense.curve_means(q), self._alike)

    def message(self, node: str, q: State, scale: Floats | float = 1.0) -> Any:
        """To any node but the processes', it has them integrated out, under the priors that their q has."""
        return self.form(q, scale) if node == self._linkage.node else self.reduced(q, scale)[0].message(node, q)

    def reduced(self, q: State, scale: Floats | float) -> tuple[Quadratic, Floats]:
        processes, scale = q[self._linkage.node], np.atleast_1d(scale)
        if self._last is None or self._last[0] is not processes or not np.array_equal(self._last[1], scale):
            own = processes.reduce(DataForm(self._linkage.nesting, self.statistics, scale, None))
            self._last = processes, scale, DenseQuadratic(self._linkage.dense, own)
        return self._last[2], np.ones(1)

    def total(self, q: State) -> float:
        linkage = self._linkage
        if self._alike is not None and all(
            own.slopes is None and own.kinds.count == 1 for own in q[linkage.node].levels
        ):
            return float(linkage.expected(self.statistics, linkage.kind_moments(q, self._alike)).sum())  # at a start
        return float(self.by_cell(q).sum())

    def by_cell(self, q: State) -> Floats:
        return self._expected(self._linkage.moments(q))


def together(parts: Sequence[tuple[Quadratic, Floats]]) -> Sequence[tuple[Quadratic, Floats]]:
    """Processes are integrated out of a likelihood's whole quadratic, so its parts are first added up."""
    if len(parts) < 2 or not isinstance(parts[0][0], ProcessQuadratic):
        return parts
    total = np.sum([own.statistics * scale for own, scale in parts], axis=0)
    total[-1] = 0  # no message needs it, and without it no cells are taken to be alike
    return [(parts[0][0].predictor.quadratic(total), np.ones(1))]
