"""What a user should know before trusting a fit, in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from vmpdsl.compiler.spec import TIME
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.run import Run
from vmpdsl.errors import counted
from vmpdsl.fragments.likelihood import Verdict
from vmpdsl.results import symptoms
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.posterior import Posterior
from vmpdsl.results.spacing import bunched, doubtful_periods

_SEPARATED = 50.0  # on a log or log-odds scale
_WIDEST_TURN = 0.22  # the sd, in radians, of the rotation between two eigenfunctions
_SLIGHT = 0.03  # a share of variance below which close eigenvalues go without saying


def cautions(
    posterior: Posterior,
    terms: Sequence[Decomposition],
    run: Run,
    choice: Mapping[str, Any],
    search: Mapping[str, Any],
    stiff: Mapping[str, float],
) -> Iterator[str]:
    graph = posterior.graph
    yield from graph.data.warnings
    if _has_lone_points(graph):
        yield f"nearly every curve has one point, so '{graph.data.ids[0]}' may not be the id column. Check --id."
    yield from _repeated(graph)
    absent = {record["scores"] for record in choice.values() if record.get("kept") == 0}
    poor = [
        *symptoms.of_components(graph, run.q, terms, absent, search.get("revival") == "failed"),
        *symptoms.of_splines(stiff),
    ]
    # A fault in the data or in their times can bring on any symptom, and then the symptom's own remedy would mislead.
    is_suspect = bool(graph.data.suspicions)
    causes = [*doubtful_periods(graph, run.q), *(() if is_suspect else bunched(graph, bool(poor)))]
    yield from causes
    yield from symptoms.of_run(run, is_suspect or bool(causes or posterior.identification.confounded))
    if poor and (is_suspect or causes):
        poor = ["the fit is poor, most likely for the reason above. Mend that before you read the results."]
    yield from poor
    for term in terms:
        if term.moments.empty:
            yield (
                f"every value is missing in {counted(term.moments.empty, 'curve')}, for which '{term.scores}' is left"
                " at its prior."
            )
        values = term.eigenvalues
        is_close = np.sqrt(values[:-1] * values[1:] / term.moments.count) > _WIDEST_TURN * (values[:-1] - values[1:])
        matters = (values[1:] > _SLIGHT * values.sum()) & ~term.collapsed[1:] & (term.scores not in absent)
        if pairs := [f"{n + 1} and {n + 2}" for n in np.flatnonzero(is_close & matters)]:
            yield (
                f"eigenvalues {'; '.join(pairs)} of '{term.scores}' are too close for their eigenfunctions to be told"
                " apart. Read such components together; their bands may be too narrow."
            )
    for place, likelihood in graph.likelihoods.items():
        if (
            not likelihood.in_data_units
            and graph.local <= set(run.q)
            and (size := np.abs(likelihood.predictor.moments(run.q)[0]).max()) > _SEPARATED
        ):
            yield (
                f"the predictor of '{graph.data.source(graph.rows.bindings[place].statement.target)}' reaches a size of"
                f" {size:.0f}, so somewhere the data are separated, as at times when every value is 0. The functions'"
                " size there means little, and can rule the eigenvalues. Consider leaving those rows out."
            )


def _has_lone_points(graph: BoundGraph) -> bool:
    data = graph.data
    if not (data.ids and TIME in data.sources and any(v.plates for v in graph.schedule.spec.variables.values())):
        return False
    return len(data.plates["i"].labels) > max(2, 0.95 * len(data.table.frame))


def _repeated(graph: BoundGraph) -> Iterator[str]:
    for place, own in graph.rows.observations.items():
        if own.repeated_by is not None:
            column = graph.data.source(graph.rows.bindings[place].statement.target)
            yield (
                f"'{column}' has one value for each curve, but is counted once for each row, because"
                f" '{graph.data.source(own.repeated_by)}' varies within a curve. If the rows only repeat one"
                " measurement, give it on one of them and leave the others empty."
            )


def about_fitted(graph: BoundGraph, verdicts: Mapping[str, Verdict]) -> Iterator[str]:
    for target, verdict in verdicts.items():
        column = graph.data.source(target)
        if verdict.doubt:
            yield f"the fitted values of '{column}' are left empty: {verdict.doubt}. The other results stand."
        elif verdict.is_median:
            yield f"the density of '{column}' has tails too heavy for a mean, so its fitted values are medians."
