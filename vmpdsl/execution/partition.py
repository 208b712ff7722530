"""One partition's share of a sweep: from its local nodes and the global ones, a small sum.

Each task gives the same result whenever it is run, so a cluster can make a lost one again.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from vmpdsl.acceleration.accelerator import PairedSweep
from vmpdsl.acceleration.rotation import Scores, ScoreSums
from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.subset import Subset
from vmpdsl.execution.loop import is_one_step, settled
from vmpdsl.execution.recipe import Recipe
from vmpdsl.execution.totals import Totals
from vmpdsl.families.base import FAILURES, State, restored
from vmpdsl.tables.table import Table
from vmpdsl.vmp.start import local_start

Shared = Mapping[str, Mapping[str, Any]]  # each global node's saved form, which is what travels
BRIEFLY = 12  # sweeps that settle curves well enough under global nodes that are not at their optimum
_LONG = 1_000_000  # rows. A partition has this many only if the table has millions


class Partition:
    """The factor graph of some curves, without their rows. Each curve stands for `weight` of the table's."""

    def __init__(self, graph: DataGraph, weight: float = 1.0, counts: tuple[int, int] | None = None) -> None:
        """`counts` are the values that it has and those that it lacks, if the graph's own rows do not tell."""
        self._is_long = graph.data.size > _LONG
        self.graph = graph.with_fragments({n: own.without_rows() for n, own in graph.fragments.items()})
        self.subset, self.start, self.weight = Subset.of(graph), local_start(graph), weight
        self.informed = {product.scores: graph.rows.informed(product.scores) for product in graph.schedule.products}
        self.counts = counts or (round(weight * graph.rows.total), graph.rows.dropped)
        self.sweep = PairedSweep(self.graph, [node for node in graph.schedule.nodes if node.name in graph.local.nodes])
        self._last: dict[str, tuple[Mapping[str, Any], Any]] = {}

        predictors = [likelihood.predictor for likelihood in graph.likelihoods.values()]
        numbers = sum(own.design.cells.count * (own.design.entries + 3 * own.weights.size**2) for own in predictors)
        self._bytes = 8 * (numbers + 30 * graph.data.size * (not is_one_step(graph)))

    def __sizeof__(self) -> int:
        """Dask asks, to know when to spill."""
        return self._bytes

    def state(self, local: State | None, shared: Shared) -> State:
        """A node that has not changed since the last task stays the same object, so that caches still serve."""
        for name, saved in shared.items():
            if name not in self._last or not all(np.array_equal(x, self._last[name][0][k]) for k, x in saved.items()):
                self._last[name] = saved, self.subset.density(name, restored(saved))
        return {**(local or self.start), **{name: self._last[name][1] for name in shared}}

    def tidy(self) -> None:
        """After a task, so that the rows' working arrays take the memory of the partitions at work, and not of all."""
        for likelihood in self.graph.likelihoods.values() if self._is_long else ():
            likelihood.forget_rows()

    def local(self, q: State) -> State:
        return {name: q[name] for name in self.graph.local.nodes}


@dataclass(frozen=True, eq=False)
class Update:
    """Of one local node given these global ones; or, with no name, of them all until they about settle.

    A fragment's hidden variables, such as Student's weights, follow the node, so one update stops short of their joint
    optimum. Anderson mixing cannot make that up, as it sees only the global nodes. A second update halves the sweeps.
    """

    shared: Shared
    name: str | None = None

    def __call__(self, partition: Partition, local: State | None) -> State:
        graph, q = partition.graph, partition.state(local, self.shared)
        if self.name is None:
            return partition.local(settled(graph, q, BRIEFLY))
        for _ in range(2 if graph.schedule.has_hidden_variables else 1):
            q = partition.sweep.update(graph.schedule.named[self.name], q)
        return partition.local(q)


@dataclass(frozen=True, eq=False)
class Rotate:
    scores: Scores
    matrix: Floats

    def __call__(self, partition: Partition, local: State | None) -> State:
        return self.scores.rotated(local or partition.start, self.matrix)


Change = Update | Rotate


class Question(NamedTuple):
    """What to add up, at which global nodes."""

    shared: Shared
    nodes: Sequence[str]  # whose messages are wanted
    scores: Sequence[Scores] = ()
    wants_elbo: bool = False


class Sums(NamedTuple):
    messages: Mapping[str, Any]
    scores: Mapping[Scores, ScoreSums]
    elbo: float


def prepare(table: Table, recipe: Recipe) -> Partition | None:
    with np.errstate(all="ignore"):
        return None if table.frame.empty else Partition(recipe.graph(table))


def answer(
    partition: Partition | None, local: State | None, changes: Sequence[Change], question: Question
) -> tuple[State | None, Sums | Exception | None]:
    """The local nodes after some changes, and the sums there. A numerical failure is returned, not raised."""
    if partition is None:
        return None, None
    graph, weight = partition.graph, partition.weight
    with np.errstate(all="ignore"):
        try:
            for change in changes:
                local = change(partition, local)
            q = partition.state(local, question.shared)
            messages = {name: graph.messages(graph.schedule.named[name], q) for name in question.nodes}
            return local, Sums(
                {name: partition.subset.relayed(name, q, own) * weight for name, own in messages.items()},
                {own: ScoreSums.total([own.sums(graph, q)], weight) for own in question.scores},
                weight * graph.elbo(q) if question.wants_elbo else np.nan,
            )
        except FAILURES as failure:
            return None, failure
        finally:
            partition.tidy()


def finish(
    partition: Partition | None, local: State | None, shared: Shared, most: int
) -> tuple[State | None, Totals | None]:
    """The final local nodes, unless they are quicker to make again than to keep; and what the results need of them."""
    if partition is None:
        return None, None
    with np.errstate(all="ignore"):
        q = settled(partition.graph, partition.state(local, shared), most)
    partition.tidy()
    totals = Totals.of(partition.graph, q, partition.informed, partition.counts, partition.weight)
    return None if is_one_step(partition.graph) else partition.local(q), totals


def revisit(table: Table, local: State | None, recipe: Recipe, shared: Shared, function: Callable[..., Any]) -> Any:
    """Binds the rows again, for results that need them."""
    with np.errstate(all="ignore"):
        return None if table.frame.empty else on_graph(recipe.graph(table), local, shared, function)


def on_graph(graph: DataGraph, local: State | None, shared: Shared, function: Callable[..., Any]) -> Any:
    with np.errstate(all="ignore"):
        subset = Subset.of(graph)
        q = {**(local or local_start(graph)), **subset.restricted({n: restored(own) for n, own in shared.items()})}
        return function(graph, q if local else settled(graph, q), subset)
