"""Algorithm 3 of Nolan, Goldsmith and Ruppert: variational message passing, for any factor graph.

    initialize every q                                  start.py
    while the ELBO has not converged:                   `converge`, and stopping.py
        for each node:                                  sweep.py
            ask each of its factors for a message       fragments/; Algorithms 1 and 2 are two of them
            make its natural parameters their sum       `FactorGraph.update`
    rotate, translate and rescale Ψ and Ξ               posterior/orthogonal/

The paper goes fragment by fragment. Going node by node has the same fixed points, and no update can lower the ELBO.
Nothing in this folder depends on acceleration, which only offers `converge` other sweeps.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from vmpdsl.binding.graph import FactorGraph
from vmpdsl.errors import Error
from vmpdsl.families.base import FAILURES, Improper, State
from vmpdsl.vmp.stopping import falls_short, remaining
from vmpdsl.vmp.sweep import Sweep

TOLERANCE = 1e-5  # of the ELBO. A mean that is e sds from its optimum costs e² / 2, so this is e = 0.005
MAX_SWEEPS, MAX_PLAIN_SWEEPS = 2_000, 50_000  # far above the usual need: they only end a fit that is stuck

# Called after each sweep with its number and the ELBO's estimated distance from its optimum.
Progress = Callable[[int, float], None]


@dataclass(frozen=True)
class Options:
    plain: bool = False
    seed: int = 0
    max_sweeps: int = MAX_SWEEPS
    tol: float = TOLERANCE
    progress: Progress | None = None
    checkpoint: Callable[[Run], None] | None = None
    needed: float = -math.inf  # an ELBO without which the run is of no use, so that it may be given up


class Attempt(NamedTuple):
    """The end of one sweep."""

    q: State
    elbo: float  # NaN if an update failed
    is_plain: bool = True  # whether it started from the best q so far, so that only rounding can make it worse


@dataclass(frozen=True, eq=False)
class Run:
    q: State
    elbos: tuple[float, ...]  # the best after each sweep, so one that was turned down repeats the last
    converged: bool
    is_stalled: bool = False  # whether rounding error stopped it, and not the limit on sweeps


def plain_sweeps(graph: FactorGraph, q: State) -> Iterator[Attempt]:
    """The paper's sweeps, each from where the last one ended."""
    sweep = Sweep(graph)
    while True:
        q, elbo = sweep.with_elbo(q)
        yield Attempt(q, elbo)


def converge(graph: FactorGraph, sweeps: Iterator[Attempt], options: Options, earlier: Sequence[float] = ()) -> Run:
    """Algorithm 3's loop, which keeps the best q. `earlier` are the ELBOs of any sweeps that led to the start."""
    elbos, rises = list(earlier), list[float]()
    best: State = {}
    for attempt in sweeps:
        if rose := attempt.elbo > (rises[-1] if rises else -math.inf):
            best = attempt.q
            rises.append(attempt.elbo)
        elif not rises:
            raise Improper
        elbos.append(max([rises[-1], *elbos[-1:]]))
        gap = remaining(rises)
        if options.progress is not None:
            options.progress(len(elbos), gap)
        if rose and gap < options.tol:
            return Run(best, tuple(elbos), True)
        if not rose and attempt.is_plain:
            is_level = bool(rises[-1] - attempt.elbo <= graph.rounding(best) + options.tol)
            return Run(best, tuple(elbos), is_level, not is_level)
        if rose and options.checkpoint is not None:
            options.checkpoint(Run(best, tuple(elbos), False))
        if len(elbos) >= options.max_sweeps or falls_short(rises, options.needed):
            break
    return Run(best, tuple(elbos), False)


@contextmanager
def guarded() -> Iterator[None]:
    """Turns a numerical failure into an error that a user can act on."""
    with np.errstate(all="ignore"):  # a wild proposal shows as an ELBO that is not finite
        try:
            yield
        except FAILURES:
            raise Error(
                "the updates lost all precision. This happens when terms of the model can stand in for one another"
                " under very wide priors, when a prior is far from the data's scale, or when the data are outside a"
                " density's support. Remove the repeated term, rescale, or check the data."
            ) from None
