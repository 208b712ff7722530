"""What the curves say of the unscored coefficients β, with the others at their means and the scores integrated out.

Given the functions ψ, the model is a linear mixed one in β and the scores. These are its sums, which parts can add up.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.edges.gaussian import NestedEdge
from vmpdsl.fragments.base import Coupling
from vmpdsl.posterior.calibration import LinearResponse, chunks


@dataclass(frozen=True, eq=False)
class Stratum:
    """One variable of scores. Unit i lies d_i from its prior mean, with prior precision F and posterior covariance V_i.

    Its *reliability* r_i = L − tr(F V_i) is the number of its scores that the data fix. A change δ in β moves the mean
    of d_i by J_i δ.
    """

    squares: Floats  # Σ (E d_i, J_i)ᵀ F (E d_i, J_i), a form in (1, δ)
    reliability: float  # Σ r_i
    reliability_squares: float  # Σ r_i²

    def __add__(self, other: Stratum) -> Stratum:
        return Stratum(*(own + vars(other)[name] for name, own in vars(self).items()))


@dataclass(frozen=True, eq=False)
class EffectSums:
    gradient: Floats  # of the negative log density in β
    precision: Floats
    strata: Mapping[str, Stratum]

    def __add__(self, other: EffectSums) -> EffectSums:
        strata = {name: own + other.strata[name] if other.strata else own for name, own in self.strata.items()}
        return EffectSums(self.gradient + other.gradient, self.precision + other.precision, strata)


def effect_sums(graph: DataGraph, response: LinearResponse, directions: Floats) -> EffectSums:
    """`directions` are β's entries as columns in this graph's (1, θ)."""
    given = response.given_coefficients()
    strata = {name: _stratum(graph, given, prior, name, directions) for name, prior in _score_priors(graph).items()}
    return EffectSums(directions.T @ given.gradient(), directions.T @ given.precision() @ directions, strata)


def _score_priors(graph: DataGraph) -> dict[str, Coupling]:
    """Those of the FPC terms' scores, and of any scores in their prior means."""
    names = [product.scores for product in graph.schedule.products if product.is_functional]
    for name in names:  # which grows
        parents = (x.name for own in graph.schedule.priors[name].arguments.values() for x in own.latents)
        names += [parent for parent in dict.fromkeys(parents) if parent in graph.layout.positions]
    priors = ((graph.rows.target(factor), own) for factor, own in graph.fragments.items())
    return {name: prior for name, prior in priors if name in names and isinstance(prior, Coupling)}


def _stratum(graph: DataGraph, given: LinearResponse, prior: Coupling, name: str, directions: Floats) -> Stratum:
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
        squares += np.tensordot(moves, np.einsum("abu,bdu->adu", form[..., units], moves), ((0, 2), (0, 2)))
    return Stratum(squares, float(reliabilities.sum()), float(reliabilities @ reliabilities))
