"""Which eigenvalues are too close for their eigenfunctions to be told apart. That is common, and no fault."""

from __future__ import annotations

import numpy as np

from vmpdsl.arrays import Mask
from vmpdsl.posterior.orthogonal.decomposition import Decomposition

_WIDEST_TURN = 0.22  # the sd, in radians, of the rotation between two eigenfunctions: two sds lose a fifth of each
_SLIGHT = 0.03  # a share of variance below which close eigenvalues go without saying


def close_to_next(term: Decomposition) -> Mask:
    """(L,). Over n curves, the angle between eigenfunctions l and m has the sd √(λₗ λₘ / n) / |λₗ − λₘ|."""
    values = term.eigenvalues
    is_close = np.sqrt(values[:-1] * values[1:] / term.moments.count) > _WIDEST_TURN * (values[:-1] - values[1:])
    return np.append(is_close & (values[1:] > _SLIGHT * values.sum()) & ~term.collapsed[1:], False)
