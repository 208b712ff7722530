"""Stages 5 and 6: prove each edge conjugate, and so bind each factor to a fragment.

A port's log density is linear in certain statistics of each variable in its argument. The edge is
conjugate when those are among the sufficient statistics of the variable's family.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from vmpdsl.compiler.algebra import Linked, polynomials
from vmpdsl.compiler.binding import Binding, Edge, not_conjugate
from vmpdsl.compiler.densities import OwnDensity, built_in
from vmpdsl.compiler.forms import Argument, read
from vmpdsl.compiler.graph import Factor, Graph
from vmpdsl.compiler.products import taken_apart
from vmpdsl.compiler.spec import Statement
from vmpdsl.families.base import GAMMA, INVERSE_G_WISHART, LOG, LOG_COMPLEMENT, REAL, power
from vmpdsl.fragments.base import Fragment, Method, Signature, Target
from vmpdsl.fragments.ports import Kind
from vmpdsl.fragments.written import Written
from vmpdsl.language.source import Faults, SpecError, fault
from vmpdsl.language.syntax import Density


@dataclass(frozen=True)
class Proof:
    graph: Graph
    bindings: tuple[Binding, ...]

    def __str__(self) -> str:
        return "\n".join(map(str, self.bindings))


def prove(graph: Graph) -> Proof:
    faults, bindings = Faults(), []
    for factor in graph.factors:
        with faults.gather():
            bindings.append(_bind(factor, graph))
    faults.check()
    return Proof(graph, tuple(_with_seconds(binding, bindings) for binding in bindings))


def _with_seconds(binding: Binding, bindings: Sequence[Binding]) -> Binding:
    """A second predictor's variable is no node, so its edge gives way to the factor that it stands for."""
    factors = {own.statement.target: n for n, own in enumerate(bindings) if own.statement.serves}
    seconds = {edge.port: factors[edge.variable] for edge in binding.edges if edge.variable in factors}
    return replace(binding, edges=tuple(own for own in binding.edges if own.port not in seconds), seconds=seconds)


def _bind(factor: Factor, graph: Graph) -> Binding:
    """The first fragment of the factor's name that fits it; or else one that is derived from its formula."""
    statement, first = factor.statement, factor.statement.candidates[0]
    if issubclass(first, OwnDensity):
        return _derived(factor, graph, first.definition)
    if issubclass(first, Written):
        return _from_formula(factor, graph, first, first.log_density)
    refusals: dict[bool, SpecError] = {}
    fragments = [c for c in statement.candidates if issubclass(c, Fragment) and _chosen(c, statement)]
    if any(graph.spec.variables[name].is_by_row for name in factor.neighbours):
        if formula := _formula(fragments[0], factor, graph):
            return _from_formula(factor, graph, fragments[0], formula)
        cause = f"{statement.draw.fragment} cannot take a second predictor, as it has no formula to derive updates from"
        raise fault(statement.draw.span, cause, "Give that argument one variable, which may have a plate.")
    for fragment in fragments if graph.families.get(statement.target) is not REAL else ():
        try:
            return _try(fragment, factor, graph)
        except SpecError as error:
            refusals[fragment.takes_predictor()] = error
    if formula := _formula(fragments[0], factor, graph):
        try:
            return _from_formula(factor, graph, fragments[0], formula)
        except SpecError:
            if not refusals:
                raise
    # The reason given is that of the most general fragment of the kind that the user seems to mean.
    linked = any(isinstance(value, Linked) for value in factor.values.values())
    gaussian = any(graph.families[name].is_gaussian for name in factor.neighbours)
    raise refusals.get(linked or gaussian) or next(iter(refusals.values()))


def _derived(factor: Factor, graph: Graph, density: Density, model: type[Signature] | None = None) -> Binding:
    from vmpdsl.compiler.derive import derive  # which is slow to import, for sympy

    return derive(factor, graph, density, model)


def _formula(fragment: type[Fragment], factor: Factor, graph: Graph) -> str | None:
    """None unless it is the exact log density of single numbers.

    Nor is one given for a variance's square or root: whoever writes sigma^2 takes a variance's prior for an sd's.
    """
    statement = factor.statement
    terms = (term for value in factor.values.values() for own in polynomials(value) for term in own)
    powers = {n for monomial, _ in terms for x, n in monomial if graph.families[x.name] is INVERSE_G_WISHART}
    if powers - {1, -1} and not statement.written:
        return None
    formula = fragment.exact_density or fragment.log_density
    names = [statement.target, *(name.name for _, expr in statement.valued_ports for name in expr.names())]
    has_matrix = any(len(graph.spec.variables[name].shape) == 2 for name in names if name in graph.spec.variables)
    is_plain = fragment.target in (Target.DATA, Target.NUMBERS) and not has_matrix
    return formula if is_plain and isinstance(formula, str) and "eta_mean" not in formula else None


def _from_formula(factor: Factor, graph: Graph, model: type[Signature], formula: str) -> Binding:
    """A known argument is held to its port's own rules. A fault in the formula is shown at the statement."""
    statement = factor.statement
    for port in (port for port in model.ports if port.name in factor.values):
        value = factor.values[port.name]
        if port.kind is not Kind.PREDICTOR and not any(own.latents for own in polynomials(value)):
            read(port, statement.arguments[port.name], value, statement, graph.spec)
    factor, formula = taken_apart(factor, graph, formula)
    density = built_in(model.name, tuple(factor.values), formula)
    try:
        return _derived(factor, graph, density, model)
    except SpecError as error:
        moved = (
            replace(own, span=statement.draw.span) if own.span.source is density.body.span.source else own
            for own in error.diagnostics
        )
        raise SpecError(list(moved)) from None


def _chosen(fragment: type[Fragment], statement: Statement) -> bool:
    """Whether the words that the statement gives, such as `method=bound`, select this fragment."""
    return all(str(statement.arguments[p.name]) == p.default for p in fragment.ports if p.kind is Kind.CHOICE)


def _try(fragment: type[Fragment], factor: Factor, graph: Graph) -> Binding:
    statement, faults = factor.statement, Faults()
    arguments: dict[str, Argument] = {}
    edges: list[Edge] = []
    for port in fragment.ports:
        if port.name in factor.values:
            with faults.gather():
                expr = statement.arguments[port.name]
                arguments[port.name] = read(port, expr, factor.values[port.name], statement, graph.spec)
                edges += _edges(arguments[port.name], fragment, statement, graph)
    faults.check()
    return Binding(statement, fragment, arguments, tuple(dict.fromkeys(edges)))


def _edges(argument: Argument, fragment: type[Fragment], statement: Statement, graph: Graph) -> Iterator[Edge]:
    port = argument.port
    for latent, exponent in argument.powers:
        family = graph.families[latent.name]
        method, needs = Method.CONJUGATE, tuple[str, ...]()
        if port.kind in (Kind.PREDICTOR, Kind.MEAN):
            needs, method = (power(exponent), power(2 * exponent)), fragment.method
        elif port.kind is Kind.SHAPE and abs(exponent) == 1 and family in (GAMMA, INVERSE_G_WISHART):
            needs, method = (family.statistics[0], family.statistics[1]), Method.QUADRATURE
        elif port.kind is Kind.CUTS and family is not REAL:
            cause = f"'{latent.name}' holds cut points, so it needs a Normal prior and can be in no predictor"
            raise fault(latent.span, cause, "Leave it undefined, or give it a prior such as Normal(0, 100).")
        elif port.kind is Kind.CUTS or (port.kind is Kind.SIGNED and not family.is_gaussian):
            needs, method = (family.statistics[0], family.statistics[1]), Method.QUADRATURE
        elif port.kind in (Kind.VARIANCE, Kind.COVARIANCE):
            needs, method = (LOG, power(-exponent)), fragment.method
        elif port.kind is Kind.SHARES:
            needs = (LOG,)
        elif port.kind is Kind.PROBABILITY:
            needs = (LOG, LOG_COMPLEMENT)
        else:
            needs = (LOG, power(exponent))
        if set(needs) != set(family.statistics) or (port.kind is Kind.SHAPE and method is Method.CONJUGATE):
            raise not_conjugate(latent, needs, statement.place(port.name), graph)
        yield Edge(latent.name, port.name, needs, method)
