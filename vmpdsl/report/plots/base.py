"""What every plot needs of a fit: a term, an observed column's rows, and the time axis."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import dates
from matplotlib.axis import Axis
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.compiler.binding import HIDDEN
from vmpdsl.errors import Error, suggest
from vmpdsl.intake.dataset import STACKED
from vmpdsl.posterior.functions import FUNCTION_COLUMNS
from vmpdsl.report.plots.style import literal
from vmpdsl.report.words import Words
from vmpdsl.results.view import Results, Term
from vmpdsl.tables.table import Table
from vmpdsl.tables.times.clock import Clock

_SCALES: dict[str | None, str] = {
    "exp": "log of mean ",
    "logistic": "log odds of ",
    "Phi": "probit of ",
    HIDDEN: "predictor of ",
}
_LINKS: dict[str | None, tuple[Any, str]] = {
    "exp": (np.exp, "mean "),
    "logistic": (special.expit, "probability of "),
    "Phi": (special.ndtr, "probability of "),
    HIDDEN: (np.asarray, "predictor of "),
}


class Abscissa:
    """A column of times, or of another argument, as matplotlib can place it: as numbers, or as dates."""

    def __init__(self, name: Any, clock: Clock | None = None) -> None:
        self._name, self._clock = name, clock
        self._calendar = clock if clock and clock.kind == "date" else None

    def __call__(self, column: pd.Series) -> Any:
        numbers = self.numbers(column)
        return self._calendar.shown(numbers).tz_localize(None) if self._calendar and len(numbers) else numbers

    def numbers(self, column: pd.Series) -> Floats:
        return Table(column.to_frame("t"), decimal="each", clock=self._clock).times("t")

    def label(self, axis: Axis) -> None:
        unit = f" ({self._clock.unit})" if self._clock and not self._calendar else ""
        axis.set_label_text(literal(self._name) + unit)
        if self._calendar:
            axis.set_major_formatter(dates.ConciseDateFormatter(axis.get_major_locator()))


class PlotBase:
    def __init__(self, fit: Results) -> None:
        self._fit, self._origin = fit, fit.origin
        self._words = Words(fit._record)
        self._time = Abscissa(fit.origin.time, fit.origin.clock)

    def _term(self, term: int | str) -> Term:
        for place, own in enumerate(self._fit.terms):
            if term in (place, own.name):
                return own
        names = ", ".join(own.name for own in self._fit.terms)
        remedy = f"Its terms are: {names}." if names else "Try plot.curves or plot.effects."
        raise Error(f"this model has no FPC term {term!r}. {remedy}")

    def _one(self, table: pd.DataFrame, variable: Any) -> tuple[pd.DataFrame, Any]:
        """A table's rows for one observed column, and that column's name."""
        names = self._origin.variables_of(table)
        variable = names[0] if variable is None else variable
        if variable not in names:
            remedy = suggest(str(variable), map(str, names), "Name an observed column.")
            raise Error(f"there is nothing to plot for '{variable}'. {remedy}")
        if self._origin.is_stacked(table):
            table = table[table[STACKED] == variable].drop(columns=STACKED)
        return table, variable

    def _rows(self, variable: Any) -> tuple[pd.DataFrame, Any]:
        """The same of `fitted`, with our names for the user's columns: 0, 1... for the ids, "t" and "y"."""
        table, variable = self._one(self._fit.fitted, variable)
        if table.iloc[:, -3].isna().all():
            raise Error(f"there are no fitted values of '{variable}' to plot. The fit's warnings say why.")
        time = [] if self._origin.time is None else ["t"]
        if self._origin.time in self._origin.ids:  # `fitted` has that column only once
            table = table.copy(deep=False)
            table.insert(len(self._origin.ids), "t", table[self._origin.time], allow_duplicates=True)
        names = [*range(len(self._origin.ids)), *time, "y", "fitted", "lower", "upper"]
        return table.set_axis(names, axis=1), variable

    def _scale(self, variable: Any) -> str:
        """The predictor's, in words."""
        return _SCALES.get(self._link(variable), "") + literal(variable)

    def _link(self, variable: Any) -> str | None:
        return self._origin.links[self._origin.statement_of(variable)]

    def _on_data_scale(self, table: pd.DataFrame, variable: Any, derivative: int = 0) -> tuple[pd.DataFrame, str]:
        """A table of functions through any link, and the label of its axis. A derivative stays on its own scale."""
        if derivative:
            return table, f"{('slope', 'second derivative')[derivative - 1]} of {self._scale(variable)}"
        inverse, words = _LINKS.get(self._link(variable), (np.asarray, ""))
        return through(table, inverse), words + literal(variable)


def through(table: pd.DataFrame, function: Any) -> pd.DataFrame:
    """A rising function of the values and of their limits."""
    with np.errstate(over="ignore"):
        return table.assign(**{name: function(table[name]) for name in FUNCTION_COLUMNS[1:] if name in table})


def place_of(component: int, term: Term) -> int:
    if not 1 <= component <= len(term.eigenvalues):
        raise Error(f"there is no component {component}. They count from 1 to {len(term.eigenvalues)}.")
    return component - 1
