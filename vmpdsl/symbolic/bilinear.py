"""The formulas of a likelihood in which scores multiply coefficients, in the paper's form η = C V ζ̃ for each curve.

A *cell* is the rows that share every variable: a curve, or a visit. Here the formulas are sums over cells.
"""

from __future__ import annotations

import sympy as sp

from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.compiler.separate import degree
from vmpdsl.symbolic.letters import EACH, ROW
from vmpdsl.symbolic.linear import column_of
from vmpdsl.symbolic.notation import Math, dot, joined, kron, named, trace, transposed
from vmpdsl.symbolic.predictors import PredictorFormulas
from vmpdsl.symbolic.sheet import Message, Sheet


class BilinearFormulas(PredictorFormulas):
    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet)
        self._cell = sheet.plates
        self._scores = list(dict.fromkeys(term.score for term in self._terms if term.score))
        self._columns = [[x.coefficient for x in self._terms if x.score == score] for score in (None, *self._scores)]
        self._blocks = list(dict.fromkeys(column_of(term.multiplier, term.coefficient) for term in self._terms))
        names = list(dict.fromkeys(score.name for score in self._scores))
        own = sheet.labels.variable(names[0]) if len(names) == 1 else sheet.own("other design", *self._cell, bold=True)
        self._z = own.within("#~", r"\widetilde{#}") if len(names) == 1 else own
        self._c, self._v = (
            sheet.own("design matrix", *self._cell, bold=True),
            sheet.own("coefficient matrix", bold=True),
        )
        self._y = named(sheet.binding.statement.target, *self._cell, bold=True)
        self._squares = sheet.notation.symbol(("squares",), sheet.own("squares", *self._cell).expected, self._cell)
        self._describe()

    def _matrix(self, label: Math, *meaning: str) -> sp.Symbol:
        return self._sheet.notation.matrix(meaning, label, self._cell)

    @property
    def _rows(self) -> str:
        return f"the rows of one {' and '.join(self._cell)}"

    def _describe(self) -> None:
        sheet = self._sheet
        texts = [" and ".join(sheet.place(x)[1].text if x else "1" for x in own) or "0" for own in self._columns]
        scores = ", ".join(["1", *(sheet.place(score)[1].text for score in self._scores)])
        basis = any("basis(" in own for own in self._blocks) * ", where `basis` holds a spline's basis functions"
        words = {
            ("data", self._y): f"the values in {self._rows}",
            ("design", self._c): f"their design matrix, with the columns `{'; '.join(self._blocks)}`{basis}",
            ("weights vector", self._z): f"the column vector `({scores})`",
            ("coefficient matrix", self._v): "a matrix with a column for each entry of that vector, which holds the"
            f" coefficients that the entry multiplies: `{'; '.join(texts)}`",
        }
        for (kind, label), own in words.items():
            sheet.define(self._matrix(label, kind), own, leads=True)

    def shown(self, density: sp.Expr) -> tuple[sp.Expr, str] | None:
        sheet, product = self._sheet, joined([self._c, self._v, self._z], " ", " ")
        if self._is_conjugate and sheet.elbo and sheet.elbo[0].has(self._squares):
            residuals = joined([self._y, product], " - ", " - ").within("|#|^2", r"\left\| # \right\|^2")
            sheet.define(
                sheet.notation.symbol(("raw squares",), sheet.own("squares", *self._cell)),
                sheet.notation.symbol(("norm",), residuals),
                leads=True,
            )
            return None
        sheet.define(
            self.eta, f"the predictor in row {self._row}, which is that row's entry of `{product.text}`", leads=True
        )
        return density, ROW

    def simplified(self, expressions: list[sp.Expr]) -> tuple[list[sp.Expr], str]:
        """Sums over a cell's rows as its count and its residual sum of squares, where that is all they need."""
        sheet, mark = self._sheet, sp.Dummy()
        marked = [self._with_squares(own, mark) for own in expressions]
        if any(degree(own, mark) > 1 or sheet.notation.varying(own.subs(mark, 1), ROW) for own in marked):
            return expressions, ROW
        count = sheet.notation.symbol(("count",), sheet.own("rows", *self._cell), self._cell, leads=True)
        sheet.define(count, "the number of those rows", leads=True)
        return [count * own.subs(mark, 0) + self._squares * own.diff(mark) for own in marked], self._cell

    def messages(self, precision: sp.Expr, pull: sp.Expr) -> None:
        sheet, design, data = self._sheet, self._matrix(self._c, "design"), self._matrix(self._y, "data")
        if not sheet.notation.varying(precision, ROW) and sp.expand(pull - precision * self.y) == 0:
            scale, gram, pulled = precision, transposed(design) * design, transposed(design) * data
        else:
            w, s = (sheet.notation(own).text for own in self._by_row(precision, pull))
            labels = (sheet.own(role, *self._cell, bold=True) for role in ("precisions", "pull"))
            shown = [own.expected if self._is_conjugate else own for own in labels]
            rows = sheet.define(self._matrix(shown[0], "W"), f"the diagonal matrix of `{w}` over {self._rows}")
            pulls = sheet.define(self._matrix(shown[1], "s"), f"the vector of `{s}` over those rows")
            scale, gram, pulled = sp.S.One, transposed(design) * rows * design, transposed(design) * pulls
        weights = self._matrix(self._z.expected, "weights")
        products = self._matrix(self._z.outer_square.expected, "weight products")
        self._to_coefficients(scale, kron(weights, pulled), kron(products, gram))
        whole = self._products(gram)
        for node in dict.fromkeys(sheet.schedule.node_of[score.name].name for score in self._scores):
            self._to_scores(node, scale, pulled)
        coefficients = self._matrix(self._v.expected, "coefficients")
        if self._is_used(self._squares):
            explained = dot(data, design * coefficients * weights)
            sheet.define(self._squares, dot(data, data) - 2 * explained + trace(products * whole))
        if self._is_used(self.mean, self.variance, self.eta) or scale == 1:
            label = sheet.own("design", self._row, bold=True)
            row = sheet.notation.matrix(("design row",), label, ROW)
            outer = joined([self._v.within("#'", r"{#}^{\top}"), label.outer_square, self._v], " ", " ")
            spread = sheet.notation.matrix(("row products",), outer.expected, ROW)
            sheet.define(row, f"row {self._row} of `{self._c.text}`, as a column")
            sheet.define(self.mean, dot(row, coefficients * weights))
            sheet.define(self.variance, trace(products * spread) - self.mean**2)

    def _products(self, gram: sp.Expr) -> sp.Symbol:
        """H = Vᵀ gram V, whose expectation is given entry by entry."""
        sheet, indices = self._sheet, [self._sheet.labels.letters[role] for role in (EACH, "other element")]
        columns = [Math(f"{self._v.text}[{n}]", f"{{{self._v.latex}}}_{{{n}}}") for n in indices]
        left, right = (self._matrix(own.expected, "column of V", n) for own, n in zip(columns, "01", strict=True))
        between = self._matrix(joined(columns[::-1]).covariance, "column covariance")
        label = sheet.own("products", *self._cell, bold=True)
        turned = self._v.within("#'", r"{#}^{\top}")
        value = joined([turned, sheet.notation(gram, self._is_conjugate), self._v], " ", " ")
        sheet.define(self._matrix(label, "raw H"), f"the matrix `{value.text}`")
        entry = label.expected.within(f"#[{','.join(indices)}]", f"{{#}}_{{{''.join(indices)}}}")
        sheet.define(
            sheet.notation.symbol(("H entry",), entry, self._cell), dot(left, gram * right) + trace(gram * between)
        )
        return self._matrix(label.expected, "H")

    def _to_coefficients(self, scale: sp.Expr, linear: sp.Expr, precision: sp.Expr) -> None:
        sheet, latents = self._sheet, [x for column in self._columns for x in column if x]
        names, spans = list(dict.fromkeys(x.name for x in latents)), tuple((x.name, x.element) for x in latents)
        is_plain = len(self._blocks) == 1 and all(len(own) == 1 and own[0] for own in self._columns)  # V has no more
        label = (
            sheet.labels.variable(names[0])
            if is_plain and len(names) == 1
            else sheet.own("stacked coefficients", bold=True)
        )
        sheet.define(self._matrix(label, "stacked"), f"the columns of `{self._v.text}`, one under another")
        entries = sheet.gaussian_entries(label, [("vec V",), ("vec V squared",)], scale * linear, scale, precision)
        scopes = [sheet.labels.scope(name) for name in names]
        shared = "".join(index for index in scopes[0] if all(index in own for own in scopes))
        sheet.messages.append(Message(COEFFICIENTS, label, entries, self._cell, shared, spans if is_plain else ()))

    def _to_scores(self, node: str, scale: sp.Expr, pulled: sp.Expr) -> None:
        sheet = self._sheet
        own = [score for score in self._scores if sheet.schedule.node_of[score.name].name == node]
        names = list(dict.fromkeys(score.name for score in own))
        label = joined(map(sheet.labels.variable, names))
        first, below = self._marks(own)
        labels = {
            "score columns": sheet.own("coefficient matrix", below, bold=True),
            "score block": sheet.own("products", below, *self._cell, bold=True),
            "score cross": sheet.own("cross products", first, below, *self._cell, bold=True),
        }
        whole = sheet.own("products", *self._cell).text
        others = (
            "its first column"
            if len(own) == len(self._scores)
            else f"its other columns, times their entries of `{self._z.text}`"
        )
        words = (
            f"the columns of `{self._v.text}` that `{label.text}` multiplies",
            f"the rows and columns of `{whole}` that belong to `{label.text}`",
            f"the same rows of {others}",
        )
        for (kind, shown), meaning in zip(labels.items(), words, strict=True):
            sheet.define(self._matrix(shown, f"raw {kind}", node), meaning)
        columns, block, cross = (self._matrix(shown.expected, kind, node) for kind, shown in labels.items())
        linear = sp.Mul(scale, transposed(columns) * pulled - cross, evaluate=scale == 1)
        vector = label.bracketed if len(names) > 1 else label
        entries = sheet.gaussian_entries(
            vector, [("score vector", node), ("scores squared", node)], linear, scale, block
        )
        spans, kept = tuple((x.name, x.element) for x in own), "".join(sheet.place(x)[2] for x in own)
        sheet.messages.append(Message(node, label, entries, self._cell, kept, spans))

    def _marks(self, scores: list[Latent]) -> tuple[str, str]:
        """Subscripts for V's first column and for those of some scores: their functions' names, or else the paper's."""
        first = [x.name for x in self._columns[0] if x]
        own = [x.name for score in scores for x in self._columns[1 + self._scores.index(score)] if x]
        if first and own and first[0] == own[0]:
            return "mu", "psi"
        return (first[0] if len(first) == 1 else ""), own[0] if len(set(own)) == 1 else scores[0].name
