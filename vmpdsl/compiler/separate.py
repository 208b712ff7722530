"""Writes an expression as Σ coefficient × statistics, the form that conjugacy needs.

Only the parts with a latent symbol in them are multiplied out, so (x - m)² stays as it is.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping
from functools import reduce

import sympy as sp

from vmpdsl import limits
from vmpdsl.families.base import LOG, LOG_COMPLEMENT, power

Separated = dict[sp.Expr, sp.Expr]  # from a product of statistics to its coefficient
ONE = sp.Integer(1)


class Tangled(Exception):
    """A latent symbol is inside something that no sum of products can take apart."""


class TooLarge(Exception):
    pass


def total(parts: Iterable[Separated]) -> Separated:
    sums: Separated = {}
    for part in parts:
        for key, coefficient in part.items():
            sums[key] = sums.get(key, 0) + coefficient
    return {key: coefficient for key, coefficient in sums.items() if coefficient != 0}


def _times(left: Separated, right: Separated) -> Separated:
    product = total({a * b: x * y} for a, x in left.items() for b, y in right.items())
    if len(product) > limits.DENSITY_TERMS or sum(_size(c) for c in product.values()) > 20 * limits.DENSITY_SIZE:
        raise TooLarge
    return product


def _size(expr: sp.Expr) -> int:
    return sum(1 for _ in sp.preorder_traversal(expr))


def separate(expr: sp.Expr, latents: Collection[sp.Symbol]) -> Separated:
    if expr.free_symbols.isdisjoint(latents):
        return {ONE: expr}
    if expr.is_Symbol:
        return {expr: ONE}
    if expr.is_Add:
        return total(separate(term, latents) for term in expr.args)
    if expr.is_Mul:
        return reduce(_times, (separate(factor, latents) for factor in expr.args))
    if expr.is_Pow and expr.exp.is_number:
        base = separate(expr.base, latents)
        if len(base) == 1:
            return {key**expr.exp: coefficient**expr.exp for key, coefficient in base.items()}
        if expr.exp.is_Integer and expr.exp > 0:
            return reduce(_times, [base] * int(expr.exp))
    if isinstance(expr, sp.log):
        return _logarithm(expr.args[0], latents)
    raise Tangled


def _logarithm(argument: sp.Expr, latents: Collection[sp.Symbol]) -> Separated:
    if argument.free_symbols.isdisjoint(latents):
        return {ONE: sp.log(argument)}
    if argument.is_Symbol or (1 - argument).is_Symbol:
        return {sp.log(argument): ONE}
    if argument.is_Mul:
        free, rest = argument.as_independent(*latents)
        return total([{ONE: sp.log(free)}, *(_logarithm(factor, latents) for factor in sp.Mul.make_args(rest))])
    if argument.is_Pow:
        return _times(separate(argument.exp, latents), _logarithm(argument.base, latents))
    raise Tangled


def factor_in(key: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    """The part of a product of statistics that is a function of one symbol."""
    return key.as_independent(symbol, as_Add=False)[1]


def statistic(key: sp.Expr, symbol: sp.Symbol) -> str | None:
    """That part's name, in the families' terms; None if the symbol is absent."""
    part = factor_in(key, symbol)
    base, exponent = part.as_base_exp()
    if base == symbol:
        return power(float(exponent))
    named = {ONE: None, sp.log(symbol): LOG, sp.log(1 - symbol): LOG_COMPLEMENT}
    return named.get(part, str(part.subs(symbol, sp.Symbol("x"))).replace("**", "^"))


def degree(expr: sp.Expr, symbol: sp.Symbol) -> float:
    """The degree as a polynomial, without expanding; infinite if it is none."""
    if not expr.has(symbol) or expr == symbol:
        return float(expr == symbol)
    if expr.is_Add or expr.is_Mul:
        degrees = [degree(part, symbol) for part in expr.args]
        return max(degrees) if expr.is_Add else sum(degrees)
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return degree(expr.base, symbol) * int(expr.exp)
    return float("inf")


def with_points(expr: sp.Expr, latents: Mapping[sp.Symbol, tuple[Collection[str], sp.Symbol]]) -> sp.Expr:
    """Each latent has its family's statistics and a stand-in, which replaces it in a term not linear in those."""

    def tangled(term: sp.Expr) -> dict[sp.Symbol, sp.Symbol]:
        return {symbol: point for symbol, (own, point) in latents.items() if not _is_linear(term, symbol, own)}

    if not tangled(expr):
        return expr
    terms = sp.Add.make_args(sp.expand_mul(expr, deep=False))
    return sp.Add(*(term.xreplace(tangled(term)) for term in terms))


def _is_linear(expr: sp.Expr, symbol: sp.Symbol, statistics: Collection[str]) -> bool:
    try:
        return all(statistic(key, symbol) in (None, *statistics) for key in separate(expr, [symbol]))
    except Tangled:
        return False
    except TooLarge:  # which the next step reports
        return True
