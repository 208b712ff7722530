"""The coverage of the library's models that learn a parameter of their response, and of an outcome's function."""

import numpy as np
import pandas as pd
from scipy import special

import vmpdsl
from benchmarks.coverage import covered
from vmpdsl.datasets import simulate

WEIGHTS = np.array([1, -2])  # of the scores, in an outcome


def _proportions(random, eta):
    return random.beta(30 * special.expit(eta), 30 * special.expit(-eta)).clip(1e-300, 1 - 1e-16)


# Each has a way to draw it from the predictor, and its learned parameter's name and true value.
FAMILIES = {
    "fpca_gamma": (lambda random, eta: random.gamma(4, np.exp(eta) / 4), "shape", 4),
    "fpca_beta": (_proportions, "precision", 30),
    "fpca_zero_inflated": (
        lambda random, eta: random.poisson(np.exp(eta)) * random.binomial(1, 0.75, len(eta)),
        "p",
        0.25,
    ),
    "fpca_censored": (lambda random, eta: np.maximum(random.normal(eta), 0), "sigsq_eps", 1),
    "fpca_quantile": (lambda random, eta: random.laplace(eta, 0.5), "scale", 0.25),
    "sofr": (lambda random, eta: random.normal(eta), "sigsq_outcome", 0.25),
}


def one_run(name, seed):
    truth, random, (draw, parameter, value) = simulate(100, seed), np.random.default_rng([seed, 1]), FAMILIES[name]
    outcomes = random.normal(truth.scores @ WEIGHTS, 0.5)
    frame = truth.data.assign(y=draw(random, truth.signal - 2), limit=0, outcome=outcomes[truth.data["id"]])
    fit = vmpdsl.load(name, L=2, K=10).fit(frame)
    t, first, own = fit.mean["t"].to_numpy(), fit.eigenfunctions.query("component == 1"), fit.posterior[parameter]
    psi = truth.eigenfunctions(t)
    sign = np.sign(first["value"].to_numpy() @ psi[0])
    found = {
        "mean": covered(fit.mean, truth.mean(t) - 2),
        "ψ₁": covered(first, sign * psi[0]),
        "score 1": np.mean(np.abs(fit.scores["score_1"] - sign * truth.scores[:, 0]) < 1.96 * fit.scores["sd_1"]),
        "the parameter": float(own.lower < value < own.upper),
    }
    return found | {"b(t)": np.nan if fit.effects is None else covered(fit.effects, WEIGHTS @ psi)}


def families(runs, folder):
    found = {name: pd.DataFrame([one_run(name, seed) for seed in range(runs)]).mean() for name in FAMILIES}
    return [
        ["model", "parameter", *found["sofr"].index],
        *(
            [name, FAMILIES[name][1], *("" if np.isnan(share) else f"{share:.1%}" for share in own)]
            for name, own in found.items()
        ),
    ]
