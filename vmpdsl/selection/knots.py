"""Chooses how fine the splines are beside a process, which takes up whatever they miss.

Where what the splines leave shows a pattern, finer ones are tried, and kept if the ELBO gains. The means and effects
may go on to be finer than the components, whose work grows far faster with K. Their knots then include the
components', so that they can still take up any multiple of a component.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

from vmpdsl import limits
from vmpdsl.binding.budget import TooLarge
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.layout import size_with
from vmpdsl.compiler.generated import size_of
from vmpdsl.families.base import PROCESS
from vmpdsl.selection.adequacy import missed_beside_processes
from vmpdsl.selection.probe import Probe

_GAIN, _LEAST_GAIN = 0.01, 5.0  # nats: for each value, which components must gain; and in all, as means must
_WORK = 1e10  # multiplications in a sweep that would be worth all the residual variance. A step must promise its share
_LEAP = 4  # for the means and effects, which cost little more for being too fine

# A quick fit with these settings changed, from an earlier one, and the ELBO that it needs.
Attempt = Callable[[Mapping[str, float], Probe, float], Probe]


class _Intervals(NamedTuple):
    """Between the knots of the functions that scores multiply, and of the others."""

    coarse: int
    fine: int


def refined(probe: Probe, attempt: Attempt) -> tuple[Probe, dict[str, float], list[dict[str, float]]]:
    """The best fit, its settings, and a record of each that was tried."""
    ladder, tried, refused = _Ladder(probe.graph), [], set()
    size, enough = ladder.first, max(_LEAST_GAIN, _GAIN * probe.graph.rows.total)
    while step := next((own for own in ladder.steps(probe, size) if own[0] not in refused), None):
        kind, finer = step
        needed = probe.elbo + (_LEAST_GAIN if kind == "means" else enough)
        try:
            trial = attempt(ladder.settings(finer), probe, needed)
        except TooLarge:
            break
        tried.append({**ladder.settings(finer), "gain": trial.elbo - probe.elbo})
        if trial.elbo > needed:
            probe, size = trial, finer
        else:
            refused.add(kind)
    return probe, ladder.settings(size), tried


class _Ladder:
    """Over the functions that follow the constant K."""

    def __init__(self, graph: DataGraph) -> None:
        schedule, bases = graph.schedule, graph.layout.bases
        names = [name for name, own in schedule.priors.items() if str(own.statement.arguments.get("K")) == "K"]
        names = [name for name in names if name not in schedule.spec.knots]
        terms = [term for binding in schedule.bindings for term in schedule.terms(binding)]
        scored = {term.coefficient.name for term in terms if term.coefficient and term.score}
        lines = [name for name in names if len(bases[name].axes) == 1]
        self._free = [name for name in lines if name not in scored and size_of(name) not in schedule.spec.names]
        self._tied = [name for name in names if name not in self._free]
        self._extra = 1 if any(bases[name].axes[0].periodic for name in names) else -1  # intervals less K
        processes = (own.name for binding in schedule.bindings for own in schedule.processes(binding))
        self._finest = max(len(bases[name].axes[0].breaks) - 1 for name in processes)
        self.first = _Intervals(*[int(graph.constants["K"]) + self._extra] * 2)

    def settings(self, size: _Intervals) -> dict[str, float]:
        own = {size_of(name): size.fine - self._extra for name in self._free if size.fine != size.coarse}
        return {"K": size.coarse - self._extra, **own}

    def steps(self, probe: Probe, size: _Intervals) -> Iterator[tuple[str, _Intervals]]:
        """Those that there is reason to try, and room for."""
        (coarse, fine), (means, components) = size, missed_beside_processes(probe.graph, probe.q)
        found = {}
        if (missed := max((means.get(name, 0.0) for name in self._free), default=0.0)) and fine < self._finest:
            multiple = min(math.ceil(min(_LEAP * fine, self._finest) / coarse), (limits.SPLINE_SIZE - 1) // coarse)
            if max(missed, _GAIN) * _WORK > self._work(probe, coarse * multiple - fine):
                found["means"] = _Intervals(coarse, coarse * multiple)
        if not components.union(means).isdisjoint(self._tied) and 2 * coarse <= self._finest:
            found["components"] = _Intervals(2 * coarse, 2 * coarse * math.ceil(fine / coarse / 2))
        return ((kind, own) for kind, own in found.items() if own > size and self._has_room(probe.graph, own))

    def _work(self, probe: Probe, more: int) -> float:
        """The multiplications in a sweep if each free function has more columns: patterns × P × columns²."""
        processes = [probe.q[node.name] for node in probe.graph.schedule.nodes if node.family is PROCESS]
        shapes = (own.levels[-1].slopes.shape for own in processes)
        return sum(kinds * size * (columns + more * len(self._free)) ** 2 for kinds, size, columns in shapes)

    def _has_room(self, graph: DataGraph, finer: _Intervals) -> bool:
        sizes = dict.fromkeys(self._tied, finer.coarse - self._extra) | dict.fromkeys(
            self._free, finer.fine - self._extra
        )
        total = size_with(graph.schedule, graph.layout, sizes)
        return finer.fine - self._extra <= limits.SPLINE_SIZE and total <= limits.CHOSEN_COEFFICIENTS
