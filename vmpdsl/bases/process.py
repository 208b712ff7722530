"""The basis of a process: plain B-splines, whose coefficients have a banded prior precision and no penalty."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.splines import DEGREE, SplineBasis


@dataclass(frozen=True, eq=False)
class ProcessBasis(SplineBasis):
    """A periodic one takes its columns from the two ends in turn, so that those that overlap are still close."""

    @property
    def free(self) -> int:
        return 0

    @cached_property
    def to_local(self) -> Floats:
        return np.eye(self.size)

    @cached_property
    def _numbers(self) -> Ints:
        """Each B-spline's column."""
        plain = np.arange(self.size)
        return np.minimum(2 * plain, 2 * (self.size - plain) - 1) if self.periodic else plain

    @cached_property
    def columns(self) -> Ints:
        return self._numbers[np.add.outer(np.arange(DEGREE + 1), np.arange(len(self.breaks) - 1)) % self.size]

    @property
    def band_width(self) -> int:
        """The number of diagonals, the main one included, on which columns can overlap."""
        return min(self.size, DEGREE * (1 + self.periodic) + 1)

    @cached_property
    def overlaps(self) -> Floats:
        return np.abs(np.subtract.outer(np.arange(self.size), np.arange(self.size))) < self.band_width

    @property
    def key(self) -> bytes:
        return b"process" + super().key

    @cached_property
    def centres(self) -> Floats:
        """Where each column's coefficient stands on the scale of `breaks`: the mean of its inner knots."""
        centres = np.empty(self.size)
        centres[self._numbers] = np.convolve(self._knots[1:-1], np.ones(DEGREE) / DEGREE, "valid")[: self.size]
        return centres

    def distances(self, these: Floats, those: Floats) -> Floats:
        """Between points on that scale, in the argument's units. On a circle it is the chord."""
        apart = np.abs(these - those)
        return self.width * (np.abs(np.sin(np.pi * apart)) / np.pi if self.periodic else apart)

    def design(self, values: Floats) -> Floats:
        intervals, heights = self.local(values)
        design = np.zeros((len(values), self.size))
        design[np.arange(len(values)), self.columns[:, intervals]] = heights
        return design
