"""How to read a fit's numbers, where the model and the data alone do not say. None is a reason for doubt."""

from __future__ import annotations

from collections.abc import Iterator

from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.errors import counted


def notes(graph: BoundGraph) -> Iterator[str]:
    yield from _how_counted(graph)


def _how_counted(graph: BoundGraph) -> Iterator[str]:
    for place, own in graph.rows.observations.items():
        column = graph.data.source(graph.rows.bindings[place].statement.target)
        if own.once_for:
            plates = " and ".join(f"'{plate.name}'" for plate in own.once_for)
            yield f"'{column}' has one value for each {plates}, and is counted once for each"
        if own.unexposed is not None and not graph.rows.memory.frozen:
            yield f"'{column}' has no exposure in {counted(int(own.unexposed.sum()), 'row')}, where its 0 adds nothing"
