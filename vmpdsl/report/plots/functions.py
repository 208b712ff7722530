"""The mean, the effects, the eigenfunctions, and what is made of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import LogFormatter

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import TIME
from vmpdsl.errors import Error, suggest
from vmpdsl.intake.dataset import CLASS, STACKED
from vmpdsl.language.known import ONE
from vmpdsl.posterior.coefficients import GRID_POINTS, SIDE_POINTS
from vmpdsl.posterior.functions import FUNCTION_COLUMNS, Band, tabulated
from vmpdsl.report.plots.base import Abscissa, PlotBase, place_of, through
from vmpdsl.report.plots.style import COLOURS, MOST_LINES, axes_for, band, legend, literal, spread_over
from vmpdsl.report.plots.surfaces import colour_map, is_surface
from vmpdsl.report.words import number
from vmpdsl.results.anywhere import order_of
from vmpdsl.results.contrasts import MEAN

_COMPONENTS, _COPIES = 4, 4  # shown by default; shown of each eigenfunction that has a plate
_FEW_VALUES = 5  # of a covariate, each of which is then a group
_RATIOS: dict[str | None, str] = {"exp": "a ratio of means", "logistic": "an odds ratio"}


class FunctionPlots(PlotBase):
    def mean(self, *, variable: Any = None, derivative: int = 0, ax: Axes | None = None) -> Axes:
        """Draws the mean function on the data's scale, with its pointwise and simultaneous bands.

        In a regression it is the reference group's mean.

        Args:
            variable: Which observed column, if there are several. By default it is the first.
            derivative: 0 for values, 1 for velocities or 2 for accelerations.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit.plot.mean(derivative=1).get_ylabel()
            'slope of temperature'
        """
        table = tabulated(self._fit._record.mean.value.bands, True, None, order_of(derivative))
        table, variable = self._one(_needed(table, "mean function"), variable)
        table, label = self._on_data_scale(table, variable, derivative)
        where = self._words.reference()
        if is_surface(table):
            name = self._origin.mean_name(self._origin.statement_of(variable)) or MEAN
            return colour_map(ax, table, self._plane(name, variable), label, _title(table, where and f"where {where}"))
        ax = axes_for(ax)
        _draw(ax, table, self._time, title=f"where {where}" if where else CLASS if CLASS in table else None)
        ax.set_ylabel(label)
        return ax

    def effects(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """Draws an effect with its pointwise and simultaneous bands, and a line for each of its levels.

        Behind a link it is drawn as a ratio, of means or of odds.

        Args:
            name: Which effect. By default it is the first.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> trial.plot.effects("beta").get_xlabel()
            't'
        """
        bands = self._effect_bands(name)
        bands = [bands[n] for n in spread_over(len(bands), MOST_LINES)]
        table, stem, ax = _needed(tabulated(bands, True), "effects"), _stem(bands[0]), axes_for(ax)
        if is_surface(table):
            label = literal(self._words.effect(bands[0]).removeprefix("the "))
            return colour_map(ax, table, self._plane(stem), label)
        variables = self._origin.variables_of(table)
        links = {self._link(variable) for variable in variables}
        is_second = bool(self._words.second_argument(stem))
        ratio = _RATIOS.get(links.pop()) if len(links) == 1 and not is_second else None
        names = [self._words.effect(own) for own in bands]
        labels = [
            own.removeprefix(self._words.subject(stem)).strip().replace("(", "").replace(")", "") for own in names
        ]
        _draw(ax, through(table, np.exp) if ratio else table, self._abscissa(stem), labels=labels)
        if ratio:
            ax.set_yscale("log")
            ax.yaxis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter(labelOnlyBase=False))
        if (term := self._words.term_of(stem)) is None or term.multiplier != ONE or ax.get_ylim()[0] < bool(ratio):
            ax.axhline(1 if ratio else 0, color="grey", linewidth=0.6)
        subject = literal(self._words.subject(stem).removeprefix("the "))
        on = f" on {literal(variables[0])}" if len(variables) == 1 and term and not is_second else ""
        ax.set_ylabel(f"{subject}, as {ratio}" if ratio else subject + on)
        return ax

    def _effect_bands(self, name: str | None) -> list[Band]:
        if not (bands := self._fit._record.effects.value.bands):
            _needed(None, "effects")
        name = _stem(bands[0]) if name is None else name
        if not (own := [band for band in bands if name in (_stem(band), band.first["name"])]):
            raise Error(
                f"there is no effect '{name}'. {suggest(name, map(_stem, bands), 'Give a name from fit.effects.')}"
            )
        return own

    def _grouped_by(self, name: str) -> str | None:
        """The spec's column that makes groups of an effect: its whole multiplier, where a mean stands beside it."""
        term, means = self._words.term_of(name), self._fit._record.mean.value.bands
        if term is None or not means or not self._origin.is_of_time(name) or len(term.multiplier.columns) != 1:
            return None
        if self._words.second_argument(name):
            return None
        bands = self._effect_bands(name)
        is_plain = all(plate == STACKED for band in (*means, *bands) for plate, _ in band.last)
        is_plain &= not any(band.is_surface for band in means)
        column = term.multiplier.columns[0]
        return column if is_plain and str(term.multiplier) == column != TIME else None

    def groups(
        self, name: str | None = None, *, variable: Any = None, derivative: int = 0, ax: Axes | None = None
    ) -> Axes:
        """Draws each group's own mean on the data's scale.

        For a covariate with many values, the means are at its 10% and 90% points. Other covariates are at 0.

        Args:
            name: The effect whose covariate makes the groups. By default it is the first.
            variable: Which observed column, if there are several. By default it is the first.
            derivative: 0 for values, 1 for velocities or 2 for accelerations.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> trial.plot.groups().get_legend().get_title().get_text()
            'arm'
        """
        bands = self._effect_bands(name)
        if (column := self._grouped_by(stem := _stem(bands[0]))) is None:
            raise Error(f"'{stem}' is not one column's effect beside a mean, so it has no groups. Try plot.effects.")
        ax, handles, groups = axes_for(ax), list[Any](), self._groups(column, bands)
        for weights in groups.values():
            table, own = self._one(self._fit.contrast({MEAN: 1, **weights}, derivative=derivative), variable)
            table, label = self._on_data_scale(table[list(FUNCTION_COLUMNS[:4])], own, derivative)
            handles.append(band(ax, self._time(table["t"]), table, "value", len(handles)))
        legend(ax, handles, list(map(literal, groups)), literal(self._origin.column_of(column)))
        self._time.label(ax.xaxis)
        ax.set_ylabel(label)
        return ax

    def _groups(self, column: str, bands: Sequence[Band]) -> dict[str, dict[str, float]]:
        """By each group's label, the weights of what is added to the mean."""
        names = list(dict.fromkeys(own.first["name"] for own in bands))
        if levels := self._words.levels.get(column):
            labels = {name: name.partition("[")[2][:-1] for name in names[: MOST_LINES - 1]}
            return {levels[0]: {}} | {label: {name: 1.0} for name, label in labels.items()}
        rosters, source = self._fit._record.roster.within_reach(), self._origin.column_of(column)
        seen = next((own[source].dropna() for own in rosters if source in own), pd.Series([0.0, 1.0])).astype(float)
        values = np.unique(seen) if seen.nunique() <= _FEW_VALUES else np.quantile(seen, [0.1, 0.9], method="nearest")
        return {number(value): {names[0]: value} for value in np.unique(values).tolist()}

    def _abscissa(self, name: str, variable: Any = None) -> Abscissa:
        """For an effect, or for an FPC term in one observed column."""
        argument = self._origin.argument_of(name, 0 if variable is None else self._origin.statement_of(variable))
        return self._time if argument is None else Abscissa(argument)

    def _plane(self, name: str, variable: Any = None) -> list[Abscissa]:
        """The same, of a function of two columns."""
        both = self._origin.argument_of(name, 0 if variable is None else self._origin.statement_of(variable)) or "t, t2"
        return [self._time if own == str(self._origin.time) else Abscissa(own) for own in both.split(", ", 1)]

    def eigenfunctions(
        self,
        components: Sequence[int] | int | None = None,
        *,
        term: int | str = 0,
        variable: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draws eigenfunctions with their bands.

        Args:
            components: Which ones, counting from 1. By default they are the first four that have not collapsed. Of
                surfaces, one is drawn at a time.
            term: Which FPC term, by its place from 0 or by the name of its scores.
            variable: Which observed column, if there are several. By default it is the first.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit.plot.eigenfunctions([1, 2]).get_ylabel()
            'eigenfunction of temperature'
        """
        own = self._term(term)
        table, variable = self._one(own.eigenfunctions, variable)
        asked = [] if components is None else np.ravel(components).tolist()
        shown = asked or (np.flatnonzero(~own.collapsed)[:_COMPONENTS] + 1).tolist() or [1]
        if is_surface(table):
            title = f"component {shown[0]} ({own.explained[place_of(shown[0], own)]:.1%})"
            table, label = table[table["component"] == shown[0]], f"eigenfunction of {literal(variable)}"
            return colour_map(ax, table, self._plane(own.name, variable), label, _title(table, title))
        ax, abscissa, labels = axes_for(ax), self._abscissa(own.name, variable), []
        handles: list[Any] = []
        for component in shown:
            share = own.explained[place_of(component, own)]
            for label, part in _copies(table[table["component"] == component])[:_COPIES]:
                handles.append(band(ax, abscissa(part["t"]), part[list(FUNCTION_COLUMNS[:4])], "value", len(handles)))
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
        """Draws what one component does to the mean, by adding it and taking it away.

        Args:
            component: Which one, counting from 1.
            multiple: How many of its sds are added and taken away.
            term: Which FPC term, by its place from 0 or by the name of its scores.
            variable: Which observed column, if there are several. By default it is the first.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit.plot.modes(2).get_ylabel()
            'temperature'
        """
        own = self._term(term)
        table, variable = self._one(_of_one_column(own.eigenfunctions, "modes"), variable)
        place = place_of(component, own)
        psi = table[table["component"] == component].iloc[:GRID_POINTS]
        abscissa = self._abscissa(own.name, variable)
        centre = self._mean_at(psi["t"], variable) if abscissa is self._time else np.zeros(GRID_POINTS)
        shift = multiple * np.sqrt(own.eigenvalues[place]) * psi["value"].to_numpy()
        ax, x = axes_for(ax), abscissa(psi["t"])
        lines = ((centre + shift, COLOURS[1], "--"), (centre, "black", "-"), (centre - shift, COLOURS[0], ":"))
        handles, label = [], self._scale(variable)
        for y, colour, dashes in lines:
            shown = pd.DataFrame({"value": y})
            if abscissa is self._time and self._fit.mean is not None:
                shown, label = self._on_data_scale(shown, variable)
            handles.append(ax.plot(x, shown["value"], color=colour, linestyle=dashes)[0])
        labels = [f"+{multiple:g} sd", "mean", f"−{multiple:g} sd"]
        legend(ax, handles, labels, f"component {component} ({own.explained[place]:.1%})")
        abscissa.label(ax.xaxis)
        ax.set_ylabel(label)
        return ax

    def _mean_at(self, times: pd.Series, variable: Any) -> Floats:
        """Its first copy, or zero if the variable has no mean function."""
        table = self._fit.mean
        if table is None or variable not in self._origin.variables_of(table):
            return np.zeros(len(times))
        mean = self._one(table, variable)[0]
        if is_surface(mean):  # along the middle of its other column
            mean = mean.iloc[: SIDE_POINTS**2]
            own, other = ("t", "t2") if self._fit._record.mean.value.bands[0].is_of_time else ("t2", "t")
            mean = mean[mean[other] == mean[other].iloc[len(mean) // 2]].assign(t=lambda rows: rows[own])
        mean = mean.iloc[:GRID_POINTS]
        return np.interp(self._time.numbers(times), self._time.numbers(mean["t"]), mean["value"])

    def covariance(self, *, term: int | str = 0, variable: Any = None, ax: Axes | None = None) -> Axes:
        """Draws the covariance surface of the components, without the noise or what a remainder leaves beyond them.

        Args:
            term: Which FPC term, by its place from 0 or by the name of its scores.
            variable: Which observed column, if there are several. By default it is the first.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit.plot.covariance().get_ylabel()
            'month'
        """
        own = self._term(term)
        table, variable = self._one(_of_one_column(own.eigenfunctions, "covariance"), variable)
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


def _of_one_column(table: pd.DataFrame, plot: str) -> pd.DataFrame:
    if is_surface(table):
        raise Error(
            f"these components are functions of two columns, so they have no plot.{plot}. Try plot.eigenfunctions."
        )
    return table


def _title(table: pd.DataFrame, text: str) -> str:
    """With the levels of the table's first function, which is the one that a surface's plot shows."""
    return ", ".join(filter(None, (literal(text), _copies(table)[0][0])))


def _stem(effect: Band) -> str:
    return effect.first["name"].partition("[")[0]


def _draw(
    ax: Axes, table: pd.DataFrame, abscissa: Abscissa, title: str | None = None, labels: Sequence[str] = ()
) -> None:
    copies = _copies(table)
    copies = [copies[n] for n in spread_over(len(copies), MOST_LINES)]
    handles = [band(ax, abscissa(part["t"]), part, "value", n) for n, (_, part) in enumerate(copies)]
    labels = [literal(label) for label in labels] or [label for label, _ in copies]
    if title and not any(labels):
        labels, title = [literal(title)], None
    legend(ax, handles, list(labels), title and literal(title))
    abscissa.label(ax.xaxis)


def _copies(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each function of a table, with a label: its plates' levels, and its name if there are several."""
    keys = [column for column in table if column not in (*FUNCTION_COLUMNS, "t2", "component")]
    if "name" in keys and table["name"].nunique() == 1:
        keys.remove("name")
    copies = []
    for start in range(0, len(table), GRID_POINTS):
        levels = [table[key].iloc[start] for key in keys]
        label = ", ".join(str(level) for level in levels if pd.notna(level))
        copies.append((literal(label), table.iloc[start : start + GRID_POINTS]))
    return copies
