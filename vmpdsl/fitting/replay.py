"""Results for each curve that a fit did not keep, made again by predicting its own data.

A fit in partitions keeps no trajectories, as they can outweigh its data. One in format 1 has none of the newer results.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.compiler.spec import TIME
from vmpdsl.fitting.prediction import predicted_curves
from vmpdsl.intake.dataset import Roles
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.lazy import Lacking, Lazy
from vmpdsl.posterior.roster import id_text
from vmpdsl.posterior.sources import variance_sources
from vmpdsl.posterior.trajectories import Kept, trajectories
from vmpdsl.results.by_curve import has_units, outliers
from vmpdsl.results.record import Record
from vmpdsl.tables.headers import Reading


def replayed_trajectories(record: Record, outermost: Collection[str] | None) -> Kept:
    return _replayed(record, trajectories, outermost)


def completed(record: Record) -> Record:
    """A record of format 1, with all that its fitted values can give."""

    def ids() -> pd.DataFrame:
        columns = record.fitted.value.iloc[:, : len(record.origin.ids)].set_axis(list(record.origin.ids), axis=1)
        return columns.drop_duplicates(ignore_index=True) if record.origin.ids else pd.DataFrame(index=[0])

    def odd(curves: Curves, brief: Brief) -> pd.DataFrame | None:
        return outliers(curves.graph.schedule, lambda function: [function(curves)], brief)

    def where_it_has_units(function: Callable[[Curves, Brief], Any]) -> Any:
        schedule = record.origin.schedule
        return None if schedule and not has_units(schedule) else _replayed(with_ids, function)

    with_ids = replace(record, roster=Lazy(ids))
    return replace(
        with_ids,
        outliers=Lazy(lambda: where_it_has_units(odd)),
        sources=Lazy(lambda: where_it_has_units(variance_sources)),
    )


def _replayed(
    record: Record, function: Callable[[Curves, Brief], Any], outermost: Collection[str] | None = None
) -> Any | Lacking:
    origin = record.origin
    if origin.schedule is None:
        return Lacking("this needs a fragment that the fit's spec uses, and that is not registered. Import it first.")
    spec, roster = origin.stages.desugared, record.roster.value
    covariates = [origin.column_of(name) for name in spec.columns if name not in (TIME, *spec.observed)]
    for column in (column for column in covariates if column not in roster and column != origin.time):
        return Lacking(
            f"this needs the column '{column}', which the fit did not keep: version 0.1.0 kept no covariates, and a fit"
            " in partitions keeps only those that are constant along each curve. Fit it again, or use predict on the"
            " data."
        )
    frame = _data(record)
    if outermost is not None:
        codes, labels = pd.factorize(frame[origin.ids[0]])
        frame = frame[np.array([id_text(label) in outermost for label in labels.tolist()])[codes]]
    if others := [column for column in roster if column not in frame]:
        frame = frame.merge(_cleaned(roster[[*origin.ids, *others]], origin.ids), how="left", on=list(origin.ids))
    roles = Roles(origin.ids, origin.time, tuple(origin.values), origin.columns)
    return function(*predicted_curves(record, frame, roles, False, Reading(decimal="each")))


def _data(record: Record) -> pd.DataFrame:
    """The id, time and value columns, as they were read."""
    origin, fitted = record.origin, record.fitted.value
    names = list(dict.fromkeys([*origin.ids, *([] if origin.time is None else [origin.time])]))
    values = fitted.iloc[:, -4].to_numpy()
    if len(origin.values) == 1:
        columns, rows = [values], np.ones(len(fitted), dtype=bool)
    else:
        masks = [(fitted.iloc[:, -5] == variable).to_numpy() for variable in origin.values]
        columns, rows = [values[mask] for mask in masks], masks[0]
    frame = fitted.iloc[rows, : len(names)].set_axis(names, axis=1).reset_index(drop=True)
    for variable, column in zip(origin.values, columns, strict=True):
        frame[variable] = column
    return _cleaned(frame, origin.ids)


def _cleaned(frame: pd.DataFrame, ids: tuple[Any, ...]) -> pd.DataFrame:
    """`fitted` has each id as it was written, with any spaces around it, which a file's reader takes off."""
    frame = frame.copy(deep=False)
    for name in (name for name in ids if pd.api.types.is_string_dtype(frame[name])):
        frame[name] = frame[name].str.strip()
    return frame
