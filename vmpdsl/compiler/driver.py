"""The whole compiler. Each stage makes one immutable, printable value from the last."""

from collections.abc import Mapping
from dataclasses import dataclass

from vmpdsl.compiler.conjugacy import Proof, prove
from vmpdsl.compiler.defaults import supply_defaults
from vmpdsl.compiler.desugar import desugar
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


def compile_source(source: Source, settings: Mapping[str, object], strict: bool = False) -> Stages:
    parsed = parse(source)
    try:
        return _compile(parsed, settings, strict)
    except SpecError as error:
        if strict:
            raise
        raise with_further_faults(error, parsed, lambda program: _compile(program, settings, False)) from None


def _compile(parsed: Program, settings: Mapping[str, object], strict: bool) -> Stages:
    resolved = resolve(parsed, settings)
    completed = supply_defaults(resolved, strict)
    desugared = desugar(completed)
    graph = build_graph(desugared)
    proof = prove(graph)
    return Stages(parsed, resolved, completed, desugared, graph, proof, derive_schedule(proof))
