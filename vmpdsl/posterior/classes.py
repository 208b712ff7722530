"""The results for each curve, averaged over its class, and what the doubt about the classes adds to the others."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
from scipy import special

from vmpdsl.acceleration.gradients import scalars_on_units, unit_gradients, unit_slopes
from vmpdsl.arrays import Floats, applied
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.subset import Subset
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.weights import WEIGHTS
from vmpdsl.execution.mixed import Mixed
from vmpdsl.execution.totals import ScoreMoments, Totals
from vmpdsl.families.base import State
from vmpdsl.families.classes import Dirichlet
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.functions import frame_of
from vmpdsl.posterior.projection import Projection, Spread, projected, spread
from vmpdsl.posterior.variances.mixtures import limit

_LEAST_KEPT = 0.01  # of the information that known classes would give. With less, the classes are not identified
_MOST_NUMBERS = 200  # of one node. Each costs a pass over the curves, and a larger node has a copy for each of them


class MixedCurves(Curves):
    """Its own graph has each unit in its likeliest class, which serves the checks."""

    def __init__(self, graph: DataGraph, q: State, subset: Subset | None, mixed: Mixed) -> None:
        super().__init__(graph, q, subset)
        self._mixed, self._probabilities, self._parts = mixed, mixed.probabilities, []
        for n, part in enumerate(mixed.graph.parts):
            state = {name: own for name, own in mixed.graph.state(mixed.q, n).items() if name != WEIGHTS}
            self._parts.append(Curves(part.graph, state, part.subset))
        self.sizes = self._probabilities.sum(axis=1)  # each class's expected number of members
        self.ratios: dict[str, Floats] = {}  # see `widened`

    def classes(self) -> pd.DataFrame:
        variable = self._graph.schedule.classes
        assert variable is not None
        ours = {"class": self._probabilities.argmax(axis=0) + 1}
        ours |= {f"p_{n}": own for n, own in enumerate(self._probabilities, 1)}
        return frame_of(ours, before=[(plate.name, labels) for plate, labels in self._rows.labels(variable.name)])

    def _by_row(self) -> Floats:
        return self._probabilities[:, self._rows.units.codes]

    def _by_copy(self, name: str) -> Floats:
        return self._probabilities[:, self._rows.units.codes[self._rows.copies(name).member]]

    def _averaged(self, name: str, moments: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """From each class's means, (L, units), and covariances."""
        weights, (means, covariances) = self._by_copy(name), map(np.array, zip(*moments, strict=True))
        mean = np.einsum("gu,glu->lu", weights, means)
        squares = covariances + (means - mean)[:, None] * (means - mean)[:, :, None]
        return mean, np.einsum("gu,gabu->abu", weights, squares)

    def precision(self) -> Floats:
        """Each unit counts in each class by its probability."""
        graph, parts = self._graph, zip(self._parts, self._probabilities, strict=True)
        shared = graph.fragments.keys() - graph.local.factors
        node = graph.schedule.named[COEFFICIENTS]
        own = (Curves(x.graph, {**x.q, WEIGHTS: weights}, x._subset).precision() for x, weights in parts)
        return sum(own, self._q[COEFFICIENTS].total(graph.messages(node, self._q, shared)))

    def totals(self) -> Totals:
        scores = {
            own.scores: np.eye(len(self._graph.layout.positions[own.scores])) for own in self._graph.schedule.products
        }
        moments = {name: self.projected(name, identity, ()) for name, identity in scores.items()}
        return Totals(moments, self._rows.total, self._rows.dropped)

    def _scores(self, brief: Brief, name: str) -> tuple[Floats, Floats]:
        return self._averaged(name, [own._scores(brief, name) for own in self._parts])

    def projected(self, name: str, matrix: Floats, projections: Sequence[Projection]) -> ScoreMoments:
        moments = [projected(own.graph, own.q, name, matrix, projections) for own in self._parts]
        return ScoreMoments.of(*self._averaged(name, moments), self._rows.informed(name))

    def spread(self, name: str, matrix: Floats, projections: Sequence[Projection]) -> Spread:
        parts = zip(self._parts, self._by_copy(name), strict=True)
        return reduce(add, (spread(own.graph, own.q, name, matrix, projections, weights) for own, weights in parts))

    def log_densities(self, brief: Brief, values: Floats) -> Floats:
        logs = [own.log_densities(brief, values) for own in self._parts]
        return special.logsumexp(logs, b=self._by_row()[:, None], axis=0)

    def components(self, brief: Brief) -> list[tuple[Floats | float, Curves, Floats | None]]:
        return [(weights, own, own._root(brief)) for weights, own in zip(self._by_row(), self._parts, strict=True)]

    def _band(self, brief: Brief, factor: int, new: bool) -> Floats:
        """Limits are mixed as if, on that side, each class's were a Gaussian's."""
        weights = self._by_row()
        centres, *ends = np.stack([own._band(brief, factor, new) for own in self._parts], axis=1)
        band = [np.einsum("gr,gr->r", weights, centres)]
        for side, own in zip((-1, 1, -1, 1), ends, strict=False):
            middles = side * np.minimum(side * centres, side * own)
            found = limit(weights, middles, np.abs(own - middles) / Z95, side)
            band.append(np.where((own == np.round(own)).all(axis=0), np.round(found), found))
        return np.array([band[0], np.minimum(band[1], band[0]), np.maximum(band[2], band[0]), *band[3:]])

    def widened(self, root: Floats) -> Floats:
        """A root of (1, θ) that takes the classes as known, widened because they are not. It sets `ratios` too.

        In coordinates where known classes would give the information I, they leave I − Σ over units of Var g, where g
        is a unit's gradient and the variance is over its class (Louis, 1982). The other global numbers take part, and
        each one's ratio is that of its sds.
        """
        graph, q = self._mixed.graph, self._mixed.q
        names = [name for name in scalars_on_units(graph, q) if q[name].first.size <= _MOST_NUMBERS]
        gradients = []
        for n, part in enumerate(graph.parts):
            state = graph.state(q, n)
            slopes = [unit_slopes(part, state, q, name) for name in names]
            gradients.append(np.vstack([root[part.subset.entries].T @ unit_gradients(part, state), *slopes]))
        weights = self._probabilities[:, None]
        possible = np.where(weights > 0, gradients, 0)
        deviations = np.hstack(list((possible - (weights * possible).sum(axis=0)) * np.sqrt(weights)))
        covariance = applied(lambda lost: 1 / np.maximum(1 - lost, _LEAST_KEPT), deviations @ deviations.T)
        stop = size = root.shape[1]
        for name in names:
            own = slice(stop, stop := stop + q[name].first.size)
            squares = covariance.diagonal()[own]
            if isinstance(q[name], Dirichlet):  # its shares move together
                squares = np.full(len(squares), np.linalg.eigvalsh(covariance[own, own])[-1])
            self.ratios[name] = np.sqrt(squares).reshape(q[name].first.shape)
        return root @ applied(np.sqrt, covariance[:size, :size])
