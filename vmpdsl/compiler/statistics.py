"""Which statistics a spec's own log density is linear in. The graph needs these before any fragment is derived."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import sympy as sp

from vmpdsl import limits
from vmpdsl.compiler.convert import number, summands, to_sympy
from vmpdsl.compiler.densities import OwnDensity
from vmpdsl.compiler.separate import Separated, Tangled, TooLarge, separate, statistic
from vmpdsl.compiler.spec import Spec, Statement
from vmpdsl.families.base import BETA, FAMILIES, Family
from vmpdsl.language import syntax as s
from vmpdsl.language.source import fault


def definition_of(statement: Statement) -> s.Density:
    signature = statement.candidates[0]
    assert issubclass(signature, OwnDensity)
    return signature.definition


def terms_of(density: s.Density, spec: Spec, names: Mapping[str, sp.Expr]) -> Iterator[tuple[s.Expr, sp.Expr]]:
    values = {name: number(value) for name, value in spec.constants.items()} | dict(names)
    return ((term, sign * to_sympy(term, values)) for sign, term in summands(density.body))


def separated(term: s.Expr, expr: sp.Expr, latents: list[sp.Symbol]) -> Separated | None:
    try:
        return separate(expr, latents)
    except Tangled:
        return None
    except TooLarge:
        cause = f"multiplied out, this passes the limit of {limits.DENSITY_TERMS} terms, or is too long"
        raise fault(term.span, cause, "Lower its powers: no family has a statistic above the square.") from None


def _statistics(statement: Statement, spec: Spec, name: str) -> Iterator[tuple[s.Expr, set[str] | None]]:
    """Term by term, the statistics of one of the density's names. None marks a term that has none."""
    density, symbol = definition_of(statement), sp.Dummy(positive=True)
    names = {str(own): sp.Dummy(real=True) for own in (density.variable, *density.parameters)}
    for term, expr in terms_of(density, spec, names | {name: symbol}):
        parts = separated(term, expr, [symbol])
        yield term, None if parts is None else {found for key in parts if (found := statistic(key, symbol))}


def port_statistics(statement: Statement, spec: Spec, name: str) -> set[str]:
    found = [statistics for _, statistics in _statistics(statement, spec, name)]
    return set() if None in found else {name for statistics in found for name in statistics or ()}


def target_family(statement: Statement, spec: Spec) -> Family:
    """The family whose statistics a prior's log density is linear in."""
    density, needs = definition_of(statement), set()
    for term, statistics in _statistics(statement, spec, str(density.variable)):
        needs |= statistics or set()
        if statistics is None or not any(needs <= set(family.statistics) for family in FAMILIES):
            known = "; ".join(f"{family} ({', '.join(family.statistics)})" for family in FAMILIES)
            cause = (
                f"{density.name} cannot be the prior of '{statement.target}': with the term '{term}' it is in no family"
            )
            raise fault(term.span, cause, f"A prior's log density must be linear in one family's statistics: {known}.")
    return next(
        (family for family in FAMILIES if family.statistics[1] in needs and needs <= set(family.statistics)), BETA
    )
