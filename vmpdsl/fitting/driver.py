"""The whole of a fit, in order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.data.dataset import Dataset
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.budget import check_memory
from vmpdsl.engine.memory import Memory
from vmpdsl.engine.part import is_one_step, settled
from vmpdsl.engine.restarts import best_run
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.run import Options, Run, guarded, run
from vmpdsl.fitting.checkpoint import Checkpoint
from vmpdsl.fitting.choice import Bind, Choice, choose
from vmpdsl.fitting.fingerprint import fingerprint
from vmpdsl.fitting.opening import opened
from vmpdsl.fitting.request import Compiler, Request
from vmpdsl.fitting.split import Split
from vmpdsl.partitions.pilot import Pilot, draw_pilot
from vmpdsl.partitions.pools import Pool
from vmpdsl.partitions.recipe import Recipe
from vmpdsl.partitions.sweeps import Partitioned
from vmpdsl.process import one_blas_thread
from vmpdsl.results.alignment import aligned
from vmpdsl.results.computed import Computed
from vmpdsl.results.curve_sets import CurveSet, Whole
from vmpdsl.results.info import Provenance
from vmpdsl.results.record import is_per_curve

_PILOT_SWEEPS, _PILOT_TOLERANCE = 60, 1e-2
_HUGE_ROWS, _HUGE_TOLERANCE = 2_000_000, 1e-2  # where sweeps are dear, the default stops a little sooner


@contextmanager
def working() -> Iterator[None]:
    """The matrices are small, so BLAS's own threads only get in each other's way."""
    # Freeing one large block makes glibc keep freed memory, where it would map each temporary array afresh.
    np.empty(30_000_000, dtype=np.uint8)
    with one_blas_thread(), guarded():
        yield


@dataclass(frozen=True, eq=False)
class _Large:
    """A table in partitions."""

    pool: Pool
    recipe: Recipe
    pilot: Pilot


def fit(compile: Compiler, data: Any, request: Request) -> Computed:
    with working():
        table, shape, pool = opened(compile({}), data, request)
        if pool is None:
            return fit_dataset(compile, shape.dataset(compile({}).desugared, table), request)
        recipe = Recipe(compile.source, tuple(compile.settings.items()), shape, Memory(frozen=True))
        pilot = draw_pilot(pool, recipe)
        record = fit_dataset(compile, pilot.data, request, _Large(pool, recipe, pilot))
        if pool.is_remote:  # the global results need sums over the curves, and are to outlast the cluster
            record.only(key for key in record.names() if not is_per_curve(key)).within_reach()
        return record


def fit_dataset(compile: Compiler, data: Dataset, request: Request, large: _Large | None = None) -> Computed:
    """With `large`, `data` are its pilot's."""
    bind = _binder(compile, data, large.pilot.distinct if large else {})
    partitions = (large.pool, large.recipe) if large else None
    with Checkpoint(request.checkpoint, lambda: fingerprint(compile, data, request, partitions)) as checkpoint:
        if checkpoint.found:
            first = _resumed(checkpoint, bind, request.options, goes_on=large is None)
        else:
            first = _afresh(checkpoint, bind, choose(compile, bind, data, request.share), request, large)
        is_past_pilot = large is not None and checkpoint.found is not None
        while not is_past_pilot and first.choice.revise(compile, first.graph, first.run):
            first = _afresh(checkpoint, bind, first.choice, request, large)
        graph, choice = first.graph, first.choice
        stiff, settings = choice.stiff(graph, first.run.q), {**compile.settings, **choice.settings}
        if large:
            done, curves = _in_partitions(graph, first.run, large, settings, replace(request, options=first.options))
        else:
            done, curves = _in_one_graph(graph, first.run)
        checkpoint.finish(done.converged)
    provenance = Provenance(compile.source, settings, request.roles, request.wide, choice.evidence, first.search, stiff)
    return Computed(graph, done, curves, provenance, request.calibrated, request.simultaneous)


@dataclass(frozen=True, eq=False)
class _First:
    """The fit in one graph: of all the data, or of their pilot."""

    choice: Choice
    graph: BoundGraph
    run: Run
    options: Options  # for any sweeps that follow
    search: dict[str, Any]


def _afresh(checkpoint: Checkpoint, bind: Bind, choice: Choice, request: Request, large: _Large | None) -> _First:
    graph = bind(choice.settings)
    options = checkpoint.noting(request.options, graph, choice)
    done, search = best_run(graph, _pilot_options(options, large) if large else options, request.starts)
    return _First(choice, graph, replace(done, bounds=[]) if large else done, options, search)


def _resumed(checkpoint: Checkpoint, bind: Bind, options: Options, goes_on: bool) -> _First:
    """A pilot does not go on: the checkpoint's global nodes are those of all the data."""
    choice = checkpoint.choice()
    graph = bind(choice.settings)
    done = checkpoint.resumed(graph)
    options = replace(checkpoint.noting(options, graph, choice), max_sweeps=options.max_sweeps + len(done.bounds))
    return _First(
        choice, graph, run(graph, RoughFit(graph), done.q, options, done.bounds) if goes_on else done, options, {}
    )


def _binder(compile: Compiler, data: Dataset, distinct: Mapping[str, Floats]) -> Bind:
    """Binds the data for each choice of L and K, and finds the arguments' distinct values only once."""
    numbers = dict(distinct)

    def bind(chosen: Mapping[str, float]) -> BoundGraph:
        graph = BoundGraph(compile(chosen).schedule, data, Memory(dict(numbers)))
        numbers.update({key: value for key, value in graph.rows.memory.numbers.items() if key.startswith("distinct")})
        return graph

    return bind


def _pilot_options(options: Options, large: _Large) -> Options:
    if large.pilot.multiple > 1:
        return Options(False, options.seed, _PILOT_SWEEPS, _PILOT_TOLERANCE)
    return replace(options, checkpoint=None)


def _in_one_graph(graph: BoundGraph, done: Run) -> tuple[Run, CurveSet]:
    if shared := aligned(graph, done.q):
        done = replace(done, q=settled(graph, shared))
    elif is_one_step(graph) and done.converged:  # so that the scores are those that prediction would give
        done = replace(done, q=settled(graph, {n: d for n, d in done.q.items() if n not in graph.local}, done.q))
    return done, Whole(graph, done.q)


def _in_partitions(
    graph: BoundGraph, first: Run, large: _Large, settings: Mapping[str, float], request: Request
) -> tuple[Run, CurveSet]:
    """Goes on from the pilot's fit to all the curves."""
    pilot, options = large.pilot, request.options
    if not large.pool.is_remote:
        check_memory(graph.rows, graph.layout, pilot.multiple)
    if request.is_default_tol and pilot.multiple * len(graph.data.table.frame) > _HUGE_ROWS:
        options = replace(options, tol=_HUGE_TOLERANCE)
    recipe = replace(large.recipe, settings=tuple(settings.items()), memory=graph.rows.memory.freeze())
    partitioned = Partitioned(large.pool, recipe, graph, pilot.multiple)
    done = partitioned.run(first.q, options, first.bounds)
    if shared := aligned(graph, done.q):
        done = replace(done, q=partitioned.run(shared, Options(plain=True, max_sweeps=1)).q)
    return done, Split(partitioned, graph, done.q, pilot.units)
