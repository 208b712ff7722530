"""Symbols that know what they stand for, and how expressions of them print."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import sympy as sp
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter

ROW = "r"


@dataclass(frozen=True)
class Math:
    """One piece of mathematics in both spellings."""

    text: str
    latex: str

    def within(self, text: str, latex: str | None = None) -> Math:
        """Puts it in the place of each '#'."""
        return Math(text.replace("#", self.text), (text if latex is None else latex).replace("#", self.latex))

    @property
    def expected(self) -> Math:
        return self.within("E[#]", r"\mathrm{E}(#)")

    @property
    def outer_square(self) -> Math:
        """A Gaussian vector's second statistic."""
        return self.within("vec(# #')", r"\operatorname{vec}({#}\,{#}^{\top})")


def joined(parts: list[Math], text: str = ", ", latex: str = r",\ ") -> Math:
    return Math(text.join(part.text for part in parts), latex.join(part.latex for part in parts))


@dataclass(frozen=True)
class Gloss:
    meaning: tuple[Any, ...]  # a kind, and what picks one of that kind out
    label: Math
    scope: frozenset[str]  # the indices that it varies with


def _operator(name: str, text: str, latex: str, scalar: bool = False) -> Any:
    return type(name, (sp.Function,), {"spelling": Math(text, latex), **({"is_commutative": True} if scalar else {})})


transposed = _operator("transposed", "#1'", r"{#1}^{\top}")
inverse = _operator("inverse", "inv(#1)", r"\left(#1\right)^{-1}")
vec = _operator("vec", "vec(#1)", r"\operatorname{vec}\left\{#1\right\}")
kron = _operator("kron", "kron(#1, #2)", r"#1 \otimes \left(#2\right)")
blockdiag = _operator("blockdiag", "blockdiag(#1, #2)", r"\operatorname{blockdiag}\left\{#1,\ #2\right\}")
trace = _operator("trace", "tr(#1)", r"\operatorname{tr}\left\{#1\right\}", scalar=True)
dot = _operator("dot", "#1' #2", r"{#1}^{\top} #2", scalar=True)
logdet = _operator("logdet", "log|#1|", r"\log\left|#1\right|", scalar=True)
average = _operator("average", "E[#1]", r"\mathrm{E}\left\{#1\right\}", scalar=True)
_OTHERS = {
    "logistic": Math("logistic(#1)", r"\operatorname{logistic}\left(#1\right)"),
    "softplus": Math("log(1 + exp(#1))", r"\log\left\{1 + \exp\left(#1\right)\right\}"),
    "loggamma": Math("lgamma(#1)", r"\log\Gamma\left(#1\right)"),
    "Phi": Math("Phi(#1)", r"\Phi\left(#1\right)"),
    "log_Phi": Math("log(Phi(#1))", r"\log\Phi\left(#1\right)"),
    "is_equal": Math("(#1 == #2)", r"\left[#1 = #2\right]"),
    "is_not_equal": Math("(#1 != #2)", r"\left[#1 \neq #2\right]"),
    "is_less": Math("(#1 < #2)", r"\left[#1 < #2\right]"),
    "is_less_equal": Math("(#1 <= #2)", r"\left[#1 \leq #2\right]"),
    "is_greater": Math("(#1 > #2)", r"\left[#1 > #2\right]"),
    "is_greater_equal": Math("(#1 >= #2)", r"\left[#1 \geq #2\right]"),
    "polygamma": Math("digamma(#2)", r"\operatorname{digamma}\left(#2\right)"),
}


def _spelled(printer: Any, expr: sp.Expr, spelling: str) -> str | None:
    known = getattr(expr, "spelling", None) or _OTHERS.get(type(expr).__name__)
    if known is None:
        return None
    first, *parts = getattr(known, spelling).split("#")
    return first + "".join(printer._print(expr.args[int(part[0]) - 1]) + part[1:] for part in parts)


class _Text(StrPrinter):
    entries: dict[sp.Symbol, Gloss]

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        text = self.entries[symbol].label.text
        return f"({text})" if " " in text and not text.startswith("E[") else text

    def _print_Function(self, expr: sp.Expr) -> str:
        return _spelled(self, expr, "text") or super()._print_Function(expr)

    def _print_Float(self, number: sp.Float) -> str:
        return f"{float(number):.12g}"


class _Latex(LatexPrinter):
    entries: dict[sp.Symbol, Gloss]

    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        return f"{{{self.entries[symbol].label.latex}}}"

    def _print_Function(self, expr: sp.Expr, exp: str | None = None) -> str:
        if (spelled := _spelled(self, expr, "latex")) is None:
            return super()._print_Function(expr, exp)
        return spelled if exp is None else rf"\left[{spelled}\right]^{{{exp}}}"


class Notation:
    def __init__(self) -> None:
        self.entries: dict[sp.Symbol, Gloss] = {}
        self._symbols: dict[tuple[Any, ...], sp.Symbol] = {}
        self._printers = _Text(), _Latex()
        for printer in self._printers:
            printer.entries = self.entries

    def symbol(self, meaning: tuple[Any, ...], label: Math, scope: str = "", **assumptions: bool) -> sp.Symbol:
        if meaning not in self._symbols:
            symbol = self._symbols[meaning] = sp.Symbol(f"s{len(self._symbols):05}", **(assumptions or {"real": True}))
            self.entries[symbol] = Gloss(meaning, label, frozenset(scope))
        return self._symbols[meaning]

    def matrix(self, meaning: tuple[Any, ...], label: Math, scope: str = "") -> sp.Symbol:
        return self.symbol(meaning, label, scope, commutative=False)

    def varying(self, expr: sp.Expr, indices: str) -> list[sp.Symbol]:
        return [symbol for symbol in expr.free_symbols if not self.entries[symbol].scope.isdisjoint(indices)]

    def __call__(self, expr: Any) -> Math:
        expr = sp.S.One * expr
        text, latex = (printer.doprint(expr) for printer in self._printers)
        return Math(text.replace("**", "^").replace("*", " "), latex)

    def summed(self, expr: sp.Expr, indices: str) -> Math:
        """Σ over some indices, with the factors that do not vary in front."""
        expr = sp.S.One * expr
        if expr == 0 or not indices:
            return self(expr)
        inside = [f for f in sp.Mul.make_args(expr) if not f.is_commutative or self.varying(f, indices)]
        outside, body = sp.Mul(*(f for f in sp.Mul.make_args(expr) if f not in inside)), sp.Mul(*inside)
        if outside in (1, -1):
            front = Math("", "") if outside == 1 else Math("-", "-")
        else:
            front = self(outside).within("(#) ", r"\left(#\right)") if outside.is_Add else self(outside).within("# ")
        shown = self(body).within("(#)", r"\left[#\right]") if body.is_Add else self(body)
        return joined([front, Math(f"sum_{indices} ", rf"\sum_{{{','.join(indices)}}} "), shown], "", "")
