"""Where each variable lies in its node, and each function's basis."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from vmpdsl import limits
from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.base import Basis
from vmpdsl.bases.process import ProcessBasis
from vmpdsl.bases.splines import SplineBasis
from vmpdsl.bases.tensor import of_axes
from vmpdsl.binding.rows import EVERY, Rows
from vmpdsl.compiler.schedule import COEFFICIENTS, Schedule
from vmpdsl.errors import Error
from vmpdsl.families.base import PROCESS
from vmpdsl.families.nested import Level
from vmpdsl.grouping import Grouping
from vmpdsl.language.known import Known

_KNOTS_FOR_A_VALUE = 2  # scattered values fall closer than their average spacing, but seldom by much more than this
_FEWEST_KNOTS = 20  # even the sparsest curves show a correlation at this fineness, between them
_OTHER_AXIS = 10  # the usual first K
_DENSE_KNOTS = 60  # for a process whose work is cubic in them. An inner one, if there is one, takes what is finer


@dataclass(frozen=True, eq=False)
class Layout:
    """θ is all the global coefficients in one vector, and (1, θ) is that vector with a 1 before it."""

    bases: Mapping[str, Basis]
    index: Mapping[str, Ints]  # of each coefficient variable in (1, θ): (elements, columns, copies)
    levels: Mapping[str, tuple[Level, ...]]  # of each node of scores
    depth: Mapping[str, int]  # each score variable's level in its node
    positions: Mapping[str, Ints]  # and its elements' positions in a path
    lagging: frozenset[tuple[str, str]]  # each process with each variable that differs within one of its copies

    @property
    def size(self) -> int:
        """The length of θ."""
        return sum(index.size for index in self.index.values())


def choose_bases(rows: Rows, distinct: Mapping[str, Floats]) -> tuple[dict[str, Basis], dict[str, float]]:
    """Each function's basis, and any periods that had to be guessed. `distinct` has each column's sorted values."""
    bases: dict[str, Basis] = {}
    periods: dict[str, float] = {}
    for name, uses in rows.schedule.arguments.items():
        axes = list(zip(*(argument.axes for _, argument in uses), strict=True))
        values = [_values(rows, name, own, distinct) for own in axes]

        def guess(constant: str, values: Floats = values[0]) -> float:
            return periods.setdefault(constant, float(np.ptp(values) + np.median(np.diff(values))))

        ports = rows.schedule.priors[name].arguments
        size, period = (
            float(rows.finite(ports[port].knowns[0], EVERY, guess)[0]) if port in ports else None
            for port in ("K", "period")
        )
        size = int(rows.schedule.spec.knots.get(name, size) or 0)
        if rows.schedule.priors[name].fragment.family is PROCESS:
            bases[name] = ProcessBasis.at_quantiles(values[0], size or _resolution(rows, name, len(values[0])), period)
        else:
            sizes = axis_sizes(rows.schedule, name, size)
            bases[name] = of_axes(list(map(SplineBasis.at_quantiles, values, sizes, (period, None))))
    return bases, periods


def _values(rows: Rows, name: str, uses: Sequence[Known], distinct: Mapping[str, Floats]) -> Floats:
    """Along one axis of a function. One range serves every use."""
    parts = [distinct[text] for text in dict.fromkeys(map(str, uses))]
    values = parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))
    if len(values) < 2:
        raise Error(
            f"{rows.data.table.name}: column '{rows.data.source(uses[0].columns[0])}' has one distinct value"
            f" where there are data, so '{name}' cannot be a function of it. Name another column."
        )
    return values


def axis_sizes(schedule: Schedule, name: str, size: int) -> list[int]:
    """A function's K along each of its columns.

    K may be large for the sake of the functions of one column. A surface that shares that column and that K, as in
    mu(t, age) beside psi(t), has no need to be as fine along its other.
    """
    axes, alone = schedule.arguments[name][0][1].axes, {own for uses in schedule.arguments.values() for _, own in uses}
    is_shared = str(schedule.priors[name].statement.arguments.get("K")) == "K" and name not in schedule.spec.knots
    return [min(size, _OTHER_AXIS) if is_shared and own not in alone and alone & {*axes} else size for own in axes]


def size_with(schedule: Schedule, layout: Layout, sizes: Mapping[str, int]) -> int:
    """About the length of θ if some functions had another K."""
    total = layout.size
    for name, size in sizes.items():
        columns = math.prod(own + 2 for own in axis_sizes(schedule, name, size))
        total += layout.index[name][:, 0].size * (columns - layout.bases[name].size)
    return total


def _resolution(rows: Rows, name: str, distinct: int) -> int:
    """A process's K: a knot at each distinct value, unless that is far more than one copy has values for."""
    node = rows.schedule.node_of[name]
    values = sum(rows.counts[factor] for factor, _ in rows.schedule.arguments[name]) / rows.copies(name).count
    most = limits.SPLINE_SIZE if node.family is PROCESS and name == node.variables[-1] else _DENSE_KNOTS
    return max(3, min(distinct, most, max(_FEWEST_KNOTS, round(_KNOTS_FOR_A_VALUE * values))))


def lay_out(rows: Rows, bases: Mapping[str, Basis]) -> Layout:
    """Functions whose bases are equal are given the same object, by which a design knows that their rows agree."""
    variables, shared = rows.schedule.spec.variables, {basis.key: basis for basis in bases.values()}
    levels, depths, positions = {}, {}, {}
    for node in (node for node in rows.schedule.nodes if node.is_scores):
        own, above, stop = [], rows.crossing(()), 1
        for depth, names in enumerate(node.levels):
            units, start = rows.copies(names[0]), stop
            for name in names:
                depths[name], positions[name] = depth, stop + np.arange(variables[name].length)
                stop += variables[name].length
            own.append(Level(start, stop, Grouping(above.codes[units.member], above.count)))
            above = units
        levels[node.name] = tuple(own)
    index = _coefficient_index(rows, bases)
    own_bases = {name: shared[basis.key] for name, basis in bases.items()}
    return Layout(own_bases, index, levels, depths, positions, frozenset(_lagging(rows)))


def _lagging(rows: Rows) -> Iterator[tuple[str, str]]:
    for binding in rows.bindings:
        for process in rows.schedule.processes(binding):
            if rows.plates(process.name)[0] is rows.stacked:
                raise Error(
                    f"'{process.name}' would have one copy for each value column, and no curves to learn from. Name an"
                    " id column, or give it a Spline prior."
                )
            names = {x.name for term in rows.schedule.terms(binding) for x in (term.score, term.coefficient) if x}
            units = rows.copies(process.name)
            outside = (name for name in names if not set(rows.plates(name)) <= set(rows.plates(process.name)))
            yield from ((process.name, name) for name in outside if not units.is_constant(rows.copies(name).codes))


def _coefficient_index(rows: Rows, bases: Mapping[str, Basis]) -> dict[str, Ints]:
    variables, node = rows.schedule.spec.variables, rows.schedule.named.get(COEFFICIENTS)
    shapes = {
        name: (variables[name].length, rows.copies(name).count, bases[name].size if name in bases else 1)
        for name in (node.variables if node else ())
    }
    sizes = {name: int(np.prod(shape)) for name, shape in shapes.items()}
    if sum(sizes.values()) > limits.COEFFICIENTS:
        name = max(sizes, key=sizes.__getitem__)
        raise Error(
            f"the model has {sum(sizes.values()):,} global coefficients on these data, past the limit of"
            f" {limits.COEFFICIENTS:,}; '{variables[name]}' has {sizes[name]:,}, in {shapes[name][1]:,}"
            " copies. Lower K or L, or give it a plate with fewer levels."
        )
    starts = dict(zip(sizes, np.cumsum([1, *sizes.values()]), strict=False))
    return {name: (starts[name] + np.arange(sizes[name])).reshape(shapes[name]).swapaxes(1, 2) for name in shapes}
