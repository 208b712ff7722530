"""Priors under which a mean or an effect is not shrunk into the scores.

The data fix such a function f tightly off the eigenfunctions' span and loosely along it, so its roughness penalty acts
along that span, and the scores take up the difference. Let u be f's penalized coefficients, x its multiplier, and U
those of the FPC terms' functions, scaled so that UUᵀ is the curves' covariance. The prior covariance σ²I of u gains

    c UUᵀ / x²                     which is f = spline + ψᵀγ, with γ all but flat
    (K s² + tr UUᵀ / x²) I         in a model with effects, where s² is from roughness.py

The second lets each of the K coefficients be as large as the whole roughness of f and of the curves. A smoothing
variance at its optimum trades bias for variance. This one charges about ½ for f's own shape, and for any shape that the
curves have, no more than one curve's data weigh.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
from scipy import linalg

from vmpdsl.arrays import Floats
from vmpdsl.bases.base import corners, quadrature
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.families.base import State
from vmpdsl.fragments.loosened import Loosened
from vmpdsl.fragments.spline import Spline
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.effects.regressors import (
    Regressor,
    exhausts,
    redundant,
    regressors,
    typical_square,
)
from vmpdsl.posterior.effects.roughness import Roughness
from vmpdsl.posterior.orthogonal.channels import Channel, channels_of
from vmpdsl.posterior.orthogonal.score_prior import ScorePrior

_FLAT = 100.0  # c: with n curves, an effect along an eigenfunction is shrunk by one part in 100 n


def exhausted_scores(graph: DataGraph) -> list[str]:
    """The FPC terms that unpenalized effects would leave nothing to. Only the penalty tells the two apart."""
    found = regressors(graph)
    return list(dict.fromkeys(name for name, channel in _channels(graph) if exhausts(graph, found, name, channel)))


def loosened_priors(posterior: Posterior, roughness: Roughness | None = None) -> dict[int, Loosened]:
    """By factor. With `roughness`, they gain the second term too.

    A smoothing variance that the spec fixes is the user's own prior, and stays.
    """
    graph, q = posterior.graph, posterior.q
    if exhausted_scores(graph):
        return {}
    found = regressors(graph)
    splines = {factor: own for factor, own in graph.fragments.items() if isinstance(own, Spline)}
    added: dict[int, dict[int, Floats]] = {}
    for n, own in enumerate(found):
        factor = next((n for n in splines if graph.rows.target(n) == own.function.name), None)
        if factor is not None and _is_learned(graph, splines[factor], own):
            covariance = linalg.block_diag(*_added(posterior, own, roughness))
            if (mixtures := redundant(graph, own, found[:n])).size:  # the data cannot share those out, so σ² must
                apart = np.kron(np.eye(len(mixtures)) - mixtures @ mixtures.T, np.eye(len(covariance) // len(mixtures)))
                covariance = apart @ covariance @ apart
            elements = added.setdefault(factor, {})
            elements[own.function.element] = elements.get(own.function.element, 0) + covariance
    return {factor: Loosened(splines[factor], q, own) for factor, own in added.items()}


def prior_change(graph: DataGraph, q: State, priors: Mapping[int, Loosened]) -> Floats:
    """What the precision of (1, θ) gains when these take the place of the graph's own."""
    new, old = (
        q[COEFFICIENTS].total([form for factor in priors for form in own[factor].messages(COEFFICIENTS, q)])
        for own in (priors, graph.fragments)
    )
    return new - old


def _channels(graph: DataGraph) -> Iterator[tuple[str, Channel]]:
    for product in graph.schedule.products:
        for channel in channels_of(product) if product.is_functional else ():
            if channel.argument is not None and channel.factor in graph.likelihoods:
                yield product.scores, channel


def _is_learned(graph: DataGraph, spline: Spline, own: Regressor) -> bool:
    last = graph.layout.index[own.function.name][own.function.element, -1, 0]
    return any(last in shrinkage.entries for shrinkage in spline.shrinkages())


def _added(posterior: Posterior, own: Regressor, roughness: Roughness | None) -> Iterator[Floats]:
    """What each copy's prior covariance gains: (K, K)."""
    graph, name = posterior.graph, own.function.name
    index = graph.layout.index[name][own.function.element, graph.layout.bases[name].free :]
    curves, flat = np.zeros((2, index.shape[1], len(index), len(index)))
    for scores, channel in _channels(graph):
        if (channel.factor, channel.argument) == (own.factor, own.function.argument):
            covariances = _curve_covariances(posterior, own, scores, channel)
            curves += covariances
            flat += 0 if _is_regressed_on(graph, scores, own) else covariances
    square = typical_square(graph, own.factor, graph.centring.multiplier(own.term))
    for entries, whole, along in zip(index.T, curves, flat, strict=True):
        floor = 0.0 if roughness is None else roughness.of(entries) + np.trace(whole) / square
        yield _FLAT * along / square + floor * np.eye(len(index))


def _curve_covariances(posterior: Posterior, own: Regressor, scores: str, channel: Channel) -> Floats:
    """UUᵀ of one FPC term for each of the function's copies, averaged over the copies of ψ that it meets.

    U is the L² projection of ψ on the function's basis. The result is (copies, K, K).
    """
    graph, rows, name = posterior.graph, posterior.graph.rows, own.function.name
    basis = graph.layout.bases[name]
    nodes, weights = quadrature([basis, *channel.bases(posterior)], *corners(basis))
    project = np.linalg.pinv(basis.design(nodes) * np.sqrt(weights)[:, None])[basis.free :] * np.sqrt(weights)
    second = _prior_covariance(graph, posterior.q, scores) * typical_square(graph, channel.factor, channel.outer)
    copies, meetings = rows.copies(name), rows.crossing(tuple({*rows.plates(name), *channel.plates(posterior)}))
    total = np.zeros((copies.count, len(project), len(project)))
    for row in meetings.member:
        curves = channel.curves(posterior, len(second), row, nodes)
        loadings = project @ np.column_stack([curve.at(posterior.mean) for curve in curves])
        total[copies.codes[row]] += loadings @ second @ loadings.T
    return total / np.bincount(copies.codes[meetings.member], minlength=copies.count).clip(1)[:, None, None]


def _prior_covariance(graph: DataGraph, q: State, scores: str) -> Floats:
    """Of a typical unit's scores. Unlike their sample covariance, it is the same for a pilot as for all the curves."""
    node, layout = graph.schedule.node_of[scores], graph.layout
    precisions = q[node.name].pull(graph.prior_messages(node, q), layout.depth[scores], layout.positions[scores])[0]
    return np.linalg.inv(precisions.mean(axis=-1))


def _is_regressed_on(graph: DataGraph, scores: str, own: Regressor) -> bool:
    """Whether the scores' prior mean has a coefficient of the same multiplier, which is then γ itself."""
    wanted = own.term.multiplier.factors(), graph.rows.plates(own.function.name)
    return any(
        term.coefficient and (term.multiplier.factors(), graph.rows.plates(term.coefficient.name)) == wanted
        for term in ScorePrior(graph, scores).terms
    )
