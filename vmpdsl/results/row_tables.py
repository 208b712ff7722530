"""The tables with a row for each curve or each observation."""

from __future__ import annotations

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import TIME, VALUE
from vmpdsl.data.dataset import STACKED
from vmpdsl.engine.rows import EVERY
from vmpdsl.engine.wiring import Wiring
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
    likelihood, items = graph.likelihoods[place], graph.rows.observed[place]
    predictor = likelihood.predictor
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
    mean, width, known = mean + predictor.offset, Z95 * np.sqrt(variance), graph.scales.known_ports(place, items)
    band = np.full((3, graph.data.size), np.nan)
    with np.errstate(over="ignore"):
        fitted = likelihood.mean_response(mean, variance, known)
        # Through a link, a very uncertain response's mean is ruled by a far tail, and can leave the interval.
        lower, upper = (likelihood.response(mean + side * width, known) for side in (-1, 1))
    band[:, items] = np.clip(fitted, lower, upper), lower, upper
    return band
