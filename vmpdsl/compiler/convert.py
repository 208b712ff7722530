"""A log density's syntax tree as sympy expressions, and those as NumPy functions."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from operator import add, mul, sub, truediv
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from vmpdsl import limits
from vmpdsl.compiler.algebra import not_finite
from vmpdsl.language import known
from vmpdsl.language import syntax as s
from vmpdsl.language.source import fault


class logistic(sp.Function):
    is_positive = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self * logistic(-self.args[0])


class softplus(sp.Function):
    """log(1 + exp x), which has a form that does not overflow."""

    is_positive = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return logistic(self.args[0])


class log1mexp(sp.Function):
    """log(1 - exp x), which has a form that keeps its digits where x is near 0."""

    is_negative = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return -sp.exp(self.args[0] - self)


def logarithm(argument: sp.Expr) -> sp.Expr:
    """The log, taken inside exponentials and logistic functions so that nothing overflows."""
    if isinstance(argument, logistic):
        return -softplus(-argument.args[0])
    if isinstance(1 - argument, logistic):
        return -softplus((1 - argument).args[0])
    if isinstance(argument - 1, sp.exp):
        return softplus((argument - 1).args[0])
    if isinstance(1 - argument, sp.exp):
        return log1mexp((1 - argument).args[0])
    if isinstance(argument + 1, sp.exp):
        return (argument + 1).args[0] + log1mexp(-(argument + 1).args[0])
    if isinstance(argument, sp.exp):
        return argument.args[0]
    if argument.is_Pow:
        may_be_negative = argument.exp.is_even and not argument.base.is_positive
        return argument.exp * logarithm(abs(argument.base) if may_be_negative else argument.base)
    is_product = argument.is_Mul and not argument.could_extract_minus_sign()
    if is_product and (argument.has(sp.exp, logistic) or any(factor.is_Pow for factor in argument.args)):
        return sp.Add(*map(logarithm, argument.args))
    return sp.log(argument)


FUNCTIONS: dict[str, Callable[[sp.Expr], sp.Expr]] = {
    "exp": sp.exp,
    "log": logarithm,
    "sqrt": sp.sqrt,
    "logistic": logistic,
    "lgamma": lambda x: sp.loggamma(x, evaluate=False),
    "sin": sp.sin,
    "cos": sp.cos,
}
OPERATORS: dict[str, Callable[[sp.Expr, sp.Expr], sp.Expr]] = {"+": add, "-": sub, "*": mul, "/": truediv, "^": pow}
_NUMERIC = {
    "logistic": special.expit,
    "softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "log1mexp": lambda x: np.log(-np.expm1(x)),
    "loggamma": special.gammaln,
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
                    return sp.Float(known.FUNCTIONS[expr.function](float(argument)))
            return FUNCTIONS[expr.function](argument)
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
    return sp.lambdify(symbols, list(expressions), modules=[_NUMERIC, "scipy", "numpy"], cse=True, dummify=True)
