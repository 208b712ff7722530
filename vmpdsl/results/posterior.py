"""The final q, read variable by variable in the data's units."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.schedule import Term
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rough import RoughFit
from vmpdsl.engine.run import Run
from vmpdsl.results.curves import Curve
from vmpdsl.results.identify import identified


class Posterior:
    def __init__(self, graph: BoundGraph, run: Run) -> None:
        self.graph, self.q = graph, run.q
        coefficients, self.confounded = identified(graph, RoughFit(graph), run.q)
        mean = coefficients.mean.copy()
        for name, origin in graph.scales.origin.items():
            mean[graph.layout.index[name][:, 0] - 1] += origin
        self.coefficients = replace(coefficients, mean=mean)

    @cached_property
    def unscored(self) -> dict[int, list[Term]]:
        """Each predictor's terms that have a coefficient and no score."""
        terms = {place: self.graph.schedule.terms(self.graph.rows.bindings[place]) for place in self.graph.likelihoods}
        return {
            place: [term for term in found if term.coefficient and not term.score] for place, found in terms.items()
        }

    def curve(self, latent: Latent | None, row: int, points: Floats) -> Curve:
        """The copy that a row uses of a function or a number; for None, the constant 1."""
        if latent is None:
            return Curve.known(np.ones(len(points)))
        layout = self.graph.layout
        index = layout.index[latent.name][latent.element, :, self.graph.rows.copies(latent.name).codes[row]]
        return Curve(index, layout.bases[latent.name].design(points) if latent.argument else np.ones((len(points), 1)))

    def scores(self, name: str) -> tuple[Floats, Floats]:
        """The means (elements, units) and covariances (elements, elements, units) of a local variable."""
        layout = self.graph.layout
        second, positions = (
            self.q[self.graph.schedule.node_of[name].name].second[layout.depth[name]],
            layout.positions[name],
        )
        means = second[0, positions]
        return means, second[positions[:, None], positions] - means[:, None] * means
