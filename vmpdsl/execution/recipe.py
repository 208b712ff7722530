"""Enough for any process to bind a partition."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

from vmpdsl.binding.driver import bind_part
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.training import Training
from vmpdsl.compiler.driver import compile_source
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.spec import TIME
from vmpdsl.intake.dataset import Dataset
from vmpdsl.intake.sources import Shape
from vmpdsl.language.source import Source
from vmpdsl.tables.table import Table


@lru_cache(maxsize=4)
def _compiled(source: Source, settings: tuple[tuple[str, float], ...]) -> Schedule:
    return compile_source(source, dict(settings)).schedule


@dataclass(frozen=True, eq=False)
class Recipe:
    source: Source
    settings: tuple[tuple[str, float], ...]
    shape: Shape
    levels: Mapping[str, list[str]] = field(default_factory=dict)  # of the text columns, once they are known
    training: Training | None = None  # once the pilot is bound

    @property
    def id(self) -> Any:
        return self.shape.outermost

    @property
    def schedule(self) -> Schedule:
        return _compiled(self.source, self.settings)

    @property
    def treats_units_alike(self) -> bool:
        """Whether the model reads no column but the time, and every variable with a plate belongs to one unit."""
        schedule = self.schedule
        local, columns = (
            schedule.unstacked_locality.nodes,
            {column for own in schedule.bindings for column in own.columns},
        )
        return columns <= {TIME} and all(
            node.name in local or not schedule.spec.variables[name].plates for name, node in schedule.node_of.items()
        )

    def dataset(self, table: Table) -> Dataset:
        return self.shape.unexamined(self.schedule.spec, table, self.levels)

    def graph(self, table: Table) -> DataGraph:
        assert self.training is not None
        return bind_part(self.schedule, self.dataset(table), self.training)
