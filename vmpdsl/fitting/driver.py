"""The whole of a fit, in order."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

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
from vmpdsl.fitting.opening import opened
from vmpdsl.fitting.request import Compiler, Request
from vmpdsl.partitions.curves import Split
from vmpdsl.partitions.pilot import Pilot, draw_pilot
from vmpdsl.partitions.pools import Pool
from vmpdsl.partitions.recipe import Recipe
from vmpdsl.partitions.sweeps import Partitioned
from vmpdsl.results.curve_sets import CurveSet, Whole
from vmpdsl.results.record import Computed, Provenance

_PILOT_SWEEPS, _PILOT_TOLERANCE = 60, 1e-2
_HUGE_ROWS, _HUGE_TOLERANCE = 2_000_000, 1e-2  # where sweeps are dear, the default stops a little sooner


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def working() -> Iterator[None]:
    """The matrices are small, so BLAS's own threads only get in each other's way."""
    # Freeing one large block makes glibc keep freed memory, where it would map each temporary array afresh.
    np.empty(30_000_000, dtype=np.uint8)
    with _libraries().limit(limits=1, user_api="blas"), guarded():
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
        return fit_dataset(compile, pilot.data, request, _Large(pool, recipe, pilot))


def fit_dataset(compile: Compiler, data: Dataset, request: Request, large: _Large | None = None) -> Computed:
    """With `large`, `data` are its pilot's."""
    bind = _binder(compile, data, large.pilot.distinct if large else {})
    search: dict[str, Any] = {}
    with Checkpoint(request.checkpoint, f"{compile.source.text}{sorted(compile.settings.items())}", data) as checkpoint:
        if checkpoint.found:
            choice = Choice(checkpoint.found["settings"], checkpoint.found["evidence"])
            graph = bind(choice.settings)
            done = Run(*checkpoint.resumed(graph), False)
            options = checkpoint.noting(request.options, graph, choice)
            options = replace(options, max_sweeps=options.max_sweeps + len(done.bounds))
            done = done if large else run(graph, RoughFit(graph), done.q, options, done.bounds)
        else:
            choice, is_finer = choose(compile, bind, data, request.share), True
            while is_finer:
                graph = bind(choice.settings)
                options = checkpoint.noting(request.options, graph, choice)
                done, search = best_run(graph, _pilot_options(options, large) if large else options, request.starts)
                is_finer = choice.finer(graph, done.q)
            done = replace(done, bounds=[]) if large else done
        stiff = choice.stiff(graph, done.q)
        settings = {**compile.settings, **choice.settings}
        if large:
            done, curves = _in_partitions(graph, done, large, settings, replace(request, options=options))
        else:
            done, curves = _in_one_graph(graph, done)
        checkpoint.finish(done.converged)
    provenance = Provenance(compile.source, settings, request.roles, request.wide, choice.evidence, search, stiff)
    return Computed(graph, done, curves, provenance, request.calibrated, request.simultaneous)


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
    if is_one_step(graph) and done.converged:  # so that the scores are those that prediction would give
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
    return done, Split(partitioned, graph, done.q, pilot.units)
