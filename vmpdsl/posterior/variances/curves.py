"""Random effects, fitted values and predictions, averaged over a few values of the variances."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vmpdsl.acceleration.information import information
from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.rows import Items
from vmpdsl.binding.subset import Subset
from vmpdsl.families.base import State
from vmpdsl.families.nested import NestedGaussian
from vmpdsl.fragments.likelihood import Likelihood, Verdict
from vmpdsl.posterior.calibration import LinearResponse, calibrated_root
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.variances.mixtures import Summary, limit, of_gaussians

_MOST_SHARED = 200  # scores that belong to no one curve. Their covariance is dense, and with more it matters little
_SHRUNK = 1e-2  # of their own sds, which then add 1e-4 of their variance to what the root gives them


@dataclass(frozen=True, eq=False)
class Conditional:
    """What `Learned` has of the global nodes, given one value of the variances."""

    weight: float
    q: State
    root: Floats  # of (1, θ)
    held: Mapping[tuple[str, int], Floats]  # see `LinearResponse`


def conditional(graph: DataGraph, q: State, weight: float) -> Conditional:
    """Mean field leaves out how crossed scores trade off against one another, given θ.

    So those that belong to no one curve get directions of their own in the root, along which θ stays still and the
    curves' scores give way. With S their block of (I + C)⁻¹, those directions are a root of S. That is all their
    variance, so their own q is shrunk to nearly a point.
    """
    response, shared = LinearResponse(graph, q), graph.global_nodes(q)
    root = calibrated_root(q, response.precision()) if graph.layout.size else np.zeros((1, 0))
    held = response.held(root)
    counts = [own.shape[1] for own in held.values()]
    if len(graph.layout.levels) < 2 or not 0 < sum(counts) <= _MOST_SHARED:
        return Conditional(weight, shared, root, held)
    found = information(graph, q, [part for own in graph.likelihoods.values() for part in own.quadratics(q)])
    places = np.flatnonzero(
        np.concatenate([np.full(own.shape[1], key in held) for key, own in found.responses.items()])
    )
    columns = np.zeros((found.crossed.shape[0], len(places)))
    columns[places, np.arange(len(places))] = 1
    extra = np.split(np.linalg.cholesky(found.crossed.solve(columns)[places]).T, np.cumsum(counts)[:-1], axis=1)
    held = {key: np.vstack([own, more]) / _SHRUNK for (key, own), more in zip(held.items(), extra, strict=True)}
    shared = {**shared, **{name: _shrunk(q[name]) for name, _ in held}}
    return Conditional(weight, shared, np.pad(root, ((0, 0), (0, len(places)))), held)


def _shrunk(scores: NestedGaussian) -> NestedGaussian:
    second = [(1 - _SHRUNK**2) * own[0, :, None] * own[0] + _SHRUNK**2 * own for own in scores.second_moment]
    return NestedGaussian.of(scores.levels, second, scores.entropy)


class AveragedCurves(Curves):
    """`given` makes the same curves for one of the `conditionals`."""

    def __init__(
        self,
        graph: DataGraph,
        q: State,
        subset: Subset | None,
        conditionals: Sequence[Conditional],
        given: Callable[[Conditional], Curves],
    ) -> None:
        super().__init__(graph, q, subset)
        self._conditionals, self._given = conditionals, given
        self._weights = np.array([own.weight for own in conditionals])
        self._predictions: dict[int, list[tuple[Items, Floats, Floats]]] = {}

    @cached_property
    def _parts(self) -> list[tuple[Curves, Floats]]:
        return [(self._given(own), own.root) for own in self._conditionals]

    def components(self, brief: Brief) -> list[tuple[Floats | float, Curves, Floats | None]]:
        parts = zip(self._weights, self._parts, strict=True)
        return [(weight, own, own._root(replace(brief, root=root))) for weight, (own, root) in parts]

    def effect(self, brief: Brief, name: str) -> Summary:
        """A random effect: (elements, units)."""
        _, means, sds = zip(*(own.parameter(replace(brief, root=root), name) for own, root in self._parts), strict=True)
        return of_gaussians(self._weights, np.array(means), np.array(sds))

    def predicted(self, factor: int, root: Floats | None) -> tuple[Items, Floats, Floats]:
        """The mean and variance are those of the Gaussian that has the mixture's 95% limits."""
        each = [own.predicted(factor, own._root(Brief(root, {}, {}))) for own, root in self._parts]
        self._predictions[factor], (items, means, variances) = each, zip(*each, strict=True)
        low, high = (limit(self._weights, np.array(means), np.sqrt(variances), side) for side in (-1, 1))
        return items[0], (low + high) / 2, ((high - low) / (2 * Z95)) ** 2

    def _limits(self, factor: int, items: Items, mean: Floats, variance: Floats, verdict: Verdict) -> Iterator[Floats]:
        """Limits that are not a predictor's are mixed as if, on that side, each part were Gaussian."""
        parts = zip(self._parts, self._predictions.pop(factor), strict=True)
        each = [own._limits(factor, *predicted, verdict) for (own, _), predicted in parts]
        rows = (np.array(np.broadcast_arrays(*own)) for own in zip(*each, strict=True))
        centres = next(rows)

        def mixed(ends: Floats, side: int) -> Floats:
            ends, middles = np.broadcast_arrays(ends, centres)
            middles = side * np.minimum(side * middles, side * ends)
            return limit(self._weights, middles, np.abs(ends - middles) / Z95, side)

        lowers, uppers = next(rows), next(rows)
        if issubclass(self._rows.bindings[factor].on_data, Likelihood):
            limits = super()._limits(factor, items, mean, variance, verdict)
            _, lower, upper = next(limits), next(limits), next(limits)
        else:
            lower, upper = mixed(lowers, -1), mixed(uppers, 1)
        yield from (np.clip(self._weights @ centres, lower, upper), lower, upper)
        for side, ends in zip((-1, 1), rows, strict=False):
            yield np.where((ends == np.round(ends)).all(axis=0), np.round(found := mixed(ends, side)), found)
