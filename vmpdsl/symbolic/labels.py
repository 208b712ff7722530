"""How one model's variables, factors and messages are written, wherever they appear in its derivation."""

from __future__ import annotations

from collections.abc import Callable

import sympy as sp

from vmpdsl.compiler.schedule import Node, Schedule
from vmpdsl.families.base import GAUSSIAN, PROCESS
from vmpdsl.fragments.fpc_gaussian_penalization import FPCGaussianPenalization
from vmpdsl.symbolic import typeset
from vmpdsl.symbolic.letters import CLASS, EACH, ROW, Letters
from vmpdsl.symbolic.notation import Math, joined, named

# Each statistic's two spellings, and its value.
STATISTICS: dict[str, tuple[str, str, Callable[[sp.Expr], sp.Expr]]] = {
    "x": ("#", "#", lambda x: x),
    "x^2": ("#^2", "{#}^2", lambda x: x**2),
    "1/x": ("1/#", "1/#", lambda x: 1 / x),
    "log x": ("log #", r"\log #", sp.log),
    "log(1 - x)": ("log(1 - #)", r"\log(1 - #)", lambda x: sp.log(1 - x)),
}


class Labels:
    """With a `number`, they are for one further factor, which is shown with it."""

    def __init__(self, schedule: Schedule, number: int | None = None) -> None:
        self._number = number
        self._schedule, self._variables, self.letters = schedule, schedule.spec.variables, Letters(schedule.spec)
        self.is_bilinear = any(own.is_bilinear for own in schedule.products)

    def letter(self, role: str, *indices: str, bold: bool = False) -> Math:
        return named(self.letters[role], *indices, bold=bold)

    def scope(self, name: str) -> str:
        """What a variable's value varies with."""
        own = self._variables[name]
        return own.plates + ROW * own.is_by_row + CLASS * own.by_class

    def variable(self, name: str, element: str = "", part: str = "") -> Math:
        """`part` is a further subscript."""
        own = self._variables[name]
        plates = self.letters[ROW] if own.is_by_row else own.plates
        picks = [own for own in (self.letters[CLASS] * own.by_class, element) if own]
        text = "_".join(filter(None, (name, part, plates))) + f"[{','.join(picks)}]" * bool(picks)
        is_vector = own.is_function or (bool(own.shape) and not element)
        return Math(text, typeset.name(name, part and typeset.name(part), plates, *picks, bold=is_vector))

    def element(self, name: str, number: int, steps: bool) -> Math:
        """From 0. One that `steps` stands for a run that starts there. The paper's ν has the paper's parts."""
        part = ""
        if issubclass(self._schedule.priors[name].fragment, FPCGaussianPenalization):
            if not number:
                return self.variable(name, part="mu")
            part, number = "psi", number - 1
        return self.variable(name, self.letters[EACH] + f"+{number}" * bool(number) if steps else str(number + 1), part)

    def node(self, node: Node) -> Math:
        """Its variables. Where each element of a vector has its own q, that stands for any of them."""
        name = node.variables[0]
        if self.is_elementwise(node):
            return self.element(name, 0, True)
        return joined(map(self.variable, node.variables))

    def statistics(self, node: Node, label: Math) -> list[Math]:
        """Those of a node of numbers, or of a matrix."""
        if len(self._variables[node.variables[0]].shape) == 2:
            return [label.within("log|#|", r"\log\left|#\right|"), label.within("inv(#)", "{#}^{-1}")]
        return [label.within(*STATISTICS[name][:2]) for name in node.family.statistics]

    def is_elementwise(self, node: Node) -> bool:
        is_joint = node.family.is_gaussian or len(node.family.statistics) == 1
        return not is_joint and len(self._variables[node.variables[0]].shape) == 1

    def q(self, node: Node, of: Math | None = None) -> Math:
        """`of` may spell its variables in another way."""
        given = [
            self.variable(own.name) for own in [self._schedule.classes] if own and self._schedule.is_conditional(node)
        ]
        if node.family is PROCESS:
            gaussian = (own for own in self._schedule.nodes if own.family is GAUSSIAN)
            given = [*map(self.node, gaussian), *given]
        inside = joined([of or self.node(node), *([joined(given)] if given else [])], " | ", r" \mid ")
        return joined([self.letter("q"), inside.within("(#)")], "", "")

    def factor(self, number: int) -> Math:
        return named(f"{self.letters['factor']}{self._number or number}")

    def log_factor(self, number: int) -> Math:
        return self.factor(number).within("log #", r"\log #")

    def message(self, number: int, recipient: Math) -> Math:
        letter, route = self.letter("message", bold=True), joined([self.factor(number), recipient], " -> ", r" \to ")
        return Math(f"{letter.text}({route.text})", f"{letter.latex}_{{{route.latex}}}")

    def probability(self, of_one_class: bool) -> Math:
        """A unit's, of a latent class; or the vector of them."""
        assert self._schedule.classes is not None
        plates = self._variables[self._schedule.classes.name].plates
        return self.letter("probability", *plates, self.letters[CLASS] * of_one_class, bold=not of_one_class)
