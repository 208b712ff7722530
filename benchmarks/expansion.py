"""The coverage of default fits to simulated curves whose expansion does not end."""

import numpy as np
import pandas as pd

import vmpdsl

T = np.linspace(0, 1, 41)
WEIGHTS = np.gradient(T) * np.where(np.isin(T, T[[0, -1]]), 0.5, 1)
DESIGNS = {"60 curves, a fifth missing": (60, 0.8), "200 sparse curves, 8 values each": (200, 0.2)}


def covariance():
    """Two waves with variances 1 and 0.4, and a Matérn process with variance 0.3, range 0.1 and smoothness 1.5."""
    waves, apart = np.sqrt(2) * np.array([np.sin(2 * np.pi * T), np.cos(2 * np.pi * T)]), np.abs(T[:, None] - T)
    x = np.sqrt(3) * apart / 0.1
    return waves.T * [1, 0.4] @ waves + 0.3 * (1 + x) * np.exp(-x)


def one_run(seed, count, seen):
    random, mean = np.random.default_rng(seed), 3 * np.sin(np.pi * T)
    curves = random.multivariate_normal(mean, covariance(), count)
    values = np.where(random.random(curves.shape) < seen, random.normal(curves, 0.2), np.nan)
    fit = vmpdsl.load("fpca").fit(values, time=T)
    eigenvalues, axes = np.linalg.eigh(covariance() * np.sqrt(np.outer(WEIGHTS, WEIGHTS)))

    def covers(table, truth):
        return np.mean((table["lower"].to_numpy()[::5] <= truth) & (truth <= table["upper"].to_numpy()[::5]))

    found = {"has a remainder": "remainder_zeta" in fit.constants, "mean": covers(fit.mean, mean)}
    for n in (1, 2):
        table, truth = fit.eigenfunctions.query(f"component == {n}"), axes[:, -n] / np.sqrt(WEIGHTS)
        found[f"psi {n}"] = covers(table, truth * np.sign(truth @ table["value"].to_numpy()[::5]))
    limits = fit.terms[0].eigenvalue_intervals[:2]
    found["eigenvalues"] = np.mean((limits[:, 0] <= eigenvalues[:-3:-1]) & (eigenvalues[:-3:-1] <= limits[:, 1]))
    found["curves"] = pd.Series(curves.ravel()).between(fit.fitted["lower"], fit.fitted["upper"]).mean()
    return found


def expansion(runs, folder):
    tables = {
        name: pd.DataFrame([one_run(seed, *own) for seed in range(500, 500 + runs)]) for name, own in DESIGNS.items()
    }
    columns = list(next(iter(tables.values())))
    return [["design", *columns], *([name, *(f"{x:.1%}" for x in table.mean())] for name, table in tables.items())]
