"""Reads `Phi(...)` of a predictor as the probit link. Of a column alone, it is a function of the spec's own."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from vmpdsl.compiler.spec import TIME, VALUE
from vmpdsl.language import syntax as s

PROBIT = "Phi"


def with_probits(program: s.Program) -> s.Program:
    """Only a whole argument of a statement can be a link."""
    statements = program.statements
    if PROBIT not in program.source.text:
        return program
    if any(isinstance(own, s.Draw | s.Definition) and own.target.name == PROBIT for own in statements):
        return program
    known = {TIME, VALUE, "pi", *(name.name for own in statements if isinstance(own, s.Data) for name in own.columns)}
    definitions = [own for own in statements if isinstance(own, s.Definition)]
    while more := {own.target.name for own in definitions if _is_known(own.value, known)} - known:
        known |= more

    def linked(expr: s.Expr) -> s.Expr:
        is_call = isinstance(expr, s.Call) and str(expr.function) == PROBIT and not isinstance(expr.argument, s.Pair)
        is_link = is_call and not _is_known(expr.children[1], known)
        return s.Math(expr.span, PROBIT, expr.children[1]) if is_link else expr

    def rewritten(own: s.Statement) -> s.Statement:
        if isinstance(own, s.Draw):
            return replace(own, arguments=tuple(replace(x, value=linked(x.value)) for x in own.arguments))
        return replace(own, value=linked(own.value)) if isinstance(own, s.Definition) else own

    return replace(program, statements=tuple(map(rewritten, statements)))


def _is_known(expr: s.Expr, known: Collection[str]) -> bool:
    return all(name.name in known for name in expr.names())
