"""Sweeps, seconds and shares of variance on real data, if those are at hand."""

from functools import partial

import pandas as pd

import vmpdsl
from benchmarks.timing import ROOT, best, check

REAL = [
    ("fpca", "canadian_weather.csv", {"L": 4}, "station", "day", "temperature"),
    ("fpca_multilevel", "dti.csv", {"L": 3}, ["subject", "visit"], "position", "cca"),
    (
        "fpca_multilevel",
        "us_temperature_by_year.csv.gz",
        {"L1": 7, "L2": 14, "K": 16},
        ["state", "year"],
        "day",
        "temperature",
    ),
    ("fpca_multivariate", "gait.csv", {"L": 3}, "subject", "time", ["hip", "knee"]),
    ("fpca_binary", "nhanes_activity.csv", {"L": 3}, "subject", "minute", "active"),
    ("fpca_poisson", "medfly.csv", {"L": 3}, "fly", "day", "eggs"),
    ("fpca_negbin", "medfly.csv", {"L": 3}, "fly", "day", "eggs"),
    ("fosr", "growth.csv", {"L": 3}, "subject", "age", "height"),
]


def real(runs, folder):
    rows, data = [["model", "data", "L", "sweeps", "seconds", "shares of variance, %"]], ROOT.parent / "shared/data"
    for name, file, constants, ids, t, y in REAL if data.is_dir() else ():
        model = vmpdsl.load(name, **{"K": 10, **constants})
        frame = pd.read_csv(data / file).rename(columns={"sex": "x"})
        seconds, fit = best(partial(model.fit, frame, id=ids, time=t, value=y), 1)
        check(fit.converged, name)
        lengths = ", ".join(str(len(term.explained)) for term in fit.terms)
        shares = "; ".join(", ".join(f"{100 * share:.0f}" for share in term.explained[:4]) for term in fit.terms)
        rows.append([name, file, lengths, str(fit.sweeps), f"{seconds:.2f}", shares])
    return rows
