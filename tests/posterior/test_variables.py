"""Several variables, each with its own range and units."""

import numpy as np
import pandas as pd
import pytest
from support import waves

import vmpdsl

T = np.linspace(0, 1, 41)


def table(a, b):
    noise = 0.3 * np.random.default_rng(1).normal(size=(2, a.size))
    return pd.DataFrame({"id": np.arange(a.size) // 41, "t": np.tile(T, len(a))}).assign(
        a=a.ravel() + noise[0], b=b.ravel() + noise[1]
    )


@pytest.mark.parametrize(
    ("spec", "naming"),
    [
        ("y_ij ~ Normal(mu_j(t) + zeta_i @ psi_j(t), s_j)", {"value": ["a", "b"]}),
        ("data a, b; a_i ~ Normal(mu(t) + zeta_i @ psi(t), s); b_i ~ Normal(nu(t) + zeta_i @ phi(t), v)", {}),
    ],
)
def test_a_variable_is_integrated_where_it_was_seen(spec, naming, tmp_path):
    scores, seen = np.random.default_rng(0).normal(size=(60, 2)) * [1, 0.7], (T >= 0.5) & (T <= 0.75)
    first, second = waves(T), np.array([8 * T - 3, 0 * T])
    fit = vmpdsl.compile(spec, L=2).fit(table(scores @ first, np.where(seen, scores @ second, np.nan)), **naming)
    gram = np.trapezoid(first[:, None] * first, T) + np.trapezoid((second[:, None] * second)[..., seen], T[seen])
    assert fit.eigenvalues == pytest.approx(np.sort(np.linalg.eigvals(np.cov(scores.T) @ gram))[::-1], rel=0.05)
    for functions in (fit.mean, fit.eigenfunctions):
        assert functions.groupby("variable")["t"].agg(["min", "max"]).to_numpy().tolist() == [[0, 1], [0.5, 0.75]]
    own = fit.eigenfunctions.query("component == 1").groupby("variable")
    assert sum(np.trapezoid(part["value"] ** 2, part["t"]) for _, part in own) == pytest.approx(1, abs=1e-3)
    assert "'b' from 0.5 to 0.75" in str(fit)
    fit.save(tmp_path)


@pytest.mark.parametrize("unit", [1e-9, 30, 1e9])
def test_one_variable_s_units_change_neither_the_choice_nor_the_fit(unit):
    scores = np.random.default_rng(0).normal(size=(2, 60, 1))
    frame, model = table(*(scores * waves(T)[:, None])), vmpdsl.load("fpca_multivariate")
    fit, other = (model.fit(frame.assign(b=frame["b"] * own), value=["a", "b"]) for own in (1, unit))
    assert other.constants["L"] == 2 and not other.terms[0].collapsed.any()
    assert other.posterior["sigsq_eps"].mean / [1, unit**2] == pytest.approx([0.09, 0.09], rel=0.1)
    for column in ("fitted", "upper"):
        assert other.fitted[column].to_numpy() / np.repeat([1, unit], len(frame)) == pytest.approx(
            fit.fitted[column], abs=1e-3
        )
    assert "far outweighs" in str(other) and "far outweighs" not in str(fit)
