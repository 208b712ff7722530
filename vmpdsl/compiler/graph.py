"""Stage 4: the factor graph."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

from vmpdsl.compiler.algebra import Evaluator, Latent, Linked, Polynomial, Value, polynomials
from vmpdsl.compiler.densities import OwnDensity
from vmpdsl.compiler.spec import Addition, Spec, Statement
from vmpdsl.families.base import GAUSSIAN, PROCESS, Family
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

    used = {name for factor in factors for name in factor.neighbours if name != factor.statement.target}
    for statement in spec.statements:
        if not statement.observed and statement.target not in used:
            faults.add(
                statement.draw.target.span, f"'{statement.target}' cancels wherever it is used", "Use it, or remove it."
            )
    if not families:
        remedy = "Leave a mean or a variance unknown, as in y ~ Normal(mu(t), sigsq)."
        faults.add(spec.statements[0].draw.span, "the model has nothing to learn", remedy, is_of_whole=True)
    faults.check()
    return Graph(spec, families, tuple(factors))


def _with(predictor: Value, added: Addition) -> Value:
    if isinstance(predictor, tuple):
        return tuple(_with(item, added) for item in predictor)
    latent = Latent(added.function.name, 0, added.argument, added.function.span)
    inner = predictor.inner if isinstance(predictor, Linked) else predictor
    total = Polynomial.of([*inner, (((latent, 1),), added.multiplier)])
    return replace(predictor, inner=total) if isinstance(predictor, Linked) else total
