"""Signs that an FPC term stops too soon: correlated residuals, and variation that has leaked from level to level."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.remainders import outcomes_of, switch_of
from vmpdsl.diagnostics.naming import listed
from vmpdsl.families.base import State
from vmpdsl.posterior.orthogonal.decomposition import Decomposition
from vmpdsl.selection.residuals import Correlation

_MATTERS = 0.1  # a correlation, of neighbouring residuals or of one unit's inner scores, that makes bands too narrow
_SURE = 4.0  # standard errors, which chance all but never reaches


def is_correlated(found: Correlation | None) -> bool:
    return found is not None and found.value > _MATTERS and found.evidence > _SURE


def correlated(graph: DataGraph, correlations: Mapping[int, Correlation], choice: Mapping[str, Any]) -> Iterator[str]:
    chosen = {record["scores"] for record in choice.values() if "scores" in record}
    loadings = [own for product in graph.schedule.products for own in product.loadings]
    for factor, found in correlations.items():
        if is_correlated(found):
            names = {own.scores for own in graph.schedule.products if any(x.factor == factor for x in own.loadings)}
            remedy = "Leave L unset, which adds a smooth remainder, or raise it."
            if any(own.argument and len(own.argument.axes) > 1 for own in loadings if own.factor == factor):
                remedy = "Set a larger L: functions of two columns have no remainder."
            elif any(outcomes_of(graph.schedule, own) for own in graph.schedule.products if own.scores in names):
                remedy = (
                    f"That concerns the curves more than their outcome. Raise L, or set {switch_of(min(names))}=1"
                    " for a remainder, which the outcome does not see."
                )
            elif any(record.get("too_large") for record in choice.values()):
                remedy = "A remainder would mend that, but there is not the memory for one. Fit on a Dask cluster."
            elif any(graph.constants.get(switch_of(name)) == 0 for name in names):
                remedy = "Allow the remainder."
            elif names <= chosen:
                remedy = "Give each curve a process of its own: add e_i(t), with e_i ~ Matern(sigsq_e)."
            yield (
                f"the residuals of '{graph.data.source(graph.rows.target(factor))}' are correlated: neighbours on a"
                f" curve have a correlation of {found.value:.2f}. The curves vary in ways that the components leave"
                f" out, so intervals are too narrow and predictions poorer than they need be. {remedy}"
            )


def leaks(graph: DataGraph, q: State, terms: Sequence[Decomposition]) -> Iterator[str]:
    """If an outer term has no room for all of its level's variation, an inner one takes the rest. The inner scores s of
    one outer unit then agree, where the model has Σ E s_jᵀ s_k, over its pairs j ≠ k, near 0.
    """
    layout, node_of = graph.layout, graph.schedule.node_of
    for term in terms:
        node, depth = node_of[term.scores], layout.depth[term.scores]
        outer = [
            own.scores
            for own in terms
            if node_of[own.scores] is node and layout.depth[own.scores] < depth and not own.projections
        ]
        level = layout.levels[node.name][depth]
        pairs = float(level.parents.sizes @ (level.parents.sizes - 1))
        if not outer or not pairs or not term.eigenvalues.any():
            continue
        shared = np.tensordot(
            term.to_scores, q[node.name].roots[depth][layout.positions[term.scores], : level.start], 1
        )
        total = (level.parents.sum(shared) ** 2).sum() - (shared**2).sum()
        share = total / pairs / term.eigenvalues.sum()
        if share > _MATTERS and total > _SURE * np.sqrt(2 * pairs) * np.linalg.norm(term.eigenvalues):
            plates = listed(plate.name for plate in graph.rows.plates(outer[-1]))
            yield (
                f"the levels leak: about {min(share, 1):.0%} of the variance of '{term.scores}' is shared within each"
                f" {plates}, and belongs to '{outer[-1]}', which has too few components to hold it. So the split"
                " between the levels is wrong. Leave their numbers of components unset, which gives each a remainder."
            )
