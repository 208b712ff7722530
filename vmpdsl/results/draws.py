"""Joint draws from the Gaussian that the intervals come from, and from each variance's own q."""

from __future__ import annotations

from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.engine.part import density_from
from vmpdsl.families.wishart import InverseWishart
from vmpdsl.fragments.likelihood import stats
from vmpdsl.results.outputs import term_file
from vmpdsl.results.record import Record


def draws(record: Record, count: int, seed: int) -> dict[str, Floats]:
    random, plain = np.random.default_rng(seed), record["learned"]["q"]
    noise = random.standard_normal((max(len(own.get("mean", ())) for own in plain.values()), count))
    found, parameters = {}, record["parameters"]
    raw = {
        name: _from_q(density_from(plain[name]), count, random) for name in parameters if "kind" in plain.get(name, ())
    }
    for name, parameter in parameters.items():
        if "root" in parameter:
            values = (parameter["root"] @ noise).T + np.reshape(parameter["mean"], parameter["root"].shape[1::-1])
        elif name not in raw:
            continue
        elif "weights" in parameter:  # a variance of scores, which follows them
            values = sum(raw[source] ** parameter["power"] @ own.T for source, own in parameter["weights"].items())
            values = (values + np.ravel(parameter["constant"])) ** (1 / parameter["power"])
        else:
            values = raw[name]
        values = values if parameter.get("is_identified", True) else np.nan * values
        found[name] = values.reshape(count, *np.shape(parameter["mean"]))
    tables = {"mean": record["mean"], "effects": record["effects"]}
    for n, term in enumerate(record["info"]["terms"]):
        name, values = term["scores"], np.maximum(term["eigenvalues"], 1e-300)
        tables[term_file("eigenfunctions", n, name)] = record[f"eigenfunctions {name}"]
        log_ratios = (record[f"eigenvalue root {name}"] @ noise).T / values
        found[term_file("eigenvalues", n, name)] = values * np.exp(np.clip(log_ratios, -30, 30))
    for key, functions in tables.items():
        if functions["table"] is not None:
            deviations = np.vstack([basis @ (root @ noise) for basis, root in functions["roots"]])
            found[key] = functions["table"]["value"].to_numpy() + deviations.T
    return found


def _from_q(density: Any, count: int, random: np.random.Generator) -> Floats:
    """(draws, copies, elements...)."""
    if isinstance(density, InverseWishart):
        pairs = zip(density.df, density.scale, strict=True)
        copies = [stats().invwishart.rvs(df, scale, count, random) for df, scale in pairs]
        return np.stack([np.reshape(copy, (count, -1)) for copy in copies], axis=1)
    return density.quantile(random.random((count, *density.first.shape))).swapaxes(1, 2)
