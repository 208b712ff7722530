"""Quick fits, by which settings are judged, and starts that build on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vmpdsl.acceleration.accelerator import PairedSweep, whole_plan
from vmpdsl.acceleration.scoring import parameters_of
from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.compiler.terms import Product
from vmpdsl.execution.loop import run
from vmpdsl.families.base import PROCESS, State
from vmpdsl.process import STAGES
from vmpdsl.selection.evidence import principal_scores
from vmpdsl.vmp.algorithm import Options
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import components, start, start_from

_SWEEPS, _TOLERANCE = 10, 0.3  # evidence is judged in whole nats, so a quick fit need be no closer
_PROCESS_SWEEPS = 25  # a process's variance may start many powers of ten from its optimum
_PROCESS_TOLERANCE = 2e-3  # nats for each value, which is well below any gain that is asked of it
_FINAL_TOLERANCE, _TIGHTEST, _LOOSEST = 5e-6, 1e-3, 0.1  # for each value, and its limits: see `default_tolerance`


@dataclass(frozen=True, eq=False)
class Probe:
    graph: DataGraph
    q: State
    elbo: float


def default_tolerance(graph: DataGraph, earlier: Probe | None) -> float:
    """For a whole fit with processes. Its last hundredths of a nat come slowly, from components that the processes can
    nearly stand in for, and show in no result. On data with almost no noise, rounding hides more than that.
    """
    wanted = np.clip(_FINAL_TOLERANCE * graph.rows.total, _TIGHTEST, _LOOSEST)
    return max(float(wanted), earlier.graph.rounding(earlier.q) if earlier else 0.0)


def quick_fit(graph: DataGraph, earlier: Probe | None = None, needed: float = -np.inf) -> Probe:
    """One with processes is given up once its ELBO is plainly to stay below what is `needed`."""
    tried = (f"{name} = {value:g}" for name, value in graph.constants.items() if name[0] in "LK")
    STAGES.info("choosing the components and knots: trying %s", ", ".join(tried))
    rough, options = RoughFit(graph), Options(max_sweeps=_SWEEPS, tol=_TOLERANCE)
    if graph.schedule.has_processes:
        tolerance = max(_TOLERANCE, _PROCESS_TOLERANCE * graph.rows.total)
        options = Options(max_sweeps=_PROCESS_SWEEPS, tol=tolerance, needed=needed)
    done = run(graph, whole_plan(graph, rough), first_q(graph, rough, earlier), options)
    return Probe(graph, done.q, done.elbos[-1])


def first_q(graph: DataGraph, rough: RoughFit, earlier: Probe | None, seed: int = 0) -> State:
    """Where there are processes, it has an earlier fit's principal scores, for as many as have not collapsed."""
    if earlier is None or not _both_have_processes(graph, earlier) or COEFFICIENTS not in graph.schedule.named:
        return start(graph, rough, seed)

    def scorer(product: Product, q: State) -> Floats:
        length = len(graph.layout.positions[product.scores])
        known = principal_scores(earlier.graph, earlier.q, product.scores)[:length] if product.is_functional else ()
        if len(known) == length:
            return np.asarray(known)
        return np.array([*known, *components(graph, rough, product, q, np.random.default_rng(seed))[len(known) :]])

    # The rough fit has far too much noise for slight components, so the functions are fitted again before the scores.
    q, schedule = start_from(graph, rough, scorer, inherited(graph, earlier)), graph.schedule
    smoothing = [node for node in schedule.nodes if graph.local.factors.isdisjoint(node.factors)]
    q = PairedSweep(graph, [node for node in schedule.nodes if node.family is PROCESS])(q)
    functions = PairedSweep(graph, [schedule.named[COEFFICIENTS], *smoothing])
    return functions(functions(q))


def inherited(graph: DataGraph, earlier: Probe | None) -> State:
    """The noise, the processes' parameters and the means' smoothing variances of an earlier fit."""
    if earlier is None or not _both_have_processes(graph, earlier):
        return {}
    schedule, names = graph.schedule, [node.name for node in parameters_of(graph)]
    terms = [term for binding in schedule.bindings for term in schedule.terms(binding)]
    scored = {term.coefficient.name for term in terms if term.coefficient and term.score}
    unscored = (graph.layout.bases.keys() & graph.layout.index.keys()) - scored
    names += [edge.variable for name in unscored for edge in schedule.priors[name].edges]
    return {name: earlier.q[name] for name in names if name in earlier.q}


def _both_have_processes(graph: DataGraph, earlier: Probe) -> bool:
    return graph.schedule.has_processes and earlier.graph.schedule.has_processes
