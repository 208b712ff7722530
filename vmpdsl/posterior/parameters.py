"""The parameters that are neither FPC scores nor functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.spec import Variable
from vmpdsl.families.wishart import entry_moments
from vmpdsl.posterior.coefficients import POINT, Curve, Posterior
from vmpdsl.posterior.curves import Moments
from vmpdsl.posterior.orthogonal.carried import Blend, Carried, Vector
from vmpdsl.posterior.orthogonal.factors import Factors


@dataclass(frozen=True, eq=False)
class Estimate:
    """One variable. Its mean and sd are floats, or arrays of (copies if it has a plate, elements...)."""

    mean: Any
    sd: Any
    labels: list[Any] | None
    shape: tuple[int, ...]
    root: Floats | None = None  # if it is part of θ: (elements, copies, directions)
    blend: Blend | None = None  # if it is a variance that follows some scores
    is_identified: bool = True


def estimates(posterior: Posterior, carried: Carried, of_curves: Callable[[str], Moments]) -> dict[str, Estimate]:
    """`of_curves` gives a variable that has a copy for each curve, or is a random effect."""
    graph, found = posterior.graph, {}

    def moments(name: str) -> Moments:
        node = graph.schedule.node_of[name]
        if node.is_scores or node.name in graph.local.nodes:
            return of_curves(name)
        return Moments(graph.rows.copy_labels(name), *posterior.q[name].moments())

    for name, variable in graph.schedule.spec.variables.items():
        if variable.is_function or variable.auxiliary or any(term.scores == name for term in carried.functional):
            continue
        root, blend = None, carried.variances.get(name)
        if name in graph.layout.index:
            labels, (mean, sd, root) = graph.rows.copy_labels(name), _Coefficients(posterior, carried).of(variable)
        else:
            labels, mean, sd = moments(name)
        if blend is not None and blend.matrix is not None:  # T Σ Tᵀ is inverse Wishart too
            own = posterior.q[name]
            mean, sd = entry_moments(own.df, np.einsum("la,mb,cab->lmc", blend.matrix, blend.matrix, own.scale))
        elif blend is not None:
            mean, sd = _blended(blend, moments)
        is_identified = name not in carried.stranded and name not in carried.absorbed
        mean, sd = (_shaped(own, variable, bool(labels)) for own in (mean, np.where(is_identified, sd, np.inf)))
        found[name] = Estimate(mean, sd, labels or None, variable.shape, root, blend, is_identified)
    return found


def _shaped(values: Floats, variable: Variable, has_plate: bool) -> Any:
    """From the engine's (elements..., copies) to the user's (copies, elements...)."""
    values = np.moveaxis(values, -1, 0).reshape(-1, *variable.shape)
    return values if has_plate else values[0] if variable.shape else float(values[0])


class _Coefficients:
    """The global Gaussian numbers. Those that belong with scores, or take up their mean, follow those."""

    def __init__(self, posterior: Posterior, carried: Carried) -> None:
        self._posterior, self._carried = posterior, carried
        self._hosts = {t.coefficient: (factor, t) for factor, own in reversed(posterior.unscored.items()) for t in own}

    def of(self, variable: Variable) -> tuple[Floats, Floats, Floats]:
        """The means and sds, (elements, copies), and the root, (elements, copies, directions)."""
        latents = [Latent(variable.name, element, None, variable.span) for element in range(variable.length)]
        rows = self._posterior.graph.rows.copies(variable.name).member
        found = [[self._number(latent, row) for row in rows] for latent in latents]
        means, roots, known = (np.array([[own[n] for own in element] for element in found]) for n in range(3))
        return means, np.where(known, np.linalg.norm(roots, axis=-1), np.inf), np.where(known[..., None], roots, np.nan)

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


def _blended(blend: Blend, moments: Callable[[str], Moments]) -> tuple[Floats, Floats]:
    """Of a weighted sum of variances that are independent under q; for another power of them, to first order."""
    total, variance, power = blend.constant, 0.0, blend.power
    for source, weights in blend.weights.items():
        _, means, sds = moments(source)
        # A weight of 0 leaves out an infinite moment.
        total = total + np.nansum(weights[..., None] * means**power, axis=1)
        variance = variance + np.nansum((weights[..., None] * sds * means ** (power - 1)) ** 2, axis=1)
    return np.asarray(total) ** (1 / power), np.sqrt(variance) * total ** (1 / power - 1)
