"""The scores, and each component's share of their variance."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.ticker import MaxNLocator, PercentFormatter

from vmpdsl.arrays import Floats, Ints
from vmpdsl.errors import Error, suggest
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.report.plots.base import PlotBase, place_of
from vmpdsl.report.plots.style import COLOURS, MOST_POINTS, axes_for, legend, literal, look, spread_over
from vmpdsl.results.view import Term
from vmpdsl.tables.table import label_text

_CROWDED = 150  # points, past which they are drawn smaller
_MARKERS = ".x+"
_ALL_NAMED, _OUTLIERS_NAMED = 12, 5  # up to the first, every curve is named. Only the second are ringed
_NAME_ROOM = np.array([0.1, 0.04])  # across and up, as shares of the axes
_RADIUS = np.sqrt(-2 * np.log(0.05))  # in sds; it holds 95% of a bivariate normal


class ScorePlots(PlotBase):
    def scores(
        self, components: tuple[int, int] = (1, 2), *, term: int | str = 0, by: Any = None, ax: Axes | None = None
    ) -> Axes:
        """Draws two components' scores, and names the outermost curves.

        A fit with one component has its scores sorted, with their intervals.

        Args:
            components: The two components, counting from 1.
            term: Which FPC term, by its place from 0 or by the name of its scores.
            by: What colours the points: a covariate or an id column, a Series or a dict from the first id to a value,
                or a value for each row. By default it is the first column that has one value for each point, and
                False turns that off.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> trial.plot.scores(by="arm").get_legend().get_title().get_text()
            'arm'
        """
        own = self._term(term)
        if np.shape(components) != (2,):
            raise Error(f"the components are {components!r}. Name two, as in plot.scores((1, 3)).")
        colours, ax = self._colours(own, by), axes_for(ax)
        if (~own.collapsed).sum() < 2 and tuple(components) == (1, 2):
            _ranked(ax, own, colours)
        else:
            _paired(ax, own, [place_of(component, own) for component in components], colours)
        return ax

    def _colours(self, term: Term, by: Any) -> pd.Series | None:
        """A value for each row of the scores."""
        ids = _ids(term)
        if by is False:
            return None
        if isinstance(by, pd.Series | Mapping):
            given = pd.Series(by)
            return ids.iloc[:, 0].map(given[~given.index.duplicated()]).rename(given.name)
        if np.ndim(by):
            if len(by) != len(ids):
                raise Error(f"'by' has {len(by):,} values, and the scores have {len(ids):,} rows. Give one for each.")
            return pd.Series(np.asarray(by))
        roster = next(iter(self._fit._record.roster.within_reach()), ids)
        keys = [name for name in ids if name in roster]
        covariates = [name for name in roster if name not in self._origin.ids]
        others = [name for name in self._origin.ids if name not in keys]
        for name in [*covariates, *others] if by is None else [by] if by in roster else []:
            pairs = roster[list(dict.fromkeys([*keys, name]))].drop_duplicates()
            if keys and not pairs.duplicated(keys).any():
                return ids.merge(pairs, how="left", on=keys)[name] if pairs[name].nunique() > 1 else None
        if by is not None:
            remedy = "Name a column of the model that has one value for each point, or give a Series by id."
            raise Error(f"the scores cannot be coloured by '{by}'. {suggest(str(by), map(str, covariates), remedy)}")
        return None

    def scree(self, *, term: int | str = 0, ax: Axes | None = None) -> Axes:
        """Draws each component's share of variance, and the running total.

        A bar's line is the share at each end of its eigenvalue's interval, with the others as they are.

        Args:
            term: Which FPC term, by its place from 0 or by the name of its scores.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.

        Examples:
            >>> fit.plot.scree().get_ylabel()
            'share of variance'
        """
        own, ax = self._term(term), axes_for(ax)
        numbers, ends = np.arange(1, len(own.explained) + 1), own.eigenvalue_intervals
        limits = ends / np.maximum(ends + (own.total_variance - own.eigenvalues)[:, None], np.finfo(float).tiny)
        bars = ax.bar(numbers, own.explained, color=COLOURS[5], width=0.6)
        ax.vlines(numbers, *limits.T, color=COLOURS[0])
        line = ax.plot(numbers, np.cumsum(own.explained), "o-", color=COLOURS[1], markersize=4, clip_on=False)[0]
        legend(ax, [bars, line], ["share", "cumulative"])
        ax.set(xlabel=f"component {literal(self._words.level(own.name))}", xticks=numbers[:: 1 + len(numbers) // 16])
        ax.set(ylabel="share of variance", ylim=(0, 1), xlim=(0.4, max(len(numbers), 3) + 0.6))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        return ax


def _axis_label(term: Term, place: int) -> str:
    return f"score {place + 1} ({term.explained[place]:.1%})"


def _ids(term: Term) -> pd.DataFrame:
    return term.scores.iloc[:, : -2 * len(term.eigenvalues)]  # the scores and their sds follow them


def _curve_name(term: Term, row: int) -> str:
    return literal(", ".join(map(str, _ids(term).iloc[[row]].astype(object).iloc[0])))


def _scatter(ax: Axes, points: Floats, colours: pd.Series | None, **style: Any) -> None:
    """A few values each get a colour and a key, and many numbers get a scale."""
    if colours is None:
        ax.plot(*points.T, ".", color=COLOURS[0], **style)
        return
    title, levels = "" if colours.name is None else literal(colours.name), colours.dropna().unique()
    if len(levels) > len(COLOURS) and colours.dtype.kind in "iuf":
        size = style.pop("markersize") ** 2
        dots = ax.scatter(points[:, 0], points[:, 1], c=colours, s=size, marker=".", cmap="viridis", zorder=2, **style)
        ax.figure.colorbar(dots, ax=ax, label=title)
        return
    handles, levels = [], sorted(levels, key=None if colours.dtype.kind in "iuf" else str)
    for n, level in enumerate(levels):
        marker = _MARKERS[n // len(COLOURS) % len(_MARKERS)]
        handles += ax.plot(*points[(colours == level).to_numpy()].T, marker, color=look(n)["color"], **style)
    ax.plot(*points[colours.isna().to_numpy()].T, ".", color="lightgrey", **style)
    legend(ax, handles, [literal(label_text(level)) for level in levels], title or None)


def _ranked(ax: Axes, term: Term, colours: pd.Series | None) -> None:
    ranks = spread_over(len(term.scores), 2 * _CROWDED)
    rows = np.argsort(term.scores["score_1"].to_numpy())[ranks]
    table = term.scores.iloc[rows]
    ax.errorbar(ranks + 1, table["score_1"], Z95 * table["sd_1"], fmt="none", color="grey", elinewidth=0.6, zorder=1)
    points = np.column_stack([ranks + 1, table["score_1"]])
    _scatter(ax, points, None if colours is None else colours.iloc[rows], markersize=6)
    ax.set(xlabel="rank", ylabel=_axis_label(term, 0))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(rows) <= _ALL_NAMED:
        names = [_curve_name(term, row) for row in rows]
        is_long = sum(map(len, names)) > 40
        ax.set_xticks(ranks + 1, names, rotation=30 * is_long, ha="right" if is_long else "center")
        ax.set_xlabel("curves, in order")


def _paired(ax: Axes, term: Term, places: list[int], colours: pd.Series | None) -> None:
    points = term.scores[[f"score_{n + 1}" for n in places]].to_numpy()
    count, is_crowded = len(points), len(points) > _CROWDED
    distances = ((points / points.std(axis=0).clip(1e-300)) ** 2).sum(axis=1)
    outermost = np.argsort(-distances)[:_ALL_NAMED]
    shown = np.union1d(spread_over(count, MOST_POINTS), outermost)
    size, alpha = (2, 0.35) if count > 1_000 else (5, 0.8) if is_crowded else (7, 1.0)
    colours = None if colours is None else colours.iloc[shown]
    _scatter(ax, points[shown], colours, markersize=size, alpha=alpha, rasterized=is_crowded)

    named = outermost if count <= _ALL_NAMED else outermost[:_OUTLIERS_NAMED]
    ringed = outermost[:_OUTLIERS_NAMED]
    covariances = term.score_covariances[ringed][:, places][:, :, places]
    _ellipses(ax, points[ringed], covariances)
    _name(ax, term, points, named)
    ax.set(xlabel=_axis_label(term, places[0]), ylabel=_axis_label(term, places[1]))


def _ellipses(ax: Axes, centres: Floats, covariances: Floats) -> None:
    """One that might cross an earlier one is left out."""
    reach, kept = _RADIUS * np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0)), list[int]()
    for n, centre in enumerate(centres):
        if not (np.abs(centres[kept] - centre) < reach[kept] + reach[n]).all(axis=1).any():
            kept.append(n)
    centres, reach = centres[kept], reach[kept]
    variances, directions = np.linalg.eigh(covariances[kept])
    widths, heights = 2 * _RADIUS * np.sqrt(np.maximum(variances, 0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    rings = EllipseCollection(widths, heights, angles, units="xy", offsets=centres, offset_transform=ax.transData)
    rings.set(facecolor="none", edgecolor="grey", linewidth=0.6, zorder=1)
    ax.add_collection(rings)
    ax.update_datalim(np.vstack([centres - reach, centres + reach]))
    ax.autoscale_view()


def _name(ax: Axes, term: Term, points: Floats, rows: Ints) -> None:
    """Each name runs toward the middle, and is left out if it would lie on an earlier one."""
    room, middle = _NAME_ROOM * ax.viewLim.size, points[:, 0].mean()
    taken: list[Floats] = []
    for row in rows:
        if any((np.abs(points[row] - other) < room).all() for other in taken):
            continue
        taken.append(points[row])
        offset, side = (4, "left") if points[row, 0] < middle else (-4, "right")
        name = ax.annotate(_curve_name(term, row), points[row], (offset, 3), textcoords="offset points", ha=side)
        name.set_in_layout(False)  # or a long one would squeeze the axes
        name.set(fontsize="x-small", bbox={"facecolor": "white", "alpha": 0.6, "linewidth": 0, "pad": 0.5})
