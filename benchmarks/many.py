"""Fits with many components and knots, whose coefficients' dense covariance is their main cost."""

import time

import numpy as np
import pandas as pd

import vmpdsl
from benchmarks.effects import DATA
from benchmarks.refund import waves
from benchmarks.timing import apart, check, peak_memory


def _timed(model, data, **naming):
    began = time.process_time()
    fit = model.fit(data, **naming)
    _ = fit.mean, fit.eigenfunctions, fit.scores
    return fit, [f"{fit.sweeps}", f"{time.process_time() - began:.3g}", f"{peak_memory() / 1e9:.1f}"]


def tecator():
    frame = pd.read_csv(DATA / "holdout/tecator.csv")
    fit, cost = _timed(vmpdsl.load("fpca", L=20, K=40), frame)
    check(np.std(fit.fitted["fitted"] - frame["y"]) < 1e-3 * frame["y"].std(), "vmpdsl")
    return cost


def thirty(knots):
    random, t = np.random.default_rng(0), np.linspace(0, 1, 500)
    scores = random.normal(size=(300, 30)) / np.arange(1, 31)
    fit, cost = _timed(vmpdsl.load("fpca", L=30, K=knots), random.normal(scores @ waves(t, 30), 0.1), time=t)
    check(np.allclose(fit.eigenvalues[:5], np.linalg.eigvalsh(np.cov(scores.T))[:-6:-1], rtol=0.1), "vmpdsl")
    return cost


def many(runs, folder):
    rows = [["data", "L", "K", "sweeps", "CPU s", "GB"]]
    rows += [["tecator, 215 × 100", "20", "40", *apart(tecator)]] if DATA.exists() else []
    return rows + [
        ["300 × 500, with 30 components", "30", str(knots), *apart(thirty, knots)] for knots in (20, 50, 100)
    ]
