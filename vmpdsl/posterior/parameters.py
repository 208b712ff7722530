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
from vmpdsl.fragments.ports import Kind
from vmpdsl.posterior.coefficients import POINT, Curve, Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.curves import Brief
from vmpdsl.posterior.orthogonal.carried import Blend, Carried, Vector
from vmpdsl.posterior.orthogonal.factors import Factors
from vmpdsl.posterior.variances.averaging import Averaging, Mixture
from vmpdsl.posterior.variances.mixtures import Summary
from vmpdsl.posterior.variances.summaries import Summaries


@dataclass(frozen=True, eq=False)
class Estimate:
    """One variable. Its mean, sd and 95% limits are floats, or arrays of (copies if it has a plate, elements...)."""

    mean: Any
    sd: Any
    labels: list[Any] | None
    shape: tuple[int, ...]
    root: Floats | None = None  # if it is part of θ: (elements, copies, directions)
    blend: Blend | None = None  # if it is a variance that follows some scores
    is_identified: bool = True
    lower: Any = None  # None in a fit that was saved without limits
    upper: Any = None


def estimates(
    averaging: Averaging, carried: Carried, curves: CurveSet, brief: Callable[[], Brief]
) -> dict[str, Estimate]:
    graph, found = averaging.posterior.graph, {}
    coefficients, variances = _Coefficients(averaging.posterior, carried), Summaries(graph, averaging, curves)
    turned = {term.scores for term in carried.terms} | {latent.name for latent in carried.vectors}
    arguments = (own for binding in graph.rows.bindings for own in binding.arguments.values())
    cuts = {latent.name for own in arguments if own.port.kind is Kind.CUTS for latent in own.latents}
    for name, variable in graph.schedule.spec.variables.items():
        is_reported = name in graph.schedule.node_of and not (variable.is_function or variable.auxiliary)
        if not is_reported or any(term.scores == name for term in carried.functional):
            continue
        root, blend, labels = None, carried.variances.get(name), graph.rows.copy_labels(name)
        if name in graph.layout.index:
            summary, root = coefficients.of(variable, averaging.mixture)
        elif name not in graph.layout.positions:
            labels, summary = variances.of(name, blend)
        elif averaging.curves is not None and name not in turned:
            summary = averaging.curves.effect(brief(), name)
        else:
            labels, *moments = curves.parameter(brief(), name)
            summary = Summary.normal(*moments)
        if not (is_identified := name not in carried.stranded and name not in carried.absorbed):
            summary = Summary.normal(summary.mean, np.full(summary.sd.shape, np.inf))
        if name in cuts:  # the first is 0
            summary = Summary(*(np.vstack([np.zeros(own.shape[1]), own[1:]]) for own in summary))
        mean, sd, lower, upper = (_shaped(own, variable, bool(labels)) for own in summary)
        found[name] = Estimate(mean, sd, labels or None, variable.shape, root, blend, is_identified, lower, upper)
    return found


def turned(posterior: Posterior, carried: Carried, vector: Vector, row: int) -> tuple[Floats, Floats]:
    """The means and roots of the copy that a row uses, as they are reported."""
    return _Coefficients(posterior, carried).turned(vector, row)


def _shaped(values: Floats, variable: Variable, has_plate: bool) -> Any:
    """From the engine's (elements..., copies) to the user's (copies, elements...)."""
    values = np.moveaxis(values, -1, 0).reshape(-1, *variable.shape)
    return values if has_plate else values[0] if variable.shape else float(values[0])


class _Coefficients:
    """The global Gaussian numbers. Those that belong with scores, or take up their mean, follow those."""

    def __init__(self, posterior: Posterior, carried: Carried) -> None:
        self._posterior, self._carried = posterior, carried
        self._hosts = {t.coefficient: (factor, t) for factor, own in reversed(posterior.unscored.items()) for t in own}

    def of(self, variable: Variable, mixture: Mixture | None) -> tuple[Summary, Floats]:
        """The summary, (elements, copies), and the root, (elements, copies, directions)."""
        latents = [Latent(variable.name, element, None, variable.span) for element in range(variable.length)]
        rows = self._posterior.graph.rows.copies(variable.name).member
        found = [[self._number(latent, row) for row in rows] for latent in latents]
        means, roots, known = (np.array([[own[n] for own in element] for element in found]) for n in range(3))
        summary = Summary.normal(means, np.linalg.norm(roots, axis=-1))
        if mixture is not None and mixture.conditionals:
            summary = mixture.of_coefficients(means, roots)
        unknown = Summary.normal(means, np.full(means.shape, np.inf))
        return Summary(*np.where(known, summary, unknown)), np.where(known[..., None], roots, np.nan)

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
        means, roots = self.turned(vector, row)
        element = vector.latents.index(latent)
        return means[element], roots[element], not (vector.is_loading and vector.term.collapsed[element])

    def turned(self, vector: Vector, row: int) -> tuple[Floats, Floats]:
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
