"""Scores and fitted values for new curves, with the global nodes held as they were fitted."""

from __future__ import annotations

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.spec import TIME
from vmpdsl.data.clock import DIGITS, Clock
from vmpdsl.data.dataset import Dataset, Roles, sources_of
from vmpdsl.data.headers import Reading
from vmpdsl.data.snapshot import snapshot
from vmpdsl.data.tables import NoColumn
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.memory import Memory
from vmpdsl.engine.part import Selection, settled
from vmpdsl.engine.rows import EVERY
from vmpdsl.engine.run import guarded
from vmpdsl.errors import Error, counted
from vmpdsl.results import outputs
from vmpdsl.results.calibration import Linearized
from vmpdsl.results.cautions import about_fitted
from vmpdsl.results.copies import Value, copied
from vmpdsl.results.curve_tables import Brief, CurveResults
from vmpdsl.results.folder import replace_results
from vmpdsl.results.ownership import ARCHIVE, Destination, earlier_files, input_files
from vmpdsl.results.record import Record


class Prediction(Value):
    """`scores` are the first term's, and `term_scores` has every term's by name. Beside the mean
    response and its interval, `fitted` has `new_lower` and `new_upper`, for a new observation."""

    def __init__(self, graph: BoundGraph, results: CurveResults, names: list[str], inputs: tuple[Path, ...]) -> None:
        self._record = Record(
            {
                "scores": lambda: {name: results.score_table(name)[0] for name in names},
                "fitted": partial(results.fitted_table, new=True),
            }
        )
        self._counts, self._inputs = sum(graph.counts.values()), inputs
        self.warnings = [
            *graph.data.warnings,
            *_unseen(graph),
            *_outside(graph),
            *about_fitted(graph, results.verdicts),
        ]

    @property
    def term_scores(self) -> dict[str, pd.DataFrame]:
        return self._record["scores"]

    @property
    def scores(self) -> pd.DataFrame | None:
        return next(iter(self.term_scores.values()), None)

    @property
    def fitted(self) -> pd.DataFrame:
        return self._record["fitted"]

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes scores.csv and fitted.csv, in the place of any earlier prediction's.

        Any other file with one of those names is replaced only with `overwrite`, and the data never are.
        """
        check_holds_no_fit(Path(folder))
        tables = {
            outputs.term_file("scores", n, name): table for n, (name, table) in enumerate(self.term_scores.items())
        }

        def write(staging: Path) -> None:
            outputs.write_tables(staging, {**tables, "fitted": self.fitted})
            outputs.write_summary(staging, {"observations": self._counts, "warnings": self.warnings})

        replace_results(Destination(Path(folder), overwrite, self._inputs), write)

    def __repr__(self) -> str:
        return f"<Prediction from {counted(self._counts, 'observation')}: see scores and fitted>"


def check_holds_no_fit(folder: Path) -> None:
    if ARCHIVE in earlier_files(folder):
        raise Error(f"{folder}: this folder holds a fit, whose tables a prediction would replace. Name another folder.")


def predict(record: Record, stages: Stages, data: Any, roles: Roles, wide: bool | None, reading: Reading) -> Prediction:
    learned, request = record["learned"], record["info"]["request"]
    memory = Memory(**copied(learned["memory"]))
    samples = {f"samples {column}": values for column, values in learned["brief"]["samples"].items()}
    memory = replace(memory, numbers=memory.numbers | samples)
    reading = replace(reading, missing=(*request.get("missing", ()), *reading.missing))
    is_matrix = isinstance(data, np.ndarray | list | tuple)
    time = roles.time if roles.time is not None else request["grid"] if is_matrix else request["time"]
    roles = Roles(
        roles.ids or (() if is_matrix else request["ids"]),
        time,
        roles.values or request["values"],
        {**request["columns"], **roles.columns},
    )
    is_open = wide is None and reading.transposed is None  # the form is then the fit's, or else long
    was_transposed = request.get("transposed", False)
    try:
        as_fitted = replace(reading, transposed=was_transposed) if is_open else reading
        dataset = _dataset(record, stages, data, roles, request["wide"] if wide is None else wide, as_fitted, memory)
    except Error as first:
        if not (is_open and (request["wide"] or was_transposed)) or str(data) == "-":
            raise
        try:
            dataset = _dataset(record, stages, data, roles, False, reading, memory)
        except NoColumn:
            raise first from None
    with guarded():
        graph = BoundGraph(stages.schedule, dataset, memory)
        selection = Selection.of(graph)
        q = settled(graph, selection.restrict(learned["q"]))
        held = selection.of_paths(learned.get("held", {}))
        linearized = Linearized(graph, q, held) if held else None
    names = [term["scores"] for term in record["info"]["terms"]]
    results = CurveResults(graph, q, Brief(**learned["brief"]), selection.entries, linearized)
    return Prediction(graph, results, names, input_files(data))


def _dataset(
    record: Record, stages: Stages, data: Any, roles: Roles, wide: bool, reading: Reading, memory: Memory
) -> Dataset:
    spec, trained = stages.desugared, record["info"]["data"]
    clock = trained["clock"] and Clock(**trained["clock"])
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
    if len(values) != len(trained["values"]):
        raise Error(
            f"the fit has {counted(len(trained['values']), 'value column')}, and these data are given {len(values)}."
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
    return shape.dataset(spec, table, memory.levels)


def _unseen(graph: BoundGraph) -> Iterator[str]:
    """Curves with no value, whose scores or random effects stay at their prior."""
    names = {graph.rows.plates(product.scores): product.scores for product in reversed(graph.products)}
    for name in reversed(names.values()):
        if graph.schedule.node_of[name].name in graph.local and len(
            empty := np.flatnonzero(~graph.rows.informed(name))
        ):
            first = ", ".join(f"{plate.name} '{labels[empty[0]]}'" for plate, labels in graph.rows.labels(name))
            others = f" and {counted(len(empty) - 1, 'other')}" if len(empty) > 1 else ""
            yield (
                f"there are no values for {first}{others}, so '{name}' is left at its prior, and what is predicted"
                " there is an average over curves. Only the rows given here are used, even for an id that was in the"
                " fit: for a curve's own prediction, add its rows that have values."
            )


def _outside(graph: BoundGraph) -> list[str]:
    notes = {}
    for name, uses in graph.layout.arguments.items():
        basis = graph.layout.bases[name]
        for _, argument in uses if not basis.periodic else ():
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
