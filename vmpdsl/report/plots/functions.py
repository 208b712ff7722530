"""The mean, the effects, the eigenfunctions, and what is made of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from vmpdsl.arrays import Floats
from vmpdsl.errors import Error, suggest
from vmpdsl.posterior.coefficients import GRID_POINTS
from vmpdsl.posterior.functions import FUNCTION_COLUMNS
from vmpdsl.report.plots.base import Abscissa, PlotBase, place_of
from vmpdsl.report.plots.style import COLOURS, MOST_LINES, axes_for, band, legend, literal, spread_over

_COMPONENTS, _COPIES = 4, 4  # shown by default; shown of each eigenfunction that has a plate


class FunctionPlots(PlotBase):
    def mean(self, *, variable: Any = None, ax: Axes | None = None) -> Axes:
        """The mean function, with its band."""
        table, variable = self._one(_needed(self._fit.mean, "mean function"), variable)
        ax = axes_for(ax)
        _draw(ax, table, self._time)
        ax.set_ylabel(self._scale(variable))
        return ax

    def effects(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """One of the other functions, with a line for each of its levels. By default, the first."""
        table = _needed(self._fit.effects, "effects")
        stems = table["name"].str.partition("[")[0]
        name = stems.iloc[0] if name is None else name
        if not (own := (stems == name) | (table["name"] == name)).any():
            raise Error(f"there is no effect '{name}'. {suggest(name, set(stems), 'Give a name from fit.effects.')}")
        table, ax = table[own], axes_for(ax)
        _draw(ax, table, self._abscissa(stems[own].iloc[0]))
        if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
            ax.axhline(0, color="grey", linewidth=0.6)
        label = literal(table["name"].iloc[0] if table["name"].nunique() == 1 else name)
        variables = self._origin.values
        ax.set_ylabel(f"{label}, in {self._scale(variables[0])}" if len(variables) == 1 else label)
        return ax

    def _abscissa(self, name: str, variable: Any = None) -> Abscissa:
        """For an effect, or for an FPC term in one observed column."""
        argument = self._origin.argument_of(name, 0 if variable is None else self._origin.statement_of(variable))
        return self._time if argument is None else Abscissa(argument)

    def eigenfunctions(
        self,
        components: Sequence[int] | int | None = None,
        *,
        term: int | str = 0,
        variable: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """With their bands. By default the first four that have not collapsed."""
        own = self._term(term)
        table, variable = self._one(own.eigenfunctions, variable)
        asked = [] if components is None else np.ravel(components).tolist()
        shown = asked or (np.flatnonzero(~own.collapsed)[:_COMPONENTS] + 1).tolist() or [1]
        ax, abscissa, labels = axes_for(ax), self._abscissa(own.name, variable), []
        handles: list[Any] = []
        for component in shown:
            share = own.explained[place_of(component, own)]
            for label, part in _copies(table[table["component"] == component])[:_COPIES]:
                handles.append(band(ax, abscissa(part["t"]), part, "value", len(handles)))
                labels.append(f"{component} ({share:.1%}) {label}".strip())
        # A weak component's band would otherwise set the scale.
        reach = 2 * table["value"][table["component"].isin(shown)].abs().max()
        ax.set_ylim(*np.clip(ax.get_ylim(), -reach, reach))
        ax.axhline(0, color="grey", linewidth=0.6)
        legend(ax, handles, labels, "component")
        abscissa.label(ax.xaxis)
        ax.set_ylabel(f"eigenfunction of {literal(variable)}")
        return ax

    def modes(
        self,
        component: int = 1,
        *,
        multiple: float = 2.0,
        term: int | str = 0,
        variable: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """The mean, plus and minus a multiple of one component's sd times its eigenfunction."""
        own = self._term(term)
        table, variable = self._one(own.eigenfunctions, variable)
        place = place_of(component, own)
        psi = table[table["component"] == component].iloc[:GRID_POINTS]
        abscissa = self._abscissa(own.name, variable)
        centre = self._mean_at(psi["t"], variable) if abscissa is self._time else np.zeros(GRID_POINTS)
        shift = multiple * np.sqrt(own.eigenvalues[place]) * psi["value"].to_numpy()
        ax, x = axes_for(ax), abscissa(psi["t"])
        lines = ((centre + shift, COLOURS[1], "--"), (centre, "black", "-"), (centre - shift, COLOURS[0], ":"))
        handles = [ax.plot(x, y, color=colour, linestyle=dashes)[0] for y, colour, dashes in lines]
        labels = [f"+{multiple:g} sd", "mean", f"−{multiple:g} sd"]
        legend(ax, handles, labels, f"component {component} ({own.explained[place]:.1%})")
        abscissa.label(ax.xaxis)
        ax.set_ylabel(self._scale(variable))
        return ax

    def _mean_at(self, times: pd.Series, variable: Any) -> Floats:
        """Its first copy, or zero if the variable has no mean function."""
        table = self._fit.mean
        if table is None or variable not in self._origin.variables_of(table):
            return np.zeros(len(times))
        mean = self._one(table, variable)[0].iloc[:GRID_POINTS]
        return np.interp(self._time.numbers(times), self._time.numbers(mean["t"]), mean["value"])

    def covariance(self, *, term: int | str = 0, variable: Any = None, ax: Axes | None = None) -> Axes:
        """The covariance surface of the components, without the noise or what a remainder leaves beyond them."""
        own = self._term(term)
        table, variable = self._one(own.eigenfunctions, variable)
        psi = np.array([part["value"].to_numpy()[:GRID_POINTS] for _, part in table.groupby("component")])
        surface, abscissa = psi.T * own.eigenvalues @ psi, self._abscissa(own.name, variable)
        ax, x, top = axes_for(ax), abscissa(table["t"].iloc[:GRID_POINTS]), np.abs(surface).max()
        if surface.min() > 0:
            mesh = ax.pcolormesh(x, x, surface, rasterized=True, cmap="cividis")
        else:
            mesh = ax.pcolormesh(x, x, surface, rasterized=True, cmap="RdBu_r", vmin=-top, vmax=top)
        ax.figure.colorbar(mesh, ax=ax, label=f"covariance of {self._scale(variable)}")
        abscissa.label(ax.xaxis)
        abscissa.label(ax.yaxis)
        return ax


def _needed(table: pd.DataFrame | None, what: str) -> pd.DataFrame:
    if table is None:
        raise Error(f"this model has no {what} to plot. Try plot.curves, plot.residuals or plot.bound.")
    return table


def _draw(ax: Axes, table: pd.DataFrame, abscissa: Abscissa) -> None:
    copies = _copies(table)
    copies = [copies[n] for n in spread_over(len(copies), MOST_LINES)]
    handles = [band(ax, abscissa(part["t"]), part, "value", n) for n, (_, part) in enumerate(copies)]
    legend(ax, handles, [label for label, _ in copies])
    abscissa.label(ax.xaxis)


def _copies(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each function of a table, with a label: its plates' levels, and its name if there are several."""
    keys = [column for column in table if column not in (*FUNCTION_COLUMNS, "component")]
    if "name" in keys and table["name"].nunique() == 1:
        keys.remove("name")
    copies = []
    for start in range(0, len(table), GRID_POINTS):
        levels = [table[key].iloc[start] for key in keys]
        label = ", ".join(str(level) for level in levels if pd.notna(level))
        copies.append((literal(label), table.iloc[start : start + GRID_POINTS]))
    return copies
