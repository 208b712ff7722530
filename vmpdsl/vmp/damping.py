"""Updates of a node whose messages may overshoot.

With η the node's natural parameters and η* the sum of its messages, η* − η is the ELBO's natural gradient. So
η + s (η* − η) raises the ELBO if the step s is short enough, and s is halved until it does.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from vmpdsl.binding.graph import FactorGraph
from vmpdsl.compiler.schedule import Node
from vmpdsl.families.base import Improper, State

HALVINGS = 14  # a step of 2⁻¹⁴ that still fails is lost in rounding, and the node is left as it is
ROUNDING = 1e-13  # of the ELBO: a few hundred times a float's last digit
_PATIENCE = 4  # shortened updates, after which a Gaussian's mean and covariance move apart
_SLOW, _FAST = 1.25, 2.0  # how a step grows again after a success: slowly where it may oscillate
_COVARIANCE_STEP = 0.15  # short enough for the stiffest covariances, which are those of all-zero counts


@dataclass
class _Search:
    move: Callable[[Any, list[Any], float], Any]  # from a node's q, its messages and a step, to a new q
    longest: float
    growth: float
    step: float  # the one to try first


class Damped:
    """One node's updates. It remembers the last step that worked.

    Where a predictor is very uncertain, a Gaussian's covariance oscillates unless its steps are short, while its mean
    needs whole ones. A node that keeps overshooting takes the two in turn.
    """

    def __init__(self, graph: FactorGraph, node: Node) -> None:
        self._graph, self._node, self._overshoots = graph, node, 0
        self._searches = [_Search(_whole, 1.0, _SLOW, 1.0)]
        self.went_all_the_way = True

    def __call__(self, q: State) -> State:
        self.went_all_the_way = len(self._searches) == 1
        for search in self._searches:
            q = self._search(q, search)
        self._overshoots += self._searches[0].step < 1
        if self._overshoots > _PATIENCE and self._node.family.is_gaussian and len(self._searches) == 1:
            covariance = _Search(_covariance, _COVARIANCE_STEP, _SLOW, _COVARIANCE_STEP)
            self._searches = [covariance, _Search(_mean, 1.0, _FAST, 1.0)]
        return q

    def _search(self, q: State, search: _Search) -> State:
        graph, node, step = self._graph, self._node, search.step
        before, messages = graph.elbo(q, node), graph.messages(node, q)
        for _ in range(HALVINGS):
            try:
                moved = {**q, node.name: search.move(q[node.name], messages, step)}
                if graph.elbo(moved, node) >= before - ROUNDING * abs(before):
                    self.went_all_the_way &= step == 1
                    search.step = min(search.longest, max(step, search.longest / 8) * search.growth)
                    return moved
            except Improper:
                pass
            step /= 2
        return q


def _whole(q: Any, messages: list[Any], step: float) -> Any:
    return q.updated(messages) if step == 1 else q.toward(messages, step)


def _covariance(q: Any, messages: list[Any], step: float) -> Any:
    return q.toward(messages, step).centred_near(q, 1)


def _mean(q: Any, messages: list[Any], step: float) -> Any:
    return q.centred_near(q.updated(messages), step)
