"""Each family's expectations and entropy, from the sum of the natural parameters sent to a node."""

from __future__ import annotations

from dataclasses import dataclass

import sympy as sp

from vmpdsl.families.base import BETA, GAMMA, GAUSSIAN, REAL, Family
from vmpdsl.symbolic.notation import Math, Notation, inverse, logdet

_X = Math("x", "x")


@dataclass(frozen=True)
class Expectations:
    title: str
    notation: Notation
    lines: list[tuple[sp.Symbol, sp.Expr]]  # each may use those before it; the last is the entropy


def expectations_of(family: Family, dimension: int = 0) -> Expectations:
    """`dimension` is that of a covariance matrix, and 0 for anything else."""
    notation, lines = Notation(), []

    def let(kind: str, label: Math, value: sp.Expr, matrix: bool = False) -> sp.Symbol:
        lines.append(((notation.matrix if matrix else notation.symbol)((kind,), label), value))
        return lines[-1][0]

    is_matrix = family is GAUSSIAN or dimension > 0
    first = (notation.matrix if family is GAUSSIAN else notation.symbol)(("first",), Math("eta1", r"\eta_1"))
    second = (
        notation.matrix(("second",), Math("unvec(eta2)", r"\operatorname{vec}^{-1}\eta_2"))
        if is_matrix
        else notation.symbol(("second",), Math("eta2", r"\eta_2"))
    )
    log_x, entropy = _X.within("log #", r"\log #").expected, Math("entropy", r"\text{entropy}")
    if family is GAUSSIAN:
        covariance = let("covariance", Math("Cov(x)", r"\operatorname{Cov}(x)"), -inverse(second) / 2, matrix=True)
        let("mean", _X.expected, covariance * first, matrix=True)
        size = notation.symbol(("dimension",), Math("dim(x)", r"\dim(x)"))
        let("entropy", entropy, (size * (1 + sp.log(2 * sp.pi)) + logdet(covariance)) / 2)
        return Expectations("Gaussian, with the statistics `x` and `vec(x x')`", notation, lines)
    if dimension:
        df = let("df", Math("df", r"\kappa"), -2 * first - dimension - 1)
        scale = let("scale", Math("S", r"\mathbf{S}"), -2 * second, matrix=True)
        halves = [(df - k) / 2 for k in range(dimension)]
        log = let(
            "log",
            Math("E[log|X|]", r"\mathrm{E}(\log|X|)"),
            logdet(scale) - dimension * sp.log(2) - sum(sp.polygamma(0, half) for half in halves),
        )
        let("linear", Math("E[inv(X)]", r"\mathrm{E}(X^{-1})"), df * inverse(scale), matrix=True)
        constant = sum(map(sp.loggamma, halves)) + dimension * (dimension - 1) * sp.log(sp.pi) / 4
        let("entropy", entropy, constant + df * (dimension * (1 + sp.log(2)) - logdet(scale)) / 2 - first * log)
        return Expectations(
            f"Inverse G-Wishart with a full graph, {dimension} by {dimension}, with the statistics `log|X|` and"
            " `vec(inv(X))`",
            notation,
            lines,
        )
    if family is REAL:
        mean = let("log", _X.expected, -first / (2 * second))
        let("linear", _X.within("#^2").expected, mean**2 - 1 / (2 * second))
        let("entropy", entropy, (1 + sp.log(-sp.pi / second)) / 2)
        return Expectations("Normal, with the statistics `x` and `x^2`", notation, lines)
    if family is BETA:
        a, b = first + 1, second + 1
        log = let("log", log_x, sp.polygamma(0, a) - sp.polygamma(0, a + b))
        other = let(
            "linear", _X.within("log(1 - #)", r"\log(1 - #)").expected, sp.polygamma(0, b) - sp.polygamma(0, a + b)
        )
        let("entropy", entropy, sp.loggamma(a) + sp.loggamma(b) - sp.loggamma(a + b) - first * log - second * other)
        return Expectations("Beta, with the statistics `log x` and `log(1 - x)`", notation, lines)
    sign = 1 if family is GAMMA else -1
    shape = sign * (first + 1)
    log = let("log", log_x, sign * (sp.polygamma(0, shape) - sp.log(-second)))
    let("linear", _X.within("#" if sign > 0 else "1/#").expected, -shape / second)
    let("entropy", entropy, sp.loggamma(shape) - shape * sp.log(-second) - first * log + shape)
    title = "Gamma" if sign > 0 else "Inverse G-Wishart with a diagonal graph (inverse chi-squared)"
    return Expectations(f"{title}, with the statistics `log x` and `{family.statistics[1]}`", notation, lines)
