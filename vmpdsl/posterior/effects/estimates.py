"""What the results take from all the curves' sums: the effects' covariance, and the scores' variance beside them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.execution.totals import ScoreMoments
from vmpdsl.fragments.loosened import Loosened
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.effects.covariance import EffectCovariance, effect_covariance
from vmpdsl.posterior.effects.loosening import loosened_priors
from vmpdsl.posterior.effects.regressors import has_effects, unscored_entries


def unscored_covariance(posterior: Posterior, curves: CurveSet) -> EffectCovariance | None:
    """A model with effects was fitted under the loosened priors. A mean alone has them only here, for its band."""
    graph, q, entries = posterior.graph, posterior.q, unscored_entries(posterior.graph)
    if not len(entries) or not any(product.is_functional for product in graph.schedule.products):
        return None
    change = q[COEFFICIENTS].total([])
    if not any(isinstance(fragment, Loosened) for fragment in graph.fragments.values()):
        for factor, loosened in loosened_priors(posterior).items():
            for sign, prior in ((1, loosened), (-1, graph.fragments[factor])):
                change += sign * q[COEFFICIENTS].total(prior.messages(COEFFICIENTS, q))
    prior = q[COEFFICIENTS].total(graph.prior_messages(graph.schedule.named[COEFFICIENTS], q)) + change
    return effect_covariance(entries, curves.effect_sums(entries, q, change), prior[np.ix_(entries, entries)])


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
