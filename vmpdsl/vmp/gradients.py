"""Checks that a fragment's messages are the gradient of its term of the ELBO."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from vmpdsl.binding.driver import bind
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.driver import compile_source
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.spec import VALUE
from vmpdsl.errors import Error
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Fragment, Signature
from vmpdsl.intake.dataset import INDICES, Roles, bind_columns
from vmpdsl.language.source import Source
from vmpdsl.tables.table import Table
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import start
from vmpdsl.vmp.sweep import Sweep

_STEP, _TOLERANCE = 1e-4, 1e-5  # a central difference errs by about the square of its step
_ROWS = 96


def check_fragment(fragment: type[Signature], seed: int = 0) -> float:
    """Checks that a fragment's messages are the gradient of its term of the ELBO.

    It runs the fragment's `example` on made-up data, and compares each message with a numerical derivative.

    Args:
        fragment: The fragment's class, which must be registered.
        seed: The seed for the data.

    Returns:
        The largest relative error.

    Raises:
        Error: If that error is not tiny. The message names the node.

    Examples:
        >>> from vmpdsl.extend import check_fragment
        >>> from vmpdsl.fragments.poisson import Poisson
        >>> check_fragment(Poisson) < 1e-5
        True
    """
    schedule = compile_source(Source(f"{fragment.__name__}.example", fragment.example), {}).schedule
    random = np.random.default_rng(seed)
    graph = example_graph(schedule, random)
    factors = [n for n, own in graph.fragments.items() if type(own) is fragment or not issubclass(fragment, Fragment)]
    if not factors:
        raise Error(f"{fragment.__name__}: its example does not use it. Give it an example that does.")
    q = Sweep(graph)(start(graph, RoughFit(graph), seed))
    error, node = max(found for factor in factors for found in gradient_errors(graph, factor, q, random))
    if not error < _TOLERANCE:
        raise Error(
            f"{fragment.__name__}: the message to {node} is not the gradient of `bound` (relative error {error:.1e})."
            " Check `messages` against `bound`."
        )
    return error


def example_graph(schedule: Schedule, random: np.random.Generator) -> DataGraph:
    """A model bound to a small table, with the first kind of value that its response accepts.

    Any latent classes are given, and take turns.
    """
    spec, rows = schedule.spec, np.arange(_ROWS)
    depth = max(
        (INDICES.index(index) + 1 for variable in spec.variables.values() for index in variable.plates), default=0
    )
    ids = {"id_1": rows // 12, "id_2": rows // 4 % 3, "id_3": rows % 2}
    columns = {name: 0.1 + random.random(_ROWS) for name in spec.columns}
    wave = np.sin(5 * columns.get("t", rows) + ids["id_1"]) + 0.5 * random.standard_normal(_ROWS)
    kinds = [np.clip(np.round(wave + 1), 0, 3), np.exp(wave), 1 / (1 + np.exp(-wave)), 1.0 * (wave > 0), wave]
    while True:
        frame = pd.DataFrame({**ids, **columns, VALUE: kinds.pop(0)})
        try:
            data = bind_columns(spec, Table(frame), Roles(tuple(ids)[:depth]))
            count = schedule.classes.count if schedule.classes else 0
            return bind(schedule, data.in_classes(ids["id_1"] % count, count) if count else data)
        except Error:
            if not kinds:
                raise


def gradient_errors(
    graph: DataGraph, factor: int, q: State, random: np.random.Generator
) -> Iterator[tuple[float, str]]:
    """For each node of a factor, the error along a few random changes of its natural parameters.

    A second predictor's messages count as those of the factor that it serves.
    """
    fragment, binding = graph.fragments[factor], graph.schedule.bindings[factor]
    factors = set() if binding.statement.serves else {factor, *binding.seconds.values()}
    for node in (node for node in graph.schedule.nodes if not factors.isdisjoint(node.factors)):
        density, messages = q[node.name], graph.messages(node, q, factors)
        for _ in range(3):
            step = random.standard_normal(len(density.coordinates()))
            other = density.moved(0.8 * step / np.linalg.norm(density.whiten(step)))
            direction = [message * random.uniform(0.7, 1.3) for message in other.natural()]
            ahead, behind = (density.toward(direction, side * _STEP) for side in (1, -1))
            numerical = fragment.bound({**q, node.name: ahead}) - fragment.bound({**q, node.name: behind})
            claimed = sum(ahead.expect(message) - behind.expect(message) for message in messages)
            yield (
                float(np.nan_to_num(abs(numerical - claimed) / (abs(numerical) + _STEP), nan=np.inf)),
                graph.schedule.label(node),
            )
