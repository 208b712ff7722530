"""A fit's posterior as a mixture over the variances, worked out when it is first asked for."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.families.base import FAILURES, Improper, State
from vmpdsl.families.scalar import Positive
from vmpdsl.posterior.coefficients import Z95, Posterior
from vmpdsl.posterior.curve_sets import CurveSet
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.orthogonal.carried import Carried
from vmpdsl.posterior.variances import mixtures, plan, reduction, sampling
from vmpdsl.posterior.variances.charts import Chart, canonical_order, split
from vmpdsl.posterior.variances.collapsed import Collapsed
from vmpdsl.posterior.variances.curves import AveragedCurves, Conditional, conditional
from vmpdsl.posterior.variances.sampling import Sample
from vmpdsl.posterior.variances.stretch import Stretch, of_processes, stretches
from vmpdsl.process import one_blas_thread

# If no log variance has a larger sd, the linear response is as good as the integral: a mean is then off by under
# 0.1 sd, and a coefficient's sd by 0.1%.
_TIGHT = 0.05
_LOST = 0.03  # the most weight that may be on points that cannot be solved: one of a hypercube's
_NOTED_ERROR = 0.1  # of a mean, in sds


@dataclass(frozen=True, eq=False)
class Mixture:
    """The variances that are integrated over, as weighted points, and the other variables given a few of those.

    θ is its mean plus its root times z. Given the k-th of the points `kept`, z is N(shifts[k], factors[k] factors[k]ᵀ).
    Beside an FPC term there are no `conditionals`, and z is standard normal.
    """

    charts: tuple[Chart, ...]
    sample: Sample
    kept: Floats  # (kept, coordinates)
    conditionals: tuple[Conditional, ...]
    shifts: Floats  # (kept, directions)
    factors: Floats  # (kept, directions, directions)

    @property
    def weights(self) -> Floats:
        return np.array([own.weight for own in self.conditionals])

    def values(self, points: Floats) -> dict[str, Floats]:
        """Each variance at some points: (points, copies, elements)."""
        return {chart.name: chart.values(own) for chart, own in split(self.charts, points)}

    def of_coefficients(self, mean: Floats, root: Floats) -> mixtures.Summary:
        """Of the numbers mean + root z, where `root` has one more axis than `mean`."""
        means, sds = (
            [mean + root @ shift for shift in self.shifts],
            [np.linalg.norm(root @ factor, axis=-1) for factor in self.factors],
        )
        return mixtures.of_gaussians(self.weights, np.array(means), np.array(sds))

    def draws(self, noise: Floats, random: np.random.Generator) -> tuple[dict[str, Floats], Floats]:
        """Joint draws of the variances and of z, from standard normal ones of (directions, count).

        A point is moved at random within its own share of each coordinate's ranks, so that no two draws are the same.
        """
        (points, weights, _), count = self.sample, noise.shape[1]
        joint = (
            reduction.pairing(self.sample, Sample(self.kept, self.weights)) if self.conditionals else weights[:, None]
        )
        picked, parts = np.divmod(random.choice(joint.size, count, p=joint.ravel() / joint.sum()), joint.shape[1])
        within = weights[picked, None] * random.uniform(-0.5, 0.5, (count, points.shape[1]))
        drawn, z = mixtures.quantiles(weights, points, mixtures.ranks(weights, points)[picked] + within), noise.copy()
        for part, (shift, factor) in enumerate(zip(self.shifts, self.factors, strict=True)):
            z[:, parts == part] = shift[:, None] + factor @ noise[:, parts == part]
        return self.values(drawn), z


class _Averaged(Posterior):
    """The mean of θ over the variances, with a root that is given."""

    def __init__(self, posterior: Posterior, mean: Floats, root: Floats) -> None:
        q = {**posterior.q, COEFFICIENTS: replace(posterior.q[COEFFICIENTS], mean=mean)}
        super().__init__(posterior.graph, q, None)
        self._given = root

    @cached_property
    def raw_root(self) -> Floats:
        return self._given


class _Integral(NamedTuple):
    sample: Sample
    kept: Floats  # (kept, coordinates)
    conditionals: tuple[Conditional, ...]
    states: dict[Conditional, State]  # with the local nodes


class Averaging:
    """With mean-field intervals, it leaves everything as it is."""

    def __init__(self, posterior: Posterior, carried: Carried, curves: CurveSet) -> None:
        self._posterior, self._carried, self._curves, self._graph = posterior, carried, curves, posterior.graph
        self._has_failed = False

    @cached_property
    def plan(self) -> plan.Plan:
        if not self._posterior.is_calibrated:
            return plan.Plan()
        return plan.plan(self._graph, self._posterior.q, self._carried, self._curves.units is not None)

    @cached_property
    def _linear(self) -> dict[str, Stretch]:
        found = of_processes(self._posterior, self._curves) if self._posterior.is_calibrated else {}
        found |= stretches(self._posterior, self._curves, self.plan.responsive)
        if (mixed := self._curves.mixed) and self._posterior.is_calibrated:
            _ = self._posterior.raw_root  # which sets the ratios
            found |= {n: found.get(n, Stretch(self._posterior.q[n])).times(own) for n, own in mixed.ratios.items()}
        return found

    @cached_property
    def _integral(self) -> _Integral | None:
        charts = self.plan.integrated
        if all(self._linear.get(own.name, Stretch(self._posterior.q[own.name])).looseness < _TIGHT for own in charts):
            return None
        try:
            with one_blas_thread():
                return self._integrate(charts)
        except (*FAILURES, ArithmeticError):
            self._has_failed = True
            return None

    def _integrate(self, charts: tuple[Chart, ...]) -> _Integral:
        collapsed = Collapsed(self._graph, self._posterior.q, charts, self.plan.following, not self.plan.is_whole)
        is_log = np.concatenate([chart.is_log for chart in charts])
        # A coefficient's variance needs the mean of each variance, and a variance's own sd needs that of its square.
        powers = is_log * np.hstack([np.tile([[1], [-2 * chart.power]], chart.size) for chart in charts])
        order = canonical_order(charts, collapsed.start)
        back, start, sds = np.argsort(order), collapsed.start[order], collapsed.sds[order]
        sample = sampling.sample(
            lambda x: collapsed.log_density(x[back]), start, sds, powers[:, order], self.plan.budget
        )
        few = reduction.reduced(sample, is_log[order])
        sample, few = (own._replace(points=own.points[:, back]) for own in (sample, few))
        solved = {}
        for n, point in enumerate(few.points):
            with suppress(*FAILURES):  # a point can be so far out that rounding spoils it
                solved[n] = collapsed.solve(point)[0]
        if (total := few.weights[list(solved)].sum()) < 1 - _LOST:
            raise Improper
        states = {conditional(self._graph, q, float(few.weights[n] / total)): q for n, q in solved.items()}
        return _Integral(sample, few.points[list(solved)], tuple(states), states)

    @cached_property
    def _coefficients(self) -> tuple[Posterior, Floats, Floats]:
        """The averaged posterior, and `Mixture`'s shifts and factors.

        A band is a Gaussian's. So along each of the mixture's axes, the root has the length that gives its 95% limits.
        Its sd would not do: with three groups and a vague prior, that is set by the prior's far tail.
        """
        posterior = self._posterior
        if not self.plan.is_whole or (integral := self._integral) is None:
            return posterior, np.zeros((0, 0)), np.zeros((0, 0, 0))
        own, weights = posterior.q[COEFFICIENTS], np.array([own.weight for own in integral.conditionals])
        if not (size := len(own.mean)):
            return posterior, np.zeros((len(weights), 0)), np.zeros((len(weights), 0, 0))
        means = np.array([own.q[COEFFICIENTS].mean for own in integral.conditionals])
        shifts = (means - weights @ means) @ own.whitener.T
        factors = own.whitener @ np.array([own.root[1:, :size] for own in integral.conditionals])
        columns = np.sqrt(weights)[:, None, None] * np.concatenate([shifts[..., None], factors], axis=-1)
        axes = np.linalg.svd(np.hstack(list(columns)), full_matrices=False)[0]
        shifts, factors = shifts @ axes, axes.T @ factors
        limits = mixtures.of_gaussians(weights, shifts, np.linalg.norm(factors, axis=-1))
        lengths = (limits.upper - limits.lower) / (2 * Z95)
        root = np.vstack([np.zeros(size), own.root @ axes * lengths])
        return _Averaged(posterior, weights @ means, root), shifts / lengths, factors / lengths[:, None]

    @property
    def posterior(self) -> Posterior:
        """For the coefficients and the functions."""
        return self._coefficients[0]

    @cached_property
    def mixture(self) -> Mixture | None:
        if (integral := self._integral) is None:
            return None
        conditionals = integral.conditionals if self.plan.is_whole else ()
        return Mixture(self.plan.integrated, integral.sample, integral.kept, conditionals, *self._coefficients[1:])

    @cached_property
    def curves(self) -> AveragedCurves | None:
        if (integral := self._integral) is None:
            return None

        def given(own: Conditional) -> Curves:
            return Curves(self._graph, {**integral.states[own], **own.q}, None, own.held)

        return AveragedCurves(self._graph, self._posterior.q, None, integral.conditionals, given)

    def fitted(self, brief: Brief) -> pd.DataFrame:
        return self.curves.fitted_table(brief) if self.plan.is_whole and self.curves else self._curves.fitted(brief)

    @cached_property
    def stretches(self) -> Mapping[str, Stretch]:
        """Of the global variances that are not integrated over, where they differ from their q."""
        integrated = [chart.name for chart in self.plan.integrated if self._integral]
        shared = [name for name in self.plan.following if self._integral and name not in self._graph.local.nodes]
        found = {name: Stretch(self.density(name)) for name in shared if isinstance(self._posterior.q[name], Positive)}
        for name, own in self._linear.items():
            if name not in integrated:
                found[name] = Stretch(self.density(name), own.ratio) if name in found else own
        return {name: own.reshaped() if self.plan.is_whole else own for name, own in found.items()}

    def density(self, name: str) -> object:
        """A node's q. If it follows the integral, the q of its family that has the mixture's expectations."""
        own = self._posterior.q[name]
        if name not in self.plan.following or not isinstance(own, Positive) or (integral := self._integral) is None:
            return own
        mean, log = np.sum(
            [given.weight * np.array([q[name].mean_power, q[name].log_power]) for given, q in integral.states.items()],
            axis=0,
        )
        shape = mixtures.gamma_shape(np.log(mean) - log)
        return own.of(shape, shape / mean)

    def notes(self) -> list[str]:
        local = [n for n in self.plan.responsive if n in self._graph.local.nodes]
        widened = [*self._linear, *(name for name in local if isinstance(self._posterior.q[name], Positive))]
        integral, own = self._integral, self.plan
        if self._has_failed:
            own = replace(own, integrated=(), following=(), obstacle=plan.Obstacle.ROUNDING)
        found = list(plan.notes(own, widened))
        if integral and integral.sample.error > _NOTED_ERROR:
            found.append(
                "The integral over the variances is rough, as their posterior has an awkward shape: a mean may be"
                f" off by {integral.sample.error:.1f} sd, and an interval by more"
            )
        return found
