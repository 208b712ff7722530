"""Functions at some points, as linear maps of the global coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints

Z95 = float(special.ndtri(0.975))
POINT = np.zeros(1)  # at which a number is read as a curve


@dataclass(frozen=True, eq=False)
class Curve:
    """The values `matrix` @ (1, θ)[index]."""

    index: Ints
    matrix: Floats

    @staticmethod
    def known(values: Floats) -> Curve:
        return Curve(np.zeros(1, dtype=np.intp), values[:, None])

    def __add__(self, other: Curve) -> Curve:
        return Curve(np.concatenate([self.index, other.index]), np.hstack([self.matrix, other.matrix]))

    def __mul__(self, factor: Floats | float) -> Curve:
        return Curve(self.index, self.matrix * np.reshape(factor, (-1, 1)))

    def at(self, vectors: Floats) -> Floats:
        """For a value of (1, θ), or for each column of a root."""
        return self.matrix @ vectors[self.index]
