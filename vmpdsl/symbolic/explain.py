"""A model's derivation as a lecturer's notes: the model, the approximation, each factor, each update and the ELBO."""

from __future__ import annotations

from collections.abc import Iterator

from vmpdsl.compiler.as_written import is_split, law_of, statement_of
from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.lengths import remainder_defaults, with_every_remainder
from vmpdsl.compiler.schedule import Node
from vmpdsl.families.base import CATEGORICAL, GAUSSIAN, PROCESS
from vmpdsl.symbolic import references
from vmpdsl.symbolic.derivation import sheets_of
from vmpdsl.symbolic.document import Block, Equation, Heading, Listing, Term, Words
from vmpdsl.symbolic.factor_notes import PROCESSES, factor_notes, terms_of
from vmpdsl.symbolic.labels import Labels
from vmpdsl.symbolic.letters import CLASS, EACH, ROW
from vmpdsl.symbolic.node_notes import NodeNotes
from vmpdsl.symbolic.notation import Math, joined


class Notes:
    """Factors are numbered from 1, as in the picture of the factor graph."""

    def __init__(self, stages: Stages) -> None:
        self._stages, self._schedule, self.labels = stages, stages.schedule, Labels(stages.schedule)
        self.nodes = stages.schedule.with_class_node.nodes
        self.sheets = [sheets_of(stages.schedule, own, self.labels) for own in stages.schedule.bindings]

    def blocks(self) -> list[Block]:
        parts = self._model(), self._approximation(), self._factors(), self._updates(), self._elbo(), self._remainders()
        return [block for part in parts for block in part]

    def update(self, node: Node) -> list[Block]:
        sheets = [sheet for own in self.sheets for sheet in own]
        return list(NodeNotes(self._schedule, node, law_of(self._stages, node), sheets, self.labels).update())

    def _model(self) -> Iterator[Block]:
        stages, count = self._stages, len(self.sheets)
        yield Heading(1, "The model")
        yield Words(
            "The joint density of the data and the unknowns is a product of factors, one for each of these statements:"
            if count > 1
            else "The model has one factor:"
        )
        factors = [
            f"{n:{len(str(count))}}. {statement_of(stages, own)}" for n, own in enumerate(self._schedule.bindings, 1)
        ]
        yield Listing(factors)
        if others := [line for line in str(stages.desugared).splitlines() if "~" not in line]:
            yield Words("They use these names:")
            yield Listing(others)
        if split := [own for own in stages.completed.statements if is_split(stages, own.target)]:
            yield Words(
                "Some priors are conjugate only when they are written as two factors, with an auxiliary variable"
                " between them. That has been done to these:"
            )
            yield Listing(list(map(str, split)))
        if stages.completed.defaults:
            yield Words("The spec left these to their defaults:")
            yield Listing([str(default) for default in stages.completed.defaults])

    def _approximation(self) -> Iterator[Block]:
        labels, letters = self.labels, self.labels.letters
        yield Heading(1, "The approximation")
        yield Words(
            "The posterior is approximated by a product, in which each group of variables, called a node, has its own"
            " density:"
        )
        yield self._factorization()
        yield Words(
            "With the other nodes held still, the best density for a node has as its log the expected log of the joint"
            " density, plus a constant. Only the factors that have the node in them matter. If a factor's log is linear"
            " in a few functions of the node, called its sufficient statistics, then all that the node needs from that"
            " factor is their expected coefficients. Those are the factor's message. The sum of a node's messages gives"
            " the natural parameters of its density. The nodes and their statistics are:"
        )
        for node in self.nodes:
            yield Term(labels.q(node), *self._kind(node))
        yield Words("The notation is:")
        yield Term(
            Math("E, Var, Cov", r"\mathrm{E}, \mathrm{Var}, \mathrm{Cov}"),
            "means, variances and covariances under #.",
            labels.letter("q"),
        )
        yield Term(
            labels.message(1, Math(".", r"\cdot")),
            "a message from factor 1, as a column with one coefficient for each statistic.",
        )
        yield Term(
            labels.letter(ROW),
            "a row of the data, of which there are #."
            + " With a subscript, that is the number of rows which have that index." * letters.has_plates,
            labels.letter("rows"),
        )
        if any("i" in own.plates for own in self._schedule.spec.variables.values()):
            yield Term(labels.letter("units"), "the number of values of the index `i`.")
        if self._schedule.classes:
            yield Term(labels.letter(CLASS), f"a class, from 1 to {self._schedule.classes.count}.")
        if labels.is_bilinear:
            yield Term(
                Math("vec, kron", r"\operatorname{vec}, \otimes"),
                "the columns of a matrix one under another, and the Kronecker product.",
            )

    def _kind(self, node: Node) -> tuple[str, *tuple[Math, ...]]:
        if node.family is CATEGORICAL:
            return ("categorical, with a probability for each class.",)
        if self._schedule.is_gaussian_vector(node):
            return (
                "multivariate normal. Its statistics are its entries and their products."
                + " A function stands for its spline coefficients."
                * any(self._schedule.spec.variables[name].is_function for name in node.variables),
            )
        law, statistics = law_of(self._stages, node), self.labels.statistics(node, self.labels.node(node))
        return (
            f"{f'`{law.name}`' if law else 'normal'}, with the statistic{'s # and' * (len(statistics) > 1)} #.",
            *statistics,
        )

    def _factorization(self) -> Equation:
        factors = []
        for node in self.nodes:
            first = node.variables[0]
            scope = self.labels.scope(first) * (node.family is not GAUSSIAN or node.is_scores)
            indices = self.labels.letters.indices(scope + EACH * self.labels.is_elementwise(node))
            q = self.labels.q(node)
            factors.append(
                q.within(f"prod_{''.join(indices)} #", rf"\left\{{\prod_{{{','.join(indices)}}} #\right\}}")
                if indices
                else q
            )
        lines = [joined(factors[n : n + 4], " ", r"\; ") for n in range(0, len(factors), 4)]
        return Equation(self.labels.letter("q"), lines, is_sum=True)

    def _factors(self) -> Iterator[Block]:
        yield Heading(1, "The messages")
        for n, (binding, own) in enumerate(zip(self._schedule.bindings, self.sheets, strict=True), 1):
            yield Heading(2, f"Factor {n}: `{statement_of(self._stages, binding)}`")
            yield from map(Words, references.of_factor(self._schedule, binding))
            yield from factor_notes(own)

    def _updates(self) -> Iterator[Block]:
        yield Heading(1, "The updates")
        yield Words(
            "A sweep makes these updates in order, each from the latest expectations, and sweeps are repeated until the"
            f" ELBO stops rising. {references.of_sweep(self._schedule)}A fit with `--plain` does just that. By default,"
            " each sweep starts from an extrapolation of the last ones, which is kept only if the ELBO rises."
        )
        for n, node in enumerate(self.nodes, 1):
            yield Heading(2, f"Update {n}: `{self._schedule.label(node)}`")
            yield from self.update(node)

    def _elbo(self) -> Iterator[Block]:
        yield Heading(1, "The ELBO")
        yield Words(
            "The evidence lower bound is the expected log of the joint density, plus the entropy of the approximation."
            " It falls short of the log evidence by the Kullback-Leibler divergence from the approximation to the"
            " posterior, so raising it brings the two closer. It is the sum of the entropies above, one for each copy"
            " of a node, and of these terms:"
        )
        for n, own in enumerate(self.sheets, 1):
            left = self.labels.log_factor(n).expected
            terms = [line for sheet in own if sheet.elbo for line in terms_of(sheet, *sheet.elbo)]
            terms = [terms[0], *(x if x.text[0] in "+-" else x.within("+ #") for x in terms[1:])]
            yield Term(left, "found numerically.") if terms == [left] else Equation(left, terms, is_sum=True)

    def _remainders(self) -> Iterator[Block]:
        """The factors that the data may add, numbered on from the others."""
        if not (defaults := remainder_defaults(self._stages)):
            return
        yield Heading(1, "Where the data show a remainder")
        yield Listing(defaults)
        yield Words(PROCESSES)
        whole = with_every_remainder(self._stages).schedule
        for name, binding in whole.priors.items():
            if binding.fragment.family is PROCESS and name not in self._schedule.priors:
                yield Heading(2, f"The further factor `{binding.statement}`")
                yield from factor_notes(sheets_of(whole, binding, Labels(whole, number=len(self.sheets) + 1)))
