"""Enough for any process to bind a partition."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from vmpdsl.compiler.driver import compile_source
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.data.dataset import Dataset
from vmpdsl.data.sources import Shape
from vmpdsl.data.tables import Table
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.memory import Memory
from vmpdsl.language.source import Source


@lru_cache(maxsize=4)
def _compiled(source: Source, settings: tuple[tuple[str, float], ...]) -> Schedule:
    return compile_source(source, dict(settings)).schedule


@dataclass(frozen=True, eq=False)
class Recipe:
    source: Source
    settings: tuple[tuple[str, float], ...]
    shape: Shape
    memory: Memory

    @property
    def id(self) -> Any:
        return self.shape.outermost

    @property
    def schedule(self) -> Schedule:
        return _compiled(self.source, self.settings)

    def dataset(self, table: Table) -> Dataset:
        return self.shape.bound(self.schedule.spec, table, self.memory.levels)

    def graph(self, table: Table) -> BoundGraph:
        return BoundGraph(self.schedule, self.dataset(table), self.memory)
