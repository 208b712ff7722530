"""Colours and small helpers that every plot shares."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vmpdsl.report.text import printable

# Okabe and Ito's colours, less the yellow; lines differ in dashes too once they repeat.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
MOST_POINTS, MOST_LINES = 20_000, 14
_LONGEST_LABEL = 40
_LETTERS_AN_INCH, _KEY_LETTERS = 15, 5  # of a legend's text, and the room that each of its keys takes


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
    """Above the axes, where it hides no data, in as many columns as fit across them.

    The labels are given outright, since matplotlib would hide one that starts with an underscore.
    """
    if any(labels) and len(handles) <= MOST_LINES:
        labels = [f" {label}" if label.startswith("_") else label for label in labels]
        room = ax.bbox.width / ax.figure.dpi * _LETTERS_AN_INCH
        columns = int(np.clip(room // (max(map(len, labels)) + _KEY_LETTERS), 1, len(labels)))
        place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "alignment": "left", "borderaxespad": 0}
        spacing: dict[str, Any] = {"handlelength": 1.4, "handletextpad": 0.4, "columnspacing": 1.0, "labelspacing": 0.2}
        fonts: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small"}
        ax.legend(handles, labels, title=title, ncols=columns, frameon=False, **place, **spacing, **fonts)


def band(ax: Axes, x: Any, table: pd.DataFrame, column: str, number: int) -> Any:
    """A column as a line, within the table's limits. Returns the line."""
    colour = look(number)["color"]
    if x[0] == x[-1]:  # at a single time, neither a line nor an area would show
        ax.vlines(x[:1], table["lower"].iloc[0], table["upper"].iloc[0], color=colour, alpha=0.3, linewidth=5)
        return ax.plot(x, table[column], marker="_", markersize=10, **look(number))[0]
    if "lower_simultaneous" in table:
        limits = table["lower_simultaneous"], table["upper_simultaneous"]
        ax.fill_between(x, *limits, color=colour, alpha=0.12, linewidth=0)
    ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.18, linewidth=0)
    return ax.plot(x, table[column], **look(number))[0]


def spread_over(count: int, most: int) -> Any:
    """Up to `most` places below `count`, evenly spaced, with both ends."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))
