"""Finds what each score variable multiplies. One that multiplies functions is an FPC term."""

from __future__ import annotations

from dataclasses import dataclass

from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.language.known import Known


@dataclass(frozen=True)
class Loading:
    """In one predictor, `factor` × Σ score[l] × coefficients[l], over some of the elements l."""

    place: int  # of the predictor's factor, among the bindings
    factor: Known
    argument: Known | None
    coefficients: dict[int, Latent | None]  # None where the score multiplies the factor alone


@dataclass(frozen=True)
class Product:
    scores: str
    loadings: tuple[Loading, ...]

    @property
    def is_functional(self) -> bool:
        return any(loading.argument is not None for loading in self.loadings)

    @property
    def is_bilinear(self) -> bool:
        return any(any(loading.coefficients.values()) for loading in self.loadings)


def find_products(schedule: Schedule) -> list[Product]:
    """One for each score variable in a predictor, in the order written."""
    found: dict[str, list[Loading]] = {}
    for place, binding in enumerate(schedule.proof.bindings):
        for term in schedule.terms(binding):
            if term.score is None:
                continue
            argument = term.coefficient.argument if term.coefficient else None
            loadings = found.setdefault(term.score.name, [])
            matching = (x for x in loadings if (x.place, x.factor, x.argument) == (place, term.factor, argument))
            loading = next((x for x in matching if term.score.element not in x.coefficients), None)
            if loading is None:
                loadings.append(loading := Loading(place, term.factor, argument, {}))
            loading.coefficients[term.score.element] = term.coefficient
    return [Product(name, tuple(loadings)) for name, loadings in found.items()]
