"""Stage 1: names, plates and shapes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter

from vmpdsl.compiler.arguments import match
from vmpdsl.compiler.classes import with_class_indices, with_classes
from vmpdsl.compiler.constants import with_settings, with_sizes
from vmpdsl.compiler.densities import check_form, check_names, outer_names, signatures
from vmpdsl.compiler.links import with_probits
from vmpdsl.compiler.shapes import called, calls
from vmpdsl.compiler.spec import BUILT_IN, TIME, VALUE, Spec, Statement, Variable
from vmpdsl.errors import counted, nearest
from vmpdsl.fragments.base import Signature, Target
from vmpdsl.language import habits
from vmpdsl.language import syntax as s
from vmpdsl.language.known import FUNCTIONS
from vmpdsl.language.source import Diagnostic, Faults, Span, SpecError, fault


def resolve(program: s.Program, settings: Mapping[str, object]) -> Spec:
    """`settings` are the constants given by `--set`."""
    spec, declared = _declare(with_class_indices(with_probits(program)))
    _check_indices(spec, declared)
    uses = _uses(spec)
    spec = replace(spec, definitions=_in_order(spec, uses, declared))
    written = [name for names in uses.values() for name in names]
    in_densities = [name for density in spec.densities for name in outer_names(density)]
    _check_used(spec, uses | {"": in_densities}, declared)
    spec = with_settings(spec, settings, written + in_densities)
    spec = replace(spec, columns=tuple(c for c in spec.columns if c in uses or any(n.name == c for n in written)))
    spec = with_sizes(replace(spec, variables=_variables(spec, written)), written)
    for density in spec.densities:
        check_names(density, spec.constants)
    return with_classes(spec, uses)


def _declare(program: s.Program) -> tuple[Spec, dict[str, s.Name]]:
    faults = Faults()
    declared: dict[str, s.Name] = {}
    listed = [name for st in program.statements if isinstance(st, s.Data) for name in st.columns]
    columns = tuple(dict.fromkeys([VALUE, TIME, *(name.name for name in listed)]))
    definitions: dict[str, s.Definition] = {}
    statements: list[Statement] = []
    densities = tuple(st for st in program.statements if isinstance(st, s.Density))
    own = {density.name.name: signatures(density) for density in densities}
    fragments = {st.fragment.name for st in program.statements if isinstance(st, s.Draw)}
    named: dict[str, s.Name] = {}
    for statement in program.statements:
        with faults.gather():
            if isinstance(statement, s.Density):
                _claim(statement.name, named, ())
                check_form(statement)
                if statement.name.name not in fragments:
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


def _check_indices(spec: Spec, declared: Mapping[str, s.Name]) -> None:
    expressions = [own.value for own in spec.definitions.values()]
    expressions += [expr for statement in spec.statements for _, expr in statement.valued_ports]
    for node in (node for expr in expressions for node in expr.walk() if isinstance(node, s.Select)):
        if any(str(name) in tuple(s.PLATES) and name.name not in declared for name in node.first.names()):
            raise fault(
                node.span,
                f"'{node}' does arithmetic on a plate index, and a plate's levels have no order",
                "For an earlier value of the data, add a column of lags. For a smooth change over time, use a"
                " function such as f(t), with a Spline or Matern prior.",
            )


def _uses(spec: Spec) -> dict[str, list[s.Name]]:
    """For each defined name, the names in its statement."""
    uses = {name: list(definition.value.names()) for name, definition in spec.definitions.items()}
    for statement in spec.statements:
        parts = [expr for _, expr in statement.valued_ports]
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


def _variables(spec: Spec, written: list[s.Name]) -> dict[str, Variable]:
    """Every name that is drawn or undefined, as a scalar for now."""
    priors = {st.target: st for st in spec.statements if not st.observed}
    other = {*spec.constants, *spec.columns, *spec.definitions, *BUILT_IN} | ({"pi"} - set(priors))
    functions = {name.name: name for name in called(spec)}
    first: dict[str, s.Name] = {name: definition.target for name, definition in spec.definitions.items()}
    faults = Faults()
    for name in sorted([*written, *(st.draw.target for st in priors.values())], key=lambda n: n.span.start):
        if name.name in FUNCTIONS:
            faults.add(name.span, f"'{name.name}' is a built-in function", f"Write {name.name}(...).")
        elif name.name not in spec.columns and (earlier := first.setdefault(name.name, name)).plates != name.plates:
            cause = f"'{name.name}' is written {name} here and {earlier} on line {earlier.span.line}"
            faults.add(name.span, cause, "Give it the same plate indices everywhere, or use two names.")
    for key, name in functions.items():
        if key in habits.FUNCTIONS and key not in priors:
            faults.add(name.span, f"'{key}' is not a built-in function", habits.FUNCTIONS[key])
        if key in other:
            faults.add(
                name.span, f"'{key}' is not a function", "Write '*' to multiply; a named expression takes no argument."
            )
    for key, prior in priors.items():
        if (prior.candidates[0].target is Target.FUNCTION) == (key in functions):
            continue
        if place := functions.get(key):
            cause, remedy = "is used as a function", f"Give it a prior such as {place} ~ Spline(sigsq)."
        else:
            place = next(name for name in written if name.name == key)
            cause, remedy = "is not used as a function", f"Write {place}(t)."
        faults.add(place.span, f"'{key}' {cause}, and its prior is {prior.draw.fragment}", remedy)
    _check_arities(spec, priors, faults)
    faults.check()
    return {k: Variable(k, n.plates, (), k in functions, n.span) for k, n in first.items() if k not in other}


def _check_arities(spec: Spec, priors: Mapping[str, Statement], faults: Faults) -> None:
    first: dict[str, int] = {}
    for call, name in ((call, head.name) for call in calls(spec) if (head := s.head(call))):
        count, prior = 1 + isinstance(call.argument, s.Pair), priors.get(name)
        if first.setdefault(name, count) != count:
            faults.add(call.span, f"'{name}' has one argument in one place, and two in another", "Use two functions.")
        elif prior and prior.candidates[0].target is Target.FUNCTION and count not in prior.candidates[0].arities:
            cause = (
                f"'{name}' has {counted(count, 'argument')}, and {prior.draw.fragment} is no prior for such a function"
            )
            faults.add(call.span, cause, "Give it a Spline prior, or leave it to its default.")
