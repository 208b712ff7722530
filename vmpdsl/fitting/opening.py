"""Opens the data, and settles where its curves are worked on: in one graph, in threads or on a cluster."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.spec import TIME
from vmpdsl.errors import Error
from vmpdsl.execution import cluster
from vmpdsl.execution.pools import Pool, Threads, Units
from vmpdsl.fitting.request import Request
from vmpdsl.intake.snapshot import as_from_folder, computing, is_dask, is_folder, snapshot
from vmpdsl.intake.sources import Shape, open_data
from vmpdsl.tables.folders.reading import ParquetFolder
from vmpdsl.tables.table import Table

MOST_UNITS, MOST_ROWS = 20_000, 400_000  # a table past both gains more from threads than its pilot costs
MOST_LONG_UNITS, MOST_VALUES = 1_000, 10_000_000  # so does one past these, which would also need much memory


def opened(stages: Stages, data: Any, request: Request) -> tuple[Table, Shape, Pool | None]:
    client = cluster.current_client()
    if client is not None and not request.reading.transposed and (is_folder(data) or is_dask(data)):
        with computing():
            return _on_cluster(stages, data, request, client)
    table, shape = snapshot(stages.desugared, data, request.roles, request.wide, request.reading)
    rows = len(table.frame) * (len(shape.wide.places) if shape.wide else 1)
    if rows > MOST_ROWS and shape.outermost in table.frame.columns and not _indivisible(stages):
        units = Units.of(table, shape.outermost)
        if units is not None and units.count > (MOST_LONG_UNITS if rows > MOST_VALUES else MOST_UNITS):
            return table, shape, Threads(table, units, rows, request.workers)
    return table, shape, None


def _on_cluster(stages: Stages, data: Any, request: Request, client: Any) -> tuple[Table, Shape, Pool]:
    if reason := _indivisible(stages):
        raise Error(f"this model cannot be fitted on a cluster: {reason}. Fit it in one process.")
    name, folder = str(data) if is_folder(data) else "", None
    if name:
        data = cluster.dask_frame(folder := ParquetFolder(Path(name).absolute()))
    data = data.reset_index() if data.index.name is not None and data.index.name not in data.columns else data
    sample = data.head(5, npartitions=-1) if request.wide else data._meta_nonempty
    template, shape = open_data(stages.desugared, sample, request.roles, request.wide, request.reading, is_whole=False)
    if folder is not None:
        template = as_from_folder(template, name, folder, stages.desugared, shape)
    if len(template.frame.columns) > len(data.columns):
        raise Error("a wide table on a cluster needs an id column. Name it with --id.")
    template.column(shape.outermost, "Name the id column with --id.")
    if not shape.wide:
        ids = shape.roles.ids or (shape.outermost,)
        template = cluster.with_clock(data, template, shape.roles.time or TIME, ids, request.reading.dates)
    return template, shape, cluster.Cluster(client, data, template.take(slice(0)), shape.outermost)


def _indivisible(stages: Stages) -> str | None:
    """Why the model's curves cannot be worked on apart, if they cannot."""
    schedule = stages.schedule
    if schedule.classes:
        return f"the search for the latent classes '{schedule.classes.name}' needs every curve at hand"
    local = schedule.unstacked_locality.nodes
    for name, node in schedule.node_of.items():
        variable = schedule.spec.variables[name]
        if node.name not in local and (node.is_scores or "i" in variable.plates):
            return (
                f"'{variable}' is shared between the units of the first id column, or is global and has a copy for each"
            )
    return None if local else "no variable belongs to the units of the first id column"
