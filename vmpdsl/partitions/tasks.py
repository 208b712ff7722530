"""What a sweep does to one partition. Each task is a pure function, so a lost result can be made again."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Mask
from vmpdsl.data.tables import Table
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.mix import Scores
from vmpdsl.engine.part import Selection, is_one_step, settled
from vmpdsl.engine.score_moments import ScoreMoments
from vmpdsl.engine.start import local_start
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.families.base import Improper, State
from vmpdsl.partitions.recipe import Recipe

_LOCAL_UPDATES = 2


@dataclass(frozen=True, eq=False)
class Bound:
    graph: BoundGraph
    selection: Selection
    informed: Mapping[str, Mask]
    counts: tuple[int, int]  # of values, and of rows with none
    first: State  # the local nodes' start
    size: int
    weight: float = 1.0  # how many curves each of these stands for

    def __sizeof__(self) -> int:
        return self.size


def bind(table: Table, recipe: Recipe) -> Bound | None:
    if table.frame.empty:
        return None
    with np.errstate(all="ignore"):
        return bound_of(recipe.graph(table))


def bound_of(graph: BoundGraph, weight: float = 1.0) -> Bound:
    informed = {product.scores: graph.rows.informed(product.scores) for product in graph.products}
    present, size = sum(graph.counts.values()), graph.data.size
    cells = sum(
        f.predictor.design.cells.count * (f.predictor.design.entries + 3 * f.predictor.weights.size**2)
        for f in graph.likelihoods.values()
    )
    counts = round(weight * present), graph.dropped
    numbers = cells + 30 * size * (not is_one_step(graph))
    bound = Bound(graph, Selection.of(graph), informed, counts, local_start(graph), 8 * numbers, weight)
    graph.release_rows()
    return bound


@dataclass(frozen=True, eq=False)
class Sums:
    bound: float
    rounding: float
    messages: Mapping[str, Any]
    mixing: list[tuple[Any, ...]]  # for each mix, what Scores.sums gives


def update(
    bound: Bound | None, local: State | None, plain: Mapping[str, Any], mixes: Sequence[tuple[Scores, Floats | None]]
) -> tuple[State | None, Sums | None]:
    """Moves the local nodes toward their optimum under new global ones, and sums what those need."""
    if bound is None:
        return None, None
    graph = bound.graph
    q: State = {**(local or bound.first), **bound.selection.restrict(plain)}
    nodes = [node for node in graph.schedule.nodes if node.name in graph.local]
    with np.errstate(all="ignore"):
        try:
            if is_one_step(graph):
                q = Sweeper(graph, paired=True)(q, nodes)
            elif local is None:
                q = settled(graph, q, q)
            else:
                for scores, mix in mixes:
                    q = q if mix is None else scores.unmixed(q, mix)
                q = Sweeper(graph, paired=True)(q, nodes * _LOCAL_UPDATES)
        except Improper:
            return local, Sums(np.nan, 0.0, {}, [])
        return _kept(graph, q), _sums(bound, q, [scores for scores, _ in mixes])


def _kept(graph: BoundGraph, q: State) -> State | None:
    """The local nodes, unless they are quicker to make again than to store."""
    return None if is_one_step(graph) else {name: q[name] for name in graph.local}


def _sums(bound: Bound, q: State, mixed: Sequence[Scores]) -> Sums:
    graph, weight = bound.graph, bound.weight
    messages = {
        node.name: bound.selection.relayed(node.name, q, graph.messages(node, q)) * weight
        for node in graph.schedule.nodes
        if node.name not in graph.local and set(node.factors) & set(graph.local_factors)
    }
    mixing = [tuple(weight * part for part in scores.sums(graph, q)) for scores in mixed]
    total = weight * graph.bound(q)
    return Sums(total, 1e-11 * abs(total), messages, mixing)


def finish(bound: Bound | None, local: State | None, plain: Mapping[str, Any]) -> tuple[State | None, Any]:
    """The final local nodes, their scores' moments, and the partition's counts."""
    if bound is None:
        return None, None
    with np.errstate(all="ignore"):
        q = settled(bound.graph, bound.selection.restrict(plain), local or bound.first)
    moments = {
        name: ScoreMoments.of(bound.graph, q, name, informed) * bound.weight
        for name, informed in bound.informed.items()
    }
    return _kept(bound.graph, q), (moments, bound.counts)


def visit(
    table: Table,
    local: State | None,
    recipe: Recipe,
    plain: Mapping[str, Any],
    function: Callable[..., Any],
    *arguments: Any,
) -> Any:
    """Binds the rows again, for results that need them."""
    if table.frame.empty:
        return None
    with np.errstate(all="ignore"):
        selection = Selection.of(graph := recipe.graph(table))
        shared = selection.restrict(plain)
        return function(graph, {**local, **shared} if local else settled(graph, shared), selection, *arguments)
