"""What went wrong in a fit, each with the remedy for its likeliest cause."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set

import numpy as np

from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.run import Run
from vmpdsl.errors import counted
from vmpdsl.families.base import State
from vmpdsl.fragments.response import Response
from vmpdsl.results.orthogonal import Decomposition

_CORRELATED, _SURE = 0.1, 4.0  # neighbouring residuals' correlation, and the same in standard errors


def of_run(run: Run, has_known_cause: bool) -> Iterator[str]:
    sweeps = counted(len(run.bounds), "sweep")
    if run.is_stalled:
        yield (
            f"the fit had not converged when rounding error stopped it, after {sweeps}, and more sweeps will not help."
            " Centre and rescale the columns, or narrow any very wide prior."
        )
    elif not run.converged:
        usual = "Raise --max-sweeps, or simplify the model."
        yield f"the fit had not converged after {sweeps}. {'The other warnings say why.' if has_known_cause else usual}"


def of_splines(stiff: Mapping[str, float]) -> Iterator[str]:
    for name, share in stiff.items():
        yield (
            f"K is too small for '{name}': a finer spline would catch a further {share:.1%} of the variation. Raise K."
        )


def of_components(
    graph: BoundGraph, q: State, terms: Sequence[Decomposition], absent: Set[str], is_revival_failed: bool
) -> Iterator[str]:
    """`absent` are the terms for which no component had evidence."""
    for term in (term for term in terms if term.scores in absent or term.collapsed.any()):
        room = sum(graph.layout.bases[name].size * graph.rows.copies(name).count for name in _functions(graph, term))
        is_whole = term.scores in absent or term.collapsed.all()
        numbers = ", ".join(str(n + 1) for n in np.flatnonzero(term.collapsed))
        lost = "every component" if is_whole else f"component {numbers}"
        if term.length > room and np.count_nonzero(~term.collapsed) >= room:
            yield (
                f"K is too small for {lost} of '{term.scores}', whose shape means nothing: the splines have room for"
                f" only {room} components. Raise K, or use fewer components."
            )
        elif _has_fine_pattern(graph, q, term):
            yield (
                f"K is too small for '{term.scores}': the curves vary more finely than its splines can follow, so the"
                f" shape of {lost} means nothing. Raise K."
            )
        elif is_whole:
            yield (
                f"the data show no variation between curves in '{term.scores}' beyond noise, so its components mean"
                " nothing. A model without that term will do."
            )
        else:
            tried = " and could not be revived" * is_revival_failed
            yield (
                f"{lost} of '{term.scores}' collapsed to zero variance{tried}, so its shape means nothing. Use fewer"
                " components, or try --starts 10."
            )


def _functions(graph: BoundGraph, term: Decomposition) -> set[str]:
    return {name for channel in term.channels for name in channel.variables if name in graph.layout.bases}


def _has_fine_pattern(graph: BoundGraph, q: State, term: Decomposition) -> bool:
    """Whether residuals that are near one another on a curve are alike, where the closer half of neighbours is near."""
    for channel in term.channels if graph.local <= set(q) else ():
        if channel.argument is None:
            continue
        likelihood, items = graph.likelihoods[channel.place], graph.rows.observed[channel.place]
        predictor, points = likelihood.predictor, graph.rows.evaluate(channel.argument, items)
        if isinstance(likelihood, Response):
            residuals = likelihood.expected_at(q).slope
        else:
            residuals = graph.scales.working[channel.place] - predictor.offset - predictor.moments(q)[0]
        cells = predictor.design.cells.codes
        order = np.lexsort((points, cells))
        gaps = np.where(np.diff(cells[order]) == 0, np.diff(points[order]), np.inf)
        if np.isfinite(gaps).any():
            near = gaps <= np.median(gaps[np.isfinite(gaps)]) * (1 + 1e-6)
            products = (residuals[order][1:] * residuals[order][:-1])[near]
            total = products.sum()
            if total > max(_CORRELATED * len(products) * np.mean(residuals**2), _SURE * np.linalg.norm(products)):
                return True
    return False
