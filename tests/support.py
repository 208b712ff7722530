"""What several test files share."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from vmpdsl.compiler.driver import compile_source
from vmpdsl.data.dataset import Roles
from vmpdsl.data.headers import Reading
from vmpdsl.data.sources import open_data
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.language.source import Source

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


def bound_graph(text, frame, ids=(), **constants):
    stages = compile_source(Source("<spec>", text), constants)
    table, shape = open_data(stages.desugared, frame, Roles(tuple(ids)), False, Reading())
    return BoundGraph(stages.schedule, shape.dataset(stages.desugared, table))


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
