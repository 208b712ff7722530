"""Stage 1: names, plates and shapes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from numbers import Real

from vmpdsl.compiler.algebra import Evaluator, Polynomial
from vmpdsl.compiler.arguments import match
from vmpdsl.compiler.densities import check_form, check_names, outer_names, signatures
from vmpdsl.compiler.shapes import expressions, infer_shapes
from vmpdsl.compiler.spec import TIME, VALUE, Default, Spec, Statement, Variable
from vmpdsl.errors import Error, nearest, suggest
from vmpdsl.fragments.base import Signature, Target
from vmpdsl.fragments.ports import Kind
from vmpdsl.language import habits
from vmpdsl.language import syntax as s
from vmpdsl.language.known import FUNCTIONS
from vmpdsl.language.source import Diagnostic, Faults, Span, SpecError, fault

DEFAULT_L, DEFAULT_K = 3, 10
BUILT_IN = ("K", "L")


def resolve(program: s.Program, settings: Mapping[str, object]) -> Spec:
    """`settings` are the constants given by `--set`."""
    spec, declared = _declare(program)
    uses = _uses(spec)
    spec = replace(spec, definitions=_in_order(spec, uses, declared))
    written = [name for names in uses.values() for name in names]
    in_densities = [name for density in spec.densities for name in outer_names(density)]
    _check_used(spec, uses | {"": in_densities}, declared)
    spec = _set(spec, settings, written + in_densities)
    spec = replace(spec, columns=tuple(c for c in spec.columns if c in uses or any(n.name == c for n in written)))
    spec = _Sizes(replace(spec, variables=_variables(spec, written)), written).resolved()
    for density in spec.densities:
        check_names(density, spec.constants)
    return spec


def _declare(program: s.Program) -> tuple[Spec, dict[str, s.Name]]:
    faults = Faults()
    declared: dict[str, s.Name] = {}
    listed = [name for st in program.statements if isinstance(st, s.Data) for name in st.columns]
    columns = tuple(dict.fromkeys([VALUE, TIME, *(name.name for name in listed)]))
    definitions: dict[str, s.Definition] = {}
    statements: list[Statement] = []
    densities = tuple(st for st in program.statements if isinstance(st, s.Density))
    own = {density.name.name: signatures(density) for density in densities}
    called = {st.fragment.name for st in program.statements if isinstance(st, s.Draw)}
    named: dict[str, s.Name] = {}
    for statement in program.statements:
        with faults.gather():
            if isinstance(statement, s.Density):
                _claim(statement.name, named, ())
                check_form(statement)
                if statement.name.name not in called:
                    raise fault(
                        statement.name.span,
                        f"'{statement.name}' is defined and never used",
                        "Use it after a '~', or remove it.",
                    )
            elif isinstance(statement, s.Definition):
                _claim(statement.target, declared, columns)
                definitions[statement.target.name] = statement
            elif isinstance(statement, s.Draw):
                _claim(statement.target, declared, ())
                statements.append(_draw(statement, columns, own))
    faults.check()
    if not any(statement.observed for statement in statements):
        span = statements[0].draw.target.span if statements else Span(program.source, 0, 1)
        remedy = "Write 'y ~ ...', or declare the observed column by its own name, as in 'data height'."
        raise SpecError([Diagnostic(span, "the model observes nothing", remedy, is_of_whole=True)])
    declared |= {name.name: name for name in listed if name.name not in declared}
    return Spec({}, columns, definitions, {}, tuple(statements), densities=densities), declared


def _claim(name: s.Name, declared: dict[str, s.Name], columns: Iterable[str]) -> None:
    if name.name in FUNCTIONS:
        raise fault(name.span, f"'{name.name}' is a built-in function", "Choose another name.")
    if name.name in columns:
        raise fault(name.span, f"'{name.name}' is a data column, so it cannot be defined", "Choose another name.")
    if (first := declared.setdefault(name.name, name)) is not name:
        cause = f"'{name.name}' is defined twice; the first is on line {first.span.line}"
        raise fault(name.span, cause, "Remove one, or rename it. Plate indices are not part of a name.")


def _draw(draw: s.Draw, columns: Iterable[str], own: Mapping[str, list[type[Signature]]]) -> Statement:
    observed = draw.target.name in columns
    if draw.target.name in BUILT_IN:
        raise fault(draw.target.span, f"'{draw.target.name}' is a built-in constant", "Choose another name.")
    if observed and draw.size is not None:
        raise fault(draw.size.span, f"'{draw.target.name}' is data, with one value for each row", "Remove the range.")
    return match(draw, observed, own)


def _uses(spec: Spec) -> dict[str, list[s.Name]]:
    """For each defined name, the names in its statement."""
    uses = {name: list(definition.value.names()) for name, definition in spec.definitions.items()}
    for statement in spec.statements:
        parts = [expr for port, expr in statement.ports if port.kind is not Kind.CHOICE]
        parts += [statement.draw.size] if statement.draw.size else []
        uses[statement.target] = [name for part in parts for name in part.names()]
    return uses


def _in_order(spec: Spec, uses: dict[str, list[s.Name]], declared: dict[str, s.Name]) -> dict[str, s.Definition]:
    try:
        order = list(TopologicalSorter({key: [n.name for n in names] for key, names in uses.items()}).static_order())
    except CycleError as error:
        cycle = error.args[1][::-1]
        shown = " -> ".join(cycle if len(cycle) < 8 else [*cycle[:4], "...", cycle[-1]])
        remedy = "Break the cycle: a name cannot depend on itself."
        raise fault(declared[cycle[0]].span, f"'{cycle[0]}' depends on itself: {shown}", remedy) from None
    return {name: spec.definitions[name] for name in order if name in spec.definitions}


def _check_used(spec: Spec, uses: dict[str, list[s.Name]], declared: dict[str, s.Name]) -> None:
    used = {name.name for names in uses.values() for name in names}
    undefined = used - set(declared) - {*spec.columns, *BUILT_IN}
    faults = Faults()
    for key, name in declared.items():
        if key not in used and key not in BUILT_IN and not (key in spec.columns and key in uses):
            meant = nearest(key, undefined)
            remedy = f"Did you mean '{meant}'? If not, remove it." if meant else "Use it, or remove it."
            verb = "declared" if key in spec.columns else "defined"
            faults.add(name.span, f"'{key}' is {verb} and never used", remedy)
    faults.check()


def _set(spec: Spec, settings: Mapping[str, object], written: list[s.Name]) -> Spec:
    drawn = {statement.target for statement in spec.statements}
    settable = {*BUILT_IN, *spec.definitions, *(name.name for name in written)} - drawn - set(spec.columns)
    constants = {}
    for name, value in settings.items():
        if name not in settable:
            cause = (
                "it is data"
                if name in spec.columns
                else "it has a prior"
                if name in drawn
                else "it has no such constant"
            )
            numbers = settable - {n for n, d in spec.definitions.items() if not isinstance(d.value, s.Number)}
            numbers -= {n.name for n in written if n.plates} | {h.name for h in _called(spec)}
            remedy = suggest(name, numbers, f"You can set: {', '.join(sorted(numbers))}.")
            raise Error(f"{spec.statements[0].draw.span.source.name}: cannot set '{name}': {cause}. {remedy}")
        if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
            raise Error(f"cannot set '{name}' to {value!r}: a constant is a finite number.")
        constants[name] = float(value)
    definitions = {name: definition for name, definition in spec.definitions.items() if name not in constants}
    return replace(spec, constants=constants, definitions=definitions)


def _called(spec: Spec) -> list[s.Name]:
    calls = (node for expr in expressions(spec) for node in expr.walk() if isinstance(node, s.Call))
    return [name for call in calls if (name := s.head(call))]


def _variables(spec: Spec, written: list[s.Name]) -> dict[str, Variable]:
    """Every name that is drawn or undefined, as a scalar for now."""
    priors = {st.target: st for st in spec.statements if not st.observed}
    other = {*spec.constants, *spec.columns, *spec.definitions, *BUILT_IN} | ({"pi"} - set(priors))
    called = {name.name: name for name in _called(spec)}
    first: dict[str, s.Name] = {name: definition.target for name, definition in spec.definitions.items()}
    faults = Faults()
    for name in sorted([*written, *(st.draw.target for st in priors.values())], key=lambda n: n.span.start):
        if name.name in FUNCTIONS:
            faults.add(name.span, f"'{name.name}' is a built-in function", f"Write {name.name}(...).")
        elif name.name not in spec.columns and (earlier := first.setdefault(name.name, name)).plates != name.plates:
            cause = f"'{name.name}' is written {name} here and {earlier} on line {earlier.span.line}"
            faults.add(name.span, cause, "Give it the same plate indices everywhere, or use two names.")
    for key, name in called.items():
        if key in habits.FUNCTIONS and key not in priors:
            faults.add(name.span, f"'{key}' is not a built-in function", habits.FUNCTIONS[key])
        if key in other:
            faults.add(
                name.span, f"'{key}' is not a function", "Write '*' to multiply; a named expression takes no argument."
            )
    for key, prior in priors.items():
        if (prior.candidates[0].target is Target.FUNCTION) != (key in called):
            place = called.get(key) or next(name for name in written if name.name == key)
            cause = (
                f"'{key}' is {'' if key in called else 'not '}used as a function, and its prior is"
                f" {prior.draw.fragment}"
            )
            remedy = f"Give it a prior such as {place} ~ Spline(sigsq)." if key in called else f"Write {place}(t)."
            faults.add(place.span, cause, remedy)
    faults.check()
    return {k: Variable(k, n.plates, (), k in called, n.span) for k, n in first.items() if k not in other}


class _Sizes:
    """Folds the constants, supplies L, K and any other length, and infers the shapes."""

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
        taken = {*spec.columns, *spec.definitions, *self._constants, *(st.target for st in spec.statements)}
        undefined = [name for key, name in found.items() if key not in taken and not name.plates]
        return sorted(undefined, key=lambda name: name.span.start)

    def resolved(self) -> Spec:
        spec = self._spec
        for name in (n for n in self._written if n.name == "L"):
            self._supply(name, DEFAULT_L)
        for name in self._in_indices():
            is_stated = ("L" in self._spec.constants or "L" in spec.definitions) and name.name != "K"
            length = self._length(s.Name(name.span, "L")) if is_stated else DEFAULT_L
            self._supply(name, DEFAULT_K if name.name == "K" else length, follows_l=is_stated)
        spec = self._spec = replace(
            spec, variables={k: v for k, v in spec.variables.items() if k not in self._constants}
        )
        variables = infer_shapes(spec, self._numbers(), self._length)

        # A function with no prior will get a Spline, which uses K.
        drawn = {statement.target for statement in spec.statements}
        places = [name.span for name in self._written if name.name == "K"]
        places += [v.span for v in variables.values() if v.is_function and v.name not in drawn]
        if places:
            longest = max((v.length for v in variables.values() if v.plates and not v.is_function), default=0)
            self._supply(s.Name(places[0], "K"), max(DEFAULT_K, longest + 2))
        self._numbers()
        definitions = {name: d for name, d in spec.definitions.items() if name not in self._constants}
        return replace(
            spec,
            constants=self._constants,
            definitions=definitions,
            variables=variables,
            defaults=tuple(self._defaults),
        )
