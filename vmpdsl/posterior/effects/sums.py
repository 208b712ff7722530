"""What the curves say of the unscored coefficients β, with the others at their means and the scores integrated out.

Given the functions ψ, the model is a linear mixed one in β and the scores. These are its sums, which parts can add up.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.gaussian import DenseEdge, NestedEdge
from vmpdsl.families.base import State
from vmpdsl.fragments.base import Coupling
from vmpdsl.posterior.calibration import LinearResponse, chunks

_FLATTEST = 1e-14  # the least share of the largest precision that a direction keeps, where rounding leaves it none


@dataclass(frozen=True, eq=False)
class Stratum:
    """One variable of scores. Unit i lies d_i from its prior mean, with prior precision F and posterior covariance V_i.

    Its *reliability* r_i = L − tr(F V_i) is the number of its scores that the data fix. A change δ in β moves the mean
    of d_i by J_i δ.
    """

    squares: Floats  # Σ (E d_i, J_i)ᵀ F (E d_i, J_i), a form in (1, δ)
    reliability: float  # Σ r_i
    reliability_squares: float  # Σ r_i²
    is_outermost: bool

    def __add__(self, other: Stratum) -> Stratum:
        reliabilities = self.reliability + other.reliability, self.reliability_squares + other.reliability_squares
        return Stratum(self.squares + other.squares, *reliabilities, self.is_outermost)


@dataclass(frozen=True, eq=False)
class EffectSums:
    """The *outermost* units are the independent ones: subjects, and not their visits. Crossed plates have none."""

    gradient: Floats  # of the negative log density in β
    precision: Floats
    strata: Mapping[str, Stratum]
    leftover: Floats  # Σ (1, g_i)(1, g_i)ᵀ, for each outermost unit's gradient g_i less its own scores' J_iᵀ F E d_i

    def __add__(self, other: EffectSums) -> EffectSums:
        strata = {name: own + other.strata[name] for name, own in self.strata.items()}
        return EffectSums(
            self.gradient + other.gradient, self.precision + other.precision, strata, self.leftover + other.leftover
        )

    def with_prior(self, entries: Ints, q: State, precision: Floats | float) -> EffectSums:
        """With a further factor exp(−½ vᵀ `precision` v) in v = (1, θ), of which β is `entries`."""
        mean = q[COEFFICIENTS].second_moment[0]
        rows = np.broadcast_to(precision, 2 * mean.shape)[entries]
        return replace(self, gradient=self.gradient + rows @ mean, precision=self.precision + rows[:, entries])

    @cached_property
    def root(self) -> Floats:
        """R with RRᵀ = `precision`⁻¹."""
        sizes = np.sqrt(np.abs(self.precision.diagonal()))
        shares, directions = np.linalg.eigh(self.precision / sizes / sizes[:, None])
        return directions / np.sqrt(np.maximum(np.abs(shares), _FLATTEST * shares[-1])) / sizes[:, None]

    def step(self) -> Floats:
        """From β's mean under q to its generalized-least-squares estimate."""
        return -self.root @ (self.root.T @ self.gradient)


def effect_sums(graph: DataGraph, response: LinearResponse, directions: Floats) -> EffectSums:
    """`directions` are β's entries as columns in this graph's (1, θ)."""
    given, priors = response.given_coefficients(np.flatnonzero(directions.any(axis=1))), _score_priors(graph)
    gradients, strata = directions.T @ given.unit_gradients(), {}
    for name, prior in priors.items():
        is_outermost = len(graph.layout.levels) == 1 and graph.layout.depth[name] == 0
        strata[name] = _stratum(graph, given, prior, name, directions, gradients if is_outermost else None)
    leftover = np.vstack([np.ones(gradients.shape[1]), gradients])
    precision = directions.T @ given.precision() @ directions
    return EffectSums(directions.T @ given.gradient(), precision, strata, leftover @ leftover.T)


def _score_priors(graph: DataGraph) -> dict[str, Coupling]:
    """Those of the FPC terms' scores, and of any scores in their prior means."""
    names = [product.scores for product in graph.schedule.products if product.is_functional]
    for name in names:  # which grows
        parents = (x.name for own in graph.schedule.priors[name].arguments.values() for x in own.latents)
        names += [parent for parent in dict.fromkeys(parents) if parent in graph.layout.positions]
    priors = ((graph.rows.target(factor), own) for factor, own in graph.fragments.items())
    return {name: prior for name, prior in priors if name in names and isinstance(prior, Coupling)}


def _stratum(
    graph: DataGraph, given: LinearResponse, prior: Coupling, name: str, directions: Floats, gradients: Floats | None
) -> Stratum:
    """If these scores are the outermost units', their part is taken out of those units' `gradients`, (β, units)."""
    (joint, form), count = prior.coupling(given.q), graph.rows.copies(name).count
    form, second = (
        np.broadcast_to(own, (joint.size, joint.size, count)) for own in (form, joint.second_moment(given.q))
    )
    unknown = np.einsum("abu,abu->u", form, second - second[0] * second[0][:, None])
    reliabilities, squares = len(graph.layout.positions[name]) - unknown, np.zeros(2 * [1 + directions.shape[1]])
    for units in chunks(0, count, joint.size * len(squares)):
        moves = np.zeros((joint.size, len(squares), units.stop - units.start))
        moves[:, 0] = second[0, :, units]
        for node, edge in joint.edges.items():
            if isinstance(edge, NestedEdge):
                moves[joint.positions[node], 1:] = given.answers(edge, units, directions)
        if gradients is not None:
            pulls = np.einsum("abu,bu->au", form[..., units], moves[:, 0])
            gradients[:, units] -= np.einsum("adu,au->du", moves[:, 1:], pulls)
        if isinstance(shared := joint.edges.get(COEFFICIENTS), DenseEdge):  # the prior mean moves too
            index = np.broadcast_to(shared.index, (len(shared.index), count))[:, units]
            moves[joint.positions[COEFFICIENTS], 1:] = directions[index].swapaxes(1, 2)
        squares += (moves @ np.einsum("abu,bdu->aud", form[..., units], moves)).sum(axis=0)
    return Stratum(squares, float(reliabilities.sum()), float(reliabilities @ reliabilities), gradients is not None)
