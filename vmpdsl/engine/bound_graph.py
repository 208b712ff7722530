"""A factor graph bound to data: its messages, its updates and its bound."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.products import find_products
from vmpdsl.compiler.schedule import COEFFICIENTS, Node, Schedule
from vmpdsl.data.dataset import Dataset
from vmpdsl.engine.budget import check_memory
from vmpdsl.engine.centring import Centring
from vmpdsl.engine.layout import Layout
from vmpdsl.engine.memory import Memory
from vmpdsl.engine.rows import Rows
from vmpdsl.engine.scales import Scales
from vmpdsl.engine.wiring import Wiring
from vmpdsl.errors import Error, counted
from vmpdsl.families.base import GAUSSIAN, State
from vmpdsl.fragments.base import Fragment, Method
from vmpdsl.fragments.likelihood import Likelihood
from vmpdsl.fragments.response import Held, Response

FEWEST_CURVES = 3


def local_part(schedule: Schedule, stacked: str | None) -> tuple[set[str], list[int]]:
    """The nodes and factors that belong to single outermost units, which can be worked on apart."""
    bindings, nodes = schedule.proof.bindings, set()
    factors = {place for place, binding in enumerate(bindings) if binding.statement.observed}
    for node in schedule.nodes:  # each comes after those that it is a prior for
        own = {place for place in node.factors if bindings[place].statement.target in node.variables}
        by_unit = stacked != "i" and "i" in schedule.spec.variables[node.variables[0]].plates
        if by_unit and node.name != COEFFICIENTS and (node.is_scores or set(node.factors) <= factors | own):
            nodes.add(node.name)
            factors |= own
    return nodes, sorted(factors)


class Elsewhere(Fragment):
    """Stands for a factor that another graph computes, and hands on any messages from there."""

    def __init__(self, target: Mapping[str, list[Any]] | None = None, /) -> None:
        self._messages = target or {}

    def messages(self, node: str, q: State) -> list[Any]:
        return self._messages.get(node, [])

    def bound(self, q: State) -> float:
        return 0.0


class BoundGraph:
    """With a frozen memory, it has only the factors and the entropy of its own curves."""

    centres_covariates = True

    def __init__(self, schedule: Schedule, data: Dataset, memory: Memory | None = None) -> None:
        self.schedule, self.data, memory = schedule, data, memory or Memory()
        self.nodes = {node.name: node for node in schedule.nodes}
        self.products = find_products(schedule)
        self.rows = rows = Rows(schedule, data, memory)
        self._observed, self._is_part = set(rows.observed), memory.frozen
        self.local, self.local_factors = local_part(schedule, data.stacked)
        if not memory.frozen:
            self._check_curves()
        self.scales = Scales(rows, Centring(rows, self.centres_covariates))
        self.layout = Layout(rows)
        check_memory(rows, self.layout)
        if not memory.frozen:
            memory.labels.update(
                {name: rows.keys(name) for name, node in schedule.node_of.items() if node.name not in self.local}
            )
            memory.levels.update(data.levels)
            memory.index.update(self.layout.index)

        self.counts = {
            place: data.size if isinstance(items, slice) else len(items) for place, items in rows.observed.items()
        }
        self.dropped = sum(own.dropped for own in rows.observations.values())
        own = [n for n in (self.local_factors if memory.frozen else range(len(rows.bindings))) if self.counts.get(n, 1)]
        wirings = {place: Wiring(rows, self.layout, self.scales, place) for place in own}
        self.fragments: list[Fragment] = [
            wirings[n].fragment() if n in wirings else Elsewhere() for n in range(len(rows.bindings))
        ]
        self.likelihoods = {n: f for n, f in enumerate(self.fragments) if isinstance(f, Likelihood)}

        chosen: dict[str, set[float]] = {name: {period} for name, period in self.layout.periods.items()}
        for name, values in (item for wiring in wirings.values() for item in wiring.chosen.items()):
            chosen.setdefault(name, set()).update(values)
        self.constants = {**schedule.spec.constants, **{name: min(v) for name, v in chosen.items() if len(v) == 1}}

        # The nodes whose update is not their exact optimum, and so may overshoot.
        edges = [edge for binding in self.rows.bindings for edge in binding.edges]
        self.bounded = any(edge.method in (Method.AUGMENTED, Method.BOUNDED) for edge in edges)
        self.inexact = {schedule.node_of[edge.variable].name for edge in edges if edge.method is Method.QUADRATURE}

    def origin(self) -> Floats:
        """What must be added to (1, θ) to put it in the data's own origin."""
        origin = np.zeros(self.layout.size + 1)
        for name, own in self.scales.origin.items():
            origin[self.layout.index[name][:, 0]] = own
        return origin

    def _check_curves(self) -> None:
        for product in self.products:
            variable = self.schedule.spec.variables[product.scores]
            count, needed = int(self.rows.informed(product.scores).sum()), max(FEWEST_CURVES, variable.length + 1)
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
        return [place for place in node.factors if place not in self._observed]

    def update(self, node: Node, q: State) -> State:
        return {**q, node.name: q[node.name].updated(self.messages(node, q))}

    def bound(self, q: State) -> float:
        """The evidence lower bound."""
        entropy = sum(q[name].entropy for name in (self.local if self._is_part else q))
        return float(sum(fragment.bound(q) for fragment in self.fragments) + entropy)

    def global_part(self, relayed: Mapping[str, list[Any]]) -> BoundGraph:
        """This graph with other curves' messages in the place of its own curves."""
        graph = copy.copy(self)
        graph.fragments, graph.inexact = list(self.fragments), set()
        for place in self.local_factors:
            first = [name for name in relayed if place == min(set(self.nodes[name].factors) & set(self.local_factors))]
            graph.fragments[place] = Elsewhere({name: relayed[name] for name in first})
        return graph

    def linearized(self, q: State) -> BoundGraph:
        """This graph with each response's Gaussian messages held as they are at q, so that those updates are exact."""
        graph = copy.copy(self)
        held = {place: Held(f, q) for place, f in self.likelihoods.items() if isinstance(f, Response)}
        graph.fragments = [held.get(place, fragment) for place, fragment in enumerate(self.fragments)]
        graph.likelihoods = self.likelihoods | held
        graph.inexact = {name for name in self.inexact if self.nodes[name].family is not GAUSSIAN}
        return graph

    def release_rows(self) -> None:
        """Frees what only binding and results need. Sweeps of the local nodes still work."""
        for likelihood in self.likelihoods.values():
            likelihood.release_rows()
        del self.rows, self.data, self.scales
        self.layout.release_rows()

    def rounding(self, q: State) -> float:
        """How much of the bound may be rounding error."""
        return sum(fragment.rounding(q) for fragment in self.fragments)
