"""Stacks of small symmetric matrices, kept as their lower triangles row by row: (pairs, copies).

The triangle of a leading block is then a prefix, and each row is a slice.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from math import isqrt

import numpy as np

from vmpdsl.arrays import Floats, Ints

_SMALL = 10  # up to this size, a linear map between triangles is cheapest as one matrix


@dataclass(frozen=True, eq=False)
class Triangle:
    down: Ints  # each pair's row
    across: Ints  # and column
    position: Ints  # of each entry of the matrix, among the pairs
    rows: tuple[slice, ...]
    halves: Floats  # 1 on the diagonal and 1/2 off it


@cache
def triangle(size: int) -> Triangle:
    down, across = np.tril_indices(size)
    position = np.zeros((size, size), dtype=np.intp)
    position[down, across] = position[across, down] = np.arange(len(down))
    rows = tuple(slice(pairs(row), pairs(row + 1)) for row in range(size))
    return Triangle(down, across, position, rows, np.where(down == across, 1.0, 0.5))


def pairs(size: int) -> int:
    return size * (size + 1) // 2


def pack(matrices: Floats) -> Floats:
    own = triangle(len(matrices))
    return matrices[own.down, own.across]


def unpack(packed: Floats) -> Floats:
    return packed.take(triangle(isqrt(2 * len(packed))).position, axis=0)


def congruent(change: Floats, packed: Floats) -> Floats:
    """change @ matrix @ changeᵀ for each packed matrix."""
    size, own = len(change), triangle(len(change))
    if size > _SMALL:
        left = (change @ unpack(packed).reshape(size, -1)).reshape(size, size, -1)
        return pack(change @ left)
    between_pairs = (change[own.down, :, None] * change[own.across, None]).reshape(len(packed), -1)
    return between_pairs @ (own.position.reshape(-1, 1) == np.arange(len(packed))) @ packed
