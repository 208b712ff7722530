"""How large each variable can be expected to be, judging by the data.

Vague priors and the start are set from these sizes, so results do not depend on units. With s the sd of the data on
the predictor's scale, the rules are those of dimensional analysis:

    a coefficient b in  x b     has the size  s / sd(x)
    a score that multiplies b   has the size  1, so that b carries the scale
    a variance v in  w v        stands for the sd  s / √rms(w)

and a prior passes its target's size on to its own variables in the same way. The data's mean is carried by one
variable's *origin*, which is kept outside q so that sums of squares do not cancel.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from graphlib import TopologicalSorter

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.bases.base import Basis
from vmpdsl.binding.centring import Centring
from vmpdsl.binding.rows import Rows
from vmpdsl.binding.training import Measurements
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.families.base import INVERSE_G_WISHART, PROCESS
from vmpdsl.fragments.ports import Choose, Kind
from vmpdsl.language.known import ONE, Known

VAGUE_SPREAD = 1e5  # an undefined A, in sizes: so wide that the prior is flat in the sd wherever the data allow
_VAGUE_LINE = 100.0  # the prior sd of a spline's line, in sizes: wide, yet its square leaves digits to spare
_LINKED_LINE = 5.0  # the same behind a link, where e⁵ is already vast, and separated data need a bound


@dataclass(frozen=True, eq=False)
class Scales:
    """Each array for a variable is (elements, copies)."""

    spread: Mapping[int, Floats]  # s, for each factor on data and each of its stacked columns
    size: Mapping[str, Floats]
    reach: Mapping[str, Floats]  # the size, allowing for a mean or a covariate that is far from 0
    origin: Mapping[str, Floats]
    line: Mapping[str, float]  # for each function, the prior sd of its line over its reach


def measure(rows: Rows, centring: Centring, working: Mapping[int, Floats]) -> Measurements:
    """All that `scales_of` needs from the rows. `working` is each factor's data on its predictor's scale."""
    moments, origins, multipliers, typical = {}, {}, {}, {}
    for factor, items in rows.observed.items():
        terms, columns = rows.schedule.terms(rows.bindings[factor]), rows.stacked_columns.at(items)
        offsets = [rows.finite(term.multiplier, items) for term in terms if term.is_offset]
        values = working[factor] - sum(offsets) if offsets else working[factor]
        mean = columns.sum(values) / columns.sizes
        sd = np.ones(columns.count)
        if not rows.bindings[factor].is_linked:
            centred = values - columns.spread(mean)
            sd = np.sqrt(columns.dot(centred, centred) / columns.sizes)
        moments[factor] = np.array([mean, np.where(sd > 0, sd, np.where(mean == 0, 1, np.abs(mean)))])
        if (carrier := _carrier(rows.schedule, factor)) is not None and carrier.name not in origins:
            pooled = rows.crossing(
                tuple(plate for plate in rows.plates(carrier.name) if plate is not rows.data.classes)
            )
            groups, members = pooled.at(items), rows.copies(carrier.name).member  # every class has the same origin
            means = np.where(groups.sizes, groups.sum(values) / groups.sizes.clip(1), mean.mean())
            own = origins[carrier.name] = np.zeros((rows.schedule.spec.variables[carrier.name].length, len(members)))
            own[carrier.element] = means[pooled.at(members).codes]
        processes = rows.schedule.processes(rows.bindings[factor])
        for known in dict.fromkeys([*map(centring.multiplier, terms), *(own.multiplier for own in processes)]):
            x = rows.finite(known, items)
            multipliers[factor, str(known)] = np.array([abs(x.mean()) * (len(x) > 1), x.std() or abs(x[0]) or 1.0])
    for factor, binding in enumerate(rows.bindings):
        target = binding.statement.target
        for known in dict.fromkeys(known for *_, known in _others(rows.schedule, centring, binding)):
            items = rows.observed[factor] if factor in rows.observed else rows.representatives(target, known)
            typical[target, str(known)] = float(np.sqrt(np.mean(rows.finite(known, items, lambda _: 1.0) ** 2))) or 1.0
    return Measurements(moments, origins, multipliers, typical)


def _carrier(schedule: Schedule, factor: int) -> Latent | None:
    """The variable that carries the data's mean: the first function with no multiplier, or else such a number."""
    everywhere = [term for binding in schedule.bindings for term in schedule.terms(binding)]
    scored = {(t.coefficient.name, t.coefficient.element) for t in everywhere if t.coefficient and t.score}
    alone = [t.coefficient for t in schedule.terms(schedule.bindings[factor]) if t.coefficient and t.multiplier == ONE]
    alone = [x for x in alone if schedule.priors[x.name].fragment.family is not PROCESS]  # which has no free constant
    return min((x for x in alone if (x.name, x.element) not in scored), key=lambda x: not x.argument, default=None)


def _others(schedule: Schedule, centring: Centring, binding: Binding) -> Iterator[tuple[Kind, int, Latent, Known]]:
    """Each latent outside a predictor: its port's kind, the target's element that it is for, and its multiplier."""
    arguments = (own for port, own in binding.arguments.items() if port not in binding.seconds)
    for argument in (own for own in arguments if own.port.kind is not Kind.PREDICTOR):
        for element, polynomial in enumerate(argument.elements, argument.port.elements.start or 0):
            for monomial, known in polynomial:
                known = centring.multiplier(schedule.term(monomial, known))
                yield from ((_kind(schedule, argument.port.kind, x), element, x, known) for x, _ in monomial)


def _kind(schedule: Schedule, kind: Kind, latent: Latent) -> Kind:
    """A number that is not conjugate is taken as a variance if it has a variance's prior, and otherwise as pure."""
    is_variance = schedule.proof.graph.families[latent.name] is INVERSE_G_WISHART
    return (
        Kind.SHAPE
        if kind in (Kind.SIGNED, Kind.CUTS, Kind.SHARES) or (kind is Kind.POINTS and not is_variance)
        else kind
    )


def scales_of(rows: Rows, centring: Centring, measured: Measurements, bases: Mapping[str, Basis]) -> Scales:
    """From the data up through the priors. A variable that is used twice takes the larger size."""
    sizes, schedule = _Sizes(rows, centring, measured), rows.schedule
    line: dict[str, float] = {}
    for factor in rows.observed:
        sizes.from_data(factor)
        multiple = _LINKED_LINE if rows.bindings[factor].is_linked else _VAGUE_LINE
        for name in (term.coefficient.name for term in schedule.terms(rows.bindings[factor]) if term.coefficient):
            line[name] = max(line.get(name, 0), multiple)
    parents = {name: [edge.variable for edge in prior.edges] for name, prior in schedule.priors.items()}
    for name in reversed(list(TopologicalSorter(parents).static_order())):
        sizes.from_prior(schedule.priors[name], bases.get(name))
    spread = {factor: moments[1] for factor, moments in measured.moments.items()}
    return Scales(spread, sizes.size, sizes.reach, measured.origins, line)


class _Sizes:
    """Gathers `Scales.size` and `Scales.reach`."""

    def __init__(self, rows: Rows, centring: Centring, measured: Measurements) -> None:
        self._rows, self._centring, self._measured = rows, centring, measured
        variables = rows.schedule.spec.variables
        self.size = {name: np.zeros((own.length, rows.copies(name).count)) for name, own in variables.items()}
        self.reach = {name: zeros.copy() for name, zeros in self.size.items()}

    def from_data(self, factor: int) -> None:
        """A coefficient must reach the data's mean unless a function carries that, and far covariates add to it."""
        rows, binding = self._rows, self._rows.bindings[factor]
        (mean, sd), carrier = self._measured.moments[factor], _carrier(rows.schedule, factor)
        if carrier is not None and carrier.argument is not None:
            mean = (mean - mean.mean()) * (rows.stacked not in rows.plates(carrier.name))
        terms = {term: str(self._centring.multiplier(term)) for term in rows.schedule.terms(binding)}
        multipliers = {text: self._measured.multipliers[factor, text] for text in terms.values()}
        remoteness = 1 + sum(centre / width for centre, width in multipliers.values())
        for term, text in terms.items():
            if (latent := term.coefficient or term.score) is not None:
                reach = np.hypot(sd, mean) * (1 if term.coefficient and term.score else remoteness)
                self._note(latent, *(self._by_copy(latent, own / multipliers[text][1]) for own in (sd, reach)))
            if term.coefficient and term.score:
                self._note(term.score, 1.0, 1.0)
        for own in rows.schedule.processes(binding):
            latent = Latent(own.name, 0, own.argument, binding.statement.draw.span)
            by_copy = self._by_copy(latent, sd / np.hypot(*self._measured.multipliers[factor, str(own.multiplier)]))
            self._note(latent, by_copy, by_copy)
        for kind, _, latent, known in _others(rows.schedule, self._centring, binding):
            key = binding.statement.target, str(known)
            size = 1.0 if kind is Kind.SHAPE else self._by_copy(latent, sd / np.sqrt(self._measured.typical[key]))
            self._note(latent, size, size)

    def from_prior(self, binding: Binding, basis: Basis | None) -> None:
        """A function's shape is a pure number, or else a distance along its argument."""
        rows, target = self._rows, binding.statement.target
        for own in (self.size[target], self.reach[target]):  # an element that no predictor uses
            own[own == 0] = own.max() or 1.0
        for kind, element, latent, known in _others(rows.schedule, self._centring, binding):
            typical = self._measured.typical[target, str(known)]
            if basis is None and kind is Kind.SHAPE:
                self._note(latent, 1.0, 1.0)
                continue
            if basis is not None and kind is Kind.SHAPE:
                ports = (argument.port for argument in binding.arguments.values() if latent in argument.latents)
                unit = (basis.axes[0].width if next(ports).choose is Choose.WIDTH else 1.0) / typical
                self._note(latent, unit, unit)
                continue
            size, reach = self.size[target][element], self.reach[target][element]
            children = np.array([size, reach]) / typical if kind is Kind.MEAN else size / np.sqrt([[typical]] * 2)
            largest = np.zeros((rows.copies(latent.name).count, 2))
            np.maximum.at(largest, rows.copies(latent.name).codes[rows.copies(target).member], children.T)
            is_matrix = len(rows.schedule.spec.variables[latent.name].shape) == 2
            self._note(replace(latent, element=element) if is_matrix else latent, *largest.T)

    def _by_copy(self, latent: Latent, by_column: Floats) -> Floats:
        """Each copy's own column's value, or the largest if the variable serves them all."""
        if len(by_column) > 1 and self._rows.stacked in self._rows.plates(latent.name):
            return by_column[self._rows.stacked_columns.codes[self._rows.copies(latent.name).member]]
        return by_column.max(keepdims=True)

    def _note(self, latent: Latent, size: Floats | float, reach: Floats | float) -> None:
        for table, value in ((self.size, size), (self.reach, reach)):
            table[latent.name][latent.element] = np.maximum(table[latent.name][latent.element], value)
