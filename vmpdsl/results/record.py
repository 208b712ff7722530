"""Everything that a fit knows, as plain values. A saved fit is this record read back.

The saved format has these classes' names and fields, so renaming one needs a migration. A new field needs a default.
"""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vmpdsl.arrays import Floats, Mask
from vmpdsl.binding.training import Training
from vmpdsl.compiler.driver import Stages, compile_source
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.spec import TIME, VALUE
from vmpdsl.errors import Error
from vmpdsl.families.base import State
from vmpdsl.intake.dataset import STACKED
from vmpdsl.language.known import Known
from vmpdsl.language.source import Source
from vmpdsl.posterior.curves import Brief, ScoreTable
from vmpdsl.posterior.functions import FunctionTable
from vmpdsl.posterior.lazy import Lacking, Lazy
from vmpdsl.posterior.parameters import Estimate
from vmpdsl.posterior.sources import Sources
from vmpdsl.posterior.trajectories import Kept
from vmpdsl.posterior.variances.averaging import Mixture
from vmpdsl.posterior.variances.eigenvalues import eigenvalue_quantiles
from vmpdsl.posterior.variances.stretch import Stretch
from vmpdsl.results.copies import Value
from vmpdsl.tables.times.clock import Clock


@dataclass(frozen=True, eq=False)
class Naming:
    """How the user named the data, which serves new data too."""

    ids: tuple[Any, ...]
    time: Any
    grid: Floats | None  # a matrix's times
    values: tuple[Any, ...]
    columns: dict[str, Any]
    wide: bool
    transposed: bool = False
    missing: tuple[Any, ...] = ()


@dataclass(frozen=True, eq=False)
class Origin(Value):
    """What was fitted to what, and how."""

    source: Source
    settings: dict[str, float]
    vague: list[str]  # the constants that were only scaled to the data
    main: dict[str, bool]  # the parameters to show first, and which of them are noise variances

    data_name: str
    naming: Naming
    ids: tuple[Any, ...]
    time: Any  # None if the model has no t
    values: list[Any]
    plates: list[tuple[Any, int]]  # each with its number of levels
    clock: Clock | None
    links: list[str | None]  # for each observed statement
    arguments: dict[str, str]  # each effect's column

    intervals: str
    is_approximate: bool  # of the ELBO
    search: dict[str, Any]
    notes: list[str]  # on how to read the results

    @property
    def columns(self) -> dict[str, Any]:
        """Those that were named for the spec's other data."""
        return self.naming.columns

    @cached_property
    def stages(self) -> Stages:
        return compile_source(self.source, self.settings)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("stages", "schedule")}

    def is_stacked(self, table: pd.DataFrame) -> bool:
        """Whether a table of the results says which observed column each row is for."""
        return len(self.values) > 1 and STACKED in table

    def variables_of(self, table: pd.DataFrame) -> list[Any]:
        """The observed columns that a table of the results serves."""
        return list(table[STACKED].unique()) if self.is_stacked(table) else self.values

    def statement_of(self, variable: Any) -> int:
        """An observed column's number among the observed statements. Stacked columns share one."""
        return min(self.values.index(variable), len(self.links) - 1)

    @cached_property
    def schedule(self) -> Schedule | None:
        """None if the spec needs a fragment that is not registered. A saved fit can be read without it."""
        try:
            return self.stages.schedule
        except Error:
            return None

    def column_of(self, name: str) -> Any:
        """The table's column for some of the spec's data."""
        if name == VALUE and len(self.naming.values) == 1:
            return self.naming.values[0]
        return self.time if name == TIME else self.columns.get(name, name)

    def in_columns(self, known: Known) -> str:
        """An expression, in the table's own column names."""
        return re.sub(r"\w+", lambda word: str(self.column_of(word[0])), str(known))

    def mean_name(self, statement: int) -> str | None:
        """What the spec calls the mean function of one of its observed statements."""
        if (schedule := self.schedule) is None:
            return None
        term = schedule.mean_term([binding for binding in schedule.bindings if binding.statement.observed][statement])
        return term.coefficient.name if term and term.coefficient else None

    def is_of_time(self, name: str) -> bool:
        """Whether that is the argument of a function, or of those that some scores multiply."""
        return self.argument_of(name) is None

    def argument_of(self, name: str, statement: int = 0) -> str | None:
        """The argument of a function, or of those that some scores multiply, in the table's own column names.

        None if it is the time itself. The given observed statement is searched first.
        """
        if (schedule := self.schedule) is None:
            column = self.arguments.get(name)
            return None if column == str(self.time) else column
        observed = [binding for binding in schedule.bindings if binding.statement.observed]
        for term in (term for binding in (observed[statement], *observed) for term in schedule.terms(binding)):
            function = term.coefficient
            if function and function.argument and (term.score or function).name == name:
                return None if str(function.argument) == TIME else self.in_columns(function.argument)
        return None


@dataclass(frozen=True, eq=False)
class TermRecord:
    """One FPC term."""

    name: str  # of its scores
    eigenvalues: Floats
    score_variances: Floats
    collapsed: Floats
    eigenvalue_root: Lazy[Floats]
    eigenfunctions: Lazy[FunctionTable]
    scores: Lazy[ScoreTable]
    close_to_next: Mask | None = None  # a fit saved without it says so in its warnings
    dof: float | None = None  # of its scores' sample variance, if intervals are calibrated
    left_over: float = 0.0  # the variance of a remainder beyond these components

    def eigenvalues_at(self, levels: Floats) -> Floats:
        """Their quantiles at (any, L) levels. With no `dof`, and for a collapsed component, they are log-normal."""
        sds, values = np.linalg.norm(self.eigenvalue_root.value, axis=1), np.maximum(self.eigenvalues, 1e-300)
        log_normal = values * np.exp(np.clip(special.ndtri(levels) * sds / values, -30, 30))
        if self.dof is None:
            return log_normal
        skewed = eigenvalue_quantiles(self.eigenvalues, self.score_variances, sds, self.dof, levels)
        return np.where(self.collapsed, log_normal, skewed)


@dataclass(frozen=True, eq=False)
class Learned:
    """All that prediction needs."""

    training: Training
    q: State  # the global nodes
    brief: Brief
    held: Mapping[tuple[str, int], Floats]  # see `LinearResponse`


@dataclass(frozen=True, eq=False)
class Record:
    origin: Origin
    elbo: Floats
    converged: bool
    constants: dict[str, float]
    observations: int
    dropped_rows: int
    warnings: list[str]
    choice: dict[str, Any]  # the evidence for each constant that was chosen from the data
    terms: tuple[TermRecord, ...]
    mean: Lazy[FunctionTable]
    effects: Lazy[FunctionTable]
    fitted: Lazy[pd.DataFrame]
    parameters: Lazy[dict[str, Estimate]]
    learned: Lazy[Learned]
    mixture: Lazy[Mixture | None] = field(default_factory=lambda: Lazy.holding(None))
    stretches: Lazy[Mapping[str, Stretch]] = field(default_factory=lambda: Lazy.holding({}))
    variance_notes: Lazy[list[str]] = field(default_factory=lambda: Lazy.holding([]))
    # A fit in format 1 has none of these, and is given them as it is loaded.
    roster: Lazy[pd.DataFrame] = field(default_factory=Lazy.holding)  # each curve's ids and covariates
    trajectories: Lazy[Kept | None] = field(default_factory=lambda: Lazy.holding(None))  # None in partitions
    outliers: Lazy[pd.DataFrame | Lacking | None] = field(default_factory=Lazy.holding)
    sources: Lazy[Sources] = field(default_factory=Lazy.holding)
    classes: Lazy[pd.DataFrame | None] = field(default_factory=lambda: Lazy.holding(None))


def term_file(stem: str, number: int, scores: str) -> str:
    """The name of a term's table. Terms after the first add their scores' name."""
    return f"{stem}_{scores}" if number else stem
