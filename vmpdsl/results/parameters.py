"""The parameters that are neither FPC scores nor functions."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.spec import Variable
from vmpdsl.families.wishart import entry_moments
from vmpdsl.results.carried import Carried, Mixture, Vector
from vmpdsl.results.copies import Value
from vmpdsl.results.curves import POINT, Curve
from vmpdsl.results.factors import Factors
from vmpdsl.results.posterior import Posterior


@dataclass(frozen=True, eq=False)
class Parameter(Value):
    """A float or an array, infinite where the moment does not exist or the data do not identify the parameter.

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


class Coefficients:
    """The global Gaussian numbers. Those that belong with scores, or take up their mean, follow those."""

    def __init__(self, posterior: Posterior, carried: Carried) -> None:
        self._posterior, self._carried = posterior, carried
        self._hosts = {t.coefficient: (place, t) for place, own in reversed(posterior.unscored.items()) for t in own}

    def of(self, variable: Variable) -> tuple[Floats, Floats, Floats]:
        """The means and sds, (elements, copies), and the root, (elements, copies, directions)."""
        latents = [Latent(variable.name, element, None, variable.span) for element in range(variable.length)]
        rows = self._posterior.graph.rows.copies(variable.name).member
        found = [[self._number(latent, row) for row in rows] for latent in latents]
        means, roots, known = (np.array([[own[n] for own in element] for element in found]) for n in range(3))
        return means, np.where(known, np.linalg.norm(roots, axis=-1), np.inf), roots

    def _curve(self, latent: Latent, row: int) -> Curve:
        host = self._hosts.get(latent)
        gained = [curve for term in self._carried.terms for curve in term.taken_up(*host, row, POINT)] if host else []
        return reduce(add, gained, self._posterior.curve(latent, row, POINT))

    def _number(self, latent: Latent, row: int) -> tuple[float, Floats, bool]:
        """Its mean and root, and whether they mean anything."""
        posterior, vector = self._posterior, self._carried.vectors.get(latent)
        if vector is None or latent.name in self._carried.stranded:
            curve = self._curve(latent, row)
            is_left = curve.index[0] not in posterior.identification.vanished
            return curve.at(posterior.mean)[0], curve.at(posterior.root)[0], is_left
        means, roots = self._turned(vector, row)
        element = vector.latents.index(latent)
        return means[element], roots[element], not (vector.is_loading and vector.term.collapsed[element])

    def _turned(self, vector: Vector, row: int) -> tuple[Floats, Floats]:
        posterior, term = self._posterior, vector.term
        curves = [self._curve(latent, row) for latent in vector.latents]
        mean, root = (np.concatenate([curve.at(own) for curve in curves]) for own in (posterior.mean, posterior.root))
        if vector.is_intercept:
            mean, root = mean - term.centre, root - term.drift @ posterior.root
        means, roots = vector.matrix @ mean, vector.matrix @ root
        if not vector.is_loading:
            return means, roots + np.einsum("lad,a->ld", term.turning, mean)
        roots -= np.einsum("l,lad,am->md", means, term.turning, term.to_functions)  # they turn against the scores
        if isinstance(term, Factors):  # where the axes are unsure, no rotation can take a loading past their length
            sds = np.linalg.norm(roots, axis=1)
            limit = np.linalg.norm(means) + sds[~term.collapsed].min(initial=np.inf)
            roots *= np.minimum(1, limit / sds.clip(1e-300))[:, None]
        return means, roots


def mixed_moments(mixture: Mixture, moments: Callable[[str], tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
    """Of a weighted sum of variances that are independent under q; for another power of them, to first order."""
    total, variance, power = mixture.constant, 0.0, mixture.power
    for source, weights in mixture.weights.items():
        means, sds = moments(source)
        # A weight of 0 leaves out an infinite moment.
        total = total + np.nansum(weights[..., None] * means**power, axis=1)
        variance = variance + np.nansum((weights[..., None] * sds * means ** (power - 1)) ** 2, axis=1)
    return np.asarray(total) ** (1 / power), np.sqrt(variance) * total ** (1 / power - 1)


def turned_moments(matrix: Floats, density: Any) -> tuple[Floats, Floats]:
    """Of T Σ Tᵀ, which is inverse Wishart too."""
    return entry_moments(density.df, np.einsum("la,mb,cab->lmc", matrix, matrix, density.scale))
