"""The prior mean of some scores, as a linear function of the global coefficients."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.terms import Term
from vmpdsl.language.known import ONE
from vmpdsl.posterior.identification import prior_column


@dataclass(frozen=True, eq=False)
class _Part:
    """In unit u, the mean of one element has the term multiplier[u] × (1, θ)[index[u]]."""

    element: int
    multiplier: Floats
    at_zero: float  # the multiplier where every covariate is 0
    index: Ints


class ScorePrior:
    """Scores whose mean is other scores take on the prior mean of those."""

    def __init__(self, graph: DataGraph, scores: str) -> None:
        self._graph, self._scores = graph, scores
        self._shape = len(graph.layout.positions[scores]), graph.layout.size + 1
        terms = list(self._terms(scores))
        self.terms = [term for _, term in terms]
        self.covariate_terms = [term for term in self.terms if term.multiplier.columns]
        is_learned = self.covariate_terms or any(term.coefficient for _, term in terms)
        self._parts = [self._part(element, term) for element, term in terms if is_learned and not term.score]

    def _terms(self, name: str) -> Iterator[tuple[int, Term]]:
        for element, terms in enumerate(self._graph.schedule.sums(self._graph.schedule.priors[name])):
            for term in terms:
                if term.score is not None and term.multiplier == ONE:
                    yield from ((element, own) for n, own in self._terms(term.score.name) if n == term.score.element)
                else:
                    yield element, term

    def _part(self, element: int, term: Term) -> _Part:
        index, multiplier = prior_column(self._graph, self._scores, term)
        at_zero = self._graph.centring.at_zero(term) if term.multiplier.columns else float(multiplier[0])
        return _Part(element, multiplier, at_zero, index)

    def intercept(self) -> Floats:
        """A, (L, 1 + θ), for which A (1, θ) is the units' average prior mean where every covariate is 0."""
        matrix = np.zeros(self._shape)
        for part in self._parts:
            np.add.at(matrix[part.element], part.index, part.at_zero / len(part.index))
        return matrix

    def spread_gradient(self, coefficients: Floats) -> Floats:
        """G, (L, L, 1 + θ), for which a change δ in (1, θ) changes the prior means' covariance by Gδ + (Gδ)ᵀ."""
        gradient = np.zeros((self._shape[0], *self._shape))
        means = np.zeros((self._shape[0], len(self._parts[0].index) if self._parts else 1))
        for part in self._parts:
            means[part.element] += part.multiplier * coefficients[part.index]
        deviations = (means - means.mean(axis=1, keepdims=True)) / means.shape[1]
        for part in self._parts:
            np.add.at(gradient[part.element].T, part.index, (deviations * part.multiplier).T)
        return gradient
