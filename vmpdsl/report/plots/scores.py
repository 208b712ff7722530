"""The scores, and each component's share of their variance."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import EllipseCollection
from matplotlib.ticker import MaxNLocator, PercentFormatter

from vmpdsl.arrays import Floats, Ints
from vmpdsl.errors import Error
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.report.plots.base import PlotBase, place_of
from vmpdsl.report.plots.style import COLOURS, MOST_POINTS, axes_for, legend, literal, spread_over
from vmpdsl.results.view import Term

_MOST_ELLIPSES, _SAMPLED_ELLIPSES = 150, 30  # past the first, there are only the second and the named curves'
_ALL_NAMED, _OUTLIERS_NAMED = 12, 5  # up to the first, every curve is named
_NAME_ROOM = np.array([0.1, 0.04])  # across and up, as shares of the axes
_RADIUS = np.sqrt(-2 * np.log(0.05))  # in sds; it holds 95% of a bivariate normal


class ScorePlots(PlotBase):
    def scores(self, components: tuple[int, int] = (1, 2), *, term: int | str = 0, ax: Axes | None = None) -> Axes:
        """Two components' scores with 95% credible ellipses; for a single component, sorted with intervals."""
        own = self._term(term)
        if np.shape(components) != (2,):
            raise Error(f"the components are {components!r}. Name two, as in plot.scores((1, 3)).")
        ax = axes_for(ax)
        if (~own.collapsed).sum() < 2 and tuple(components) == (1, 2):
            _ranked(ax, own)
        else:
            _paired(ax, own, [place_of(component, own) for component in components])
        return ax

    def scree(self, *, term: int | str = 0, ax: Axes | None = None) -> Axes:
        """Each component's share of variance, with its eigenvalue's interval, and the running total."""
        own, ax = self._term(term), axes_for(ax)
        numbers, limits = np.arange(1, len(own.explained) + 1), own.eigenvalue_intervals / (own.total_variance or 1)
        bars = ax.bar(numbers, own.explained, color=COLOURS[5], width=0.6)
        ax.vlines(numbers, *limits.T, color=COLOURS[0])
        line = ax.plot(numbers, np.cumsum(own.explained), "o-", color=COLOURS[1], markersize=4)[0]
        legend(ax, [bars, line], ["share", "cumulative"], loc="center right")
        ax.set(xlabel=f"component of {literal(own.name)}", xticks=numbers[:: 1 + len(numbers) // 16])
        ax.set(ylabel="share of variance", ylim=(0, 1.05), xlim=(0.4, max(len(numbers), 3) + 0.6))
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        return ax


def _axis_label(term: Term, place: int) -> str:
    return f"score {place + 1} ({term.explained[place]:.1%})"


def _curve_name(term: Term, row: int) -> str:
    ids = term.scores.iloc[[row], : -2 * len(term.eigenvalues)]  # the scores and their sds follow them
    return literal(", ".join(map(str, ids.astype(object).iloc[0])))


def _ranked(ax: Axes, term: Term) -> None:
    ranks = spread_over(len(term.scores), 2 * _MOST_ELLIPSES)
    rows = np.argsort(term.scores["score_1"].to_numpy())[ranks]
    table = term.scores.iloc[rows]
    ax.errorbar(ranks + 1, table["score_1"], Z95 * table["sd_1"], fmt=".", color=COLOURS[0], elinewidth=0.6)
    ax.set(xlabel="rank", ylabel=_axis_label(term, 0))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(rows) <= _ALL_NAMED:
        names = [_curve_name(term, row) for row in rows]
        is_long = sum(map(len, names)) > 40
        ax.set_xticks(ranks + 1, names, rotation=30 * is_long, ha="right" if is_long else "center")
        ax.set_xlabel("curves, in order")


def _paired(ax: Axes, term: Term, places: list[int]) -> None:
    points = term.scores[[f"score_{n + 1}" for n in places]].to_numpy()
    count, is_crowded = len(points), len(points) > _MOST_ELLIPSES
    distances = ((points / points.std(axis=0).clip(1e-300)) ** 2).sum(axis=1)
    outermost = np.argsort(-distances)[:_ALL_NAMED]
    shown = np.union1d(spread_over(count, MOST_POINTS), outermost)
    size, alpha = (2, 0.35) if count > 1_000 else (4, 0.8) if is_crowded else (5, 1.0)
    ax.plot(*points[shown].T, ".", color=COLOURS[0], markersize=size, alpha=alpha, rasterized=is_crowded)

    named = outermost if count <= _ALL_NAMED else outermost[:_OUTLIERS_NAMED]
    ringed = np.union1d(spread_over(count, _SAMPLED_ELLIPSES), named) if is_crowded else np.arange(count)
    covariances = term.score_covariances[ringed][:, places][:, :, places]
    _ellipses(ax, points[ringed], covariances, on_top=count > 1_000)
    _name(ax, term, points, named)
    ax.set(xlabel=_axis_label(term, places[0]), ylabel=_axis_label(term, places[1]))


def _ellipses(ax: Axes, centres: Floats, covariances: Floats, on_top: bool) -> None:
    """They fade as they grow in number, and lie under the points unless those would hide them."""
    variances, directions = np.linalg.eigh(covariances)
    widths, heights = 2 * _RADIUS * np.sqrt(np.maximum(variances, 0)).T
    angles = np.degrees(np.arctan2(directions[:, 1, 0], directions[:, 0, 0]))
    rings = EllipseCollection(widths, heights, angles, units="xy", offsets=centres, offset_transform=ax.transData)
    alpha = 0.7 if on_top else float(np.clip(20 / len(centres), 0.2, 0.7))
    rings.set(facecolor="none", edgecolor=COLOURS[1], linewidth=0.6, alpha=alpha, zorder=2.5 if on_top else 1)
    ax.add_collection(rings)
    reach = _RADIUS * np.sqrt(np.maximum(np.diagonal(covariances, axis1=1, axis2=2), 0))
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
