"""Sweeps until the bound has nearly stopped rising."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmpdsl.engine.accelerator import FAILURES, Accelerator, accelerator_for
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.stopping import remaining
from vmpdsl.engine.sweeps import Sweeps
from vmpdsl.errors import Error
from vmpdsl.families.base import Improper, State

TOLERANCE = 1e-5
MAX_SWEEPS, MAX_PLAIN_SWEEPS = 2_000, 50_000

# Called after each sweep with its number and the estimated distance to the optimum.
Progress = Callable[[int, float], None]


@dataclass(frozen=True)
class Options:
    plain: bool = False
    seed: int = 0
    max_sweeps: int = MAX_SWEEPS
    tol: float = TOLERANCE
    progress: Progress | None = None
    checkpoint: Callable[[Run], None] | None = None


@dataclass(frozen=True, eq=False)
class Run:
    q: State
    bounds: list[float]  # after each sweep; one that was turned down repeats the last
    converged: bool
    is_stalled: bool = False  # whether rounding error stopped it, and not the limit on sweeps


@contextmanager
def guarded() -> Iterator[None]:
    with np.errstate(all="ignore"):  # a wild proposal shows as a bound that is not finite
        try:
            yield
        except FAILURES:
            raise Error(
                "the updates lost all precision. This happens when terms of the model can stand in for one another"
                " under very wide priors, when a prior is far from the data's scale, or when the data are outside a"
                " density's support. Remove the repeated term, rescale, or check the data."
            ) from None


def run(graph: BoundGraph, rough: RoughFit, q: State, options: Options, earlier: Any = ()) -> Run:
    """`earlier` are the bounds of sweeps that led to q."""
    sweeps = Sweeps(graph, options.plain)
    accelerator = None if options.plain else accelerator_for(graph, rough, sweeps, q)
    return climb(sweeps, accelerator, graph.rounding, q, options, earlier)


def climb(
    sweep: Callable[[State], tuple[State, float]],
    accelerator: Accelerator | None,
    rounding: Callable[[State], float],
    q: State,
    options: Options,
    earlier: Any = (),
) -> Run:
    bounds: list[float] = list(earlier)
    accepted: list[float] = []
    before = q
    proposals: Iterator[State] = iter(())
    while len(bounds) < options.max_sweeps:
        try:
            after, bound = sweep(before)
        except FAILURES:
            bound = math.nan
        if rose := math.isfinite(bound) and (not accepted or bound > accepted[-1]):
            q = after
            accepted.append(bound)
        elif not accepted:
            raise Improper
        bounds.append(max([accepted[-1], *bounds[-1:]]))
        gap = remaining(accepted)
        if options.progress is not None:
            options.progress(len(bounds), gap)
        if rose and gap < options.tol:
            return Run(q, bounds, True)
        if not rose and before is q:  # a plain sweep cannot lower the bound, except by rounding
            is_level = bool(accepted[-1] - bound <= rounding(q) + options.tol)
            return Run(q, bounds, is_level, not is_level)
        if rose and options.checkpoint is not None:
            options.checkpoint(Run(q, bounds.copy(), False))
        if rose and accelerator is not None:
            proposals = accelerator.proposals(before, q)
        before = next(proposals, q)
    return Run(q, bounds, False)
