"""The parameters that are neither FPC scores nor functions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.spec import Variable
from vmpdsl.results.curves import Curve, combine
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.posterior import Posterior

_POINT = np.zeros(1)


@dataclass(frozen=True, eq=False)
class Parameter:
    """A float or an array, infinite where the moment does not exist.

    With a plate, the first axis runs over `labels`.
    """

    mean: Any
    sd: Any
    labels: list[Any] | None = None


def shaped(values: Floats, shape: Sequence[int], has_plate: bool) -> Any:
    """From the engine's (elements..., copies) to the user's (copies, elements...)."""
    values = np.moveaxis(values, -1, 0).reshape(-1, *shape)
    if has_plate:
        return values
    return values[0] if shape else float(values[0])


def coefficient(
    posterior: Posterior, decompositions: Sequence[Decomposition], variable: Variable
) -> tuple[Floats, Floats]:
    """A global Gaussian number's means (elements, copies) and its root (elements, copies, directions).

    Numbers that multiply FPC scores, or take up their mean, follow the orthogonalization.
    """
    latents = [Latent(variable.name, element, None, variable.span) for element in range(variable.length)]
    loadings = ((d, x) for d in decompositions for channel in d.channels for x, _ in channel.loadings)
    owner = next(
        (d for d, x in loadings if x.coefficients == dict(enumerate(latents)) and d.length == len(latents)), None
    )
    hosts = {term.coefficient: (place, term) for place, terms in reversed(posterior.unscored.items()) for term in terms}
    means, roots = [], []
    for row in posterior.graph.rows.copies(variable.name).member:
        curves: list[Curve] = []
        for latent in latents:
            gained = (
                [c for d in decompositions for c in d.taken_up(*hosts[latent], row, _POINT)] if latent in hosts else []
            )
            curves.append(reduce(add, gained, posterior.curve(latent, row, _POINT)))
        if owner is not None:
            curves = [combine(curves, weights) for weights in owner.to_functions.T]
        mean, root = (
            np.concatenate([curve.at(vectors) for curve in curves]) for vectors in (posterior.mean, posterior.root)
        )
        if owner is not None:  # they turn against the scores
            root -= np.einsum("l,lad,am->md", mean, owner.roots[2], owner.to_functions)
        means.append(mean)
        roots.append(root)
    return np.stack(means, axis=1), np.stack(roots, axis=1)
