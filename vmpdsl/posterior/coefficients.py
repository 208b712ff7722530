"""The final q of the global coefficients, read as functions and numbers in the data's own units.

Uncertainty is carried as a *root*: a matrix whose columns are independent directions of unit variance, so that a
quantity's sd is the length of its row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.base import Basis, corners
from vmpdsl.bases.points import coordinates, crossed
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.compiler.terms import Term
from vmpdsl.families.base import State
from vmpdsl.intake.dataset import Plate
from vmpdsl.language.known import Known
from vmpdsl.posterior.calibration import calibrated_root, mean_field_root
from vmpdsl.posterior.effects.covariance import EffectCovariance, Part
from vmpdsl.posterior.identification import identification

Z95 = float(special.ndtri(0.975))
_SLACK = 0.02  # a variable that comes within this share of the common range's end is taken to reach it
GRID_POINTS = 201  # at which results give each function
SIDE_POINTS = 51  # and along each column of a function of two
POINT = np.zeros(1)  # at which a number is read as a curve


@dataclass(frozen=True, eq=False)
class Curve:
    """The values `matrix` @ (1, θ)[index]."""

    index: Ints
    matrix: Floats

    @staticmethod
    def known(values: Floats) -> Curve:
        return Curve(np.zeros(1, dtype=np.intp), values[:, None])

    def __add__(self, other: Curve) -> Curve:
        return Curve(np.concatenate([self.index, other.index]), np.hstack([self.matrix, other.matrix]))

    def __mul__(self, multiplier: Floats | float) -> Curve:
        return Curve(self.index, self.matrix * np.reshape(multiplier, (-1, 1)))

    def at(self, vectors: Floats) -> Floats:
        """For a value of (1, θ), or for each column of a root."""
        return self.matrix @ vectors[self.index]


class Domain(NamedTuple):
    """The range over which a variable was seen. Its functions are integrated and shown there, and not beyond."""

    low: Any  # a number, or the corner of a rectangle
    high: Any

    def grid(self) -> Floats:
        ends = list(zip(coordinates(self.low), coordinates(self.high), strict=True))
        return crossed([np.linspace(*own, GRID_POINTS if len(ends) == 1 else SIDE_POINTS) for own in ends])


class Posterior:
    """`graph` has every global copy. `precision` gives the calibrated one; without it, intervals are mean-field.

    `steadied` makes any last change to a calibrated root, such as for directions that a convention has fixed.
    `unscored_covariance` gives that of the means and effects, where FPC terms stand beside them.
    """

    def __init__(
        self,
        graph: DataGraph,
        q: State,
        precision: Callable[[], Floats] | None,
        steadied: Callable[[Posterior, Floats], Floats] = lambda _, root: root,
        unscored_covariance: Callable[[Posterior], EffectCovariance | None] = lambda _: None,
    ) -> None:
        self._unscored_covariance = unscored_covariance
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
        if self._precision is None:
            return mean_field_root(coefficients)
        if not len(coefficients.mean):
            return self._steadied(self, mean_field_root(coefficients))
        root = calibrated_root(self.q, self._precision())
        return self._steadied(self, root if self.effects is None else self.effects.in_place_of_own(root))

    @cached_property
    def effects(self) -> EffectCovariance | None:
        return self._unscored_covariance(self) if self.is_calibrated else None

    @cached_property
    def parts(self) -> list[Part]:
        """Those of `root`'s covariance that rest on few units, each with a root of (1, θ)."""
        if self.effects is None:
            return []
        places = self._identified(np.eye(len(self.mean))[:, self.effects.entries])
        return [Part(dof, places @ root) for dof, root in self.effects.parts]

    @cached_property
    def root(self) -> Floats:
        return self._identified(self.raw_root)

    @cached_property
    def unscored(self) -> dict[int, list[Term]]:
        """Each predictor's terms that have a coefficient and no score."""
        terms = {
            factor: self.graph.schedule.terms(self.graph.rows.bindings[factor]) for factor in self.graph.likelihoods
        }
        return {
            factor: [term for term in found if term.coefficient and not term.score] for factor, found in terms.items()
        }

    def curve(self, latent: Latent | None, row: int, points: Floats) -> Curve:
        """The copy that a row uses of a function or a number; for None, the constant 1."""
        if latent is None:
            return Curve.known(np.ones(len(points)))
        gains = self.graph.centring.gains.get(latent, {})
        gained = (self._engine_curve(guest, row, points) * weight for guest, weight in gains.items())
        return reduce(add, gained, self._engine_curve(latent, row, points))

    def _engine_curve(self, latent: Latent, row: int, points: Floats) -> Curve:
        """The same as the engine has it, with covariates measured from their centres."""
        layout = self.graph.layout
        index = layout.index[latent.name][latent.element, :, self.graph.rows.copies(latent.name).codes[row]]
        return Curve(index, layout.bases[latent.name].design(points) if latent.argument else np.ones((len(points), 1)))


def seen_domains(
    graph: DataGraph, factor: int, argument: Known, basis: Basis, plates: tuple[Plate, ...]
) -> list[Domain]:
    """Of an argument in one factor's data, for each combination of the plates' levels."""
    copies, whole = graph.rows.crossing(plates), Domain(*corners(basis))
    if len(basis.axes) > 1 or basis.axes[0].periodic or copies.count == len(graph.rows.observations) == 1:
        return [whole] * copies.count
    items, slack = graph.rows.observed[factor], _SLACK * (whole.high - whole.low)
    values, lows, highs = graph.rows.evaluate(argument, items), *np.full((2, copies.count), [[np.inf], [-np.inf]])
    np.minimum.at(lows, copies.codes[items], values)
    np.maximum.at(highs, copies.codes[items], values)

    def domain(low: float, high: float) -> Domain:
        if low > high:  # it has no data
            return whole
        if low == high:  # one time has no length of its own
            low, high = low - slack / 2, high + slack / 2
        return Domain(whole.low if low < whole.low + slack else low, whole.high if high > whole.high - slack else high)

    return [domain(low, high) for low, high in zip(lows.tolist(), highs.tolist(), strict=True)]
