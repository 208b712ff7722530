"""What the results take from all the curves' sums: the effects' covariance, and the scores' variance beside them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.execution.totals import ScoreMoments
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.effects.covariance import EffectCovariance, effect_covariance
from vmpdsl.posterior.effects.loosening import loosened_priors, prior_change
from vmpdsl.posterior.effects.regressors import has_effects, unscored_entries


def unscored_covariance(posterior: Posterior, curves: CurveSet) -> EffectCovariance | None:
    """A model with effects was fitted under the loosened priors. A mean alone has them only here, for its band."""
    graph, q, entries = posterior.graph, posterior.q, unscored_entries(posterior.graph)
    if not len(entries) or not any(product.is_functional for product in graph.schedule.products):
        return None
    change = prior_change(graph, q, {} if has_effects(graph) else loosened_priors(posterior))
    own = [factor for factor in graph.fragments if graph.rows.target(factor) in graph.layout.index]
    prior = q[COEFFICIENTS].total(graph.messages(graph.schedule.named[COEFFICIENTS], q, own)) + change
    return effect_covariance(
        entries, curves.effect_sums(entries, q).with_prior(entries, q, change), prior[np.ix_(entries, entries)]
    )


def spent_share(posterior: Posterior, scores: str) -> float:
    """(n − 1) / (n − p) − 1. Scores are residuals from p regressors, and their spread has the divisor n − 1."""
    if not has_effects(posterior.graph) or posterior.effects is None or scores not in posterior.effects.spent:
        return 0.0
    units, dof = posterior.effects.spent[scores]
    return max((units - 1) / dof - 1, 0)


def restored(moments: ScoreMoments, share: float) -> ScoreMoments:
    """That share of the scores' spread counts as their uncertainty, which is what it comes from."""
    return (
        replace(moments, covariance=moments.covariance + moments.count * share * moments.spread) if share else moments
    )


def score_moments(posterior: Posterior, curves: CurveSet) -> dict[str, ScoreMoments]:
    return {name: restored(own, spent_share(posterior, name)) for name, own in curves.totals.scores.items()}
