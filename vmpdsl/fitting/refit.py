"""A few more sweeps for a model with effects, under priors that do not shrink those into the scores.

Everything but the effects' smoothing variances follows, so the results are those of one q. The run keeps its ELBOs,
which are those of the model as it is written.
"""

from __future__ import annotations

from dataclasses import replace

from vmpdsl.acceleration.accelerator import whole_plan
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.execution.loop import run
from vmpdsl.execution.partitioned import PartitionedGraph
from vmpdsl.families.base import State
from vmpdsl.fragments.loosened import Loosened
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.effects.loosening import loosened_priors, prior_change
from vmpdsl.posterior.effects.regressors import has_effects, unscored_entries
from vmpdsl.posterior.effects.sums import EffectSums
from vmpdsl.vmp.algorithm import Options, Run
from vmpdsl.vmp.rough import RoughFit


def refitted(graph: DataGraph, done: Run, options: Options) -> tuple[DataGraph, Run]:
    """The graph with its new priors, and its run."""
    if not has_effects(graph):
        return graph, done
    priors, _ = _loosened(graph, done.q, CurveSet.whole(graph, done.q))
    if not priors:
        return graph, done
    graph = replace(graph, fragments={**graph.fragments, **priors})
    return graph, _joined(done, run(graph, whole_plan(graph, RoughFit(graph)), done.q, _quiet(options)))


def refitted_in_partitions(
    pilot: DataGraph, pilot_q: State, graph: PartitionedGraph, done: Run, options: Options
) -> tuple[DataGraph, PartitionedGraph, Run]:
    """Partitions have no shear to move effects out of the scores, so Newton's step for the effects comes first."""
    if not has_effects(pilot):
        return pilot, graph, done
    q = {**pilot_q, **graph.global_nodes(done.q)}
    priors, sums = _loosened(pilot, q, CurveSet.partitioned(graph, done.q, 0))
    if not priors:
        return pilot, graph, done
    entries, mean = unscored_entries(pilot), q[COEFFICIENTS].mean.copy()
    mean[entries - 1] += sums.with_prior(entries, q, prior_change(pilot, q, priors)).step()
    pilot, graph = replace(pilot, fragments={**pilot.fragments, **priors}), graph.with_priors(priors)
    start = graph.start({**q, COEFFICIENTS: replace(q[COEFFICIENTS], mean=mean)})
    return pilot, graph, _joined(done, run(graph, graph.plan(), start, _quiet(options)))


def _loosened(graph: DataGraph, q: State, curves: CurveSet) -> tuple[dict[int, Loosened], EffectSums]:
    sums = curves.effect_sums(unscored_entries(graph), q)
    return loosened_priors(Posterior(graph, q, None), sums), sums


def _quiet(options: Options) -> Options:
    """A checkpoint holds a q of the written model. Plain sweeps would crawl along the ridge that is to be crossed."""
    return replace(options, plain=False, progress=None, checkpoint=None)


def _joined(first: Run, second: Run) -> Run:
    return replace(second if first.converged else first, q=second.q, elbos=first.elbos)
