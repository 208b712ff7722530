"""What the engine needs of a basis."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import Any, Protocol

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.bases.points import coordinates, crossed, joined
from vmpdsl.bases.splines import SplineBasis

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)  # exact for a product of two cubics


class Basis(Protocol):
    """Functions of one column or of two, in two sets of columns that span the same space.

    In the *penalized* columns, which are the paper's C, a function's roughness is the sum of squares of all its
    coefficients after the first `free`. Of the *local* columns only a few are not zero at any one point, so sums over
    rows are made in those, and `to_local` changes the small result.
    """

    @property
    def axes(self) -> tuple[SplineBasis, ...]:
        """The basis along each column of the argument."""

    @property
    def key(self) -> bytes:
        """The same for equal bases."""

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

    def local(self, values: Floats) -> tuple[Ints, Floats]:
        """Each value's piece, and the heights there of that piece's `columns`: (a few, values)."""

    def design(self, values: Floats) -> Floats:
        """The penalized columns: (values, size)."""


def corners(basis: Basis) -> tuple[Any, Any]:
    """The ends of its range."""
    return joined([axis.low for axis in basis.axes]), joined([axis.low + axis.width for axis in basis.axes])


def quadrature(bases: Sequence[Basis], low: Any, high: Any) -> tuple[Floats, Floats]:
    """Nodes t and weights w for which Σ w f(t) g(t) = ∫ f g from `low` to `high`, for any f and g in the bases."""
    nodes, weights = [], np.ones(1)
    for n, ends in enumerate(zip(coordinates(low), coordinates(high), strict=True)):
        axes = (basis.axes[n] for basis in bases)
        breaks = np.unique(np.clip(np.concatenate([own.low + own.width * own.breaks for own in axes]), *ends))
        half = np.diff(breaks)[:, None] / 2
        nodes.append((breaks[:-1, None] + half * (1 + _NODES)).ravel())
        weights = np.outer(weights, half * _WEIGHTS).ravel()
    return crossed(nodes), weights


def overlaps(first: Basis, second: Basis) -> Mask:
    """Which local columns of two bases can be non-zero at the same point. Pieces that only touch count too."""
    return reduce(np.kron, map(_overlaps, first.axes, second.axes))


def _overlaps(first: SplineBasis, second: SplineBasis) -> Mask:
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
