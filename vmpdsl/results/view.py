"""A record's values by name and type. Saving, the plots and the report read a fit through these."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.driver import Stages, compile_source
from vmpdsl.compiler.spec import TIME
from vmpdsl.data.clock import Clock
from vmpdsl.data.dataset import STACKED
from vmpdsl.errors import Error
from vmpdsl.language.source import Source
from vmpdsl.results.copies import Value
from vmpdsl.results.curves import Z95
from vmpdsl.results.parameters import Parameter
from vmpdsl.results.record import Record

# In a table of functions, any other column tells one function from another.
FUNCTION_COLUMNS = ("t", "value", "lower", "upper", "lower_simultaneous", "upper_simultaneous")


class Term(Value):
    """One FPC term, orthogonalized: a score variable and the functions that it multiplies."""

    def __init__(self, record: Record, info: Mapping[str, Any]) -> None:
        self.name: str = info["scores"]
        self._record = record.only(key for key in record.names() if key.endswith(f" {self.name}"))
        self.eigenvalues: Floats = info["eigenvalues"]
        self.score_variances: Floats = info["score_variances"]
        self.explained: Floats = self.eigenvalues / (self.eigenvalues.sum() or 1.0)
        self.collapsed: Floats = info["collapsed"]

    @property
    def eigenvalue_intervals(self) -> Floats:
        """95% limits, (L, 2), symmetric on the log scale. A collapsed component's are 0 and itself."""
        sd = np.linalg.norm(self._record[f"eigenvalue root {self.name}"], axis=1)
        factor = np.exp(np.minimum(Z95 * sd / np.maximum(self.eigenvalues, 1e-300), 30))
        multiples = np.where(self.collapsed[:, None], [0, 1], np.column_stack([1 / factor, factor]))
        return self.eigenvalues[:, None] * multiples

    @property
    def eigenfunctions(self) -> pd.DataFrame:
        return self._record[f"eigenfunctions {self.name}"]["table"]

    @property
    def scores(self) -> pd.DataFrame:
        return self._record[f"scores {self.name}"][0]

    @property
    def score_covariances(self) -> Floats:
        """The posterior covariance matrix of each row of `scores`: (curves, L, L)."""
        if (covariances := self._record[f"scores {self.name}"][1]) is None:
            raise Error(
                "a fit saved from a cluster keeps the scores' sds, not their covariances. Use the table's sd columns."
            )
        return covariances

    def __repr__(self) -> str:
        return f"<Term {self.name}: explained {', '.join(f'{share:.1%}' for share in self.explained)}>"


class Origin(Value):
    """What was fitted to what, and how."""

    def __init__(self, info: Mapping[str, Any]) -> None:
        model, data = info["model"], info["data"]
        self.source = Source(model["name"], model["text"])
        self.settings: dict[str, float] = model["settings"]
        self.vague: list[str] = info["vague"]  # the constants that were only scaled to the data
        self.main: dict[str, bool] = info["main"]  # the parameters to show first, and which are noise variances

        self.data_name: str = data["name"]
        self.ids: tuple[Any, ...] = data["ids"]
        self.time: Any = data["time"]  # None if the model has no t
        self.values: list[Any] = data["values"]
        self.columns: dict[str, Any] = info["request"]["columns"]  # those named for the spec's other data
        self.plates: list[tuple[Any, int]] = data["plates"]  # each with its number of levels
        self.clock = Clock(**data["clock"]) if data["clock"] else None
        self.links: list[str | None] = data["links"]  # for each observed statement
        self.arguments: dict[str, str] = data["arguments"]  # each effect's column

        self.intervals: str = info["intervals"]
        self.is_approximate: bool = info["approximate"]  # of the bound
        self.search: dict[str, Any] = info["search"]
        self.notes: list[str] = info.get("notes", [])  # on how to read the results; format 1 has none

    def is_stacked(self, table: pd.DataFrame) -> bool:
        """Whether a table of the results says which observed column each row is for."""
        return len(self.values) > 1 and STACKED in table

    def variables_of(self, table: pd.DataFrame) -> list[Any]:
        """The observed columns that a table of the results serves."""
        return list(table[STACKED].unique()) if self.is_stacked(table) else self.values

    @cached_property
    def stages(self) -> Stages:
        return compile_source(self.source, self.settings)

    def statement_of(self, variable: Any) -> int:
        """An observed column's place among the observed statements. Stacked columns share one."""
        return min(self.values.index(variable), len(self.links) - 1)

    def argument_of(self, name: str, statement: int = 0) -> str | None:
        """The argument of a function, or of those that some scores multiply, in the table's own column names.

        None if it is the time itself. The given observed statement is searched first.
        """
        schedule = self.stages.schedule
        observed = [binding for binding in schedule.proof.bindings if binding.statement.observed]
        for term in (term for binding in (observed[statement], *observed) for term in schedule.terms(binding)):
            function = term.coefficient
            if function and function.argument and (term.score or function).name == name:
                return None if str(function.argument) == TIME else self._as_in_table(str(function.argument))
        return None

    def _as_in_table(self, expression: str) -> str:
        columns = {**self.columns, TIME: self.time}
        return re.sub(r"\w+", lambda word: str(columns.get(word[0], word[0])), expression)


class Results(Value):
    """Tables are built when first read, and are None if the model has no use for them.

    `eigenfunctions`, `scores`, `eigenvalues` and `explained` are those of the first of `terms`.
    """

    def __init__(self, record: Record) -> None:
        self._record = record
        info = record["info"]
        self.origin = Origin(info)
        self.elbo: Floats = info["elbo"]
        self.converged: bool = info["converged"]
        self.sweeps = len(self.elbo)
        self.constants: dict[str, float] = info["constants"]
        self.observations: int = info["observations"]
        self.dropped_rows: int = info["dropped_rows"]
        self.warnings: list[str] = info["warnings"]
        self.choice: dict[str, Any] = info["choice"]  # the evidence for each constant that was chosen from the data

    @property
    def terms(self) -> list[Term]:
        return [Term(self._record, term) for term in self._record["info"]["terms"]]

    @property
    def mean(self) -> pd.DataFrame | None:
        return self._record["mean"]["table"]

    @property
    def effects(self) -> pd.DataFrame | None:
        return self._record["effects"]["table"]

    @property
    def fitted(self) -> pd.DataFrame:
        return self._record["fitted"]

    @property
    def posterior(self) -> dict[str, Parameter]:
        return {
            name: Parameter(own["mean"], own["sd"], own["labels"]) for name, own in self._record["parameters"].items()
        }

    @property
    def eigenfunctions(self) -> pd.DataFrame | None:
        return self.terms[0].eigenfunctions if self.terms else None

    @property
    def scores(self) -> pd.DataFrame | None:
        return self.terms[0].scores if self.terms else None

    @property
    def eigenvalues(self) -> Floats:
        return self.terms[0].eigenvalues if self.terms else np.zeros(0)

    @property
    def score_variances(self) -> Floats:
        return self.terms[0].score_variances if self.terms else np.zeros(0)

    @property
    def explained(self) -> Floats:
        return self.terms[0].explained if self.terms else np.zeros(0)
