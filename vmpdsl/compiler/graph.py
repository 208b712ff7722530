"""Stage 4: the factor graph."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

from vmpdsl.compiler.algebra import Evaluator, Latent, Linked, Polynomial, Value, polynomials
from vmpdsl.compiler.classes import check_shares
from vmpdsl.compiler.densities import OwnDensity
from vmpdsl.compiler.second import second_predictors, value_of
from vmpdsl.compiler.spec import Addition, Spec, Statement
from vmpdsl.families.base import CATEGORICAL, GAUSSIAN, INVERSE_G_WISHART, PROCESS, REAL, Family
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.source import Faults


@dataclass(frozen=True)
class Factor:
    statement: Statement
    values: Mapping[str, Value]  # by port

    @property
    def neighbours(self) -> list[str]:
        """The latent variables that share an edge with it."""
        latents = (x for value in self.values.values() for p in polynomials(value) for x in p.latents)
        return self.statement.with_target(latent.name for latent in latents)


@dataclass(frozen=True)
class Graph:
    spec: Spec
    families: Mapping[str, Family]  # each latent variable's q, set by its prior
    factors: tuple[Factor, ...]

    def __str__(self) -> str:
        lines = [f"node {self.spec.variables[name]}: {family}" for name, family in self.families.items()]
        return "\n".join(lines + [f"factor {f.statement}: {', '.join(f.neighbours)}" for f in self.factors])


def build_graph(spec: Spec) -> Graph:
    evaluator, faults = Evaluator(spec), Faults()
    families, factors = {}, []
    for statement in spec.statements:
        fragment = statement.candidates[0]
        if fragment.family is not None:
            is_global = fragment.family is PROCESS and "i" not in spec.variables[statement.target].plates
            families[statement.target] = GAUSSIAN if is_global else fragment.family
        with faults.gather():
            if issubclass(fragment, OwnDensity) and not statement.observed:
                from vmpdsl.compiler.statistics import target_family  # which is slow to import, for sympy

                families[statement.target] = target_family(statement, spec)
            values = {port.name: evaluator.value(expr) for port, expr in statement.valued_ports}
            for added in statement.additions:
                values[added.port] = _with(values[added.port], added)
            factors.append(Factor(statement, values))
    faults.check()
    spec, factors = _with_second_predictors(spec, families, factors)
    families |= {name: INVERSE_G_WISHART for name, variable in spec.variables.items() if variable.is_by_row}
    families |= dict.fromkeys(_outside_predictors(spec, families, factors), REAL)

    uses = ((port.kind, expr, own.values[port.name]) for own in factors for port, expr in own.statement.valued_ports)
    check_shares(
        spec, families, ((kind, expr, [x.name for p in polynomials(v) for x in p.latents]) for kind, expr, v in uses)
    )
    used = {name for factor in factors for name in factor.neighbours if name != factor.statement.target}
    for statement in spec.statements:
        if not statement.observed and statement.target not in used and families[statement.target] is not CATEGORICAL:
            faults.add(
                statement.draw.target.span, f"'{statement.target}' cancels wherever it is used", "Use it, or remove it."
            )
    if not families:
        remedy = "Leave a mean or a variance unknown, as in y ~ Normal(mu(t), sigsq)."
        faults.add(spec.statements[0].draw.span, "the model has nothing to learn", remedy, is_of_whole=True)
    faults.check()
    return Graph(spec, families, tuple(factors))


def _with_second_predictors(
    spec: Spec, families: Mapping[str, Family], factors: Sequence[Factor]
) -> tuple[Spec, list[Factor]]:
    """Their factors come last, so that each written statement keeps its number."""
    written, added = list(factors), []
    for n, factor in enumerate(factors):
        statement, values = factor.statement, dict(factor.values)
        latents = _gaussian_latents(factor, families)
        for first in list(_gaussian_ports(factor, latents))[:1] if statement.observed else ():
            for port, variable, own in second_predictors(statement, factor.values, first, families, spec):
                spec = replace(spec, variables={**spec.variables, variable.name: variable})
                added.append(Factor(own, {"value": values[port]}))
                values[port] = value_of(variable)
        written[n] = Factor(statement, values)
    return spec, written + added


def _gaussian_latents(factor: Factor, families: Mapping[str, Family]) -> dict[str, list[Latent]]:
    return {
        name: [x for own in polynomials(value) for x in own.latents if families.get(x.name) is GAUSSIAN]
        for name, value in factor.values.items()
    }


def _outside_predictors(spec: Spec, families: Mapping[str, Family], factors: Sequence[Factor]) -> set[str]:
    """The numbers with Normal priors that stand alone in some argument, and are in no predictor or prior mean."""
    inside, outside = set[str](), set[str]()
    for factor in factors:
        found = _gaussian_latents(factor, families)
        ports = _gaussian_ports(factor, found)
        cuts = [port.name for port, _ in factor.statement.ports if port.kind is Kind.CUTS]
        for name, latents in found.items():
            side = inside if name in ports or (len(set(latents)) > 1 and name not in cuts) else outside
            side.update(latent.name for latent in latents)
    return {name for name in outside - inside if not spec.variables[name].is_function}


def _gaussian_ports(factor: Factor, latents: Mapping[str, list[Latent]]) -> Collection[str]:
    """Those that a built-in distribution keeps for them. Failing that, of data, the argument that has the most.

    One inside exp(...) gives way to any other predictor, since it can be a second one.
    """
    ports = factor.statement.candidates[0].ports
    if kept := [port.name for port in ports if port.kind in (Kind.PREDICTOR, Kind.MEAN) and latents.get(port.name)]:
        return kept
    if not factor.statement.observed:
        return [port.name for port in ports if port.kind is Kind.OPEN]

    def claim(name: str) -> tuple[bool, int]:
        count, value = sum(1 + bool(x.argument) for x in latents[name]), factor.values[name]
        return count > 1 and not (isinstance(value, Linked) and value.function == "exp"), count

    return [max(latents, key=claim)] if latents else []


def _with(predictor: Value, added: Addition) -> Value:
    if isinstance(predictor, tuple):
        return tuple(_with(item, added) for item in predictor)
    latent = Latent(added.function.name, 0, added.argument, added.function.span)
    inner = predictor.inner if isinstance(predictor, Linked) else predictor
    total = Polynomial.of([*inner, (((latent, 1),), added.multiplier)])
    return replace(predictor, inner=total) if isinstance(predictor, Linked) else total
