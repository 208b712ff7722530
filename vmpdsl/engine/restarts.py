"""Local optima are real: tries other starts, and tries to revive a component that has collapsed."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from vmpdsl.engine.accelerator import FAILURES
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.run import Options, Run, run
from vmpdsl.engine.start import random_start, revived_start, start

_TRIAL_SWEEPS = 4
_TRIAL_SLACK = 2.0  # how far ahead a revival must look like getting, after its trial, to go on
_BETTER = 1e-2


def best_run(graph: BoundGraph, options: Options, starts: int) -> tuple[Run, dict[str, Any]]:
    """The run with the highest bound, and a record of the search."""
    rough = RoughFit(graph)
    best = run(graph, rough, start(graph, rough, options.seed), options)
    record: dict[str, Any] = {"starts": [best.bounds[-1]], "revival": None}
    others, random = replace(options, checkpoint=None), np.random.default_rng(options.seed)
    for _ in range(starts - 1 if any(product.is_bilinear for product in graph.products) else 0):
        try:
            other = run(graph, rough, random_start(graph, rough, random), others)
        except FAILURES:
            continue
        record["starts"].append(other.bounds[-1])
        best = other if other.bounds[-1] > best.bounds[-1] + _BETTER else best

    if best.converged and not options.plain and (q := revived_start(graph, rough, best.q, random)):
        record["revival"] = "failed"
        try:
            trial = run(graph, rough, q, Options(plain=True, max_sweeps=min(_TRIAL_SWEEPS, options.max_sweeps)))
            if trial.bounds[-1] + 3 * (trial.bounds[-1] - trial.bounds[-2:][0]) > best.bounds[-1] + _TRIAL_SLACK:
                trial = run(graph, rough, trial.q, others, trial.bounds)
        except FAILURES:
            return best, record
        if trial.converged and trial.bounds[-1] > best.bounds[-1] + _BETTER:
            best, record["revival"] = trial, "succeeded"
    return best, record
