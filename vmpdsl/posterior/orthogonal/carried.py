"""Finds the parameters that must change when scores do, and how.

If scores become Tζ, then coefficients γ of their prior mean become Tγ, their covariance Σ becomes TΣTᵀ, and loadings
b become T⁻ᵀb. The same holds in turn for the parameters of those. What cannot follow is *stranded*.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.forms import Argument
from vmpdsl.execution.totals import ScoreMoments
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.known import ONE, Known
from vmpdsl.posterior.calibration import ScoreChange
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.orthogonal.decomposition import Decomposition
from vmpdsl.posterior.orthogonal.expansion import Expansion, Projector
from vmpdsl.posterior.orthogonal.factors import Factors, is_free_to_turn


@dataclass(frozen=True)
class Vector:
    """Gaussian numbers, one for each of a term's scores."""

    term: Decomposition
    latents: tuple[Latent, ...]
    is_loading: bool  # or else they change as the scores do
    is_intercept: bool  # whether the scores' centre is taken from them

    @property
    def matrix(self) -> Floats:
        return self.term.to_functions.T if self.is_loading else self.term.to_scores


@dataclass(frozen=True, eq=False)
class Blend:
    """A variance as it is reported: `constant` + Σ weights[source] @ source, over the elements.

    For a precision, whose `power` is -1, that holds of the reciprocals.
    """

    weights: dict[str, Floats] = field(default_factory=dict)
    constant: Floats | float = 0.0
    matrix: Floats | None = None  # T, for a covariance matrix
    is_average: bool = False  # whether one number stands for several that differ
    power: float = 1.0

    def of_draws(self, draws: Mapping[str, Floats]) -> Floats:
        """From each source's, (count, copies, elements)."""
        total = sum(draws[source] ** self.power @ weights.T for source, weights in self.weights.items())
        return (total + np.ravel(self.constant)) ** (1 / self.power)


class Carried:
    """`terms` are all the score variables that are decomposed, of which the FPC terms are `functional`."""

    def __init__(self, posterior: Posterior, moments: Mapping[str, ScoreMoments], project: Projector) -> None:
        self._posterior, self._graph = posterior, (graph := posterior.graph)
        self._variables, self._priors = graph.schedule.spec.variables, graph.schedule.priors
        products = [(product, moments[product.scores]) for product in graph.schedule.products]
        self.functional = [
            Expansion(posterior, *own, project) if graph.schedule.remainders(own[0]) else Decomposition(posterior, *own)
            for own in products
            if own[0].is_functional
        ]
        factors = (Factors(posterior, *own) for own in products if is_free_to_turn(posterior, own[0]))
        self.terms = terms = [*self.functional, *factors]
        self.vectors: dict[Latent, Vector] = {}  # by each of their latents
        self.variances: dict[str, Blend] = {}
        self.stranded: dict[str, str] = {}  # each with the scores that it belongs to
        self.absorbed: dict[str, str] = {}  # intercepts of scores, which a mean has taken up
        for name, matrix in graph.centring.mixed_scores().items():
            for argument in self._priors[name].arguments.values():
                if argument.port.kind is Kind.COVARIANCE:
                    self._variance(argument, matrix, name)
        for term in terms:
            self._prior_of(Vector(term, self._whole(term.scores), False, term.is_centred))
            for loading in (loading for channel in term.channels for loading, _ in channel.loadings):
                if loading.argument is None:
                    self._carry(term, [loading.coefficients.get(n) for n in range(term.length)], True, False)

    def changes(self) -> dict[str, ScoreChange]:
        """For every variable of scores that is not reported as the engine has it."""
        found = {
            name: ScoreChange(own, np.zeros(len(own))) for name, own in self._graph.centring.mixed_scores().items()
        }
        followers = [(x.name, own) for x, own in self.vectors.items() if x.name in self._graph.layout.positions]
        terms = [(term.scores, term, term.is_centred) for term in self.terms]
        for name, term, is_centred in terms + [(n, v.term, v.is_intercept) for n, v in followers if not v.is_loading]:
            found[name] = ScoreChange(term.to_scores, term.centre * is_centred)
            if name == term.scores:
                found[name] = replace(found[name], projections=tuple(term.projections), offset=term.offset)
            if self._posterior.is_calibrated:
                drift = term.to_scores @ term.drift @ self._posterior.root * is_centred
                found[name] = replace(found[name], turning=term.turning, drift=drift)
        return found

    def _whole(self, name: str) -> tuple[Latent, ...]:
        variable = self._variables[name]
        return tuple(Latent(name, element, None, variable.span) for element in range(variable.length))

    def _carry(self, term: Decomposition, latents: list[Latent | None], is_loading: bool, is_intercept: bool) -> None:
        vector = Vector(term, tuple(x for x in latents if x is not None), is_loading, is_intercept)
        names = {x.name for x in vector.latents}
        has_scores = any(self._graph.schedule.node_of[name].is_scores for name in names)
        is_whole = len(names) == 1 and vector.latents == self._whole(min(names))
        if (
            len(set(vector.latents)) < term.length
            or len({self._graph.rows.plates(name) for name in names}) > 1
            or (has_scores and not is_whole)
            or any(self.vectors.get(x, vector) != vector for x in vector.latents)
        ):
            self._strand(vector.latents, term.scores)
            return
        self.vectors |= dict.fromkeys(vector.latents, vector)
        if is_intercept and not self._graph.rows.plates(min(names)):
            self.absorbed |= dict.fromkeys(sorted(names), term.scores)
        if is_whole:
            self._prior_of(vector)
        else:
            self._strand_parents(sorted(names), term.scores)

    def _prior_of(self, vector: Vector) -> None:
        term, prior = vector.term, self._priors[vector.latents[0].name]
        sets: dict[tuple[Known, int], list[Latent | None]] = {}  # by multiplier, and its turn in an element's sum
        for element, terms in enumerate(self._graph.schedule.sums(prior)):
            turns = Counter[Known]()
            for own in terms:
                if (latent := own.coefficient or own.score) is not None and not self._is_seen(latent.name):
                    sets.setdefault((own.multiplier, turns[own.multiplier]), [None] * term.length)[element] = latent
                    turns[own.multiplier] += 1
        for key, latents in sets.items():
            self._carry(term, latents, vector.is_loading, vector.is_intercept and key == (ONE, 0))
        for argument in prior.arguments.values():
            if argument.port.kind in (Kind.COVARIANCE, Kind.VARIANCE):
                self._variance(argument, vector.matrix, term.scores)
            elif argument.port.kind is not Kind.MEAN:
                self._strand(argument.latents, term.scores)

    def _is_seen(self, name: str) -> bool:
        """Whether a factor on data uses a variable directly, which gives it a meaning of its own."""
        return any(name in self._graph.rows.bindings[factor].variables for factor in self._graph.rows.observed)

    def _variance(self, argument: Argument, matrix: Floats, scores: str) -> None:
        names = list(dict.fromkeys(latent.name for latent in argument.latents))
        if not names or any(map(self._is_seen, names)):
            return
        is_matrix = len(self._variables[names[0]].shape) == 2
        numbers = [known.number for known in argument.knowns]
        factors = np.array(numbers if None not in numbers else [1.0] * len(numbers))
        if (
            any(name in self.variances for name in names)
            or len({exponent for _, exponent in argument.powers}) > 1
            or (None in numbers and len(set(argument.knowns)) > 1)
            or len({self._graph.rows.plates(name) for name in names}) > 1
            or (is_matrix and names[0] in self._graph.local.nodes)
        ):
            self._strand(argument.latents, scores)
            return
        if is_matrix:
            self.variances[names[0]] = Blend({names[0]: np.kron(matrix, matrix)}, matrix=matrix)
        else:
            self._diagonal(argument, matrix**2 * factors / factors[:, None], names)
        self._strand_parents(names, scores)

    def _diagonal(self, argument: Argument, shares: Floats, names: list[str]) -> None:
        """Element l of the vector has the variance Σ shares[l, a] × that of the engine's element a."""
        uses = {name: np.zeros((len(shares), self._variables[name].length)) for name in names}
        for element, polynomial in enumerate(argument.elements):
            for latent in polynomial.latents:
                uses[latent.name][element, latent.element] = 1
        is_known = sum(own.sum(axis=1) for own in uses.values()) == 0
        for name, own in uses.items():
            counts = own.sum(axis=0)
            averaged = (own / np.maximum(counts, 1)).T @ shares
            weights = {source: averaged @ theirs for source, theirs in uses.items()}
            weights[name] += np.diag(counts == 0)
            constant, is_average = (averaged @ is_known)[:, None], bool(counts.max() > 1)
            self.variances[name] = Blend(weights, constant, is_average=is_average, power=argument.powers[0][1])

    def _strand(self, latents: Sequence[Latent], scores: str) -> None:
        names = [x.name for x in latents if not self._variables[x.name].auxiliary]
        self.stranded |= dict.fromkeys(names, scores)
        self._strand_parents([latent.name for latent in latents], scores)

    def _strand_parents(self, names: Sequence[str], scores: str) -> None:
        for name in dict.fromkeys(names):
            parents = [x for argument in self._priors[name].arguments.values() for x in argument.latents]
            self._strand([x for x in parents if not self._is_seen(x.name)], scores)
