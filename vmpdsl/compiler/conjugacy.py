"""Stages 5 and 6: prove each edge conjugate, and so bind each factor to a fragment.

A port's log density is linear in certain statistics of each variable in its argument. The edge is
conjugate when those are among the sufficient statistics of the variable's family.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from vmpdsl.compiler.algebra import Linked
from vmpdsl.compiler.binding import Binding, Edge, not_conjugate
from vmpdsl.compiler.densities import OwnDensity
from vmpdsl.compiler.forms import Argument, read
from vmpdsl.compiler.graph import Factor, Graph
from vmpdsl.compiler.spec import Statement
from vmpdsl.families.base import GAMMA, INVERSE_G_WISHART, LOG, LOG_COMPLEMENT, power
from vmpdsl.fragments.base import Fragment, Method
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.source import Faults, SpecError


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
    """The first fragment of the factor's name that fits it."""
    statement = factor.statement
    if issubclass(statement.candidates[0], OwnDensity):
        from vmpdsl.compiler.derive import derive

        return derive(factor, graph)
    refusals: dict[bool, SpecError] = {}
    for fragment in (c for c in statement.candidates if issubclass(c, Fragment) and _chosen(c, statement)):
        try:
            return _try(fragment, factor, graph)
        except SpecError as error:
            refusals[fragment.takes_predictor()] = error
    # The reason given is that of the most general fragment of the kind that the user seems to mean.
    linked = any(isinstance(value, Linked) for value in factor.values.values())
    gaussian = any(graph.families[name].is_gaussian for name in factor.neighbours)
    raise refusals.get(linked or gaussian) or next(iter(refusals.values()))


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
        method = Method.CONJUGATE
        if port.kind in (Kind.PREDICTOR, Kind.MEAN):
            needs, method = (power(exponent), power(2 * exponent)), fragment.method
        elif port.kind is Kind.SHAPE and abs(exponent) == 1 and family in (GAMMA, INVERSE_G_WISHART):
            needs, method = (family.statistics[0], family.statistics[1]), Method.QUADRATURE
        elif port.kind in (Kind.VARIANCE, Kind.COVARIANCE):
            needs, method = (LOG, power(-exponent)), fragment.method
        elif port.kind is Kind.PROBABILITY:
            needs = (LOG, LOG_COMPLEMENT)
        else:
            needs = (LOG, power(exponent))
        if set(needs) != set(family.statistics) or (port.kind is Kind.SHAPE and method is Method.CONJUGATE):
            raise not_conjugate(latent, needs, statement.place(port.name), graph)
        yield Edge(latent.name, port.name, needs, method)
