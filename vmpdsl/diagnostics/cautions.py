"""What a user should know before trusting a fit, in plain words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.spec import TIME
from vmpdsl.diagnostics.ambiguities import ambiguities
from vmpdsl.diagnostics.checks import Checks
from vmpdsl.diagnostics.spacing import bunched, doubtful_periods
from vmpdsl.diagnostics.truncation import correlated, is_correlated, leaks
from vmpdsl.errors import counted
from vmpdsl.fragments.likelihood import Verdict
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.effects.loosening import exhausted_scores
from vmpdsl.posterior.orthogonal.carried import Carried
from vmpdsl.posterior.orthogonal.decomposition import Decomposition
from vmpdsl.selection.adequacy import Findings
from vmpdsl.vmp.algorithm import Run

_LONE = 0.95  # curves for each row, past which the id column is more likely a row number
_FEWEST_MEMBERS = 1.5  # expected in a class, below which it has no spread of its own
_SMOOTH = 0.5  # a correlation of neighbours past which most of the residuals' variance is a missed curve, not noise


def cautions(
    posterior: Posterior,
    carried: Carried,
    run: Run,
    checks: Checks,
    choice: Mapping[str, Any],
    search: Mapping[str, Any],
    findings: Findings,
    class_sizes: Floats | None,
) -> Iterator[str]:
    """Causes come before their symptoms."""
    graph, terms = posterior.graph, carried.functional
    yield from graph.data.warnings
    if _has_lone_points(graph):
        yield f"nearly every curve has one point, so '{graph.data.ids[0]}' may not be the id column. Check --id."
    yield from _repeated(graph)
    absent = {record["scores"] for record in choice.values() if record.get("kept") == 0}
    absent -= {term.scores for term in terms if term.projections}  # their remainders vary
    is_revival_failed = search.get("revival") == "failed"
    poor = [*_of_components(graph, findings, terms, absent, is_revival_failed), *_of_splines(findings.stiff)]
    # A fault in the data or in their times can bring on any symptom, and then the symptom's own remedy would mislead.
    is_suspect = bool(graph.data.suspicions)
    causes = [*doubtful_periods(graph, run.q), *(() if is_suspect else bunched(graph, bool(poor)))]
    spare = [] if class_sizes is None else list(_of_classes(class_sizes))
    yield from causes + spare
    yield from _of_run(run, is_suspect or bool(causes or posterior.identification.confounded))
    if poor and (is_suspect or causes):
        poor = ["the fit is poor, most likely for the reason above. Mend that before you read the results."]
    yield from poor
    if not (poor or is_suspect or causes):
        yield from correlated(graph, findings.correlations, choice)
    yield from leaks(graph, run.q, terms)
    for term in terms:
        yield from _of_term(term)
    is_poor = bool(poor) or any(is_correlated(own) and own.value > _SMOOTH for own in findings.correlations.values())
    yield from checks.failures(is_sound=run.converged and not (is_suspect or causes or spare), is_poor=is_poor)
    for scores in exhausted_scores(graph) if posterior.is_calibrated else ():
        yield (
            f"there are as many means and effects as copies of '{scores}', so only their smoothness tells them from"
            " the scores. They are shrunk, and their bands may be too narrow. Use fewer of them."
        )
    yield from ambiguities(posterior, carried)
    yield from about_fitted(graph, checks.verdicts)


def _of_term(term: Decomposition) -> Iterator[str]:
    if term.moments.empty:
        yield (
            f"every value is missing in {counted(term.moments.empty, 'curve')}, for which '{term.scores}' is left at"
            " its prior."
        )


def _has_lone_points(graph: DataGraph) -> bool:
    data = graph.data
    if not (data.ids and TIME in data.sources and any(v.plates for v in graph.schedule.spec.variables.values())):
        return False
    return len(data.plates["i"].labels) > max(2, _LONE * len(data.table.frame))


def _repeated(graph: DataGraph) -> Iterator[str]:
    for factor, own in graph.rows.observations.items():
        if own.repeated_by is not None:
            column = graph.data.source(graph.rows.target(factor))
            yield (
                f"'{column}' has one value for each curve, but is counted once for each row, because"
                f" '{graph.data.source(own.repeated_by)}' varies within a curve. If the rows only repeat one"
                " measurement, give it on one of them and leave the others empty."
            )


def _of_classes(sizes: Floats) -> Iterator[str]:
    for number in (n for n, size in enumerate(sizes, 1) if size < _FEWEST_MEMBERS):
        yield (
            f"class {number} has {'one member' if sizes[number - 1] > 0.5 else 'no members'}, so what is given for it"
            " comes mostly from the priors. Use fewer classes. The noise is not checked until then."
        )


def about_fitted(graph: DataGraph, verdicts: Mapping[str, Verdict]) -> Iterator[str]:
    for target, verdict in verdicts.items():
        column = graph.data.source(target)
        if verdict.doubt:
            yield f"the fitted values of '{column}' are left empty: {verdict.doubt}. The other results stand."
        elif verdict.is_median:
            yield f"the density of '{column}' has tails too heavy for a mean, so its fitted values are medians."


def _of_run(run: Run, has_known_cause: bool) -> Iterator[str]:
    sweeps = counted(len(run.elbos), "sweep")
    if run.is_stalled:
        yield (
            f"the fit had not converged when rounding error stopped it, after {sweeps}, and more sweeps will not help."
            " Centre and rescale the columns, or narrow any very wide prior."
        )
    elif not run.converged:
        usual = "Raise --max-sweeps, or simplify the model."
        yield f"the fit had not converged after {sweeps}. {'The other warnings say why.' if has_known_cause else usual}"


def _of_splines(stiff: Mapping[str, float]) -> Iterator[str]:
    for name, share in stiff.items():
        yield (
            f"K is too small for '{name}': a finer spline would catch a further {share:.1%} of the variation. Raise K."
        )


def _of_components(
    graph: DataGraph, findings: Findings, terms: Sequence[Decomposition], absent: Set[str], is_revival_failed: bool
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
        elif any(is_correlated(findings.correlations.get(channel.factor)) for channel in term.channels):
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


def _functions(graph: DataGraph, term: Decomposition) -> set[str]:
    return {name for channel in term.channels for name in channel.variables if name in graph.layout.bases}
