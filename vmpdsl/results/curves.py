"""The table of whole trajectories, for the ids and times that the user names."""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import TIME
from vmpdsl.errors import Error
from vmpdsl.fragments.likelihood import Likelihood
from vmpdsl.intake.dataset import STACKED
from vmpdsl.posterior.coefficients import GRID_POINTS
from vmpdsl.posterior.functions import frame_of
from vmpdsl.posterior.lazy import Lazy, given
from vmpdsl.posterior.tracing import traced
from vmpdsl.posterior.trajectories import Kept, Trajectories
from vmpdsl.results.anywhere import order_of, outside, read_times
from vmpdsl.results.ids import Wanted
from vmpdsl.results.record import Origin, Record
from vmpdsl.tables.table import Table
from vmpdsl.vmp.algorithm import guarded

_MOST_ROWS = 20_000_000  # about 1 GB. A table may also be as long as the data that were fitted
Source = Callable[[Collection[str] | None], Kept]  # the trajectories of at least these levels of the first id column


class Frame(NamedTuple):
    """What the table needs of a fit. A prediction keeps this, and not the whole record."""

    origin: Origin
    most_rows: int
    ranges: Lazy[dict[Any, tuple[Floats, bool]]]  # see `_range`

    @staticmethod
    def of(record: Record) -> Frame:
        values = [] if record.origin.time is None else record.origin.values
        ranges = Lazy(lambda: {variable: _range(record, variable) for variable in values})
        return Frame(record.origin, max(_MOST_ROWS, record.observations + record.dropped_rows), ranges)


class Request(NamedTuple):
    frame: Frame
    ids: Any
    times: Floats | None
    derivative: int

    @staticmethod
    def of(frame: Frame, ids: Any, times: Any, derivative: Any) -> Request:
        return Request(
            frame, ids, None if times is None else read_times(times, frame.origin.clock), order_of(derivative)
        )

    def check_size(self, curves: int) -> None:
        points = (GRID_POINTS if self.times is None else len(self.times)) * len(self.frame.origin.values)
        if curves * points > (most := self.frame.most_rows):
            raise Error(
                f"{curves:,} curves at {points:,} points would make {curves * points:,} rows, past the limit of"
                f" {most:,}. Give fewer times, or at most {most // points:,} ids at a time."
            )

    def table(self, roster: pd.DataFrame, source: Source) -> tuple[pd.DataFrame, list[str]]:
        """The table, and any warnings. `roster` has the id columns of all the curves that `source` could give."""
        origin = self.frame.origin
        wanted = None if self.ids is None else Wanted.of(self.ids, roster)
        self.check_size(len(roster) if wanted is None else int((wanted.ranks(roster) >= 0).sum()))
        found = given(source(None if wanted is None else wanted.outermost))
        frames, cautions = [], []
        for variable, (ends, is_periodic) in self.frame.ranges.value.items():
            times = np.linspace(ends[0], ends[1], GRID_POINTS) if self.times is None else self.times
            if parts := [own for own in found if own.variable == variable]:
                cautions += [] if is_periodic else outside(times, ends, origin.clock, origin.time)
                frames.append(self._rows(parts, wanted, times, ends[1] - ends[0]))
        if not frames:
            raise Error("these curves have no row with every covariate, so they are not known. Fill those in.")
        return frames[0] if len(frames) == 1 else pd.concat(frames, ignore_index=True), list(dict.fromkeys(cautions))

    def _rows(self, parts: list[Trajectories], wanted: Wanted | None, times: Floats, width: float) -> pd.DataFrame:
        """Of one observed column, in the order in which the ids were named."""
        origin, response = self.frame.origin, None
        if not parts[0].is_linear:
            fragment = origin.stages.schedule.bindings[parts[0].factor].fragment
            response = fragment if issubclass(fragment, Likelihood) else None
        if wanted is not None:
            parts = [own.take(np.flatnonzero(wanted.ranks(own.ids) >= 0)) for own in parts]
        with guarded():
            bands = [traced(own, times, self.derivative, width or 1.0, response) for own in parts]
        ids = pd.concat([own.ids for own in parts], ignore_index=True)
        band = bands[0] if len(bands) == 1 else np.concatenate(bands, axis=1)
        if wanted is not None:
            order = np.argsort(wanted.ranks(ids), kind="stable")
            ids, band = ids.iloc[order], band[:, order]
        shown = pd.Index(origin.clock.shown(times) if origin.clock else times)
        ours = {"t": shown[np.tile(np.arange(len(times)), band.shape[1])]}
        ours |= dict(zip(("value", "lower", "upper"), band.reshape(3, -1), strict=True))
        before = [(name, column.array.repeat(len(times))) for name, column in ids.items()]
        return frame_of(ours, before, after=[(STACKED, parts[0].variable)] if len(origin.values) > 1 else [])


def _range(record: Record, variable: Any) -> tuple[Floats, bool]:
    """The times over which a column was fitted, and whether its curves repeat beyond them."""
    origin, bases = record.origin, record.learned.value.training.bases
    uses = origin.schedule.arguments if origin.schedule else {}
    axes = (
        pair
        for name in uses
        for _, argument in uses[name]
        for pair in zip(argument.axes, bases[name].axes, strict=True)
    )
    own = [axis for known, axis in axes if str(known) == TIME]
    is_periodic = bool(own) and all(basis.periodic for basis in own)
    for band in record.mean.value.bands if len(origin.values) > 1 else ():
        if (STACKED, variable) in band.last and band.is_of_time:
            return band.axes[0][[0, -1]], is_periodic
    if own:
        return np.array([min(basis.low for basis in own), max(basis.low + basis.width for basis in own)]), is_periodic
    fitted = record.fitted.value
    column = fitted[origin.time] if origin.time in origin.ids else fitted.iloc[:, len(origin.ids)]
    times = Table(column.to_frame(TIME), decimal="each", clock=origin.clock).times(TIME)
    return np.array([np.nanmin(times), np.nanmax(times)]), False
