"""Holds a fit against its own data."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial

from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.diagnostics.links import overshoots, separations
from vmpdsl.diagnostics.noise import misfits
from vmpdsl.diagnostics.residuals import residuals
from vmpdsl.families.base import State
from vmpdsl.fragments.likelihood import Verdict
from vmpdsl.posterior.curves import Brief, Curves


@dataclass(frozen=True, eq=False)
class Checks:
    graph: DataGraph
    q: State
    verdicts: Mapping[str, Verdict]
    brief: Callable[[], Brief]  # which is dear, and seldom needed
    is_pilot: bool

    def failures(self, is_sound: bool, is_poor: bool) -> Iterator[str]:
        """Residuals show the noise only if the fit `is_sound`: converged, on data that are not suspect.

        Nor do they if it `is_poor`, as for want of knots. But behind a link, overdispersion can make it seem so.
        """
        for factor in (factor for factor in self.graph.likelihoods if factor in self.graph.rows.observations):
            judges_noise = is_sound and not (is_poor and self.graph.likelihoods[factor].in_data_units)
            for failure in self._of_factor(factor, judges_noise):
                yield failure + " (This was checked on a sample of the curves.)" * self.is_pilot

    def _of_factor(self, factor: int, judges_noise: bool) -> Iterator[str]:
        graph, verdict = self.graph, self.verdicts[self.graph.rows.target(factor)]
        if not graph.likelihoods[factor].in_data_units:  # its sweeps visit every row, so one more visit costs little
            given = Curves(graph, self.q).given(factor, graph.rows.observed[factor], verdict)
            yield from separations(graph, factor, given)
            if not verdict.doubt:
                yield from overshoots(graph, factor, given, partial(self._fitted, factor))
        if judges_noise and not verdict.doubt:
            for own in residuals(graph, self.q, factor, verdict):
                yield from misfits(graph, own)

    def _fitted(self, factor: int) -> Floats:
        return Curves(self.graph, self.q).fitted_values(self.brief(), factor)
