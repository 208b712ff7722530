"""The mean, sd and 95% limits of each variable that is not Gaussian, as arrays of (elements, copies)."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Mask
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.subset import Subset
from vmpdsl.families.base import State
from vmpdsl.families.scalar import Scalars
from vmpdsl.families.wishart import InverseWishart, entry_moments
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.curves import Curves
from vmpdsl.posterior.orthogonal.carried import Blend
from vmpdsl.posterior.variances.averaging import Averaging
from vmpdsl.posterior.variances.mixtures import Summary, of_points
from vmpdsl.posterior.variances.plan import Plan
from vmpdsl.posterior.variances.stretch import Stretch, copy_by_copy

_DRAWS = 4_000  # of a matrix's q, for limits that are right to about 0.04 sd


class Summaries:
    def __init__(self, graph: DataGraph, averaging: Averaging, curves: CurveSet) -> None:
        self._graph, self._averaging, self._curves = graph, averaging, curves
        self._mixture = mixture = averaging.mixture
        self._points = mixture.values(mixture.sample.points) if mixture else {}

    def of(self, name: str, blend: Blend | None = None) -> tuple[list[Any], Summary]:
        """Each copy's label, and the summary of the variable, or of the blend that it is reported as."""
        labels = self._graph.rows.copy_labels(name)
        if self._mixture and self._points.keys() >= {name, *(blend.weights if blend else ())}:
            values = blend.of_draws(self._points) if blend else self._points[name]
            return labels, of_points(self._mixture.sample.weights, values.swapaxes(1, 2))
        if blend is not None and blend.matrix is None:
            sources = {source: self.of(source) for source in blend.weights}
            return sources[name][0], _blended(blend, {source: own for source, (_, own) in sources.items()})
        if name in self._graph.local.nodes:
            return self._local(name)
        own = self._averaging.stretches.get(name) or Stretch(self._averaging.density(name))
        return labels, _of_matrix(name, own, blend) if isinstance(own.density, InverseWishart) else own.summary()

    def _local(self, name: str) -> tuple[list[Any], Summary]:
        density = self._averaging.density(name) if self._mixture else None
        function = partial(_of_curves, name=name, plan=self._averaging.plan, density=density)
        labels, parts = zip(*self._curves.each(partial(Curves.visited, function=function)), strict=True)
        columns = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
        return [label for own in labels for label in own], Summary(*columns)


def _of_curves(
    graph: DataGraph, q: State, _: Subset | None, name: str, plan: Plan, density: Any
) -> tuple[list[Any], Summary]:
    """A variable that has a copy for each curve. `density` stands in for its q."""
    labels, own = graph.rows.copy_labels(name), density or q[name]
    if not isinstance(own, Scalars):
        is_positive = np.eye(own.dimension)[..., None] == 1 if isinstance(own, InverseWishart) else False
        mean, sd = own.moments()
        return labels, of_moments(mean, sd, is_positive)
    stretch = Stretch(own, copy_by_copy(graph, q, name).ratio if name in plan.responsive else None)
    return labels, (stretch.reshaped() if plan.is_whole else stretch).summary()


def of_moments(mean: Floats, sd: Floats, is_positive: Mask | bool) -> Summary:
    """Where only the moments are at hand: log-normal, or else normal."""
    return Summary(*np.where(is_positive, Summary.log_normal(mean, sd), Summary.normal(mean, sd)))


def _of_matrix(name: str, stretch: Stretch, blend: Blend | None) -> Summary:
    """T Σ Tᵀ is inverse Wishart too. Its sds grow as those of q's draws do when they are stretched."""
    own = stretch.density
    turn = np.eye(own.dimension) if blend is None or blend.matrix is None else blend.matrix
    mean, sd = entry_moments(own.df, np.einsum("la,mb,cab->lmc", turn, turn, own.scale))
    draws = own.draws(_DRAWS, np.random.default_rng(0))
    before, after = (
        of_points(np.full(_DRAWS, 1 / _DRAWS), (blend.of_draws({name: values}) if blend else values).swapaxes(1, 2))
        for values in (draws, stretch.of_draws(draws))
    )
    shape = before.mean.shape
    return after._replace(mean=mean.reshape(shape), sd=sd.reshape(shape) * after.sd / before.sd)


def _blended(blend: Blend, sources: dict[str, Summary]) -> Summary:
    """Of a weighted sum of variances that are taken as independent; for another power of them, to first order.

    The distances to the sources' limits add in squares, so a blend of one source has that source's limits.
    """
    total, squares, power = blend.constant, np.zeros((3, 1, 1)), blend.power
    for source, weights in blend.weights.items():
        mean, sd, *limits = sources[source]
        centre = np.where(np.isfinite(mean), mean, np.sqrt(limits[0] * limits[1])) ** power
        distances = np.array([sd * mean ** (power - 1), *(limit**power - centre for limit in limits)])
        # A weight of 0 leaves out an infinite moment.
        total = total + np.nansum(weights[..., None] * np.array([mean**power, centre])[:, None], axis=2)
        squares = squares + np.nansum((weights[..., None] * distances[:, None]) ** 2, axis=2)
    (mean, centre), (sd, down, up) = np.asarray(total), np.sqrt(squares)
    limits = [(centre + side * np.sign(power) * own) ** (1 / power) for side, own in ((-1, down), (1, up))]
    return Summary(mean ** (1 / power), sd * mean ** (1 / power - 1), *limits)
