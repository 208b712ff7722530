"""Cubic O'Sullivan splines (Wand and Ormerod, 2008), plain and periodic, on scipy's B-splines."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg
from scipy.interpolate import BSpline

from vmpdsl.arrays import Floats, Ints, Mask

DEGREE = 3
ROUNDING = 1e-8  # the share of the range within which two points are one
_FEW_BREAKS = 48  # up to which comparing a value with them all is quicker than a search


@dataclass(frozen=True, eq=False)
class SplineBasis:
    """A `Basis` for functions on `low` to `low + width`, with `breaks` on that range mapped to [0, 1].

    The columns are [1, t] (or 1 alone, if periodic) and then K penalized ones, whose second
    derivatives are orthonormal on [0, 1]. Past its range a plain spline goes on as a line.
    """

    low: float
    width: float
    breaks: Floats
    periodic: bool = False

    @classmethod
    def at_quantiles(cls, values: Floats, penalized: int, period: float | None = None) -> Self:
        """Knots at even quantiles of the distinct values, of which there must be two."""
        distinct = values if (values[1:] > values[:-1]).all() else np.unique(values)
        low = float(distinct[0])
        if period is None:
            width = float(distinct[-1]) - low
            unit, intervals = (distinct - low) / width, penalized - 1
        else:
            # Rounding makes t and t + period one phase, whatever the units.
            phases = np.round((distinct - low) / period % 1, 9) % 1
            width, unit, intervals = period, np.append(np.unique(phases), 1.0), penalized + 1
        ranks = np.linspace(0, len(unit) - 1, intervals + 1)
        return cls(low, width, np.interp(ranks, np.arange(len(unit)), unit), period is not None)

    @property
    def axes(self) -> tuple[SplineBasis, ...]:
        return (self,)

    @property
    def free(self) -> int:
        """The number of unpenalized columns."""
        return 1 if self.periodic else 2

    @property
    def size(self) -> int:
        return len(self.breaks) - 1 + (0 if self.periodic else DEGREE)

    @cached_property
    def _knots(self) -> Floats:
        if self.periodic:
            return np.concatenate([self.breaks[-DEGREE - 1 : -1] - 1, self.breaks, self.breaks[1 : DEGREE + 1] + 1])
        return np.concatenate([np.zeros(DEGREE), self.breaks, np.ones(DEGREE)])

    @cached_property
    def columns(self) -> Ints:
        """The four B-splines that are not zero between each pair of breaks: (4, intervals)."""
        return np.add.outer(np.arange(DEGREE + 1), np.arange(len(self.breaks) - 1)) % self.size

    @cached_property
    def overlaps(self) -> Mask:
        apart = np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size)))
        return (np.minimum(apart, self.size - apart) if self.periodic else apart) <= DEGREE

    @property
    def key(self) -> bytes:
        """The same for equal bases."""
        return np.array([self.low, self.width, self.periodic, *self.breaks]).tobytes()

    @cached_property
    def _cubics(self) -> Floats:
        """Those B-splines in powers of the distance from the interval's start, highest first: (4, 4, intervals)."""
        intervals = np.arange(len(self.breaks) - 1)
        splines = BSpline.construct_fast(self._knots, np.eye(len(intervals) + DEGREE), DEGREE)
        own = intervals, np.arange(DEGREE + 1)[:, None] + intervals
        return np.array([splines(self.breaks[:-1], n)[own] / math.factorial(n) for n in range(DEGREE, -1, -1)])

    def unit(self, values: Floats) -> Floats:
        """The values on a scale where the range, or one period, is [0, 1]."""
        unit = (values - self.low) / self.width
        return unit % 1 if self.periodic else unit

    def local(self, values: Floats) -> tuple[Ints, Floats]:
        """Each value's interval, and the heights there of that interval's `columns`: (4, n)."""
        unit = self.unit(values)
        intervals = _count_below(self.breaks[1:-1], inside := unit.clip(0, 1))
        distance = inside - self.breaks.take(intervals)
        heights = self._cubics[0].take(intervals, axis=1)
        for coefficients in self._cubics[1:]:
            heights *= distance
            heights += coefficients.take(intervals, axis=1)
        if (unit != inside).any():
            before = np.minimum(unit, 0) * DEGREE / self.breaks[1]
            after = np.maximum(unit - 1, 0) * DEGREE / (1 - self.breaks[-2])
            heights += [-before, before, -after, after]
        return intervals, heights

    def local_derivatives(self, values: Floats) -> tuple[Ints, list[Floats]]:
        """As `local`, with the heights' first and second derivatives in the values too."""
        (intervals, heights), unit = self.local(values), self.unit(values)
        distance = unit.clip(0, 1) - self.breaks[intervals]
        cubic, square, linear, _ = self._cubics[:, :, intervals]
        slopes = (3 * cubic * distance + 2 * square) * distance + linear
        bends = (6 * cubic * distance + 2 * square) * (np.abs(unit - 0.5) < 0.5 + ROUNDING)
        return intervals, [heights, slopes / self.width, bends / self.width**2]

    def design(self, values: Floats) -> Floats:
        """The columns at `values`: the paper's C."""
        intervals, heights = self.local(values)
        design: Floats = np.einsum("an,anp->np", heights, self.to_local[self.columns[:, intervals]])
        return design

    @cached_property
    def to_local(self) -> Floats:
        """Each column's B-spline coefficients."""
        knots, count = self._knots, len(self._knots) - DEGREE - 1
        free = [np.ones(self.size)]
        if not self.periodic:
            free.append(np.convolve(knots[1:-1], np.ones(DEGREE) / DEGREE, "valid"))

        # A second derivative is linear between breaks, so the penalty is RᵀR with R = root × bend.
        # Inverting R, not RᵀR, keeps the smooth columns accurate when the knots are uneven.
        bend = np.eye(self.size)[np.arange(count) % self.size]
        for degree in (DEGREE, DEGREE - 1):
            knots = knots[1:-1]
            bend = degree * np.diff(bend, axis=0) / (knots[degree:] - knots[:-degree])[:, None]
        gaps = np.diff(self.breaks)[:, None]
        root = np.vstack([np.sqrt(gaps / 4) * (bend[1:] + bend[:-1]), np.sqrt(gaps / 12) * (bend[1:] - bend[:-1])])
        _, sizes, directions = linalg.svd(root, full_matrices=False, check_finite=False, lapack_driver="gesvd")
        kept = self.size - self.free
        penalized = (directions[:kept].T / sizes[:kept])[:, ::-1]
        first_large = (np.abs(penalized) > np.abs(penalized).max(axis=0) / 100).argmax(axis=0)
        return np.column_stack([*free, penalized * np.sign(penalized[first_large, np.arange(kept)])])


def _count_below(breaks: Floats, values: Floats) -> Ints:
    """How many breaks each value has reached. For a few, comparing with all beats a search's unpredictable branches."""
    if len(breaks) > _FEW_BREAKS:
        return breaks.searchsorted(values, side="right")
    return (values >= breaks[:, None]).view(np.uint8).sum(axis=0, dtype=np.uint8).astype(np.intp)
