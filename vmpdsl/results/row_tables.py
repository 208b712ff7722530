"""The tables with a row for each curve or each observation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import TIME, VALUE
from vmpdsl.data.dataset import STACKED
from vmpdsl.engine.rows import EVERY, Items
from vmpdsl.engine.wiring import Wiring
from vmpdsl.fragments.likelihood import Likelihood, Observed
from vmpdsl.fragments.means import OBSERVED
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.known import ZERO
from vmpdsl.results.curves import Z95
from vmpdsl.results.frames import frame_of
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.posterior import Posterior


def score_table(posterior: Posterior, decomposition: Decomposition) -> pd.DataFrame:
    sds = np.sqrt(np.maximum(np.einsum("llu->lu", decomposition.covariances), 0))
    ours = {
        f"{stem}_{n}": row
        for stem, rows in (("score", decomposition.means), ("sd", sds))
        for n, row in enumerate(rows, 1)
    }
    return frame_of(
        ours, before=[(plate.name, labels) for plate, labels in posterior.graph.rows.labels(decomposition.scores)]
    )


def fitted_table(posterior: Posterior) -> pd.DataFrame:
    graph = posterior.graph
    data, table = graph.data, graph.data.table.frame
    targets = [graph.rows.bindings[place].statement.target for place in graph.rows.observed]
    variables = [column for target in targets for column in data.sources[target]]
    rows = np.tile(np.arange(len(table)), len(variables))
    given = [(name, table[name].array.take(rows)) for name in dict.fromkeys([*data.ids, *data.sources.get(TIME, ())])]
    values = np.concatenate([data.numbers[target] for target in targets])
    bands = np.hstack([_band(posterior, place) for place in graph.rows.observed])
    ours = dict(zip(("fitted", "lower", "upper"), bands, strict=True))
    if len(variables) == 1:
        return frame_of(ours, before=[*given, (variables[0], values)])
    return frame_of({STACKED: pd.Index(variables).repeat(len(table)), VALUE: values, **ours}, before=given)


def _band(posterior: Posterior, place: int) -> Floats:
    """The mean response and its interval in every row; NaN where a covariate is missing."""
    graph = posterior.graph
    fragment, items = graph.fragments[place], graph.rows.observed[place]
    assert isinstance(fragment, Observed)
    band = np.full((3, graph.data.size), np.nan)
    if not isinstance(fragment, Likelihood):
        fitted, *ends = (
            fragment.response(np.zeros(1), port_values(posterior, place, EVERY, level))
            for level in (None, 0.025, 0.975)
        )
        band[0], band[1], band[2] = fitted, np.minimum(*ends), np.maximum(*ends)
        return band
    predictor = fragment.predictor
    if items is not EVERY:
        terms = graph.schedule.terms(graph.rows.bindings[place])
        knowns = {
            known for term in terms for known in (term.factor, term.coefficient and term.coefficient.argument) if known
        }
        items = np.flatnonzero(
            np.isfinite(sum((graph.rows.evaluate(known, EVERY) for known in knowns), np.zeros(graph.data.size)))
        )
        predictor = Wiring(graph.rows, graph.layout, graph.scales, place, items).predictor()
    mean, variance = predictor.moments(posterior.q)
    mean, width, known = mean + predictor.offset, Z95 * np.sqrt(variance), port_values(posterior, place, items)
    with np.errstate(over="ignore"):
        ends = [fragment.response(mean + side * width, known) for side in (-1, 1)]
        lower, upper = np.minimum(*ends), np.maximum(*ends)
        # Through a link, a very uncertain response's mean is ruled by a far tail, and can leave the interval.
        band[:, items] = np.clip(fragment.mean_response(mean, variance, known), lower, upper), lower, upper
    return band


def port_values(posterior: Posterior, place: int, items: Items, level: float | None = None) -> dict[str, Floats]:
    """Each port but the predictor, with its variable at a quantile, or else at its mean if it has one."""
    graph = posterior.graph
    binding = graph.rows.bindings[place]
    values = {OBSERVED: graph.data.numbers[binding.statement.target][graph.rows.observed[place]]}
    for name, argument in binding.arguments.items():
        if argument.port.kind is not Kind.PREDICTOR:
            monomial, factor = next(iter(argument.elements[0]), ((), ZERO))
            values[name] = graph.rows.evaluate(factor, items, lambda chosen: graph.constants[chosen])
            for latent, exponent in monomial:
                density = posterior.q[latent.name]
                mean = density.moments()[0]
                point = density.quantile(level) if level else np.where(np.isfinite(mean), mean, density.quantile(0.5))
                values[name] = (
                    values[name] * graph.rows.copies(latent.name).at(items).spread(point[latent.element]) ** exponent
                )
    return values
