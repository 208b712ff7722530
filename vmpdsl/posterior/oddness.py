"""How far each curve is from what the model expects, in statistics whose distribution is known if the model holds.

A posterior mean is shrunk. If x has the prior N(0, I) and the posterior covariance V, then over repeated data E x has
the covariance R = I − V, its *reliability*. Each statistic here allows for that.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.edges.gaussian import NestedEdge
from vmpdsl.families.banded import band_of_product, inner
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Coupling, ProcessPrior
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.likelihood import Observed
from vmpdsl.grouping import Grouping
from vmpdsl.posterior.curves import Brief, Curves, Given
from vmpdsl.posterior.roster import curves_of, id_plates, ids_at
from vmpdsl.predictor.process_edges import LocalProcess

_FAINT = 0.05  # a reliability below which a score, or a residual, is ruled by the fit's own error and is left out
_FEWEST = 0.5  # degrees of freedom, below which a sum of squares tells nothing
_RAREST = 1e-15  # a tail's probability, below which it is lost in rounding


class Scores(NamedTuple):
    """One variable's, as z = R^(−1/2) E x, which is standard normal in the directions that the data inform."""

    units: Ints  # each curve's
    z: Floats  # (units, L)
    ranks: Ints  # the number of those directions
    informed: Floats  # the sum over the units of the projections on them: (L, L)


class Excess(NamedTuple):
    """A statistic of what the scores leave, as the standard normal value that is as rare. NaN where it is unknown."""

    units: Ints
    z: Floats


class Oddness(NamedTuple):
    ids: pd.DataFrame
    scores: dict[str, Scores]
    residuals: dict[tuple[str, Any], Excess]


def oddness(curves: Curves, brief: Brief) -> Oddness:
    graph, q, rows = curves.graph, curves.q, curves.graph.rows
    members, plates = curves_of(graph).member, set(id_plates(graph.data))
    scores, residuals = {}, dict[tuple[str, Any], Excess]()
    for factor, prior in graph.fragments.items():
        node = graph.schedule.node_of.get(name := rows.target(factor))
        if node is None or node.name not in graph.local.nodes:
            continue
        if isinstance(prior, ProcessPrior) and isinstance(prior.process, LocalProcess):
            units = rows.crossing(tuple(plate for plate in rows.plates(name) if plate in plates))
            squares, dofs = units.at(rows.copies(name).member).sum(_of_process(prior, q))
            residuals["process", name] = Excess(units.codes[members], _chi_square_score(squares, dofs))
        elif isinstance(prior, Coupling) and name in graph.layout.positions:
            scores[name] = Scores(rows.copies(name).codes[members], *_standardized(graph, q, prior, name))
    for factor in (factor for factor in graph.likelihoods if factor in rows.observations):
        if not (verdict := brief.verdicts[rows.target(factor)]).doubt:
            given = curves.given(factor, rows.observed[factor], verdict)
            residuals |= dict(_of_rows(graph, factor, given))
    return Oddness(ids_at(graph.data, members), scores, residuals)


def _standardized(graph: DataGraph, q: State, prior: Coupling, name: str) -> tuple[Floats, Ints, Floats]:
    """The prior is exp(−½ vᵀAv). With F = CCᵀ its block for these scores, x = C⁻¹ (Av)[their entries]."""
    joint, form = prior.coupling(q)
    edge = joint.edges[node := graph.schedule.node_of[name].name]
    assert isinstance(edge, NestedEdge)
    own = joint.positions[node][np.isin(edge.index, graph.layout.positions[name])]
    form, second = np.moveaxis(form, -1, 0), np.moveaxis(joint.second_moment(q), -1, 0)
    whitener = np.linalg.solve(np.linalg.cholesky(form[:, own][:, :, own]), form[:, own])
    means = whitener @ second[:, :, :1]
    shares, directions = np.linalg.eigh(np.eye(len(own)) - whitener @ second @ whitener.mT + means @ means.mT)
    is_informed = shares > _FAINT
    z = directions @ (directions.mT @ means * (is_informed / np.sqrt(shares.clip(_FAINT)))[..., None])
    return z[..., 0], is_informed.sum(axis=1), (directions * is_informed[:, None] @ directions.mT).sum(axis=0)


def _of_process(prior: ProcessPrior, q: State) -> Floats:
    """For each copy, E eᵀ Q E e, and its expectation tr R = size − tr(QV): (2, copies)."""
    process, precision = prior.process, prior.precision(q)
    means = process.means(q)[:, :, None]
    squares = inner(band_of_product(means, means, process.basis.band_width), precision)
    return np.array([squares, process.basis.size - inner(process.squares(q), precision) + squares])


def _of_rows(graph: DataGraph, factor: int, given: Given) -> Iterator[tuple[tuple[str, Any], Excess]]:
    """For each observed column: each curve's sum of squared residuals, and its largest residual."""
    rows, items = graph.rows, graph.rows.observed[factor]
    if (found := _residuals(rows.bindings[factor].on_data, rows.values(factor), given)) is None:
        return
    z, reliabilities = found
    curves, columns = curves_of(graph).at(items), rows.stacked_columns.at(items)
    for number, column in enumerate(graph.data.sources[rows.target(factor)]):
        own = np.flatnonzero(np.isfinite(z + reliabilities) & (columns.codes == number))
        sums = (np.bincount(curves.codes[own], values, curves.count) for values in (z[own] ** 2, reliabilities[own]))
        yield ("squares", column), Excess(np.arange(curves.count), _chi_square_score(*sums))
        own = own[reliabilities[own] > _FAINT]
        largest = _largest_score(curves.at(own), np.abs(z[own]) / np.sqrt(reliabilities[own]))
        yield ("largest", column), Excess(np.arange(curves.count), largest)


def _residuals(fragment: type[Observed], y: Floats, given: Given) -> tuple[Floats, Floats] | None:
    """Quantile residuals z = Φ⁻¹(F(y | E η)), and their variances 1 − (∂z/∂η)² Var η.

    Those of counts are randomized, by the same draws in every run. A written density is integrated afresh in each row,
    so the variances of its residuals are taken as 1, which errs on the safe side.
    """
    mean, variance, known = given
    if issubclass(fragment, GaussianLikelihood):
        return (y - mean) / np.sqrt(known["variance"]), np.maximum(1 - variance / known["variance"], 0)
    if not hasattr(fragment.distribution(mean, known), "cdf"):
        return None
    within = None if (y != np.round(y)).any() else np.random.default_rng(0).random(len(y))

    def at(eta: Floats) -> Floats:
        distribution = fragment.distribution(eta, known)
        chance = distribution.cdf(y)
        if within is not None:
            chance = chance - within * (chance - distribution.cdf(np.nextafter(y, -np.inf)))
        return special.ndtri(np.clip(chance, _RAREST, 1 - _RAREST))

    z = at(mean)
    return z, np.ones(len(y)) if fragment.is_formula else np.maximum(1 - (at(mean + np.sqrt(variance)) - z) ** 2, 0)


def _chi_square_score(squares: Floats, dofs: Floats) -> Floats:
    """Wilson and Hilferty's cube root. A sum of shrunken squares has a lighter tail than the χ² with its mean."""
    dofs = np.where(dofs > _FEWEST, dofs, np.nan)
    return (np.cbrt(squares / dofs) - 1 + 2 / (9 * dofs)) / np.sqrt(2 / (9 * dofs))


def _largest_score(curves: Grouping, sizes: Floats) -> Floats:
    """The largest of n standard normal sizes is below z with a chance of at least (1 − 2 Φ(−z))ⁿ, by Šidák."""
    largest = np.zeros(curves.count)
    np.maximum.at(largest, curves.codes, sizes)
    counts = np.bincount(curves.codes, minlength=curves.count)
    chances = -np.expm1(counts * np.log1p(-2 * special.ndtr(-largest)))
    return np.where(counts > 0, -special.ndtri(np.clip(chances, np.finfo(float).tiny, 1 - _RAREST)), np.nan)
