"""Means and standard deviations of the parameters that are neither FPC scores nor functions."""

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


def parameters(posterior: Posterior, decompositions: Sequence[Decomposition]) -> dict[str, Parameter]:
    graph, found = posterior.graph, {}
    for name, variable in graph.schedule.spec.variables.items():
        if variable.is_function or variable.auxiliary or any(d.scores == name for d in decompositions):
            continue
        if name in graph.layout.index:
            mean, sd = _coefficient(posterior, decompositions, variable)
        elif name in graph.layout.positions:
            mean, covariances = posterior.scores(name)
            sd = np.sqrt(np.maximum(np.einsum("llu->lu", covariances), 0))
        else:
            mean, sd = posterior.q[name].moments()
        columns = [labels.tolist() for _, labels in graph.rows.labels(name)]
        moments = [np.moveaxis(moment, -1, 0).reshape(-1, *variable.shape) for moment in (mean, sd)]
        if columns:
            found[name] = Parameter(
                moments[0], moments[1], columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
            )
        else:
            mean, sd = (moment[0] for moment in moments)
            found[name] = Parameter(mean, sd) if variable.shape else Parameter(float(mean), float(sd))
    return found


def _coefficient(
    posterior: Posterior, decompositions: Sequence[Decomposition], variable: Variable
) -> tuple[Floats, Floats]:
    """Numbers that multiply FPC scores, or take up their mean, follow the orthogonalization."""
    latents = [Latent(variable.name, element, None, variable.span) for element in range(variable.length)]
    loadings = ((d, x) for d in decompositions for channel in d.channels for x, _ in channel.loadings)
    owner = next(
        (d for d, x in loadings if x.coefficients == dict(enumerate(latents)) and d.length == len(latents)), None
    )
    hosts = {term.coefficient: (place, term) for place, terms in reversed(posterior.unscored.items()) for term in terms}
    copies = []
    for row in posterior.graph.rows.copies(variable.name).member:
        curves: list[Curve] = []
        for latent in latents:
            gained = (
                [c for d in decompositions for c in d.taken_up(*hosts[latent], row, _POINT)] if latent in hosts else []
            )
            curves.append(reduce(add, gained, posterior.curve(latent, row, _POINT)))
        copies.append([combine(curves, weights) for weights in owner.to_functions.T] if owner else curves)
    q = posterior.coefficients
    return np.array([[c.mean(q)[0] for c in own] for own in copies]).T, np.array(
        [[c.sd(q)[0] for c in own] for own in copies]
    ).T
