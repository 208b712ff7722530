"""The whole of a fit, in order."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from vmpdsl.compiler.driver import Stages, compile_source
from vmpdsl.compiler.spec import TIME
from vmpdsl.data.dataset import DEFAULT_ID, Dataset, Roles
from vmpdsl.data.headers import Reading
from vmpdsl.data.sources import Shape, open_data
from vmpdsl.data.tables import Table
from vmpdsl.engine.bound_graph import BoundGraph, local_part
from vmpdsl.engine.budget import check_memory
from vmpdsl.engine.memory import Memory
from vmpdsl.engine.part import is_one_step, settled
from vmpdsl.engine.restarts import best_run
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.run import Options, Run, guarded, run
from vmpdsl.errors import Error
from vmpdsl.fitting.adequacy import missed_shares
from vmpdsl.fitting.checkpoint import Checkpoint
from vmpdsl.fitting.choice import Choice, choose
from vmpdsl.language.source import Source
from vmpdsl.partitions import cluster
from vmpdsl.partitions.pilot import Pilot, draw_pilot
from vmpdsl.partitions.pools import Pool, Threads
from vmpdsl.partitions.sweeps import Partitioned
from vmpdsl.partitions.tasks import Recipe
from vmpdsl.results.curve_sets import CurveSet, Split, Whole
from vmpdsl.results.record import Computed, Provenance

MOST_UNITS, MOST_ROWS = 20_000, 400_000  # a table past both is fitted in partitions
_PILOT_SWEEPS, _PILOT_TOLERANCE = 60, 1e-2
_HUGE_ROWS, _HUGE_TOLERANCE = 2_000_000, 1e-2  # where sweeps are dear, the default stops a little sooner


class Compiler:
    """A spec with the user's settings, compiled again for each choice of the others."""

    def __init__(self, source: Source, settings: Mapping[str, float]) -> None:
        self.source, self.settings = source, dict(settings)
        self._stages = {(): compile_source(source, settings)}

    def __call__(self, chosen: Mapping[str, float]) -> Stages:
        known = self._stages[()].resolved.constants
        key: Any = (
            () if all(known.get(name) == value for name, value in chosen.items()) else tuple(sorted(chosen.items()))
        )
        if key not in self._stages:
            self._stages[key] = compile_source(self.source, {**self.settings, **chosen})
        return self._stages[key]


@dataclass(frozen=True)
class Request:
    roles: Roles = field(default_factory=Roles)
    wide: bool = False
    reading: Reading = field(default_factory=Reading)
    options: Options = field(default_factory=Options)
    starts: int = 1
    share: float | None = None
    calibrated: bool = True
    simultaneous: bool = False
    checkpoint: Path | None = None
    workers: int | None = None
    is_default_tol: bool = True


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


def fit(compile: Compiler, data: Any, request: Request) -> Computed:
    with working():
        table, shape, pool = _opened(compile({}), data, request)
        if pool is None:
            return fit_dataset(compile, shape.dataset(compile({}).desugared, table), request)
        recipe = Recipe(compile.source, tuple(compile.settings.items()), shape, _outermost(shape), Memory(frozen=True))
        pilot = draw_pilot(pool, recipe)
        return fit_dataset(compile, pilot.data, request, (pool, recipe, pilot))


def fit_dataset(
    compile: Compiler, data: Dataset, request: Request, split: tuple[Pool, Recipe, Pilot] | None = None
) -> Computed:
    """With `split`, `data` are the pilot's."""
    numbers = dict(split[2].distinct) if split else {}

    def bind(chosen: Mapping[str, float]) -> BoundGraph:
        graph = BoundGraph(compile(chosen).schedule, data, Memory(dict(numbers)))
        numbers.update({key: value for key, value in graph.rows.memory.numbers.items() if key.startswith("distinct")})
        return graph

    checkpoint = request.checkpoint and Checkpoint(
        request.checkpoint, f"{compile.source.text}{sorted(compile.settings.items())}", data
    )
    found = checkpoint.found if checkpoint else None
    choice = Choice(found["settings"], found["evidence"]) if found else choose(compile, bind, data, request.share)
    options = request.options
    search: dict[str, Any] = {}
    try:
        while True:
            graph = bind(choice.settings)
            if checkpoint:
                options = replace(options, checkpoint=partial(checkpoint.note, graph, choice))
            if checkpoint and found:
                q, bounds = checkpoint.resumed(graph)
                options = replace(options, max_sweeps=options.max_sweeps + len(bounds))
                done = Run(q, bounds, False) if split else run(graph, RoughFit(graph), q, options, bounds)
                break
            first = (
                Options(False, options.seed, _PILOT_SWEEPS, _PILOT_TOLERANCE)
                if split and split[2].multiple > 1
                else options
            )
            done, search = best_run(graph, replace(first, checkpoint=None) if split else first, request.starts)
            if not choice.finer(graph, done.q):
                break
        stiff = (
            {}
            if "K" in choice.evidence and not max(choice.evidence["K"]["tried"].values(), default=0)
            else missed_shares(graph, done.q)
        )
        curves: CurveSet
        if split:
            settings = tuple({**compile.settings, **choice.settings}.items())
            done, curves = _in_partitions(
                graph, done if found else replace(done, bounds=[]), split, settings, replace(request, options=options)
            )
        else:
            if is_one_step(graph) and done.converged:  # so that the scores are those that prediction would give
                done = replace(
                    done, q=settled(graph, {n: d for n, d in done.q.items() if n not in graph.local}, done.q)
                )
            curves = Whole(graph, done.q)
    except BaseException:
        if checkpoint:
            checkpoint.write()
        raise
    if checkpoint:
        (checkpoint.remove if done.converged else checkpoint.write)()
    chosen = {**compile.settings, **choice.settings}
    provenance = Provenance(compile.source, chosen, request.roles, request.wide, choice.evidence, search, stiff)
    return Computed(graph, done, curves, provenance, request.calibrated, request.simultaneous)


def _in_partitions(
    graph: BoundGraph,
    first: Run,
    split: tuple[Pool, Recipe, Pilot],
    settings: tuple[tuple[str, float], ...],
    request: Request,
) -> tuple[Run, CurveSet]:
    """Goes on from the pilot's fit to all the curves."""
    (pool, recipe, pilot), options = split, request.options
    if not pool.is_remote:
        check_memory(graph.rows, graph.layout, pilot.multiple)
    if request.is_default_tol and pilot.multiple * len(graph.data.table.frame) > _HUGE_ROWS:
        options = replace(options, tol=_HUGE_TOLERANCE)
    partitioned = Partitioned(
        pool, replace(recipe, settings=settings, memory=graph.rows.memory.freeze()), graph, pilot.multiple
    )
    done = partitioned.run(first.q, options, first.bounds)
    return done, Split(partitioned, graph, done.q, pilot.units)


def _outermost(shape: Shape) -> Any:
    return (shape.roles.ids or (DEFAULT_ID,))[0]


def _indivisible(stages: Stages) -> str | None:
    """Why the model's curves cannot be worked on apart, if they cannot."""
    schedule = stages.schedule
    local = local_part(schedule, None)[0]
    for name, node in schedule.node_of.items():
        variable = schedule.spec.variables[name]
        if node.name not in local and (node.is_scores or "i" in variable.plates):
            return (
                f"'{variable}' is shared between the units of the first id column, or is global and has a copy for each"
            )
    return None if local else "no variable belongs to the units of the first id column"


def _opened(stages: Stages, data: Any, request: Request) -> tuple[Table, Shape, Pool | None]:
    spec, client = stages.desugared, cluster.current_client()
    name = str(data) if isinstance(data, str | os.PathLike) and os.path.isdir(data) else None
    if name is not None:
        data = cluster.read_folder(Path(data), lazily=client is not None)
    if cluster.is_dask(data) and client is not None:
        if reason := _indivisible(stages):
            raise Error(f"this model cannot be fitted on a cluster: {reason}. Fit it in one process.")
        data = data.reset_index() if data.index.name is not None and data.index.name not in data.columns else data
        template, shape = open_data(
            spec,
            data._meta_nonempty if not request.wide else data.head(5, npartitions=-1),
            request.roles,
            request.wide,
            request.reading,
            settle_clock=False,
        )
        template = replace(template, name=name or template.name)
        if len(template.frame.columns) > len(data.columns):
            raise Error("a wide table on a cluster needs an id column. Name it with --id.")
        template.column(_outermost(shape), "Name the id column with --id.")
        template = (
            template
            if shape.wide
            else cluster.with_clock(data, template, shape.roles.time or TIME, request.reading.dates)
        )
        return template, shape, cluster.Cluster(client, data, template.take(slice(0)), _outermost(shape))

    table, shape = open_data(
        spec, data.compute() if cluster.is_dask(data) else data, request.roles, request.wide, request.reading
    )
    table = replace(table, name=name or table.name)
    rows = len(table.frame) * (len(shape.wide.places) if shape.wide else 1)
    if rows > MOST_ROWS and _outermost(shape) in table.frame.columns and not _indivisible(stages):
        codes, labels = table.labels(_outermost(shape))
        if len(labels) > MOST_UNITS and codes.min() >= 0:
            return table, shape, Threads(table, codes, rows, request.workers)
    return table, shape, None
