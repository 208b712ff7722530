"""A function of two columns, as a map of colours."""

from __future__ import annotations

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vmpdsl.posterior.coefficients import SIDE_POINTS
from vmpdsl.report.plots.base import Abscissa
from vmpdsl.report.plots.style import axes_for


def is_surface(table: pd.DataFrame) -> bool:
    return "t2" in table and bool(table["t2"].notna().all())


def colour_map(ax: Axes | None, table: pd.DataFrame, axes: list[Abscissa], label: str, title: str = "") -> Axes:
    """Of the table's first function. One that changes sign has white at 0, and lines where its 95% band leaves 0."""
    ax, table = axes_for(ax), table.iloc[: SIDE_POINTS**2]
    x, y = axes[0](table["t"].iloc[::SIDE_POINTS]), axes[1](table["t2"].iloc[:SIDE_POINTS])
    value, lower, upper = (table[name].to_numpy().reshape(SIDE_POINTS, -1).T for name in ("value", "lower", "upper"))
    if value.min() < 0 < value.max():
        top = np.abs(value).max()
        mesh = ax.pcolormesh(x, y, value, rasterized=True, cmap="RdBu_r", vmin=-top, vmax=top)
        for limit in (own for own in (lower, upper) if np.isfinite(own).all() and own.min() < 0 < own.max()):
            ax.contour(x, y, limit, [0], colors="black", linewidths=0.5)
    else:
        mesh = ax.pcolormesh(x, y, value, rasterized=True, cmap="cividis")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    axes[0].label(ax.xaxis)
    axes[1].label(ax.yaxis)
    ax.set_title(title, loc="left", fontsize="small")
    return ax
