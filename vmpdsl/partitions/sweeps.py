"""Sweeps over partitions. Each is one round trip: the global nodes go out, and sums come back.

The bound is found where the partitions have just updated their curves. The global nodes then move,
and the next round tells whether they moved well.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.engine.accelerator import Accelerator, missing_information
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.mix import Mix, mixable
from vmpdsl.engine.mixing import Side
from vmpdsl.engine.newton import is_worthwhile
from vmpdsl.engine.part import plain_state, settled
from vmpdsl.engine.run import Options, Run, climb
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.families.base import Improper, State
from vmpdsl.partitions import tasks
from vmpdsl.partitions.pools import Pool

_ROUND = "(round)"
_HALVINGS = 5


@dataclass(frozen=True, eq=False)
class _Round:
    """Travels with the global nodes: where they came from, and the curves as they were there."""

    origin: State
    bound: float
    rounding: float
    locals: list[Any]
    mixing: list[Any]
    mixes: tuple[Floats | None, ...]  # that the functions have undergone since
    proposed: State | None = None
    entropy: float = 0.0


class Partitioned:
    def __init__(self, pool: Pool, recipe: tasks.Recipe, pilot: BoundGraph, multiple: float) -> None:
        self._pool, self._recipe, self._pilot, self._multiple = pool, recipe, pilot, multiple
        self._bound = pool.keep(tasks.bind, [pool.tables], recipe)
        self._nodes = [node for node in pilot.schedule.nodes if node.name not in pilot.local]
        self._relayed: dict[str, list[Any]] = {
            n.name: [] for n in self._nodes if set(n.factors) & set(pilot.local_factors)
        }
        self._graph = pilot.global_part(self._relayed)
        self._mixes = [Mix(self._graph, p.scores, *found) for p in pilot.products for found in mixable(pilot, p)]
        self._pilot_q: State = {}
        self._locals: list[Any] = [None] * len(self._bound)
        self.plain: Mapping[str, Any] = {}

    def _round(self, q: State) -> _Round:
        last: _Round | None = q.get(_ROUND)
        shared = {name: density for name, density in q.items() if name != _ROUND}
        mixes = list(
            zip((mix.scores for mix in self._mixes), last.mixes if last else [None] * len(self._mixes), strict=True)
        )
        kept, found = self._pool.both(
            tasks.update, [self._bound, last.locals if last else self._locals], plain_state(self._pilot, shared), mixes
        )
        sums: list[tasks.Sums] = [own for own in found if own is not None]
        if not math.isfinite(total := sum(own.bound for own in sums)):
            raise Improper
        for name, messages in self._relayed.items():
            messages[:] = [own.messages[name] for own in sums]
        mixing = [
            [sum(parts) for parts in zip(*owns, strict=True)]
            for owns in zip(*(own.mixing for own in sums), strict=True)
        ]
        rounding = sum(own.rounding for own in sums)
        return _Round(shared, total + self._graph.bound(shared), rounding, kept, mixing, (None,) * len(mixes))

    def _sweep(self, sweeper: Sweeper, before: State) -> tuple[State, float]:
        last: _Round | None = before.get(_ROUND)
        done = self._round(before)
        is_plain = last is not None and all(
            before[node.name] is (last.proposed or {})[node.name] for node in self._nodes
        )
        for halving in range(1, _HALVINGS + 1):  # an update that is not conjugate may have overshot
            if last is None or not (is_plain and self._pilot.inexact and done.bound < last.bound - done.rounding):
                break
            nearer = {n.name: last.origin[n.name].toward(before[n.name].natural(), 0.5**halving) for n in self._nodes}
            done = self._round({**before, **nearer})
        after = sweeper(done.origin, self._nodes)
        return {**after, _ROUND: replace(done, proposed=after)}, done.bound

    def _mix(self, number: int, q: State) -> State:
        last: _Round = q[_ROUND]
        squares, gradient, units = last.mixing[number]
        q, mix = self._mixes[number].of_functions(q, Side.of(squares[None], np.array([np.inf]), gradient), units)
        return {**q, _ROUND: replace(last, mixes=(*last.mixes[:number], mix, *last.mixes[number + 1 :]))}

    def _missing(self, before: State, after: State) -> Floats:
        """The pilot's information with its scores integrated out, scaled up to all the curves."""
        pilot, node = self._pilot, self._pilot.nodes[COEFFICIENTS]
        q = self._pilot_q = settled(pilot, after[_ROUND].origin, self._pilot_q, most=3)
        own = q[COEFFICIENTS].total(pilot.messages(node, q, set(node.factors) & set(pilot.local_factors)))[1:, 1:]
        return q[COEFFICIENTS].total(self._relayed[COEFFICIENTS])[1:, 1:] - self._multiple * (
            own - missing_information(pilot, q)
        )

    def run(self, q: State, options: Options, earlier: Any = ()) -> Run:
        """`q` is the pilot's fit. The result has the global nodes alone."""
        self._pilot_q, names = q, [node.name for node in self._nodes]
        shared, accelerator = {name: q[name] for name in names}, None
        if not options.plain:
            moves = [partial(self._mix, number) for number in range(len(self._mixes))]
            has_newton = COEFFICIENTS in self._relayed and len(self._pilot.layout.levels) == 1
            is_cheap = is_worthwhile(self._pilot) or self._multiple > 10 or not self._mixes
            accelerator = Accelerator(
                self._graph, shared, moves, self._missing if has_newton and is_cheap else None, names
            )
        if options.checkpoint is not None:
            save = options.checkpoint
            options = replace(options, checkpoint=lambda run: save(replace(run, q=run.q[_ROUND].origin)))
        sweep = partial(self._sweep, Sweeper(self._graph, paired=not options.plain))
        done = climb(sweep, accelerator, lambda q: q[_ROUND].rounding, shared, options, earlier)
        self._locals, self.plain = done.q[_ROUND].locals, plain_state(self._pilot, done.q[_ROUND].origin)
        return replace(done, q=done.q[_ROUND].origin)

    def finish(self) -> list[Any]:
        """Settles the curves, frees the sweeps' statistics, and returns each partition's moments and counts."""
        self._locals, found = self._pool.both(tasks.finish, [self._bound, self._locals], self.plain)
        self._bound = []
        return [own for own in found if own is not None]

    def visit(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        found = self._pool.fetch(
            tasks.visit, [self._pool.tables, self._locals], self._recipe, self.plain, function, *arguments
        )
        return [own for own in found if own is not None]

    @property
    def pool(self) -> Pool:
        return self._pool
