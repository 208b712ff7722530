"""Text to syntax tree, by the grammar in grammars/vmp.lark."""

import math
import re
import unicodedata
from collections import deque
from collections.abc import Iterator
from functools import cache, lru_cache
from typing import Any

from lark import Lark, Token, UnexpectedCharacters, UnexpectedToken, v_args
from lark.exceptions import VisitError
from lark.lark import PostLex
from lark.tree import Meta, Tree
from lark.visitors import Transformer_NonRecursive

from vmpdsl import limits, resources
from vmpdsl.language import habits
from vmpdsl.language import syntax as s
from vmpdsl.language.known import FUNCTIONS, IN_DENSITIES
from vmpdsl.language.source import Diagnostic, Source, Span, SpecError, fault

_RECOVERED_CHARACTERS = 20_000  # a longer spec is not parsed again after a fault
_RECOVERED_FAULTS = 20
_CLOSING = {"(": ")", "[": "]"}
_STATEMENT_FORMS = "A statement is 'x ~ Fragment(...)', 'name = ...', 'data a, b' or 'density ...'."


@lru_cache(maxsize=16)  # a fit compiles its spec again for each choice of constants
def parse(source: Source) -> s.Program:
    if len(source.text) > limits.SPEC_CHARACTERS:
        raise fault(
            Span(source, 0, 1),
            f"the spec is longer than the limit of {limits.SPEC_CHARACTERS:,} characters",
            "Check that this file is the model, not the data.",
        )
    text = habits.plain(source.text)
    found: list[Diagnostic] = []
    while True:
        try:
            program = _parse(source, text)
        except SpecError as error:
            # Blank the line and go on, unless its brackets tie it to others.
            (diagnostic,) = error.diagnostics
            start = text.rfind("\n", 0, diagnostic.span.start) + 1
            line = text[start:].partition("\n")[0]
            if advice := habits.advice(line):
                diagnostic = Diagnostic(Span(source, start + advice[0], start + advice[1]), *advice[2:])
            if not found or line.strip() != "}":
                found.append(diagnostic)
            is_alone = _is_balanced(text[:start]) and (_is_balanced(line) or "never closed" in diagnostic.cause)
            if line.strip() and is_alone and len(text) < _RECOVERED_CHARACTERS and len(found) < _RECOVERED_FAULTS:
                text = text[:start] + " " * len(line) + text[start + len(line) :]
                continue
        if found:
            raise SpecError(found)
        return program


def _is_balanced(text: str) -> bool:
    code = re.sub("#.*", "", text)
    return all(code.count(opening) == code.count(closing) for opening, closing in _CLOSING.items())


def _parse(source: Source, text: str) -> s.Program:
    try:
        tree = _parser().parse(text)
        return s.Program(source, tuple(_Builder(source, tree).transform(tree).children))
    except _BracketError as error:
        raise fault(_span(source, error.args[0]), *error.args[1:]) from None
    except UnexpectedCharacters as error:
        span = Span(source, error.pos_in_stream or 0, (error.pos_in_stream or 0) + 1)
        if error.char in "\ufffd\0":
            raise fault(span, "this is not UTF-8 text", "Save the spec as UTF-8.") from None
        raise fault(span, f"{error.char!r} has no meaning here", _STATEMENT_FORMS) from None
    except UnexpectedToken as error:
        try:  # a bracket left open on an earlier line is the likelier cause
            deque(_parser().lex(text), maxlen=0)
        except _BracketError as bracket:
            if bracket.args[0].line < error.line:
                raise fault(_span(source, bracket.args[0]), *bracket.args[1:]) from None
        except UnexpectedCharacters:
            pass
        raise _unexpected(source, error) from None
    except VisitError as error:
        raise error.orig_exc from None


@cache
def _parser() -> Lark:
    grammar = (resources.folder("grammars") / "vmp.lark").read_text(encoding="utf-8")
    return Lark(grammar, parser="lalr", lexer="basic", postlex=_Brackets(), propagate_positions=True)


def _span(source: Source, place: Token | Meta) -> Span:
    return Span(source, place.start_pos or 0, place.end_pos or 0)


def _unexpected(source: Source, error: UnexpectedToken) -> SpecError:
    span = _span(source, error.token)
    if error.token.type in ("$END", "_END"):
        if error.token.type == "$END":
            span = Span(source, span.end, span.end)
        remedy = "Finish it on this line, or put brackets round a part that runs over several."
        if "TILDE" in error.expected:
            remedy = _STATEMENT_FORMS
        return fault(span, "the statement ends too early", remedy)
    if error.token.type in ("DATA", "DENSITY"):
        return fault(span, f"'{error.token}' can only start a statement", "Choose another name.")
    remedy = _STATEMENT_FORMS
    if error.token.type == "COMPARE":
        remedy = "A comparison stands in brackets of its own, as in (x == 0) * a or (0 < x) * (x < 1)."
    elif error.token.type in ("NAME", "NUMBER") and "STAR" in error.expected and not _starts_statement(span):
        remedy = "Put an operator such as '*', a comma or a ';' before it."
    elif "NUMBER" in error.expected and "DATA" not in error.expected:
        remedy = "A name, a number or a bracket belongs here."
    return fault(span, f"'{error.token}' is not expected here", remedy)


def _starts_statement(span: Span) -> bool:
    """Whether only one name stands before this place on its line."""
    return re.fullmatch(r"\s*\w+\s*", span.source.text[span.start - span.column + 1 : span.start]) is not None


class _BracketError(Exception):
    """Carries a token, a cause and a remedy out of the lexer, which does not know the source."""


class _Brackets(PostLex):
    """Checks that brackets balance, and drops the newlines inside them."""

    def process(self, stream: Iterator[Token]) -> Iterator[Token]:
        opened: list[Token] = []
        for token in stream:
            if opened and token == "\n":
                continue
            if opened and token in (";", "~"):
                break
            if token in _CLOSING:
                opened.append(token)
                if len(opened) > limits.NESTING:
                    cause = f"brackets are nested more than {limits.NESTING} deep"
                    raise _BracketError(token, cause, "Give the inner parts names of their own.")
            elif token in _CLOSING.values():
                if not opened:
                    raise _BracketError(token, f"'{token}' closes nothing", "Remove it, or open it.")
                if _CLOSING[opened[-1]] != token:
                    break
                opened.pop()
            yield token
        if opened:
            last = opened[-1]
            raise _BracketError(last, f"'{last}' is never closed", f"Add '{_CLOSING[last]}'.")


@v_args(meta=True)
class _Builder(Transformer_NonRecursive[Token, Any]):
    """One method for each rule of the grammar."""

    def __init__(self, source: Source, tree: Tree[Token]) -> None:
        super().__init__(visit_tokens=False)
        self._source = source
        self._densities = [own.meta for own in tree.children if isinstance(own, Tree) and own.data == "density"]
        self._depths: dict[int, int] = {}

    def _at(self, place: Token | Meta) -> Span:
        return _span(self._source, place)

    def _nested(self, expr: s.Expr) -> s.Expr:
        """Refuses a tree too deep for the recursive stages that follow."""
        depth = 1 + max(self._depths.get(id(child), 0) for child in expr.children)
        if depth > 2 * limits.NESTING:
            raise fault(expr.span, "the expression is nested too deeply", "Give its parts names of their own.")
        self._depths[id(expr)] = depth
        return expr

    def _word(self, token: Token) -> s.Name:
        return s.Name(self._at(token), unicodedata.normalize("NFKC", re.sub("(?<!_)[ᵢⱼₖ]+$", r"_\g<0>", token)))

    def _name(self, token: Token) -> s.Name:
        word = self._word(token)
        stem, _, suffix = word.name.rpartition("_")
        if stem and suffix and set(suffix) <= set(s.PLATES):
            return self._indexed(s.Name(word.span, stem), suffix, word.span)
        return word

    def _indexed(self, name: s.Name, indices: str, span: Span) -> s.Name:
        plates = "".join(sorted(name.plates + indices))
        if len(set(plates)) < len(plates):
            raise fault(span, f"'{name.name}' has the same index twice", "Use each of i, j and k once at most.")
        return s.Name(span, name.name, plates)

    def number(self, meta: Meta, children: list[Token]) -> s.Expr:
        value = float(children[0])
        if math.isinf(value):
            raise fault(self._at(meta), "this number is too large", "Keep numbers below 1e308.")
        return s.Number(self._at(meta), value)

    def name(self, meta: Meta, children: list[Token]) -> s.Expr:
        return self._name(children[0])

    def names(self, meta: Meta, children: list[Token]) -> tuple[s.Name, ...]:
        return tuple(map(self._name, children))

    def vector(self, meta: Meta, children: list[s.Expr]) -> s.Expr:
        return self._nested(s.Vector(self._at(meta), tuple(children)))

    def sum(self, meta: Meta, children: list[Any]) -> s.Expr:
        return self._nested(s.Chain(self._at(meta), tuple(children[::2]), "".join(children[1::2])))

    product = sum

    def power(self, meta: Meta, children: list[s.Expr]) -> s.Expr:
        return self._nested(s.Chain(self._at(meta), tuple(children), "^"))

    def comparison(self, meta: Meta, children: list[Any]) -> s.Expr:
        return self._nested(s.Comparison(self._at(meta), children[0], str(children[1]), children[2]))

    def signed(self, meta: Meta, children: list[Any]) -> Any:
        sign, operand = children
        return operand if sign == "+" else self._nested(s.Negate(self._at(meta), operand))

    def range(self, meta: Meta, children: list[s.Expr]) -> tuple[s.Expr, ...]:
        return tuple(children)

    def subscript(self, meta: Meta, children: list[Any]) -> s.Expr:
        span = self._at(meta)
        base: s.Expr = children[0]
        for index in children[1:]:
            if isinstance(index, s.Name) and str(index) in tuple(s.PLATES):
                if not isinstance(base, s.Name):
                    raise fault(index.span, "a plate index must follow a name", "Write it first, as in zeta[i, 1:L].")
                base = self._indexed(base, index.name, span)
            else:
                bounds = index if isinstance(index, tuple) else (index,)
                base = self._nested(s.Select(span, base, *bounds))
        return base

    def call(self, meta: Meta, children: list[s.Expr]) -> s.Expr:
        span = self._at(meta)
        function, *arguments = children
        if not isinstance(function, s.Name | s.Select) or s.head(function) is None:
            raise fault(span, f"'{function}' is not a function", "Write '*' to multiply.")
        if len(arguments) != 1 and str(function) in habits.FUNCTIONS:
            raise fault(function.span, f"'{function}' is not a built-in function", habits.FUNCTIONS[str(function)])
        is_built_in = str(function) in FUNCTIONS or (str(function) in IN_DENSITIES and self._is_in_density(span))
        if not 1 <= len(arguments) <= 2 - is_built_in:
            takes = "it takes one" if is_built_in else "a function takes one or two"
            raise fault(
                span,
                f"'{function}' is given {len(arguments)} arguments, and {takes}",
                "Write a sum of functions with fewer arguments each. A distribution goes after '~'.",
            )
        if is_built_in:
            return self._nested(s.Math(span, str(function), arguments[0]))
        argument = s.Pair(span, *arguments) if len(arguments) == 2 else arguments[0]
        return self._nested(s.Call(span, function, argument))

    def _is_in_density(self, span: Span) -> bool:
        return any(own.start_pos <= span.start < own.end_pos for own in self._densities)

    def keyword(self, meta: Meta, children: list[Any]) -> s.Argument:
        return s.Argument(children[1], self._word(children[0]))

    def _target(self, expr: s.Expr) -> tuple[s.Name, s.Expr | None]:
        if isinstance(expr, s.Name):
            return expr, None
        if isinstance(expr, s.Select) and isinstance(expr.base, s.Name):
            if expr.last is not None and expr.first == s.Number(expr.span, 1.0):
                return expr.base, expr.last
            if expr.last is None and isinstance(expr.first, s.Name):
                remedy = f"Only i, j and k are plate indices. Write {expr.base}_i, or for a vector {expr.base}[1:n]."
                raise fault(expr.first.span, f"'{expr.first}' is not a plate index", remedy)
            raise fault(
                expr.span,
                f"a statement must define the whole of '{expr.base.name}'",
                f"Write {expr.base}[1:n]; an argument such as [1, 10] can differ by element.",
            )
        name = s.head(expr)
        if isinstance(expr, s.Math) and expr.function == "log":
            remedy = (
                f"If {expr} is normal, write {expr.argument} ~ LogNormal(mean, variance); or add a column of the logs."
                " For a log link, put its inverse on the right, as in Poisson(exp(...))."
            )
            raise fault(expr.span, "only a name can stand on the left, and not its log", remedy)
        if name and name.name == "logit":
            raise fault(
                expr.span,
                "a link cannot stand on the left",
                "Put its inverse on the right, as in Bernoulli(logistic(...)) or Poisson(exp(...)).",
            )
        remedy = f"Write {name} alone." if name else "Write a name such as x, zeta_i or psi[1:L]."
        raise fault(expr.span, f"'{expr}' cannot stand on the left of a statement", remedy)

    def draw(self, meta: Meta, children: list[Any]) -> s.Draw:
        arguments = tuple(a if isinstance(a, s.Argument) else s.Argument(a) for a in children[2:])
        return s.Draw(self._at(meta), *self._target(children[0]), self._word(children[1]), arguments)

    def definition(self, meta: Meta, children: list[s.Expr]) -> s.Definition:
        target, size = self._target(children[0])
        if size is not None:
            remedy = f"Write {target} alone: it takes the length of the right-hand side."
            raise fault(children[0].span, "a named expression takes no range", remedy)
        return s.Definition(target, children[1])

    def data(self, meta: Meta, children: list[tuple[s.Name, ...]]) -> s.Data:
        return s.Data(children[0])

    def density(self, meta: Meta, children: list[Any]) -> s.Density:
        parameters = children[2] if len(children) == 4 else ()
        return s.Density(self._word(children[0]), self._name(children[1]), parameters, children[-1])
