"""A small data set for each library model."""

import numpy as np
from scipy import special, stats

import vmpdsl
from vmpdsl import library
from vmpdsl.datasets import simulate

OWN = "density G(x | m, b) = -(x - m) / b - exp(-(x - m) / b) - log(b); y_i ~ G(mu(t) + zeta_i @ psi(t), 1)"
NAMES = [*library.models(), "own"]
MIXTURES = ("fpca_clusters", "gaussian_mixture")  # which cannot go in partitions
NESTED = ("fpca_multilevel", "fosr_mixed", "fpca_longitudinal")


def case(name, curves=40):
    """The model, a frame, and the arguments that name its columns."""
    simulation, random = simulate(curves, points=(12, 20), noise=0.5), np.random.default_rng(1)
    frame = simulation.data.assign(subject=lambda f: f["id"] // 2, x1=lambda f: f["t"], x2=lambda f: np.sin(f["id"]))
    frame = frame.assign(x=np.array(list("abc"))[frame["id"] % 3], z=random.normal(simulation.signal**2))
    frame["y"] = {
        "fpca_binary": random.normal(simulation.signal, 2) > 2,
        "fpca_poisson": random.poisson(np.exp(simulation.signal / 2)),
        "fpca_negbin": random.poisson(np.exp(simulation.signal / 2) * random.gamma(3, 1 / 3, len(frame))),
        "fpca_gamma": np.exp(simulation.signal / 2) * np.random.default_rng(2).gamma(8, 1 / 8, len(frame)),
        "fpca_beta": special.expit(frame["y"] / 2 - 1),
        "fpca_zero_inflated": np.random.default_rng(2).poisson(np.exp(simulation.signal / 2) * (frame.index % 5 > 0)),
        "fpca_censored": frame["y"].clip(lower=0.5),
        "fpca_clusters": frame["y"] + (frame["id"] % 3 == 0) * 3 * np.cos(4 * np.pi * frame["t"]),
        "gaussian_mixture": frame["y"] + (frame["id"] % 3 == 0) * 6,
        "fpca_ordinal": np.digitize(np.random.default_rng(2).logistic(simulation.signal), [0.5, 2, 3]),
        "fpca_skew_t": simulation.signal + 0.5 * stats.nct.rvs(5, 1, size=len(frame), random_state=2),
    }.get(name, frame["y"]) * np.where(frame.index % 29, 1.0, np.nan)
    if name == "fpca_censored":
        frame["limit"] = 0.5
    if name == "fpca_image":
        frame = frame.assign(row=frame["t"], col=random.random(len(frame)))
    if name == "sofr":
        frame["outcome"] = np.random.default_rng(2).normal(simulation.scores @ [1, -2], 0.5)[frame["id"]]
    if name in ("fosr_mixed", "fpca_longitudinal"):  # each subject has its own effect of x, which varies within it
        frame = frame.assign(subject=frame["id"] // 4, x=frame["id"] % 2)
        frame["y"] += frame["x"] * (1 + random.standard_normal(curves)[frame["subject"]]) * 2 * frame["t"]
    if name in NESTED:  # subjects differ too
        own = random.standard_normal((curves, 2))[frame["subject"]]
        frame["y"] += 2 * own[:, 0] + own[:, 1] * np.cos(4 * np.pi * frame["t"])
    naming = {"id": ["subject", "id"]} if name in NESTED else {"value": ["y", "z"]} if "multivariate" in name else {}
    return vmpdsl.compile(OWN, L=2, K=6) if name == "own" else vmpdsl.load(name, L=2, K=6), frame, naming


def tables(fit):
    found = {"mean": fit.mean, "effects": fit.effects, "fitted": fit.fitted}
    found |= {f"{kind} {term.name}": getattr(term, kind) for term in fit.terms for kind in ("scores", "eigenfunctions")}
    return {name: table for name, table in found.items() if table is not None}
