"""The coverage of the intervals of the library's variants of FPCA."""

import numpy as np
import pandas as pd
from scipy import special, stats

import vmpdsl
from benchmarks.coverage import covered
from vmpdsl.datasets import simulate

WEIGHTS = np.array([1, -2])  # of the scores, in an outcome


def _proportions(random, eta):
    return random.beta(30 * special.expit(eta), 30 * special.expit(-eta)).clip(1e-300, 1 - 1e-16)


def _skewed(random, eta):
    return eta + stats.skewnorm.rvs(2, size=len(eta), random_state=random) / np.sqrt(random.gamma(3, 1 / 3, len(eta)))


def _inflated(random, eta):
    return random.poisson(np.exp(eta)) * random.binomial(1, 0.75, len(eta))


# Each has a way to draw it from the predictor, and its learned parameter's name and true value.
RESPONSES = {
    "fpca_gamma": (lambda random, eta: random.gamma(4, np.exp(eta) / 4), "shape", 4),
    "fpca_beta": (_proportions, "precision", 30),
    "fpca_zero_inflated": (_inflated, "p", 0.25),
    "fpca_censored": (lambda random, eta: np.maximum(random.normal(eta), 0), "sigsq_eps", 1),
    "fpca_quantile": (lambda random, eta: random.laplace(eta, 0.5), "scale", 0.25),
    "fpca_ordinal": (lambda random, eta: np.digitize(random.logistic(eta), [0, 1.5]), "cuts[2]", 1.5),
    "fpca_skew_t": (_skewed, "slant", 2),
    "sofr": (lambda random, eta: random.normal(eta), "sigsq_outcome", 0.25),
}


def drawn(name, truth, random):
    outcomes = random.normal(truth.scores @ WEIGHTS, 0.5)
    return truth.data.assign(
        y=RESPONSES[name][0](random, truth.signal - 2), limit=0, outcome=outcomes[truth.data["id"]]
    )


def _holds(fit, name, value):
    own = fit.parameters.set_index("name").loc[name]
    return float(own["lower"] < value < own["upper"])


def _first(fit, truth, scores):
    """`truth` is the first eigenfunction at the rows of its table."""
    first = fit.eigenfunctions.query("component == 1")
    sign = np.sign(first["value"].to_numpy() @ truth)
    is_covered = np.abs(fit.scores["score_1"] - sign * scores) < 1.96 * fit.scores["sd_1"]
    return {"ψ₁": covered(first, sign * truth), "score 1": is_covered.mean()}


def _response(name, seed):
    truth = simulate(100, seed)
    fit = vmpdsl.load(name, L=2, K=10).fit(drawn(name, truth, np.random.default_rng([seed, 1])))
    psi = truth.eigenfunctions(t := fit.mean["t"].to_numpy())
    found = {"mean": covered(fit.mean, truth.mean(t) - 2), **_first(fit, psi[0], truth.scores[:, 0])}
    found["the parameter"] = _holds(fit, *RESPONSES[name][1:])
    return found if fit.effects is None else found | {"effect": covered(fit.effects, WEIGHTS @ psi)}


def clustered(truth, random):
    is_second = random.random(len(truth.scores)) < 0.3
    return truth.data.assign(
        y=truth.data["y"] + is_second[truth.data["id"]] * np.cos(4 * np.pi * truth.data["t"]) * 1.5
    )


def _clusters(name, seed):
    truth = simulate(100, seed)
    fit = vmpdsl.load(name, L=2, K=10).fit(clustered(truth, np.random.default_rng([seed, 1])))
    t = fit.mean["t"].to_numpy()
    means = truth.mean(t) + (fit.mean["class"].to_numpy() - 1) * np.cos(4 * np.pi * t) * 1.5
    first = _first(fit, truth.eigenfunctions(t[: len(t) // 2])[0], truth.scores[:, 0])
    return {"mean": covered(fit.mean, means), **first, "the parameter": _holds(fit, "p[2]", 0.3)}


def _mixture(name, seed):
    random = np.random.default_rng(seed)
    fit = vmpdsl.load(name).fit({"y": random.normal(3.5 * (random.random(500) < 0.3))})
    return {"mean": (_holds(fit, "m[1]", 0) + _holds(fit, "m[2]", 3.5)) / 2, "the parameter": _holds(fit, "p[2]", 0.3)}


def _longitudinal(name, seed):
    visits, random = simulate(300, seed, variances=(0, 0, 0.5)), np.random.default_rng([seed, 1])
    frame = visits.data.assign(subject=visits.data["id"] // 3, x=random.normal(size=300)[visits.data["id"]])
    scores, (level, drift) = random.standard_normal(100), visits.eigenfunctions(frame["t"].to_numpy())[:2]
    frame["y"] += scores[frame["subject"]] * (0.8 * level + 0.6 * frame["x"] * drift) + frame["x"] * frame["t"]
    fit = vmpdsl.load(name, L1=1, L2=1, K=10).fit(frame, id=["subject", "id"])
    t = fit.mean["t"].to_numpy()
    first = _first(fit, (visits.eigenfunctions(t)[:2] * [[0.8], [0.6]]).ravel(), scores)
    found = {"mean": covered(fit.mean, visits.mean(t)), **first, "the parameter": _holds(fit, "sigsq_eps", 1)}
    return found | {"effect": covered(fit.effects, t)}


def _shapes(row, col):
    return np.array([2 * np.sin(np.pi * row) * np.sin(2 * np.pi * col), np.sqrt(2) * np.cos(2 * np.pi * row)])


def simulated_images(count, side, random):
    grids = np.meshgrid(np.arange(count), *[np.linspace(0, 1, side)] * 2, indexing="ij")
    (ids, row, col), scores = (own.ravel() for own in grids), random.normal(size=(count, 2)) * [1, 0.5]
    y = random.normal(row * col + (scores[ids].T * _shapes(row, col)).sum(axis=0))
    return pd.DataFrame({"id": ids, "row": row, "col": col, "y": y}), scores


def _image(name, seed):
    frame, scores = simulated_images(100, 12, np.random.default_rng(seed))
    fit = vmpdsl.load(name, L=2, K=6).fit(frame)
    row, col = fit.mean["t"].to_numpy(), fit.mean["t2"].to_numpy()
    first = _first(fit, _shapes(row, col)[0], scores[:, 0])
    return {"mean": covered(fit.mean, row * col), **first, "the parameter": _holds(fit, "sigsq_eps", 1)}


# Each has a way to make one run, and the name of the parameter that it judges.
MODELS = {name: (_response, own[1]) for name, own in RESPONSES.items()} | {
    "fpca_longitudinal": (_longitudinal, "sigsq_eps"),
    "fpca_image": (_image, "sigsq_eps"),
    "fpca_clusters": (_clusters, "p[2]"),
    "gaussian_mixture": (_mixture, "p[2]"),
}


def families(runs, folder):
    columns = ["mean", "ψ₁", "score 1", "the parameter", "effect"]
    rows = [["model", "parameter", *columns]]
    for name, (one_run, parameter) in MODELS.items():
        shares = pd.DataFrame([one_run(name, seed) for seed in range(runs)], columns=columns).mean()
        rows.append([name, parameter, *("" if np.isnan(share) else f"{share:.1%}" for share in shares)])
    return rows
