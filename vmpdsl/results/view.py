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
    """One parameter's posterior. Each field is a float, or an array for a vector or a variable with copies.

    Attributes:
        mean: The posterior mean, which is infinite if it does not exist.
        sd: The posterior standard deviation, which is infinite if the data do not identify the parameter.
        lower: The 2.5% point.
        upper: The 97.5% point.
        labels: The level that each row of the arrays is for, or None if there is only one copy.

    Examples:
        >>> noise = fit.posterior["sigsq_eps"]
        >>> noise.lower < noise.mean < noise.upper
        True
    """

    mean: Any
    sd: Any
    labels: list[Any] | None = None
    lower: Any = None
    upper: Any = None


class Term(Value):
    """One FPC term after the orthogonalization: a variable of scores, and the functions that it multiplies.

    Attributes:
        name: The name of the scores in the spec.
        eigenvalues: Each component's variance in the population.
        score_variances: The sample variance of each component's estimated scores.
        explained: Each eigenvalue's share of `total_variance`.
        total_variance: The term's whole variance, with any remainder and without the noise.
        collapsed: Whether each component has shrunk to nothing.
        close_to_next: Whether each component is too like the next for the data to tell them apart.

    Examples:
        >>> fit.terms[0]
        <Term zeta: explained 84.7%, 15.3%>
    """

    def __init__(self, record: TermRecord) -> None:
        self._record, self.name, self.collapsed = record, record.name, record.collapsed
        self.eigenvalues, self.score_variances = record.eigenvalues, record.score_variances
        self.close_to_next = np.zeros_like(self.collapsed) if record.close_to_next is None else record.close_to_next
        self.total_variance = float(record.eigenvalues.sum() + record.left_over)
        self.explained: Floats = record.eigenvalues / (self.total_variance or 1.0)

    @property
    def eigenvalue_intervals(self) -> Floats:
        """The eigenvalues' 95% limits, with a row for each. Those of a collapsed component are 0 and itself.

        Examples:
            >>> fit.terms[0].eigenvalue_intervals.shape
            (2, 2)
        """
        limits = self._record.eigenvalues_at(np.array(LEVELS)[:, None]).T
        return np.where(self.collapsed[:, None], self.eigenvalues[:, None] * [0, 1], limits)

    @property
    def eigenfunctions(self) -> pd.DataFrame:
        """This term's eigenfunctions, in a table like `Fit.eigenfunctions`.

        Examples:
            >>> len(fit.terms[0].eigenfunctions)
            402
        """
        return self._record.eigenfunctions.value.table

    @property
    def scores(self) -> pd.DataFrame:
        """This term's scores, in a table like `Fit.scores`.

        Examples:
            >>> len(fit.terms[0].scores)
            61
        """
        return self._record.scores.value.table

    @property
    def score_covariances(self) -> Floats:
        """The posterior covariance matrix of each row of `scores`.

        Examples:
            >>> fit.terms[0].score_covariances.shape
            (61, 2, 2)
        """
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
        """Each FPC term, in the order written. A multilevel model has one for each level.

        Examples:
            >>> [term.name for term in fit.terms]
            ['zeta']
        """
        return [Term(term) for term in self._record.terms]

    @property
    def mean(self) -> pd.DataFrame | None:
        """The mean function at 201 even times, with its pointwise 95% band.

        It is on the predictor's scale. A model with a mean for each group or class has a further column that says
        which.

        Examples:
            >>> list(fit.mean)
            ['t', 'value', 'lower', 'upper']
        """
        return self._record.mean.value.table

    @property
    def effects(self) -> pd.DataFrame | None:
        """Every function but the mean and the eigenfunctions, each with its pointwise 95% band.

        Examples:
            >>> trial.effects["name"].unique().tolist()
            ['beta[treated]']
        """
        return self._record.effects.value.table

    @property
    def fitted(self) -> pd.DataFrame:
        """The data's rows in their own order, each with its fitted mean and a 95% interval that leaves out the noise.

        Examples:
            >>> list(fit.fitted)
            ['year', 'month', 'temperature', 'fitted', 'lower', 'upper']
        """
        return self._record.fitted.value

    @property
    def posterior(self) -> dict[str, Parameter]:
        """Each parameter but the functions and the FPC scores, by name.

        Examples:
            >>> round(fit.posterior["sigsq_eps"].mean, 1)
            0.2
        """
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
        """The same as `posterior`, in a table with a row for each number. A level is named as in `b1[male]`.

        Examples:
            >>> list(fit.parameters)
            ['name', 'mean', 'sd', 'lower', 'upper']
        """
        return table_of_parameters(self._record, self._estimates)

    def _findings(self, most: int | None = None) -> list[Finding]:
        """Of the first few effects, or of all."""
        return [self._finding(band) for band in self._record.effects.value.bands[:most]]

    @property
    def tests(self) -> pd.DataFrame | None:
        """A test of whether each effect is zero everywhere, with the ranges where its simultaneous band is not.

        Examples:
            >>> list(trial.tests), trial.tests["p_value"].item() < 0.001
            (['name', 'p_value', 'where'], True)
        """
        return table_of_tests(self._findings())

    @cached_property
    def _variance(self) -> pd.DataFrame | Lacking | None:
        if (sources := self._record.sources.value) is None or isinstance(sources, Lacking):
            return sources
        with guarded():
            return table_of_variance(self._record, sources, self._estimates)

    @property
    def variance(self) -> pd.DataFrame | None:
        """How much each level and the noise add to the variance, on average over time.

        The interval is the share's. With visits within subjects, the subjects' share is the measure's reliability.

        Examples:
            >>> fit.variance["source"].tolist()
            ['zeta', 'noise']
        """
        return given(self._variance)

    @property
    def outliers(self) -> pd.DataFrame | None:
        """The curves that stand out, at a false discovery rate of 5%.

        A curve whose `kind` is "scores" has the usual shapes to an unusual degree. One whose `kind` is "residuals"
        has other shapes.

        Examples:
            >>> list(fit.outliers)
            ['year', 'p_value', 'kind']
        """
        return given(self._record.outliers.value)

    @property
    def classes(self) -> pd.DataFrame | None:
        """Each curve's likeliest latent class, and its probability of each. Classes count from 1, largest first.

        Examples:
            >>> mixture = vmpdsl.load("gaussian_mixture").fit({"y": [0.1, 0.2, 0.0, 0.3, 0.1, 9.0, 9.2, 9.1, 9.4]})
            >>> mixture.classes["class"].tolist()
            [1, 1, 1, 1, 1, 2, 2, 2, 2]
        """
        return self._record.classes.value

    def _if_at_hand(self, table: str) -> pd.DataFrame | None:
        """None where reading it would only say why it cannot be given."""
        record = self._record
        needed: Lazy[Any] | None = {"variance": record.sources, "outliers": record.outliers}.get(table)
        if needed is not None and not any(not isinstance(own, Lacking) for own in needed.within_reach()):
            return None
        return None if table == "variance" and isinstance(self._variance, Lacking) else getattr(self, table)

    def curves(self, ids: Any = None, times: Any = None, derivative: int = 0) -> pd.DataFrame:
        """Gives fitted curves' whole trajectories, on the data's scale.

        Args:
            ids: One id, a list of them, or a table that has the id columns. By default every curve is given. With
                several id columns, an id is a tuple, or a level of the first for all its curves.
            times: One time or several, in the data's own form: numbers, dates or times of day. By default there are
                201 across the fitted range, and any outside it get a warning.
            derivative: 0 for values, 1 for velocities or 2 for accelerations.

        Returns:
            A table of the id columns, `t`, `value`, `lower` and `upper`. The 95% band leaves out the noise.

        Examples:
            >>> fit.curves(ids=[1997, 1998], times=[6.5])["value"].round().tolist()
            [26.0, 25.0]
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
        """Gives the mean, the effects and the eigenfunctions at any times.

        Args:
            times: One time or several, in the data's own form: numbers, dates or times of day. By default there are
                201 across the fitted range, and any outside it get a warning.
            derivative: 0 for values, 1 for velocities or 2 for accelerations.

        Returns:
            An object whose `mean`, `effects` and `eigenfunctions` are tables like the fit's own.

        Examples:
            >>> fit.at([6, 11], derivative=1).mean["value"].round().tolist()
            [-1.0, 1.0]
        """
        found = At(self._record, times, derivative)
        warn(found.warnings)
        return found

    def contrast(self, weights: Mapping[str, float], times: Any = None, derivative: int = 0) -> pd.DataFrame:
        """Gives a weighted sum of effects and the mean, such as the difference between two groups.

        Args:
            weights: A weight for each function, by its name in `effects` or as "mean". A plate's level goes in
                brackets, as in "mean[north]".
            times: One time or several, in the data's own form: numbers, dates or times of day. By default there are
                201 across the fitted range, and any outside it get a warning.
            derivative: 0 for values, 1 for velocities or 2 for accelerations.

        Returns:
            A table of `t`, `value`, a pointwise band, and a simultaneous one that holds over the whole fitted range.

        Examples:
            >>> treated = trial.contrast({"mean": 1, "beta[treated]": 1}, times=[0.5])
            >>> treated["value"].round().tolist()
            [4.0]
        """
        table, cautions = contrast(self._record, weights, times, derivative)
        warn(cautions)
        return table

    @property
    def notes(self) -> list[str]:
        """Sentences on how to read the results. Unlike `warnings`, they are no reason for doubt.

        Examples:
            >>> all(isinstance(note, str) for note in trial.notes)
            True
        """
        return [*self.origin.notes, *self._record.variance_notes.value]

    @property
    def eigenfunctions(self) -> pd.DataFrame | None:
        """The first FPC term's eigenfunctions at 201 even times, with their pointwise 95% bands.

        Examples:
            >>> list(fit.eigenfunctions)
            ['component', 't', 'value', 'lower', 'upper']
        """
        return self.terms[0].eigenfunctions if self.terms else None

    @property
    def scores(self) -> pd.DataFrame | None:
        """The first FPC term's scores and their posterior sds, with a row for each curve.

        Examples:
            >>> list(fit.scores)
            ['year', 'score_1', 'score_2', 'sd_1', 'sd_2']
        """
        return self.terms[0].scores if self.terms else None

    @property
    def eigenvalues(self) -> Floats:
        """The variance of each component of the first FPC term, in the population.

        Examples:
            >>> fit.eigenvalues.round()
            array([10.,  2.])
        """
        return self.terms[0].eigenvalues if self.terms else np.zeros(0)

    @property
    def score_variances(self) -> Floats:
        """The sample variances of the estimated scores. They are less than the eigenvalues, as estimates are shrunk.

        Examples:
            >>> (fit.score_variances < fit.eigenvalues).tolist()
            [True, True]
        """
        return self.terms[0].score_variances if self.terms else np.zeros(0)

    @property
    def explained(self) -> Floats:
        """Each component's share of the first FPC term's variance, which leaves out the noise.

        Examples:
            >>> fit.explained.round(2)
            array([0.85, 0.15])
        """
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
