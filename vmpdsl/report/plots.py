"""`fit.plot`. Each method draws on `ax`, or on a new figure, and returns those axes.

Where a model has several observed columns, `variable` names one; by default it is the first.
`term` is an FPC term's place or name, and `component` counts from 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.ticker import MaxNLocator, PercentFormatter

from vmpdsl.data.dataset import STACKED
from vmpdsl.data.splines import GRID_POINTS
from vmpdsl.data.tables import label_text
from vmpdsl.errors import Error, suggest
from vmpdsl.report.style import COLOURS, TimeAxis, axes_for, band, legend, literal, look, needed, spread_over
from vmpdsl.results.view import Results, Term

_OURS = ("name", "component", "t", "value", "lower", "upper", "lower_simultaneous", "upper_simultaneous")
_MOST_POINTS, _MOST_ELLIPSES, _MOST_NAMED, _MOST_LINES = 20_000, 150, 12, 14
_ELLIPSE = np.sqrt(-2 * np.log(0.05))  # the radius, in sds, that holds 95% of a bivariate normal


class Plots:
    def __init__(self, fit: Results) -> None:
        self._fit, self._time, self._origin = fit, TimeAxis(fit), fit.origin

    def _term(self, term: int | str) -> Term:
        for place, own in enumerate(self._fit.terms):
            if term in (place, own.name):
                return own
        names = ", ".join(own.name for own in self._fit.terms)
        raise Error(
            f"this model has no FPC term {term!r}. "
            + (f"Its terms are: {names}." if names else "Try plot.curves or plot.effects.")
        )

    def _one(self, table: pd.DataFrame, variable: Any) -> tuple[pd.DataFrame, Any]:
        """A table's rows for one observed column, and that column's name."""
        names = self._origin.values
        own = list(table[STACKED].unique()) if len(names) > 1 and STACKED in table else names
        variable = own[0] if variable is None else variable
        if variable not in own:
            raise Error(
                f"there is nothing to plot for '{variable}'."
                f" {suggest(str(variable), map(str, own), 'Name an observed column.')}"
            )
        return table[table[STACKED] == variable].drop(columns=STACKED) if own is not names else table, variable

    def _scale(self, variable: Any) -> str:
        links = self._origin.links
        link = links[min(self._origin.values.index(variable), len(links) - 1)]
        return {"exp": "log of mean {}", "logistic": "log odds of {}"}.get(link or "", "{}").format(literal(variable))

    @staticmethod
    def _copies(table: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
        """Each function of a table, with its plates' labels."""
        columns = [name for name in table if name not in _OURS or (name == "name" and table[name].nunique() > 1)]
        parts = [table.iloc[start : start + GRID_POINTS] for start in range(0, len(table), GRID_POINTS)]
        return [
            (literal(", ".join(str(part[name].iloc[0]) for name in columns if pd.notna(part[name].iloc[0]))), part)
            for part in parts
        ]

    def _component(self, term: Term, component: int) -> int:
        if not 1 <= component <= len(term.eigenvalues):
            raise Error(f"there is no component {component}. They count from 1 to {len(term.eigenvalues)}.")
        return component - 1

    def curves(self, ids: Sequence[Any] | None = None, *, variable: Any = None, ax: Axes | None = None) -> Axes:
        """Some curves' data, fitted values and bands. By default four, spread over the range of their levels."""
        table, variable = self._one(self._fit.fitted, variable)
        ax, observed = axes_for(ax), table.columns[-4]
        ax.set_ylabel(literal(variable))
        if self._origin.time is None:
            table = table.iloc[spread_over(len(table), _MOST_POINTS)]
            ax.plot(table["fitted"], table[observed], ".", color=COLOURS[0], markersize=4, alpha=0.5)
            ax.axline((table["fitted"].mean(),) * 2, slope=1, color="grey", linewidth=0.8)
            ax.set_xlabel("fitted")
            return ax
        names = list(table.columns[: len(self._origin.ids)])
        groups = table.groupby(names or np.zeros(len(table)), sort=False, observed=True)
        codes, levels = groups.ngroup().to_numpy(), groups["fitted"].mean()
        chosen = (
            np.argsort(levels.to_numpy())[spread_over(len(levels), 4)] if ids is None else self._find(levels.index, ids)
        )
        handles = []
        for number, code in enumerate(chosen):
            curve = table[codes == code]
            curve = curve.iloc[
                np.argsort(self._time.numbers(curve[self._origin.time]), kind="stable")[spread_over(len(curve), 3_000)]
            ]
            x = self._time(curve[self._origin.time])
            ax.plot(
                x, curve[observed], ".", color=look(number)["color"], markersize=5 if len(curve) < 60 else 2, alpha=0.55
            )
            handles.append(band(ax, x, curve, "fitted", number))
        labels = [literal(", ".join(map(str, key)) if isinstance(key, tuple) else key) for key in levels.index[chosen]]
        legend(ax, handles, labels, literal(", ".join(map(str, names))))
        self._time.label(ax)
        return ax

    @staticmethod
    def _find(known: pd.Index, ids: Any) -> list[int]:
        def text(key: Any) -> str:
            return ", ".join(map(label_text, key if isinstance(key, tuple) else (key,)))

        places = {text(key): place for place, key in enumerate(known)}
        wanted = [text(key) for key in ([ids] if np.isscalar(ids) else ids)]
        for key in (key for key in wanted if key not in places):
            raise Error(f"there is no curve '{key}'. {suggest(key, list(places)[:5_000], 'Give ids from fit.fitted.')}")
        return [places[key] for key in wanted]

    def _functions(self, ax: Axes, table: pd.DataFrame, is_time: bool = True) -> None:
        copies = self._copies(table)
        copies = [copies[n] for n in spread_over(len(copies), _MOST_LINES)]
        handles = [
            band(ax, self._time(part["t"]) if is_time else part["t"].astype(float), part, "value", n)
            for n, (_, part) in enumerate(copies)
        ]
        legend(ax, handles, [label for label, _ in copies])

    def mean(self, *, variable: Any = None, ax: Axes | None = None) -> Axes:
        """The mean function, with its band."""
        table, variable = self._one(needed(self._fit.mean, "mean function"), variable)
        self._functions(ax := axes_for(ax), table)
        self._time.label(ax)
        ax.set_ylabel(self._scale(variable))
        return ax

    def effects(self, name: str | None = None, *, ax: Axes | None = None) -> Axes:
        """One of the other functions, with a line for each of its levels. By default, the first."""
        table = needed(self._fit.effects, "effects")
        stems = table["name"].str.partition("[")[0]
        name = stems.iloc[0] if name is None else name
        if not (own := (stems == name) | (table["name"] == name)).any():
            raise Error(f"there is no effect '{name}'. {suggest(name, set(stems), 'Give a name from fit.effects.')}")
        argument = self._origin.arguments[stems[own].iloc[0]]
        is_time = argument == str(self._origin.time)
        self._functions(ax := axes_for(ax), table[own], is_time)
        if ax.get_ylim()[0] < 0 < ax.get_ylim()[1]:
            ax.axhline(0, color="grey", linewidth=0.6)
        self._time.label(ax) if is_time else ax.set_xlabel(literal(argument))
        label = table["name"][own].iloc[0] if table["name"][own].nunique() == 1 else name
        ax.set_ylabel(
            f"{literal(label)}, in {self._scale(self._origin.values[0])}"
            if len(self._origin.values) == 1
            else literal(label)
        )
        return ax

    def eigenfunctions(
        self,
        components: Sequence[int] | None = None,
        *,
        term: int | str = 0,
        variable: Any = None,
        ax: Axes | None = None,
    ) -> Axes:
        """With their bands. By default the first four that have not collapsed."""
        own = self._term(term)
        table, variable = self._one(own.eigenfunctions, variable)
        components = components or list(np.flatnonzero(~own.collapsed)[:4] + 1) or [1]
        ax, labels = axes_for(ax), []
        handles: list[Any] = []
        for component in components:
            for label, part in self._copies(table[table["component"] == self._component(own, component) + 1])[:4]:
                handles.append(band(ax, self._time(part["t"]), part, "value", len(handles)))
                labels.append(f"{component} ({own.explained[component - 1]:.1%}) {label}".strip())
        # A weak component's band would otherwise set the scale.
        shown = table["value"][table["component"].isin(components)]
        ax.set_ylim(*np.clip(ax.get_ylim(), -2 * shown.abs().max(), 2 * shown.abs().max()))
        ax.axhline(0, color="grey", linewidth=0.6)
        legend(ax, handles, labels, "component")
        self._time.label(ax)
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
        place = self._component(own, component)
        psi = table[table["component"] == component].iloc[:GRID_POINTS]
        centre, shift = np.zeros(GRID_POINTS), multiple * np.sqrt(own.eigenvalues[place]) * psi["value"].to_numpy()
        if self._fit.mean is not None and (STACKED not in self._fit.mean or variable in set(self._fit.mean[STACKED])):
            mean = self._one(self._fit.mean, variable)[0].iloc[:GRID_POINTS]
            centre = np.interp(self._time.numbers(psi["t"]), self._time.numbers(mean["t"]), mean["value"])
        ax, x = axes_for(ax), self._time(psi["t"])
        lines = ((centre + shift, COLOURS[1], "--"), (centre, "black", "-"), (centre - shift, COLOURS[0], ":"))
        handles = [ax.plot(x, y, color=colour, linestyle=dashes)[0] for y, colour, dashes in lines]
        legend(
            ax,
            handles,
            [f"+{multiple:g} sd", "mean", f"−{multiple:g} sd"],
            f"component {component} ({own.explained[place]:.1%})",
        )
        self._time.label(ax)
        ax.set_ylabel(self._scale(variable))
        return ax

    def scores(self, components: tuple[int, int] = (1, 2), *, term: int | str = 0, ax: Axes | None = None) -> Axes:
        """Two components' scores with 95% credible ellipses; for a single component, sorted with intervals."""
        own, ax = self._term(term), axes_for(ax)
        table, labels = own.scores, [f"score {n + 1} ({share:.1%})" for n, share in enumerate(own.explained)]
        if (~own.collapsed).sum() < 2 and components == (1, 2):
            table = table.sort_values("score_1").iloc[ranks := spread_over(len(table), 2 * _MOST_ELLIPSES)]
            ax.errorbar(ranks + 1, table["score_1"], 1.96 * table["sd_1"], fmt=".", color=COLOURS[0], elinewidth=0.6)
            ax.set(xlabel="rank", ylabel=labels[0])
            return ax
        places = [self._component(own, component) for component in components]
        points = table[[f"score_{n + 1}" for n in places]].to_numpy()
        many = len(points) > _MOST_ELLIPSES
        outermost = np.argsort(-((points / points.std(axis=0).clip(1e-300)) ** 2).sum(axis=1))
        ax.plot(
            *points[np.union1d(spread_over(len(points), _MOST_POINTS), outermost[:_MOST_NAMED])].T,
            ".",
            color=COLOURS[0],
            markersize=2 if many else 5,
            alpha=0.35 if many else 1,
            rasterized=many,
        )
        ringed = spread_over(len(points), 30 if many else _MOST_ELLIPSES)
        variances, directions = np.linalg.eigh(own.score_covariances[ringed][:, places][:, :, places])
        widths, heights = 2 * _ELLIPSE * np.sqrt(np.maximum(variances, 0)).T
        angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
        rings = EllipseCollection(
            widths, heights, angles, units="xy", offsets=points[ringed], offset_transform=ax.transData
        )
        rings.set(facecolor="none", edgecolor=COLOURS[1], linewidth=0.6, alpha=0.7, zorder=3)
        ax.add_collection(rings)
        reach = _ELLIPSE * table[[f"sd_{n + 1}" for n in places]].to_numpy()[ringed]
        ax.update_datalim(np.vstack([points[ringed] - reach, points[ringed] + reach]))
        ax.autoscale_view()
        for row in outermost[: _MOST_NAMED if len(points) <= _MOST_NAMED else 5]:
            name = ", ".join(map(str, table.iloc[[row], : -2 * len(labels)].astype(object).iloc[0]))
            side = 1 if points[row, 0] < points[:, 0].mean() else -1
            ax.annotate(
                literal(name),
                points[row],
                xytext=(4 * side, 3),
                textcoords="offset points",
                fontsize="x-small",
                ha="left" if side > 0 else "right",
            )
        ax.set(xlabel=labels[places[0]], ylabel=labels[places[1]])
        return ax

    def scree(self, *, term: int | str = 0, ax: Axes | None = None) -> Axes:
        """Each component's share of variance, with its eigenvalue's interval, and the running total."""
        own, ax = self._term(term), axes_for(ax)
        numbers, limits = np.arange(1, len(own.explained) + 1), own.eigenvalue_intervals / (own.eigenvalues.sum() or 1)
        bars = ax.bar(numbers, own.explained, color=COLOURS[5], width=0.6)
        ax.vlines(numbers, *limits.T, color=COLOURS[0])
        line = ax.plot(numbers, np.cumsum(own.explained), "o-", color=COLOURS[1], markersize=4)[0]
        legend(ax, [bars, line], ["share", "cumulative"])
        ax.set(
            xlabel=f"component of {literal(own.name)}",
            ylabel="share of variance",
            ylim=(0, 1.05),
            xticks=numbers[:: 1 + len(numbers) // 16],
        )
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        return ax

    def covariance(self, *, term: int | str = 0, variable: Any = None, ax: Axes | None = None) -> Axes:
        """The covariance surface of the curves, without the noise."""
        own = self._term(term)
        table, variable = self._one(own.eigenfunctions, variable)
        psi = np.array([part["value"].to_numpy()[:GRID_POINTS] for _, part in table.groupby("component")])
        surface, x, ax = psi.T * own.eigenvalues @ psi, self._time(table["t"].iloc[:GRID_POINTS]), axes_for(ax)
        top = np.abs(surface).max()
        colours: dict[str, Any] = (
            {"cmap": "cividis"} if surface.min() > 0 else {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
        )
        mesh = ax.pcolormesh(x, x, surface, rasterized=True, **colours)
        ax.figure.colorbar(mesh, ax=ax, label=f"covariance of {self._scale(variable)}")
        self._time.label(ax)
        ax.set_ylabel(ax.get_xlabel())
        return ax

    def residuals(self, *, variable: Any = None, ax: Axes | None = None) -> Axes:
        """Data less fitted values, against time, with their mean and quartiles in bins."""
        table, variable = self._one(self._fit.fitted, variable)
        table = table[table.iloc[:, -4].notna()]
        table, time = table.iloc[spread_over(len(table), 10 * _MOST_POINTS)], self._origin.time
        column = table["fitted" if time is None else time]
        x = np.asarray(column if time is None else self._time(column))
        order = np.argsort(x, kind="stable")
        x, residuals, ax = x[order], (table.iloc[:, -4] - table["fitted"]).to_numpy()[order], axes_for(ax)
        shown = np.random.default_rng(0).permutation(len(x))[:_MOST_POINTS]
        ax.plot(
            x[shown],
            residuals[shown],
            ".",
            color=COLOURS[5],
            markersize=2 if len(x) > 1000 else 4,
            alpha=0.5,
            rasterized=True,
        )
        ax.axhline(0, color="grey", linewidth=0.6)
        cuts = np.unique(np.searchsorted(x, x[spread_over(len(x), 1 + min(30, len(x) // 25))[:-1]]))[1:]
        middles = [part[len(part) // 2] for part in np.split(x, cuts)]
        mean, lower, upper = np.array(
            [[part.mean(), *np.quantile(part, [0.25, 0.75])] for part in np.split(residuals, cuts)]
        ).T
        handles = [
            ax.plot(middles, y, color=COLOURS[1], linestyle=dashes, linewidth=1.2)[0]
            for y, dashes in ((mean, "-"), (lower, ":"), (upper, ":"))
        ]
        legend(ax, handles[:2], ["mean", "quartiles"])
        ax.set_xlabel("fitted") if time is None else self._time.label(ax)
        ax.set_ylabel(f"{literal(variable)} less fitted")
        return ax

    def bound(self, *, ax: Axes | None = None) -> Axes:
        """How far the bound was below its last value, after each sweep."""
        gaps, ax = self._fit.elbo[-1] - self._fit.elbo, axes_for(ax)
        ax.plot(
            np.flatnonzero(gaps > 0) + 1,
            gaps[gaps > 0],
            "o-" if len(gaps) < 100 else "-",
            color=COLOURS[0],
            markersize=3,
        )
        ax.set(xlabel="sweep", ylabel="bound's distance from its last value", yscale="log" if gaps.any() else "linear")
        ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        return ax
