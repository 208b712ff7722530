"""The parts of a model in the words of its data: "between subjects" for zeta, and "the effect of sex" for beta."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from typing import Any

from vmpdsl.compiler.spec import TIME
from vmpdsl.compiler.terms import Term
from vmpdsl.families.base import DIRICHLET
from vmpdsl.fragments.ports import Kind
from vmpdsl.intake.dataset import INDICES, STACKED
from vmpdsl.language.known import ONE, Known
from vmpdsl.posterior.functions import Band
from vmpdsl.posterior.sources import NOISE
from vmpdsl.results.record import Record

MOST_SEARCHED = 1_000_000  # observations, past which printing a fit makes no pass over them


def joined(items: Iterable[object]) -> str:
    """a, b and c."""
    texts = list(map(str, items))
    return " and ".join(filter(None, (", ".join(texts[:-1]), *texts[-1:])))


def capitalized(text: str) -> str:
    return text[:1].upper() + text[1:]


def number(value: Any, digits: int = 4) -> str:
    return f"{value:,.0f}" if 10 ** min(digits, 3) <= abs(value) < 1e9 else f"{value:.{digits}g}"


def percent(share: float) -> str:
    """Only a share that is all or nothing is shown as that."""
    if 0 < share < 0.0005 or 0.9995 <= share < 1 - 1e-9:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{share:.1%}"


def _plural(column: Any, otherwise: str) -> str:
    """Of what an id column names. One that is no plain word is quoted."""
    word = re.sub(r"(?:^|[ _.])(?:id|ID|Id|no|number)$|(?<=[a-z])(?:ID|Id)$", "", str(column))
    if not word:
        return otherwise
    if not re.fullmatch(r"[A-Za-z]{3,}", word):
        return f"levels of '{column}'"
    if (word := word.lower()).endswith("s"):
        return word
    return (
        word[:-1] + "ies"
        if re.search(r"[^aeiou]y$", word)
        else word + ("es" if re.search(r"(x|[cs]h)$", word) else "s")
    )


class Words:
    """A saved fit whose spec cannot be compiled here keeps the spec's own names."""

    def __init__(self, record: Record) -> None:
        self._record, self._origin, self._schedule = record, record.origin, record.origin.schedule
        bindings = self._schedule.bindings if self._schedule else ()
        self._terms = [term for own in bindings if self._schedule for term in self._schedule.terms(own)]

    @property
    def levels(self) -> dict[str, list[str]]:
        """Of each text column, by the spec's name for it."""
        return dict(self._record.learned.value.training.levels)

    def units(self, place: int) -> str:
        """What an id column tells apart, in the plural."""
        ids = self._origin.ids
        if place >= len(ids):
            return "variables"
        is_curve = place == len(ids) - 1 and self._origin.time is not None
        return _plural(ids[place], "curves" if is_curve else "units")

    def _covariates(self, multiplier: Known, arguments: Iterable[str] = (TIME,)) -> list[str]:
        return [column for column in multiplier.columns if column not in arguments]

    def level(self, name: str) -> str:
        """Where some scores, random effects or processes vary."""
        if self._schedule is None or name not in self._schedule.spec.variables:
            return NOISE if name == NOISE else f"in {name}"
        places = [INDICES.index(index) for index in self._schedule.spec.variables[name].plates]
        *outer, inner = [place for place in places if place < len(self._origin.ids)] or places
        words = f"between {self.units(inner)}" + (f" within {self.units(outer[-1])}" if outer else "")
        multipliers = [term.multiplier for term in self._terms if term.score and term.score.name == name]
        processes = (own for binding in self._schedule.bindings for own in self._schedule.processes(binding))
        multipliers += [own.multiplier for own in processes if own.name == name]
        if multipliers and all(map(self._covariates, multipliers)):
            words += f", in the effect of {self._origin.in_columns(multipliers[0])}"
        return words

    def levels_of(self, names: Iterable[str]) -> dict[str, str]:
        """Two that would have the same words keep their names beside them."""
        found = {name: self.level(name) for name in names}
        return {name: own if [*found.values()].count(own) == 1 else f"{own} ({name})" for name, own in found.items()}

    def term_of(self, name: str) -> Term | None:
        """That of a function or a number which no score multiplies. `name` may have levels in brackets."""
        stem, _, inside = name.removesuffix("]").partition("[")
        terms = [t for t in self._terms if t.coefficient and t.coefficient.name == stem and not t.score]
        if self._schedule and terms and self._schedule.spec.variables[stem].shape and inside:
            return next(
                (t for t in terms if t.coefficient and str(t.coefficient.element + 1) == inside.split(",")[0]), None
            )
        return next(iter(terms), None)

    def subject(self, name: str) -> str:
        """What a function or a coefficient is the effect of, without any levels."""
        term = self.term_of(name)
        if term is None or term.coefficient is None:
            outcomes = self._outcomes(name)
            return f"the effect of the curve on {joined(outcomes)}" if outcomes else name
        known = term.multiplier if term.multiplier.columns else term.coefficient.argument
        if argument := self.second_argument(name):
            is_effect = known is not None and (term.multiplier != ONE or str(known) != TIME)
            return f"the effect of {self._origin.in_columns(known)} on {argument}" if known and is_effect else argument
        if known is None or (term.multiplier == ONE and str(known) == TIME):
            return name if known else "the intercept"
        return f"the effect of {self._origin.in_columns(known)}"

    def second_argument(self, name: str) -> str | None:
        """As in "the log variance of y", for a variable of a second predictor."""
        for binding in self._schedule.bindings if self._schedule else ():
            for port, second in binding.seconds.items():
                if self._schedule and name.partition("[")[0] in self._schedule.bindings[second].variables:
                    return f"the log {port} of {self._origin.column_of(binding.statement.target)}"
        return None

    def _outcomes(self, name: str) -> list[str]:
        """The columns of which a vector that multiplies scores is the coefficient function."""
        if self._schedule is None or name not in self._origin.arguments:
            return []
        own = (own for own in self._schedule.bindings if own.statement.observed and name in own.variables)
        return [str(self._origin.column_of(binding.statement.target)) for binding in own]

    def is_indicator(self, multiplier: Known) -> bool:
        """Whether it is a column of 0s and 1s, as far as can be told without a pass over large data."""
        if str(multiplier) not in multiplier.columns or self._record.observations > MOST_SEARCHED:
            return False
        column, rosters = self._origin.column_of(str(multiplier)), self._record.roster.within_reach()
        return any(column in own and set(own[column].dropna()) == {0, 1} for own in rosters)

    def effect(self, band: Band) -> str:
        """With the levels that it compares, and those of its plates."""
        name = band.first["name"]
        term, levels = self.term_of(name), self.levels
        texts = [column for column in (term.multiplier.columns if term else ()) if column in levels]
        compared = ""
        if len(texts) == 1:
            level = max((own for own in levels[texts[0]] if name.endswith(f"{own}]")), key=len, default=None)
            compared = f" ({level} against {levels[texts[0]][0]})"
        elif term and self.is_indicator(term.multiplier):
            compared = " (1 against 0)"
        elif texts:
            compared = f" ({name.partition('[')[2][:-1]})"
        on = " through" if term is None and self._outcomes(name) else " on"
        plates = [f"{on} {label}" if plate == STACKED else f" for {plate} {label}" for plate, label in band.last]
        return self.subject(name) + compared + "".join(plates)

    def reference(self, without: str | None = None) -> str:
        """Where the covariates stand in the mean function, as in "sex is female", or nothing if there are none."""
        if self._schedule is None:
            return ""
        schedule, levels = self._schedule, self.levels
        terms = [term for term in self._terms if not term.score and term.coefficient]
        terms = [term for term in terms if term.coefficient and not self.second_argument(term.coefficient.name)]
        for product in (product for product in schedule.products if product.is_functional):
            terms += [term for own in schedule.sums(schedule.priors[product.scores]) for term in own]
        arguments = {str(argument) for uses in schedule.arguments.values() for _, argument in uses}
        columns = dict.fromkeys(column for term in terms for column in self._covariates(term.multiplier, arguments))
        return joined(
            f"{self._origin.column_of(column)} is {levels[column][0] if column in levels else 0}"
            for column in columns
            if column != without
        )

    def mean(self) -> str:
        return f"the mean where {where}" if (where := self.reference()) else "the mean"

    def meaning(self, name: str) -> str:
        """Of a parameter, by the first place in the model that tells."""
        return next(self._meanings(name), "")

    def _meanings(self, name: str) -> Iterator[str]:
        if self._origin.main.get(name.partition("[")[0]):
            yield "the noise's variance"
        if self._schedule is None:
            return
        if self._schedule.proof.graph.families.get(name.partition("[")[0]) is DIRICHLET:
            yield "the class's share"
        if (term := self.term_of(name)) is not None:
            yield "the slope in " + str(self._origin.time) if str(term.multiplier) == TIME else self.subject(name)
        for target, prior in self._schedule.priors.items():
            for argument in (
                prior.arguments.values() if (node := self._schedule.node_of.get(target)) and node.is_scores else ()
            ):
                if any(latent.name == name.partition("[")[0] for latent in argument.latents):
                    what = "variance" if argument.port.kind is Kind.COVARIANCE else "regression"
                    yield f"the {what} {self.level(target)}"
