"""A log density's syntax tree as sympy expressions, and those as NumPy functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from operator import add, mul, sub, truediv
from typing import Any

import numpy as np
import sympy as sp

from vmpdsl import limits
from vmpdsl.compiler.algebra import not_finite
from vmpdsl.compiler.functions import FUNCTIONS, INDICATORS, NUMERIC, stabilized
from vmpdsl.language import known
from vmpdsl.language import syntax as s
from vmpdsl.language.source import fault

OPERATORS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {
    "+": add,
    "-": sub,
    "*": mul,
    "/": truediv,
    "^": pow,
    **INDICATORS,
}


def number(value: float) -> sp.Expr:
    """A fraction where the float is one, so that x^2 and x^2.0 are the same statistic."""
    near = Fraction(value).limit_denominator(1000)
    return (
        sp.Rational(near.numerator, near.denominator) if float(near) == value and abs(value) < 1e6 else sp.Float(value)
    )


def summands(expr: s.Expr, sign: int = 1) -> Iterator[tuple[int, s.Expr]]:
    """The terms of a sum as they were written, with their signs."""
    if isinstance(expr, s.Chain) and expr.operators[0] in "+-":
        for operator, operand in zip("+" + expr.operators, expr.operands, strict=True):
            yield from summands(operand, -sign if operator == "-" else sign)
    else:
        yield sign, expr


def _fits_a_float(value: sp.Number) -> bool:
    return bool(abs(value) < 1e300 and (not value.is_Rational or value.q < 1e300))


def to_sympy(expr: s.Expr, names: Mapping[str, sp.Expr]) -> sp.Expr:
    result = _convert(expr, names)
    if result.has(sp.zoo, sp.oo, -sp.oo, sp.nan, sp.I) or not all(map(_fits_a_float, result.atoms(sp.Number))):
        raise not_finite(expr.span)
    return result


def _convert(expr: s.Expr, names: Mapping[str, sp.Expr]) -> sp.Expr:
    match expr:
        case s.Number():
            return number(expr.value)
        case s.Name():
            return names.get(str(expr), sp.pi)  # the resolver lets no other name through
        case s.Negate():
            return -to_sympy(expr.operand, names)
        case s.Math():
            argument = to_sympy(expr.argument, names)
            if argument.is_number and not (argument.is_Rational and abs(argument) < 100) and expr.function != "log":
                with np.errstate(all="ignore"):  # in floats, since sympy would work out any number of digits
                    return sp.Float((known.FUNCTIONS | known.IN_DENSITIES)[expr.function](float(argument)))
            return FUNCTIONS[expr.function](argument)
        case s.Comparison():
            return INDICATORS[expr.operator](to_sympy(expr.left, names), to_sympy(expr.right, names))
    assert isinstance(expr, s.Chain)
    result, *others = (to_sympy(operand, names) for operand in expr.operands)
    for operator, operand in zip(expr.operators, others, strict=True):
        if operator == "^" and operand.is_number and not abs(complex(operand)) <= limits.DENSITY_POWER:
            raise fault(
                expr.span,
                f"a power in a density is at most {limits.DENSITY_POWER} in size",
                "Write it with exp and log.",
            )
        result = OPERATORS[operator](result, operand)
    return result


def to_numpy(symbols: Sequence[sp.Symbol], expressions: Sequence[sp.Expr]) -> Callable[..., Any]:
    """A function of arrays that returns a list, with shared parts computed once."""
    stable = [stabilized(sp.S.One * own) for own in expressions]
    function = sp.lambdify(symbols, stable, modules=[NUMERIC, "scipy", "numpy"], cse=True, dummify=True)

    def quietly(*arguments: Any) -> Any:
        with np.errstate(all="ignore"):  # what a comparison hides need not be finite
            return function(*arguments)

    return quietly
