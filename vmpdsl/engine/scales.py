"""How large each variable can be expected to be, judging by the data.

Vague priors and the start are set from these sizes, so results do not depend on units. The data's
mean is carried by one coefficient's *origin*, outside q, so that sums of squares do not cancel.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from graphlib import TopologicalSorter

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.schedule import Term
from vmpdsl.engine.centring import Centring
from vmpdsl.engine.rows import Items, Rows
from vmpdsl.errors import Error
from vmpdsl.fragments.likelihood import Likelihood, Observed
from vmpdsl.fragments.ports import Kind
from vmpdsl.grouping import Grouping
from vmpdsl.language.known import ONE, ZERO, Known

VAGUE_SPREAD = 1e5  # an undefined A, in units of the variable's size
_VAGUE_LINE = 100.0  # the sd of a spline's unpenalized coefficients, likewise
_LINKED_LINE = 5.0  # and on a log or log-odds scale, where it keeps separated data in bounds
_RANGE = 1e60  # data beyond this size, or below its reciprocal, would overflow in the updates


class Scales:
    def __init__(self, rows: Rows, centring: Centring) -> None:
        self._rows, self._variables, self.centring = rows, rows.schedule.spec.variables, centring
        self._stacked = rows.data.plates[rows.data.stacked] if rows.data.stacked else None
        self.working: dict[int, Floats] = {}  # each factor's data, on its predictor's scale
        self.spread: dict[int, Floats] = {}  # and their sd, for each stacked column
        self.size: dict[str, Floats] = {}  # (elements, copies): a typical sd, or the sd that a variance stands for
        self.reach: dict[str, Floats] = {}  # the same, allowing for origins far from zero
        self.origin: dict[str, Floats] = {}
        self.line: dict[str, float] = {}  # for each function, its unpenalized coefficients' sd over its reach
        for place in rows.observed:
            self._from_data(place)
        priors = {b.statement.target: b for b in rows.bindings if not b.statement.observed}
        parents = {name: [edge.variable for edge in binding.edges] for name, binding in priors.items()}
        for name in reversed(list(TopologicalSorter(parents).static_order())):
            self._from_prior(priors[name])

    def known_ports(self, place: int, items: Items) -> dict[str, Floats]:
        """A factor's arguments that are data or numbers, by port."""
        arguments = self._rows.bindings[place].arguments
        return {
            name: self._rows.evaluate(
                argument.elements[0].known or ZERO,
                items,
                lambda _: VAGUE_SPREAD * self.spread.get(place, np.ones(1)).max(),
            )
            for name, argument in arguments.items()
            if argument.port.kind is Kind.KNOWN
        }

    def _from_data(self, place: int) -> None:
        rows = self._rows
        binding, items = rows.bindings[place], rows.observed[place]
        fragment, target = binding.fragment, binding.statement.target
        assert issubclass(fragment, Observed)
        values, known = rows.data.numbers[target][items], self.known_ports(place, items)
        if not (supported := fragment.supports(values, known)).all():
            row = int(supported.argmin())
            cause = f"{values[row]:g} is not a value that {fragment.name} can take, which is {fragment.support}"
            raise Error(
                f"{rows.data.place(rows.number(items, row), target)}: {cause}. Correct it, or choose another family."
            )
        terms = rows.schedule.terms(binding)
        parts = rows.crossing((self._stacked,) if self._stacked else ()).at(items)
        in_data_units = not issubclass(fragment, Likelihood) or fragment.in_data_units
        for name in (term.coefficient.name for term in terms if term.coefficient):
            self.line[name] = max(self.line.get(name, 0), _VAGUE_LINE if in_data_units else _LINKED_LINE)
        host, memory = self._host(terms), rows.memory
        if not memory.frozen:
            self._check_varies(binding, terms, values, parts.codes, parts.count)
            self.working[place] = _working(fragment, values, known, parts)
            self._measure(place, parts, host, in_data_units)
        centre, spread = memory.numbers[f"moments {place}"]
        self.spread[place] = spread
        if host is not None:
            origin = memory.numbers[f"origin {host.name}"]
            self.origin[host.name] = origin[:, rows.trained_copies(host.name)] if memory.frozen else origin
        carried = np.hypot(spread, centre)  # what the coefficients must reach, from their priors' centres
        if host is not None and host.argument is not None:
            carried = spread if self._stacked in rows.plates(host.name) else np.hypot(spread, centre - centre.mean())
        self._from_terms(place, terms, spread, carried)
        for argument in binding.arguments.values():
            if argument.port.kind is not Kind.PREDICTOR:
                for monomial, factor in argument.elements[0]:
                    for latent, _ in monomial:
                        sd = (
                            np.ones(1)
                            if argument.port.kind is Kind.SHAPE
                            else spread / np.sqrt(self._typical(target, factor, items))
                        )
                        self._note(latent, self._by_copy(latent.name, sd))

    def _measure(self, place: int, parts: Grouping, host: Latent | None, in_data_units: bool) -> None:
        """The mean and sd of each stacked column less its offset, and the mean for each copy of the host."""
        rows, items = self._rows, self._rows.observed[place]
        offsets = [
            term.factor for term in rows.schedule.terms(rows.bindings[place]) if not (term.score or term.coefficient)
        ]
        values = self.working[place] - sum(rows.finite(offset, items) for offset in offsets)
        centre = parts.sum(values) / parts.sizes
        spread = (
            np.sqrt(parts.sum((values - parts.spread(centre)) ** 2) / parts.sizes)
            if in_data_units
            else np.ones(parts.count)
        )
        rows.memory.recall(
            f"moments {place}", lambda: (centre, np.where(spread > 0, spread, np.where(centre == 0, 1, np.abs(centre))))
        )
        if host is not None:
            copies = rows.copies(host.name).at(items)
            origin = np.zeros((self._variables[host.name].length, copies.count))
            origin[host.element] = np.where(
                copies.sizes, copies.sum(values) / np.maximum(copies.sizes, 1), centre.mean()
            )
            rows.memory.recall(f"origin {host.name}", lambda: origin)

    def _check_varies(self, binding: Binding, terms: list[Term], values: Floats, parts: Floats, count: int) -> None:
        data = self._rows.data
        needs_spread = self._rows.schedule.spec.chosen or any(t.coefficient and t.coefficient.argument for t in terms)
        for part in range(count):
            own = values if count == 1 else values[parts == part]
            column = data.sources[binding.statement.target][part]
            low, high = own.min(), own.max()
            if low == high and needs_spread:
                raise Error(
                    f"{data.table.name}: column '{column}' is constant: every value is {low:g}. There is no variation"
                    " to model."
                )
            if max(-low, high) > _RANGE or 0 < high - low < 1 / _RANGE:
                raise Error(
                    f"{data.table.name}: the size of column '{column}' is not between {1 / _RANGE:g} and {_RANGE:g}."
                    " Change its units."
                )

    def _host(self, terms: list[Term]) -> Latent | None:
        """The first function with no multiplier, or else the first such number."""
        schedule = self._rows.schedule
        everywhere = [term for binding in self._rows.bindings for term in schedule.terms(binding)]
        loaded = {(t.coefficient.name, t.coefficient.element) for t in everywhere if t.coefficient and t.score}
        hosts = [
            t.coefficient
            for t in terms
            if t.coefficient and t.factor == ONE and (t.coefficient.name, t.coefficient.element) not in loaded
        ]
        return min(hosts, key=lambda host: host.argument is None, default=None)

    def _from_terms(self, place: int, terms: list[Term], spread: Floats, carried: Floats) -> None:
        def measure(factor: Known) -> tuple[float, float]:
            x = self._rows.finite(factor, self._rows.observed[place])
            return abs(x.mean()) if len(x) > 1 else 0.0, x.std() or abs(x[0]) or 1.0

        terms = [replace(term, factor=self.centring.multiplier(term)) for term in terms]
        measured = {
            t.factor: self._rows.memory.recall(f"multiplier {place} {t.factor}", partial(measure, t.factor))
            for t in terms
        }
        sds = {factor: sd for factor, (_, sd) in measured.items()}
        remoteness = 1 + sum(mean / sd for mean, sd in measured.values())
        for term in terms:
            if (latent := term.coefficient or term.score) is not None:
                size, reach = (self._by_copy(latent.name, y / sds[term.factor]) for y in (spread, carried))
                self._note(latent, size, reach * (1 if term.coefficient and term.score else remoteness))
            if term.coefficient and term.score:
                self._note(term.score, np.ones(1))

    def _from_prior(self, binding: Binding) -> None:
        rows, target = self._rows, binding.statement.target
        self._note(Latent(target, 0, None, binding.statement.draw.span), np.zeros(1))
        for sizes in (self.size[target], self.reach[target]):  # an element that no predictor uses
            sizes[sizes == 0] = sizes.max() or 1.0
        for argument in binding.arguments.values():
            for element, polynomial in zip(
                range(len(self.size[target]))[argument.port.elements], argument.elements, strict=False
            ):
                for monomial, written in polynomial:
                    is_mean = argument.port.kind is Kind.MEAN
                    factor = self.centring.multiplier(rows.schedule.term(monomial, written)) if is_mean else written
                    for latent, _ in monomial:
                        typical = self._typical(target, factor, rows.representatives(target, factor))
                        sizes = np.zeros((2, rows.copies(latent.name).count))
                        parents = rows.copies(latent.name).codes[rows.copies(target).member]
                        for own, child in zip(sizes, (self.size, self.reach if is_mean else self.size), strict=True):
                            np.maximum.at(
                                own, parents, child[target][element] / (typical if is_mean else np.sqrt(typical))
                            )
                        is_matrix = len(self._variables[latent.name].shape) == 2
                        self._note(Latent(latent.name, element, None, latent.span) if is_matrix else latent, *sizes)

    def _typical(self, target: str, factor: Known, items: Items) -> float:
        def measure() -> float:
            return float(np.sqrt(np.mean(self._rows.finite(factor, items, lambda _: 1.0) ** 2))) or 1.0

        return float(self._rows.memory.recall(f"typical {target} {factor}", measure))

    def _by_copy(self, name: str, by_column: Floats) -> Floats:
        if len(by_column) > 1 and self._stacked in self._rows.plates(name):
            assert self._stacked is not None
            return by_column[self._stacked.rows.codes[self._rows.copies(name).member]]
        return by_column.max(keepdims=True)

    def _note(self, latent: Latent, size: Floats, reach: Floats | None = None) -> None:
        shape = (self._variables[latent.name].length, self._rows.copies(latent.name).count)
        for sizes, value in ((self.size, size), (self.reach, size if reach is None else reach)):
            row = sizes.setdefault(latent.name, np.zeros(shape))[latent.element]
            np.maximum(row, value, out=row)


def _working(fragment: type[Observed], values: Floats, known: dict[str, Floats], parts: Grouping) -> Floats:
    if not issubclass(fragment, Likelihood):
        return values
    if parts.count == 1:
        return fragment.working(values, known)
    working = np.empty(len(values))
    for own in (parts.codes == part for part in range(parts.count)):
        working[own] = fragment.working(values[own], {name: v[own] if len(v) > 1 else v for name, v in known.items()})
    return working
