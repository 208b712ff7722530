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


def score_moments(posterior: Posterior, curves: CurveSet) -> dict[str, ScoreMoments]:
    """Scores are residuals from p regressors, so their spread needs the divisor n − p, where it has n − 1.

    The difference counts as their uncertainty, which is what it comes from.
    """
    moments = dict(curves.totals.scores)
    if has_effects(posterior.graph) and posterior.effects is not None:
        for name in moments.keys() & posterior.effects.spent.keys():
            own, (units, dof) = moments[name], posterior.effects.spent[name]
            share = max((units - 1) / dof - 1, 0)
            moments[name] = replace(own, covariance=own.covariance + own.count * share * own.spread)
    return moments
