"""What is done to one partition. Each task is a pure function, so a lost result can be made again."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Mask
from vmpdsl.compiler.driver import compile_source
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.data.sources import Shape
from vmpdsl.data.tables import Table, label_text
from vmpdsl.engine.bound_graph import BoundGraph, local_part
from vmpdsl.engine.memory import Memory
from vmpdsl.engine.mix import Scores
from vmpdsl.engine.part import Selection, is_one_step, settled
from vmpdsl.engine.rows import Rows
from vmpdsl.engine.start import local_start
from vmpdsl.engine.sweeps import Sweeper
from vmpdsl.families.base import Improper, State
from vmpdsl.language.source import Source
from vmpdsl.results.score_moments import ScoreMoments

SKETCH = 4_096  # the distinct values that one partition reports of a function's argument
_LOCAL_UPDATES = 2


@lru_cache(maxsize=4)
def _compiled(source: Source, settings: tuple[tuple[str, float], ...]) -> Schedule:
    return compile_source(source, dict(settings)).schedule


@dataclass(frozen=True, eq=False)
class Recipe:
    """Enough for any process to bind a partition."""

    source: Source
    settings: tuple[tuple[str, float], ...]
    shape: Shape
    id: Any  # the outermost id column
    memory: Memory

    @property
    def schedule(self) -> Schedule:
        return _compiled(self.source, self.settings)

    def graph(self, table: Table) -> BoundGraph:
        return BoundGraph(self.schedule, self.shape.dataset(self.schedule.spec, table, self.memory.levels), self.memory)


def text_levels(table: Table, columns: Mapping[str, Any]) -> dict[str, list[Any]]:
    found = {name: column for name, column in columns.items() if len(table.frame) and table.is_text(column)}
    return {name: table.labels(column)[1].tolist() for name, column in found.items()}


def _lots(table: Table, column: Any) -> tuple[Floats, Floats]:
    """A number in [0, 1) for each unit, from its label alone; and each row's unit."""
    codes, labels = table.labels(column, "Name the id column with --id.")
    texts = (
        labels.to_numpy()
        if labels.dtype.kind in "iu"
        else np.array([label_text(label) for label in labels], dtype=object)
    )
    return pd.util.hash_array(texts, categorize=False) / 2.0**64, codes


@dataclass(frozen=True, eq=False)
class Survey:
    units: int = 0
    rows: int = 0
    distinct: Mapping[str, tuple[Floats, int]] | None = None  # even quantiles of the distinct values, and their number
    lots: Mapping[tuple[str, ...], float] | None = (
        None  # for each global copy, the least lot of a unit that has data for it
    )


def survey(table: Table, recipe: Recipe) -> Survey:
    if table.frame.empty:
        return Survey()
    schedule, wide = recipe.schedule, recipe.shape.wide
    lots, codes = _lots(table, recipe.id)
    sample = np.arange(len(codes))
    if wide is not None and len(wide.kept) == 1:  # a few rows show all the times
        present = (
            table.frame.iloc[:, wide.places].notna().to_numpy()
            if table.frame.iloc[0].isna().any()
            else np.ones((1, 1), dtype=bool)
        )
        sample = np.unique(present.argmax(axis=0))
    data = recipe.shape.dataset(
        schedule.spec, table.take(sample) if len(sample) < len(codes) else table, recipe.memory.levels
    )
    rows, distinct = Rows(schedule, data, recipe.memory), {}
    for argument in {argument for place in rows.observed for argument in rows.arguments(place)}:
        values = rows.distinct(argument)
        distinct[str(argument)] = (
            values[np.linspace(0, len(values) - 1, min(len(values), SKETCH)).round().astype(int)],
            len(values),
        )
    local = local_part(schedule, data.stacked)[0]
    least: dict[tuple[str, ...], float] = {}
    by_row = lots[codes[sample]][
        data.plates["i"].rows.member % len(data.table.frame) // (len(wide.places) if wide else 1)
    ]
    for place, items in rows.observed.items():
        for name in rows.bindings[place].variables:
            if schedule.node_of[name].name not in local and rows.plates(name):
                lowest = np.ones(rows.copies(name).count)
                np.minimum.at(lowest, rows.copies(name).codes[items], by_row[data.plates["i"].rows.codes[items]])
                least |= {(name, *key): lot for key, lot in zip(rows.keys(name), lowest, strict=True)}
    return Survey(len(lots), len(codes) * (len(wide.places) if wide else 1), distinct, least)


def pilot_rows(table: Table, column: Any, share: float, needed: Floats) -> pd.DataFrame:
    if table.frame.empty:
        return table.frame
    lots, codes = _lots(table, column)
    return table.frame[((lots < share) | np.isin(lots, needed))[codes]]


@dataclass(frozen=True, eq=False)
class Bound:
    graph: BoundGraph
    selection: Selection
    informed: Mapping[str, Mask]
    counts: tuple[int, int]  # of values, and of rows with none
    first: State  # the local nodes' start
    size: int

    def __sizeof__(self) -> int:
        return self.size


def bind(table: Table, recipe: Recipe) -> Bound | None:
    if table.frame.empty:
        return None
    with np.errstate(all="ignore"):
        graph = recipe.graph(table)
    informed = {product.scores: graph.rows.informed(product.scores) for product in graph.products}
    present, size = sum(graph.counts.values()), graph.data.size
    cells = sum(
        f.predictor.design.cells.count * (f.predictor.design.entries + 3 * f.predictor.weights.size**2)
        for f in graph.likelihoods.values()
    )
    bound = Bound(
        graph,
        Selection.of(graph),
        informed,
        (present, size * len(graph.counts) - present),
        local_start(graph),
        8 * (cells + 30 * size * (not is_one_step(graph))),
    )
    graph.release_rows()
    return bound


@dataclass(frozen=True, eq=False)
class Sums:
    bound: float
    rounding: float
    messages: Mapping[str, Any]
    mixing: list[tuple[Floats, Floats, int]]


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
        others = [
            node
            for node in graph.schedule.nodes
            if node.name not in graph.local and set(node.factors) & set(graph.local_factors)
        ]
        messages = {node.name: bound.selection.relayed(node.name, q, graph.messages(node, q)) for node in others}
        mixing = [scores.sums(graph, q) for scores, _ in mixes]
        return None if is_one_step(graph) else {name: q[name] for name in graph.local}, Sums(
            total := graph.bound(q), 1e-11 * abs(total), messages, mixing
        )


def finish(bound: Bound | None, local: State | None, plain: Mapping[str, Any]) -> tuple[State | None, Any]:
    """The final local nodes, their scores' moments, and the partition's counts."""
    if bound is None:
        return None, None
    with np.errstate(all="ignore"):
        q = settled(bound.graph, bound.selection.restrict(plain), local or bound.first)
    moments = {name: ScoreMoments.of(bound.graph, q, name, informed) for name, informed in bound.informed.items()}
    return {name: q[name] for name in bound.graph.local}, (moments, bound.counts)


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
        return function(graph, {**(local or {}), **selection.restrict(plain)}, selection, *arguments)
