"""The constants that a spec has without naming them: `remainder_zeta` for an FPC term, and `K_mu` for a function."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

from vmpdsl import limits
from vmpdsl.compiler.remainders import switch_of, takers, with_remainders
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.spec import Spec
from vmpdsl.errors import Error, suggest
from vmpdsl.language import syntax as s


def size_of(function: str) -> str:
    """The constant that gives one function a K of its own."""
    return f"K_{function}"


def generated(program: s.Program, settings: Mapping[str, object]) -> dict[str, object]:
    """The settings that have the form of such constants, and are not the spec's own names."""
    late = {name: value for name, value in settings.items() if name.startswith((switch_of(""), size_of("")))}
    words = set(re.findall(r"\w+", re.sub("#.*", "", program.source.text))) if late else set()
    return {name: value for name, value in late.items() if name not in words}


def with_generated(spec: Spec, schedule: Schedule, settings: Mapping[str, object]) -> Spec:
    """`spec` is resolved, and `schedule` is what it compiles to without these settings."""
    switches = {switch_of(product.scores): product.scores for product in takers(schedule)}
    spec = with_remainders(spec, schedule, [scores for name, scores in switches.items() if settings.get(name) == 1])
    sizes = {size_of(name): name for name, variable in spec.variables.items() if variable.is_function}
    constants = {}
    for name, value in settings.items():
        if name not in switches and name not in sizes:
            remedy = suggest(name, [*switches, *sizes], "`vmpdsl check` lists the model's names.")
            raise Error(
                f"{spec.statements[0].draw.span.source.name}: cannot set '{name}': it has no such constant. {remedy}"
            )
        allowed = range(2) if name in switches else range(3, limits.SPLINE_SIZE + 1)
        if not isinstance(value, Real) or value not in allowed:
            raise Error(f"cannot set '{name}' to {value!r}: it is a whole number from {allowed[0]} to {allowed[-1]}.")
        constants[name] = float(value)
    knots = {sizes[name]: int(value) for name, value in constants.items() if name in sizes}
    return replace(spec, constants={**spec.constants, **constants}, knots=knots)
