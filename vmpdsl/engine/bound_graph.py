"""A factor graph bound to data: its messages, its updates and its bound."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from vmpdsl.compiler.products import find_products
from vmpdsl.compiler.schedule import Node, Schedule
from vmpdsl.data.dataset import Dataset
from vmpdsl.engine.layout import Layout
from vmpdsl.engine.rows import Rows
from vmpdsl.engine.scales import Scales
from vmpdsl.engine.wiring import Wiring
from vmpdsl.errors import Error, counted
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Fragment, Method
from vmpdsl.fragments.likelihood import Likelihood

FEWEST_CURVES = 3


class BoundGraph:
    def __init__(self, schedule: Schedule, data: Dataset) -> None:
        self.schedule, self.data = schedule, data
        self.nodes = {node.name: node for node in schedule.nodes}
        self.products = find_products(schedule)
        self.rows = Rows(schedule, data)
        self._check_curves()
        self.scales = Scales(self.rows)
        self.layout = Layout(self.rows)
        wirings = [Wiring(self.rows, self.layout, self.scales, place) for place in range(len(self.rows.bindings))]
        self.fragments: list[Fragment] = [wiring.fragment() for wiring in wirings]
        self.likelihoods = {n: f for n, f in enumerate(self.fragments) if isinstance(f, Likelihood)}

        chosen: dict[str, set[float]] = {name: {period} for name, period in self.layout.periods.items()}
        for name, values in (item for wiring in wirings for item in wiring.chosen.items()):
            chosen.setdefault(name, set()).update(values)
        self.constants = {**schedule.spec.constants, **{name: min(v) for name, v in chosen.items() if len(v) == 1}}

        # The nodes whose update is not their exact optimum, and so may overshoot.
        edges = (edge for binding in self.rows.bindings for edge in binding.edges)
        self.inexact = {schedule.node_of[edge.variable].name for edge in edges if edge.method is Method.QUADRATURE}

    def informed(self, scores: str) -> Any:
        """Which copies of a variable have any observed row."""
        copies = self.rows.copies(scores)
        places = [place for place in self.rows.observed if scores in self.rows.bindings[place].variables]
        return sum((copies.at(self.rows.observed[place]).sizes for place in places), np.zeros(copies.count)) > 0

    def _check_curves(self) -> None:
        for product in self.products:
            variable = self.schedule.spec.variables[product.scores]
            count, needed = int(self.informed(product.scores).sum()), max(FEWEST_CURVES, variable.length + 1)
            if product.is_functional and count < needed:
                plates = " and ".join(f"'{plate.name}'" for plate in self.rows.plates(product.scores))
                remedy = "Check the id column" + (
                    f", or set at most {count - 1} components." if count >= FEWEST_CURVES else "."
                )
                raise Error(
                    f"{self.data.table.name}: too few curves: {counted(count, 'curve')} with values by {plates},"
                    f" and '{variable}' needs at least {needed}. {remedy}"
                )

    def messages(self, node: Node, q: State, factors: Iterable[int] | None = None) -> list[Any]:
        """What a node receives from its factors, or from some of them."""
        places = node.factors if factors is None else factors
        return [message for place in places for message in self.fragments[place].messages(node.name, q)]

    def priors(self, node: Node) -> list[int]:
        return [place for place in node.factors if place not in self.rows.observed]

    def update(self, node: Node, q: State) -> State:
        return {**q, node.name: q[node.name].updated(self.messages(node, q))}

    def bound(self, q: State) -> float:
        """The evidence lower bound."""
        return float(sum(fragment.bound(q) for fragment in self.fragments) + sum(d.entropy for d in q.values()))

    def rounding(self, q: State) -> float:
        """How much of the bound may be rounding error."""
        return sum(fragment.rounding(q) for fragment in self.fragments)
