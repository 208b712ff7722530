"""What each special path buys: a fit's time without it, over its time with it."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

import numpy as np

import vmpdsl
from benchmarks.timing import best_in_turns, check
from vmpdsl.acceleration import accelerator, information
from vmpdsl.datasets import simulate
from vmpdsl.execution.condense import CommonGrid
from vmpdsl.predictor.design import Design
from vmpdsl.predictor.grid import Grid


def _on_a_grid(curves, points, missing=0.0):
    grid, truth = np.linspace(0, 1, points), simulate(curves, points=(2, 2))
    values = np.random.default_rng(0).normal(truth.scores @ truth.eigenfunctions(grid))
    values[np.random.default_rng(1).random(values.shape) < missing] = np.nan
    return partial(vmpdsl.load("fpca", L=2, K=10).fit, values, time=grid, workers=1)


def _sparse(curves, points, length=2):
    return partial(vmpdsl.load("fpca", L=length, K=10).fit, simulate(curves, points=(points, points)).data, workers=1)


def _binary():
    truth = simulate(2_000, points=(50, 50))
    frame = truth.data.assign(y=1.0 * (np.random.default_rng(0).normal(truth.signal, 2) > 2))
    return partial(vmpdsl.load("fpca_binary", L=2, K=10).fit, frame)


def _never_held(graph, rough, plan=accelerator.whole_plan):
    return replace(plan(graph, rough), holds_responses=False)


PATHS = [
    ("a common grid", "1,000 × 1,440", partial(_on_a_grid, 1_000, 1_440), patch.object(Grid, "find", lambda *_: None)),
    (
        "stand-ins for complete curves",
        "100,000 × 100",
        partial(_on_a_grid, 100_000, 100),
        patch.object(CommonGrid, "find", lambda *_: None),
    ),
    (
        "a wide table's gaps as weights",
        "100,000 × 100, 5% missing",
        partial(_on_a_grid, 100_000, 100, 0.05),
        patch.object(CommonGrid, "find", lambda *_: None),
    ),
    (
        "a response's kept products",
        "2,000 binary curves",
        _binary,
        patch.object(Design, "keep_products", lambda _: None),
    ),
    (
        "a response held through a sweep",
        "2,000 binary curves",
        _binary,
        patch("vmpdsl.selection.restarts.whole_plan", _never_held),
    ),
    (
        "the missing information by cell",
        "2,000 curves, L = 5",
        partial(_sparse, 2_000, 25, 5),
        patch.object(information, "_is_flat", lambda *_: False),
    ),
]


def special(runs, folder):
    rows = [["path", "data", "time without it"]]
    for name, data, make, without in PATHS:
        fit = make()

        def plainly(fit=fit, without=without):
            with without:
                return fit()

        (quick, fitted), (slow, other) = best_in_turns([fit, plainly], 7)
        check(np.allclose(fitted.eigenvalues[:2], other.eigenvalues[:2], rtol=1e-2), name)
        rows.append([name, data, f"{slow / quick:.2f}×"])
    return rows
