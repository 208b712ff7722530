"""What a fit is asked for: the model, and how to read and fit the data."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from vmpdsl import limits
from vmpdsl.compiler.cuts import cut_points
from vmpdsl.compiler.driver import Stages, compile_source
from vmpdsl.errors import Error, counted
from vmpdsl.intake.dataset import Dataset, Roles
from vmpdsl.language.source import Source
from vmpdsl.tables.headers import Reading
from vmpdsl.vmp.algorithm import Options


class Compiler:
    """A spec with the user's settings, compiled again for each choice of the others."""

    def __init__(self, source: Source, settings: Mapping[str, float]) -> None:
        self.source, self.settings = source, dict(settings)
        self._stages = {(): compile_source(source, settings)}

    def for_data(self, data: Dataset) -> Compiler:
        """With the number of any cut points that the spec leaves to the data."""
        spec, counts = self({}).resolved, {}
        unset = {default.name for default in spec.defaults if default.is_open}
        for own in (own for own in cut_points(spec) if own.length.name in unset):
            values = data.numbers[own.column]
            counts[own.length.name] = count = len(np.unique(values[~np.isnan(values)])) - 1
            if count == 0 or count > limits.VECTOR_LENGTH:
                raise Error(
                    f"{data.table.name}: column '{data.source(own.column)}' has {counted(count + 1, 'distinct value')},"
                    f" and ordered categories number from 2 to {limits.VECTOR_LENGTH + 1}. Name another column, or"
                    " choose another response."
                )
        return Compiler(self.source, {**self.settings, **counts}) if any(n > 0 for n in counts.values()) else self

    def __call__(self, chosen: Mapping[str, float]) -> Stages:
        known = self._stages[()].resolved.constants
        key: Any = (
            () if all(known.get(name) == value for name, value in chosen.items()) else tuple(sorted(chosen.items()))
        )
        if key not in self._stages:
            self._stages[key] = compile_source(self.source, {**self.settings, **chosen})
        return self._stages[key]


@dataclass(frozen=True)
class Request:
    roles: Roles = field(default_factory=Roles)
    wide: bool = False
    reading: Reading = field(default_factory=Reading)
    options: Options = field(default_factory=Options)
    starts: int = 1
    share: float | None = None
    calibrated: bool = True
    simultaneous: bool = False
    checkpoint: Path | None = None
    workers: int | None = None
    is_default_tol: bool = True
