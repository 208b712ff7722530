"""The formulas of a likelihood over a predictor, in the paper's form η = C V ζ̃ for each cell."""

from __future__ import annotations

import sympy as sp

from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.compiler.separate import degree
from vmpdsl.language.known import ONE, Column, Known
from vmpdsl.symbolic.notation import ROW, Math, average, dot, joined, kron, trace, transposed, vec
from vmpdsl.symbolic.sheet import Entry, Sheet

_WEIGHTS = r"\tilde{\boldsymbol{\zeta}}_{#}"


class PredictorFormulas:
    def __init__(self, sheet: Sheet) -> None:
        self._sheet, self._cell = sheet, sheet.plates
        notation = sheet.notation
        self._terms = sheet.schedule.terms(sheet.binding)
        self._scores = list(dict.fromkeys(term.score for term in self._terms if term.score))
        self.y = sheet.known(Known.of(Column(sheet.binding.statement.target)))
        self.eta = notation.symbol(("eta",), Math("eta_r", r"\eta_r"), ROW)
        self.mean = notation.symbol(("row mean",), Math("m_r", "m_r"), ROW)
        self.variance = notation.symbol(("row variance",), Math("v_r", "v_r"), ROW, positive=True)
        self._squares: sp.Symbol | None = None  # a cell's residual sum of squares, once a formula has needed it

    def _matrix(self, kind: str, text: str, latex: str, *key: str, expected: bool = False) -> sp.Symbol:
        """In the labels, '#' is the cell's index."""
        label = Math(text.replace("_#", f"_{self._cell}" if self._cell else ""), latex.replace("#", self._cell))
        return self._sheet.notation.matrix((kind, *key), label.expected if expected else label, self._cell)

    def expectation(self, expr: sp.Expr, free: tuple[sp.Symbol, ...] = ()) -> sp.Expr:
        """Over the predictor too: exactly for a quadratic, and otherwise left as an integral."""
        terms = []
        for term in sp.Add.make_args(self._sheet.expectation(expr, free)):
            outside, inside = term.as_independent(self.eta, *free, as_Add=False)
            for part in sp.Add.make_args(inside):
                factor, part = part.as_independent(self.eta, *free, as_Add=False)
                if part.has(*free) or degree(part, self.eta) > 2:
                    terms.append(outside * factor * average(part))
                else:
                    terms.append(
                        outside * factor * (part.subs(self.eta, self.mean) + part.diff(self.eta, 2) * self.variance / 2)
                    )
        return sp.Add(*terms)

    def by_cell(self, expressions: list[sp.Expr]) -> tuple[list[sp.Expr], str]:
        """Sums over a cell's rows as its count and its residual sum of squares, where that is all they need."""
        sheet, mark = self._sheet, sp.Dummy()
        marked = [sp.expand(e.subs(self.variance, mark - (self.y - self.mean) ** 2)) for e in expressions]
        if any(degree(e, mark) > 1 or sheet.notation.varying(e.subs(mark, 1), ROW) for e in marked):
            return expressions, ROW
        count = sheet.notation.symbol(("count",), self._label("T"), self._cell)
        squares = self._squares = sheet.notation.symbol(("squares",), self._label("R"), self._cell)
        sheet.define(count, "the number of rows in the cell")
        return [count * e.subs(mark, 0) + squares * e.diff(mark) for e in marked], self._cell

    def _label(self, letter: str) -> Math:
        return Math(f"{letter}_{self._cell}".rstrip("_"), f"{letter}_{{{self._cell}}}")

    def messages(self, precision: sp.Expr, linear: sp.Expr) -> None:
        """From each row's w and h."""
        sheet, notation, cell = self._sheet, self._sheet.notation, self._cell
        design = self._matrix("design", "C_#", r"\mathbf{C}_{#}")
        weights = self._matrix("weights", "z_#", _WEIGHTS, expected=True)
        products = self._matrix("weight products", "z_# z_#'", rf"{_WEIGHTS}{_WEIGHTS}^{{\top}}", expected=True)
        coefficients = self._matrix("coefficients", "V", r"\mathbf{V}", expected=True)
        target = notation.entries[self.y].meaning[1]
        data = self._matrix("data", f"{target}_#", r"\mathbf{y}_{#}")
        self._describe(design)

        if not notation.varying(precision, ROW) and sp.expand(linear - precision * self.y) == 0:
            scale, gram, pulled = precision, transposed(design) * design, transposed(design) * data
        else:
            for letter, value in (("w", precision), ("h", linear)):
                sheet.define(notation.symbol((f"row {letter}",), Math(f"{letter}_r", f"{letter}_r"), ROW), value)
            rows = sheet.define(self._matrix("W", "W_#", r"\mathbf{W}_{#}"), "the diagonal matrix of the cell's w")
            heights = sheet.define(self._matrix("h", "h_#", r"\mathbf{h}_{#}"), "the vector of the cell's h")
            scale, gram, pulled = sp.S.One, transposed(design) * rows * design, transposed(design) * heights

        if latents := [term.coefficient for term in self._terms if term.coefficient]:
            stacked = Math("vec(V)", r"\operatorname{vec}\mathbf{V}")
            square = stacked.within("vec(# #')", r"\operatorname{vec}\{#\,(#)^{\top}\}")
            first, second = (kron(weights, pulled), kron(products, gram)) if self._scores else (pulled, gram)
            entries = [
                Entry(stacked, notation.matrix(("vec V",), stacked.expected), scale * first),
                Entry(square, notation.matrix(("vec V squared",), square.expected), -scale * vec(second) / 2),
            ]
            names = list(dict.fromkeys(latent.name for latent in latents))
            shared = "".join(
                index for index in cell if all(index in sheet.schedule.spec.variables[n].plates for n in names)
            )
            sheet.send(COEFFICIENTS, joined([sheet.label(name) for name in names]), entries, shared, cell)
        for node in dict.fromkeys(sheet.schedule.node_of[score.name].name for score in self._scores):
            self._to_scores(node, scale, pulled)

        left, right = (self._matrix("column", f"V[{n}]", rf"\mathbf{{v}}_{n}", n, expected=True) for n in "lm")
        between = self._matrix(
            "column covariance", "Cov(V[m], V[l])", r"\operatorname{Cov}(\mathbf{v}_m, \mathbf{v}_l)"
        )
        whole = self._matrix("H", "H_#", r"\mathbf{H}_{#}")
        entry = notation.symbol(("H entry",), notation(whole).within("#[l,m]", "(#)_{lm}"), cell)
        sheet.define(entry, dot(left, gram * right) + trace(gram * between))
        sent = [e.coefficient for message in sheet.messages for e in message.entries]
        used = sp.Tuple(*sent, sheet.elbo[0] if sheet.elbo else 0)
        if self._squares is not None and used.has(self._squares):
            explained = dot(data, design * coefficients * weights)
            sheet.define(self._squares, dot(data, data) - 2 * explained + trace(products * whole))
        if used.has(self.mean, self.variance, self.eta) or scale == 1:
            row = notation.matrix(("design row",), Math("c_r", r"\mathbf{c}_r"), ROW)
            spread = notation.matrix(
                ("row products",),
                Math("E[V' c_r c_r' V]", r"\mathrm{E}(\mathbf{V}^{\top}\mathbf{c}_r\mathbf{c}_r^{\top}\mathbf{V})"),
                ROW,
            )
            sheet.define(row, "row r of the cell's design matrix, as a column")
            sheet.define(self.mean, dot(row, coefficients * weights))
            sheet.define(self.variance, trace(products * spread) - self.mean**2)

    def _to_scores(self, node: str, scale: sp.Expr, pulled: sp.Expr) -> None:
        sheet, notation = self._sheet, self._sheet.notation
        own = [score for score in self._scores if sheet.schedule.node_of[score.name].name == node]
        label = joined([sheet.label(name) for name in dict.fromkeys(score.name for score in own)])
        mark = "psi" if len(own) == len(self._scores) else str(self._scores.index(own[0]) + 1)
        below = r"\psi" if mark == "psi" else f"({mark})"
        columns = self._matrix("score columns", f"V_{mark}", rf"\mathbf{{V}}_{{{below}}}", node, expected=True)
        block = self._matrix("score block", f"H_{mark}_#", rf"\mathbf{{H}}_{{{below},#}}", node)
        cross = self._matrix("score cross", f"g_{mark}_#", rf"\mathbf{{g}}_{{{below},#}}", node)
        sheet.define(columns, "the mean of the columns of V that these scores multiply")
        sheet.define(block, "the block of H for these scores")
        others = "the first column of H" if mark == "psi" else "the other columns of H, times their weights' means"
        sheet.define(cross, f"these scores' rows of {others}")
        vector = label.within("(#)") if len({score.name for score in own}) > 1 else label
        square = vector.outer_square
        entries = [
            Entry(
                vector,
                notation.matrix(("score vector", node), vector.expected),
                sp.Mul(scale, transposed(columns) * pulled - cross, evaluate=scale == 1),
            ),
            Entry(square, notation.matrix(("scores squared", node), square.expected), -scale * vec(block) / 2),
        ]
        sheet.send(node, label, entries, "".join(sheet.place(score)[2] for score in own), self._cell)

    def _describe(self, design: sp.Symbol) -> None:
        sheet = self._sheet
        blocks = dict.fromkeys(_block(term.multiplier, term.coefficient) for term in self._terms)
        columns = [[t.coefficient for t in self._terms if t.score == score] for score in (None, *self._scores)]
        texts = [
            " and ".join(sheet.place(x)[1].text if x else "a fixed 1" for x in column) or "0" for column in columns
        ]
        sheet.define(design, f"the cell's design matrix, with the columns `{'; '.join(blocks) or 'none'}`")
        vector = self._matrix("weights vector", "z_#", _WEIGHTS)
        sheet.define(
            vector, f"the vector `({', '.join(['1', *(sheet.place(score)[1].text for score in self._scores)])})`"
        )
        matrix = self._matrix("coefficient matrix", "V", r"\mathbf{V}")
        sheet.define(
            matrix,
            "a column for each entry of that vector, holding the coefficients that it multiplies:"
            f" `{'; '.join(texts)}`",
        )


def _block(factor: Known, coefficient: Latent | None) -> str:
    if coefficient is None or coefficient.argument is None:
        return str(factor)
    return (
        f"spline({coefficient.argument})" if factor == ONE else f"{factor.operand()} * spline({coefficient.argument})"
    )
