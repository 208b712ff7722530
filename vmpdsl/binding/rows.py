"""The rows as a compiled model sees them: who owns each, and what is known about it."""

from __future__ import annotations

import cmath
from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.observations import EVERY, Items, find_observations
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.spec import TIME
from vmpdsl.compiler.terms import Term
from vmpdsl.errors import Error, suggest
from vmpdsl.grouping import Grouping
from vmpdsl.intake.dataset import Dataset, Plate
from vmpdsl.language.known import Chosen, Known, Leaf
from vmpdsl.tables.table import label_text

__all__ = ["EVERY", "Items", "Rows"]


class Rows:
    """For a part, `once` names the columns that the training data had one value of for each curve.

    `observations` has each statement on data. `observed` has their rows, and those of any second predictors too.
    """

    def __init__(self, schedule: Schedule, data: Dataset, once: Collection[str] | None = None) -> None:
        if schedule.classes and data.classes is None:
            data = data.in_classes(np.zeros(data.size, dtype=np.intp), schedule.classes.count)
        self.is_weighted = bool(schedule.classes) and once is not None  # see edges/weights.py
        self.schedule, self.data, self.bindings = schedule, data, schedule.bindings
        self.stacked = data.plates[data.stacked] if data.stacked else None  # the plate of several value columns
        self._coded: dict[str, tuple[str, ...]] = {}  # the text columns that give a variable copies
        self._crossings: dict[tuple[Plate, ...], Grouping] = {}
        self._copies: dict[str, Grouping] = {}
        for binding in self.bindings if data.texts else ():
            self._code_texts(binding)
        self.observations = {
            factor: find_observations(schedule, binding, data, once)
            for factor, binding in enumerate(self.bindings)
            if binding.statement.observed and not binding.statement.serves
        }
        self.observed = {factor: own.items for factor, own in self.observations.items()}
        self.observed |= {n: items for own, items in self.observed.items() for n in self.bindings[own].seconds.values()}
        self.counts = {n: data.size if isinstance(own, slice) else len(own) for n, own in self.observed.items()}
        self.total = sum(self.counts[factor] for factor in self.observations)
        self.dropped = sum(own.dropped for own in self.observations.values())
        self.stacked_columns = self.crossing((self.stacked,) if self.stacked else ())

    def target(self, factor: int) -> str:
        statement = self.bindings[factor].statement
        return statement.serves or statement.target

    def values(self, factor: int) -> Floats:
        """The observations of a factor on data."""
        return self.data.numbers[self.target(factor)][self.observed[factor]]

    def _code_texts(self, binding: Binding) -> None:
        """A text multiplier gives its coefficient one copy for each level after the first."""
        texts = self.data.texts
        for term in self.schedule.terms(binding):
            named = [c for multiplier in term.multiplier.factors() for c in multiplier.columns if c in texts]
            coded = tuple(c for c in dict.fromkeys(named) if texts[c].rows.count > 1)
            if term.coefficient is None:
                self._refuse_text(coded, "has more than two levels, so it must multiply a coefficient or a function")
            elif self._coded.setdefault(term.coefficient.name, coded) != coded:
                cause = (
                    f"has more than two levels, so '{term.coefficient.name}' must have it as a multiplier wherever it"
                    " is used"
                )
                self._refuse_text(coded or self._coded[term.coefficient.name], cause)
        for process in self.schedule.processes(binding):
            many = [c for c in process.multiplier.columns if c in texts and texts[c].rows.count > 1]
            self._refuse_text(many, f"has more than two levels, so it cannot multiply '{process.name}'")
        for known, is_multiplier in binding.knowns():
            factors = [f for f in known.factors() if not (is_multiplier and str(f) in texts)]
            self._refuse_text(
                [c for f in factors for c in f.columns if c in texts], "can only be a multiplier in a predictor"
            )
            if not binding.statement.observed:
                many = [c for c in known.columns if c in texts and texts[c].rows.count > 1]
                self._refuse_text(many, "has more than two levels, so it cannot be part of a prior")

    def _refuse_text(self, names: Any, cause: str) -> None:
        for name in names:
            plate = self.data.texts[name]
            raise Error(
                f"{self.data.table.name}: column '{plate.name}' is text (such as '{plate.labels[0]}'), which {cause}."
                " Give numbers there, or use the column as an id."
            )

    def plates(self, name: str) -> tuple[Plate, ...]:
        variable = self.schedule.spec.variables[name]
        if variable.owner is not None:
            return self.plates(variable.owner)
        own = [self.data.plates[index] for index in variable.plates]
        own += [self.data.texts[column] for column in self._coded.get(name, ())]
        return (*own, self.data.classes) if variable.by_class and self.data.classes else tuple(own)

    def crossing(self, plates: tuple[Plate, ...]) -> Grouping:
        if plates not in self._crossings:
            self._crossings[plates] = Grouping.crossing([plate.rows for plate in plates], self.data.size)
        return self._crossings[plates]

    def copies(self, name: str) -> Grouping:
        """Each row's copy of a variable."""
        if name not in self._copies:
            self._copies[name] = self.crossing(self.plates(name))
        return self._copies[name]

    @property
    def units(self) -> Grouping:
        """Each row's, of those that have a latent class."""
        assert self.schedule.classes is not None
        return self.copies(self.schedule.classes.name)

    def labels(self, name: str) -> list[tuple[Plate, pd.Index]]:
        """For each of a variable's plates, the label of each copy."""
        member = self.copies(name).member
        return [(plate, plate.labels[plate.rows.at(member).codes]) for plate in self.plates(name)]

    def copy_labels(self, name: str) -> list[Any]:
        """Each copy's label, or its tuple of them."""
        columns = [labels.tolist() for _, labels in self.labels(name)]
        return columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))

    def keys(self, name: str) -> list[list[str]]:
        """Each copy's labels, as text."""
        columns = [list(map(label_text, labels)) for _, labels in self.labels(name)]
        return [list(key) for key in zip(*columns, strict=True)] if columns else [[]]

    def trained_copies(self, name: str, labels: Mapping[str, list[list[str]]]) -> Ints:
        """Each copy's number in the training data."""
        trained = {tuple(key): number for number, key in enumerate(labels[name])}
        for key, row in zip(keys := self.keys(name), self.copies(name).member, strict=True):
            if tuple(key) not in trained:
                columns = " and ".join(f"'{plate.name}'" for plate in self.plates(name))
                remedy = suggest(", ".join(key), map(", ".join, trained), "Remove those rows, or fit again with them.")
                raise Error(
                    f"{self.data.place(row)}: the fit saw no {columns} '{', '.join(key)}', so it has no '{name}' for"
                    f" it. {remedy}"
                )
        return np.array([trained[tuple(key)] for key in keys])

    def informed(self, scores: str) -> Any:
        """Which copies of a variable have any observed row."""
        copies = self.copies(scores)
        factors = [factor for factor in self.observed if scores in self.bindings[factor].variables]
        return sum((copies.at(self.observed[factor]).sizes for factor in factors), np.zeros(copies.count)) > 0

    def members(self, items: Items, groups: Grouping) -> Ints:
        """One row for each group of some items."""
        return groups.member if isinstance(items, slice) else items[groups.member]

    def number(self, items: Items, item: int) -> int:
        """The row that an item stands for."""
        return item if isinstance(items, slice) else int(items[item])

    def evaluate(self, known: Known, items: Items, chosen: Callable[[str], Any] | None = None) -> Floats:
        """A value for each item, or one for all. It may be NaN or infinite."""

        def look_up(leaf: Leaf) -> Any:
            if isinstance(leaf, Chosen):
                assert chosen is not None
                return chosen(leaf.name)
            return self.data.numbers[leaf.name][items]

        if known.number is not None:
            return np.array([known.number], dtype=float)
        if known.columns and str(known) in self.data.numbers:
            return self.data.numbers[str(known)][items]
        return np.atleast_1d(np.asarray(known.evaluate(look_up), dtype=float if len(known.axes) == 1 else complex))

    def finite(self, known: Known, items: Items, chosen: Callable[[str], Any] | None = None) -> Floats:
        values = self.evaluate(known, items, chosen)
        if len(values) != 1 or not cmath.isfinite(values[0]):
            self.require(np.isfinite(values), known, items, values, "a finite number")
        return values

    def slotted(self, factor: int) -> list[Term]:
        """A predictor's terms other than its offsets: one for each of its slots, in their order."""
        return [term for term in self.schedule.terms(self.bindings[factor]) if not term.is_offset]

    def distinct(self) -> dict[str, Floats]:
        """The sorted values of each function's argument, by its text, in the rows that have data."""
        arguments = (use for own in self.schedule.arguments.values() for use in own)
        uses = dict.fromkeys((factor, axis) for factor, argument in arguments for axis in argument.axes)
        width, found = len(self.data.table.headers), {}
        for argument in dict.fromkeys(argument for _, argument in uses):
            if width and str(argument) == TIME and all(isinstance(own, slice) for own in self.observed.values()):
                parts = [self.data.numbers[TIME][:width]]  # a wide table with no gaps
            else:
                parts = [self.finite(argument, self.observed[factor]) for factor, own in uses if own == argument]
            found[str(argument)] = np.unique(parts[0] if len(parts) == 1 else np.concatenate(parts))
        return found

    def require(self, holds: Floats, known: Known, items: Items, values: Floats, what: str) -> None:
        if not holds.all():
            item = int(holds.argmin())
            where = self.data.place(self.number(items, item)) if known.columns else self.data.table.name
            raise Error(f"{where}: '{known}' is {values[item]:g}, and must be {what}. Correct the data or the model.")

    def representatives(self, name: str, known: Known) -> Ints:
        """One row for each copy of a variable, in which a known part of its prior can be read."""
        copies = self.copies(name)
        chosen = copies.member
        if known.columns:
            chosen = chosen.copy()
            complete = np.flatnonzero(~np.isnan(sum(self.data.numbers[column] for column in known.columns)))
            chosen[copies.codes[complete]] = complete
            for column in known.columns:
                values = self.data.numbers[column]
                if (differs := values[complete] != values[chosen[copies.codes[complete]]]).any():
                    raise Error(
                        f"{self.data.place(int(complete[differs.argmax()]), column)}: the prior of '{name}' uses this"
                        f" column, and it varies between rows that share one copy of '{name}'. Use it in the predictor"
                        " instead."
                    )
        return chosen
