"""How many of an FPC term's components the data support.

A component's *evidence* is the log Bayes factor, given the functions, for its scores not all being zero
(the Savage-Dickey ratio). It is kept if that passes what fitting a function to noise would give. The
ELBO itself is no judge, since vague priors charge every component an arbitrary constant.

Several variables are standardized first, so that the units of one cannot hide the components of another.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Mask
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.execution.totals import Totals
from vmpdsl.families.base import State
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.orthogonal.decomposition import Decomposition

_SMALLEST_SHARE = 0.003  # of the variance. On dense curves even a negligible component has evidence
_NOISE_BASE, _NOISE_SLOPE = 4.0, 0.4  # what noise gives: a line in the effective coefficients, set by simulation


def judged(graph: DataGraph, q: State, scores: str, share: float | None) -> dict[str, Any]:
    """The record for summary.json. With `share`, the fewest components that explain that much are kept."""
    term, informed = _decomposed(graph, q, scores), graph.rows.informed(scores)
    evidence, threshold = (
        _evidence(graph, q, term, informed),
        _NOISE_BASE + _NOISE_SLOPE * _effective_coefficients(graph, q, term),
    )
    shares = term.eigenvalues / (term.eigenvalues.sum() or 1.0)
    supported = np.flatnonzero((evidence > threshold) & (shares > _SMALLEST_SHARE))
    kept = int(supported[-1]) + 1 if len(supported) else 0
    if share is not None and kept:
        kept = int(np.searchsorted(np.cumsum(shares[:kept]) / shares[:kept].sum(), share - 1e-12)) + 1
    rule = "evidence" if share is None else f"the fewest that explain {share:g} of the variance that has evidence"
    return {
        "scores": scores,
        "rule": rule,
        "kept": kept,
        "evidence": evidence,
        "threshold": threshold,
        "explained": shares,
        "smallest_share": _SMALLEST_SHARE,
    }


def live_components(graph: DataGraph, q: State, scores: str) -> int:
    """How many have not collapsed."""
    return int(np.count_nonzero(~_decomposed(graph, q, scores).collapsed))


def _decomposed(graph: DataGraph, q: State, scores: str) -> Decomposition:
    (product,) = (product for product in graph.schedule.products if product.scores == scores)
    moments = Totals.of_whole(graph, q).scores[scores]
    return Decomposition(Posterior(graph, q, None), product, moments, standardized=True)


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
