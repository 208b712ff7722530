"""The coefficient function of an outcome that shares the curves' scores.

With orthonormal ψ, the term ζᵀb is ∫ (curve − mean) × Σ b_l ψ_l.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.functions import Band, eigenfunction_bands
from vmpdsl.posterior.orthogonal.carried import Carried, Vector
from vmpdsl.posterior.parameters import turned


def outcome_vectors(posterior: Posterior, carried: Carried) -> dict[str, Vector]:
    """Each whole vector that multiplies an FPC term's scores, in a predictor where they meet no function."""
    graph, found = posterior.graph, {}
    for term in carried.functional:
        names = {name for channel in term.channels if channel.argument is None for name in channel.variables}
        for latent, vector in carried.vectors.items():
            is_whole = {own.name for own in vector.latents} == {latent.name}
            if latent.name in names - {*carried.stranded} and is_whole and latent.name in graph.layout.index:
                found[latent.name] = vector
    return found


def outcome_bands(posterior: Posterior, carried: Carried) -> Iterator[Band]:
    """The band allows for the errors of both b and the eigenfunctions."""
    rows = posterior.graph.rows
    for name, vector in outcome_vectors(posterior, carried).items():
        bands, pieces = eigenfunction_bands(posterior, vector.term), len(vector.term.pieces)
        for row in rows.copies(name).member:
            weights, roots = turned(posterior, carried, vector, row)
            labels = [(plate.name, plate.labels[plate.rows.codes[row]]) for plate in rows.plates(name)]
            for components in (bands[piece::pieces] for piece in range(pieces)):
                functions = np.column_stack([own.coefficients for own in components])
                moves = sum(weight * own.root for weight, own in zip(weights, components, strict=True))
                yield replace(
                    components[0],
                    first={"name": name},
                    last=[*labels, *(own for own in components[0].last if own[0] != "name")],
                    coefficients=functions @ weights,
                    root=functions @ roots + moves,
                    has_norm_1=False,
                )
