"""One Gaussian q with a dense covariance, for all the global coefficients (the paper's ν)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack

from vmpdsl.arrays import Floats, Ints, as_slice
from vmpdsl.families.base import GAUSSIAN, Improper, Movable

LOG_2PI = math.log(2 * math.pi)
_BLOCK = 128  # rows of a large matrix that are transposed at a time
LARGE = 700  # entries, past which a triangular factor's zeros are worth using
_MOVED = 250  # entries, past which extrapolating the covariance would cost more than the sweeps it saves


@dataclass(frozen=True, eq=False)
class Form:
    """A Gaussian message exp(-vᵀ matrix v / 2), one for each copy on the last axis.

    `index` picks v out of the vector (1, x), so row 0 of the matrix holds the linear term:
    the paper's natural parameters are -matrix[0, 1:] and -matrix[1:, 1:] / 2.
    With no index, v is the whole vector. `level` is for a nested node.
    """

    matrix: Floats
    index: Ints | None = None
    level: int = 0

    def __mul__(self, weight: float) -> Form:
        return replace(self, matrix=self.matrix * weight)


def invert(matrix: Floats) -> tuple[Floats, Floats]:
    """The inverse of a positive definite matrix, and its lower Cholesky factor."""
    if not matrix.size:
        return matrix, matrix
    cholesky, failed = lapack.dpotrf(matrix, lower=1)
    if failed or not math.isfinite(cholesky[-1, -1]):
        raise Improper
    if len(matrix) > LARGE:  # LAPACK uses the factor's zeros, and gives one triangle
        inverse = lapack.dpotri(cholesky, lower=1)[0].T
        for start in range(0, len(matrix), _BLOCK):
            own, later = slice(start, start + _BLOCK), slice(start + _BLOCK, None)
            inverse[later, own] = inverse[own, later].T
            inverse[own, own] += np.triu(inverse[own, own], 1).T
        return inverse, cholesky
    inverse_factor = lapack.dtrtri(cholesky, lower=1)[0]
    return inverse_factor.T @ inverse_factor, cholesky


@dataclass(frozen=True, eq=False)
class Gaussian(Movable):
    family = GAUSSIAN
    saved_as = ("mean", "cov", "entropy")

    mean: Floats
    cov: Floats
    entropy: float
    cholesky: Floats | None = None  # the precision's Cholesky factor, where it is at hand

    @staticmethod
    def independent(mean: Floats, variance: Floats) -> Gaussian:
        return Gaussian(mean, np.diag(variance), float((LOG_2PI + 1 + np.log(variance)).sum() / 2))

    @cached_property
    def second_moment(self) -> Floats:
        """E (1, x)(1, x)ᵀ."""
        extended = np.concatenate([[1.0], self.mean])
        second = extended[:, None] * extended
        second[1:, 1:] += self.cov
        return second

    def total(self, messages: Sequence[Form]) -> Floats:
        """The sum of the messages, as one form in (1, x)."""
        size = len(self.mean) + 1
        total = np.zeros((size, size))
        for form in messages:
            if form.index is None:
                total += form.matrix[..., 0]
            else:
                positions, values = form.index[:, None] * size + form.index, form.matrix
                if values.shape != positions.shape:
                    positions, values = np.broadcast_arrays(positions, values)
                np.add.at(total.reshape(-1), positions.ravel(), values.ravel())
        return total

    def updated(self, messages: Sequence[Form]) -> Gaussian:
        total = self.total(messages)
        cov, cholesky = invert(total[1:, 1:])
        mean = lapack.dpotrs(cholesky, -total[1:, 0], lower=1)[0]
        entropy = len(mean) * (LOG_2PI + 1) / 2 - np.log(cholesky.diagonal()).sum()
        return Gaussian(mean, cov, float(entropy), cholesky)

    def natural(self) -> list[Form]:
        precision = invert(self.cov)[0] if self.cholesky is None else self.cholesky @ self.cholesky.T
        residual = np.column_stack([-self.mean, np.eye(len(self.mean))])
        return [Form((residual.T @ precision @ residual)[..., None])]

    def expect(self, message: Form) -> float:
        return -float(np.vdot(self.total([message]), self.second_moment)) / 2

    def select(self, index: Ints) -> Gaussian:
        """Some entries. The entropy stays the whole's, as no part counts it."""
        return Gaussian(self.mean[index], self.cov[np.ix_(index, index)], self.entropy)

    def centred_near(self, other: Gaussian, step: float) -> Gaussian:
        """This q with its mean moved part of the way to another's."""
        return replace(self, mean=self.mean + step * (other.mean - self.mean))

    def rotated(self, index: Ints, matrix: Floats) -> Gaussian:
        """The q in which the entries of (1, x) at `index`, (L, P), have become `matrix`ᵀ times themselves."""
        own, log_jacobian = as_slice(index.ravel() - 1), index.shape[1] * np.linalg.slogdet(matrix)[1]

        def change(rows: Floats) -> None:
            rows[own] = (matrix.T @ rows[own].reshape(len(index), -1)).reshape(index.size, -1)

        return self._mapped(change, float(log_jacobian))

    def sheared(self, hosts: Ints, sources: Ints, matrix: Floats) -> Gaussian:
        """The q in which some entries of (1, x) have gained `matrix` times some others."""
        is_entry = sources > 0
        gaining, giving, linear = as_slice(hosts - 1), as_slice(sources[is_entry] - 1), matrix[:, is_entry]

        def change(rows: Floats) -> None:
            rows[gaining] += linear @ rows[giving]

        moved = self._mapped(change, 0.0)
        moved.mean[gaining] += matrix[:, ~is_entry].sum(axis=1)
        return moved

    def _mapped(self, change: Callable[[Floats], None], log_jacobian: float) -> Gaussian:
        """By a linear map, which `change` applies to a matrix's columns in place."""
        mean, cov = self.mean[:, None].copy(), self.cov.copy()
        change(mean)
        change(cov)
        change(cov := cov.T.copy())
        return Gaussian(mean[:, 0], cov, self.entropy + log_jacobian)

    # The coordinates are the mean and, unless it is large, the covariance's Cholesky factor.

    @cached_property
    def root(self) -> Floats:
        root, failed = lapack.dpotrf(self.cov.T, lower=1) if self.cov.size else (self.cov, 0)
        if failed:
            raise Improper
        return root

    @cached_property
    def whitener(self) -> Floats:
        """The inverse of `root`."""
        return lapack.dtrtri(self.root, lower=1)[0]

    def coordinates(self) -> Floats:
        return self.mean if len(self.mean) > _MOVED else np.concatenate([self.mean, self.root.ravel("F")])

    def whiten(self, step: Floats) -> Floats:
        if len(self.mean) > _MOVED:
            return blas.dtrsv(self.root, step, lower=1)
        return (step.reshape(-1, len(self.mean)) @ self.whitener.T).ravel() if len(step) else step

    def moved(self, step: Floats) -> Gaussian:
        if not 0 < len(self.mean) <= _MOVED:
            return replace(self, mean=self.mean + step)
        step = step.reshape(-1, len(self.mean))
        root = self.root + step[1:].T
        entropy = len(root) * (LOG_2PI + 1) / 2 + np.log(np.abs(root.diagonal())).sum()
        return Gaussian(self.mean + step[0], root @ root.T, float(entropy))
