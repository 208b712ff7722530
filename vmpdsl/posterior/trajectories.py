"""All that is needed to give each curve's predictor at any time: η(t) = offset(t) + c(t)ᵀv.

Here c(t) is a row of the design, and v belongs to the curve's cell. It has what the scores and the coefficients make,
and any processes. Only a band of Cov(v) is kept, as only a few entries of c(t) are not zero.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.base import Basis
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.spec import TIME
from vmpdsl.fragments.likelihood import OBSERVED, SUPPORT, Likelihood, Observed
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.known import ZERO, Known
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.lazy import Lacking
from vmpdsl.posterior.roster import constant_rows, curves_of, has_any, id_plates, ids_at
from vmpdsl.predictor.predictor import Predictor


class Columns(NamedTuple):
    """Some of c(t): a multiplier times a basis at an argument, or the multiplier alone."""

    multiplier: Known
    basis: Basis | None = None
    argument: Known | None = None


@dataclass(frozen=True, eq=False)
class Trajectories:
    """Some curves of one observed column. The posterior of v is a mixture, over variances or latent classes."""

    variable: Any
    factor: int
    is_linear: bool  # whether the mean response is η itself
    ids: pd.DataFrame
    covariates: dict[str, Floats]  # by the spec's names, with a value for each curve or one for all
    ports: dict[str, Floats]  # the response's other arguments, likewise
    offset: Known
    origins: Floats  # what each curve's offset has besides
    blocks: list[Columns]
    entry: Ints  # the row of `covariances` for each pair of columns
    weights: Floats  # (components,), or with latent classes (components, curves)
    means: Floats  # (components, columns, curves)
    covariances: Floats  # (components, entries, curves)

    @property
    def count(self) -> int:
        """Of the curves. With no id columns there is one."""
        return self.means.shape[-1]

    def take(self, curves: Ints | slice) -> Trajectories:
        def own(values: Floats) -> Floats:
            return values[curves] if len(values) > 1 else values

        return replace(
            self,
            ids=self.ids.iloc[curves],
            covariates={name: own(values) for name, values in self.covariates.items()},
            ports={name: x if name in (OBSERVED, SUPPORT) else own(x) for name, x in self.ports.items()},
            origins=own(self.origins),
            weights=self.weights[:, curves] if self.weights.ndim > 1 else self.weights,
            means=self.means[..., curves],
            covariances=self.covariances[..., curves],
        )


Kept = list[Trajectories] | Lacking


def trajectories(curves: Curves, brief: Brief, outermost: Collection[str] | None = None) -> Kept:
    """For each observed column that follows the time. Given some levels of the first id column, of those alone."""
    graph, found = curves.graph, list[Trajectories]()
    if not (factors := [n for n in graph.rows.observations if TIME in _columns(graph, n, Kind.PREDICTOR)]):
        return Lacking("this model's mean does not depend on a time, so it has no curves. See fitted, or predict.")
    is_wanted = None if outermost is None else has_any(graph.data, outermost)
    if is_wanted is not None and not is_wanted.any():
        return found
    for factor in factors:
        if lacking := _obstacle(graph, factor, brief):
            return lacking
        found += _of_factor(curves, brief, factor, is_wanted)
    return found


def _columns(graph: DataGraph, factor: int, kind: Kind | None) -> list[str]:
    return list(dict.fromkeys(name for known, _ in graph.rows.bindings[factor].knowns(kind) for name in known.columns))


def _is_linear(fragment: type[Observed]) -> bool:
    return fragment.response.__func__ is Observed.response.__func__  # type: ignore[attr-defined]


def _obstacle(graph: DataGraph, factor: int, brief: Brief) -> Lacking | None:
    binding, data = graph.rows.bindings[factor], graph.data
    if doubt := brief.verdicts[binding.statement.target].doubt:
        return Lacking(f"there are no fitted curves, as {doubt}. See the fit's mean and eigenfunctions.")
    needed = [name for name in _columns(graph, factor, Kind.PREDICTOR) if name != TIME]
    if not _is_linear(binding.on_data):
        others = (own for own in binding.arguments.values() if own.port.kind is not Kind.PREDICTOR)
        needed += [name for own in others for known in own.knowns for name in known.columns]
        needed += [name for second in binding.seconds.values() for name in _columns(graph, second, None)]
    for name in (name for name in needed if constant_rows(data, curves_of(graph), name) is None):
        return Lacking(
            f"'{data.source(name)}' changes along a curve, so the curve is not known between its rows. Give predict"
            f" the curve's rows, and more with the time and '{data.source(name)}' that you want and no value."
        )
    return None


def _of_factor(curves: Curves, brief: Brief, factor: int, is_wanted: Any) -> Iterator[Trajectories]:
    graph, rows, data = curves.graph, curves.graph.rows, curves.graph.data
    binding, target = rows.bindings[factor], rows.target(factor)
    assert issubclass(binding.fragment, Likelihood)
    components = [(weight, own.cells(factor, root)) for weight, own, root in curves.components(brief)]
    if (first := components[0][1]) is None:
        return
    predictor, items = first.predictor, np.arange(data.size)[first.items]
    offset = sum((term.multiplier for term in graph.schedule.terms(binding) if term.is_offset), ZERO)
    support = brief.verdicts[target].support
    for number, variable in enumerate(data.sources[target]):
        is_own = rows.stacked_columns.codes[items] == number
        if is_wanted is not None:
            is_own &= is_wanted[id_plates(data)[0].rows.codes[items]]
        if not len(own := np.flatnonzero(is_own)):
            continue
        chosen = own[curves_of(graph).at(items[own]).compact().member]  # one item of each curve
        members, cells = items[chosen], predictor.design.cells.codes[chosen]
        ports = curves.ports(factor, members) | ({} if support is None else {SUPPORT: np.array(support)})
        moments = [own.moments(cells) for _, own in components if own is not None]
        yield Trajectories(
            variable,
            factor,
            _is_linear(binding.on_data),
            ids_at(data, members),
            {name: data.numbers[name][members] for name in _columns(graph, factor, Kind.PREDICTOR) if name != TIME},
            {} if _is_linear(binding.on_data) else ports,
            offset,
            _origins(graph, factor, members),
            _blocks(graph, factor, predictor),
            np.minimum(predictor.whole.entry[:-1, :-1], predictor.whole.band),
            np.array([weight[members] if isinstance(weight, np.ndarray) else weight for weight, _ in components]),
            np.array([means for means, _ in moments]),
            np.array([covariances for _, covariances in moments]),
        )


def _origins(graph: DataGraph, factor: int, rows: Ints) -> Floats:
    """The data's mean in some rows, which the engine keeps outside q."""
    total, origins = np.zeros(len(rows)), graph.scales.origin
    for term in graph.rows.slotted(factor):
        if (latent := term.coefficient) and not term.score and latent.name in origins:
            multiplier = graph.rows.evaluate(graph.centring.multiplier(term), rows)
            total += multiplier * origins[latent.name][latent.element, graph.rows.copies(latent.name).codes[rows]]
    return total


def _blocks(graph: DataGraph, factor: int, predictor: Predictor) -> list[Columns]:
    """In the order of the whole design's."""
    bases, found = graph.training.bases, dict[int, Columns]()
    for term, slot in zip(graph.rows.slotted(factor), predictor.slots, strict=True):
        latent, multiplier = term.coefficient, graph.centring.multiplier(term)
        found[slot.block] = (
            Columns(multiplier, bases[latent.name], latent.argument)
            if latent and latent.argument
            else Columns(multiplier)
        )
    processes = graph.schedule.processes(graph.rows.bindings[factor])
    plain = [found[block] for block in sorted(found)]
    return [*plain, *(Columns(own.multiplier, bases[own.name], own.argument) for own in processes)]
