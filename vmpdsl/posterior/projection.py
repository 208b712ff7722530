"""Scores that are in part projections of each curve's processes: s = T ζ + Σ M e."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.edges.gaussian import NestedEdge
from vmpdsl.families.banded import band_of_product, inner
from vmpdsl.families.base import State
from vmpdsl.families.process import Processes, by_kind
from vmpdsl.fragments.base import ProcessPrior
from vmpdsl.grouping import Grouping
from vmpdsl.predictor.process_edges import LocalProcess
from vmpdsl.predictor.processes import Linkage


@dataclass(frozen=True, eq=False)
class Projection:
    process: str
    like: str  # the function whose copies have a matrix each
    matrices: Floats  # M: (that function's copies in the training data, L, the process's coefficients)


@dataclass(frozen=True, eq=False)
class Spread:
    """Sums over the units that have data, for an s so long that its covariances are not kept."""

    count: float
    total: Floats  # Σ E s
    products: Floats  # Σ E s E sᵀ
    uncertainty: float  # Σ tr Cov(M e), if MᵀM is within the band of the process's precision

    def __add__(self, other: Spread) -> Spread:
        return Spread(*(own + vars(other)[name] for name, own in vars(self).items()))

    @property
    def covariance(self) -> Floats:
        return (self.products - np.outer(self.total, self.total) / self.count) / (self.count - 1)


def spread(
    graph: DataGraph,
    q: State,
    scores: str,
    matrix: Floats,
    projections: Sequence[Projection],
    weights: Floats | float = 1.0,
) -> Spread:
    means, counts, uncertainty = matrix @ graph.scores(q, scores)[0], weights * graph.rows.informed(scores), 0.0
    for own in projections:
        edge, copies, owners = _placed(graph, scores, own)
        coefficients, width = edge.means(q), edge.basis.band_width
        means += owners.sum(by_kind(own.matrices, copies, coefficients).T)
        covariances = edge.squares(q) - band_of_product(coefficients[:, :, None], coefficients[:, :, None], width)
        grams = band_of_product(own.matrices.mT, own.matrices.mT, width)
        uncertainty += float(inner(grams[copies.codes], covariances) @ counts[owners.codes])
    means *= np.sqrt(counts)
    return Spread(float(counts.sum()), means @ np.sqrt(counts), means @ means.T, uncertainty)


def _placed(graph: DataGraph, scores: str, own: Projection) -> tuple[LocalProcess, Grouping, Grouping]:
    """The edge to the process; and for each of its units, the number of its matrix and its unit of the scores."""
    rows, members = graph.rows, graph.rows.copies(own.process).member
    (prior,) = (fragment for factor, fragment in graph.fragments.items() if rows.target(factor) == own.process)
    assert isinstance(prior, ProcessPrior)
    copies = rows.trained_copies(own.like, graph.training.labels)[rows.copies(own.like).codes[members]]
    return prior.process, Grouping(copies, len(own.matrices)), rows.copies(scores).at(members)


def projected(
    graph: DataGraph, q: State, scores: str, matrix: Floats, projections: Sequence[Projection]
) -> tuple[Floats, Floats]:
    """The means, (L, units), and covariances, (L, L, units), with θ at its mean.

    A process is m − A x plus noise of its own, and x is linear in the path v of the scores. So s = J v + noise.
    """
    if not projections:
        means, covariances = graph.scores(q, scores)
        return matrix @ means, np.einsum("la,amu->lmu", matrix, np.einsum("mb,abu->amu", matrix, covariances))
    node, depth = graph.schedule.node_of[scores].name, graph.layout.depth[scores]
    second, units = q[node].second_moment[depth], graph.rows.copies(scores)
    slopes = np.zeros((units.count, len(matrix), len(second)))
    slopes[:, :, graph.layout.positions[scores]] = matrix
    means, covariances = slopes @ second[0].T[:, :, None], np.zeros((units.count, len(matrix), len(matrix)))
    for own in projections:
        edge, copies, of_units = _placed(graph, scores, own)
        owners = of_units.codes
        noise, through = _passed_outward(q[edge.node], edge.linkage, edge.depth, own.matrices, copies)
        np.add.at(means, owners, by_kind(own.matrices, copies, edge.means(q))[:, :, None])
        np.add.at(covariances, owners, noise)
        if (
            through is not None
            and edge.linkage
            and isinstance(path := edge.linkage.dense.weights.edges.get(node), NestedEdge)
        ):
            dense, cells = edge.linkage.dense, edge.linkage.nesting.units[edge.depth].member
            curves = dense.curves(q[dense.node].second_moment[:1].T)[..., 0][dense.groups.codes[cells]]
            is_above = path.index < len(second)
            on_path = np.zeros((len(owners), *slopes.shape[1:]))
            on_path[:, :, path.index[is_above]] = through @ curves[:, dense.weights.positions[node][is_above]].mT
            np.add.at(slopes, owners, on_path)
    covariances += slopes @ (second - second[0] * second[0][:, None]).transpose(2, 0, 1) @ slopes.mT
    return means[:, :, 0].T, covariances.transpose(1, 2, 0)


def _passed_outward(
    processes: Processes, linkage: Linkage | None, depth: int, matrices: Floats, copies: Grouping
) -> tuple[Floats, Floats | None]:
    """For each unit of a process, Cov(M e | c), and the matrix by which M e depends on c, if there are data.

    They are found once for all the units that have one copy of M, and are of one kind at each level.
    """
    kinds = {depth: processes.levels[depth].kinds}
    if linkage is not None and processes.levels[depth].slopes is not None:
        units = linkage.nesting.units
        kinds |= {n: processes.levels[n].kinds.at(units[n].codes[units[depth].member]) for n in range(depth)[::-1]}
    alike = Grouping.crossing([copies, *kinds.values()], len(copies.codes))
    own, through, noise = matrices[copies.codes[alike.member]], np.zeros(0), np.zeros(1)
    for above, level_kinds in kinds.items():
        level, codes = processes.levels[above], level_kinds.codes[alike.member]
        if linkage is not None and above < depth:
            own, through = through[:, :, linkage.nesting.own(above)], through[:, :, : linkage.nesting.starts[above]]
        noise = noise + own @ level.covariance.at(codes).times(own.mT)
        if linkage is None or level.slopes is None:
            return noise[alike.codes], None
        through = (through if above < depth else 0) - own @ level.slopes_at(codes, 0)
    return noise[alike.codes], through[alike.codes]
