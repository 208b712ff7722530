"""How many of an FPC term's components the data support.

A component's *evidence* is the log Bayes factor, given the functions, for its scores not all being zero
(the Savage-Dickey ratio). It is kept if that passes what fitting a function to noise would give. The
ELBO itself is no judge, since vague priors charge every component an arbitrary constant.

Several variables are standardized first, so that the units of one cannot hide the components of another.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from vmpdsl.acceleration.scoring import average_information, parameters_of
from vmpdsl.arrays import Floats, Mask
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.remainders import outcomes_of
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.compiler.terms import Product
from vmpdsl.execution.totals import Totals
from vmpdsl.families.base import INVERSE_G_WISHART, State
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.orthogonal.decomposition import Decomposition
from vmpdsl.posterior.orthogonal.expansion import Expansion

_LEADING = 0.5  # beside a remainder, the share that the components must explain, whatever their evidence
_NOISE_BASE, _NOISE_SLOPE = 4.0, 0.4  # what noise gives: a line in the effective coefficients, set by simulation


def judged(graph: DataGraph, q: State, scores: str, share: float | None) -> dict[str, Any]:
    """The record for summary.json. With `share`, the fewest components that explain that much are kept."""
    q = _by_curves_alone(graph, q, scores)
    term, informed = _decomposed(graph, q, scores), graph.rows.informed(scores)
    evidence, threshold = (
        _evidence(graph, q, term, informed),
        _NOISE_BASE + _NOISE_SLOPE * _effective_coefficients(graph, q, term),
    )
    shares = term.eigenvalues / (term.eigenvalues.sum() or 1.0)
    supported = np.flatnonzero(evidence > threshold)
    kept = int(supported[-1]) + 1 if len(supported) else 0
    fewest = 1
    if graph.schedule.remainders(_product(graph, scores)):
        shares = _whole_shares(graph, q, scores)
        fewest = min(int(np.searchsorted(np.cumsum(shares), (share or _LEADING) - 1e-12)) + 1, len(shares))
        kept = fewest if share else max(kept, fewest)
    elif share is not None and kept:
        kept = int(np.searchsorted(np.cumsum(shares[:kept]) / shares[:kept].sum(), share - 1e-12)) + 1
    rule = "evidence" if share is None else f"the fewest that explain {share:g} of the variance that has evidence"
    return {
        "scores": scores,
        "rule": rule,
        "kept": kept,
        "fewest": fewest,
        "evidence": evidence,
        "threshold": threshold,
        "explained": shares,
    }


def _by_curves_alone(graph: DataGraph, q: State, scores: str) -> State:
    """The scores without what their outcomes say of them, since a spare component can pass for an outcome's noise."""
    if not (outcomes := outcomes_of(graph.schedule, _product(graph, scores))):
        return q
    kept = {factor: own for factor, own in graph.fragments.items() if factor not in outcomes}
    return graph.with_fragments(kept).update(graph.schedule.node_of[scores], q)


def live_components(graph: DataGraph, q: State, scores: str) -> int:
    """How many have not collapsed."""
    return int(np.count_nonzero(~_decomposed(graph, q, scores).collapsed))


def principal_scores(graph: DataGraph, q: State, scores: str) -> Floats:
    """The standardized scores of the components that have not collapsed: (components, units)."""
    term = _decomposed(graph, q, scores)
    means = term.to_scores @ (graph.scores(q, scores)[0] - term.moments.mean[:, None])
    return means[~term.collapsed] / np.sqrt(term.score_variances[~term.collapsed, None])


def _decomposed(graph: DataGraph, q: State, scores: str) -> Decomposition:
    moments = Totals.of_whole(graph, q).scores[scores]
    return Decomposition(Posterior(graph, q, None), _product(graph, scores), moments, standardized=True)


def _product(graph: DataGraph, scores: str) -> Product:
    return next(product for product in graph.schedule.products if product.scores == scores)


def _whole_shares(graph: DataGraph, q: State, scores: str) -> Floats:
    curves = CurveSet.whole(graph, q)
    term = Expansion(Posterior(graph, q, None), _product(graph, scores), curves.totals.scores[scores], curves)
    return term.eigenvalues / (term.eigenvalues.sum() + term.left_over)


def remainder_evidence(graph: DataGraph, q: State, scores: str) -> float:
    """The standard errors by which a remainder's variance is above 0, with the noise and any other's following it."""
    nodes = [node for node in parameters_of(graph) if node.family is INVERSE_G_WISHART]
    priors = [graph.schedule.priors[own.name] for own in graph.schedule.remainders(_product(graph, scores))]
    names = {edge.variable for prior in priors for edge in prior.edges}
    is_own = np.concatenate([[node.name in names] * q[node.name].first.size for node in nodes])
    variances = np.linalg.inv(average_information(graph, q, nodes) + np.eye(len(is_own))).diagonal()
    return float(np.abs(variances[is_own]).min() ** -0.5)


def _evidence(graph: DataGraph, q: State, term: Decomposition, informed: Mask) -> Floats:
    """½ Σ over units of m² / v + log(v / λ), for a score with the posterior N(m, v) and the eigenvalue λ."""
    means, covariances = (array[..., informed] for array in graph.scores(q, term.scores))
    means = term.to_scores @ (means - term.is_centred * term.moments.mean[:, None])
    variances = np.einsum("la,lb,abu->lu", term.to_scores, term.to_scores, covariances, optimize=True).clip(1e-300)
    terms = means**2 / variances + np.log(variances / term.eigenvalues.clip(1e-300)[:, None])
    return np.where(term.collapsed, 0, terms.sum(axis=1) / 2)


def _effective_coefficients(graph: DataGraph, q: State, term: Decomposition) -> Floats:
    """Of each component's function. What a function fitted to noise gains grows with them."""
    node, coefficients = graph.schedule.named[COEFFICIENTS], q[COEFFICIENTS]
    prior = coefficients.total(graph.prior_messages(node, q))[1:, 1:]
    freedom = np.append(0, 1 - (prior * coefficients.cov).sum(axis=1))  # of each entry of (1, θ)
    by_score = [
        freedom[np.unique(np.concatenate([piece.coordinates[n].index for piece in term.pieces]))].sum()
        for n in range(term.length)
    ]
    weights = term.to_scores**2 * np.diag(term.moments.spread + term.moments.uncertainty)
    return weights / (weights.sum(axis=1, keepdims=True) + 1e-300) @ by_score
