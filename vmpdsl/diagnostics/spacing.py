"""Warnings about where the times lie: bunched at one end, or at odds with a period."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.bases.splines import SplineBasis
from vmpdsl.binding.graph import DataGraph
from vmpdsl.diagnostics.naming import columns_of, listed
from vmpdsl.families.base import State
from vmpdsl.grouping import Grouping
from vmpdsl.language.known import Known

# A share of the distinct values, and the share of the range that it may not fit in: alone, and if the fit is poor.
_BUNCHES = ((0.9, 0.05, 0.2), (0.5, 0.005, 0.05))
_CYCLES = (1, 2 * math.pi, 7, 12, 24, 52, 60, 100, 360, 365, 1440, 86400)  # lengths that a user would call a cycle
_NEAR = 0.005  # two periods that differ by less than this share are the same
_UNSEEN = 0.25  # the share of a period that may go without data
_LATE_STEPS, _LATE_SHARE = 1.5, 0.1  # a first time past both, in steps and of the range, suggests part of a cycle
_BINS, _FEWEST_BINS, _IN_A_BIN = 32, 9, 30  # for the test of whether curves join up
_JOLTS = (4.0, 20.0)  # how much rougher than elsewhere they may be there; more if the guess is a cycle, as 12 months is


def _functions(graph: DataGraph) -> dict[tuple[Known, bool], tuple[str, int, SplineBasis]]:
    """One function for each argument and kind of basis, with a factor that it is in."""
    found: dict[tuple[Known, bool], tuple[str, int, SplineBasis]] = {}
    for name, factor, argument, basis in graph.axes():
        found.setdefault((argument, basis.periodic), (name, factor, basis))
    return found


def bunched(graph: DataGraph, fits_poorly: bool) -> Iterator[str]:
    """A spline is equally stiff all along its range, so it cannot follow what happens in a sliver of it."""
    for (argument, is_periodic), (name, _, basis) in _functions(graph).items():
        values = graph.distinct[str(argument)]
        for share, *limits in () if is_periodic else _BUNCHES:
            count = math.ceil(share * len(values))
            widths = values[count - 1 :] - values[: len(values) - count + 1]
            if count > 2 and widths.min() < limits[fits_poorly] * basis.width:
                break
        else:
            continue
        is_early = values[widths.argmin()] - basis.low < basis.width / 3
        evened = f"log({argument})" if basis.low > 0 else f"log({argument + Known(_shift(values))})"
        remedy = f"its logarithm, as in {name}({evened})" if is_early else "its rank"
        yield (
            f"{listed(columns_of(graph, [argument]))} is very skewed: {share:.0%} of its values lie within"
            f" {widths.min() / basis.width:.2g} of its range, where the functions are too stiff, and the rest of the"
            f" range has few data. Fit on a scale that spreads it evenly, such as {remedy}."
        )


def _shift(values: Floats) -> float:
    """A round number that makes some sorted values positive, and leaves the low ones spread out by a logarithm."""
    unit = 10.0 ** math.floor(math.log10(values[len(values) // 10 + 1] - values[0]))
    return float(f"{(math.floor(-values[0] / unit) + 1) * unit:.12g}")


def doubtful_periods(graph: DataGraph, q: State) -> Iterator[str]:
    for (argument, is_periodic), (name, factor, basis) in _functions(graph).items():
        if not is_periodic:
            continue
        column, values = listed(columns_of(graph, [argument])), graph.distinct[str(argument)]
        guessed = [str(leaf) for leaf in graph.schedule.priors[name].arguments["period"].knowns[0].leaves]
        phases = np.unique(np.append(basis.unit(values), 1.0))
        if not guessed and (gap := np.diff(phases).max()) > _UNSEEN:
            yield (
                f"{column} has no values in {gap:.0%} of the period {basis.width:g}, so there the functions are not"
                " from the data. Check that the period is in the units of that column."
            )
        elif guessed and (reason := _reason(values, basis) or _jolt(graph, q, factor, argument, basis)):
            yield (
                f"the period was guessed as {basis.width:g} from {column}, and may be wrong: {reason}. Set it, as with"
                f" --set {guessed[0]}=..., or use functions that are not periodic."
            )


def _is_cycle(length: float) -> bool:
    return any(abs(length / cycle - 1) < _NEAR for cycle in _CYCLES)


def _reason(values: Floats, basis: SplineBasis) -> str | None:
    """Why the times alone put the guess in doubt."""
    span, step = values[-1] - values[0], basis.width - (values[-1] - values[0])
    if _is_cycle(basis.width):
        return None
    if _is_cycle(span):
        return f"if {values[0]:g} and {values[-1]:g} are the same point of the cycle, the period is {span:g}"
    if max(_LATE_STEPS * step, _LATE_SHARE * span) < values[0] < span:
        return f"the data run only from {values[0]:g} to {values[-1]:g}, and may not fill a cycle"
    return None


def _jolt(graph: DataGraph, q: State, factor: int, argument: Known, basis: SplineBasis) -> str | None:
    """Whether the data are far rougher where the period closes than anywhere else.

    In each bin of phases the data are regressed on 1 and the scores. Roughness is the fourth difference of those
    coefficients, which a smooth curve leaves near 0.
    """
    predictor, items = graph.likelihoods[factor].predictor, graph.rows.observed[factor]
    phases = basis.unit(graph.rows.evaluate(argument, items))
    distinct, bins = np.unique(phases, return_inverse=True)
    if len(distinct) > _BINS:
        bins = bins * np.clip(len(bins) // _IN_A_BIN, _FEWEST_BINS, _BINS) // len(distinct)
    if (count := bins.max() + 1) < _FEWEST_BINS:
        return None
    values = graph.working[factor] - predictor.offset
    weights = predictor.design.cells.spread(predictor.means(q)) + 0 * values
    noise = (values - predictor.row_means(q)).var()
    by_bin = Grouping(bins, count)
    inverses = np.linalg.pinv(np.array([by_bin.sum(weight * weights) for weight in weights]).transpose(2, 0, 1))
    coefficients = np.einsum("bmn,nb->mb", inverses, by_bin.sum(weights * values))

    windows = np.arange(count)[:, None] + np.arange(5)
    points = (by_bin.sum(phases) / by_bin.sizes)[windows % count] + windows // count
    stencils = 1 / (points[:, :, None] - points[:, None] + np.eye(5)).prod(axis=2)  # divided differences
    stencils /= np.linalg.norm(stencils, axis=1, keepdims=True)
    roughness = (stencils * coefficients[:, windows % count]).sum(axis=2) ** 2
    usual = np.maximum(roughness[:, :-4].mean(axis=1), noise * np.einsum("bmm->m", inverses) / count)
    is_jolted = (roughness[:, -4:].mean(axis=1) > _JOLTS[_is_cycle(basis.width)] ** 2 * usual).any()
    return "the curves do not join up smoothly where it closes" if is_jolted else None
