"""The edges from a process's prior to the process."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.process import ProcessBasis
from vmpdsl.families.banded import Banded, band_of, band_of_squares
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Form
from vmpdsl.families.process import PriorForm
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.processes import Linkage


@dataclass(frozen=True, eq=False)
class LocalProcess:
    """The edge to one process from its prior. There is no linkage if its predictor has no observed rows."""

    node: str
    depth: int
    count: int
    basis: ProcessBasis
    linkage: Linkage | None
    units: Ints | None = None  # see edges/weights.py

    def means(self, q: State) -> Floats:
        """E e: (units, size)."""
        means = q[self.node].levels[self.depth].offsets.copy()
        if self.linkage is not None:
            nesting = self.linkage.nesting
            means[nesting.units[self.depth].codes] = self.linkage.moments(q).means[:, nesting.own(self.depth)]
        return means

    def squares(self, q: State, is_averaged: bool = False) -> Floats:
        """The band of E e eᵀ: (units, size, width), or its average over the units as a stack of one."""
        (bands, kinds), width = self._covariances(q), self.basis.band_width
        if not is_averaged:
            return bands[kinds.codes] + band_of_squares(self.means(q), width, False)
        return (np.tensordot(kinds.sizes, bands, 1) + band_of_squares(self.means(q), width, True)) / self.count

    def _covariances(self, q: State) -> tuple[Floats, Grouping]:
        """The distinct bands of Cov e, and each unit's. A unit that has no data keeps that of its q."""
        level = q[self.node].levels[self.depth]
        bands, codes = level.covariance.band(self.basis.band_width), level.kinds.codes
        if self.linkage is not None:
            nesting, moments = self.linkage.nesting, self.linkage.moments(q)
            entries, units = nesting.band_entries(self.depth), nesting.units[self.depth]
            own = moments.covariances.take(entries, axis=1, mode="clip") * (entries < len(self.linkage.later))
            codes = np.where(units.sizes, moments.kinds.codes[units.member], len(own) + codes)
            bands = own if units.sizes.all() else np.concatenate([own, bands])
        return bands, Grouping(codes, len(bands))

    @property
    def reads(self) -> tuple[str, ...]:
        return self.linkage.reads if self.linkage else (self.node,)

    def message(self, precision: Floats) -> PriorForm:
        """From the band of Q, for each unit or one for all."""
        return PriorForm(self.depth, self.count, precision)


@dataclass(frozen=True, eq=False)
class GlobalProcess:
    """The same edge, to a process that belongs to no one curve, and so is among the coefficients."""

    node: str
    index: Ints  # (size, copies) into (1, θ)
    basis: ProcessBasis
    units = None

    def squares(self, q: State, is_averaged: bool = False) -> Floats:
        moments = q[self.node].second_moment[self.index.T[:, :, None], self.index.T[:, None]]
        return band_of(moments.mean(axis=0, keepdims=True) if is_averaged else moments, self.basis.band_width)

    @property
    def reads(self) -> tuple[str, ...]:
        return (self.node,)

    def message(self, precision: Floats) -> Form:
        return Form(Banded(precision).dense().transpose(1, 2, 0), self.index)
