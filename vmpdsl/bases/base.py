"""What the engine needs of a basis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)  # exact for a product of two cubics


class Basis(Protocol):
    """Functions on `low` to `low + width`, in two sets of columns that span the same space.

    In the *penalized* columns, which are the paper's C, a function's roughness is the sum of squares of all its
    coefficients after the first `free`. Of the *local* columns only a few are not zero at any one point, so sums over
    rows are made in those, and `to_local` changes the small result.
    """

    @property
    def low(self) -> float: ...

    @property
    def width(self) -> float: ...

    @property
    def periodic(self) -> bool: ...

    @property
    def breaks(self) -> Floats:
        """The ends of the pieces on which the functions are polynomials, on a scale where the range is [0, 1]."""

    @property
    def size(self) -> int:
        """The number of columns."""

    @property
    def free(self) -> int:
        """The number of unpenalized columns."""

    @property
    def columns(self) -> Ints:
        """The local columns that are not zero on each piece: (a few, pieces)."""

    @property
    def overlaps(self) -> Mask:
        """Which pairs of local columns share a piece: (size, size)."""

    @property
    def to_local(self) -> Floats:
        """Each penalized column's coefficients in the local ones: (size, size)."""

    def unit(self, values: Floats) -> Floats:
        """The values on the scale of `breaks`."""

    def local(self, values: Floats) -> tuple[Ints, Floats]:
        """Each value's piece, and the heights there of that piece's `columns`: (a few, values)."""

    def design(self, values: Floats) -> Floats:
        """The penalized columns: (values, size)."""


def quadrature(bases: Sequence[Basis], low: float, high: float) -> tuple[Floats, Floats]:
    """Nodes t and weights w for which Σ w f(t) g(t) = ∫ f g from `low` to `high`, for any f and g in the bases."""
    breaks = np.unique(np.clip(np.concatenate([b.low + b.width * b.breaks for b in bases]), low, high))
    half = np.diff(breaks)[:, None] / 2
    return (breaks[:-1, None] + half * (1 + _NODES)).ravel(), (half * _WEIGHTS).ravel()


def overlaps(first: Basis, second: Basis) -> Mask:
    """Which local columns of two bases can be non-zero at the same point. Pieces that only touch count too."""
    periods = [(basis.periodic, basis.low, basis.width) for basis in (first, second)]
    if (first.periodic or second.periodic) and periods[0] != periods[1]:
        return np.ones((first.size, second.size), dtype=bool)
    ends, members = [], []
    for basis in (first, second):
        ends.append(np.concatenate([[-np.inf], basis.low + basis.width * basis.breaks[1:-1], [np.inf]]))
        members.append(np.zeros((basis.size, len(basis.breaks) - 1), dtype=np.float32))
        members[-1][basis.columns, np.arange(len(basis.breaks) - 1)] = 1
    slack = 1e-9 * first.width + 1e-15 * abs(first.low)
    meet = (ends[0][:-1, None] <= ends[1][1:] + slack) & (ends[1][:-1] <= ends[0][1:, None] + slack)
    return members[0] @ meet @ members[1].T > 0
