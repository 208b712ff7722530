"""The data beside their fitted values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vmpdsl.errors import Error, suggest
from vmpdsl.intake.dataset import STACKED
from vmpdsl.posterior.coefficients import GRID_POINTS
from vmpdsl.report.plots.base import PlotBase
from vmpdsl.report.plots.style import COLOURS, MOST_POINTS, axes_for, band, legend, literal, look, spread_over
from vmpdsl.tables.table import label_text

_CURVES, _MOST_IN_CURVE = 4, 3_000


class CurvePlots(PlotBase):
    def curves(self, ids: Sequence[Any] | None = None, *, variable: Any = None, ax: Axes | None = None) -> Axes:
        """Draws some curves' data, and their whole trajectories with bands.

        Args:
            ids: Which curves. By default there are four with many values, from low to high.
            variable: Which observed column, if there are several. By default it is the first.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit.plot.curves([1997, 1998]).get_ylabel()
            'temperature'
        """
        table, variable = self._rows(variable)
        ax = axes_for(ax)
        ax.set_ylabel(literal(variable))
        if self._origin.time is None:
            _against_fitted(ax, table)
            return ax
        keys = list(range(len(self._origin.ids)))
        groups = table.groupby(keys or np.zeros(len(table)), sort=False, observed=True)
        codes, levels = groups.ngroup().to_numpy(), groups["fitted"].mean()
        if ids is None:
            counts, ranked = groups["y"].count().to_numpy(), np.argsort(levels.to_numpy())
            ranked = ranked[counts[ranked] >= np.median(counts)] if len(ranked) > 2 * _CURVES else ranked
            chosen = ranked[spread_over(len(ranked), _CURVES)].tolist()
        else:
            chosen = _places(levels.index, ids)
        wholes = self._trajectories(levels.index[chosen].tolist() if keys else None, variable) or [None] * len(chosen)
        handles = [self._curve(ax, table[codes == code], wholes[n], n) for n, code in enumerate(chosen)]
        if keys:
            labels = [literal(_text(key)) for key in levels.index[chosen]]
            legend(ax, handles, labels, literal(", ".join(map(str, self._origin.ids))))
        self._time.label(ax.xaxis)
        return ax

    def _trajectories(self, ids: list[Any] | None, variable: Any) -> list[Any]:
        """One table for each id; or none, if the fit is known only in the data's own rows."""
        try:
            table = self._fit.curves(ids)
        except Error:
            return []
        if len(self._origin.values) > 1:
            table = table[table[STACKED] == variable]
        wholes = [table.iloc[start : start + GRID_POINTS] for start in range(0, len(table), GRID_POINTS)]
        return wholes if len(wholes) == len(ids or [None]) else []

    def _curve(self, ax: Axes, curve: pd.DataFrame, whole: pd.DataFrame | None, number: int) -> Any:
        """A curve with more rows than a trajectory has points shows more in its own fitted values."""
        order = np.argsort(self._time.numbers(curve["t"]), kind="stable")
        curve = curve.iloc[order[spread_over(len(curve), _MOST_IN_CURVE)]]
        x, size = self._time(curve["t"]), 7 if len(curve) < 15 else 5 if len(curve) < 60 else 2
        ax.plot(x, curve["y"], ".", color=look(number)["color"], markersize=size, alpha=0.9 if size > 5 else 0.55)
        if whole is None or len(curve) > GRID_POINTS:
            return band(ax, x, curve, "fitted", number)
        return band(ax, self._time(whole["t"]), whole, "value", number)


def _against_fitted(ax: Axes, table: pd.DataFrame) -> None:
    table = table.iloc[spread_over(len(table), MOST_POINTS)]
    ax.plot(table["fitted"], table["y"], ".", color=COLOURS[0], markersize=4, alpha=0.5)
    ax.axline((table["fitted"].mean(),) * 2, slope=1, color="grey", linewidth=0.8)
    ax.set_xlabel("fitted")


def _text(key: Any) -> str:
    return ", ".join(map(label_text, key if isinstance(key, tuple) else (key,)))


def _places(known: pd.Index, ids: Any) -> list[int]:
    places = {_text(key): place for place, key in enumerate(known)}
    wanted = [_text(key) for key in ([ids] if np.isscalar(ids) else ids)]
    for key in wanted:
        if key not in places:
            raise Error(f"there is no curve '{key}'. {suggest(key, list(places)[:5_000], 'Give ids from fit.fitted.')}")
    return [places[key] for key in wanted]
