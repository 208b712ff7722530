"""Colours and small helpers that every plot shares."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vmpdsl.arrays import Floats
from vmpdsl.data.tables import Table
from vmpdsl.errors import Error
from vmpdsl.report.text import printable
from vmpdsl.results.view import Results

# Okabe and Ito's colours, less the yellow; lines differ in dashes too once they repeat.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
_LONGEST_LABEL = 40


def look(number: int) -> dict[str, Any]:
    return {"color": COLOURS[number % len(COLOURS)], "linestyle": DASHES[number // len(COLOURS) % len(DASHES)]}


def literal(text: object) -> str:
    """The user's text, so that matplotlib reads no mathematics in it."""
    shown = printable(str(text)).replace("\n", " ")
    return (shown if len(shown) <= _LONGEST_LABEL else f"{shown[: _LONGEST_LABEL - 1]}…").replace("$", r"\$")


def axes_for(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(ax: Axes, handles: list[Any], labels: list[str], title: str | None = None) -> None:
    """Given outright, since matplotlib would hide a label that starts with an underscore."""
    if 1 < len(handles) <= 14:
        labels = [f" {label}" if label.startswith("_") else label for label in labels]
        ax.legend(
            handles,
            labels,
            title=title,
            fontsize="small",
            title_fontsize="small",
            framealpha=0.85,
            edgecolor="none",
            ncols=1 + (len(handles) > 5),
        )


def band(ax: Axes, x: Any, table: pd.DataFrame, column: str, number: int) -> Any:
    ax.fill_between(x, table["lower"], table["upper"], color=look(number)["color"], alpha=0.18, linewidth=0)
    return ax.plot(x, table[column], **look(number))[0]


class TimeAxis:
    """Times as matplotlib can place them: numbers, or dates."""

    def __init__(self, fit: Results) -> None:
        self._clock, self._name = fit.origin.clock, fit.origin.time

    def __call__(self, column: pd.Series) -> Any:
        if self._clock is None:
            return self.numbers(column)
        numbers = self.numbers(column)
        return self._clock.shown(numbers).tz_localize(None) if self._clock.kind == "date" and len(numbers) else numbers

    def numbers(self, column: pd.Series) -> Floats:
        return Table(column.to_frame("t"), decimal="each", clock=self._clock).times("t")

    def label(self, ax: Axes) -> None:
        is_date = self._clock is not None and self._clock.kind == "date"
        ax.set_xlabel(literal(self._name) + (f" ({self._clock.unit})" if self._clock and not is_date else ""))
        if is_date:
            from matplotlib import dates

            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))


def spread_over(count: int, most: int) -> Any:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def needed(table: pd.DataFrame | None, what: str) -> pd.DataFrame:
    if table is None:
        raise Error(f"this model has no {what} to plot. Try plot.curves, plot.residuals or plot.bound.")
    return table
