"""A record as users read it. The plots and the report read it in the same way."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.errors import Error
from vmpdsl.families.base import GAUSSIAN
from vmpdsl.families.scalar import Scalars
from vmpdsl.posterior.lazy import Lacking, Lazy, given
from vmpdsl.posterior.parameters import Estimate
from vmpdsl.posterior.trajectories import Kept
from vmpdsl.posterior.variances.mixtures import LEVELS, Summary
from vmpdsl.posterior.variances.summaries import of_moments
from vmpdsl.results.anywhere import At, warn
from vmpdsl.results.contrasts import contrast
from vmpdsl.results.copies import Value
from vmpdsl.results.curves import Frame, Request
from vmpdsl.results.parameters import table_of_parameters
from vmpdsl.results.record import Record, TermRecord
from vmpdsl.results.significance import Finding, finding, table_of_tests
from vmpdsl.results.variance import table_of_variance
from vmpdsl.vmp.algorithm import guarded


@dataclass(frozen=True, eq=False)
class Parameter(Value):
    """A float or an array, infinite where the moment does not exist or the data do not identify the parameter.

    `lower` and `upper` are the posterior's 2.5% and 97.5% points. With a plate, the first axis runs over `labels`.
    """

    mean: Any
    sd: Any
    labels: list[Any] | None = None
    lower: Any = None
    upper: Any = None


class Term(Value):
    """One FPC term, orthogonalized: a score variable and the functions that it multiplies."""

    def __init__(self, record: TermRecord) -> None:
        self._record, self.name, self.collapsed = record, record.name, record.collapsed
        self.eigenvalues, self.score_variances = record.eigenvalues, record.score_variances
        self.close_to_next = np.zeros_like(self.collapsed) if record.close_to_next is None else record.close_to_next
        self.total_variance = float(record.eigenvalues.sum() + record.left_over)
        self.explained: Floats = record.eigenvalues / (self.total_variance or 1.0)

    @property
    def eigenvalue_intervals(self) -> Floats:
        """95% limits, (L, 2). A collapsed component's are 0 and itself."""
        limits = self._record.eigenvalues_at(np.array(LEVELS)[:, None]).T
        return np.where(self.collapsed[:, None], self.eigenvalues[:, None] * [0, 1], limits)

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
        self._frame, self._finding = Frame.of(record), cache(finding)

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
        """Each parameter but the functions and the FPC scores, by name: `mean`, `sd`, `lower`, `upper` and `labels`."""
        return {
            name: Parameter(own.mean, own.sd, own.labels, own.lower, own.upper) for name, own in self._estimates.items()
        }

    @cached_property
    def _estimates(self) -> dict[str, Estimate]:
        found = dict(self._record.parameters.value)
        for name in [name for name, own in found.items() if own.lower is None]:
            lower, upper = _unsaved_limits(self._record, name)
            found[name] = replace(found[name], lower=lower, upper=upper)
        return found

    @property
    def parameters(self) -> pd.DataFrame:
        """`name, mean, sd, lower, upper`: each number of `posterior`, with its levels' names, as in `b1[male]`."""
        return table_of_parameters(self._record, self._estimates)

    def _findings(self, most: int | None = None) -> list[Finding]:
        """Of the first few effects, or of all."""
        return [self._finding(band) for band in self._record.effects.value.bands[:most]]

    @property
    def tests(self) -> pd.DataFrame | None:
        """`name, p_value, where`: is each effect zero everywhere, and where does its simultaneous band leave zero?"""
        return table_of_tests(self._findings())

    @cached_property
    def _variance(self) -> pd.DataFrame | Lacking | None:
        if (sources := self._record.sources.value) is None or isinstance(sources, Lacking):
            return sources
        with guarded():
            return table_of_variance(self._record, sources, self._estimates)

    @property
    def variance(self) -> pd.DataFrame | None:
        """`source, variance, share, lower, upper`: how much each level and the noise add, on average over time.

        The interval is the share's. With visits within subjects, the subjects' share is the measure's reliability.
        """
        return given(self._variance)

    @property
    def outliers(self) -> pd.DataFrame | None:
        """The id columns, `p_value` and `kind`: the curves that stand out, at a false discovery rate of 5%.

        One that does so in its "scores" has the usual shapes to an unusual degree. In its "residuals", it has others.
        """
        return given(self._record.outliers.value)

    @property
    def classes(self) -> pd.DataFrame | None:
        """The id columns, `class`, `p_1`, `p_2`...: each curve's likeliest latent class, and its probabilities."""
        return self._record.classes.value

    def _if_at_hand(self, table: str) -> pd.DataFrame | None:
        """None where reading it would only say why it cannot be given."""
        record = self._record
        needed: Lazy[Any] | None = {"variance": record.sources, "outliers": record.outliers}.get(table)
        if needed is not None and not any(not isinstance(own, Lacking) for own in needed.within_reach()):
            return None
        return None if table == "variance" and isinstance(self._variance, Lacking) else getattr(self, table)

    def curves(self, ids: Any = None, times: Any = None, derivative: int = 0) -> pd.DataFrame:
        """Fitted curves' whole trajectories, on the data's scale: the id columns, `t, value, lower, upper`.

        `ids` is one id, a list of them or a table that has the id columns; by default, all. With several id columns,
        an id is a tuple, or a level of the first for all its curves. `times` and `derivative` are as for `at`, and by
        default there are 201 times across the fitted range. The 95% band leaves out the noise.

            fit.curves(ids=[7, 12], times=[6, 12, 24])
        """
        request, origin = Request.of(self._frame, ids, times, derivative), self._record.origin
        if ids is None and origin.ids:  # before any partition is visited
            request.check_size(origin.plates[0][1])
        table, cautions = request.table(self._record.roster.value[list(origin.ids)], self._trajectories)
        warn(cautions)
        return table

    def _trajectories(self, outermost: Collection[str] | None) -> Kept:
        """Those of at least these levels of the first id column."""
        kept = self._record.trajectories.value
        return Lacking("this fit kept no trajectories. Use predict on the data.") if kept is None else kept

    def at(self, times: Any = None, derivative: int = 0) -> At:
        """The `mean`, `effects` and `eigenfunctions` at any times, with their 95% bands.

        The times are in the data's own form: numbers, dates or times of day. By default there are 201 across the
        fitted range, and any outside it get a warning. A `derivative` of 1 gives velocities and 2 accelerations.

            fit.at([10, 12, 14], derivative=1).mean
        """
        found = At(self._record, times, derivative)
        warn(found.warnings)
        return found

    def contrast(self, weights: Mapping[str, float], times: Any = None, derivative: int = 0) -> pd.DataFrame:
        """A weighted sum of effects and the mean: `t, value, lower, upper, lower_simultaneous, upper_simultaneous`.

        The names are those of `effects`, and "mean". A plate's level goes in brackets, as in "mean[north]".
        `times` and `derivative` are as for `at`. The simultaneous band holds over the whole fitted range at once.

            fit.contrast({"beta[high]": 1, "beta[low]": -1})           # two groups' difference
            fit.contrast({"mean": 1, "beta[male]": 1}, derivative=1)   # one group's mean velocity
        """
        table, cautions = contrast(self._record, weights, times, derivative)
        warn(cautions)
        return table

    @property
    def notes(self) -> list[str]:
        """On how to read the results."""
        return [*self.origin.notes, *self._record.variance_notes.value]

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


def _unsaved_limits(record: Record, name: str) -> list[Any]:
    """For a fit that was saved without limits: those of the variable's q if that was kept, or else from its moments."""
    own, q = record.parameters.value[name], next((learned.q for learned in record.learned.within_reach()), {})
    mean, sd = np.asarray(own.mean), np.asarray(own.sd)
    with np.errstate(all="ignore"):
        if isinstance(q.get(name), Scalars) and own.blend is None:
            limits = [q[name].quantile(level).T.reshape(mean.shape) for level in LEVELS]
        elif record.origin.stages.schedule.node_of[name].family is GAUSSIAN:
            limits = list(Summary.normal(mean, sd)[2:])
        else:
            limits = list(of_moments(mean, sd, np.eye(own.shape[0]) == 1 if len(own.shape) == 2 else True)[2:])
    return [limit if limit.ndim else float(limit) for limit in limits]
