"""A factor graph whose curves lie in partitions. It answers as a whole graph does, so the same sweep runs on it.

The ELBO is a sum over partitions, and so is the message from the local factors to any global node:

    message = Σ over partitions of message(that partition's local nodes, the global nodes)

A *visit* asks every partition for such sums. Visits are what a sweep costs, so it makes as few as it can: a change of
the local nodes waits for the next visit, and one visit gets all that the variances, the ELBO and the rotations need.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping
from functools import partial, reduce
from operator import add
from typing import Any

from vmpdsl.acceleration.accelerator import Plan
from vmpdsl.acceleration.information import missing_information
from vmpdsl.acceleration.newton import is_worthwhile
from vmpdsl.acceleration.rotation import Rotation, ScoreSums, rotations
from vmpdsl.acceleration.scoring import Scoring
from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.compiler.schedule import COEFFICIENTS, Node
from vmpdsl.execution.condense import CommonGrid, condensed
from vmpdsl.execution.gaps import prepare_on_grid
from vmpdsl.execution.loop import is_one_step, settled
from vmpdsl.execution.partition import (
    BRIEFLY,
    Change,
    Partition,
    Question,
    Rotate,
    Shared,
    Sums,
    Update,
    answer,
    finish,
    on_graph,
    revisit,
)
from vmpdsl.execution.pools import Pool
from vmpdsl.execution.recipe import Recipe
from vmpdsl.execution.totals import Totals
from vmpdsl.families.base import State
from vmpdsl.families.gaussian import Gaussian
from vmpdsl.fragments.base import Fragment
from vmpdsl.vmp.algorithm import MAX_SWEEPS

_ROUNDING = 1e-11  # of the ELBO: ten times a whole graph's, as the sums pass through more hands
_CHEAP_PILOT = 10  # with this many times the pilot's rows, its missing information costs less than a sweep
_PILOT_UPDATES = 3  # the pilot's curves follow the global nodes this far, which is near enough for a Hessian

Visit = Callable[[Callable[..., Any]], list[Any]]  # a function of a part's graph, q and subset, on each part


class Scattered:
    """The q of all the local nodes: a handle to each partition's, and the changes that have yet to be made to those."""

    def __init__(self, handles: list[Any], changes: tuple[Change, ...]) -> None:
        self.handles, self.changes = handles, changes


class PartitionedGraph(FactorGraph):
    """Its own fragments are the global factors, which it has from the pilot's graph.

    The table has `multiple` times the pilot's rows.
    """

    def __init__(self, pool: Pool, recipe: Recipe, pilot: DataGraph, multiple: float) -> None:
        own = {factor: fragment for factor, fragment in pilot.fragments.items() if factor not in pilot.local.factors}
        super().__init__(pilot.schedule, pilot.layout, pilot.local, own, is_part=False)
        self.pool, self._recipe, self._pilot, self._multiple = pool, recipe, pilot, multiple
        grid = CommonGrid.find(pilot, recipe)
        self._others, self._stand_ins = condensed(pool, recipe, grid)
        self._partitions = pool.keep(prepare_on_grid, [self._others], recipe, grid)
        self._condensed = self._stand_ins and Partition(*self._stand_ins)
        nodes = [node for node in self.schedule.nodes if node.name not in self.local.nodes]
        self._heard = [node.name for node in nodes if not self.local.factors.isdisjoint(node.factors)]
        self._rotations = [own for product in self.schedule.products for own in rotations(self, pilot, product)]
        self._visited: tuple[State, Sums] | None = None  # the last visit for the ELBO
        self._pilot_q: State = {}

    # As a factor graph

    @property
    def inexact(self) -> frozenset[str]:
        """Each partition damps its own nodes."""
        return self.schedule.inexact - self.local.nodes

    def messages(self, node: Node, q: State, factors: Collection[int] | None = None) -> list[Any]:
        """The local factors answer together, so they are heard only if all are asked."""
        factors = node.factors if factors is None else factors
        own = super().messages(node, q, factors)
        if node.name not in self._heard or not self.local.factors & set(node.factors) <= set(factors):
            return own
        sums = self._visit(q, Question(self.shared(q), [node.name])) if node.name == COEFFICIENTS else self._sums(q)
        return [*own, *sums.messages[node.name]]

    def update(self, node: Node, q: State) -> State:
        if node.name not in self.local.nodes:
            return super().update(node, q)
        return self._changed(
            q, Update(self.shared(q), node.name), forgets=is_one_step(self) and node is self.schedule.nodes[0]
        )

    def elbo(self, q: State, node: Node | None = None) -> float:
        """If one conjugate node has changed since the last visit, the change in its messages' expectation is enough."""
        changed = self._changes_since(q)
        if changed is not None and len(changed) == 1 and changed[0] not in (COEFFICIENTS, *self.inexact):
            assert self._visited is not None
            (name,), (then, sums) = changed, self._visited
            local = sums.elbo + sum(q[name].expect(own) - then[name].expect(own) for own in sums.messages[name])
        else:
            local = self._sums(q).elbo
        return local + super().elbo(self.global_nodes(q))

    def rounding(self, q: State) -> float:
        own = _ROUNDING * abs(self.elbo(q))
        return own + self._multiple * self._pilot.rounding(self._sample(q)[1]) if self.schedule.has_processes else own

    # A fit

    def with_priors(self, priors: Mapping[int, Fragment]) -> PartitionedGraph:
        """The same partitions, with other fragments for some of the global factors."""
        graph = copy.copy(self)
        vars(graph).update(fragments={**self.fragments, **priors}, _visited=None)
        graph._rotations = [own for product in self.schedule.products for own in rotations(graph, self._pilot, product)]
        return graph

    def start(self, pilot_q: State) -> State:
        """The global nodes of the pilot's fit, with every curve settled under them."""
        self._pilot_q = pilot_q
        return self._changed(pilot_q, Update(self.shared(pilot_q)), forgets=True)

    def plan(self) -> Plan:
        """The accelerations that need only sums. With no shear, Newton's step matters more than in a whole graph."""
        is_cheap = is_worthwhile(self._pilot) or self._multiple > _CHEAP_PILOT or not (self._rotations and self._others)
        has_newton = COEFFICIENTS in self._heard and len(self.layout.levels) == 1 and is_cheap
        names = [name for name in self.schedule.named if name not in self.local.nodes]
        rotations = [partial(self._rotate, own) for own in self._rotations]
        return Plan(names, rotations, self._missing if has_newton else None, scoring=Scoring(self, self._sample))

    def finished(self, q: State, has_converged: bool) -> tuple[Totals, Visit, Visit]:
        """Settles the curves. Returns their totals, and two ways to visit their rows that keep none of the statistics.

        The second is for an array that is quadratic in the data and will be summed, which any stand-ins can give.
        """
        pool, recipe, shared, stand_ins = self.pool, self._recipe, self.shared(q), self._stand_ins
        scattered = q.get(min(self.local.nodes)) or Scattered([None] * (len(self._partitions) + 1), ())
        handles, totals = self._everywhere(finish, scattered, shared, MAX_SWEEPS if has_converged else BRIEFLY)
        handles, others = handles[:-1] if stand_ins is None else [None] * len(pool.tables), self._others

        def visit(function: Callable[..., Any], tables: list[Any] = pool.tables) -> list[Any]:
            found = pool.fetch(revisit, [tables, handles[: len(tables)]], recipe, shared, function)
            return [own for own in found if own is not None]

        def visit_briefly(function: Callable[..., Any]) -> list[Any]:
            if stand_ins is None:
                return visit(function)
            return [*visit(function, others), stand_ins.weight * on_graph(stand_ins.graph, None, shared, function)]

        return reduce(add, totals), visit, visit_briefly

    def shared(self, q: State) -> Shared:
        return {name: density.saved() for name, density in self.global_nodes(q).items()}

    # Visits

    def _changed(self, q: State, change: Change, forgets: bool) -> State:
        """`forgets` says that the change owes nothing to the local nodes as they were."""
        old = Scattered([None] * (len(self._partitions) + 1), ()) if forgets else q[min(self.local.nodes)]
        return {**q, **dict.fromkeys(self.local.nodes, Scattered(old.handles, (*old.changes, change)))}

    def _everywhere(self, task: Callable[..., Any], local: Scattered, *arguments: Any) -> tuple[list[Any], list[Any]]:
        """Handles to the local nodes after a task, and what it found. The stand-ins, if any, come last."""
        handles, found = self.pool.both(task, [self._partitions, local.handles[:-1]], *arguments)
        handle, last = task(self._condensed, local.handles[-1], *arguments)
        return [*handles, handle], [own for own in (*found, last) if own is not None]

    def _visit(self, q: State, question: Question) -> Sums:
        local: Scattered = q[min(self.local.nodes)]
        handles, parts = self._everywhere(answer, local, local.changes, question)
        for failure in (part for part in parts if isinstance(part, Exception)):
            raise failure
        if local.changes:  # it stands for the same q as before, which is now at hand
            local.handles, local.changes = handles, ()
        scores = {own: ScoreSums.total(part.scores[own] for part in parts) for own in question.scores}
        messages = {name: [part.messages[name] for part in parts] for name in question.nodes}
        return Sums(messages, scores, sum(part.elbo for part in parts))

    def _changes_since(self, q: State) -> list[str] | None:
        """Which of the global nodes that the partitions use differ from the last visit's; None if the local ones do."""
        if self._visited is None or self._visited[0][min(self.local.nodes)] is not q[min(self.local.nodes)]:
            return None
        return [name for name in self._heard if self._visited[0][name] is not q[name]]

    def _sums(self, q: State) -> Sums:
        """The ELBO, the rotations' sums, and the messages to every global node but the coefficients."""
        if self._changes_since(q) != []:
            names = [name for name in self._heard if name != COEFFICIENTS]
            question = Question(self.shared(q), names, [own.scores for own in self._rotations], wants_elbo=True)
            self._visited = q, self._visit(q, question)
        assert self._visited is not None
        return self._visited[1]

    def _rotate(self, rotation: Rotation, q: State) -> State:
        """The last visit's sums serve unless the scores, or something in their prior, have changed."""
        changed, priors = self._changes_since(q), self.schedule.prior_factors(self.schedule.named[rotation.scores.node])
        is_stale = changed is None or any(set(priors) & set(self.schedule.named[name].factors) for name in changed)
        sums = self._sums(q) if is_stale or self._visited is None else self._visited[1]
        q, matrix = rotation.given_sums(q, sums.scores[rotation.scores])
        return self._changed(q, Rotate(rotation.scores, matrix), forgets=False)

    def _sample(self, q: State) -> tuple[FactorGraph, State, float]:
        """The pilot, with its curves brought up to these global nodes, and how many such the table would make."""
        self._pilot_q = settled(self._pilot, {**self._pilot_q, **self.global_nodes(q)}, _PILOT_UPDATES)
        return self._pilot, self._pilot_q, self._multiple

    def _missing(self, _: FactorGraph, q: State, updated: Gaussian) -> Floats:
        """The precision P that θ's update saw, less what the pilot suggests is left with the scores integrated out.

        That is the prior's precision, plus `multiple` times the pilot's own less its missing information.
        Stand-ins for all the curves take the pilot's place, and make it exact.
        """
        node, condensed = self.schedule.named[COEFFICIENTS], self._condensed
        if condensed is None or self._others:
            pilot, q, multiple = self._sample(q)
        else:
            pilot, multiple = condensed.graph, condensed.weight
            q = settled(pilot, {**condensed.start, **self.global_nodes(q)})
        prior = q[COEFFICIENTS].total(super().messages(node, q))[1:, 1:]
        own = q[COEFFICIENTS].total(pilot.messages(node, q, self.local.factors))[1:, 1:]
        return updated.whitener.T @ updated.whitener - prior - multiple * (own - missing_information(pilot, q))
