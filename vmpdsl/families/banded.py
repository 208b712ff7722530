"""Stacks of symmetric positive definite matrices, banded or dense, behind one interface. The stack's axis is first."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from vmpdsl.arrays import Floats, Ints
from vmpdsl.families.base import Improper
from vmpdsl.grouping import Grouping

_LONG = 24  # right-hand sides, from which NumPy's loops over them are as quick as over the stack
_FEW = 24  # matrices, up to which one call of LAPACK is quicker than a loop over their rows
_WIDE = 400  # numbers in one row of all the right-hand sides, from which whole rows are quicker than LAPACK's columns


@dataclass(frozen=True, eq=False)
class Banded:
    """`values[n, p, k]` is entry (p + k, p) of matrix n, or 0 past its edge."""

    values: Floats

    def times(self, columns: Floats) -> Floats:
        """The product with (n, size, k)."""
        product = self.values[:, :, :1] * columns
        for k in range(1, self.values.shape[2]):
            band = self.values[:, :-k, k, None]
            product[:, k:] += band * columns[:, :-k]
            product[:, :-k] += band * columns[:, k:]
        return product

    def plus(self, other: Banded) -> Banded:
        return Banded(self.values + other.values)

    def dense(self) -> Floats:
        count, size, width = self.values.shape
        matrices = np.zeros((count, size, size))
        for k in range(width):
            p = np.arange(size - k)
            matrices[:, p + k, p] = matrices[:, p, p + k] = self.values[:, : size - k, k]
        return matrices

    def inverse(self) -> BandedInverse:
        """End to end, the matrices are one banded matrix, which LAPACK factors in one call."""
        factor, failed = lapack.dpbtrf(self.values.reshape(-1, self.values.shape[2]).T, lower=1)
        if failed or not np.isfinite(factor[0]).all():
            raise Improper
        return BandedInverse(factor.T.reshape(self.values.shape))


@dataclass(frozen=True, eq=False)
class BandedInverse:
    """M⁻¹, kept as the lower Cholesky factor F of M, in the layout of `Banded`."""

    factor: Floats

    @property
    def log_det(self) -> Floats:
        return -2 * np.log(self.factor[:, :, 0]).sum(axis=1)

    def at(self, items: Ints) -> BandedInverse:
        return self if np.array_equal(items, np.arange(len(self.factor))) else BandedInverse(self.factor[items])

    def times(self, columns: Floats) -> Floats:
        """The product with (n, size, k), by substitution forward through F and back through Fᵀ."""
        count, size, width = self.factor.shape
        if not columns.size:
            return columns
        if count * columns.shape[2] < _WIDE or columns.shape[2] == 1:
            flat = columns.reshape(count * size, -1)
            return lapack.dpbtrs(self.factor.reshape(-1, width).T, flat, lower=1)[0].reshape(columns.shape)
        is_long = columns.shape[2] >= min(count, _LONG)  # the longer of the two axes goes last
        axes, by_row = ((1, 0, 2), "bn,bnk->nk") if is_long else ((1, 2, 0), "bn,bkn->kn")
        (before, below), solved = self._slopes, columns.transpose(axes).copy()
        for p in range(1, size):
            reach = min(p, width - 1)
            solved[p] -= np.einsum(by_row, before[p, -reach:], solved[p - reach : p])
        solved *= (self.factor[:, :, :1] ** -2).transpose(axes)
        for p in range(size - 2, -1, -1):
            solved[p] -= np.einsum(by_row, below[p, : size - 1 - p], solved[p + 1 : p + width])
        return solved.transpose(1, 0, 2) if is_long else np.ascontiguousarray(solved.transpose(2, 0, 1))

    @cached_property
    def _slopes(self) -> tuple[Floats, Floats]:
        """F with each column divided by its diagonal entry: what lies before each of those, and what below it.

        Both are (size, width − 1, n), in the order of the matrix.
        """
        by_row = self.factor.transpose(1, 2, 0)
        below = np.ascontiguousarray(by_row[:, 1:] / by_row[:, :1])
        before = np.zeros_like(below)
        for k in range(1, by_row.shape[1]):
            before[k:, -k] = below[:-k, k - 1]
        return before, below

    def band(self, width: int) -> Floats:
        """Its entries in M's band, by Takahashi's recursion. With f the column of F below F_pp, over F_pp:

        S[p + 1:, p] = −S[p + 1:, p + 1:] f        S[p, p] = 1 / F_pp² − fᵀ S[p + 1:, p]
        """
        return self._band[:, :, :width]

    @cached_property
    def _band(self) -> Floats:
        count, size, width = self.factor.shape
        if count <= _FEW:
            return self._band_by_substitution()
        slopes, variances = -self._slopes[1], self.factor[:, :, 0].T ** -2
        band = np.zeros((size + width, width, count))
        steps = np.arange(width - 1)
        window, flat = np.minimum.outer(steps, steps) * width + np.abs(steps[:, None] - steps), band.reshape(-1, count)
        for p in range(size - 1, -1, -1):
            column = np.einsum("abn,bn->an", flat[(p + 1) * width :].take(window, axis=0), slopes[p], out=band[p, 1:])
            np.add(variances[p], np.einsum("an,an->n", column, slopes[p]), out=band[p, 0])
        return band[:size].transpose(2, 0, 1)

    def _band_by_substitution(self) -> Floats:
        """The recursion is a banded, upper triangular system in the band's entries, taken in their order in memory."""
        width, diagonal = self.factor.shape[2], self.factor[:, :, :1].reshape(-1, 1)
        slopes, reach = self.factor.reshape(-1, width) / diagonal, width * width
        system = np.zeros((slopes.size + reach, reach + 1))  # LAPACK's layout: by unknown, then by equation
        for k, j in np.ndindex(width, width - 1):
            unknown = (min(k, j + 1) * width + abs(k - j - 1)) if k else j + 1
            system[unknown : unknown + slopes.size : width, reach - unknown + k] = slopes[:, j + 1]
        known = np.zeros(slopes.shape)
        known[:, :1] = diagonal**-2
        return lapack.dtbtrs(system[: slopes.size].T, known.reshape(-1, 1), diag="U")[0].reshape(self.factor.shape)


@dataclass(frozen=True, eq=False)
class Dense:
    values: Floats  # (n, size, size)

    def times(self, columns: Floats) -> Floats:
        return self.values @ columns

    def plus(self, other: Banded) -> Dense:
        return Dense(self.values + other.dense())

    def inverse(self) -> DenseInverse:
        factors = np.linalg.cholesky(self.values)
        roots = np.array([lapack.dtrtri(factor, lower=1)[0] for factor in factors])
        return DenseInverse(roots.mT @ roots, 2 * np.log(roots.diagonal(0, 1, 2)).sum(axis=1))


@dataclass(frozen=True, eq=False)
class DenseInverse:
    values: Floats
    log_det: Floats

    def at(self, items: Ints) -> DenseInverse:
        return DenseInverse(self.values[items], self.log_det[items])

    def times(self, columns: Floats) -> Floats:
        return self.values @ columns

    def band(self, width: int) -> Floats:
        return band_of(self.values, width)


Matrices = Banded | Dense
Inverses = BandedInverse | DenseInverse


def solved_by_kind(inverses: Inverses, kinds: Grouping, columns: Floats) -> Floats:
    """Each item's columns, (items, size, k), times the inverse of its kind."""
    size, width = columns.shape[1:]
    if kinds.count == 1:  # no copy is made if the items' axis is the innermost in memory
        solved = inverses.times(columns.transpose(1, 2, 0).reshape(1, size, -1))
        return solved.reshape(size, width, -1).transpose(2, 0, 1)
    if kinds.count * _LONG > len(columns):
        return inverses.at(kinds.codes).times(columns)
    solved = np.empty_like(columns)
    for kind, items in enumerate(kinds.items):
        solved[items] = solved_by_kind(inverses.at(np.array([kind])), Grouping.whole(len(items)), columns[items])
    return solved


def inverse_products(inverses: Inverses, kinds: Grouping, columns: Floats) -> Floats:
    """Σ over the items of uᵀ M⁻¹ v, for each pair of their columns: (k, k). Columns of zeros cost nothing."""
    used, total = np.flatnonzero(columns.any(axis=(0, 1))), np.zeros((columns.shape[2],) * 2)
    own = columns.transpose(1, 2, 0)[:, used]
    if len(used):
        solved = solved_by_kind(inverses, kinds, own.transpose(2, 0, 1))
        total[np.ix_(used, used)] = (own @ solved.swapaxes(0, 1)).sum(axis=0)
    return total


def band_of(matrices: Floats, width: int) -> Floats:
    """Of (n, size, size), in the layout of `Banded`."""
    band = np.zeros((*matrices.shape[:2], width))
    for k in range(width):
        band[:, : matrices.shape[1] - k, k] = matrices.diagonal(-k, 1, 2)
    return band


def band_of_product(left: Floats, right: Floats, width: int) -> Floats:
    """Of left @ rightᵀ, for two stacks of (n, size, k)."""
    band, size = np.zeros((max(len(left), len(right)), left.shape[1], width)), left.shape[1]
    for k in range(width):
        if left.shape[2] == 1:
            np.multiply(left[:, k:, 0], right[:, : size - k, 0], out=band[:, : size - k, k])
        else:
            np.vecdot(left[:, k:], right[:, : size - k], out=band[:, : size - k, k])
    return band


def band_of_squares(vectors: Floats, width: int, is_summed: bool) -> Floats:
    """Of v vᵀ for each of (n, size) vectors, or of their sum as a stack of one."""
    columns = np.ascontiguousarray(vectors.T)[None] if is_summed else vectors[:, :, None]
    return band_of_product(columns, columns, width)


def inner(left: Floats, right: Floats) -> Floats:
    """tr(AB) for each pair of symmetric matrices, from their bands."""
    return np.einsum("...pk,...pk,k->...", left, right, np.where(np.arange(left.shape[-1]), 2.0, 1.0))
