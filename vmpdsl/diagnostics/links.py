"""What goes wrong behind a link: times at which the predictor runs off, and fitted values far outside the data."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from vmpdsl.arrays import Floats, Ints, Mask, part
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.spec import TIME
from vmpdsl.diagnostics import remedies
from vmpdsl.diagnostics.naming import rounded, times_text
from vmpdsl.diagnostics.residuals import columns
from vmpdsl.errors import counted
from vmpdsl.fragments.likelihood import OBSERVED, SUPPORT, KnownPorts
from vmpdsl.fragments.response import is_count
from vmpdsl.posterior.curves import Given

_SEPARATED = 50.0  # on a log or log-odds scale, where no real rate or probability is anywhere near
_MISSED = 100  # values. A stretch that lacks so many has a rate under a hundredth of the usual, with no lower limit
_OUTSIDE = 1.0  # ranges of the data, beyond their ends. A mean that far out would have given some value near it
_EXAMINED = 200  # rows at each end of the predictor, among which the farthest fitted value is sought
_NAMED = 3  # stretches in a warning


def separations(graph: DataGraph, factor: int, given: Given) -> Iterator[str]:
    """By the stretches of time at fault, or else by the predictor's size."""
    times, offset = _times(graph, factor), graph.likelihoods[factor].predictor.offset
    for column, own in columns(graph, factor):
        if stretches := list(_separated_times(graph, factor, given.known, own)):
            yield (
                f"the data are separated: '{column}' {', and '.join(stretches)}. No finite predictor fits that, so the"
                " functions' size there means little, and can rule the eigenvalues. Leave those times out."
            )
        elif (size := np.abs(given.mean[own] - part(offset, own))).max() > _SEPARATED:
            where = "" if times is None else f" {times_text(graph, times[own[[size.argmax()]]])}"
            yield (
                f"the predictor of '{column}' reaches a size of {size.max():.0f}{where}, so the data are separated"
                " there, as in a curve whose every value is 0. The functions' size there means little, and can rule"
                " the eigenvalues. Consider leaving those rows out."
            )


def overshoots(graph: DataGraph, factor: int, given: Given, reported: Callable[[], Floats]) -> Iterator[str]:
    """`reported` gives the fitted values as users get them. That is dear, so it waits until q's own leave the data."""
    fragment, values, times = graph.likelihoods[factor], graph.rows.values(factor), _times(graph, factor)
    for column, own in columns(graph, factor):
        low, high, order = (
            values[own].min(),
            values[own].max(),
            own[np.argsort(given.mean[own] + given.variance[own] / 2)],
        )
        rows = np.union1d(order[:_EXAMINED], order[-_EXAMINED:])
        rough = fragment.mean_response(given.mean[rows], given.variance[rows], _at(given.known, rows))
        if low == high or not ((rough < low) | (rough > high)).any():
            continue
        fitted = reported()[own]
        beyond = np.nan_to_num(np.maximum(fitted - high, low - fitted))
        if beyond[worst := beyond.argmax()] > _OUTSIDE * (high - low):
            where = "" if times is None else f" {times_text(graph, times[own[[worst]]])}"
            yield (
                f"the fitted values of '{column}' reach {rounded(fitted[worst])}{where}, far outside the data, which"
                f" run from {low:g} to {high:g}. {remedies.for_overshoot(type(fragment))}"
            )


def _times(graph: DataGraph, factor: int) -> Floats | None:
    return graph.data.numbers[TIME][graph.rows.observed[factor]] if TIME in graph.data.sources else None


def _at(known: KnownPorts, rows: Ints) -> KnownPorts:
    return {name: values if name in (OBSERVED, SUPPORT) else part(values, rows) for name, values in known.items()}


def _separated_times(graph: DataGraph, factor: int, known: KnownPorts, own: Ints) -> Iterator[str]:
    """The stretches of time in which every value is at one end of the support."""
    if (times := _times(graph, factor)) is None:
        return
    values, times = graph.rows.values(factor)[own], times[own]
    is_top = is_count(values) & ~graph.likelihoods[factor].supports(values + 1, _at(known, own))
    for words, is_at_end in (("0", values == 0), ("as high as it can be", is_top)):
        if stretches := _stretches(times, is_at_end) if is_at_end.any() else []:
            more = f" and in {counted(len(stretches) - _NAMED, 'more place')}" * (len(stretches) > _NAMED)
            yield f"is always {words} {' and '.join(times_text(graph, ends) for ends in stretches[:_NAMED])}{more}"


def _stretches(times: Floats, holds: Mask) -> list[Floats]:
    """The ends of each run of times at which something holds in every row.

    A run counts if its rows, times the share of all rows in which it does not hold, come to `_MISSED`.
    """
    distinct, positions = np.unique(times, return_inverse=True)
    is_whole = np.bincount(positions[~holds], minlength=len(distinct)) == 0
    starts, stops = np.flatnonzero(np.diff(is_whole, prepend=False, append=False)).reshape(-1, 2).T
    before = np.append(0, np.bincount(positions).cumsum())
    is_long = (before[stops] - before[starts]) * (1 - holds.mean()) >= _MISSED
    return list(np.column_stack([distinct[starts], distinct[stops - 1]])[is_long])
