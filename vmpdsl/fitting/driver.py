"""The whole of a fit, in order: open the data, choose L and K, sweep, and make the record."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from vmpdsl.acceleration.accelerator import whole_plan
from vmpdsl.arrays import Floats
from vmpdsl.binding.budget import check_memory
from vmpdsl.binding.driver import bind
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.mixture import in_classes
from vmpdsl.compiler.lengths import open_terms
from vmpdsl.execution.loop import is_one_step, run, settled
from vmpdsl.execution.mixed import Mixed
from vmpdsl.execution.partition import BRIEFLY
from vmpdsl.execution.partitioned import PartitionedGraph
from vmpdsl.execution.pilot import Pilot, draw_pilot
from vmpdsl.execution.pools import Pool
from vmpdsl.execution.recipe import Recipe
from vmpdsl.fitting.checkpoint import Checkpoint
from vmpdsl.fitting.fingerprint import fingerprint
from vmpdsl.fitting.opening import opened
from vmpdsl.fitting.refit import refitted, refitted_in_partitions, refitted_with_classes
from vmpdsl.fitting.request import Compiler, Request
from vmpdsl.intake.dataset import Dataset
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.orthogonal.alignment import aligned
from vmpdsl.process import STAGES, one_blas_thread
from vmpdsl.results.compute import Provenance, record_of
from vmpdsl.results.record import Record
from vmpdsl.selection.adequacy import examine
from vmpdsl.selection.choice import Bind, Choice, Chooser
from vmpdsl.selection.classes import ClassSearch, Found, ordered
from vmpdsl.selection.probe import default_tolerance
from vmpdsl.selection.restarts import best_run
from vmpdsl.vmp.algorithm import MAX_SWEEPS, Options, Run, guarded
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import local_start

_PILOT_SWEEPS, _PILOT_TOLERANCE = 60, 1e-2  # a pilot is only a start, and its own sampling error is far larger
_HUGE_ROWS, _HUGE_TOLERANCE = 2_000_000, 1e-2  # where sweeps are dear, the default aims for 0.15 sd and not 0.005
_HUGE_SIZE = 2_000  # coefficients, past which they are dear too


class Outcome(NamedTuple):
    record: Record
    curves: CurveSet


@dataclass(frozen=True, eq=False)
class _Large:
    """A table in partitions."""

    pool: Pool
    recipe: Recipe
    pilot: Pilot


@dataclass(frozen=True, eq=False)
class _First:
    """The fit in one graph: of all the data, or of their pilot."""

    choice: Choice
    graph: DataGraph
    run: Run
    options: Options  # for any sweeps that follow
    search: dict[str, Any]
    classes: Found | None = None  # if there are latent ones, of which `graph` has the likeliest


@contextmanager
def working() -> Iterator[None]:
    """The matrices are small, so BLAS's own threads only get in each other's way."""
    # Freeing one large block makes glibc keep freed memory, where it would map each temporary array afresh.
    np.empty(30_000_000, dtype=np.uint8)
    with one_blas_thread(), guarded():
        yield


def fit(compile: Compiler, data: Any, request: Request) -> Outcome:
    with working():
        STAGES.info("reading the data")
        table, shape, pool = opened(compile({}), data, request)
        if pool is None:
            return fit_dataset(compile, shape.dataset(compile({}).desugared, table), request)
        recipe = Recipe(compile.source, tuple(compile.settings.items()), shape)
        STAGES.info("drawing a sample of the curves")
        pilot = draw_pilot(pool, recipe)
        outcome = fit_dataset(compile, pilot.data, request, _Large(pool, recipe, pilot))
        if pool.is_remote:  # the global results need sums over the curves, and are to outlast the cluster
            record = outcome.record
            for lazy in (record.learned, record.parameters, record.stretches, record.variance_notes):
                lazy.within_reach()
        return outcome


def held_out(compile: Compiler, request: Request, data: Dataset, values: Floats) -> Floats:
    """Fits the data, and gives the log predictive density of a value for each row of each observed column."""
    with working():
        record, curves = fit_dataset(compile, data, request)
        return curves.each(lambda own: own.log_densities(record.learned.value.brief, values))[0]


def fit_dataset(compile: Compiler, data: Dataset, request: Request, large: _Large | None = None) -> Outcome:
    """With `large`, `data` are its pilot's."""
    compile = compile.for_data(data)
    bind = _Binder(compile, data, large)
    partitions = (large.pool, large.recipe) if large else None
    with Checkpoint(request.checkpoint, lambda: fingerprint(compile, data, request, partitions)) as checkpoint:
        chooser = Chooser(compile, bind, data, request.share)
        search = None
        if compile({}).schedule.classes:
            search = ClassSearch(bind, data, list(open_terms(compile({}))), request.options.seed)
            bind.data = search.first_guess()
        if checkpoint.found:
            first = _resumed(checkpoint, bind, request.options, goes_on=large is None)
        else:
            first = _afresh(checkpoint, bind, chooser.first(), request, large, search)
        is_past_pilot = large is not None and checkpoint.found is not None
        findings = examine(first.graph, first.run.q)
        while not is_past_pilot and chooser.revise(first.choice, first.graph, first.run, findings):
            first = _afresh(checkpoint, bind, first.choice, request, large, search)
            findings = examine(first.graph, first.run.q)
        graph, choice = first.graph, first.choice
        settings = {**compile.settings, **choice.settings}
        if first.classes is not None:
            graph, done, curves = _with_classes(first.classes, first, bind, request)
        elif large:
            graph, done, curves = _in_partitions(first, large, settings, request)
        else:
            graph, done, curves = _in_one_graph(first, request)
        checkpoint.finish(done.converged)
    STAGES.info("checking the fit")
    asked = request.roles, request.wide, request.calibrated, request.simultaneous
    provenance = Provenance(compile.source, settings, *asked, choice.evidence, first.search, findings)
    return Outcome(record_of(graph, done, curves, provenance), curves)


class _Binder:
    """Binds the data for each choice of L and K, and finds the arguments' distinct values only once."""

    def __init__(self, compile: Compiler, data: Dataset, large: _Large | None) -> None:
        self._compile, self._large = compile, large
        self.data = data  # with the best guess so far of any latent classes
        self._distinct: Mapping[str, Floats] | None = large.pilot.distinct if large else None

    def __call__(self, chosen: Mapping[str, float], values: Dataset | None = None, /) -> DataGraph:
        graph, large = bind(self._compile(chosen).schedule, values or self.data, self._distinct), self._large
        self._distinct = graph.distinct
        if large and not large.pool.is_remote and graph.schedule.has_processes:  # so that none is chosen in vain
            check_memory(graph.rows, graph.layout, large.pilot.multiple)
        return graph


def _afresh(
    checkpoint: Checkpoint,
    bind: _Binder,
    choice: Choice,
    request: Request,
    large: _Large | None,
    classes: ClassSearch | None,
) -> _First:
    STAGES.info("fitting the sample" if large else "fitting")
    graph = bind(choice.settings)
    own = options = checkpoint.noting(request.options, graph, choice)
    if request.is_default_tol and graph.schedule.has_processes:
        own = options = replace(options, tol=default_tolerance(graph, choice.probe))
    elif request.is_default_tol and graph.layout.size > _HUGE_SIZE:
        own = options = replace(options, tol=_HUGE_TOLERANCE)
    if large is not None:
        is_sample = large.pilot.multiple > 1
        own = Options(False, own.seed, _PILOT_SWEEPS, _PILOT_TOLERANCE) if is_sample else replace(own, checkpoint=None)
    if classes is not None:
        found, search = classes.best(choice.settings, own, request.starts, choice.probe)
        bind.data = found.graph.data
        return _First(choice, found.graph, found.judged(), options, search, found)
    done, search = best_run(graph, own, request.starts, choice.probe)
    return _First(choice, graph, replace(done, elbos=()) if large else done, options, search)


def _resumed(checkpoint: Checkpoint, bind: Bind, options: Options, goes_on: bool) -> _First:
    """A pilot does not go on: the checkpoint's global nodes are those of all the data."""
    choice = checkpoint.choice()
    graph = bind(choice.settings)
    done = checkpoint.resumed(graph)
    options = replace(checkpoint.noting(options, graph, choice), max_sweeps=options.max_sweeps + len(done.elbos))
    if graph.schedule.classes:
        mixed = Mixed.under(graph, in_classes(graph.schedule, graph.data, graph.training), done.q)
        mixed, done = mixed.swept(graph, done.q, options, done.elbos)
        found = ordered(bind, choice.settings, mixed, graph, done)
        return _First(choice, found.graph, found.judged(), options, {}, found)
    if goes_on:
        done = run(graph, whole_plan(graph, RoughFit(graph)), done.q, options, done.elbos)
    return _First(choice, graph, done, options, {})


def _in_one_graph(first: _First, request: Request) -> tuple[DataGraph, Run, CurveSet]:
    graph, done = first.graph, first.run
    if request.calibrated:
        graph, done = refitted(graph, done, first.options)
    if shared := aligned(graph, done.q):
        done = replace(done, q=settled(graph, {**local_start(graph), **shared}))
    elif is_one_step(graph) and done.converged:  # so that the scores are those that prediction would give
        done = replace(done, q=settled(graph, done.q))
    return graph, done, CurveSet.whole(graph, done.q)


def _with_classes(found: Found, first: _First, bind: Bind, request: Request) -> tuple[DataGraph, Run, CurveSet]:
    if request.calibrated:
        found = refitted_with_classes(found, partial(ordered, bind, first.choice.settings), first.options)
    graph, parts = found.graph, found.mixed.graph.parts
    mixed = Mixed.under(graph, parts, aligned(graph, found.run.q) or found.run.q)  # as prediction would have it
    q = settled(graph, {**found.run.q, **mixed.shared})
    return graph, replace(found.run, q=q), CurveSet.with_classes(graph, q, mixed)


def _in_partitions(
    first: _First, large: _Large, settings: Mapping[str, float], request: Request
) -> tuple[DataGraph, Run, CurveSet]:
    """Goes on from the pilot's fit to all the curves. The run that comes back has the pilot's local nodes."""
    pilot, multiple, options = first.graph, large.pilot.multiple, first.options
    if not large.pool.is_remote:
        check_memory(pilot.rows, pilot.layout, multiple)
    if request.is_default_tol and multiple * len(pilot.data.table.frame) > _HUGE_ROWS:
        options = replace(options, tol=max(options.tol, _HUGE_TOLERANCE))
    recipe = replace(large.recipe, settings=tuple(settings.items()), levels=pilot.data.levels, training=pilot.training)
    STAGES.info("fitting all the curves")
    graph = PartitionedGraph(large.pool, recipe, pilot, multiple)
    done = run(graph, graph.plan(), graph.start(first.run.q), options, first.run.elbos)
    if request.calibrated:
        pilot, graph, done = refitted_in_partitions(pilot, first.run.q, graph, done, options)
    q = aligned(pilot, done.q) or done.q
    curves = CurveSet.partitioned(graph, q, large.pilot.units, done.converged)
    q = settled(pilot, {**first.run.q, **graph.global_nodes(q)}, MAX_SWEEPS if done.converged else BRIEFLY)
    return pilot, replace(done, q=q), curves
