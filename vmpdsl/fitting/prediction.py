"""Scores and fitted values for new curves, with the global nodes held as they were fitted."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.binding.driver import bind_part
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.labels import likeliest
from vmpdsl.binding.mixture import in_classes
from vmpdsl.binding.rows import EVERY
from vmpdsl.binding.subset import Subset
from vmpdsl.compiler.spec import TIME
from vmpdsl.diagnostics.cautions import about_fitted
from vmpdsl.errors import Error, counted
from vmpdsl.execution.loop import settled
from vmpdsl.execution.mixed import Mixed
from vmpdsl.intake.dataset import Dataset, Roles, sources_of
from vmpdsl.intake.snapshot import snapshot
from vmpdsl.posterior.classes import MixedCurves
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.lazy import Lazy
from vmpdsl.posterior.roster import curves_of, ids_at
from vmpdsl.posterior.trajectories import trajectories
from vmpdsl.posterior.variances.curves import AveragedCurves, Conditional
from vmpdsl.results.anywhere import warn
from vmpdsl.results.copies import Value
from vmpdsl.results.curves import Frame, Request
from vmpdsl.results.record import Record, term_file
from vmpdsl.storage import outputs
from vmpdsl.storage.folder import replace_results
from vmpdsl.storage.ownership import ARCHIVE, Destination, earlier_files, input_files
from vmpdsl.tables.headers import Reading
from vmpdsl.tables.table import NoColumn
from vmpdsl.tables.times.clock import DIGITS
from vmpdsl.vmp.algorithm import guarded
from vmpdsl.vmp.start import local_start


class Prediction(Value):
    """New curves as a fit sees them, which `Fit.predict` makes.

    Attributes:
        warnings: Any reasons for doubt, as sentences.

    Examples:
        >>> fit.predict(sea[:12])
        <Prediction from 12 observations: see scores, fitted and curves>
    """

    def __init__(self, record: Record, curves: Curves, brief: Brief, inputs: tuple[Path, ...]) -> None:
        graph, names = curves.graph, [term.name for term in record.terms]
        self._frame = Frame.of(record)
        self._ids = Lazy(lambda: ids_at(graph.data, curves_of(graph).member))
        self._trajectories = Lazy(lambda: trajectories(curves, brief))
        self._scores = Lazy(lambda: {name: curves.score_table(brief, name).table for name in names})
        self._fitted = Lazy(lambda: curves.fitted_table(brief, new=True))
        self._classes = curves.classes()
        self._counts, self._inputs = graph.rows.total, inputs
        self.warnings = [*graph.data.warnings, *_unseen(graph), *_outside(graph), *about_fitted(graph, brief.verdicts)]

    @property
    def term_scores(self) -> dict[str, pd.DataFrame]:
        """Every FPC term's scores, by name.

        Examples:
            >>> list(fit.predict(sea[:12]).term_scores)
            ['zeta']
        """
        return self._scores.value

    @property
    def scores(self) -> pd.DataFrame | None:
        """The first FPC term's scores, in a table like `Fit.scores`.

        Examples:
            >>> fit.predict(sea[:12]).scores["year"].tolist()
            [1950]
        """
        return next(iter(self.term_scores.values()), None)

    @property
    def fitted(self) -> pd.DataFrame:
        """A table like `Fit.fitted`, with a 95% interval for a new observation as well.

        Examples:
            >>> list(fit.predict(sea[:12]).fitted)[-2:]
            ['new_lower', 'new_upper']
        """
        return self._fitted.value

    @property
    def classes(self) -> pd.DataFrame | None:
        """Each curve's probability of each latent class, as in `Fit.classes`. It is None if the model has no classes.

        Examples:
            >>> fit.predict(sea[:12]).classes is None
            True
        """
        return self._classes

    def curves(self, ids: Any = None, times: Any = None, derivative: int = 0) -> pd.DataFrame:
        """Gives these curves' whole trajectories.

        Args:
            ids: Which curves, as for `Fit.curves`.
            times: At which times, as for `Fit.curves`.
            derivative: 0 for values, 1 for velocities or 2 for accelerations.

        Returns:
            A table of the id columns, `t`, `value`, `lower` and `upper`.

        Examples:
            >>> len(fit.predict(sea[:12]).curves())
            201
        """
        request = Request.of(self._frame, ids, times, derivative)
        table, cautions = request.table(self._ids.value, lambda _: self._trajectories.value)
        warn(cautions)
        return table

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes the scores, the fitted values and any classes, in the place of an earlier prediction's.

        Args:
            folder: The folder, which must not hold a fit.
            overwrite: Whether to replace a file that vmpdsl did not write.

        Examples:
            >>> fit.predict(sea[:12]).save("predicted")
            >>> Path("predicted/fitted.csv").exists()
            True
        """
        check_holds_no_fit(Path(folder))
        tables = {term_file("scores", n, name): table for n, (name, table) in enumerate(self.term_scores.items())}

        def write(staging: Path) -> None:
            outputs.write_tables(staging, {**tables, "fitted": self.fitted, "classes": self.classes})
            outputs.write_summary(staging, {"observations": self._counts, "warnings": self.warnings})

        replace_results(Destination(Path(folder), overwrite, self._inputs), write)

    def __repr__(self) -> str:
        return f"<Prediction from {counted(self._counts, 'observation')}: see scores, fitted and curves>"


def check_holds_no_fit(folder: Path, other: str = "a prediction") -> None:
    if ARCHIVE in earlier_files(folder):
        raise Error(f"{folder}: this folder holds a fit, whose tables {other} would replace. Name another folder.")


def predict(record: Record, data: Any, roles: Roles, wide: bool | None, reading: Reading) -> Prediction:
    return Prediction(record, *predicted_curves(record, data, roles, wide, reading), input_files(data))


def predicted_curves(
    record: Record, data: Any, roles: Roles, wide: bool | None, reading: Reading
) -> tuple[Curves, Brief]:
    learned, dataset = record.learned.value, _read_as_fitted(record, data, roles, wide, reading)
    with guarded():
        schedule, mixed = record.origin.stages.schedule, None
        if schedule.classes:
            parts = in_classes(schedule, dataset, learned.training)
            mixed = Mixed.under(parts[0].graph, parts, learned.q)
            dataset = likeliest(parts[0].graph.rows, mixed.probabilities)
        subset = Subset.of(graph := bind_part(schedule, dataset, learned.training))
        q = settled(graph, {**local_start(graph), **subset.restricted(learned.q)})
        curves = (
            MixedCurves(graph, q, subset, mixed) if mixed else Curves(graph, q, subset, subset.of_paths(learned.held))
        )

        def given(own: Conditional) -> Curves:
            moved = settled(graph, {**q, **subset.restricted(own.q)})
            return Curves(graph, moved, subset, subset.of_paths(own.held))

        if not record.terms and (mixture := record.mixture.value) is not None and mixture.conditionals:
            curves = AveragedCurves(graph, q, subset, mixture.conditionals, given)
        brief = replace(learned.brief, verdicts=learned.brief.verdicts or curves.verdicts())  # format 1 kept none
    return curves, brief


def _read_as_fitted(record: Record, data: Any, roles: Roles, wide: bool | None, reading: Reading) -> Dataset:
    """Whatever is not named is as it was for the fit. If the form is not named, it is the fit's, or else long."""
    naming, is_matrix = record.origin.naming, isinstance(data, np.ndarray | list | tuple)
    reading = replace(reading, missing=(*naming.missing, *reading.missing))
    time = roles.time if roles.time is not None else naming.grid if is_matrix else naming.time
    ids, columns = roles.ids or (() if is_matrix else naming.ids), {**naming.columns, **roles.columns}
    roles, is_open = (
        Roles(ids, time, roles.values or naming.values, columns),
        wide is None and reading.transposed is None,
    )
    try:
        as_fitted = replace(reading, transposed=naming.transposed) if is_open else reading
        return _dataset(record, data, roles, naming.wide if wide is None else wide, as_fitted)
    except Error as first:
        if not (is_open and (naming.wide or naming.transposed)) or str(data) == "-":
            raise
        try:
            return _dataset(record, data, roles, False, reading)
        except NoColumn:
            raise first from None


def _dataset(record: Record, data: Any, roles: Roles, wide: bool, reading: Reading) -> Dataset:
    spec, clock, fitted = record.origin.stages.desugared, record.origin.clock, record.origin.values
    table, shape = snapshot(
        spec, data, roles, wide, replace(reading, dates=reading.dates or (clock.order if clock else None))
    )
    if table.clock is not None and clock is None and table.clock.order == DIGITS:  # fitted as plain numbers
        table = replace(table, clock=None)
    if table.clock is not None and clock is None:
        raise Error(
            f"{table.name}: these times are not plain numbers, as the fitted ones were. Give them in the same unit as"
            " those."
        )
    if clock is not None:
        table = replace(
            table,
            clock=replace(clock, order=reading.dates or clock.order or (table.clock and table.clock.order) or None),
        )
    sources = sources_of(spec, shape.roles)
    values = [column for statement in spec.statements if statement.observed for column in sources[statement.target]]
    if len(values) != len(fitted):
        raise Error(
            f"the fit has {counted(len(fitted), 'value column')}, and these data are given {len(values)}."
            " Name them all, in the same order."
        )
    if shape.wide is None and (absent := [column for column in values if column not in table.frame.columns]):
        note = (
            f"there is no column '{absent[0]}', so its values were all taken as missing. If they have another name,"
            " give --value."
        )
        frame = table.frame.copy(deep=False)
        frame[absent] = np.nan
        table = replace(table, frame=frame, warnings=(*table.warnings, note))
    return shape.dataset(spec, table, record.learned.value.training.levels)


def _unseen(graph: DataGraph) -> Iterator[str]:
    """Curves with no value, whose scores or random effects stay at their prior."""
    names = {graph.rows.plates(product.scores): product.scores for product in reversed(graph.schedule.products)}
    for name in reversed(names.values()):
        if graph.schedule.node_of[name].name in graph.local.nodes and len(
            empty := np.flatnonzero(~graph.rows.informed(name))
        ):
            first = ", ".join(f"{plate.name} '{labels[empty[0]]}'" for plate, labels in graph.rows.labels(name))
            others = f" and {counted(len(empty) - 1, 'other')}" if len(empty) > 1 else ""
            yield (
                f"there are no values for {first}{others}, so '{name}' is left at its prior, and what is predicted"
                " there is an average over curves. Only the rows given here are used, even for an id that was in the"
                " fit: for a curve's own prediction, add its rows that have values."
            )


def _outside(graph: DataGraph) -> list[str]:
    notes = {}
    for _, _, argument, basis in (own for own in graph.axes() if not own.basis.periodic):
        unit = (graph.rows.evaluate(argument, EVERY) - basis.low) / basis.width
        if count := int((np.abs(unit - 0.5) > 0.5 + 1e-9).sum()):
            ends, clock = np.array([basis.low, basis.low + basis.width]), graph.data.table.clock
            low, high = clock.shown(ends) if clock and str(argument) == TIME else (f"{end:g}" for end in ends)
            notes[argument] = (
                f"in {counted(count, 'row')}, '{graph.data.source(argument.columns[0])}' is outside the fitted"
                f" range, {low} to {high}. There each function goes on as a straight line, which the data cannot"
                " vouch for."
            )
    return list(notes.values())
