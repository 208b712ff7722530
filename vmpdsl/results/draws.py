"""Joint draws from the posterior that the intervals come from."""

from __future__ import annotations

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.posterior.variances.stretch import Stretch
from vmpdsl.results.record import Record, term_file


def parameter_draws(record: Record, count: int, random: np.random.Generator) -> tuple[dict[str, Floats], Floats]:
    """Those of the global parameters, and their noise z. Every Gaussian quantity is its mean plus its root times z.

    That is standard normal, unless variances are integrated over. Then it is drawn given them.
    """
    q, estimates = record.learned.value.q, record.parameters.value
    noise, found = random.standard_normal((len(q[COEFFICIENTS].mean), count)), {}
    variances: dict[str, Floats] = {}
    if (mixture := record.mixture.value) is not None:
        variances, noise = mixture.draws(noise, random)
    for name in (name for name in estimates if name in q and name not in variances):
        variances[name] = record.stretches.value.get(name, Stretch(q[name])).draws(count, random)
    for name, own in estimates.items():
        if own.root is not None:
            values = (own.root @ noise).T + np.reshape(own.mean, own.root.shape[1::-1])
        elif name in q:
            values = variances[name] if own.blend is None else own.blend.of_draws(variances)
        else:
            continue
        values = np.where(own.sd == 0, own.mean, values.reshape(count, *np.shape(own.mean)))
        found[name] = values if own.is_identified else np.nan * values
    return found, noise


def draws(record: Record, count: int, seed: int) -> dict[str, Floats]:
    found, noise = parameter_draws(record, count, np.random.default_rng(seed))
    tables = {"mean": record.mean, "effects": record.effects}
    for n, term in enumerate(record.terms):
        tables[term_file("eigenfunctions", n, term.name)] = term.eigenfunctions
        root = term.eigenvalue_root.value
        scores = (root @ noise).T / np.maximum(np.linalg.norm(root, axis=1), 1e-300)
        found[term_file("eigenvalues", n, term.name)] = term.eigenvalues_at(special.ndtr(scores))
    for key, (table, bands) in ((key, own.value) for key, own in tables.items()):
        if table is not None:
            found[key] = table["value"].to_numpy() + np.vstack([own.basis @ (own.root @ noise) for own in bands]).T
    return found
