"""Predictions of held-out values of real curves, at the defaults, if those data are at hand."""

import time
from typing import NamedTuple

import numpy as np
import pandas as pd

import vmpdsl
from benchmarks.timing import ROOT

DATA = ROOT.parent / "shared/data"
# The least RMSE of refund 0.1-37 (fpca.sc, fpca.face) and face 0.1-8 (face.sparse), each at its defaults.
PEERS = {
    "cd4": 250.5,
    "content": 0.267,
    "soybean": 1.73,
    "growth": 0.822,
    "dti": 0.0154,
    "tecator": 0.0354,
    "gasoline": 0.0040,
    "pinch": 0.155,
    "handwriting": 0.00024,
    "phoneme": 1.75,
    "growth_forecast": 4.71,
    "tecator_forecast": 0.082,
}


class Score(NamedTuple):
    error: float
    coverage: float
    seconds: float
    fit: vmpdsl.Fit


def scored(frame, **constants):
    """`frame` has the columns id, t, y and held."""
    held = frame["held"].astype(bool)
    given, start = frame[["id", "t"]].assign(y=frame["y"].mask(held)), time.process_time()
    fit = vmpdsl.load("fpca", **constants).fit(given)
    _ = fit.mean, fit.eigenfunctions, fit.scores
    seconds, found, y = (
        time.process_time() - start,
        fit.predict(given).fitted[held.to_numpy()],
        frame["y"][held].to_numpy(),
    )
    is_inside = (found["new_lower"] <= y) & (y <= found["new_upper"])
    return Score(float(np.sqrt(np.mean((found["fitted"] - y) ** 2))), float(is_inside.mean()), seconds, fit)


def straight_lines(frame):
    """The RMSE of lines between each curve's other points, level beyond its ends."""
    errors = []
    for _, curve in frame.sort_values("t").groupby("id"):
        held = curve["held"].astype(bool)
        if not held.all():
            errors += list(np.interp(curve["t"][held], curve["t"][~held], curve["y"][~held]) - curve["y"][held])
    return float(np.sqrt(np.mean(np.square(errors))))


def _row(name, frame, peer):
    found, lines = scored(frame), straight_lines(frame)
    chosen = ", ".join(f"{key} {found.fit.constants[key]}" for key in ("L", "K", "K_mu") if key in found.fit.constants)
    errors = [f"{own:.3g}" if own else "" for own in (found.error, peer, lines)]
    ratio, remainder = (
        found.error / min(peer or np.inf, lines),
        "yes" if "remainder_zeta" in found.fit.constants else "no",
    )
    return [name, *errors, f"{ratio:.2f}", f"{found.coverage:.1%}", chosen, remainder, f"{found.seconds:.1f}"]


HEADER = [
    "data",
    "RMSE",
    "best R package",
    "straight lines",
    "over the better",
    "95% cover",
    "chosen",
    "remainder",
    "CPU s",
]


def holdout(runs, folder):
    names = PEERS if DATA.is_dir() else ()
    return [HEADER, *(_row(name, pd.read_csv(DATA / f"holdout/{name}.csv"), PEERS[name]) for name in names)]


def _other_curves():
    def long(file, ids, t, y):
        return pd.read_csv(DATA / file)[[ids, t, y]].set_axis(["id", "t", "y"], axis=1)

    def wide(file, curves):
        values = pd.read_csv(DATA / file)
        values = values.loc[:, [name[-1].isdigit() for name in values]].to_numpy()
        return pd.DataFrame(values[:: len(values) // curves]).stack().rename_axis(["id", "t"]).reset_index(name="y")

    yield "Canadian temperature", long("canadian_weather.csv", "station", "day", "temperature")
    yield "US temperature", long("us_temperature.csv", "state", "day", "temperature")
    yield "gait, knee", long("gait.csv", "subject", "time", "knee")
    yield "medfly", long("medfly.csv", "fly", "day", "eggs")
    yield "photometry, 115 trials", wide("photometry.csv", 115)
    yield "actigraphy, 28 days", wide("actigraphy.csv.gz", 27).assign(y=lambda frame: np.log1p(frame["y"]))


def others(runs, folder):
    """Splits that played no part in setting any rule: a random fifth of the values is held out."""
    random, rows = np.random.default_rng(0), [HEADER]
    for name, frame in _other_curves() if DATA.is_dir() else ():
        rows.append(_row(name, frame.dropna().assign(held=lambda own: random.random(len(own)) < 0.2), None))
    return [row[:2] + row[3:] for row in rows]


def levels(runs, folder):
    """The share of DTI's variance that is between subjects."""
    rows = [["method", "share between subjects", "warnings"]]
    if not DATA.is_dir():
        return rows
    frame = pd.read_csv(DATA / "dti.csv")
    table = frame.pivot(index=["subject", "visit"], columns="position", values="cca")
    within = (table - table.groupby("subject").transform("mean")) ** 2
    within = (within.sum() / (table.count() - table.index.get_level_values("subject").nunique())).sum()
    rows.append(["analysis of variance at each position", f"{1 - within / table.var().sum():.2f}", ""])
    for label, constants in (("the defaults", {}), ("L1 = L2 = 3", {"L": 3})):
        fit = vmpdsl.load("fpca_multilevel", **constants).fit(
            frame, id=["subject", "visit"], time="position", value="cca"
        )
        outer, inner = (term.total_variance for term in fit.terms)
        rows.append([label, f"{outer / (outer + inner):.2f}", "; ".join(own.split(":")[0] for own in fit.warnings)])
    return rows
