"""The notes on one node: its finished update in ordinary parameters, and the expectations that others need of it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import sympy as sp

from vmpdsl.compiler.schedule import Node, Schedule
from vmpdsl.families.base import CATEGORICAL, DIRICHLET, PROCESS, REAL
from vmpdsl.families.laws import INVERSE_CHI_SQUARED, Law
from vmpdsl.symbolic import sums
from vmpdsl.symbolic.document import Block, Equation, Words
from vmpdsl.symbolic.expectations import expectations
from vmpdsl.symbolic.labels import Labels
from vmpdsl.symbolic.letters import CLASS, EACH
from vmpdsl.symbolic.notation import Math, Notation, added, joined, named, signed, vec, without
from vmpdsl.symbolic.sheet import Message, Sheet, Span


@dataclass(frozen=True)
class _Heard:
    sheet: Sheet
    message: Message

    def entry(self, number: int, factor: int) -> sp.Expr:
        return factor * without(vec, self.message.entries[number].coefficient)

    def shown(self, number: int, factor: int) -> Math:
        return sums.of_message(self.sheet, self.message, self.entry(number, factor))


class NodeNotes:
    def __init__(self, schedule: Schedule, node: Node, law: Law | None, sheets: list[Sheet], labels: Labels) -> None:
        self._schedule, self._node, self._law, self._labels = schedule, node, law, labels
        self._heard = [_Heard(sheet, own) for sheet in sheets for own in sheet.messages if own.node == node.name]
        self._natural = [labels.letter("message", str(n)) for n in (1, 2)]
        variable = schedule.spec.variables[node.variables[0]]
        self._is_number = node.family is REAL or (
            len(node.variables) == 1 and variable.length == 1 and not variable.is_function
        )
        recipients = {own.message.recipient for own in self._heard}
        self._is_alike = len(recipients) == 1 and all(own.message.spans for own in self._heard)
        self._label = self._heard[0].message.recipient if self._is_alike else labels.node(node)

    def update(self) -> Iterator[Block]:
        if self._node.family is CATEGORICAL:
            yield from self._of_classes()
        elif self._node.family is PROCESS:
            yield Words(
                "# is the exact conditional that the notes on its likelihood describe.", self._labels.q(self._node)
            )
        else:
            messages = [self._labels.message(own.sheet.number, own.message.recipient) for own in self._heard]
            yield Words(
                "Its natural parameters are the sum of its messages, #. In ordinary parameters that is", added(messages)
            )
            yield from (
                self._of_law(self._law) if self._law else self._of_number() if self._is_number else self._of_vector()
            )

    def _q(self, name: str, parameters: list[Math], of: Math | None = None) -> Equation:
        law = joined([Math(name, rf"\mathrm{{{name}}}"), joined(parameters).bracketed], "", "")
        return Equation(self._labels.q(self._node, of or self._label), [law])

    def _parameter(self, number: int, offset: int, factor: int) -> list[Math]:
        """The terms of offset + factor × one natural parameter. Plain numbers are added up."""
        notation = Notation()
        if not self._is_alike:
            return [notation(offset + factor * notation.symbol(("natural",), self._natural[number]))]
        is_plain = [
            own.shown(number, factor) == own.sheet.notation(own.entry(number, factor))
            and own.entry(number, factor).is_number
            for own in self._heard
        ]
        constant = offset + sum(
            own.entry(number, factor) for own, plain in zip(self._heard, is_plain, strict=True) if plain
        )
        terms = [own.shown(number, factor) for own, plain in zip(self._heard, is_plain, strict=True) if not plain]
        return [notation(constant), *terms] if constant != 0 else terms

    def _unlike(self) -> Iterator[Block]:
        if not self._is_alike:
            statistics = self._labels.statistics(self._node, self._label)
            yield Words("Here # and # are the coefficients of # and # in that sum.", *self._natural, *statistics)

    def _of_law(self, law: Law) -> Iterator[Block]:
        letters = self._labels.letters.parameters(
            *(
                ["kappa lambda"]
                if law is INVERSE_CHI_SQUARED
                else ["kappa Lambda"]
                if law.dimension
                else ["a b", "alpha beta"]
            )
        )
        is_vector = law.family is DIRICHLET
        names = [named(letters[0], bold=is_vector), named(letters[1], bold=bool(law.dimension))][: len(law.offsets)]
        yield self._q(law.name, names)
        for number, name in enumerate(names):
            yield Equation(name, [added(self._parameter(number, law.offsets[number], law.factors[number]))])
        yield from self._unlike()

        notation, each, label = Notation(), self._labels.letters[CLASS], self._label
        if is_vector:
            names, label = [named(letters[0], own) for own in (each, "0")], self._labels.variable(self._node.name, each)
            yield Equation(names[1], [joined([sums.sign([each]), names[0]], "", "")])
        a = notation.symbol(("a",), names[0], positive=True)
        b = notation.matrix(("b",), names[1]) if law.dimension else notation.symbol(("b",), names[1], positive=True)
        means, entropy = expectations(law, a, b)
        yield Words("The other nodes and the ELBO need")
        for statistic, mean in zip(self._labels.statistics(self._node, label), means, strict=True):
            yield Equation(statistic.expected, [notation(mean)])
        shown = notation(entropy)
        if is_vector:
            shown = added([joined([sums.sign([each]), shown.bracketed], "", ""), notation(-sp.loggamma(b))])
        yield self._entropy(shown)

    def _entropy(self, value: Math, of: Math | None = None) -> Equation:
        return Equation(
            self._labels.q(self._node, of or self._label).within("entropy[#]", r"\operatorname{entropy}\left[#\right]"),
            [value],
        )

    def _of_number(self) -> Iterator[Block]:
        x = self._label
        yield self._q("N", [x.expected, x.variance])
        yield Equation(x.variance, [added(self._parameter(1, 0, -2)).within("1 / (#)", r"\left(#\right)^{-1}")])
        yield Equation(x.expected, [joined([x.variance, added(self._parameter(0, 0, 1)).bracketed], " ", " ")])
        yield from self._unlike()
        yield Words("The other nodes and the ELBO need")
        yield Equation(x.within("#^2", "{#}^2").expected, [added([x.expected.within("#^2", "{#}^2"), x.variance])])
        yield self._entropy(
            x.variance.within("(1 + log(2 pi #))/2", r"\frac{1}{2} \left(1 + \log\left(2 \pi\, #\right)\right)")
        )

    def _of_vector(self) -> Iterator[Block]:
        """A message may be about all of the vector, or about a part."""
        variables = self._schedule.spec.variables
        order = [(name, n) for name in self._node.variables for n in range(variables[name].length)]
        whole = [
            own for own in self._heard if sorted(own.message.spans) == sorted(order) and EACH not in own.message.kept
        ]
        order = list(whole[0].message.spans) if whole else order
        x = whole[0].message.recipient if whole else self._labels.node(self._node)
        vector = x.bracketed if ", " in x.text else x
        is_written = len(self._node.levels) == 1 and all(own.message.spans for own in self._heard)
        is_written &= all(own.message.spans == tuple(order) for own in whole)

        yield self._q("N", [x.expected, x.covariance], x)
        if is_written:
            parts = [own for own in self._heard if own not in whole]
            precisions = [*(own.shown(1, -2) for own in whole), *self._blocks(parts, order)]
            pulls = [
                own.shown(0, 1) if own in whole else _placed(own.shown(0, 1), own)
                for own in self._heard
                if own.entry(0, 1) != 0
            ]
        else:
            precisions, pulls = [self._natural[1].within("-2 #")], [self._natural[0]]
        yield Equation(x.covariance.within("inv(#)", r"{#}^{-1}"), signed(precisions), is_sum=True)
        yield Equation(x.expected, [joined([x.covariance, added(pulls).bracketed], " ", " ")])
        if not is_written:
            yield Words(
                "Here # is the coefficient of the vector in that sum, and # is the matrix of its quadratic form. Each"
                " message adds to the entries of the variables that it is about, and any entry that is a fixed number"
                " is put in.",
                *self._natural,
            )
        elif any(" at " in own.text for own in (*precisions, *pulls)):
            yield Words("A term that is marked with a variable adds only to that variable's entries.")
        if is_written and not self._node.is_scores and any(map(self._labels.scope, self._node.variables)):
            yield Words("Where a variable has copies, each term adds to the entries of the copy that it uses.")
        yield Words("The other nodes and the ELBO need")
        yield Equation(vector.outer_square.expected, [added([x.expected.outer_square, x.covariance])])
        yield self._entropy(
            x.covariance.within("log|2 pi exp(1) #|/2", r"\frac{1}{2} \log\left|2 \pi \mathrm{e}\, #\right|"), x
        )

    def _blocks(self, parts: list[_Heard], order: list[Span]) -> list[Math]:
        """Their precisions: as one block-diagonal matrix, if they are about one stretch of the vector each."""
        parts = sorted(parts, key=lambda own: order.index(own.message.spans[0]))
        if [span for own in parts for span in own.message.spans] != order:
            return [_placed(own.shown(1, -2), own) for own in parts]
        blocks = [self._run(own, len(parts) == 1) for own in parts]
        is_numbers = all(own.entry(1, 1).is_commutative for own in parts)
        name = "diag" if is_numbers else "blockdiag"
        is_one = len(parts) == 1 and (is_numbers or EACH not in parts[0].message.kept)
        return blocks if is_one else [joined(blocks).within(f"{name}(#)", rf"\operatorname{{{name}}}\left(#\right)")]

    def _run(self, heard: _Heard, is_whole: bool) -> Math:
        """The precision of one variable, or those of a run of its elements."""
        shown, each, entry = heard.shown(1, -2), self._labels.letters[EACH], heard.entry(1, -2)
        if EACH not in heard.message.kept:
            return shown
        listed = shown.within(f"# for each {each}", rf"# \text{{ for each }} {each}")
        if not (is_whole and entry.is_commutative):
            return listed
        if heard.sheet.notation.varying(entry, EACH):
            return listed.within("diag(#)", r"\operatorname{diag}\left(#\right)")
        identity = self._labels.letter("identity", bold=True)
        return identity if shown.text == "1" else joined([shown.operand, identity], " ", " ")

    def _of_classes(self) -> Iterator[Block]:
        labels, each, own = self._labels, self._labels.letters[CLASS], self._labels.node(self._node)
        numbers = [n + 1 for n in self._node.factors]
        chance, given = labels.probability(True), own.within(f"# = {each}")
        share = labels.letter("slope", *self._schedule.spec.variables[self._node.name].plates, each)
        yield Words(
            "A class is one of a few values, so its q is found by trying each. Let # be one unit's part of the ELBO"
            " if #."
            f" That is the unit's own terms of the expected log density of factor{'s' * (len(numbers) > 1)}"
            f" {', '.join(map(str, numbers))}, plus the entropy of any q of its own in that class. Then",
            share,
            given,
        )
        exponential = share.within("exp(#)", r"\exp(#)")
        total = joined([sums.sign([each]), exponential], "", "")
        yield Equation(chance, [labels.q(self._node, given)])
        yield Equation(
            chance, [Math(f"{exponential.text} / {total.text}", rf"\frac{{{exponential.latex}}}{{{total.latex}}}")]
        )
        yield self._entropy(joined([Math("-", "-"), sums.sign([each]), chance.within("# log #", r"# \log #")], "", ""))


def _placed(term: Math, heard: _Heard) -> Math:
    recipient = heard.message.recipient
    return Math(f"({term.text}) at {recipient.text}", rf"\left[{term.latex}\right]_{{{recipient.latex}}}")
