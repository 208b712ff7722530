"""Whether to trust a fit: its residuals, and its ELBO by sweep."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from vmpdsl.arrays import Floats
from vmpdsl.report.plots.base import PlotBase
from vmpdsl.report.plots.style import COLOURS, MOST_POINTS, axes_for, legend, literal, spread_over

_MOST_BINS, _FEWEST_IN_BIN = 30, 25


class CheckPlots(PlotBase):
    def residuals(self, *, variable: Any = None, ax: Axes | None = None) -> Axes:
        """Draws the data less their fitted values against time, with their mean and quartiles in bins.

        Args:
            variable: Which observed column, if there are several. By default it is the first.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit.plot.residuals().get_ylabel()
            'temperature less fitted'
        """
        table, variable = self._rows(variable)
        table, has_time, ax = table[table["y"].notna()], self._origin.time is not None, axes_for(ax)
        table = table.iloc[spread_over(len(table), 10 * MOST_POINTS)]
        x = np.asarray(self._time(table["t"]) if has_time else table["fitted"])
        order = np.argsort(x, kind="stable")
        x, residuals = x[order], (table["y"] - table["fitted"]).to_numpy()[order]
        shown, size = np.random.default_rng(0).permutation(len(x))[:MOST_POINTS], 2 if len(x) > 1000 else 4
        ax.plot(x[shown], residuals[shown], ".", color=COLOURS[5], markersize=size, alpha=0.5, rasterized=True)
        ax.axhline(0, color="grey", linewidth=0.6)
        _in_bins(ax, x, residuals)
        if has_time:
            self._time.label(ax.xaxis)
        else:
            ax.set_xlabel("fitted")
        ax.set_ylabel(f"{literal(variable)} less fitted")
        return ax

    def bound(self, *, ax: Axes | None = None) -> Axes:
        """Draws how far the ELBO was below its last value after each sweep.

        Args:
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit.plot.bound().get_xlabel()
            'sweep'
        """
        gaps, ax = self._fit.elbo[-1] - self._fit.elbo, axes_for(ax)
        has_risen = bool((gaps > 0).any())  # not so if the first sweep is exact
        shown = np.flatnonzero(gaps > 0) if has_risen else np.arange(len(gaps))
        ax.plot(shown + 1, gaps[shown], "o-" if len(gaps) < 100 else "-", color=COLOURS[0], markersize=3)
        ax.set(xlabel="sweep", ylabel="ELBO's distance from its last value", yscale="log" if has_risen else "linear")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        return ax


def _in_bins(ax: Axes, x: Any, residuals: Floats) -> None:
    """`x` is sorted. The bins have about as many rows each, and keep equal values of x together."""
    starts = spread_over(len(x), 1 + min(_MOST_BINS, len(x) // _FEWEST_IN_BIN))[:-1]
    cuts = np.unique(np.searchsorted(x, x[starts]))[1:]
    middles, bins = [part[len(part) // 2] for part in np.split(x, cuts)], np.split(residuals, cuts)
    means, quartiles = [part.mean() for part in bins], [np.quantile(part, [0.25, 0.75]) for part in bins]
    mean = ax.plot(middles, means, color=COLOURS[1], linewidth=1.2)[0]
    lower, _ = ax.plot(middles, quartiles, color=COLOURS[1], linestyle=":", linewidth=1.2)
    legend(ax, [mean, lower], ["mean", "quartiles"])
