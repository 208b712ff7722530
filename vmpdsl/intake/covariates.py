"""Settles which of a model's columns are categorical, from the whole table or from all its partitions."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping

from vmpdsl.compiler.spec import TIME, Spec
from vmpdsl.errors import Error
from vmpdsl.intake.roles import Sources, multipliers
from vmpdsl.tables.levels import Tally, levels_of, order_of, placed, tally
from vmpdsl.tables.numbers import ANSWERS, read_number
from vmpdsl.tables.table import Table

Levels = Mapping[str, list[str]]  # by the model's names


def tallies_of(table: Table, spec: Spec, sources: Sources, remedies: Mapping[str, str]) -> dict[str, Tally]:
    found = {}
    for name, columns in sources.items():
        if name in spec.observed:
            orders = {_response_order(table, column) for column in columns}
            if len(orders) > 1:
                raise Error(
                    f"{table.name}: the value columns {', '.join(map(str, columns))} do not have the same levels. Give"
                    " them all the same, or convert them to numbers."
                )
            found[name] = Tally(Counter(), orders.pop(), False)
        elif name != TIME:
            found[name] = tally(table, columns[0], remedies.get(name, ""))
    return found


def _response_order(table: Table, column: object) -> tuple[str, ...]:
    """An ordered Categorical of numbers, or of Yes and No, means what it says."""
    order = order_of(table, column)
    is_plain = all(read_number(level, ".") is not None or level.lower() in ANSWERS for level in order)
    return () if is_plain and column not in table.levels else order


def settled_levels(
    spec: Spec, table: Table, sources: Sources, tallies: Mapping[str, Tally]
) -> tuple[Levels, list[str]]:
    """The levels, and any warnings about them."""
    levels: dict[str, list[str]] = {}
    notes = []
    for name, found in tallies.items():
        column = sources[name][0]
        if name in spec.observed:
            levels |= {name: list(found.order)} if found.order else {}
            continue
        # A text file has no types. In a frame, digits that are held as text were meant as text.
        is_typed_text = table.header_line is None and name in multipliers(spec)
        own = levels_of(found, digits_are_labels=is_typed_text)
        if own is None:
            if is_typed_text and any(isinstance(label, str) and label[-1:].isdigit() for label in found.counts):
                notes.append(
                    f"column '{column}' is text, and was read as numbers. If it holds labels, make it a Categorical or"
                    " list its levels. If not, convert it to numbers."
                )
            continue
        if found.order and len(own) < len(found.counts):
            placed(table, column, found.order)  # names a label that is not among them
        if len(own) < 2:
            raise Error(
                f"{table.name}: the text column '{column}' has fewer than two levels. Take it out of the model."
            )
        if unused := [level for level in table.levels.get(column, ()) if level not in own]:
            notes.append(f"no row of column '{column}' has the level '{unused[0]}'. The reference is '{own[0]}'.")
        levels[name] = own
    return levels, notes
