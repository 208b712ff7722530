"""Joint draws from the Gaussian that the intervals come from, and from each variance's own q."""

from __future__ import annotations

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.results.record import Record, term_file


def draws(record: Record, count: int, seed: int) -> dict[str, Floats]:
    """Every Gaussian quantity is its mean plus its root times the same standard normal draws."""
    random, q, estimates = np.random.default_rng(seed), record.learned.value.q, record.parameters.value
    noise, found = random.standard_normal((len(q[COEFFICIENTS].mean), count)), {}
    variances = {name: q[name].draws(count, random) for name in estimates if name in q}
    for name, own in estimates.items():
        if own.root is not None:
            values = (own.root @ noise).T + np.reshape(own.mean, own.root.shape[1::-1])
        elif name in variances:
            values = variances[name] if own.blend is None else own.blend.of_draws(variances)
        else:
            continue
        found[name] = (values if own.is_identified else np.nan * values).reshape(count, *np.shape(own.mean))
    tables = {"mean": record.mean, "effects": record.effects}
    for n, term in enumerate(record.terms):
        tables[term_file("eigenfunctions", n, term.name)] = term.eigenfunctions
        values = np.maximum(term.eigenvalues, 1e-300)
        log_ratios = (term.eigenvalue_root.value @ noise).T / values
        found[term_file("eigenvalues", n, term.name)] = values * np.exp(np.clip(log_ratios, -30, 30))
    for key, (table, roots) in ((key, own.value) for key, own in tables.items()):
        if table is not None:
            found[key] = table["value"].to_numpy() + np.vstack([basis @ (root @ noise) for basis, root in roots]).T
    return found
