"""The results for each curve and each row, of the training data, of a partition or of new data."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Ints, part
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.rows import EVERY, Items
from vmpdsl.binding.subset import Subset
from vmpdsl.binding.wiring import Wiring
from vmpdsl.compiler.spec import TIME, VALUE
from vmpdsl.execution.totals import ScoreMoments
from vmpdsl.families.base import State
from vmpdsl.fragments.likelihood import OBSERVED, SUPPORT, Likelihood, Verdict
from vmpdsl.fragments.ports import Kind
from vmpdsl.intake.dataset import STACKED
from vmpdsl.language.known import ZERO
from vmpdsl.posterior.calibration import LinearResponse, ScoreChange
from vmpdsl.posterior.coefficients import Z95
from vmpdsl.posterior.effects.sums import EffectSums, effect_sums
from vmpdsl.posterior.functions import frame_of
from vmpdsl.posterior.projection import Projection, Spread, projected, spread
from vmpdsl.predictor.predictor import Predictor

_EXAMINED = 12  # rows, spread over the predictor and over each argument, by which a density is judged


@dataclass(frozen=True, eq=False)
class Brief:
    """What the global results tell each curve."""

    root: Floats | None  # of (1, θ), if intervals are calibrated
    changes: Mapping[str, ScoreChange]  # of the scores that are not reported as the engine has them
    verdicts: Mapping[str, Verdict]  # on each observed column's fitted values


class ScoreTable(NamedTuple):
    table: pd.DataFrame
    covariances: Floats | None  # (units, L, L), unless they were not kept


class Moments(NamedTuple):
    labels: list[Any]  # of each copy
    mean: Floats  # (elements, copies)
    sd: Floats


class Given(NamedTuple):
    """What some rows' values are drawn from: the predictor under q, and the factor's other ports."""

    mean: Floats
    variance: Floats
    known: dict[str, Any]


class Cells(NamedTuple):
    """A factor's predictor in the rows that have every covariate. In each cell it is a row of the design times v."""

    items: Items
    predictor: Predictor
    q: State
    root: Floats | None
    variances: Floats | None  # what multiplies each statistic in its variance, if that is calibrated by the root

    def moments(self, cells: Ints) -> tuple[Floats, Floats]:
        """In some cells: E v, (columns, cells); and the design's band of Cov(v) and then a 0, (entries, cells)."""
        predictor, design = self.predictor, self.predictor.whole
        variances = self.variances
        if variances is None:
            variances = predictor.cell_variances(self.q, _mean_field_variances(predictor.of_curves, self.q))
        covariances = np.zeros((design.band + 1, len(cells)))
        covariances[:-1] = variances[: design.band, cells] / 2
        covariances[design.entry.diagonal()[:-1]] *= 2
        return predictor.cell_means(self.q)[:, cells], covariances


def _mean_field_variances(predictor: Predictor, q: State) -> Floats:
    """What multiplies each statistic in E η² − (E η)²."""
    design, means = predictor.design, predictor.cell_means(q)
    later, earlier = np.nonzero(np.tril(design.entry < design.band))
    variances = predictor.by_cell(predictor.coupling(q), predictor.packed(q))
    variances[: design.band] -= means[later] * means[earlier] * np.where(later == earlier, 1, 2)[:, None]
    return variances


class Curves:
    """Those of one graph. For a part, `subset` has its global copies, and `held` is as for `LinearResponse`."""

    def __init__(
        self,
        graph: DataGraph,
        q: State,
        subset: Subset | None = None,
        held: Mapping[tuple[str, int], Floats] | None = None,
    ) -> None:
        self._graph, self._rows, self._q, self._subset, self._held = graph, graph.rows, q, subset, held
        self._cells: dict[int, Cells] = {}

    @property
    def graph(self) -> DataGraph:
        return self._graph

    @property
    def q(self) -> State:
        return self._q

    @cached_property
    def response(self) -> LinearResponse:
        return LinearResponse(self._graph, self._q, self._held)

    @property
    def tag(self) -> str:
        """Tells one partition from another, by its first curve."""
        return hashlib.sha256(str(self._graph.data.plates["i"].labels[0]).encode(errors="replace")).hexdigest()[:16]

    @property
    def variables(self) -> list[Any]:
        """The table's observed columns."""
        return [
            column
            for factor in self._rows.observations
            for column in self._graph.data.sources[self._rows.target(factor)]
        ]

    def visited(self, function: Callable[[DataGraph, State, Subset | None], Any]) -> Any:
        return function(self._graph, self._q, self._subset)

    def precision(self) -> Floats:
        """This graph's share of the precision of all of (1, θ), with the scores integrated out."""
        return self.response.precision() if self._subset is None else self._subset.widened(self.response.precision())

    def effect_sums(self, entries: Ints) -> EffectSums:
        """This graph's share, for some entries of all of (1, θ)."""
        own = np.arange(self._graph.layout.size + 1) if self._subset is None else self._subset.entries
        return effect_sums(self._graph, self.response, (own[:, None] == entries).astype(float))

    def _wiring(self, factor: int, items: Items) -> Wiring:
        graph = self._graph
        return Wiring(graph.rows, graph.layout, graph.centring, graph.scales, factor, items)

    def _root(self, brief: Brief) -> Floats | None:
        if brief.root is None or not brief.root.size:
            return None
        return brief.root if self._subset is None else brief.root[self._subset.entries]

    # Each curve

    def _scores(self, brief: Brief, name: str) -> tuple[Floats, Floats]:
        """The reported means, (L, units), and covariances, (L, L, units)."""
        q, length = self._q if brief.root is None else self.response.q, len(self._graph.layout.positions[name])
        change = brief.changes.get(name) or ScoreChange(np.eye(length), np.zeros(length))
        means, covariances = projected(self._graph, q, name, change.matrix, change.projections)
        if (root := self._root(brief)) is not None:
            covariances += self.response.score_variances(name, root, change)
        centre = change.matrix @ change.centre + (0 if change.offset is None else change.offset)
        return means - centre[:, None], covariances

    def projected(self, name: str, matrix: Floats, projections: Sequence[Projection]) -> ScoreMoments:
        return ScoreMoments.of(*projected(self._graph, self._q, name, matrix, projections), self._rows.informed(name))

    def spread(self, name: str, matrix: Floats, projections: Sequence[Projection]) -> Spread:
        return spread(self._graph, self._q, name, matrix, projections)

    def classes(self) -> pd.DataFrame | None:
        """Each unit's likeliest latent class and its probabilities, if the model has any."""
        return None

    def score_table(self, brief: Brief, name: str) -> ScoreTable:
        means, covariances = self._scores(brief, name)
        columns = {"score": means, "sd": _sds(covariances)}
        ours = {f"{stem}_{n}": row for stem, rows in columns.items() for n, row in enumerate(rows, 1)}
        labels = [(plate.name, labels) for plate, labels in self._rows.labels(name)]
        return ScoreTable(frame_of(ours, before=labels), np.moveaxis(covariances, -1, 0))

    def parameter(self, brief: Brief, name: str) -> Moments:
        """A random effect, or another variable of a curve's own."""
        if name not in self._graph.layout.positions:
            return Moments(self._rows.copy_labels(name), *self._q[name].moments())
        means, covariances = self._scores(brief, name)
        return Moments(self._rows.copy_labels(name), means, _sds(covariances))

    # Each row

    def fitted_table(self, brief: Brief, new: bool = False) -> pd.DataFrame:
        """With `new`, it has intervals for new observations too."""
        data, table, variables = self._graph.data, self._graph.data.table.frame, self.variables
        rows, names = np.tile(np.arange(len(table)), len(variables)), [*data.ids, *data.sources.get(TIME, ())]
        given = [(name, table[name].array.take(rows)) for name in dict.fromkeys(names)]
        shown = {
            n: EVERY if own.standing_for is None else own.standing_for for n, own in self._rows.observations.items()
        }
        values = np.concatenate([data.numbers[self._rows.target(factor)][own] for factor, own in shown.items()])
        bands = np.hstack([self._band(brief, factor, new)[:, own] for factor, own in shown.items()])
        ours = dict(zip(("fitted", "lower", "upper", "new_lower", "new_upper"), bands, strict=False))
        if len(variables) == 1:
            return frame_of(ours, before=[*given, (variables[0], values)])
        return frame_of({STACKED: pd.Index(variables).repeat(len(table)), VALUE: values, **ours}, before=given)

    def log_densities(self, brief: Brief, values: Floats) -> Floats:
        """The log predictive density of a value for each row of each observed column."""
        logs = np.full(values.shape, np.nan)
        for own, given, factor in zip(logs, values, self._rows.observations, strict=True):
            fragment, (items, mean, variance) = (
                self._rows.bindings[factor].on_data,
                self.predicted(factor, self._root(brief)),
            )
            own[items] = fragment.log_predictive(given[items], mean, variance, self.ports(factor, items))
        return logs

    def verdicts(self) -> dict[str, Verdict]:
        """Whether each observed column can have fitted values, judging by these rows."""
        return {self._rows.target(factor): self._verdict(factor) for factor in self._rows.observations}

    def _verdict(self, factor: int) -> Verdict:
        binding, items, mean = self._rows.bindings[factor], self._rows.observed[factor], np.zeros(1)
        if not binding.on_data.is_formula:
            return binding.on_data.verdict(mean, {}, ())
        if likelihood := self._graph.likelihoods.get(factor):
            mean = likelihood.predictor.moments(self._q)[0] + likelihood.predictor.offset
        elif not self._rows.counts[factor]:
            items, mean, _ = self.predicted(factor, None)
        if not len(mean):
            return Verdict()
        known = self.ports(factor, items)
        samples = {OBSERVED: known.pop(OBSERVED)}
        varying = [values for values in (mean, *known.values()) if len(values) > 1] or [mean]
        ranks = np.linspace(0, len(varying[0]) - 1, _EXAMINED).astype(int)
        rows = np.unique([np.argsort(values)[ranks] for values in varying])
        learned = [name for name in known if binding.arguments[name].latents]
        known = {name: part(values, rows) for name, values in known.items()}
        return binding.on_data.verdict(part(mean, rows) + np.zeros(len(rows)), known | samples, learned)

    def given(self, factor: int, items: Items, verdict: Verdict) -> Given:
        """In some of a factor's observed rows."""
        predictor = self._graph.likelihoods[factor].predictor
        if items is not self._rows.observed[factor]:
            predictor = self._wiring(factor, items).predictor()
        mean, variance = predictor.moments(self._q)
        support = {} if verdict.support is None else {SUPPORT: np.array(verdict.support)}
        return Given(mean + predictor.offset, variance, self.ports(factor, items) | support)

    def fitted_values(self, brief: Brief, factor: int) -> Floats:
        """In a factor's observed rows."""
        return self._band(brief, factor, False)[0][self._rows.observed[factor]]

    def components(self, brief: Brief) -> list[tuple[Floats | float, Curves, Floats | None]]:
        """The posterior as a mixture: each part's weight, for each row or for all, its curves and its root."""
        return [(1.0, self, self._root(brief))]

    def cells(self, factor: int, root: Floats | None) -> Cells | None:
        """None if no row has every covariate. They are kept, as fitted values and trajectories both need them."""
        if (kept := self._cells.get(factor)) is None or not (root is kept.root or np.array_equal(root, kept.root)):  # type: ignore[arg-type]
            graph, rows, items = self._graph, self._rows, self._rows.observed[factor]
            if isinstance(items, slice):
                predictor = graph.likelihoods[factor].predictor
            else:
                bindings = graph.schedule.with_seconds(rows.bindings[factor])
                knowns = {known for own in bindings for known, _ in own.knowns(Kind.PREDICTOR)}
                total = sum((rows.evaluate(known, EVERY) for known in knowns), np.zeros(rows.data.size))
                if not len(items := np.flatnonzero(np.isfinite(total))):
                    return None
                predictor = self._wiring(factor, items).predictor()
            variances = None if root is None else self.response.cell_variances(predictor, root)
            kept = self._cells[factor] = Cells(items, predictor, self._q, root, variances)
        return kept

    def predicted(self, factor: int, root: Floats | None) -> tuple[Items, Floats, Floats]:
        """The rows that have every covariate, and the predictor's mean and variance in them."""
        if not issubclass(self._rows.bindings[factor].fragment, Likelihood):
            return EVERY, np.zeros(1), np.zeros(1)
        if (cells := self.cells(factor, root)) is None:
            return np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0)
        mean, variance = cells.predictor.moments(self._q)
        if cells.variances is not None:
            variance = np.maximum(cells.predictor.whole.moments(cells.variances)[1], 0)
        return cells.items, mean + cells.predictor.offset, variance

    def _band(self, brief: Brief, factor: int, new: bool) -> Floats:
        """The mean response and its limits in every row, (3 or 5, rows); NaN where a covariate is missing."""
        band, unexposed = (
            np.full((3 + 2 * new, self._graph.data.size), np.nan),
            self._rows.observations[factor].unexposed,
        )
        items, mean, variance = self.predicted(factor, self._root(brief))
        if len(mean) and not (verdict := brief.verdicts[self._rows.target(factor)]).doubt:
            for row, values in zip(band, self._limits(factor, items, mean, variance, verdict), strict=False):
                row[items] = values
        return band if unexposed is None else np.where(unexposed, 0.0, band)

    def _limits(self, factor: int, items: Items, mean: Floats, variance: Floats, verdict: Verdict) -> Iterator[Floats]:
        """The mean response, its 95% limits, and those of a new observation if the fragment has a distribution."""
        fragment = self._rows.bindings[factor].on_data
        support = {} if verdict.support is None else {SUPPORT: np.array(verdict.support)}
        known = self.ports(factor, items) | support
        if issubclass(fragment, Likelihood):
            fitted = fragment.mean_response(mean, variance, known)
            ends = [fragment.response(mean + side * Z95 * np.sqrt(variance), known) for side in (-1, 1)]
        else:
            fitted = fragment.response(mean, known)
            ends = [fragment.response(mean, self.ports(factor, items, level) | support) for level in (0.025, 0.975)]
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        # Through a link, a very uncertain response's mean is ruled by a far tail, and can leave the interval.
        yield from (np.clip(fitted, lower, upper), lower, upper)
        if (distribution := fragment.distribution(mean, known)) is not None:
            centre = fragment.response(mean, known)
            for level, end in ((0.025, lower), (0.975, upper)):  # the two distances add in squares
                limit = centre + np.sign(level - 0.5) * np.hypot(distribution.ppf(level) - centre, end - centre)
                yield np.clip(np.round(limit) if hasattr(distribution, "logpmf") else limit, *distribution.support())

    def ports(self, factor: int, items: Items, level: float | None = None) -> dict[str, Any]:
        """Each port but the predictor, with its variable at a quantile, or else at its mean if it has one."""
        graph, rows = self._graph, self._rows
        samples = graph.training.samples.get(rows.target(factor))
        values = {} if samples is None else {OBSERVED: samples}
        for name, argument in rows.bindings[factor].arguments.items():
            if argument.port.kind is Kind.CUTS:
                values[name] = self._wiring(factor, items).edge(argument).moments(self._q)[0][None]
            elif name in rows.bindings[factor].seconds:
                mean, variance = self._wiring(factor, items).edge(argument).logs(self._q)[:, 0]
                values[name] = np.exp(mean + variance / 2)
            elif argument.port.kind is not Kind.PREDICTOR:
                monomial, multiplier = next(iter(argument.elements[0]), ((), ZERO))
                values[name] = rows.evaluate(multiplier, items, graph.constants.__getitem__)
                for latent, exponent in monomial:
                    density, copies = self._q[latent.name], rows.copies(latent.name).at(items)
                    mean = density.moments()[0]
                    at = density.quantile(level) if level else np.where(np.isfinite(mean), mean, density.quantile(0.5))
                    values[name] = values[name] * copies.spread(at[latent.element]) ** exponent
        return values


def _sds(covariances: Floats) -> Floats:
    return np.sqrt(np.maximum(np.einsum("llu->lu", covariances), 0))
