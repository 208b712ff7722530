"""A factor graph with data: its messages, its updates and its ELBO."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.bases.splines import SplineBasis
from vmpdsl.binding.centring import Centring
from vmpdsl.binding.layout import Layout
from vmpdsl.binding.rows import Rows
from vmpdsl.binding.scales import Scales
from vmpdsl.binding.training import Training
from vmpdsl.compiler.schedule import Locality, Node, Schedule
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Fragment
from vmpdsl.fragments.likelihood import Likelihood
from vmpdsl.intake.dataset import Dataset
from vmpdsl.language.known import Known

# An outer process takes the inner scores at their means, which is not quite its best q. Nats for each cell.
_LAG = 1e-4


class Axis(NamedTuple):
    """One column of a function, where a factor uses it."""

    function: str
    factor: int
    argument: Known
    basis: SplineBasis


@dataclass(frozen=True, eq=False)
class FactorGraph:
    """All that a sweep needs. Factors go by their numbers in the schedule.

    The graph of all the training data has every factor. That of a *part*, such as one partition or some new curves,
    has only the local ones, and its ELBO is those curves' share of the whole.
    """

    schedule: Schedule
    layout: Layout
    local: Locality
    fragments: Mapping[int, Fragment]
    is_part: bool

    @cached_property
    def likelihoods(self) -> dict[int, Likelihood]:
        return {factor: fragment for factor, fragment in self.fragments.items() if isinstance(fragment, Likelihood)}

    @property
    def inexact(self) -> frozenset[str]:
        """The nodes whose update is not their exact optimum, and so may overshoot."""
        return self.schedule.inexact

    def messages(self, node: Node, q: State, factors: Collection[int] | None = None) -> list[Any]:
        """What a node receives from its factors, or from some of them."""
        asked = (n for n in node.factors if n in self.fragments and (factors is None or n in factors))
        return [message for n in asked for message in self.fragments[n].messages(node.name, q)]

    def prior_messages(self, node: Node, q: State) -> list[Any]:
        """What it receives from the factors that are not on data."""
        return self.messages(node, q, self.schedule.prior_factors(node))

    def update(self, node: Node, q: State) -> State:
        """A node's natural parameters become the sum of the messages to it."""
        return {**q, node.name: q[node.name].updated(self.messages(node, q))}

    def elbo(self, q: State, node: Node | None = None) -> float:
        """Σ E log p over the factors, plus the nodes' entropies. Given a node, at least the terms that depend on it."""
        names = [node.name] if node else self.local.nodes if self.is_part else q
        factors = self.fragments if node is None else self.schedule.dependents(node)
        fragments = (own for factor, own in self.fragments.items() if factor in factors)
        return float(sum(fragment.bound(q) for fragment in fragments) + sum(q[name].entropy for name in names))

    def rounding(self, q: State) -> float:
        """How much of the ELBO a sweep may lose at the optimum: by rounding, and by the lag of any outer process."""
        cells = sum(own.predictor.design.cells.count for own in self.likelihoods.values()) * bool(self.layout.lagging)
        return sum(fragment.rounding(q) for fragment in self.fragments.values()) + _LAG * cells

    def scores(self, q: State, name: str) -> tuple[Floats, Floats]:
        """The means, (elements, units), and the covariances, (elements, elements, units), of a variable of scores."""
        moments, own = (
            q[self.schedule.node_of[name].name].second_moment[self.layout.depth[name]],
            self.layout.positions[name],
        )
        means = moments[0, own]
        return means, moments[own[:, None], own] - means[:, None] * means

    def global_nodes(self, q: State) -> State:
        return {name: density for name, density in q.items() if name not in self.local.nodes}

    def with_fragments(self, fragments: Mapping[int, Fragment]) -> FactorGraph:
        """The same nodes with other fragments, and with no hold on the rows."""
        return FactorGraph(self.schedule, self.layout, self.local, fragments, self.is_part)


@dataclass(frozen=True, eq=False)
class DataGraph(FactorGraph):
    """A factor graph with the rows that it was made from, which the start and the results need."""

    rows: Rows
    centring: Centring
    scales: Scales
    training: Training
    constants: Mapping[str, float]  # the spec's, and those that the data chose
    working: Mapping[int, Floats]  # each factor's data on its predictor's scale; none for a part
    distinct: Mapping[str, Floats]  # the sorted values of each function's argument, by its text; none for a part

    @property
    def data(self) -> Dataset:
        return self.rows.data

    def axes(self) -> Iterator[Axis]:
        """Of each use of each function."""
        for name, uses in self.schedule.arguments.items():
            for factor, argument in uses:
                for known, basis in zip(argument.axes, self.layout.bases[name].axes, strict=True):
                    yield Axis(name, factor, known, basis)

    def origin(self) -> Floats:
        """What must be added to (1, θ) to put it in the data's own origin."""
        origin = np.zeros(self.layout.size + 1)
        for name, own in self.scales.origin.items():
            origin[self.layout.index[name][:, 0]] = own
        return origin
