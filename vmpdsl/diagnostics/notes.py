"""How to read a fit's numbers, where the model and the data alone do not say. None is a reason for doubt."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.terms import Term
from vmpdsl.diagnostics.naming import columns_of, listed
from vmpdsl.errors import counted
from vmpdsl.language.known import Known
from vmpdsl.posterior.coefficients import Posterior
from vmpdsl.posterior.functions import mean_term, shown
from vmpdsl.posterior.orthogonal.carried import Carried
from vmpdsl.posterior.orthogonal.decomposition import Decomposition
from vmpdsl.posterior.orthogonal.factors import Factors

_LOPSIDED = 10.0  # a ratio of two variables' sizes at which the smaller has under 1% of any eigenvalue


def notes(posterior: Posterior, carried: Carried) -> Iterator[str]:
    graph = posterior.graph
    yield from _how_counted(graph)
    for name, period in graph.training.periods.items():
        yield f"'{name}' was not set, so it was taken as the range of the times plus one step: {period:g}"
    yield from _where_the_mean_is(posterior, carried)
    yield from _where_intercepts_are(graph)
    for term in carried.terms:
        yield from _of_factors(term) if isinstance(term, Factors) else _of_variables(posterior, term)
    for term in (term for term in carried.functional if term.projections):
        names = listed(own.process for own in term.projections)
        yield (
            f"'{term.scores}' has a smooth remainder, {names}. The components are the first of the two together, and"
            " fitted curves use all of both"
        )
    for name, blend in carried.variances.items():
        if blend.is_average:
            yield f"'{name}' stands for several components at once, and is reported as their average"


def _how_counted(graph: DataGraph) -> Iterator[str]:
    for factor, own in graph.rows.observations.items():
        column = graph.data.source(graph.rows.target(factor))
        if own.once_for:
            plates = listed(plate.name for plate in own.once_for)
            yield f"'{column}' has one value for each {plates}, and is counted once for each"
        if own.unexposed is not None:
            yield f"'{column}' has rows with no exposure, where its 0 adds nothing"


def _where_the_mean_is(posterior: Posterior, carried: Carried) -> Iterator[str]:
    graph, factors = posterior.graph, [factor for factor in posterior.unscored if mean_term(posterior, factor)]
    terms: list[Term] = [term for factor in factors for term in graph.schedule.terms(graph.rows.bindings[factor])]
    terms = [term for term in terms if not term.score]
    terms += [own for term in carried.terms if term.is_centred and factors for own in term.prior.covariate_terms]
    arguments = {str(own.argument) for own in graph.axes()}
    multipliers = [own for term in terms for own in term.multiplier.factors() if not set(own.columns) <= arguments]
    if conditions := list(dict.fromkeys(_at_zero(graph, multiplier) for multiplier in multipliers)):
        yield f"The mean is taken where {' and '.join(conditions)}"


def _at_zero(graph: DataGraph, known: Known) -> str:
    if (name := str(known)) in graph.data.texts:
        return f"'{graph.data.source(name)}' is '{graph.data.levels[name][0]}'"
    values = graph.rows.evaluate(known, slice(None), graph.constants.__getitem__)
    low, high = np.nanmin(values), np.nanmax(values)
    outside = "" if low <= 0 <= high else f" (the data run from {low:.10g} to {high:.10g})"
    return f"'{graph.data.source(name) if name in graph.data.sources else name}' is 0{outside}"


def _where_intercepts_are(graph: DataGraph) -> Iterator[str]:
    remote = [host for host in graph.centring.hosts if host.is_remote and host.is_centred]
    for covariate in dict.fromkeys(host.covariate for host in remote):
        own = [(host, host.term.coefficient or host.term.score) for host in remote if host.covariate == covariate]
        if numbers := listed(latent.name for _, latent in own if latent and not latent.argument):
            yield f"The values of {numbers} are taken where {_at_zero(graph, covariate)}"
        if reread := listed(latent.name for host, latent in own if latent and host.is_reread):
            column = listed(columns_of(graph, [covariate]))
            yield f"The vague prior of {reread} was placed at the mean of {column}, as it would not be vague at 0"


def _of_factors(term: Factors) -> Iterator[str]:
    scale = "the scores keep their variance" if term.has_known_variance else "the standardized loadings have length 1"
    yield (
        f"The data fix the {counted(term.length, 'factor')} of '{term.scores}' only up to a rotation and a scale, so"
        f" the principal axes of the standardized variables are reported, and {scale}"
    )


def _of_variables(posterior: Posterior, term: Decomposition) -> Iterator[str]:
    graph = posterior.graph
    variables = {}
    for piece in term.pieces:
        name = graph.data.source(graph.rows.target(piece.channel.factor), piece.row)
        variables[name] = piece
    if len(variables) < 2:
        return
    ends_differ = len({(piece.grid[0], piece.grid[-1]) for piece in variables.values()}) > 1
    if ends_differ and not any(np.iscomplexobj(piece.grid) for piece in variables.values()):
        ends = {name: shown(posterior, own.channel.argument, own.grid[[0, -1]]) for name, own in variables.items()}
        ranges = [f"'{name}' from {_end(low)} to {_end(high)}" for name, (low, high) in ends.items()]
        yield f"Each variable is integrated over the range where it was seen: {', '.join(ranges)}"
    largest, smallest = (pick(variables, key=lambda name: variables[name].size) for pick in (max, min))
    if variables[largest].size > _LOPSIDED * variables[smallest].size:
        yield (
            f"The eigenvalues of '{term.scores}' add up the variables in their own units, in which '{largest}' far"
            f" outweighs '{smallest}'. To weigh them alike, divide each by its sd"
        )


def _end(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
