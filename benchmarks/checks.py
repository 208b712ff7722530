"""How often the checks of a fit warn: when the model is right, and when it is wrong in the way that one looks for."""

import numpy as np
from scipy import special

import vmpdsl
from vmpdsl.datasets import simulate

SYMPTOMS = (
    "with the mean",
    "between curves:",
    "heavy tails",
    "overdispersed",
    "many zeros",
    "separated",
    "far outside",
)


def _normal(random, eta, ids):
    return random.normal(eta)


def _student(random, eta, ids):
    return eta + random.standard_t(4, len(eta))


def _uneven(random, eta, ids):
    return random.normal(eta, random.lognormal(0, 0.5, ids.max() + 1)[ids])


def _growing(random, eta, ids):
    return random.normal(eta, np.exp(0.35 * (eta - 2)))


def _binary(random, eta, ids):
    return random.binomial(1, special.expit(eta - 2))


def _poisson(random, eta, ids):
    return random.poisson(np.exp(eta))


def _rare(random, eta, ids):
    return random.poisson(np.exp(eta - 4))


def _overdispersed(random, eta, ids):
    return random.poisson(np.exp(eta) * random.gamma(2, 1 / 2, len(eta)))


def _inflated(random, eta, ids):
    return _overdispersed(random, eta, ids) * (random.random(len(eta)) > 0.2)


# The data, the model, the points on a curve, and the symptom that should be named.
DESIGNS = [
    ("normal noise", _normal, "fpca", (20, 30), None),
    ("normal noise, sparse", _normal, "fpca", (3, 6), None),
    ("t noise, 4 df", _student, "fpca_robust", (20, 30), None),
    ("a noise sd for each curve", _uneven, "fpca_heteroscedastic", (20, 30), None),
    ("binary", _binary, "fpca_binary", (20, 30), None),
    ("Poisson", _poisson, "fpca_poisson", (20, 30), None),
    ("Poisson, mostly zeros", _rare, "fpca_poisson", (20, 30), None),
    ("negative binomial", _overdispersed, "fpca_negbin", (20, 30), None),
    ("noise that grows with the mean", _growing, "fpca", (20, 30), "with the mean"),
    ("a noise sd for each curve", _uneven, "fpca", (20, 30), "between curves:"),
    ("t noise, 4 df", _student, "fpca", (20, 30), "heavy tails"),
    ("negative binomial", _overdispersed, "fpca_poisson", (20, 30), "overdispersed"),
    ("the same with a fifth made 0", _inflated, "fpca_negbin", (20, 30), "many zeros"),
]


def checks(runs, folder):
    rows = [["data", "model", "is", "runs", "any check warns", "the fault is named"]]
    for name, draw, model_name, points, symptom in DESIGNS:
        model, said = vmpdsl.load(model_name, L=2, K=10), []
        for seed in range(runs if symptom is None else max(1, runs // 4)):
            truth, random = simulate(100, seed, points), np.random.default_rng([seed, 1])
            frame = truth.data.assign(y=draw(random, truth.signal, truth.data["id"].to_numpy()))
            said.append(" ".join(model.fit(frame).warnings))
        warned = sum(any(words in text for words in SYMPTOMS) for text in said)
        named = "" if symptom is None else str(sum(symptom in text for text in said))
        rows.append([name, model_name, "wrong" if symptom else "right", str(len(said)), str(warned), named])
    return rows
