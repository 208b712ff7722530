"""Prints a formula's sum over a factor's items, as simply as it can be written."""

from __future__ import annotations

import sympy as sp

from vmpdsl.language.syntax import PLATES
from vmpdsl.symbolic.letters import CLASS, EACH, ROW
from vmpdsl.symbolic.notation import Math, joined
from vmpdsl.symbolic.sheet import Message, Sheet


def of_message(sheet: Sheet, message: Message, expr: sp.Expr, is_raw: bool = False) -> Math:
    """A raw one is for given classes. Otherwise a unit counts in each class by its probability of it."""
    is_weighted = is_in_classes(sheet) and not is_raw and ROW not in message.kept
    is_weighted = is_weighted and message.node not in sheet.schedule.unstacked_locality.nodes
    return summed(sheet, expr, message.items, message.kept, is_raw, is_weighted)


def is_in_classes(sheet: Sheet) -> bool:
    """Whether its formulas hold for one latent class at a time."""
    classes, factor = sheet.schedule.classes, sheet.number - 1
    return classes is not None and factor != classes.factor and factor in sheet.schedule.unstacked_locality.factors


def summed(
    sheet: Sheet, expr: sp.Expr, items: str, kept: str = "", is_raw: bool = False, is_weighted: bool = False
) -> Math:
    """Over the items that share the indices `kept`. What does not vary stands in front, and a sum of 1s is a count."""
    notation, labels, expr = sheet.notation, sheet.labels, sp.S.One * expr
    expr = expr.xreplace(sheet.values) if is_raw else expr
    over = "".join(index for index in items if index not in kept)
    if expr == 0 or not over:
        return notation(expr, is_raw)
    within = "".join(index for index in PLATES if index in kept and over == ROW)
    varied = over + "".join(index for index in PLATES if index not in kept and over == ROW)
    varied += CLASS * (sheet.schedule.classes is not None and CLASS not in kept and is_in_classes(sheet))
    is_selective = is_weighted or (CLASS in kept and is_in_classes(sheet))
    if not is_selective and not notation.varying(expr, varied) and (count := _count(sheet, over, within)) is not None:
        return notation(count * expr, is_raw)

    inside = [own for own in sp.Mul.make_args(expr) if not own.is_commutative or notation.varying(own, varied)]
    outside, body = sp.Mul(*(own for own in sp.Mul.make_args(expr) if own not in inside)), sp.Mul(*inside)
    shown = notation(body, is_raw).bracketed if body.is_Add else notation(body, is_raw)
    if is_weighted:
        shown = joined([labels.probability(True), *([shown] if body != 1 else [])], " ", r"\,")
        over = over if CLASS in kept else CLASS + over
    members = [*within, *([labels.letters[CLASS]] if is_selective and not is_weighted else [])]
    return joined([_front(sheet, outside, is_raw), sign(labels.letters.indices(over), members), shown], "", "")


def sign(indices: list[str], within: list[str] | None = None) -> Math:
    if not within:
        return Math(f"sum_{''.join(indices)} ", rf"\sum_{{{','.join(indices)}}} ")
    return Math(
        f"sum_({''.join(indices)} in {''.join(within)}) ", rf"\sum_{{{','.join(indices)} \in {''.join(within)}}} "
    )


def _front(sheet: Sheet, factor: sp.Expr, is_raw: bool) -> Math:
    if factor in (1, -1):
        return Math("", "") if factor == 1 else Math("-", "-")
    shown = sheet.notation(factor, is_raw)
    return (shown.bracketed if factor.is_Add else shown).within("# ")


def _count(sheet: Sheet, over: str, within: str) -> sp.Expr | None:
    if over == EACH:
        return sp.Integer(len(sheet.elements))
    if over == CLASS and sheet.schedule.classes:
        return sp.Integer(sheet.schedule.classes.count)
    if over not in (ROW, "i"):
        return None
    label = sheet.own("rows", *within) if over == ROW else sheet.labels.letter("units")
    return sheet.notation.symbol(("number of", over, within), label, leads=True, positive=True)
