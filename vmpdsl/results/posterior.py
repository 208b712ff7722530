"""The global nodes' final q, read variable by variable in the data's units."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from operator import add

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.schedule import COEFFICIENTS, Term
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.families.base import State
from vmpdsl.results.calibration import calibrated_root, mean_field_root
from vmpdsl.results.curves import Curve
from vmpdsl.results.identify import identification


class Posterior:
    """`graph` has every global copy. `precision` gives the calibrated one; without it, intervals are mean-field.

    `steadied` takes out of a calibrated root any directions that a convention has fixed.
    """

    def __init__(
        self,
        graph: BoundGraph,
        q: State,
        precision: Callable[[], Floats] | None,
        steadied: Callable[[Posterior, Floats], Floats] = lambda _, root: root,
    ) -> None:
        self.graph, self.q, self._precision, self._steadied = graph, q, precision, steadied
        self.is_calibrated = precision is not None
        self.identification = identification(graph, q)
        self.mean = self._identified(np.concatenate([[1.0], q[COEFFICIENTS].mean])) + graph.origin()  # of (1, θ)

    def _identified(self, vectors: Floats) -> Floats:
        change = self.identification.change
        return vectors if change is None else change @ vectors

    @cached_property
    def raw_root(self) -> Floats:
        """Of (1, θ) as the engine has it."""
        coefficients = self.q[COEFFICIENTS]
        if self._precision is None or not len(coefficients.mean):
            return mean_field_root(coefficients)
        return self._steadied(self, calibrated_root(self.graph, self.q, self._precision()))

    @cached_property
    def root(self) -> Floats:
        return self._identified(self.raw_root)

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
        gains = self.graph.scales.centring.gains.get(latent, {})
        gained = (self._engine_curve(guest, row, points) * weight for guest, weight in gains.items())
        return reduce(add, gained, self._engine_curve(latent, row, points))

    def _engine_curve(self, latent: Latent, row: int, points: Floats) -> Curve:
        """The same as the engine has it, with covariates measured from their centres."""
        layout = self.graph.layout
        index = layout.index[latent.name][latent.element, :, self.graph.rows.copies(latent.name).codes[row]]
        return Curve(index, layout.bases[latent.name].design(points) if latent.argument else np.ones((len(points), 1)))
