"""Fits that the tests of the answers share."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import waves

import vmpdsl

GRID = np.linspace(0, 1, 15)


def gridded(signal, random, noise=0.3, **by_curve):
    """A long table from (curves, points) values on the grid, with a column for each thing that a curve has."""
    curves = np.repeat(np.arange(len(signal)), len(GRID))
    columns = {name: np.asarray(values)[curves] for name, values in by_curve.items()}
    return pd.DataFrame({**columns, "t": np.tile(GRID, len(signal)), "y": random.normal(signal, noise).ravel()})


@pytest.fixture(scope="session")
def trial():
    """Three arms of 14 patients. `low` is like the placebo, and `high` has a bump from 0.55 to 0.85."""
    random, arms = np.random.default_rng(0), np.tile(["placebo", "low", "high"], 14)
    signal = 3 * np.sin(np.pi * GRID) + random.normal(size=(42, 2)) * [0.5, 0.25] @ waves(GRID)
    signal += np.outer(arms == "high", 2 * np.exp(-(((GRID - 0.7) / 0.12) ** 2)))
    frame = gridded(signal, random, patient=[f"p{n:02}" for n in range(42)], arm=arms)
    naming = {"id": "patient", "columns": {"x": "arm"}, "levels": {"arm": ["placebo", "low", "high"]}}
    return frame, vmpdsl.load("fosr", L=2, K=10).fit(frame, **naming)


@pytest.fixture(scope="session")
def visits():
    """Thirty subjects with three visits each. Subject 4 lies far out, and visit 1 of subject 7 has one wild value."""
    random, subjects = np.random.default_rng(1), np.repeat(np.arange(30), 3)
    levels = random.permutation(stats.norm.ppf(np.arange(0.5, 30) / 30))
    levels[4] = 7
    signal = np.outer(levels[subjects], np.ones(len(GRID))) + np.outer(random.normal(0, 0.7, 90), waves(GRID)[0])
    signal[22, 5] += 3
    frame = gridded(signal, random, subject=subjects, visit=np.tile([0, 1, 2], 30))
    return frame, vmpdsl.load("fpca_multilevel", L=1, K=6).fit(frame, id=["subject", "visit"])
