"""The parts of a record that look at each curve again: its trajectory, its oddness, and the sources of its variance."""

from __future__ import annotations

from collections.abc import Callable, Collection
from functools import partial
from typing import Any

import pandas as pd

from vmpdsl.compiler.schedule import Schedule
from vmpdsl.families.base import PROCESS
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.lazy import Lacking, Lazy
from vmpdsl.posterior.oddness import oddness
from vmpdsl.posterior.outliers import table_of_outliers
from vmpdsl.posterior.roster import roster
from vmpdsl.posterior.sources import variance_sources
from vmpdsl.posterior.trajectories import Kept, trajectories
from vmpdsl.posterior.variances.averaging import Averaging


def by_curve(first: Curves, curves: CurveSet, averaging: Averaging, brief: Lazy[Brief]) -> dict[str, Lazy[Any]]:
    """By the names of the record's fields. `first` are all the curves, or their pilot."""

    def kept() -> Kept | None:
        if curves.units is not None:
            return None
        if averaging.plan.is_whole and averaging.curves:
            return trajectories(averaging.curves, brief.value)
        return curves.each(partial(trajectories, brief=brief.value))[0]

    return {
        "roster": Lazy(lambda: pd.concat(curves.each(_roster), join="inner", ignore_index=True)),
        "trajectories": Lazy(kept),
        "outliers": Lazy(lambda: outliers(first.graph.schedule, curves.each, brief.value)),
        "classes": Lazy(lambda: curves.mixed and curves.mixed.classes()),
        "sources": Lazy(lambda: variance_sources(first, brief.value)),
    }


def _roster(curves: Curves) -> pd.DataFrame:
    return roster(curves.graph)


def has_units(schedule: Schedule) -> bool:
    """Whether curves have scores or processes of their own, by which they could stand out."""
    nodes = (node for node in schedule.nodes if node.is_scores or node.family is PROCESS)
    return any("i" in schedule.spec.variables[node.variables[0]].plates for node in nodes)


def outliers(schedule: Schedule, each: Callable[..., list[Any]], brief: Brief) -> pd.DataFrame | None:
    return table_of_outliers(each(partial(oddness, brief=brief))) if has_units(schedule) else None


def from_parts(curves: CurveSet, brief: Brief, outermost: Collection[str] | None) -> Kept:
    """Each partition gives those of its own curves that are wanted."""
    parts = curves.each(partial(trajectories, brief=brief, outermost=outermost))
    return next((own for own in parts if isinstance(own, Lacking)), None) or [own for part in parts for own in part]
