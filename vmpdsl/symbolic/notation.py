"""Symbols that know what they stand for, and how expressions of them print."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

from vmpdsl.compiler.functions import INDICATORS
from vmpdsl.symbolic import typeset


@dataclass(frozen=True)
class Math:
    """One piece of mathematics in both spellings."""

    text: str
    latex: str
    inner: Math | None = None  # what it is the expectation of

    def within(self, text: str, latex: str | None = None) -> Math:
        """Puts it in the place of each '#'."""
        return Math(text.replace("#", self.text), (text if latex is None else latex).replace("#", self.latex))

    @property
    def expected(self) -> Math:
        return Math(f"E[{self.text}]", rf"\mathrm{{E}}\left[{self.latex}\right]", self)

    @property
    def variance(self) -> Math:
        return self.within("Var[#]", r"\mathrm{Var}\left[#\right]")

    @property
    def covariance(self) -> Math:
        return self.within("Cov[#]", r"\mathrm{Cov}\left[#\right]")

    @property
    def outer_square(self) -> Math:
        return self.within("# #'", r"{#}\,{#}^{\top}")

    @property
    def bracketed(self) -> Math:
        return self.within("(#)", r"\left(#\right)")

    @property
    def operand(self) -> Math:
        """In brackets, if it would otherwise run into its neighbours in a product."""
        depth = 0
        for character in self.text:
            depth += (character in "([") - (character in ")]")
            if not depth and character in " /-":
                return self.bracketed
        return self


def named(name: str, *indices: str, bold: bool = False) -> Math:
    """A name with some subscripts, each of them a name too."""
    indices = tuple(filter(None, indices))
    below = [index if set(index) <= set("ijk") else typeset.name(index) for index in indices]
    text = "_".join([name, "".join(indices)] if all(len(own) == 1 for own in indices) else [name, *indices])
    return Math(text if indices else name, typeset.name(name, *below, bold=bold))


def joined(parts: Iterable[Math], text: str = ", ", latex: str = r",\ ") -> Math:
    parts = list(parts)
    return Math(text.join(part.text for part in parts), latex.join(part.latex for part in parts))


def signed(terms: list[Math]) -> list[Math]:
    """The terms of a sum, each after the first with its sign."""
    first, *rest = terms or [Math("0", "0")]
    return [
        first,
        *(Math(f"- {own.text[1:]}", own.latex) if own.text.startswith("-") else own.within("+ #") for own in rest),
    ]


def added(terms: list[Math]) -> Math:
    return joined(signed(terms), " ", " ")


@dataclass(frozen=True)
class Gloss:
    meaning: tuple[Any, ...]  # a kind, and what picks one of that kind out
    label: Math
    scope: frozenset[str]  # the indices that it varies with


def _operator(name: str, text: str, latex: str, scalar: bool = False) -> Any:
    return type(name, (sp.Function,), {"spelling": Math(text, latex), **({"is_commutative": True} if scalar else {})})


transposed = _operator("transposed", "#1'", r"{#1}^{\top}")
inverse = _operator("inverse", "inv(#1)", r"\left(#1\right)^{-1}")
vec = _operator("vec", "vec(#1)", r"\operatorname{vec}\left(#1\right)")
kron = _operator("kron", "kron(#1, #2)", r"#1 \otimes \left(#2\right)")
blockdiag = _operator("blockdiag", "blockdiag(#1, #2)", r"\operatorname{blockdiag}\left(#1,\ #2\right)")
trace = _operator("trace", "tr(#1)", r"\operatorname{tr}\left(#1\right)", scalar=True)
dot = _operator("dot", "#1' #2", r"{#1}^{\top} #2", scalar=True)
average = _operator("average", "E[#1]", r"\mathrm{E}\left[#1\right]", scalar=True)
_OTHERS = {
    "logistic": Math("logistic(#1)", r"\operatorname{logistic}\left(#1\right)"),
    "softplus": Math("log(1 + exp(#1))", r"\log\left(1 + \exp\left(#1\right)\right)"),
    "loggamma": Math("lgamma(#1)", r"\log\Gamma\left(#1\right)"),
    "Phi": Math("Phi(#1)", r"\Phi\left(#1\right)"),
    "log_Phi": Math("log(Phi(#1))", r"\log\Phi\left(#1\right)"),
    "polygamma": Math("digamma(#2)", r"\operatorname{digamma}\left(#2\right)"),
} | {
    own.__name__: Math(f"(#1 {sign} #2)", rf"\left[#1 {typeset.comparison(sign)} #2\right]")
    for sign, own in INDICATORS.items()
}


class logdet(sp.Function):
    spelling, is_commutative = Math("log|#1|", r"\log\left|#1\right|"), True

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        """For a sum of matrices, each times a number."""
        (matrix,) = self.args
        terms = (own.diff(symbol).args_cnc() for own in sp.Add.make_args(matrix) if own.has(symbol))
        return sp.Add(*(sp.Mul(*numbers) * trace(inverse(matrix) * sp.Mul(*rest)) for numbers, rest in terms))


def without(operator: Any, expr: Any) -> sp.Expr:
    """With an operator of one argument taken off, wherever it stands."""
    return (sp.S.One * expr).replace(operator, lambda inside: inside)


def _spelled(printer: Any, expr: sp.Expr, spelling: str) -> str | None:
    known = getattr(expr, "spelling", None) or _OTHERS.get(type(expr).__name__)
    if known is None:
        return None
    first, *parts = getattr(known, spelling).split("#")
    return first + "".join(printer._print(expr.args[int(part[0]) - 1]) + part[1:] for part in parts)


class _Text(StrPrinter):
    labels: dict[sp.Symbol, Math]

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return self.labels[symbol].text

    def _print_Function(self, expr: sp.Expr) -> str:
        return _spelled(self, expr, "text") or super()._print_Function(expr)

    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.12g}"


class _Latex(LatexPrinter):
    labels: dict[sp.Symbol, Math]

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return f"{{{self.labels[symbol].latex}}}"

    def _print_Function(self, expr: sp.Expr, exp: str | None = None) -> str:
        if (spelled := _spelled(self, expr, "latex")) is None:
            return super()._print_Function(expr, exp)
        return spelled if exp is None else rf"\left[{spelled}\right]^{{{exp}}}"


class Notation:
    def __init__(self) -> None:
        self.entries: dict[sp.Symbol, Gloss] = {}
        self._symbols: dict[tuple[Any, ...], sp.Symbol] = {}

    def symbol(
        self, meaning: tuple[Any, ...], label: Math, scope: str = "", leads: bool = False, **assumptions: bool
    ) -> sp.Symbol:
        """One that `leads` is printed before the others in a product."""
        if meaning not in self._symbols:
            name = f"{'a' if leads else 's'}{len(self._symbols):05}"
            symbol = self._symbols[meaning] = sp.Symbol(name, **(assumptions or {"real": True}))
            self.entries[symbol] = Gloss(meaning, label, frozenset(scope))
        return self._symbols[meaning]

    def matrix(self, meaning: tuple[Any, ...], label: Math, scope: str = "") -> sp.Symbol:
        return self.symbol(meaning, label, scope, commutative=False)

    def varying(self, expr: sp.Expr, indices: str) -> list[sp.Symbol]:
        return [symbol for symbol in expr.free_symbols if not self.entries[symbol].scope.isdisjoint(indices)]

    def __call__(self, expr: Any, is_raw: bool = False) -> Math:
        """If `is_raw`, each expectation is shown as what it is the expectation of."""
        expr = without(average, expr) if is_raw else sp.S.One * expr
        labels = {symbol: self.entries[symbol].label for symbol in expr.free_symbols}
        labels = {symbol: (own.inner if is_raw else None) or own for symbol, own in labels.items()}
        if expr.is_Symbol:
            return labels[expr]
        text, latex = _Text(), _Latex()
        text.labels = latex.labels = {symbol: own.operand for symbol, own in labels.items()}
        return Math(text.doprint(expr).replace("**", "^").replace("*", " "), latex.doprint(expr))
