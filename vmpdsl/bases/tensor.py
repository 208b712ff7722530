"""Tensor-product splines, for functions of two columns. A point (a, b) is held as the complex number a + ib."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask
from vmpdsl.bases.base import Basis, quadrature
from vmpdsl.bases.splines import SplineBasis


@dataclass(frozen=True, eq=False)
class TensorBasis:
    """A `Basis` of every product of a function of the first column and one of the second.

    On the unit square, a function's roughness is ∫∫ f_aa² + f_bb². With each axis in orthonormal columns whose
    roughnesses are d₁ and d₂, a product has the roughness d₁ + d₂, and is scaled here so that this is 1.
    """

    first: SplineBasis
    second: SplineBasis

    @property
    def axes(self) -> tuple[SplineBasis, ...]:
        return self.first, self.second

    @property
    def size(self) -> int:
        return self.first.size * self.second.size

    @property
    def free(self) -> int:
        return self.first.free * self.second.free

    @property
    def key(self) -> bytes:
        return b" by ".join(axis.key for axis in self.axes)

    @cached_property
    def columns(self) -> Ints:
        both = self.first.columns[:, None, :, None] * self.second.size + self.second.columns[:, None]
        return both.reshape(len(both) * len(self.second.columns), -1)

    @cached_property
    def overlaps(self) -> Mask:
        return np.kron(self.first.overlaps, self.second.overlaps)

    @cached_property
    def _products(self) -> tuple[Floats, Floats]:
        """The orthonormal products, smoothest first, and the roughness that each axis gives them: (2, size)."""
        (left, down), (right, across) = map(_orthonormal, self.axes)
        parts = np.array([down.repeat(len(across)), np.tile(across, len(down))])
        order = np.argsort(parts.sum(axis=0), kind="stable")
        return np.kron(left, right)[:, order], parts[:, order]

    @cached_property
    def to_local(self) -> Floats:
        columns, parts = self._products
        return columns / np.sqrt(np.where(parts.any(axis=0), parts.sum(axis=0), 1))

    @cached_property
    def shares(self) -> Floats:
        """Of each penalized column's roughness, along each axis: (2, columns)."""
        parts = self._products[1][:, self.free :]
        return parts / parts.sum(axis=0)

    def local(self, values: Floats) -> tuple[Ints, Floats]:
        (down, left), (across, right) = self.first.local(values.real), self.second.local(values.imag)
        return down * self.second.columns.shape[1] + across, (left[:, None] * right).reshape(-1, len(values))

    def design(self, values: Floats) -> Floats:
        pieces, heights = self.local(values)
        table = np.zeros((len(values), self.size))
        table[np.arange(len(values)), self.columns[:, pieces]] = heights
        return table @ self.to_local


def of_axes(axes: Sequence[SplineBasis]) -> Basis:
    return axes[0] if len(axes) == 1 else TensorBasis(*axes)


def _orthonormal(axis: SplineBasis) -> tuple[Floats, Floats]:
    """Demmler and Reinsch's columns, as B-spline coefficients, and their roughnesses. The first is the constant 1."""
    nodes, weights = quadrature([axis], axis.low, axis.low + axis.width)
    triangle = np.linalg.qr(axis.design(nodes) * np.sqrt(weights / axis.width)[:, None]).R
    triangle, free = triangle * np.sign(triangle.diagonal())[:, None], axis.free
    turn, sizes, _ = np.linalg.svd(triangle[free:, free:])
    columns = axis.to_local @ np.linalg.inv(triangle)
    columns[:, free:] = columns[:, free:] @ turn
    first_large = (np.abs(columns) > np.abs(columns).max(axis=0) / 100).argmax(axis=0)
    signs = np.sign(columns[first_large, np.arange(axis.size)])
    return columns * signs, np.append(np.zeros(free), sizes**-2)
