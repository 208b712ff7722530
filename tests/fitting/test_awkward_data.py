"""Designs at the edge of what the model can do."""

import numpy as np
import pandas as pd
import pytest
from support import functions, is_finite, squared_error

import vmpdsl
from vmpdsl.datasets import simulate


def signal_error(fit, simulation, rows=slice(None)):
    return np.sqrt(np.mean((fit.fitted["fitted"].to_numpy() - simulation.signal[rows]) ** 2))


@pytest.mark.parametrize(
    ("simulation", "length", "error"),
    [
        pytest.param(simulate(60, variances=(1,)), 1, 0.25, id="one component"),
        pytest.param(simulate(300, points=(1, 6), noise=0.3), 2, 0.3, id="one-point curves"),
        pytest.param(simulate(20, points=(3000, 3000)), 2, 0.05, id="20 curves of 3,000 points"),
        pytest.param(simulate(3, points=(80, 80)), 2, 0.4, id="three curves"),
        pytest.param(simulate(40, noise=1e-6), 2, 0.01, id="almost no noise"),
    ],
)
def test_curves_are_recovered(simulation, length, error):
    fit = vmpdsl.load("fpca", L=length).fit(simulation.data)
    assert fit.converged and is_finite(fit)
    assert signal_error(fit, simulation) < error


def test_repeated_and_unsorted_times_count_as_more_data():
    frame = simulate(40).data
    twice = vmpdsl.compile("y_i ~ Normal(mu(t) + zeta_i @ psi(t), 2)", L=2).fit(pd.concat([frame, frame[::-1]]))
    once = vmpdsl.compile("y_i ~ Normal(mu(t) + zeta_i @ psi(t), 1)", L=2).fit(frame)
    assert twice.eigenvalues == pytest.approx(once.eigenvalues, rel=1e-4)


@pytest.mark.parametrize("times", [2, 3, 5])
def test_more_knots_than_distinct_times(times):
    random, grid = np.random.default_rng(0), np.linspace(0, 1, times)
    matrix = np.sin(3 * grid) + random.standard_normal((60, 1)) * (1 + grid) + 0.2 * random.standard_normal((60, times))
    fit = vmpdsl.load("fpca", L=1, K=20).fit(matrix, time=grid)
    assert fit.converged and is_finite(fit)
    assert np.interp(grid, fit.mean["t"], fit.mean["value"]) == pytest.approx(matrix.mean(axis=0), abs=0.05)


def test_a_long_gap_widens_the_band():
    simulation = simulate(100, points=(40, 50))
    kept = ~simulation.data["t"].between(0.25, 0.75).to_numpy()
    fit = vmpdsl.load("fpca", L=2).fit(simulation.data[kept])
    width = (fit.mean["upper"] - fit.mean["lower"]).to_numpy()
    assert fit.converged and is_finite(fit)
    assert signal_error(fit, simulation, kept) < 0.35
    assert width[100] > max(width[10:41].max(), width[160:191].max())
    assert (3 * np.sin(np.pi * fit.mean["t"])).between(fit.mean["lower"], fit.mean["upper"]).all()


@pytest.mark.parametrize("seed", range(4))
def test_curves_that_the_model_fits_exactly(seed):
    grid = np.linspace(0, 1, 12)
    matrix = grid + np.random.default_rng(seed).standard_normal((20, 1)) * (1 - 2 * grid)
    fit = vmpdsl.load("fpca", L=2).fit(matrix, time=grid)
    assert fit.converged and is_finite(fit)
    assert fit.fitted["fitted"].to_numpy() == pytest.approx(matrix.ravel(), abs=1e-5)


def test_missing_values_are_counted_and_still_fitted():
    simulation = simulate(60)
    frame = simulation.data.assign(y=lambda f: f["y"].mask((f.index % 7 == 0) | (f["id"] == 4)))
    with pytest.warns(vmpdsl.FitWarning, match="every value is missing in 1 curve"):
        fit = vmpdsl.load("fpca", L=2).fit(frame)
    t, psi = functions(fit.eigenfunctions)
    assert (fit.dropped_rows, len(fit.fitted), len(fit.scores)) == (frame["y"].isna().sum(), len(frame), 60)
    assert is_finite(fit)
    assert squared_error(t, psi[0], simulation.eigenfunctions(t)[0]) < 0.05
    assert fit.scores["sd_1"][4] == pytest.approx(np.sqrt(fit.eigenvalues[0]), rel=0.1)


@pytest.mark.parametrize("name", ["fpca_binary", "fpca_poisson", "fpca_negbin"])
@pytest.mark.filterwarnings("ignore::vmpdsl.FitWarning")
def test_separated_and_all_zero_curves_stay_finite(name):
    frame = simulate(30).data
    frame["y"] = (frame["t"] > 0.2 + frame["id"] / 50) & (frame["id"] % 4 > 0)
    fit = vmpdsl.load(name, L=2).fit(frame)
    assert fit.converged and is_finite(fit)
    assert fit.fitted["fitted"][frame["id"] % 4 == 0].mean() < 0.1
