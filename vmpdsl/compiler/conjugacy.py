"""Stages 5 and 6: prove each edge conjugate, and so bind each factor to a fragment.

A port's log density is linear in certain statistics of each variable in its argument. The edge is
conjugate when those are among the sufficient statistics of the variable's family.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from vmpdsl.compiler.algebra import PREDICTOR_FORM, Latent
from vmpdsl.compiler.forms import Argument, read
from vmpdsl.compiler.graph import Factor, Graph
from vmpdsl.compiler.spec import Statement
from vmpdsl.families.base import GAUSSIAN, LOG, power
from vmpdsl.fragments.base import Fragment, Method, Target
from vmpdsl.fragments.ports import Kind
from vmpdsl.fragments.registry import registry
from vmpdsl.language.source import Faults, SpecError, fault


@dataclass(frozen=True)
class Edge:
    variable: str
    port: str
    needs: tuple[str, ...]
    method: Method


@dataclass(frozen=True)
class Binding:
    """A factor, the fragment that will compute it, and the proof that it can."""

    statement: Statement
    fragment: type[Fragment]
    arguments: Mapping[str, Argument]
    edges: tuple[Edge, ...]

    @property
    def variables(self) -> list[str]:
        own = [] if self.statement.observed else [self.statement.target]
        return list(dict.fromkeys(own + [edge.variable for edge in self.edges]))

    def __str__(self) -> str:
        edges = [f"\n  {e.port}: {e.variable} needs ({', '.join(e.needs)}): {e.method.value}" for e in self.edges]
        return f"{self.statement}  [{self.fragment.__name__}]{''.join(edges)}"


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
    return Proof(graph, tuple(bindings))


def _bind(factor: Factor, graph: Graph) -> Binding:
    """The first fragment of the factor's name that fits it. The last is the most general."""
    statement = factor.statement
    candidates = [c for c in statement.candidates if issubclass(c, Fragment) and _chosen(c, statement)]
    for fragment in candidates[:-1]:
        try:
            return _try(fragment, factor, graph)
        except SpecError:
            continue
    return _try(candidates[-1], factor, graph)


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
    for latent, exponent in (item for element in argument.elements for monomial, _ in element for item in monomial):
        family = graph.families[latent.name]
        method = Method.CONJUGATE
        if port.kind in (Kind.PREDICTOR, Kind.MEAN):
            needs, method = (power(exponent), power(2 * exponent)), fragment.method
            if exponent != 1 and family is GAUSSIAN:
                cause = f"'{latent.name}' is latent, and enters to the power {exponent:g}"
                raise fault(latent.span, cause, PREDICTOR_FORM)
        elif port.kind is Kind.SHAPE and abs(exponent) == 1 and LOG in family.statistics:
            needs, method = (family.statistics[0], family.statistics[1]), Method.QUADRATURE
        elif port.kind in (Kind.VARIANCE, Kind.COVARIANCE):
            needs, method = (LOG, power(-exponent)), fragment.method
        else:
            needs = (LOG, power(exponent))
        if set(needs) != set(family.statistics) or (port.kind is Kind.SHAPE and method is Method.CONJUGATE):
            raise _not_conjugate(latent, needs, f"the {port.name} of {statement.draw.fragment}", graph)
        yield Edge(latent.name, port.name, needs, method)


def _not_conjugate(latent: Latent, needs: tuple[str, ...], place: str, graph: Graph) -> SpecError:
    family = graph.families[latent.name]
    cause = (
        f"the prior of '{latent.name}' is not conjugate here: as {place} it needs the statistics"
        f" ({', '.join(needs)}), and its {family} family has ({', '.join(family.statistics)})"
    )
    fitting = [
        prior.name
        for _, candidates in sorted(registry().items())
        for prior in candidates
        if prior.target is Target.NUMBERS and prior.family and set(prior.family.statistics) == set(needs)
    ]
    if fitting:
        return fault(latent.span, cause, f"These priors would work: {', '.join(dict.fromkeys(fitting))}.")
    return fault(
        latent.span, cause, f"No prior has those statistics. Let '{latent.name}' stand for the whole of {place}."
    )
