"""Factor analysis: scores that multiply numbers alone, which the data fix only up to a rotation."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.terms import Product
from vmpdsl.execution.totals import ScoreMoments
from vmpdsl.fragments.ports import Kind
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.orthogonal.channels import channels_of
from vmpdsl.posterior.orthogonal.decomposition import Decomposition


def is_free_to_turn(posterior: Posterior, product: Product) -> bool:
    """Whether no loading is fixed or has a prior that prefers a direction, and there is more to choose than a sign."""
    graph, length = posterior.graph, len(posterior.graph.layout.positions[product.scores])
    latents = [loading.coefficients.get(n) for loading in product.loadings for n in range(length)]
    if product.is_functional or not all(latents) or len(set(latents)) < len(latents):
        return False
    if any(terms for x in latents if x for terms in graph.schedule.sums(graph.schedule.priors[x.name])):
        return False
    copies = sum(graph.rows.crossing(channel.plates(posterior)).count for channel in channels_of(product))
    return length <= copies and (length > 1 or _known_variance(graph, product.scores) is None)


class Factors(Decomposition):
    """Turned to the principal axes of the standardized variables.

    If the scores' variance is known they keep it, and the loadings carry the scale. If it is learned, each factor's
    standardized loadings have length 1.
    """

    def __init__(self, posterior: Posterior, product: Product, moments: ScoreMoments) -> None:
        super().__init__(posterior, product, moments, standardized=True)
        variance = _known_variance(posterior.graph, product.scores)
        self.has_known_variance = variance is not None
        self._stretch = np.ones(self.length) if variance is None else np.sqrt(variance / self.eigenvalues.clip(1e-300))
        self.to_scores, self.to_functions = self.to_scores * self._stretch[:, None], self.to_functions / self._stretch

    @cached_property
    def turning(self) -> Floats:
        _, eigenvalues, turning = self.roots
        turning = turning * self._stretch[:, None, None]
        if self.has_known_variance and self._posterior.is_calibrated:
            shrinking = eigenvalues / np.where(self.collapsed, np.inf, 2 * self.eigenvalues)[:, None]
            turning -= self.to_scores[..., None] * shrinking[:, None]
        return turning


def _known_variance(graph: DataGraph, scores: str) -> float | None:
    """The average over the elements, if it is a number."""
    given = [a for a in graph.schedule.priors[scores].arguments.values() if a.port.kind is Kind.COVARIANCE]
    if any(argument.latents for argument in given):
        return None
    numbers = [known.number for argument in given for known in argument.knowns if known.number]
    return float(np.mean(numbers)) if numbers else 1.0
