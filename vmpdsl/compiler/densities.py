"""A spec's own densities, as the early stages see them. compiler/derive.py makes their fragments."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cache
from typing import ClassVar

from vmpdsl import limits
from vmpdsl.errors import suggest
from vmpdsl.fragments.base import Signature, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.language import habits
from vmpdsl.language import syntax as s
from vmpdsl.language.known import FUNCTIONS, IN_DENSITIES
from vmpdsl.language.parser import parse
from vmpdsl.language.source import Faults, Source, fault


class OwnDensity(Signature):
    definition: ClassVar[s.Density]


def signatures(density: s.Density) -> list[type[Signature]]:
    """One for data and one for a latent variable."""
    ports = tuple(Port(str(name), Kind.OPEN) for name in density.parameters)
    shared = {"name": density.name.name, "ports": ports, "definition": density}
    return [type("OwnDensity", (OwnDensity,), {**shared, "target": target}) for target in (Target.DATA, Target.NUMBERS)]


@cache
def built_in(name: str, ports: tuple[str, ...], formula: str) -> s.Density:
    """A built-in distribution's formula, as if a spec had written it."""
    (density,) = parse(Source(name, f"density {name}(x | {', '.join(ports)}) = {formula}")).statements
    assert isinstance(density, s.Density)
    return density


def outer_names(density: s.Density) -> Iterator[s.Name]:
    """The names in the body that are not its own arguments."""
    own = {str(name) for name in (density.variable, *density.parameters)}
    return (name for name in density.body.names() if str(name) not in own)


def _depth(expr: s.Expr) -> int:
    return 1 + max(map(_depth, expr.children), default=0)


def check_form(density: s.Density) -> None:
    body, faults = density.body, Faults()
    if sum(1 for _ in body.walk()) > limits.DENSITY_SIZE or _depth(body) > limits.DENSITY_DEPTH:
        cause = (
            f"a density has at most {limits.DENSITY_SIZE} names, numbers and operations, {limits.DENSITY_DEPTH} deep"
        )
        raise fault(body.span, cause, "Simplify it, or write the fragment in Python.")
    for node in body.walk():
        if isinstance(node, s.Call):
            called, usable = str(node.function), [*FUNCTIONS, *IN_DENSITIES]
            remedy = habits.FUNCTIONS.get(called) or suggest(called, usable, f"A density can use: {', '.join(usable)}.")
            faults.add(node.function.span, f"'{called}' is not a built-in function", remedy)
        elif isinstance(node, s.Vector | s.Select) or (isinstance(node, s.Chain) and "@" in node.operators):
            faults.add(
                node.span, "a density is a function of single numbers", "Leave vectors to the statement that uses it."
            )
    faults.check()
    used, seen = {str(name) for name in body.names()}, set()
    for name in (density.variable, *density.parameters):
        if str(name) in seen or str(name) in FUNCTIONS:
            faults.add(name.span, f"'{name}' already has a meaning in this density", "Choose another name.")
        elif str(name) not in used:
            faults.add(
                name.span,
                f"'{name}' is an argument of {density.name}, and its formula never uses it",
                "Use it, or remove it.",
            )
        seen.add(str(name))
    faults.check()


def check_names(density: s.Density, constants: Collection[str]) -> None:
    faults = Faults()
    for name in outer_names(density):
        if str(name) not in (*constants, "pi"):
            own = [str(own) for own in (density.variable, *density.parameters)]
            remedy = suggest(
                str(name), [*own, *constants], "Add it after the '|', and pass it where the density is used."
            )
            faults.add(name.span, f"'{name}' is neither an argument of {density.name} nor a constant", remedy)
    faults.check()
