"""A fit's functions, and their derivatives, at the user's own times."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Mapping, Set
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.bases.points import coordinates
from vmpdsl.errors import Error, FitWarning, counted
from vmpdsl.posterior.coefficients import GRID_POINTS
from vmpdsl.posterior.functions import Band, FunctionTable, tabulated
from vmpdsl.posterior.lazy import given
from vmpdsl.results.copies import Value
from vmpdsl.results.record import Origin, Record
from vmpdsl.tables.table import Table
from vmpdsl.tables.times.clock import Clock

_ROUNDING = 1e-5  # of a range. A table's first and last dates are rounded to the second, and still count as inside it
_MANY_DAYS = 30  # in a range over which a date is given without its time of day


def order_of(derivative: Any) -> int:
    if not isinstance(derivative, Integral) or not 0 <= int(derivative) <= 2:
        raise Error(
            f"the derivative is {derivative!r}. It must be 0, 1 or 2, as the functions are cubic splines: 1 gives"
            " velocities, and 2 accelerations."
        )
    return int(derivative)


def read_times(times: Any, clock: Clock | None) -> Floats:
    """One time or several, in any form that the data's could have, as numbers in the clock's unit."""
    if isinstance(times, Mapping | Set | pd.DataFrame) or times is None or getattr(times, "ndim", 1) > 1:
        raise Error("the times must be one time or a list of them, as in [1, 2.5, 4].")
    if not isinstance(times, Iterable) or isinstance(times, str) or getattr(times, "ndim", 1) == 0:
        times = [times[()] if isinstance(times, np.ndarray) else times]
    column = pd.Series(times if hasattr(times, "dtype") else list(times)).reset_index(drop=True)
    if column.empty:
        raise Error("the list of times is empty. Give at least one.")
    table = Table(column.to_frame("times").set_axis(column.index + 1), "the times asked for", clock=clock)
    if clock is None and table.with_clock("times", None).clock and column.dtype.kind not in "iuf":
        raise Error(
            f"'{column[0]}' is not a plain number, as the fitted times were. Give it in the same unit as those."
        )
    numbers = table.times("times")
    if np.isnan(numbers).any():
        raise Error(
            f"{table.place(int(np.isnan(numbers).argmax()))}: the time is missing. Fill it in, or leave it out."
        )
    return numbers


def time_text(number: float, clock: Clock | None, digits: int = 6) -> str:
    """In the form that the table has it."""
    shown = clock.shown(np.array([number]))[0] if clock else number
    if isinstance(shown, float):
        return np.format_float_positional(shown, digits, fractional=False, trim="-")
    return str(shown).removesuffix(" 00:00:00")


def grid_text(band: Band, place: int | np.integer[Any]) -> str:
    """A point of a function's grid. That of a surface has two coordinates."""
    texts = [axis_text(band, axis, value) for axis, value in enumerate(coordinates(band.grid[place]))]
    return f"({', '.join(texts)})" if band.is_surface else texts[0]


def axis_text(band: Band, axis: int, point: float) -> str:
    """To no more digits than the grid's spacing warrants."""
    grid, clock = band.axes[axis], (band.clock, band.second_clock)[axis]
    point, step = float(point), float(grid[1] - grid[0])
    if clock is None or clock.kind == "month":
        return time_text(round(point, -math.floor(math.log10(2 * step))) + 0.0, None, digits=15)
    is_in_days = clock.kind == "date" and clock.unit == "days" and step * len(grid) > _MANY_DAYS
    return time_text(point, clock)[: len("2024-01-31") if is_in_days else None]


def outside(points: Floats, ends: Floats, clock: Clock | None, column: Any) -> list[str]:
    """A warning, if any point is past the ends of a fitted range."""
    low, high = ends
    beyond = points[np.abs(points - (low + high) / 2) > (0.5 + _ROUNDING) * (high - low)]
    if not len(beyond):
        return []
    others = f" and {counted(len(beyond) - 1, 'other value')}" if len(beyond) > 1 else ""
    return [
        f"at {time_text(beyond[0], clock)}{others}, '{column}' is outside the fitted range, {time_text(low, clock)} to"
        f" {time_text(high, clock)}. There each function goes on as a straight line, which the data cannot vouch for."
    ]


def outside_bands(points: Floats | None, bands: Iterable[Band], origin: Origin, scores: str | None = None) -> list[str]:
    """`scores` are those of the FPC term, if the bands are its eigenfunctions."""
    if points is None:
        return []
    found = []
    for band in (band for band in bands if not given(band.anywhere.value).periodic):
        name = scores or str(band.first.get("name")).partition("[")[0]
        column = origin.time if band.is_of_time else origin.argument_of(name)
        found += outside(points, band.axes[0][[0, -1]], band.clock, column)
    return list(dict.fromkeys(found))


def warn(messages: Iterable[str], stacklevel: int = 3) -> None:
    for message in messages:
        warnings.warn(message, FitWarning, stacklevel=stacklevel)


class At(Value):
    """A fit's functions at some times, which `Fit.at` makes. A table is None if the fit has none.

    Attributes:
        warnings: Any cautions about the times, as sentences.

    Examples:
        >>> fit.at([3, 9])
        <Functions at 2 times: see mean, effects and eigenfunctions>
    """

    def __init__(self, record: Record, times: Any, derivative: Any) -> None:
        self._record, self._derivative = record, order_of(derivative)
        tables = [record.mean.value, record.effects.value, *(term.eigenfunctions.value for term in record.terms)]
        bands = [band for table in tables for band in table.bands]
        if not bands:
            raise Error("this model has no functions to evaluate. See fit.parameters, fit.curves or fit.predict.")
        of_time = [band for band in bands if band.is_of_time]
        self._clock = record.origin.clock if of_time else None
        self._points = None if times is None else read_times(times, self._clock)
        self.warnings = outside_bands(self._points, of_time, record.origin)
        if not of_time:
            self.warnings = outside_bands(self._points, record.effects.value.bands, record.origin)

    def _table(self, functions: FunctionTable, scores: str | None = None) -> pd.DataFrame | None:
        """A function of another column is taken at the same numbers. Any warning of that comes as it is read."""
        bands = functions.bands
        others = [band for band in bands if not band.is_of_time]
        if others and self._points is not None and self._clock and self._clock.kind != "month":
            warn(["the functions of other columns than the time are left out, as these times are not numbers."], 5)
            bands = [band for band in bands if band.is_of_time]
        else:
            cautions = outside_bands(self._points, others, self._record.origin, scores)
            warn((own for own in cautions if own not in self.warnings), 5)
        simultaneous = functions.table is not None and "lower_simultaneous" in functions.table
        return tabulated(bands, simultaneous, self._points, self._derivative)

    @property
    def mean(self) -> pd.DataFrame | None:
        """The mean function at these times.

        Examples:
            >>> fit.at([3, 9]).mean["value"].round().tolist()
            [26.0, 21.0]
        """
        return self._table(self._record.mean.value)

    @property
    def effects(self) -> pd.DataFrame | None:
        """The effects at these times.

        Examples:
            >>> len(trial.at([0.2, 0.8]).effects)
            2
        """
        return self._table(self._record.effects.value)

    @property
    def eigenfunctions(self) -> pd.DataFrame | None:
        """The first FPC term's eigenfunctions at these times.

        Examples:
            >>> fit.at([3, 9]).eigenfunctions["component"].tolist()
            [1, 1, 2, 2]
        """
        return next((self._table(term.eigenfunctions.value, term.name) for term in self._record.terms), None)

    @property
    def term_eigenfunctions(self) -> dict[str, pd.DataFrame | None]:
        """Every FPC term's eigenfunctions at these times, by the name of its scores.

        Examples:
            >>> list(fit.at([3, 9]).term_eigenfunctions)
            ['zeta']
        """
        return {term.name: self._table(term.eigenfunctions.value, term.name) for term in self._record.terms}

    def __repr__(self) -> str:
        what = ("Functions", "First derivatives", "Second derivatives")[self._derivative]
        count = GRID_POINTS if self._points is None else len(self._points)
        return f"<{what} at {counted(count, 'time')}: see mean, effects and eigenfunctions>"
