"""A fitted model: its results, and what can be done with them."""

from __future__ import annotations

import os
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from vmpdsl import arguments
from vmpdsl.arrays import Floats
from vmpdsl.ecosystem.arviz import inference_data
from vmpdsl.errors import FitWarning, OutOfReach
from vmpdsl.fitting import replay
from vmpdsl.fitting.prediction import Prediction, predict
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.trajectories import Kept
from vmpdsl.report.text import describe
from vmpdsl.results.by_curve import from_parts
from vmpdsl.results.draws import draws
from vmpdsl.results.record import Record
from vmpdsl.results.view import Results, Term
from vmpdsl.storage import format_1, loading, saving
from vmpdsl.storage.ownership import Destination

if TYPE_CHECKING:
    from vmpdsl.report.plots import Plots

__all__ = ["Fit", "Term", "load_fit"]


class Fit(Results):
    """A fitted model, which `Model.fit` and `load_fit` make. Printing it gives the findings in words.

    Its tables are built when they are first read, and are None if the model has no use for them. Each read gives
    a copy, so editing it changes nothing in the fit.

    Attributes:
        converged: Whether the sweeps reached their tolerance.
        sweeps: How many sweeps were run.
        elbo: The evidence lower bound after each sweep.
        warnings: The reasons to doubt the fit, as sentences.
        constants: The spec's constants, with those that the data chose, such as L and K.
        choice: The evidence for each constant that the data chose.
        observations: The number of values that were fitted.
        dropped_rows: The number of rows whose value was missing.
        origin: What was fitted to what: the spec's `source` and `settings`, and the `ids`, `time` and `values`
            columns.

    Examples:
        >>> fit.converged, fit.observations, fit.constants["L"]
        (True, 732, 2)
    """

    def __init__(self, record: Record, inputs: tuple[Path, ...] = (), parts: CurveSet | None = None) -> None:
        super().__init__(record)
        self._inputs = inputs  # the files that the data came from
        self._parts = parts  # the curves, if they are in partitions that this process can reach

    def _trajectories(self, outermost: Collection[str] | None) -> Kept:
        if (kept := self._record.trajectories.value) is not None:
            return kept
        if self._parts is not None:
            with suppress(OutOfReach):
                return from_parts(self._parts, self._record.learned.value.brief, outermost)
        return replay.replayed_trajectories(self._record, outermost)

    def predict(
        self,
        data: Any,
        *,
        id: Any = None,
        time: Any = None,
        value: Any = None,
        columns: Mapping[str, Any] | None = None,
        wide: bool | None = None,
        **reading: Any,
    ) -> Prediction:
        """Scores new curves without refitting.

        A row with a missing value asks for the curve at that time. Whatever is not named here is named as it was for
        the fit.

        Args:
            data: The new curves, in any form that `Model.fit` takes.
            id: The id column or columns.
            time: The time column, or the times of a matrix.
            value: The value column or columns.
            columns: The column for each of the spec's other data.
            wide: Whether the table has one row for each curve.
            **reading: How a file is read, as for `Model.fit`.

        Returns:
            The curves' scores and fitted values.

        Examples:
            >>> year = {"year": [2011] * 3, "month": [1, 2, 6], "temperature": [24.0, 25.6, None]}
            >>> fit.predict(year).fitted["fitted"].round().tolist()
            [24.0, 26.0, 23.0]
        """
        roles = arguments.roles(id, time, value, columns)
        prediction = predict(self._record, data, roles, wide, arguments.reading(reading))
        for warning in prediction.warnings:
            warnings.warn(warning, FitWarning, stacklevel=2)
        return prediction

    def draws(self, count: int = 1000, seed: int = 0) -> dict[str, Floats]:
        """Draws from the joint posterior of the functions, the eigenvalues and the global parameters.

        Args:
            count: The number of draws.
            seed: The seed for them.

        Returns:
            An array for each name, with the draws on its first axis. Those for `mean`, `effects` and `eigenfunctions`
                follow the `value` columns of those tables.

        Examples:
            >>> fit.draws(100)["mean"].shape
            (100, 201)
        """
        count = arguments.whole(count, "the number of draws", 1)
        return draws(self._record, count, arguments.whole(seed, "the seed", 0))

    def to_arviz(self, draws: int = 1000, seed: int = 0) -> Any:
        """Gives the same draws to ArviZ, which must be installed.

        Args:
            draws: The number of draws.
            seed: The seed for them.

        Returns:
            ArviZ's container, with a posterior group whose dimensions are labelled.

        Examples:
            >>> fit.to_arviz(100).posterior["sigsq_eps"].shape
            (1, 100)
        """
        return inference_data(self, self.draws(draws, seed))

    @property
    def plot(self) -> Plots:
        """The fit's pictures, each of which is a method that draws on matplotlib axes.

        Examples:
            >>> fit.plot.mean().get_xlabel()
            'month'
        """
        from vmpdsl.report.plots import Plots

        return Plots(self)

    def save(self, folder: str | os.PathLike[str], report: bool = True, *, overwrite: bool = False) -> None:
        """Writes the tables, the summary, the report and all that `load_fit` needs.

        An earlier fit's files in the folder are replaced, and the data never are.

        Args:
            folder: The folder, which is made if need be.
            report: Whether to write `report.html`.
            overwrite: Whether to replace a file that vmpdsl did not write.

        Examples:
            >>> fit.save("results", report=False)
            >>> Path("results/scores.csv").exists()
            True
        """
        destination = Destination(Path(folder), overwrite, self._inputs)
        remote = self._parts if self._parts is not None and self._parts.is_remote else None
        for warning in saving.save(self, destination, self._page if report else None, remote):
            warnings.warn(warning, FitWarning, stacklevel=2)

    def _page(self, with_curves: bool) -> str:
        from vmpdsl.report.page import report_html

        return report_html(self, with_curves)

    def __reduce__(self) -> tuple[Any, ...]:
        return Fit, (self._record, self._inputs)

    def __repr__(self) -> str:
        return describe(self)

    def _repr_html_(self) -> str:
        from vmpdsl.report.notebook import fit_html

        return fit_html(self)


def _from_values(values: Mapping[str, Any]) -> Fit:
    """Pickles made by version 0.1.0 call this."""
    return Fit(replay.completed(format_1.record_from(values)))


def load_fit(folder: str | os.PathLike[str]) -> Fit:
    """Opens a saved fit, from this version or any earlier one.

    Args:
        folder: The folder that `Fit.save` or `vmpdsl fit --out` wrote.

    Returns:
        The fit, which can do all that a fresh one can.

    Examples:
        >>> fit.save("results", report=False)
        >>> vmpdsl.load_fit("results").scores.equals(fit.scores)
        True
    """
    record = loading.load(Path(folder), replay.completed)
    source = Path(record.origin.data_name)  # a relative path no longer tells where the data are
    return Fit(record, (source,) if source.is_absolute() else ())
