"""The results for each curve and each row, of the training data, of a partition or of new data."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Ints, part
from vmpdsl.compiler.spec import TIME, VALUE
from vmpdsl.data.dataset import STACKED
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rows import EVERY, Items
from vmpdsl.engine.score_moments import score_posterior
from vmpdsl.engine.wiring import Wiring
from vmpdsl.families.base import State
from vmpdsl.fragments.likelihood import Likelihood, Observed, Verdict
from vmpdsl.fragments.numerical import OBSERVED, SUPPORT
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.known import ZERO
from vmpdsl.results.calibration import Linearized
from vmpdsl.results.curves import Z95
from vmpdsl.results.frames import frame_of

_EXAMINED = 12  # rows, spread over the predictor and over each argument, by which a density is judged


@dataclass(frozen=True, eq=False)
class Brief:
    """What the global results tell each curve."""

    root: Floats | None  # of (1, θ), if intervals are calibrated
    terms: dict[str, list[Floats]]  # for scores that are changed: to_scores, the centre, and how those move
    samples: dict[str, Floats]  # a few values of each observed column, which show what kind of number it is
    verdicts: dict[str, Sequence[Any]] = field(default_factory=dict)  # each column's `Verdict`; format 1 has none


class CurveResults:
    def __init__(
        self,
        graph: BoundGraph,
        q: State,
        brief: Brief,
        entries: Ints | slice = EVERY,
        linearized: Linearized | None = None,
    ) -> None:
        self._graph, self._q, self._brief = graph, q, brief
        self._root = None if brief.root is None else brief.root[entries]
        if linearized is not None:
            self._linearized = linearized

    @cached_property
    def _linearized(self) -> Linearized:
        return Linearized(self._graph, self._q)

    @property
    def tag(self) -> str:
        """Tells one partition from another, by its first curve."""
        return hashlib.sha256(str(self._graph.data.plates["i"].labels[0]).encode(errors="replace")).hexdigest()[:16]

    def scores(self, name: str) -> tuple[Floats, Floats]:
        """Means (L, units) and covariances (L, L, units), orthogonalized if the variable is an FPC term's."""
        means, covariances = score_posterior(self._graph, self._q if self._root is None else self._linearized.q, name)
        length = len(means)
        unchanged = [np.eye(length), np.zeros(length), np.zeros((length, length, 1))]
        to_scores, centre, *moves = self._brief.terms.get(name, unchanged)
        covariances = np.einsum("la,amu->lmu", to_scores, np.einsum("mb,abu->amu", to_scores, covariances))
        if self._root is not None and self._root.size:
            covariances += self._linearized.score_variances(name, self._root, to_scores, centre, *moves)
        return to_scores @ (means - centre[:, None]), covariances

    def score_table(self, name: str) -> tuple[pd.DataFrame, Floats]:
        means, covariances = self.scores(name)
        sds = np.sqrt(np.maximum(np.einsum("llu->lu", covariances), 0))
        ours = {f"{stem}_{n}": row for stem, rows in (("score", means), ("sd", sds)) for n, row in enumerate(rows, 1)}
        labels = [(plate.name, labels) for plate, labels in self._graph.rows.labels(name)]
        return frame_of(ours, before=labels), np.moveaxis(covariances, -1, 0)

    def fitted_table(self, new: bool = False) -> pd.DataFrame:
        """With `new`, it has intervals for new observations too."""
        graph = self._graph
        data, table = graph.data, graph.data.table.frame
        targets = [graph.rows.bindings[place].statement.target for place in graph.rows.observed]
        variables = [column for target in targets for column in data.sources[target]]
        rows = np.tile(np.arange(len(table)), len(variables))
        given = [
            (name, table[name].array.take(rows)) for name in dict.fromkeys([*data.ids, *data.sources.get(TIME, ())])
        ]
        shown = [EVERY if own.standing_for is None else own.standing_for for own in graph.rows.observations.values()]
        values = np.concatenate([data.numbers[target][own] for target, own in zip(targets, shown, strict=True)])
        bands = np.hstack(
            [self._band(place, new)[:, own] for place, own in zip(graph.rows.observed, shown, strict=True)]
        )
        ours = dict(zip(("fitted", "lower", "upper", "new_lower", "new_upper"), bands, strict=False))
        if len(variables) == 1:
            return frame_of(ours, before=[*given, (variables[0], values)])
        return frame_of({STACKED: pd.Index(variables).repeat(len(table)), VALUE: values, **ours}, before=given)

    def _fragment(self, place: int) -> type[Observed]:
        fragment = self._graph.rows.bindings[place].fragment
        assert issubclass(fragment, Observed)
        return fragment

    def _predicted(self, place: int) -> tuple[Items, Floats, Floats]:
        """The rows that have every covariate, and the predictor's mean and variance in them."""
        graph, items = self._graph, self._graph.rows.observed[place]
        if not issubclass(self._fragment(place), Likelihood):
            return EVERY, np.zeros(1), np.zeros(1)
        if isinstance(items, slice):
            predictor = graph.likelihoods[place].predictor
        else:
            terms = graph.schedule.terms(graph.rows.bindings[place])
            knowns = {*(term.factor for term in terms), *graph.rows.arguments(place)}
            items = np.flatnonzero(
                np.isfinite(sum((graph.rows.evaluate(k, EVERY) for k in knowns), np.zeros(graph.data.size)))
            )
            if not len(items):
                return items, np.zeros(0), np.zeros(0)
            predictor = Wiring(graph.rows, graph.layout, graph.scales, place, items).predictor()
        mean, variance = predictor.moments(self._q)
        if self._root is not None and self._root.size:
            variance = self._linearized.row_variances(predictor, self._root)
        return items, mean + predictor.offset, variance

    @property
    def verdicts(self) -> dict[str, Verdict]:
        rows = self._graph.rows
        return {rows.bindings[place].statement.target: self.verdict(place) for place in rows.observed}

    def verdict(self, place: int) -> Verdict:
        """The training data's; or, if it is not yet known, that of these rows."""
        binding, fragment = self._graph.rows.bindings[place], self._fragment(place)
        if (settled := self._brief.verdicts.get(binding.statement.target)) is not None:
            return Verdict(*settled)
        items, mean = self._graph.rows.observed[place], np.zeros(1)
        if not hasattr(fragment, "formula"):  # only a formula needs to see rows
            return fragment.verdict(mean, {}, ())
        if not self._graph.counts[place]:
            items, mean, _ = self._predicted(place)
            if not len(mean):
                return Verdict()
        elif likelihood := self._graph.likelihoods.get(place):
            mean = likelihood.predictor.moments(self._q)[0] + likelihood.predictor.offset
        known = self._ports(place, items)
        samples = {OBSERVED: known.pop(OBSERVED)}
        varying = [values for values in (mean, *known.values()) if len(values) > 1] or [mean]
        ranks = np.linspace(0, len(varying[0]) - 1, _EXAMINED).astype(int)
        rows = np.unique([np.argsort(values)[ranks] for values in varying])
        learned = [name for name in known if binding.arguments[name].latents]
        known = {name: part(values, rows) for name, values in known.items()}
        return fragment.verdict(part(mean, rows) + np.zeros(len(rows)), known | samples, learned)

    def _band(self, place: int, new: bool) -> Floats:
        """The mean response and its intervals in every row; NaN where a covariate is missing."""
        fragment, (items, mean, variance) = self._fragment(place), self._predicted(place)
        band, known = np.full((3 + 2 * new, self._graph.data.size), np.nan), self._ports(place, items)
        unexposed = self._graph.rows.observations[place].unexposed
        verdict = self.verdict(place) if len(mean) else None
        if verdict is None or verdict.doubt:
            return band if unexposed is None else np.where(unexposed, 0.0, band)
        found = {} if verdict.support is None else {SUPPORT: np.array(verdict.support)}
        known |= found
        with np.errstate(all="ignore"):
            if issubclass(fragment, Likelihood):
                fitted = fragment.mean_response(mean, variance, known)
                ends = [fragment.response(mean + side * Z95 * np.sqrt(variance), known) for side in (-1, 1)]
            else:
                fitted = fragment.response(mean, known)
                ends = [fragment.response(mean, self._ports(place, items, level) | found) for level in (0.025, 0.975)]
            lower, upper = np.minimum(*ends), np.maximum(*ends)
            # Through a link, a very uncertain response's mean is ruled by a far tail, and can leave the interval.
            band[0, items], band[1, items], band[2, items] = np.clip(fitted, lower, upper), lower, upper
            if new and (distribution := fragment.distribution(mean, known)) is not None:
                centre = fragment.response(mean, known)
                for row, level, end in ((3, 0.025, lower), (4, 0.975, upper)):  # the two distances add in squares
                    limit = centre + np.sign(level - 0.5) * np.hypot(distribution.ppf(level) - centre, end - centre)
                    band[row, items] = np.clip(
                        np.round(limit) if hasattr(distribution, "logpmf") else limit, *distribution.support()
                    )
        return band if unexposed is None else np.where(unexposed, 0.0, band)

    def log_densities(self, place: int, values: Floats) -> Floats:
        """The log predictive density of a value for each row."""
        fragment, (items, mean, variance) = self._fragment(place), self._predicted(place)
        known, logs = self._ports(place, items), np.full(len(values), np.nan)
        with np.errstate(all="ignore"):
            logs[items] = fragment.log_predictive(values[items], mean, variance, known)
        return logs

    def _ports(self, place: int, items: Items, level: float | None = None) -> dict[str, Any]:
        """Each port but the predictor, with its variable at a quantile, or else at its mean if it has one."""
        graph = self._graph
        binding = graph.rows.bindings[place]
        values = {OBSERVED: self._brief.samples[binding.statement.target]}
        for name, argument in binding.arguments.items():
            if argument.port.kind is not Kind.PREDICTOR:
                monomial, factor = next(iter(argument.elements[0]), ((), ZERO))
                values[name] = graph.rows.evaluate(factor, items, lambda chosen: graph.constants[chosen])
                for latent, exponent in monomial:
                    density = self._q[latent.name]
                    mean = density.moments()[0]
                    point = (
                        density.quantile(level) if level else np.where(np.isfinite(mean), mean, density.quantile(0.5))
                    )
                    values[name] = (
                        values[name]
                        * graph.rows.copies(latent.name).at(items).spread(point[latent.element]) ** exponent
                    )
        return values

    def parameter(self, name: str) -> tuple[list[Any], Floats, Floats]:
        """The labels, means and sds of a random effect or another variable of a curve's own."""
        if name in self._graph.layout.positions:
            mean, covariances = self.scores(name)
            sd = np.sqrt(np.maximum(np.einsum("llu->lu", covariances), 0))
        else:
            mean, sd = self._q[name].moments()
        return copy_labels(self._graph, name), mean, sd


def copy_labels(graph: BoundGraph, name: str) -> list[Any]:
    columns = [labels.tolist() for _, labels in graph.rows.labels(name)]
    return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
