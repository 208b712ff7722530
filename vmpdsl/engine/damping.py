"""Updates of a node whose messages may overshoot. They are the bound's natural gradient, so a
short enough step along them raises it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from vmpdsl.compiler.schedule import Node
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.families.base import GAUSSIAN, Improper, State

_HALVINGS = 14
_ROUNDING = 1e-13
_PATIENCE = 4  # damped updates, after which a Gaussian node's mean and covariance move apart


@dataclass
class _Move:
    make: Callable[[Any, list[Any], float], Any]  # from a q, its messages and a step
    longest: float
    growth: float
    step: float = 1.0


class Damped:
    """Where a predictor is very uncertain, a Gaussian's covariance oscillates unless its steps are
    short, while its mean needs whole ones. A node that keeps overshooting takes the two in turn."""

    def __init__(self, graph: BoundGraph, node: Node) -> None:
        self._graph, self._node, self._overshoots = graph, node, 0
        self.is_whole = True
        self._moves = [_Move(lambda q, m, step: q.updated(m) if step == 1 else q.toward(m, step), 1.0, 1.25)]

    def __call__(self, q: State) -> State:
        self.is_whole = len(self._moves) == 1
        for move in self._moves:
            q = self._search(q, move)
        self._overshoots += self._moves[0].step < 1
        if self._overshoots > _PATIENCE and self._node.family is GAUSSIAN and len(self._moves) == 1:
            self._moves = [
                _Move(lambda q, m, step: q.toward(m, step).centred_near(q, 1), 0.15, 1.25, 0.15),
                _Move(lambda q, m, step: q.centred_near(q.updated(m), step), 1.0, 2.0),
            ]
        return q

    def _bound(self, q: State) -> float:
        return float(sum(self._graph.fragments[n].bound(q) for n in self._node.factors) + q[self._node.name].entropy)

    def _search(self, q: State, move: _Move) -> State:
        before, messages, step = self._bound(q), self._graph.messages(self._node, q), move.step
        for _ in range(_HALVINGS):
            try:
                moved = {**q, self._node.name: move.make(q[self._node.name], messages, step)}
                if self._bound(moved) >= before - _ROUNDING * abs(before):
                    self.is_whole &= step == 1
                    move.step = min(move.longest, max(step, move.longest / 8) * move.growth)
                    return moved
            except Improper:
                pass
            step /= 2
        return q
