"""Finds the faults that a first fault would hide, by compiling the spec again without it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from dataclasses import replace

from vmpdsl.compiler.spec import BUILT_IN, VALUE
from vmpdsl.errors import Error
from vmpdsl.language import syntax as s
from vmpdsl.language.source import Diagnostic, Span, SpecError

_ROUNDS = 4
_MOST_STATEMENTS = 200


def with_further_faults(
    error: SpecError, program: s.Program, compile_program: Callable[[s.Program], object]
) -> SpecError:
    found = latest = error.diagnostics
    lost: set[str] = set()  # a fault about one of these names may be only an echo of its statement's absence
    for _ in range(_ROUNDS if len(program.statements) <= _MOST_STATEMENTS else 0):
        sound = [st for st in program.statements if not any(_holds(st, d) for d in latest)]
        kept = _pruned(sound, set().union(*map(_used, program.statements)))
        removed = [st for st in program.statements if st not in kept]
        columns = {name for st in kept if isinstance(st, s.Data) for name in _defined(st)}
        lost |= {name for st in removed for name in (*_defined(st), *(_used(st) & columns))}
        if not removed or not kept:
            break
        try:
            compile_program(program := replace(program, statements=tuple(kept)))
            break
        except SpecError as further:
            latest = further.diagnostics
            found = found + [d for d in latest if not d.is_of_whole and not _mentions(d, lost)]
        except Error:
            break
    return SpecError(found)


def _mentions(diagnostic: Diagnostic, names: set[str]) -> bool:
    span = diagnostic.span
    words = re.findall(r"\w+", span.source.text[span.start : span.end]) + re.findall(r"'(\w+)", diagnostic.cause)
    return any(word in names or word.rpartition("_")[0] in names for word in words)


def _spans(statement: s.Statement) -> Iterator[Span]:
    match statement:
        case s.Draw():
            yield statement.span
        case s.Definition():
            yield from (statement.target.span, statement.value.span)
        case s.Density():
            yield from (statement.name.span, statement.body.span)
        case s.Data():
            yield from (column.span for column in statement.columns)


def _holds(statement: s.Statement, diagnostic: Diagnostic) -> bool:
    spans = list(_spans(statement))
    return spans[0].start <= diagnostic.span.start < spans[-1].end


def _defined(statement: s.Statement) -> list[str]:
    if isinstance(statement, s.Data):
        return [column.name for column in statement.columns]
    return [statement.name.name if isinstance(statement, s.Density) else statement.target.name]


def _used(statement: s.Statement) -> set[str]:
    match statement:
        case s.Draw():
            parts = [
                statement.fragment,
                *(a.value for a in statement.arguments),
                *([statement.size] if statement.size else []),
            ]
        case s.Definition():
            parts = [statement.value]
        case s.Density():
            parts = [statement.body]
        case _:
            parts = []
    return {name.name for part in parts for name in part.names()}


def _pruned(statements: list[s.Statement], once_used: set[str]) -> list[s.Statement]:
    """Without the statements that only the removed ones used."""
    columns = {VALUE, *(name for st in statements if isinstance(st, s.Data) for name in _defined(st))}
    while True:
        needed = {*BUILT_IN, *columns}.union(*map(_used, statements))
        kept = [st for st in statements if (once_used - needed).isdisjoint(_defined(st))]
        if len(kept) == len(statements):
            return kept
        statements = kept
