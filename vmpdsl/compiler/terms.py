"""The terms of a predictor, and what each score variable multiplies in them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from vmpdsl.compiler.algebra import Latent
from vmpdsl.language.known import Known


@dataclass(frozen=True)
class Term:
    """A known multiplier, times a score or not, times a coefficient or a function or not."""

    multiplier: Known
    score: Latent | None
    coefficient: Latent | None

    @property
    def is_offset(self) -> bool:
        return self.score is None and self.coefficient is None


@dataclass(frozen=True)
class Process:
    """A known multiplier, times a function that each curve has its own of."""

    factor: int
    multiplier: Known
    name: str
    argument: Known


@dataclass(frozen=True)
class Loading:
    """In one factor's predictor, `multiplier` × Σ score[l] × coefficients[l], over some of the elements l."""

    factor: int
    multiplier: Known
    argument: Known | None
    coefficients: dict[int, Latent | None]  # None where the score has the multiplier alone


@dataclass(frozen=True)
class Product:
    """A score variable with all that it multiplies. If that includes functions, it is an FPC term."""

    scores: str
    loadings: tuple[Loading, ...]

    @property
    def is_functional(self) -> bool:
        return any(loading.argument is not None for loading in self.loadings)

    @property
    def is_bilinear(self) -> bool:
        return any(any(loading.coefficients.values()) for loading in self.loadings)


def find_products(predictors: Sequence[Sequence[Term]]) -> list[Product]:
    """From each factor's terms: one for each score variable, in the order written."""
    found: dict[str, list[Loading]] = {}
    for factor, terms in enumerate(predictors):
        for term in terms:
            if term.score is None:
                continue
            key = factor, term.multiplier, term.coefficient.argument if term.coefficient else None
            loadings = found.setdefault(term.score.name, [])
            matching = (x for x in loadings if (x.factor, x.multiplier, x.argument) == key)
            loading = next((x for x in matching if term.score.element not in x.coefficients), None)
            if loading is None:
                loadings.append(loading := Loading(*key, {}))
            loading.coefficients[term.score.element] = term.coefficient
    return [Product(name, tuple(loadings)) for name, loadings in found.items()]
