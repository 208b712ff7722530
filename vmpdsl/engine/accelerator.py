"""Proposes where the next sweep should start. The bound decides whether it was right."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.engine.anderson import Anderson
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.information import missing_information
from vmpdsl.engine.mix import Mix, mixable
from vmpdsl.engine.newton import Newton, Smoothing, is_worthwhile
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.shear import Shear
from vmpdsl.engine.sweeps import Sweeper, Sweeps
from vmpdsl.families.base import GAUSSIAN, Improper, State

FAILURES = (Improper, np.linalg.LinAlgError)
Move = Callable[[State], State]


class Accelerator:
    """`moves` are the parameter expansions, `missing` gives the information for Newton's step from
    the sweep's start and end, and `names` are the nodes to extrapolate. `is_judged_at_once` says that
    the bound is found at a proposal's own global nodes, before they are updated."""

    def __init__(
        self,
        graph: BoundGraph,
        q: State,
        moves: Sequence[Move],
        missing: Callable[[State, State], Floats | None] | None,
        names: Sequence[str],
        is_judged_at_once: bool = False,
    ) -> None:
        self._moves, self._newton, self._anderson = moves, missing and Newton(missing), Anderson(q, names)
        self._smoothing = Smoothing(graph, is_judged_at_once) if COEFFICIENTS in graph.nodes else None
        self._sweeper = Sweeper(graph, paired=True)
        nodes = graph.schedule.nodes
        self._following = [
            n for n in nodes if n.family is not GAUSSIAN and n.name in names and len(graph.priors(n)) == len(n.factors)
        ]
        self._rest = self._failures = 0

    def proposals(self, before: State, after: State) -> Iterator[State]:
        """`after` is the sweep from `before`. Asking for another proposal says that the last one failed."""
        self._rest -= 1
        is_whole = False
        with suppress(*FAILURES):
            bold, is_whole = self._newton(before, after) if self._newton else (after, False)
            bold = self._expand(bold, shears=not is_whole)
            bold = self._smoothing(before, bold) if self._smoothing else bold
            if (bolder := self._anderson.propose(before, bold) or bold) is not after:
                yield bolder
                if self._anderson.has_leapt and bold is not after:  # a leap is likelier at fault than Newton's step
                    self._anderson.retreat()
                    yield bold
        self._anderson.retreat()
        if self._newton:
            self._newton.retreat()
        with suppress(*FAILURES):
            if (expanded := self._expand(after, shears=not is_whole)) is not after:
                yield expanded
                self._rest, self._failures = 2**self._failures, self._failures + 1

    def _expand(self, q: State, shears: bool) -> State:
        if self._rest > 0 or not self._moves:
            return q
        for move in self._moves:
            q = move(q) if shears or not isinstance(move, Shear) else q
        return self._sweeper(q, self._following)


def accelerator_for(graph: BoundGraph, rough: RoughFit, sweeps: Sweeps, q: State) -> Accelerator:
    moves: list[Move] = []
    for product in sorted(graph.products, key=lambda product: -graph.layout.depth[product.scores]):
        moves.append(Shear(graph, rough, product.scores))
        moves += [Mix(graph, product.scores, *found) for found in mixable(graph, product)]

    def missing(before: State, after: State) -> Floats | None:
        """At the q that the coefficients' update saw. A damped update is no base for Newton's step."""
        seen = {**before, **{name: after[name] for name in graph.layout.levels}}
        return missing_information(sweeps.last.graph, seen) if sweeps.last.is_whole(COEFFICIENTS) else None

    # The first node of a sweep, if its update is exact, owes nothing to its last q; nor does an auxiliary.
    first = graph.schedule.nodes[0]
    forgotten = {*sweeps.last.followers, *([first.name] if first.is_scores and first.name not in graph.inexact else [])}
    names = [name for name in graph.nodes if name not in forgotten]
    return Accelerator(graph, q, moves, missing if is_worthwhile(graph) else None, names)
