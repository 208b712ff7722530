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
    """Made by `Model.fit` or `load_fit`.

    `mean`, `eigenfunctions`, `scores`, `effects` and `fitted` are tables, built when first read, and are None if
    the model has no use for them. Where there are several `terms`, the components are those of the first.
    Each read gives a copy, so editing it changes nothing in the fit.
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
        """Scores new curves without refitting. A row with a missing value asks for the curve at that time.

        The columns are named as for the fit, unless they are named here.
        """
        roles = arguments.roles(id, time, value, columns)
        prediction = predict(self._record, data, roles, wide, arguments.reading(reading))
        for warning in prediction.warnings:
            warnings.warn(warning, FitWarning, stacklevel=2)
        return prediction

    def draws(self, count: int = 1000, seed: int = 0) -> dict[str, Floats]:
        """Joint draws, on the first axis: of each global parameter, of the eigenvalues, and of the `value`
        column of `mean`, `effects` and `eigenfunctions`."""
        count = arguments.whole(count, "the number of draws", 1)
        return draws(self._record, count, arguments.whole(seed, "the seed", 0))

    def to_arviz(self, draws: int = 1000, seed: int = 0) -> Any:
        """The draws as ArviZ's posterior group, with labelled dimensions."""
        return inference_data(self, self.draws(draws, seed))

    @property
    def plot(self) -> Plots:
        from vmpdsl.report.plots import Plots

        return Plots(self)

    def save(self, folder: str | os.PathLike[str], report: bool = True, *, overwrite: bool = False) -> None:
        """Writes the tables, the summary, the report and all that `load_fit` needs, over any earlier fit's.

        Any other file with one of those names is replaced only with `overwrite`, and the data never are.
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
    """Opens what `Fit.save` or `vmpdsl fit --out` wrote."""
    record = loading.load(Path(folder), replay.completed)
    source = Path(record.origin.data_name)  # a relative path no longer tells where the data are
    return Fit(record, (source,) if source.is_absolute() else ())
