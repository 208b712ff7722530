"""Lengthens a sweep's steps to Newton's: the coefficients' with the scores integrated out, and the smoothing variances'
with the coefficients integrated out.

An update is Newton's step under the curvature P that it sees while all else is held still. If the rest would follow,
and take away the part M of that curvature, then the whole step is (P − M)⁻¹ P times the update's.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vmpdsl.acceleration.small import eigh
from vmpdsl.acceleration.variances import Variances
from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Gaussian

# What M may cost, in multiplications: for each unit, for each row of a response, and in all. Past that, the sweeps
# that it would save are cheaper.
_FOR_A_UNIT, _FOR_A_ROW, _IN_ALL = 150_000, 3_000, 5e7
_FLAT, _FEW = 0.03, 0.1  # a direction that keeps under 3% of P is out of reach, and the shear is needed if 10% are
_FIRST_FLOOR, _LOWEST_FLOOR = 0.3, 0.01  # the least share of P that a direction is taken to keep
_LONGEST = 10.0  # times a variance's own step

Missing = Callable[[FactorGraph, State, Gaussian], Floats]  # M for θ, from the q that its update saw and that update


def is_worthwhile(graph: DataGraph) -> bool:
    nodes = list(graph.layout.levels.values())
    if len(nodes) != 1 or not any(product.is_bilinear for product in graph.schedule.products):
        return False
    length, units = nodes[0][-1].stop, nodes[0][-1].count
    allowed = _FOR_A_UNIT + (_FOR_A_ROW * graph.data.size * bool(graph.inexact) + _IN_ALL) / units
    return graph.layout.size**2 * length * (length + 1) / 4 < allowed


@dataclass(frozen=True, eq=False)
class _Modes:
    """The eigenvectors of P⁻¹(P − M)."""

    kept: Floats  # the eigenvalues: each direction's share of P that is left
    along: Floats  # the directions in θ, as columns
    across: Floats  # the inverse of that
    origin: Gaussian  # where they were found

    def serves(self, q: Gaussian) -> bool:
        """Whether q is within one sd, and one nat of entropy, of where they were found."""
        move = self.across @ (q.mean - self.origin.mean)
        return bool(move @ move < 1 and abs(q.entropy - self.origin.entropy) < 1)


class Newton:
    """For the coefficients."""

    def __init__(self) -> None:
        self._floor = _FIRST_FLOOR
        self._modes: _Modes | None = None

    def __call__(self, before: State, after: State, missing: Callable[[State, State], Floats]) -> tuple[State, bool]:
        """Each direction's step is multiplied by √(1 + f²) / √(kept² + f²), for a floor f that halves with each use.

        So none grows more than about 1 / f times, and none turns back toward a saddle. The flag says whether many
        directions are out of reach.
        """
        own, floor = after[COEFFICIENTS], self._floor
        if self._modes is None or not self._modes.serves(own):
            shares, directions = eigh(own.root.T @ missing(before, after) @ own.root)
            self._modes = _Modes(1 - shares, own.root @ directions, directions.T @ own.whitener, own)
        modes, self._floor = self._modes, max(floor / 2, _LOWEST_FLOOR)
        growth = math.hypot(1, floor) / np.hypot(modes.kept, floor) - 1
        extra = modes.along @ (growth * (modes.across @ (own.mean - before[COEFFICIENTS].mean)))
        is_flat = int(np.count_nonzero(modes.kept < _FLAT)) >= _FEW * len(growth)
        return {**after, COEFFICIENTS: Gaussian(own.mean + extra, own.cov, own.entropy)}, is_flat

    def retreat(self) -> None:
        """The last step lowered the ELBO."""
        self._floor, self._modes = min(4 * self._floor, 1.0), None


class Smoothing:
    """For the variances of coefficients. One whose coefficients the data hardly see moves little, as they follow it.

    With W the diagonal prior precision of its coefficients, V their covariance, m their mean and ν its degrees of
    freedom, the share of a step in log σ² that they follow is tr(W V W (V + 2 m mᵀ)) / ν.
    """

    def __init__(self, graph: FactorGraph) -> None:
        self._graph, self._node, size = graph, graph.schedule.named[COEFFICIENTS], graph.layout.size
        self._variances = Variances(graph, self._node, np.arange(1, size + 1)[None], (1, size))

    def __call__(self, before: State, after: State) -> State:
        coefficients, variances = after[COEFFICIENTS], self._variances
        if variances.count == 1:
            return after
        prior = coefficients.total(self._graph.prior_messages(self._node, after))
        weights = variances.members[:, 0] * prior.diagonal()[1:]
        spread = coefficients.cov * (2 * coefficients.second_moment[1:, 1:] - coefficients.cov)
        followed = ((weights @ spread) * weights).sum(axis=1) / variances.dof(after)
        growth, moved, start = 1 / np.maximum(np.abs(1 - followed), 1 / _LONGEST) - 1, dict(after), 1
        for name, index, _ in variances.learned:
            step = after[name].coordinates() - before[name].coordinates()
            extra = np.zeros(len(step))
            extra[index] = np.minimum(np.maximum(step[index] * growth[start : start + len(index)], -1), 1)
            moved[name], start = after[name].moved(extra), start + len(index)
        return moved
