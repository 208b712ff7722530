"""A record as users read it. The plots and the report read it in the same way."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.errors import Error
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.results.copies import Value
from vmpdsl.results.record import Record, TermRecord

# In a table of functions, any other column tells one function from another.
FUNCTION_COLUMNS = ("t", "value", "lower", "upper", "lower_simultaneous", "upper_simultaneous")


@dataclass(frozen=True, eq=False)
class Parameter(Value):
    """A float or an array, infinite where the moment does not exist or the data do not identify the parameter.

    With a plate, the first axis runs over `labels`.
    """

    mean: Any
    sd: Any
    labels: list[Any] | None = None


class Term(Value):
    """One FPC term, orthogonalized: a score variable and the functions that it multiplies."""

    def __init__(self, record: TermRecord) -> None:
        self._record, self.name, self.collapsed = record, record.name, record.collapsed
        self.eigenvalues, self.score_variances = record.eigenvalues, record.score_variances
        self.explained: Floats = record.eigenvalues / (record.eigenvalues.sum() or 1.0)
        self.close_to_next = np.zeros_like(self.collapsed) if record.close_to_next is None else record.close_to_next

    @property
    def eigenvalue_intervals(self) -> Floats:
        """95% limits, (L, 2), symmetric on the log scale. A collapsed component's are 0 and itself."""
        sd = np.linalg.norm(self._record.eigenvalue_root.value, axis=1)
        ratio = np.exp(np.minimum(Z95 * sd / np.maximum(self.eigenvalues, 1e-300), 30))
        multiples = np.where(self.collapsed[:, None], [0, 1], np.column_stack([1 / ratio, ratio]))
        return self.eigenvalues[:, None] * multiples

    @property
    def eigenfunctions(self) -> pd.DataFrame:
        return self._record.eigenfunctions.value.table

    @property
    def scores(self) -> pd.DataFrame:
        return self._record.scores.value.table

    @property
    def score_covariances(self) -> Floats:
        """The posterior covariance matrix of each row of `scores`: (curves, L, L)."""
        if (covariances := self._record.scores.value.covariances) is None:
            raise Error(
                "a fit saved from a cluster keeps the scores' sds, not their covariances. Use the table's sd columns."
            )
        return covariances

    def __repr__(self) -> str:
        return f"<Term {self.name}: explained {', '.join(f'{share:.1%}' for share in self.explained)}>"


class Results(Value):
    """Tables are built when first read, and are None if the model has no use for them.

    `eigenfunctions`, `scores`, `eigenvalues` and `explained` are those of the first of `terms`.
    """

    def __init__(self, record: Record) -> None:
        self._record, self.origin = record, record.origin
        self.elbo, self.converged, self.sweeps = record.elbo, record.converged, len(record.elbo)
        self.observations, self.dropped_rows = record.observations, record.dropped_rows
        self.constants, self.choice, self.warnings = record.constants, record.choice, record.warnings

    @property
    def terms(self) -> list[Term]:
        return [Term(term) for term in self._record.terms]

    @property
    def mean(self) -> pd.DataFrame | None:
        return self._record.mean.value.table

    @property
    def effects(self) -> pd.DataFrame | None:
        return self._record.effects.value.table

    @property
    def fitted(self) -> pd.DataFrame:
        return self._record.fitted.value

    @property
    def posterior(self) -> dict[str, Parameter]:
        estimates = self._record.parameters.value
        return {name: Parameter(own.mean, own.sd, own.labels) for name, own in estimates.items()}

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
