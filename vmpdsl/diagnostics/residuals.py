"""Residuals that are standard normal under any response, if the model is right.

In each row a predictor η is drawn from its posterior, and then

    z = Φ⁻¹(u),    u uniform between P(Y < y | η) and P(Y ≤ y | η).

These are randomized quantile residuals. If the data come from the model, a draw from the posterior is distributed as
the true η is, jointly with them. So z is standard normal and independent of the drawn η, however closely the fit
follows the data, and rows may be grouped by that η. Neither holds for residuals from the posterior mean.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.spec import TIME
from vmpdsl.families.base import State
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.likelihood import KnownPorts, Observed, Verdict
from vmpdsl.grouping import Grouping
from vmpdsl.posterior.curves import Curves

_ROWS = 10_000  # of a column. They give the noise's sd in a fifth of them to 2%, far finer than any check asks
_FORMULA_ROWS = 1_000  # for a written density, which is integrated in each row
_CURVES = 200  # the fewest that a sample is spread over, if there are so many
_FARTHEST = 6.0  # sds. Beyond this u is lost in rounding, and no one value should rule a check


@dataclass(frozen=True, eq=False)
class Residuals:
    """Of one observed column, in all its rows or a sample."""

    factor: int
    column: Any
    values: Floats
    z: Floats
    levels: Floats  # the data's mean, given the drawn η
    zero_chances: Floats  # P(Y = 0 | η), which is 0 for a continuous response
    curves: Ints | None  # each row's, if the model has any
    times: Floats | None


def columns(graph: DataGraph, factor: int) -> Iterator[tuple[Any, Ints]]:
    """Each observed column's name, and which of the factor's items are its own."""
    stacked = graph.rows.stacked_columns.at(graph.rows.observed[factor])
    for number, name in enumerate(graph.data.sources[graph.rows.target(factor)]):
        own = np.arange(graph.rows.counts[factor]) if stacked.count == 1 else np.flatnonzero(stacked.codes == number)
        if len(own):
            yield name, own


def residuals(graph: DataGraph, q: State, factor: int, verdict: Verdict) -> Iterator[Residuals]:
    """For each of a factor's columns, unless the response has no distribution. The draws are the same in every run."""
    random, fragment = np.random.default_rng(0), graph.rows.bindings[factor].on_data
    cells, items = graph.likelihoods[factor].predictor.design.cells, graph.rows.observed[factor]
    for column, own in columns(graph, factor):
        most, is_whole = _FORMULA_ROWS if fragment.is_formula else _ROWS, len(own) == cells.size
        own = own[_sample(cells if is_whole else cells.at(own), most, random)]
        rows = items  # all of them, for which the graph has a predictor already
        if len(own) < graph.rows.counts[factor]:
            rows = own if isinstance(items, slice) else items[own]
        mean, variance, known = Curves(graph, q).given(factor, rows, verdict)
        eta, values = random.normal(mean, np.sqrt(variance)), graph.rows.values(factor)[own]
        if (chances := _chances(fragment, values, eta, known)) is None:
            return
        below, at, zero_chances = chances
        z = np.clip(special.ndtri(np.clip(below + at * random.random(len(own)), 0, 1)), -_FARTHEST, _FARTHEST)
        levels = fragment.response(eta, known)
        if (kept := np.isfinite(z + levels)).any():
            curves = cells.at(own).codes[kept] if graph.schedule.products else None
            times = graph.data.numbers[TIME][rows][kept] if TIME in graph.data.sources else None
            yield Residuals(factor, column, values[kept], z[kept], levels[kept], zero_chances[kept], curves, times)


def _sample(curves: Grouping, most: int, random: np.random.Generator) -> Ints | slice:
    """At most so many rows, from few enough curves that each keeps several."""
    if curves.size <= most:
        return slice(None)
    present, is_chosen = np.flatnonzero(curves.sizes), np.zeros(curves.count, dtype=bool)
    is_chosen[random.permutation(present)[: max(_CURVES, len(present) * most // curves.size)]] = True
    rows = curves.items_in(is_chosen)
    return np.sort(random.choice(rows, min(most, len(rows)), replace=False, shuffle=False))


def _chances(fragment: type[Observed], y: Floats, eta: Floats, known: KnownPorts) -> Floats | None:
    """P(Y < y), P(Y = y) and P(Y = 0), given η: (3, rows)."""
    never = np.zeros(len(y))
    if issubclass(fragment, GaussianLikelihood):  # its `distribution` needs scipy.stats, whose import outlasts a fit
        return np.array([special.ndtr((y - eta) / np.sqrt(known["variance"])), never, never])
    if not hasattr(distribution := fragment.distribution(eta, known), "cdf"):
        return None
    below = distribution.cdf(np.nextafter(y, -np.inf))
    if (y != np.round(y)).any():
        return np.array([below, never, never])
    at_zero = distribution.cdf(never) - distribution.cdf(np.nextafter(never, -1))
    return np.array([below, distribution.cdf(y) - below, at_zero])
