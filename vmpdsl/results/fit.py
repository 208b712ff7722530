"""A fitted model."""

from __future__ import annotations

import os
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.run import Run
from vmpdsl.errors import counted
from vmpdsl.results import function_tables, row_tables
from vmpdsl.results.folder import write_fit
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.parameters import Parameter, parameters
from vmpdsl.results.posterior import Posterior
from vmpdsl.results.text import describe

_SEPARATED = 50.0  # on a log or log-odds scale


class Term:
    """One FPC term, orthogonalized: a score variable and the functions that it multiplies."""

    def __init__(self, posterior: Posterior, decomposition: Decomposition) -> None:
        self._posterior, self._decomposition = posterior, decomposition
        self.name = decomposition.scores
        self.eigenvalues: Floats = decomposition.eigenvalues
        self.score_variances: Floats = decomposition.score_variances
        self.explained: Floats = self.eigenvalues / (self.eigenvalues.sum() or 1.0)

    @property
    def score_covariances(self) -> Floats:
        """The posterior covariance matrix of each row of `scores`: (curves, L, L)."""
        return np.moveaxis(self._decomposition.covariances, -1, 0)

    @cached_property
    def eigenfunctions(self) -> pd.DataFrame:
        return function_tables.eigenfunction_table(self._posterior, self._decomposition)

    @cached_property
    def scores(self) -> pd.DataFrame:
        return row_tables.score_table(self._posterior, self._decomposition)

    def __repr__(self) -> str:
        return f"<Term {self.name}: explained {', '.join(f'{share:.1%}' for share in self.explained)}>"


class Fit:
    """Tables are built when first read, and are None if the model has no use for them.

    `eigenfunctions`, `scores`, `eigenvalues` and `explained` are those of the first of `terms`.
    """

    def __init__(self, graph: BoundGraph, run: Run) -> None:
        self._posterior = Posterior(graph, run)
        self._decompositions = [Decomposition(self._posterior, p) for p in graph.products if p.is_functional]
        self.terms = [Term(self._posterior, decomposition) for decomposition in self._decompositions]
        self.elbo: Floats = np.array(run.bounds)
        self.converged = bool(run.converged)
        self.sweeps = len(run.bounds)
        self.constants = {
            name: int(x) if x.is_integer() and abs(x) < 1e15 else x
            for name, x in ((n, float(x)) for n, x in graph.constants.items())
        }
        self.observations = sum(len(values) for values in graph.scales.working.values())
        self.dropped_rows = graph.data.size * len(graph.rows.observed) - self.observations
        self.warnings = [*graph.data.warnings, *self._warnings()]

    def _warnings(self) -> list[str]:
        graph, found = self._posterior.graph, []
        if not self.converged:
            found.append(
                f"the fit had not converged after {counted(self.sweeps, 'sweep')}. Raise --max-sweeps, or simplify the"
                " model."
            )
        for name in (term.name for term in self.terms):
            if empty := int((~graph.informed(name)).sum()):
                found.append(
                    f"every value is missing in {counted(empty, 'curve')}, for which '{name}' is left at its prior."
                )
        for place, likelihood in graph.likelihoods.items():
            if (
                not likelihood.in_data_units
                and (size := np.abs(likelihood.predictor.moments(self._posterior.q)[0]).max()) > _SEPARATED
            ):
                column = graph.data.source(graph.rows.bindings[place].statement.target)
                found.append(
                    f"the predictor of '{column}' reaches a size of {size:.0f}, so somewhere the data are separated, as"
                    " at times when every value is 0. The functions' size there means little, and can rule the"
                    " eigenvalues. Consider leaving those rows out."
                )
        found += [
            f"the data cannot tell '{name}' from part of a function, which was given all that the two share."
            for name in self._posterior.confounded
        ]
        return found

    @cached_property
    def mean(self) -> pd.DataFrame | None:
        return function_tables.mean_table(self._posterior, self._decompositions)

    @cached_property
    def effects(self) -> pd.DataFrame | None:
        return function_tables.effects_table(self._posterior, self._decompositions)

    @cached_property
    def fitted(self) -> pd.DataFrame:
        return row_tables.fitted_table(self._posterior)

    @cached_property
    def posterior(self) -> dict[str, Parameter]:
        return parameters(self._posterior, self._decompositions)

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

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Writes summary.json and the tables, in the place of any earlier fit's."""
        write_fit(self, Path(folder))

    def __repr__(self) -> str:
        return describe(self, self._posterior.graph, self._decompositions)
