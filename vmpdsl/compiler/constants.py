"""The constants: those that the user sets, those that fold, and the lengths that are left to be supplied."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from numbers import Real

from vmpdsl.compiler.algebra import Evaluator, Polynomial
from vmpdsl.compiler.cuts import cut_points
from vmpdsl.compiler.shapes import called, calls, expressions, infer_shapes
from vmpdsl.compiler.spec import BUILT_IN, Default, Spec
from vmpdsl.errors import Error, suggest
from vmpdsl.language import syntax as s

DEFAULT_L, DEFAULT_K = 3, 10  # as in the paper's simulation. A fit goes on to choose both from the data
_SURFACE_K = 6  # along each column, which makes 64 coefficients
_DEFAULT_CUTS = 3


def with_settings(spec: Spec, settings: Mapping[str, object], written: list[s.Name]) -> Spec:
    """`written` are the names that the spec uses."""
    settable = {*BUILT_IN, *spec.definitions, *(name.name for name in written)} - spec.targets - set(spec.columns)
    settable |= {own.length.name for own in cut_points(spec)}
    constants = {}
    for name, value in settings.items():
        if name not in settable:
            causes = dict.fromkeys(spec.targets, "it has a prior") | dict.fromkeys(spec.columns, "it is data")
            cause = causes.get(name, "it has no such constant")
            numbers = settable - {n for n, d in spec.definitions.items() if not isinstance(d.value, s.Number)}
            numbers -= {n.name for n in written if n.plates} | {h.name for h in called(spec)}
            remedy = suggest(name, numbers, f"You can set: {', '.join(sorted(numbers))}.")
            raise Error(f"{spec.statements[0].draw.span.source.name}: cannot set '{name}': {cause}. {remedy}")
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise Error(f"cannot set '{name}' to {value!r}: a constant is a finite number.")
        constants[name] = float(value)
    definitions = {name: definition for name, definition in spec.definitions.items() if name not in constants}
    return replace(spec, constants=constants, definitions=definitions)


def with_sizes(spec: Spec, written: list[s.Name]) -> Spec:
    """Folds the constants, supplies L, K and any other length, and infers the shapes."""
    return _Sizes(spec, written).resolved()


class _Sizes:
    def __init__(self, spec: Spec, written: list[s.Name]) -> None:
        self._spec, self._written = spec, written
        self._constants = dict(spec.constants)
        self._defaults: list[Default] = []

    def _supply(self, name: s.Name, value: float, follows_l: bool = False) -> None:
        if name.name not in self._constants and name.name not in self._spec.definitions:
            self._constants[name.name] = value
            how = " = L" if follows_l else f": chosen from the data (taken here as {s.number_text(value)})"
            self._defaults.append(Default(name.name, name.name + how, name.span, is_open=not follows_l))

    def _numbers(self) -> Evaluator:
        """Moves each named expression that is a plain number into the constants."""
        plain: dict[str, s.Definition] = {}
        for name, definition in self._spec.definitions.items():
            inner = [n.name for n in definition.value.names()]
            if all(n in plain or n in self._constants or (n == "pi" and n not in self._spec.names) for n in inner):
                plain[name] = definition
        numbers = Evaluator(replace(self._spec, constants=self._constants, definitions=plain))
        for name, definition in plain.items():
            value = numbers.value(definition.target)
            if isinstance(value, Polynomial) and value.known is not None:
                self._constants[name] = value.known.constant
        return numbers

    def _length(self, place: s.Name) -> int:
        self._supply(place, DEFAULT_L)
        return self._numbers().whole_number(place)

    def _in_indices(self) -> list[s.Name]:
        """The undefined names that an index or a length depends on."""
        spec = self._spec
        bounds = [st.draw.size for st in spec.statements if st.draw.size]
        bounds += [b for e in expressions(spec) for node in e.walk() if isinstance(node, s.Select) for b in node.bounds]
        found = {name.name: name for bound in reversed(bounds) for name in bound.names()}
        for key, definition in reversed(list(spec.definitions.items())):
            if key in found:
                found |= {name.name: name for name in definition.value.names()}
        taken = {*spec.columns, *spec.definitions, *self._constants, *spec.targets}
        undefined = [name for key, name in found.items() if key not in taken and not name.plates]
        return sorted(undefined, key=lambda name: name.span.start)

    def resolved(self) -> Spec:
        spec = self._spec
        for name in (n for n in self._written if n.name == "L"):
            self._supply(name, DEFAULT_L)
        lengths = {}
        for own in cut_points(spec):
            self._supply(own.length, _DEFAULT_CUTS)
            lengths[own.name] = self._numbers().whole_number(own.length)
        for name in self._in_indices():
            is_stated = ("L" in self._spec.constants or "L" in spec.definitions) and name.name != "K"
            length = self._length(s.Name(name.span, "L")) if is_stated else DEFAULT_L
            self._supply(name, DEFAULT_K if name.name == "K" else length, follows_l=is_stated)
        spec = self._spec = replace(
            spec, variables={k: v for k, v in spec.variables.items() if k not in self._constants}
        )
        variables = infer_shapes(spec, self._numbers(), self._length, lengths)

        # A function with no prior will get a Spline, which uses K.
        drawn = spec.targets
        places = [name.span for name in self._written if name.name == "K"]
        places += [v.span for v in variables.values() if v.is_function and v.name not in drawn]
        if places:
            has_only_surfaces = {type(call.argument) for call in calls(spec)} == {s.Pair}
            longest = max((v.length for v in variables.values() if v.plates and not v.is_function), default=0)
            self._supply(s.Name(places[0], "K"), _SURFACE_K if has_only_surfaces else max(DEFAULT_K, longest + 2))
        self._numbers()
        definitions = {name: d for name, d in spec.definitions.items() if name not in self._constants}
        return replace(
            spec,
            constants=self._constants,
            definitions=definitions,
            variables=variables,
            defaults=tuple(self._defaults),
        )
