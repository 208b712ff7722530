"""A banded precision for a stationary correlation, by Vecchia's approximation.

Each coefficient is regressed on the few before it, under the true correlation:

    e_p = Σ_k φ_pk e_(p−k) + an innovation of variance d_p.

The precision is then Q = Dᵀ diag(1 / d) D, where D has 1 on its diagonal and −φ below it, and log |Q| = −Σ log d.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.bases.process import ProcessBasis

_NUGGET = 1e-8  # added to each variance, which keeps half of a float's digits in the smoothest process's innovations
_DIGITS = 9  # to which two distances must agree, in widths, to be worked out once


class Precisions(NamedTuple):
    bands: Floats  # (sets of parameters, size, width), as `Banded` has them
    log_dets: Floats


class Markov:
    """Evenly spaced coefficients have the same few distances to those before them, so each window is solved once."""

    def __init__(self, basis: ProcessBasis) -> None:
        positions = np.arange(basis.size)[:, None] - np.arange(basis.band_width)  # each one, and then those before it
        centres, is_real = basis.centres[positions.clip(0)], positions >= 0
        apart = np.round(basis.distances(centres[:, :, None], centres[:, None]) / basis.width, _DIGITS)
        apart = np.where(is_real[:, :, None] & is_real[:, None] | np.eye(basis.band_width, dtype=bool), apart, np.inf)
        distances, codes = np.unique(apart, return_inverse=True)
        self._windows, self._window_of = np.unique(codes.reshape(apart.shape), axis=0, return_inverse=True)
        self._distances = basis.width * distances[np.isfinite(distances)]

    def precisions(self, correlation: Callable[[Floats], Floats]) -> Precisions:
        """`correlation` maps distances to (sets of parameters, distances).

        A window's inverse correlation matrix has (1, −φ) / d as its first row.
        """
        values, width = correlation(self._distances), self._windows.shape[1]
        windows = np.column_stack([values, np.zeros(len(values))])[:, self._windows] + _NUGGET * np.eye(width)
        rows = np.linalg.solve(windows, np.eye(width)[0])
        rows = (rows / np.sqrt(rows[:, :, :1]))[:, self._window_of.ravel()]
        bands, size = np.zeros(rows.shape), rows.shape[1]
        for back in range(width):
            bands[:, : size - back, : back + 1] += (rows[:, :, back, None] * rows[:, :, back::-1])[:, back:]
        return Precisions(bands, 2 * np.log(rows[:, :, 0]).sum(axis=1))
