"""A prior's argument that multiplies latent numbers, as in Normal(0, g * v[1:p]), becomes an argument for each."""

from __future__ import annotations

import re
from dataclasses import replace

from vmpdsl.compiler.algebra import Evaluator, polynomials
from vmpdsl.compiler.graph import Factor, Graph
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.syntax import Chain, Expr, Number

_POSITIVE = (Kind.VARIANCE, Kind.COVARIANCE, Kind.SCALE)


def taken_apart(factor: Factor, graph: Graph, formula: str) -> tuple[Factor, str]:
    """The factor with those further arguments, and the formula with their product in the place of each port."""
    statement, evaluator = factor.statement, Evaluator(graph.spec)
    arguments, values = dict(statement.arguments), dict(factor.values)
    for port, expr in statement.valued_ports:
        if statement.observed or port.kind not in _POSITIVE or len(parts := _parts(expr, evaluator)) < 2:
            continue
        names = [port.name, *(f"{port.name}{n}" for n in range(2, len(parts) + 1))]
        arguments |= dict(zip(names, parts, strict=True))
        values |= {name: evaluator.value(arguments[name]) for name in names}
        formula = re.sub(rf"\b{port.name}\b", f"({' * '.join(names)})", formula)
    return Factor(replace(statement, arguments=arguments), values), formula


def _parts(expr: Expr, evaluator: Evaluator) -> list[Expr]:
    """Each has one latent operand, and the known ones that follow it."""
    if not isinstance(expr, Chain) or not set(expr.operators) <= {"*", "/"}:
        return [expr]
    groups: list[list[tuple[str, Expr]]] = [[]]
    has_latent = False
    for operator, operand in zip("*" + expr.operators, expr.operands, strict=True):
        is_latent = any(own.latents for own in polynomials(evaluator.value(operand)))
        if is_latent and has_latent:
            groups.append([])
        has_latent |= is_latent
        groups[-1].append((operator, operand))
    return [_product(group, expr) for group in groups]


def _product(group: list[tuple[str, Expr]], whole: Expr) -> Expr:
    if group[0][0] == "/":
        group = [("*", Number(whole.span, 1)), *group]
    operators, operands = zip(*group, strict=True)
    return Chain(whole.span, operands, "".join(operators[1:])) if len(group) > 1 else operands[0]
