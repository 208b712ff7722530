"""Sweeps that start from a proposal, and not where the last one ended. The ELBO decides whether it was right.

Plain sweeps crawl along the ridge on which scores and functions trade off. After each sweep, in order:

    Newton's step for the coefficients, with the scores integrated out      newton.py
    parameter expansion: a shear, then a rotation, of scores and functions  shear.py, rotation.py
    Newton's step for the smoothing variances                               newton.py
    Newton's step for the noise and the processes' priors, together        scoring.py
    Anderson mixing of all that                                             anderson.py

If the sweep from the result does not raise the ELBO, less is proposed, and in the end nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile

from vmpdsl.acceleration.anderson import Anderson
from vmpdsl.acceleration.information import missing_information
from vmpdsl.acceleration.newton import Missing, Newton, Smoothing, is_worthwhile
from vmpdsl.acceleration.rotation import rotations
from vmpdsl.acceleration.scoring import Scoring, Step
from vmpdsl.acceleration.shear import Shear
from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph, FactorGraph
from vmpdsl.compiler.schedule import COEFFICIENTS, Node
from vmpdsl.families.base import FAILURES, GAUSSIAN, PROCESS, State
from vmpdsl.fragments.base import Pairing
from vmpdsl.fragments.response import Held, Response
from vmpdsl.vmp.algorithm import Attempt
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.sweep import Sweep

_CALM = 3.0  # while scoring promises more than this, each sweep is so unlike the last that extrapolation misleads

Move = Callable[[State], State]


class PairedSweep(Sweep):
    """Solves a variance and its auxiliary together. One after the other, they close in only slowly."""

    def __init__(self, graph: FactorGraph, nodes: Iterable[Node] | None = None) -> None:
        super().__init__(graph, nodes)
        self._pairs: dict[str, tuple[int, Pairing, str]] = {}
        self.auxiliaries: set[str] = set()
        for factor, fragment in graph.fragments.items():
            taken = {*graph.inexact, *self._pairs, *self.auxiliaries}
            if isinstance(fragment, Pairing) and fragment.pair and taken.isdisjoint(fragment.pair):
                self._pairs[fragment.pair[0]] = (factor, fragment, fragment.pair[1])
                self.auxiliaries.add(fragment.pair[1])

    def update(self, node: Node, q: State) -> State:
        if node.name not in self._pairs:
            return q if node.name in self.auxiliaries else super().update(node, q)
        factor, fragment, auxiliary = self._pairs[node.name]
        both = (node, self.graph.schedule.named[auxiliary])
        others = (self.graph.messages(own, q, [n for n in own.factors if n != factor]) for own in both)
        return {**q, **fragment.solve(q, *others)}


@dataclass(frozen=True)
class Plan:
    """Which accelerations a graph gets."""

    extrapolated: Sequence[str]  # the nodes for Anderson mixing
    expansions: Sequence[Move] = ()
    missing: Missing | None = None  # for Newton's step
    holds_responses: bool = False  # see `Accelerator._sweep_from`
    scoring: Scoring | None = None


def whole_plan(graph: DataGraph, rough: RoughFit) -> Plan:
    """All of them, for a graph that has every curve at hand."""
    expansions: list[Move] = []
    for product in sorted(graph.schedule.products, key=lambda product: -graph.layout.depth[product.scores]):
        expansions += [Shear(graph, rough, product.scores), *rotations(graph, graph, product)]
    missing: Missing | None = (lambda own, q, _: missing_information(own, q)) if is_worthwhile(graph) else None
    nodes = [node for node in graph.schedule.nodes if node.family is not PROCESS]
    is_exact = nodes[0].name not in graph.inexact and not graph.layout.lagging
    owes_nothing = nodes[0].is_scores and is_exact  # to its last q, being first and exact
    scoring = Scoring(graph)
    return Plan(
        [node.name for node in nodes[owes_nothing:]], expansions, missing, holds_responses=True, scoring=scoring
    )


class Accelerator:
    """The sweeps of one run, over all of a graph's nodes or some."""

    def __init__(self, graph: FactorGraph, q: State, plan: Plan, nodes: Iterable[Node] | None = None) -> None:
        self._graph, self._plan = graph, plan
        self._damped = self._last = PairedSweep(graph, nodes)
        processes = [node for node in graph.schedule.nodes if node.family is PROCESS]
        left_out = {*self._damped.auxiliaries, *(node.name for node in processes)}
        names = [name for name in plan.extrapolated if name not in left_out]
        self._anderson, self._newton = Anderson(q, names), Newton()
        self._smoothing = Smoothing(graph) if COEFFICIENTS in names else None
        hyperparameters = [
            node
            for node in self._damped.nodes
            if node.family is not GAUSSIAN
            and node.name in names
            and graph.schedule.prior_factors(node) == node.factors
            and all(set(node.factors).isdisjoint(own.factors) for own in processes)
        ]
        self._after_expansion = PairedSweep(graph, hyperparameters)
        self._rest = self._failures = 0  # sweeps for which expansion is left out; they double with each failure
        self._has_misled = False

    def sweeps(self, q: State) -> Iterator[Attempt]:
        best, before, held_at = -math.inf, q, None
        proposals: Iterator[State] = iter(())
        while True:
            after, elbo = self._sweep_from(before, held_at).with_elbo(before)
            yield Attempt(after, elbo, is_plain=before is q)
            held_at = None
            if elbo > best:
                best, q, proposals = elbo, after, self._proposals(before, after)
                held_at = after if self._may_hold() else None
            self._has_misled |= not elbo >= best and self._last is not self._damped
            before = next(proposals, q)

    def _may_hold(self) -> bool:
        inexact = [name for name in self._graph.inexact if self._graph.schedule.named[name].family.is_gaussian]
        return self._plan.holds_responses and bool(inexact) and all(map(self._last.went_all_the_way, inexact))

    def _sweep_from(self, before: State, held_at: State | None) -> Sweep:
        """Damping evaluates a response before and after each update. While whole steps keep raising the ELBO, a sweep
        from a proposal goes without, and treats the response as Gaussian. That Gaussian is the one that the last ELBO
        left at hand or, once such a sweep has misled, the one at the proposal.

        `benchmarks special` shows this saving over a third of a binary fit's time.
        """
        self._last = self._damped
        if held_at is not None and held_at is not before:
            self._last = PairedSweep(linearized(self._graph, before if self._has_misled else held_at))
        return self._last

    def _proposals(self, before: State, after: State) -> Iterator[State]:
        """`after` is the sweep from `before`. Asking for another proposal says that the last one failed."""
        self._rest -= 1
        needs_shear, scored, is_calm = True, Step({}, 0.0), True
        with suppress(*FAILURES):
            scored = self._plan.scoring(before, after) if self._plan.scoring else scored
            bold, is_calm = after, scored.gain < _CALM
            if is_calm and self._plan.missing is not None and self._last.went_all_the_way(COEFFICIENTS):
                bold, needs_shear = self._newton(before, after, self._missing)
            bold = self._expanded(bold, needs_shear)
            bold = self._smoothing(before, bold) if self._smoothing else bold
            bold = {**bold, **scored.moved} if scored.moved else bold
            if not is_calm:
                self._anderson.forget()
            if (bolder := self._anderson.propose(before, bold) or bold) is not after:
                yield bolder
                if self._anderson.has_leapt and bold is not after:  # a leap is likelier at fault than Newton's step
                    self._anderson.retreat()
                    yield bold
        if is_calm:
            self._anderson.retreat()
            self._newton.retreat()
        with suppress(*FAILURES):
            expanded = self._expanded(after, needs_shear)
            if scored.moved and self._plan.scoring:
                if is_calm:
                    yield {**expanded, **scored.moved}
                self._plan.scoring.retreat()
            if expanded is not after:
                yield expanded
                self._rest, self._failures = 2**self._failures, self._failures + 1

    def _missing(self, before: State, after: State) -> Floats:
        """At the q that the coefficients' update saw."""
        assert self._plan.missing is not None
        earlier = takewhile(lambda name: name != COEFFICIENTS, self._graph.schedule.named)
        seen = {**before, **{name: after[name] for name in earlier}}
        return self._plan.missing(self._last.graph, seen, after[COEFFICIENTS])

    def _expanded(self, q: State, needs_shear: bool) -> State:
        if self._rest > 0 or not self._plan.expansions:
            return q
        for move in self._plan.expansions:
            q = move(q) if needs_shear or not isinstance(move, Shear) else q
        return self._after_expansion(q)


def linearized(graph: FactorGraph, q: State) -> FactorGraph:
    """With each response's Gaussian messages held as they are at q, so that those nodes' updates are exact."""
    held = {n: Held(own, q) if isinstance(own, Response) else own for n, own in graph.fragments.items()}
    return _Linearized(graph.schedule, graph.layout, graph.local, held, graph.is_part)


class _Linearized(FactorGraph):
    @property
    def inexact(self) -> frozenset[str]:
        return frozenset(name for name in super().inexact if not self.schedule.named[name].family.is_gaussian)
