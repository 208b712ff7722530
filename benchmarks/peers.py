"""Runs other FPCA packages, each in an environment of its own under .bench/."""

import json
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.timing import ROOT, output_of

REQUIREMENTS = {"fdapy": ["FDApy==1.0.3"], "skfda": ["scikit-fda==0.10.1", "multimethod==1.12"]}


def run_peer(name, **arrays):
    """Its time in seconds, and its eigenvalues and functions on its grid."""
    folder = ROOT / ".bench" / name
    if not (folder / "ready").exists():
        output_of(sys.executable, "-m", "venv", folder)
        output_of(folder / "bin/python", "-m", "pip", "install", "--quiet", *REQUIREMENTS[name])
        (folder / "ready").touch()
    with tempfile.TemporaryDirectory() as scratch:
        np.savez(Path(scratch, "data.npz"), **arrays)
        printed = output_of(
            folder / "bin/python",
            "-W",
            "ignore",
            Path(__file__).with_name("peer_script.py"),
            name,
            Path(scratch, "data.npz"),
        )
    return {key: np.array(value) for key, value in json.loads(printed.splitlines()[-1]).items()}


def fdapy(frame, components, repeats=1):
    return run_peer(
        "fdapy", **{name: frame[name].to_numpy() for name in ("id", "t", "y")}, components=components, repeats=repeats
    )


def rounded(frame):
    """Times to 0.01, as FDApy needs a small common grid; values that then coincide are averaged."""
    return frame.assign(t=frame["t"].round(2)).groupby(["id", "t"], as_index=False)["y"].mean()


def squared_errors(t, mean, functions, truth):
    """Integrated, of the mean and of the first two eigenfunctions."""
    pairs = zip(functions, truth.eigenfunctions(t), strict=False)
    return [
        np.trapezoid((mean - truth.mean(t)) ** 2, t),
        *(min(np.trapezoid((s * f - psi) ** 2, t) for s in (1, -1)) for f, psi in pairs),
    ]


def our_errors(fit, truth):
    return squared_errors(
        fit.mean["t"].to_numpy(), fit.mean["value"], fit.eigenfunctions["value"].to_numpy().reshape(-1, 201), truth
    )
