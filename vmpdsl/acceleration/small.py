"""Linear algebra on matrices so small that NumPy's checks would cost more than LAPACK's work."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy.linalg import lapack

from vmpdsl.arrays import Floats
from vmpdsl.families.base import Improper


@cache
def identity(size: int) -> Floats:
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    values, vectors, failed = lapack.dsyevd(matrix, lower=1)
    if failed:
        raise Improper
    return values, vectors


def inverse(matrix: Floats) -> tuple[Floats, float]:
    """And the log of the size of the matrix's determinant."""
    factors, _, result, failed = lapack.dgesv(matrix, identity(len(matrix)))
    if failed:
        raise Improper
    return result, float(np.log(np.abs(factors.diagonal())).sum())


def exponential(matrix: Floats) -> Floats:
    """The matrix exponential to fourth order, by Padé's approximant."""
    even, odd = identity(len(matrix)) + matrix @ matrix / 12, matrix / 2
    return lapack.dgesv(even - odd, even + odd)[2]
