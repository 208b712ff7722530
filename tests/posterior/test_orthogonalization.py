"""The paper's lemma and proposition."""

import numpy as np
import pytest
from scipy.integrate import simpson
from support import functions

import vmpdsl
from vmpdsl.datasets import simulate

GRID = np.linspace(0, 1, 201)


def on_grid(length=1.0):
    """Curves whose times are points of the output grid."""
    frame = simulate(40, variances=(1, 0.5, 0.25), noise=0.3).data
    return frame.assign(step=(steps := np.round(frame["t"] * 200).astype(int)), t=length * GRID[steps])


@pytest.mark.parametrize(
    "spec",
    [
        "y_i ~ Normal(mu(t) + zeta_i @ psi(t), s)",
        "y_i ~ Normal(mu(t) + zeta_i @ psi(t), s); mu ~ Spline(v, K=4); zeta_i ~ Normal(2, 3)",
        "y_i ~ Normal(zeta_i @ [f(t), 2 * g(t), 1] + mu(t), s); g ~ Spline(v, K=6)",
    ],
)
@pytest.mark.parametrize("length", [1.0, 365.0])
def test_fits_are_unchanged_functions_orthonormal_and_scores_uncorrelated(spec, length):
    frame = on_grid(length)
    fit = vmpdsl.compile(spec, L=3).fit(frame)
    t, psi = functions(fit.eigenfunctions)
    scores = fit.scores[["score_1", "score_2", "score_3"]].to_numpy()
    rebuilt = (fit.mean["value"].to_numpy() + scores @ psi)[frame["id"], frame["step"]]
    assert rebuilt == pytest.approx(fit.fitted["fitted"].to_numpy(), abs=1e-9)
    assert simpson(psi[:, None] * psi, x=t) == pytest.approx(np.eye(3), abs=1e-6)
    assert scores.mean(axis=0) == pytest.approx(0, abs=1e-9)
    assert np.cov(scores.T) == pytest.approx(np.diag(fit.score_variances), abs=1e-9)
    assert (psi.max(axis=1) > -psi.min(axis=1)).all()
    assert (np.diff(fit.eigenvalues) < 0).all()


def test_scores_are_left_uncentred_if_no_term_can_take_their_mean():
    frame = on_grid()
    fit = vmpdsl.compile("y_i ~ Normal(zeta_i @ psi(t), s)", L=4).fit(frame)
    rebuilt = fit.scores.filter(like="score_").to_numpy() @ functions(fit.eigenfunctions)[1]
    assert fit.mean is None
    assert rebuilt[frame["id"], frame["step"]] == pytest.approx(fit.fitted["fitted"].to_numpy(), abs=1e-9)


@pytest.mark.parametrize(("length", "size"), [(6, 10), (8, 3)])
def test_an_explicit_l_gives_l_orthonormal_functions_even_if_some_collapse(length, size):
    fit = vmpdsl.load("fpca", L=length, K=size).fit(simulate(30, variances=(1,)).data)
    t, psi = functions(fit.eigenfunctions)
    assert simpson(psi[:, None] * psi, x=t) == pytest.approx(np.eye(length), abs=1e-4)
    assert np.isfinite(fit.eigenfunctions[["lower", "upper"]]).all().all()
    assert fit.explained.sum() == pytest.approx(1)


def test_several_columns_are_orthonormal_together():
    frame = on_grid().assign(z=lambda f: 5 * f["y"] * f["t"] + np.sin(1e4 * f["y"]))
    fit = vmpdsl.load("fpca_multivariate", L=3).fit(frame, value=["y", "z"])
    parts = [functions(part) for _, part in fit.eigenfunctions.groupby("variable")]
    assert sum(simpson(psi[:, None] * psi, x=t) for t, psi in parts) == pytest.approx(np.eye(3), abs=1e-6)


def test_numbers_that_multiply_the_scores_are_rotated_with_them():
    simulation = simulate(150, noise=0.3)
    outcome = 4 + simulation.scores @ [2, -3] + 0.1 * np.random.default_rng(1).standard_normal(150)
    frame = simulation.data.assign(z=lambda f: np.where(f["id"].diff() != 0, outcome[f["id"]], np.nan))
    spec = """
        data z
        y_i ~ Normal(mu(t) + zeta_i @ psi(t), s)
        z_i ~ Normal(b0 + zeta_i @ gamma, s_z); b0 ~ Normal(0, 1e4); gamma ~ Normal(0, 1e4)"""
    fit = vmpdsl.compile(spec, L=2).fit(frame)
    rebuilt = fit.posterior["b0"].mean + fit.scores[["score_1", "score_2"]].to_numpy() @ fit.posterior["gamma"].mean
    assert rebuilt == pytest.approx(fit.fitted.query("variable == 'z'").drop_duplicates("id")["fitted"].to_numpy())
    assert np.abs(fit.posterior["gamma"].mean) == pytest.approx([2, 3], abs=0.4)
