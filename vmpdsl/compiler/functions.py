"""The functions of a density in sympy, each with its derivative and a form in NumPy that is stable in the tails."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from vmpdsl.language.known import COMPARISONS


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


def normal_density(z: sp.Expr) -> sp.Expr:
    return sp.exp(-(z**2) / 2) / sp.sqrt(2 * sp.pi)


class Phi(sp.Function):
    is_positive = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return normal_density(self.args[0])


class log_Phi(sp.Function):
    is_negative = True

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.exp(-(self.args[0] ** 2) / 2 - self) / sp.sqrt(2 * sp.pi)


class Indicator(sp.Function):
    """1 where a comparison of known quantities holds, and 0 elsewhere."""

    is_nonnegative = True
    holds: Callable[[Any, Any], Any]

    @classmethod
    def eval(cls, left: sp.Expr, right: sp.Expr) -> sp.Expr | None:
        return sp.Integer(int(cls.holds(float(left), float(right)))) if left.is_number and right.is_number else None


INDICATORS: dict[str, Any] = {
    sign: type(f"is_{holds.__name__}", (Indicator,), {"holds": holds}) for sign, holds in COMPARISONS.items()
}


def logarithm(argument: sp.Expr) -> sp.Expr:
    """The log, taken inside exponentials and distribution functions so that nothing overflows."""
    for sign, inner in ((1, argument), (-1, 1 - argument)):
        if isinstance(inner, logistic):
            return -softplus(-sign * inner.args[0])
        if isinstance(inner, Phi):
            return log_Phi(sign * inner.args[0])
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
    if is_product and (argument.has(sp.exp, logistic, Phi) or any(factor.is_Pow for factor in argument.args)):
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
    "Phi": Phi,
    "abs": sp.Abs,
    "log1p": lambda x: logarithm(1 + x),
    "expm1": lambda x: sp.exp(x) - 1,
}


def _is_open(gate: Any, value: Any) -> bool:
    """Whether it lets all of the value through, as it does when only its own rows are given."""
    return bool(np.all(gate == 1)) and np.broadcast_shapes(np.shape(gate), np.shape(value)) == np.shape(value)


NUMERIC: dict[str, Callable[..., Any]] = {
    "logistic": lambda x: 1 / (1 + np.exp(-x)),  # thrice as fast as scipy's
    "softplus": lambda x: np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))),
    "log1mexp": lambda x: np.log(-np.expm1(x)),
    "loggamma": special.gammaln,
    "polygamma": lambda order, x: special.polygamma(order, x) if order else special.digamma(x),
    "Phi": special.ndtr,
    "log_Phi": special.log_ndtr,
    "log_1_plus": np.log1p,
    "exp_less_1": np.expm1,
    "gated": lambda gate, value: value if _is_open(gate, value) else np.where(gate == 0, 0.0, gate * value),
    **{own.__name__: lambda a, b, own=own: 1.0 * own.holds(a, b) for own in INDICATORS.values()},
}


def gate_of(product: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The factors that are made of comparisons alone, and the others."""

    def is_gate(factor: sp.Expr) -> bool:
        return factor.has(Indicator) and factor.xreplace(dict.fromkeys(factor.atoms(Indicator), sp.pi)).is_number

    gates, others = sp.sift(sp.Mul.make_args(product), is_gate, binary=True)
    return sp.Mul(*gates), sp.Mul(*others)


def stabilized(expr: sp.Expr) -> sp.Expr:
    """For NumPy: a comparison that fails hides whatever it multiplies, and log1p and expm1 keep their digits."""
    if not expr.args:
        return expr
    if expr.is_Mul and (split := gate_of(expr))[0] != 1 and not split[1].is_number:
        return sp.Function("gated")(split[0], stabilized(split[1]))
    if isinstance(expr, sp.log) and expr.args[0].as_coeff_Add()[0] == 1:
        return sp.Function("log_1_plus")(stabilized(expr.args[0] - 1))
    for sign in (1, -1) if expr.is_Add and len(expr.args) == 2 else ():
        if isinstance(power := sign * expr + 1, sp.exp):
            return sign * sp.Function("exp_less_1")(stabilized(power.args[0]))
    parts = tuple(map(stabilized, expr.args))
    return expr if parts == expr.args else expr.func(*parts)


def smoothed(expr: sp.Expr, eta: sp.Symbol, mean: sp.Expr, variance: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """The expectation of the terms c |a + b η| for a Gaussian η, in closed form; and the other terms as they are."""
    corners = [own for own in expr.atoms(sp.Abs) if own.has(eta) and not own.args[0].diff(eta).has(eta)]
    total = sp.S.Zero
    for corner in sorted(corners, key=str):
        marked = expr.xreplace({corner: (mark := sp.Dummy(real=True))})
        if not (weight := marked.diff(mark)).has(eta, mark):
            centre, sd = corner.args[0].subs(eta, mean), abs(corner.args[0].diff(eta)) * sp.sqrt(variance)
            total += weight * (2 * sd * normal_density(centre / sd) + centre * (2 * Phi(centre / sd) - 1))
            expr = marked.subs(mark, 0)
    return total, expr
