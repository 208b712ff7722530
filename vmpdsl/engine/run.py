"""Sweeps to convergence. Acceleration only proposes where the next sweep starts; the bound decides."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from vmpdsl.engine.anderson import Anderson
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.mix import Mix, mixable
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.shear import Shear
from vmpdsl.engine.start import start
from vmpdsl.engine.stopping import remaining
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.errors import Error
from vmpdsl.families.base import GAUSSIAN, Improper, State

TOLERANCE = 1e-6
MAX_SWEEPS, MAX_PLAIN_SWEEPS = 2_000, 50_000
_FAILURES = (Improper, np.linalg.LinAlgError)

# Called after each sweep with its number and the estimated distance to the optimum.
Progress = Callable[[int, float], None]


@dataclass(frozen=True, eq=False)
class Run:
    q: State
    bounds: list[float]  # after each sweep; one that was turned down repeats the last
    converged: bool
    rough: RoughFit


class Accelerator:
    """Offers starting points for the next sweep, the boldest first."""

    def __init__(self, graph: BoundGraph, rough: RoughFit, sweeper: Sweeper, q: State) -> None:
        # The first node of a sweep, if its update is exact, owes nothing to its last q.
        nodes = graph.schedule.nodes
        forgotten = nodes[0].name if nodes[0].is_scores and nodes[0].name not in graph.inexact else None
        self._sweeper, self._anderson = sweeper, Anderson(q, [node.name for node in nodes if node.name != forgotten])
        self._moves: list[Callable[[State], State]] = []
        for product in sorted(graph.products, key=lambda product: -graph.layout.depth[product.scores]):
            self._moves.append(Shear(graph, rough, product.scores))
            self._moves += [Mix(graph, product.scores, *found) for found in mixable(graph, product)]
        self._following = [n for n in nodes if n.family is not GAUSSIAN and len(graph.priors(n)) == len(n.factors)]
        self._expanded: State | None = None
        self._rest = self._failures = 0

    def proposals(self, before: State, after: State) -> list[State]:
        """`after` is the sweep from `before`."""
        expanded = self._expanded = self._expand(after)
        try:
            extrapolated = self._anderson.propose(before, expanded or after)
        except _FAILURES:
            extrapolated = None
        return [q for q in (extrapolated, expanded) if q is not None]

    def _expand(self, q: State) -> State | None:
        self._rest -= 1
        if self._rest >= 0 or not self._moves:
            return None
        try:
            for move in self._moves:
                q = move(q)
            return self._sweeper(q, self._following)
        except _FAILURES:
            return None

    def rejected(self, proposal: State) -> None:
        self._anderson.retreat()
        if proposal is self._expanded:
            self._rest, self._failures = 2**self._failures - 1, self._failures + 1


def run(
    graph: BoundGraph, plain: bool, seed: int, max_sweeps: int, tol: float, progress: Progress | None = None
) -> Run:
    with np.errstate(all="ignore"):  # a wild proposal shows as a bound that is not finite
        try:
            return _run(graph, plain, seed, max_sweeps, tol, progress)
        except _FAILURES:
            raise Error(
                "the updates lost all precision. This happens when terms of the model can stand in for one another"
                " under very wide priors, or when a prior is far from the data's scale. Remove the repeated term, or"
                " rescale."
            ) from None


def _run(graph: BoundGraph, plain: bool, seed: int, max_sweeps: int, tol: float, progress: Progress | None) -> Run:
    rough, sweeper = RoughFit(graph), Sweeper(graph, paired=not plain)
    q = start(graph, rough, seed)
    accelerator = None if plain else Accelerator(graph, rough, sweeper, q)
    bounds: list[float] = []
    accepted: list[float] = []
    proposals: list[State] = []
    while len(bounds) < max_sweeps:
        before = proposals.pop(0) if proposals else q
        try:
            after = sweeper(before)
            bound = graph.bound(after)
        except _FAILURES:
            bound = math.nan
        if rose := math.isfinite(bound) and (not accepted or bound > accepted[-1]):
            q = after
            accepted.append(bound)
        elif not accepted:
            raise Improper
        bounds.append(accepted[-1])
        gap = remaining(accepted)
        if progress is not None:
            progress(len(bounds), gap)
        if rose:
            if gap < tol:
                return Run(q, bounds, True, rough)
            proposals = accelerator.proposals(before, q) if accelerator else []
        elif before is q:  # a plain sweep cannot lower the bound, except by rounding
            return Run(
                q,
                bounds,
                accepted[-1] - bound <= sum(fragment.rounding(q) for fragment in graph.fragments) + tol,
                rough,
            )
        elif accelerator:
            accelerator.rejected(before)
    return Run(q, bounds, False, rough)
