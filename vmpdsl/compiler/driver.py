"""The whole compiler. Each stage makes one immutable, printable value from the last."""

from collections.abc import Mapping
from dataclasses import dataclass

from vmpdsl.compiler.conjugacy import Proof, prove
from vmpdsl.compiler.defaults import supply_defaults
from vmpdsl.compiler.desugar import desugar
from vmpdsl.compiler.generated import generated, with_generated
from vmpdsl.compiler.graph import Graph, build_graph
from vmpdsl.compiler.resolve import resolve
from vmpdsl.compiler.salvage import with_further_faults
from vmpdsl.compiler.schedule import Schedule, derive_schedule
from vmpdsl.compiler.spec import Spec
from vmpdsl.language.parser import parse
from vmpdsl.language.source import Source, SpecError
from vmpdsl.language.syntax import Program


@dataclass(frozen=True)
class Stages:
    parsed: Program
    resolved: Spec
    completed: Spec
    desugared: Spec
    graph: Graph
    proof: Proof
    schedule: Schedule
    settings: Mapping[str, object]  # that it was compiled with


def compile_source(source: Source, settings: Mapping[str, object], strict: bool = False) -> Stages:
    parsed = parse(source)
    try:
        return _compile(parsed, settings, strict)
    except SpecError as error:
        if strict:
            raise
        raise with_further_faults(error, parsed, lambda program: _compile(program, settings, False)) from None


def _compile(parsed: Program, settings: Mapping[str, object], strict: bool) -> Stages:
    """Some constants belong to a term or a function, so they can be read only once the rest has compiled."""
    late = generated(parsed, settings)
    stages = _from_resolved(
        parsed, resolve(parsed, {k: v for k, v in settings.items() if k not in late}), settings, strict
    )
    if not late:
        return stages
    return _from_resolved(parsed, with_generated(stages.resolved, stages.schedule, late), settings, strict)


def _from_resolved(parsed: Program, resolved: Spec, settings: Mapping[str, object], strict: bool) -> Stages:
    completed = supply_defaults(resolved, strict)
    desugared = desugar(completed)
    graph = build_graph(desugared)
    proof = prove(graph)
    return Stages(parsed, resolved, completed, desugared, graph, proof, derive_schedule(proof), dict(settings))
