"""The expected statistics and the entropy of a q, in its ordinary parameters."""

from __future__ import annotations

import sympy as sp

from vmpdsl.families.base import BETA, DIRICHLET, GAMMA
from vmpdsl.families.laws import INVERSE_CHI_SQUARED, Law
from vmpdsl.symbolic.notation import inverse, logdet


def digamma(x: sp.Expr) -> sp.Expr:
    return sp.polygamma(0, x)


def expectations(law: Law, a: sp.Expr, b: sp.Expr) -> tuple[list[sp.Expr], sp.Expr]:
    """From its two parameters. A Dirichlet's are one of its own and their sum, and its entropy has a term for each."""
    if law.dimension:
        d, halves = law.dimension, [(a - k) / 2 for k in range(law.dimension)]
        log = logdet(b) - d * sp.log(2) - sum(map(digamma, halves))
        constant = sum(map(sp.loggamma, halves)) + d * (d - 1) * sp.log(sp.pi) / 4
        entropy = constant + a * (d * (1 + sp.log(2)) - logdet(b)) / 2 + (a + d + 1) * log / 2
        return [log, a * inverse(b)], entropy
    if law.family is DIRICHLET:
        return [digamma(a) - digamma(b)], sp.loggamma(a) - (a - 1) * (digamma(a) - digamma(b))
    if law.family is BETA:
        logs = [digamma(own) - digamma(a + b) for own in (a, b)]
        return logs, sp.loggamma(a) + sp.loggamma(b) - sp.loggamma(a + b) - (a - 1) * logs[0] - (b - 1) * logs[1]
    shape, rate = (a / 2, b / 2) if law is INVERSE_CHI_SQUARED else (a, b)
    sign = 1 if law.family is GAMMA else -1
    entropy = shape + sp.loggamma(shape) - sign * sp.log(rate) + (sign - shape) * digamma(shape)
    return [sign * (digamma(shape) - sp.log(rate)), shape / rate], entropy
