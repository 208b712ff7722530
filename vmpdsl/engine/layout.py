"""Where each variable lies in its node, and each function's basis."""

from __future__ import annotations

from functools import partial

import numpy as np

from vmpdsl import limits
from vmpdsl.arrays import Floats, Ints
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.schedule import COEFFICIENTS, Node
from vmpdsl.engine.rows import EVERY, Rows
from vmpdsl.errors import Error
from vmpdsl.families.nested import Level
from vmpdsl.grouping import Grouping
from vmpdsl.language.known import Known
from vmpdsl.splines import Basis


class Layout:
    def __init__(self, rows: Rows) -> None:
        self._rows, self._variables = rows, rows.schedule.spec.variables
        self.arguments: dict[str, list[tuple[int, Known]]] = {}  # each function's, with its factor's place
        self.bases: dict[str, Basis] = {}
        self.index: dict[str, Ints] = {}  # coefficients: (elements, columns, copies) into (1, θ)
        self.size = 0  # of θ
        self.levels: dict[str, tuple[Level, ...]] = {}
        self.depth: dict[str, int] = {}  # scores: the level in their node
        self.positions: dict[str, Ints] = {}  # and the place of each element in a path
        self._make_bases()
        for node in rows.schedule.nodes:
            if node.name == COEFFICIENTS:
                self._place_coefficients(node)
            elif node.is_scores:
                self._place_scores(node)

    def release_rows(self) -> None:
        del self._rows

    def _make_bases(self) -> None:
        rows = self._rows
        for place in rows.observed:
            for term in rows.schedule.terms(rows.bindings[place]):
                if term.coefficient is not None and term.coefficient.argument is not None:
                    uses = self.arguments.setdefault(term.coefficient.name, [])
                    if (place, term.coefficient.argument) not in uses:
                        uses.append((place, term.coefficient.argument))
        shared: dict[bytes, Basis] = {}
        for binding in rows.bindings:
            if (name := binding.statement.target) in self.arguments:
                stored = rows.memory.recall(f"basis {name}", partial(self._new_basis, binding))
                self.bases[name] = shared.setdefault(
                    stored.tobytes(), Basis(stored[0], stored[1], stored[3:], bool(stored[2]))
                )
        self.periods = {key.split()[1]: float(x) for key, x in rows.memory.numbers.items() if key.startswith("period ")}

    def _new_basis(self, binding: Binding) -> list[float]:
        values = self._distinct(binding.statement.target)
        size, period = (self._setting(binding, port, values) for port in ("K", "period"))
        basis = Basis.at_quantiles(values, int(size or 0), period)
        return [basis.low, basis.width, basis.periodic, *basis.breaks]

    def _distinct(self, name: str) -> Floats:
        """The values that any function takes its arguments at, so that one range serves them all."""
        rows = self._rows
        arguments = dict.fromkeys(argument for _, argument in self.arguments[name])
        parts = [rows.memory.recall(f"distinct {argument}", partial(rows.distinct, argument)) for argument in arguments]
        values = parts[0] if len(parts) == 1 else np.unique(np.concatenate(parts))
        if len(values) < 2:
            column = rows.data.source(self.arguments[name][0][1].columns[0])
            raise Error(
                f"{rows.data.table.name}: column '{column}' has one distinct value where there are data, so '{name}'"
                " cannot be a function of it. Name another column."
            )
        return values

    def _setting(self, binding: Binding, port: str, values: Floats) -> float | None:
        if port not in binding.arguments:
            return None

        def period(name: str) -> float:
            return float(
                self._rows.memory.recall(f"period {name}", lambda: np.ptp(values) + np.median(np.diff(values)))
            )

        return float(self._rows.finite(binding.arguments[port].knowns[0], EVERY, period)[0])

    def _place_coefficients(self, node: Node) -> None:
        shapes = {
            name: (
                self._variables[name].length,
                self.bases[name].size if name in self.bases else 1,
                self._rows.copies(name).count,
            )
            for name in node.variables
        }
        sizes = {name: int(np.prod(shape)) for name, shape in shapes.items()}
        if sum(sizes.values()) > limits.COEFFICIENTS:
            name = max(sizes, key=sizes.__getitem__)
            raise Error(
                f"the model has {sum(sizes.values()):,} global coefficients on these data, past the limit of"
                f" {limits.COEFFICIENTS:,}; '{self._variables[name]}' has {sizes[name]:,}, in {shapes[name][2]:,}"
                " copies. Lower K or L, or give it a plate with fewer levels."
            )
        for name, (elements, columns, copies) in shapes.items():
            places = 1 + self.size + np.arange(sizes[name])
            self.index[name] = places.reshape(elements, copies, columns).swapaxes(1, 2)
            self.size += sizes[name]

    def _place_scores(self, node: Node) -> None:
        levels: list[Level] = []
        above, stop = self._rows.crossing(()), 1
        for depth, names in enumerate(node.levels):
            units, start = self._rows.copies(names[0]), stop
            for name in names:
                self.depth[name], self.positions[name] = depth, stop + np.arange(self._variables[name].length)
                stop += self._variables[name].length
            levels.append(Level(start, stop, Grouping(above.codes[units.member], above.count)))
            above = units
        self.levels[node.name] = tuple(levels)
