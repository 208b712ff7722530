"""The notes on one factor: its log density, that collected by each recipient's statistics, and so its messages."""

from __future__ import annotations

from collections.abc import Iterator

import sympy as sp

from vmpdsl.fragments.base import Method
from vmpdsl.symbolic import sums
from vmpdsl.symbolic.document import Block, Equation, Term, Words
from vmpdsl.symbolic.letters import CLASS, EACH
from vmpdsl.symbolic.notation import Math, joined, signed, vec, without
from vmpdsl.symbolic.sheet import Definition, Entry, Message, Sheet

_NOTES = {
    Method.AUGMENTED: (
        "This factor would be conjugate if each row had one more variable, a weight for its noise. That weight's q is"
        " kept at its optimum, which gives a lower bound on the expected log density."
    ),
    Method.BOUNDED: (
        "This factor is not conjugate. It is replaced by a lower bound that is quadratic in the predictor, and that"
        " bound is kept at its tightest. The formula is the bound's."
    ),
    Method.QUADRATURE: (
        "This factor is not conjugate. In each row the predictor is taken to be normal, with the mean and variance"
        " that q gives it, and an expectation that has no closed form is found by quadrature. A step that would lower"
        " the ELBO is shortened."
    ),
}
PROCESSES = (
    "The formulas leave out the predictor's process, which adds `B e` to a curve's predictor, where `B` holds its"
    " B-splines and `e` their coefficients. Its q is the exact conditional given the rest of the predictor, `g`. If the"
    " rows send the predictor the precisions `W` and the linear terms `s`, and the prior precision of `e` is `Q`, then"
    " that q has the precision `H = B'WB + Q` and the mean `inv(H) B'(s - W g)`. So in the messages to the scores and"
    " the coefficients, `W` becomes `W - W B inv(H) B'W`, and `s` becomes `s - W B inv(H) B's`. The residuals include"
    " the process. These letters belong to this paragraph alone."
)
_TERMS_IN_A_LINE = 3
_CONSTANT = Math("constant", r"\text{constant}")


def factor_notes(sheets: list[Sheet]) -> Iterator[Block]:
    first = sheets[0]
    if note := first.note or (first.binding.fragment.takes_predictor() and _NOTES.get(first.binding.fragment.method)):
        yield Words(note)
    if first.schedule.processes(first.binding):
        yield Words(PROCESSES)
    if sums.is_in_classes(first):
        yield Words(
            f"The formulas are for a unit in class `{first.labels.letters[CLASS]}`. In a message to anything that the"
            " units share, each unit counts in each class by its probability of that class, #.",
            first.labels.probability(True),
        )
    for sheet in sheets:
        yield from _density(sheet, len(sheets) > 1)
        for message in sheet.messages:
            yield from message_notes(sheet, message)
        if later := [own for own in sheet.definitions if not own.leads]:
            yield Words("In these formulas:")
            yield from (_defined(sheet, own) for own in later)


def _density(sheet: Sheet, is_part: bool) -> Iterator[Block]:
    assert sheet.elbo is not None
    formula, items = sheet.density or sheet.elbo
    left = sheet.labels.log_factor(sheet.number)
    if isinstance(formula, Math):
        lines = [joined([sums.sign(sheet.labels.letters.indices(items)), formula.bracketed], "", "")]
    elif sheet.notation(formula, is_raw=True) == left:
        return
    else:
        lines = terms_of(sheet, formula, items, is_raw=True)
    run = f", with `{sheet.labels.letters[EACH]}` from 1 to {len(sheet.elements)}," * (len(sheet.elements) > 1)
    yield Words(f"{'One part of the' if is_part else 'The'} log density{run} is")
    yield Equation(left, lines, is_sum=True)
    if leading := [own for own in sheet.definitions if own.leads]:
        yield Words("where")
        yield from (_defined(sheet, own) for own in leading)


def terms_of(sheet: Sheet, formula: sp.Expr, items: str, is_raw: bool = False) -> list[Math]:
    """A sum over items, as lines of a few terms each."""
    terms, is_weighted = sp.S.One * formula, sums.is_in_classes(sheet) and not is_raw
    lines = [terms]
    if len(ordered := terms.as_ordered_terms()) > _TERMS_IN_A_LINE:
        varying, numbers = ([own for own in ordered if own.is_number == kind] for kind in (False, True))
        lines = [sp.Add(*varying[n : n + _TERMS_IN_A_LINE]) for n in range(0, len(varying), _TERMS_IN_A_LINE)]
        lines += [sp.Add(*numbers)] if numbers else []
    items += CLASS * (not sums.is_in_classes(sheet) and bool(sheet.notation.varying(terms, CLASS)))
    return signed([sums.summed(sheet, line, items, "", is_raw, is_weighted) for line in lines])


def definitions(sheet: Sheet) -> list[Block]:
    return [_defined(sheet, own) for own in sorted(sheet.definitions, key=lambda own: not own.leads)]


def _defined(sheet: Sheet, definition: Definition) -> Block:
    left = sheet.notation(definition.symbol)
    if isinstance(definition.value, str):
        return Term(left, f"{definition.value}.")
    return Equation(left, [sheet.notation(definition.value, is_raw=definition.leads)])


def message_notes(sheet: Sheet, message: Message) -> Iterator[Block]:
    statistics = joined(
        (own.statistic for own in message.entries),
        " and " if len(message.entries) == 2 else ", ",
        r" \text{ and } " if len(message.entries) == 2 else r",\ ",
    )
    if not _is_conjugate(sheet, message):
        yield Words(
            "For #, the terms cannot be collected by the statistics #. The message is instead the gradient of the"
            " expected log density with respect to their expectations:",
            message.recipient,
            statistics,
        )
    elif terms := [_paired(sheet, message, own) for own in message.entries if own.coefficient != 0]:
        yield Words("As a function of #, collected by #, this is", message.recipient, statistics)
        yield Equation(sheet.labels.log_factor(sheet.number), signed([*terms, _CONSTANT]), is_sum=True)
        is_known = all(_is_known(sheet, own.coefficient) for own in message.entries)
        yield Words(
            "Those coefficients are known, and are the message:"
            if is_known
            else "The message is the expectation of those coefficients:"
        )
    else:
        yield Words("The log density does not change with #, so the message is", message.recipient)
    yield message_equation(sheet, message)


def message_equation(sheet: Sheet, message: Message) -> Equation:
    entries = [sums.of_message(sheet, message, own.coefficient) for own in message.entries]
    return Equation(sheet.labels.message(sheet.number, message.recipient), entries)


def _is_known(sheet: Sheet, expr: sp.Expr) -> bool:
    return sheet.notation(expr) == sheet.notation(expr, is_raw=True) and not sums.is_in_classes(sheet)


def _is_conjugate(sheet: Sheet, message: Message) -> bool:
    node = sheet.schedule.named.get(message.node)
    names = node.variables if node else (message.node,)
    if sheet.note and sheet.binding.statement.target not in names:
        return False
    is_stated = sheet.binding.fragment.log_density is not None or not sheet.note or not sheet.density
    return is_stated and all(own.method is Method.CONJUGATE for own in sheet.binding.edges if own.variable in names)


def _paired(sheet: Sheet, message: Message, entry: Entry) -> Math:
    coefficient = sums.of_message(sheet, message, without(vec, entry.coefficient), is_raw=True)
    if entry.pairing:
        return coefficient.within(entry.pairing.text, entry.pairing.latex)
    return joined([coefficient.bracketed, entry.statistic.operand], " ", r"\,")
