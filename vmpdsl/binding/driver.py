"""Binds a schedule to a table, in order: rows, centres, scales, layout, and then each factor's edges."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.budget import check_memory
from vmpdsl.binding.centring import Centring
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.layout import Layout, choose_bases, lay_out
from vmpdsl.binding.rows import Rows
from vmpdsl.binding.scales import VAGUE_SPREAD, Scales, measure, scales_of
from vmpdsl.binding.training import Training
from vmpdsl.binding.wiring import Wiring
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.errors import Error, counted
from vmpdsl.fragments.base import Fragment
from vmpdsl.fragments.derived import DerivedResponse
from vmpdsl.fragments.likelihood import OBSERVED, Likelihood
from vmpdsl.fragments.ports import Kind
from vmpdsl.intake.dataset import Dataset
from vmpdsl.language.known import ZERO
from vmpdsl.predictor.processes import Linkage

_FEWEST_CURVES = 3  # two curves have one direction of variation, which says nothing of a population
_LARGEST = 1e60  # data beyond this size, or below its reciprocal, would overflow in the updates


def bind(
    schedule: Schedule, data: Dataset, distinct: Mapping[str, Floats] | None = None, is_centred: bool = True
) -> DataGraph:
    """The graph of the training data. `distinct` saves finding the arguments' values, if they are known."""
    rows, local = Rows(schedule, data), schedule.locality(data.stacked)
    _check_curves(rows)
    working = _working_values(rows)
    centring = Centring(rows, None if is_centred else {})
    measured = measure(rows, centring, working)
    if distinct is None:
        distinct = rows.distinct()
    bases, periods = choose_bases(rows, distinct)
    layout = lay_out(rows, bases)
    responses = {factor: rows.bindings[factor].on_data for factor in rows.observations}
    training = Training(
        levels=dict(data.levels),
        labels={name: rows.keys(name) for name, node in schedule.node_of.items() if node.name not in local.nodes},
        index=dict(layout.index),
        bases=bases,
        periods=periods,
        once=tuple(rows.target(factor) for factor, own in rows.observations.items() if own.once_for),
        samples={rows.target(n): own.samples(rows.values(n)) for n, own in responses.items() if own.uses_samples},
        centres=centring.centres,
        measurements=measured,
    )
    scales = scales_of(rows, centring, measured, bases)
    fragments, constants = _wire(rows, layout, centring, scales, training, range(len(rows.bindings)))
    return DataGraph(
        schedule, layout, local, fragments, False, rows, centring, scales, training, constants, working, distinct
    )


def bind_part(schedule: Schedule, data: Dataset, training: Training) -> DataGraph:
    """The graph of some curves alone, in the terms that the training data settled."""
    rows, local = Rows(schedule, data, training.once), schedule.locality(data.stacked)
    for factor in rows.observations:
        _checked_ports(rows, factor, training.samples.get(rows.target(factor)))
    centring, layout = Centring(rows, training.centres), lay_out(rows, training.bases)
    measured = training.measurements
    origins = {name: own[:, rows.trained_copies(name, training.labels)] for name, own in measured.origins.items()}
    scales = scales_of(rows, centring, replace(measured, origins=origins), training.bases)
    factors = [factor for factor in sorted(local.factors) if rows.counts.get(factor) != 0]
    fragments, constants = _wire(rows, layout, centring, scales, training, factors)
    return DataGraph(schedule, layout, local, fragments, True, rows, centring, scales, training, constants, {}, {})


def _wire(
    rows: Rows, layout: Layout, centring: Centring, scales: Scales, training: Training, factors: Iterable[int]
) -> tuple[dict[int, Fragment], dict[str, float]]:
    """Some factors' fragments, and every constant that has one value throughout them."""
    check_memory(rows, layout)
    fragments, chosen = dict[int, Fragment](), {name: {period} for name, period in training.periods.items()}
    linkages: dict[str, Linkage] = {}
    for factor in sorted(factors, key=lambda factor: factor not in rows.observed):
        if rows.bindings[factor].statement.serves:
            continue
        wiring = Wiring(rows, layout, centring, scales, factor, linkages=linkages)
        fragments |= wiring.fragments(training.samples.get(rows.target(factor)))
        for name, values in wiring.chosen.items():
            chosen.setdefault(name, set()).update(values)
    constants = {**rows.schedule.spec.constants, **{name: min(v) for name, v in chosen.items() if len(v) == 1}}
    return dict(sorted(fragments.items())), constants


def _check_curves(rows: Rows) -> None:
    if rows.schedule.classes and rows.data.stacked == "i":
        raise Error(f"{rows.data.table.name}: classes need curves to sort. Name the id column with --id.")
    for product in (product for product in rows.schedule.products if product.is_functional):
        variable = rows.schedule.spec.variables[product.scores]
        count, needed = int(rows.informed(product.scores).sum()), max(_FEWEST_CURVES, variable.length + 1)
        if count < needed:
            plates = " and ".join(f"'{plate.name}'" for plate in rows.plates(product.scores))
            fewer = f", or set at most {count - 1} components" * (count >= _FEWEST_CURVES)
            raise Error(
                f"{rows.data.table.name}: too few curves: {counted(count, 'curve')} with values by {plates},"
                f" and '{variable}' needs at least {needed}. Check the id column{fewer}."
            )


def _checked_ports(rows: Rows, factor: int, samples: Floats | None = None) -> dict[str, Floats]:
    """A factor's arguments that are data or numbers, once its data are found to be values that it can take."""
    binding, items, values = rows.bindings[factor], rows.observed[factor], rows.values(factor)
    known = {
        name: rows.evaluate(argument.elements[0].known or ZERO, items, lambda _: VAGUE_SPREAD)
        for name, argument in binding.arguments.items()
        if argument.port.kind is Kind.KNOWN
    }
    if not (
        supported := binding.on_data.supports(values, known if samples is None else known | {OBSERVED: samples})
    ).all():
        item = int(supported.argmin())
        raise Error(
            f"{rows.data.place(rows.number(items, item), binding.statement.target)}: {values[item]:g} is not a value"
            f" that {binding.on_data.name} can take, which is {binding.on_data.support}. Correct it, or choose another"
            " family."
        )
    return known


def _working_values(rows: Rows) -> dict[int, Floats]:
    """A second predictor's are one constant."""
    found = {}
    for factor in rows.observations:
        binding, known = rows.bindings[factor], _checked_ports(rows, factor)
        eta = found[factor] = _working(rows, factor, known)
        for port, second in binding.seconds.items():
            assert issubclass(binding.fragment, DerivedResponse)
            found[second] = np.full(len(eta), binding.fragment.best_log(port, rows.values(factor), eta, known))
    return found


def _working(rows: Rows, factor: int, known: Mapping[str, Floats]) -> Floats:
    """A factor's data on its predictor's scale, roughly. Each stacked column is taken on its own."""
    binding, values, columns = (
        rows.bindings[factor],
        rows.values(factor),
        rows.stacked_columns.at(rows.observed[factor]),
    )
    terms, working = rows.schedule.terms(binding), np.empty(len(values))
    needs_spread = bool(rows.schedule.spec.chosen) or any(t.coefficient and t.coefficient.argument for t in terms)
    for number, column in enumerate(rows.data.sources[binding.statement.target]):
        own = slice(None) if columns.count == 1 else columns.codes == number
        _check_range(values[own], f"{rows.data.table.name}: column '{column}'", needs_spread)
        if not issubclass(binding.fragment, Likelihood):
            continue
        part = binding.fragment.working(values[own], {name: x[own] if len(x) > 1 else x for name, x in known.items()})
        if columns.count == 1:
            return part
        working[own] = part
    return working if issubclass(binding.fragment, Likelihood) else values


def _check_range(values: Floats, column: str, needs_spread: bool) -> None:
    low, high = values.min(), values.max()
    if low == high and needs_spread:
        raise Error(f"{column} is constant: every value is {low:g}. There is no variation to model.")
    if max(-low, high) > _LARGEST or 0 < high - low < 1 / _LARGEST:
        raise Error(f"{column} has a size that is not between {1 / _LARGEST:g} and {_LARGEST:g}. Change its units.")
