"""A few more sweeps for a model with effects, under priors that do not shrink those into the scores.

Everything but the effects' smoothing variances follows, so the results are those of one q. The sweeps turn the
eigenfunctions a little, so the priors are then made again along those, and the effects take a last step of generalized
least squares. The run keeps its ELBOs, which are those of the model as it is written.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace

from vmpdsl.acceleration.accelerator import whole_plan
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.execution.loop import run, settled
from vmpdsl.execution.mixed import Mixed
from vmpdsl.execution.partitioned import PartitionedGraph
from vmpdsl.families.base import State
from vmpdsl.fragments.loosened import Loosened
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.effects.loosening import loosened_priors, prior_change
from vmpdsl.posterior.effects.regressors import has_effects, unscored_entries
from vmpdsl.posterior.effects.roughness import Roughness
from vmpdsl.posterior.effects.sums import EffectSums
from vmpdsl.selection.classes import Found
from vmpdsl.vmp.algorithm import Options, Run
from vmpdsl.vmp.rough import RoughFit


def refitted(written: DataGraph, done: Run, options: Options) -> tuple[DataGraph, Run]:
    """The graph with its new priors, and its run."""
    if not has_effects(written):
        return written, done
    entries = unscored_entries(written)
    roughness = Roughness(written, done.q, CurveSet.whole(written, done.q).effect_sums(entries, done.q))
    if not (priors := loosened_priors(Posterior(written, done.q, None), roughness)):
        return written, done
    graph = _with(written, priors)
    again = run(graph, whole_plan(graph, RoughFit(graph)), done.q, _quiet(options))
    priors = loosened_priors(Posterior(written, again.q, None), roughness)
    q = _stepped(written, again.q, CurveSet.whole(written, again.q).effect_sums(entries, again.q), priors)
    graph = _with(written, priors)
    return graph, _joined(done, again, settled(graph, q, also=graph.layout.levels))


def refitted_in_partitions(
    pilot: DataGraph, pilot_q: State, written: PartitionedGraph, done: Run, options: Options
) -> tuple[DataGraph, PartitionedGraph, Run]:
    """Partitions have no shear to move effects out of the scores, so they take such a step before the sweeps too."""
    if not has_effects(pilot):
        return pilot, written, done

    def summed(whole_q: State) -> tuple[State, EffectSums]:
        q = {**pilot_q, **written.global_nodes(whole_q)}
        return q, CurveSet.partitioned(written, whole_q, 0, done.converged).effect_sums(unscored_entries(pilot), q)

    q, sums = summed(done.q)
    roughness = Roughness(pilot, q, sums)
    if not (priors := loosened_priors(Posterior(pilot, q, None), roughness)):
        return pilot, written, done
    graph = written.with_priors(priors)
    again = run(graph, graph.plan(), graph.start(_stepped(pilot, q, sums, priors)), _quiet(options))
    q, sums = summed(again.q)
    graph = written.with_priors(priors := loosened_priors(Posterior(pilot, q, None), roughness))
    return _with(pilot, priors), graph, _joined(done, again, graph.start(_stepped(pilot, q, sums, priors)))


def refitted_with_classes(found: Found, ordered: Callable[[Mixed, DataGraph, Run], Found], options: Options) -> Found:
    """The priors come from the likeliest classes. They are made again if the sweeps change the classes' order."""
    first = found.run
    for _ in range(2 if has_effects(found.graph) else 0):
        written, q = found.graph, found.run.q
        roughness = Roughness(written, q, CurveSet.whole(written, q).effect_sums(unscored_entries(written), q))
        if not (priors := loosened_priors(Posterior(written, q, None), roughness)):
            break
        graph = _with(written, priors)
        mixed, again = Mixed.under(graph, found.mixed.graph.parts, q).swept(graph, q, _quiet(options))
        found = ordered(mixed, written, again)
        is_in_order = found.mixed is mixed
        found = replace(found, run=_joined(first, found.run, found.run.q))
        if is_in_order:
            return replace(found, graph=_with(found.graph, priors))
    return found


def _with(graph: DataGraph, priors: Mapping[int, Loosened]) -> DataGraph:
    return replace(graph, fragments={**graph.fragments, **priors})


def _stepped(written: DataGraph, q: State, sums: EffectSums, priors: Mapping[int, Loosened]) -> State:
    """With the effects at their estimates under `priors`, from `sums` under the written ones. Scores must follow."""
    entries, mean = unscored_entries(written), q[COEFFICIENTS].mean.copy()
    mean[entries - 1] += sums.with_prior(entries, q, prior_change(written, q, priors)).step()
    return {**q, COEFFICIENTS: replace(q[COEFFICIENTS], mean=mean)}


def _quiet(options: Options) -> Options:
    """A checkpoint holds a q of the written model. Plain sweeps would crawl along the ridge that is to be crossed."""
    return replace(options, plain=False, progress=None, checkpoint=None)


def _joined(first: Run, second: Run, q: State) -> Run:
    return replace(second if first.converged else first, q=q, elbos=first.elbos)
