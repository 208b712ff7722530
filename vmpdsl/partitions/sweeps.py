"""Sweeps over partitions. Each is one round trip: the global nodes go out, and sums come back.

The bound is found where the partitions have just updated their curves. The global nodes then move,
and the next round tells whether they moved well.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add
from typing import Any

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.engine.accelerator import Accelerator
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.information import missing_information
from vmpdsl.engine.mix import Mix, mixable
from vmpdsl.engine.newton import is_worthwhile
from vmpdsl.engine.part import plain_state, settled
from vmpdsl.engine.run import Options, Run, climb
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.families.base import Improper, State
from vmpdsl.partitions import tasks
from vmpdsl.partitions.condense import CommonGrid, condense
from vmpdsl.partitions.pools import Pool
from vmpdsl.partitions.recipe import Recipe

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


def _condensed(pool: Pool, recipe: Recipe, pilot: BoundGraph) -> tuple[list[Any], tasks.Bound | None]:
    """Handles to the tables that each sweep must visit, and stand-ins for the curves that are not in them."""
    if (grid := CommonGrid.find(pilot, recipe)) is None:
        return pool.tables, None
    rests, found = pool.both(condense, [pool.tables], recipe, grid)
    if not (moments := reduce(add, (own for own, _ in found))).count:
        return pool.tables, None
    tables = [rest for rest, (_, has_rows) in zip(rests, found, strict=True) if has_rows]
    return tables, tasks.bound_of(*grid.stand_ins(moments, recipe))


class Partitioned:
    def __init__(self, pool: Pool, recipe: Recipe, pilot: BoundGraph, multiple: float) -> None:
        self._pool, self._recipe, self._pilot, self._multiple = pool, recipe, pilot, multiple
        tables, self._stand_ins = _condensed(pool, recipe, pilot)
        self._bound = pool.keep(tasks.bind, [tables], recipe)
        self._nodes = [node for node in pilot.schedule.nodes if node.name not in pilot.local]
        self._relayed: dict[str, list[Any]] = {
            n.name: [] for n in self._nodes if set(n.factors) & set(pilot.local_factors)
        }
        self._graph = pilot.global_part(self._relayed)
        self._mixes = [Mix(self._graph, p.scores, *found) for p in pilot.products for found in mixable(pilot, p)]
        self._pilot_q: State = {}
        self._locals: list[Any] = [None] * len(self._bound)
        self.plain: Mapping[str, Any] = {}

    def _everywhere(self, task: Callable[..., Any], locals_: list[Any], *arguments: Any) -> tuple[list[Any], list[Any]]:
        """Handles to the partitions' local nodes after a task, and what it found there and in any stand-ins."""
        kept, found = self._pool.both(task, [self._bound, locals_], *arguments)
        return kept, [own for own in (*found, task(self._stand_ins, None, *arguments)[1]) if own is not None]

    def _round(self, q: State) -> _Round:
        last: _Round | None = q.get(_ROUND)
        shared = {name: density for name, density in q.items() if name != _ROUND}
        mixes = list(
            zip((mix.scores for mix in self._mixes), last.mixes if last else [None] * len(self._mixes), strict=True)
        )
        locals_ = last.locals if last else self._locals
        kept, sums = self._everywhere(tasks.update, locals_, plain_state(self._pilot, shared), mixes)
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
        q, mix = self._mixes[number].given_sums(q, *last.mixing[number])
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
            missing = self._missing if has_newton and is_cheap else None
            accelerator = Accelerator(self._graph, shared, moves, missing, names, is_judged_at_once=True)
        if options.checkpoint is not None:
            save = options.checkpoint
            options = replace(options, checkpoint=lambda run: save(replace(run, q=run.q[_ROUND].origin)))
        sweep = partial(self._sweep, Sweeper(self._graph, paired=not options.plain))
        done = climb(sweep, accelerator, lambda q: q[_ROUND].rounding, shared, options, earlier)
        self._locals, self.plain = done.q[_ROUND].locals, plain_state(self._pilot, done.q[_ROUND].origin)
        return replace(done, q=done.q[_ROUND].origin)

    def finish(self) -> list[Any]:
        """Settles the curves, frees the sweeps' statistics, and returns each partition's moments and counts."""
        self._locals, found = self._everywhere(tasks.finish, self._locals, self.plain)
        if self._stand_ins is not None:
            self._locals = [None] * len(self._pool.tables)
        self._bound = []
        return found

    def visit(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        found = self._pool.fetch(
            tasks.visit, [self._pool.tables, self._locals], self._recipe, self.plain, function, *arguments
        )
        return [own for own in found if own is not None]

    @property
    def pool(self) -> Pool:
        return self._pool
