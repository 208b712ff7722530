"""What several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from vmpdsl.binding.driver import bind
from vmpdsl.compiler.driver import compile_source
from vmpdsl.execution import pilot, pools
from vmpdsl.fitting import opening
from vmpdsl.intake.dataset import Roles
from vmpdsl.intake.sources import open_data
from vmpdsl.language.source import Source
from vmpdsl.tables.headers import Reading

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
WEATHER = {"id": "station", "time": "day", "value": "temperature"}


def shared(path):
    if not SHARED.is_dir():
        pytest.skip("the real data are not ours to ship, and there is no ../shared folder")
    return SHARED / path


def real(name):
    return pd.read_csv(shared(f"data/{name}"))


def command(*arguments, **options):
    """Runs vmpdsl in a process of its own."""
    line = [sys.executable, "-m", "vmpdsl", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, cwd=ROOT, check=False, **options)


def graph_for(text, frame, ids=(), **constants):
    stages = compile_source(Source("<spec>", text), constants)
    table, shape = open_data(stages.desugared, frame, Roles(tuple(ids)), False, Reading())
    return bind(stages.schedule, shape.dataset(stages.desugared, table))


def functions(table):
    """An eigenfunction table as its times and a (components, times) array."""
    values = table["value"].to_numpy().reshape(table["component"].nunique(), -1)
    return table["t"].to_numpy()[: values.shape[1]], values


def squared_error(t, estimate, truth):
    """The integrated squared error, with the better of the two signs."""
    return min(np.trapezoid((sign * estimate - truth) ** 2, t) for sign in (1, -1))


def is_finite(fit):
    tables = [fit.mean, fit.effects, fit.fitted[["fitted", "lower", "upper"]]]
    tables += [table for term in fit.terms for table in (term.scores, term.eigenfunctions)]
    ours = ("value", "lower", "upper", "fitted", "score_", "sd_")
    columns = [table[name] for table in tables if table is not None for name in table if str(name).startswith(ours)]
    return all(np.isfinite(values).all() for values in [fit.elbo, *columns, *(term.eigenvalues for term in fit.terms)])


def waves(t):
    """Two functions that are orthonormal on [0, 1]: (2, times)."""
    return np.sqrt(2) * np.array([np.sin(2 * np.pi * t), np.cos(2 * np.pi * t)])


def sparse_curves(curves=150, points=12, seed=0):
    """Scores with sds of 1 and ½, and a table of their curves with mean 0 and a noise variance of 0.09."""
    random = np.random.default_rng(seed)
    scores = random.normal(size=(curves, 2)) * [1, 0.5]
    ids, t = np.repeat(np.arange(curves), points), random.random(curves * points)
    signal = (scores[ids] * waves(t).T).sum(axis=1)
    return scores, pd.DataFrame({"id": ids, "t": t, "signal": signal, "y": random.normal(signal, 0.3)})


def split(monkeypatch):
    """Makes any table of a few curves count as large, with small partitions and a pilot that is a true sample."""
    for module, name, value in (
        (opening, "MOST_UNITS", 5),
        (opening, "MOST_ROWS", 5),
        (pools, "_UNITS", 20),
        (pilot, "_UNITS", 50),
    ):
        monkeypatch.setattr(module, name, value)
