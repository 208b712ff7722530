"""The one loop, whether it is over a whole graph, over partitions, or over a few curves' own nodes."""

from __future__ import annotations

from collections.abc import Collection, Sequence

from vmpdsl.acceleration.accelerator import Accelerator, PairedSweep, Plan
from vmpdsl.binding.graph import FactorGraph
from vmpdsl.families.base import PROCESS, State
from vmpdsl.vmp.algorithm import MAX_SWEEPS, Options, Run, converge, plain_sweeps

_SETTLED = 1e-10  # the tolerance for some curves alone: tight, so that a curve's result hardly depends on the others


def run(graph: FactorGraph, plan: Plan, q: State, options: Options, earlier: Sequence[float] = ()) -> Run:
    """Algorithm 3 from q. `earlier` are the ELBOs of any sweeps that led to it."""
    sweeps = plain_sweeps(graph, q) if options.plain else Accelerator(graph, q, plan).sweeps(q)
    return converge(graph, sweeps, options, earlier)


def is_one_step(graph: FactorGraph) -> bool:
    """Whether one update each gives the local nodes their optimum, whatever they were."""
    local = graph.local.nodes
    schedule = graph.schedule
    is_alone = sum(schedule.named[name].family is not PROCESS for name in local) <= 1 and not graph.layout.lagging
    follows = any(schedule.named[name].family is PROCESS for name in local)
    if follows and not all(schedule.named[name].family.is_gaussian for name in local):
        return False
    return is_alone and schedule.inexact.isdisjoint(local) and not schedule.has_hidden_variables


def settled(graph: FactorGraph, q: State, most: int = MAX_SWEEPS, also: Collection[str] = ()) -> State:
    """With the local nodes at their optimum, and `also` these, given the rest."""
    nodes = [node for node in graph.schedule.nodes if node.name in graph.local.nodes or node.name in also]
    q = PairedSweep(graph, nodes)(q)
    if is_one_step(graph) and graph.local.nodes.issuperset(also):
        return q
    accelerator = Accelerator(graph, q, Plan([node.name for node in nodes]), nodes)
    return converge(graph, accelerator.sweeps(q), Options(max_sweeps=most, tol=_SETTLED)).q
