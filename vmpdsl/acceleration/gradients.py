"""The gradient of each unit's own share of the ELBO in the global nodes. Units that pull apart suggest classes."""

from __future__ import annotations

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import FactorGraph
from vmpdsl.binding.mixture import InClass
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.gaussian import DenseEdge
from vmpdsl.families.base import State
from vmpdsl.families.packed import unpack
from vmpdsl.families.scalar import Scalars
from vmpdsl.fragments.base import Coupling

_STEP = 1e-3  # in a node's coordinates


def unit_gradients(part: InClass, q: State) -> Floats:
    """In the mean of the graph's own (1, θ): (entries, units). In a cell it is −E z r, as in information.py."""
    graph = part.graph
    gradients = np.zeros((graph.layout.size + 1, part.units.count))
    for squares, scale in (own for likelihood in graph.likelihoods.values() for own in likelihood.quadratics(q)):
        predictor = squares.predictor
        assert predictor.units is not None
        pulls = np.einsum("mnc,npc->mpc", unpack(predictor.packed(q)), squares.pulls(q, scale))
        for slot, columns in zip(predictor.slots, predictor.slot_columns, strict=True):
            entries = slot.index[:, predictor.groups.codes]
            np.subtract.at(gradients, (entries, predictor.units), pulls[slot.weight, columns])
    for joint, form in (own.coupling(q) for own in graph.fragments.values() if isinstance(own, Coupling)):
        if isinstance(edge := joint.edges.get(COEFFICIENTS), DenseEdge) and edge.units is not None:
            pulls = (form[joint.positions[COEFFICIENTS]] * joint.second_moment(q)[0]).sum(axis=1)
            np.subtract.at(gradients, (edge.index, edge.units), pulls)
    gradients[0] = 0
    return gradients


def scalars_on_units(graph: FactorGraph, q: State) -> list[str]:
    """The nodes of numbers that some local factor uses, which are those that have `unit_slopes`."""
    heard = (node for node in graph.schedule.nodes if not graph.local.factors.isdisjoint(node.factors))
    return [node.name for node in heard if isinstance(q[node.name], Scalars)]


def unit_slopes(part: InClass, q: State, shared: State, name: str) -> Floats:
    """In each number of a global node of `shared`, measured in that node's own sds: (numbers, units)."""
    density, slopes = shared[name], []
    for step in _STEP * np.eye(len(density.coordinates())):
        ahead, behind = (
            part.terms({**q, name: part.subset.density(name, density.moved(own))}) for own in (step, -step)
        )
        slopes.append((ahead - behind) / (2 * np.linalg.norm(density.whiten(step))))
    return np.array(slopes)
