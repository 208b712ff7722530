"""Sums of B-splines' products over many rows, from sums of powers.

Between two knots a product of cubics is a polynomial in the distance from the first. So the rows need only
give the powers of that distance, summed by cell and interval, and no spline is evaluated at any of them.
"""

from __future__ import annotations

from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from vmpdsl.arrays import Floats, Ints, part
from vmpdsl.bases.splines import DEGREE, SplineBasis
from vmpdsl.grouping import Grouping

_CHUNK = 65_536  # rows
_FEWEST_ROWS = 30_000
_MOST_INTERVALS = 24  # the work for each cell grows as their square
_OF_W, _OF_H = 2 * DEGREE + 1, DEGREE + 1  # how many powers are summed with each weight


def suits(basis: SplineBasis, argument: Floats, cells: Grouping) -> bool:
    """Whether this is quicker than evaluating the splines, and the argument stays where they are cubic."""
    intervals, codes = basis.columns.shape[1], cells.codes
    if len(codes) < max(_FEWEST_ROWS, intervals * cells.count) or intervals > _MOST_INTERVALS:
        return False
    is_inside = basis.periodic or (argument.min() >= basis.low and argument.max() - basis.low <= basis.width)
    return bool(is_inside and (codes[1:] >= codes[:-1]).all())


def add_statistics(
    statistics: Floats, entry: Ints, basis: SplineBasis, argument: Floats, cells: Grouping, w: Floats, h: Floats
) -> None:
    """Adds each cell's Σ w c cᵀ and Σ h c, at the places in `entry`."""
    from_powers, count = _from_powers(basis, entry, len(statistics)), basis.columns.shape[1]
    for start in range(0, len(argument), _CHUNK):
        rows = slice(start, start + _CHUNK)
        codes, (intervals, distance) = cells.codes[rows], basis.located(basis.unit(argument[rows]))
        first, width = codes[0], codes[-1] + 1 - codes[0]
        structure = intervals * width + (codes - first), np.arange(len(codes) + 1)
        sums = []
        for weight, powers in ((w, _OF_W), (h, _OF_H)):
            values, weights = np.ones(len(codes)), np.full(len(codes), part(weight, rows), dtype=float)
            # Unlike bincount, a sparse product lets other threads run throughout.
            summing = sparse.csc_array((weights, *structure), (count * width, len(codes)))
            for _ in range(powers):
                sums.append(summing @ values)
                values *= distance
        statistics[:, first : first + width] += from_powers @ np.reshape(sums, (-1, width))


def _from_powers(basis: SplineBasis, entry: Ints, entries: int) -> Floats:
    """Each statistic as a combination of the sums: (entries, powers × intervals)."""
    cubics, columns = basis.cubics[::-1], basis.columns
    intervals = np.arange(columns.shape[1])
    matrix = np.zeros((entries, _OF_W + _OF_H, len(intervals)))
    for p, q in combinations_with_replacement(range(DEGREE + 1), 2):
        for power, left in enumerate(cubics[:, p]):
            matrix[entry[columns[p], columns[q]], power : power + DEGREE + 1, intervals] += (left * cubics[:, q]).T
    for p, own in enumerate(columns):
        matrix[entry[-1, own], _OF_W:, intervals] += cubics[:, p].T
    return matrix.reshape(entries, -1)
