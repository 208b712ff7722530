"""The formulas of a latent class's prior, and of the prior of the classes' shares."""

from __future__ import annotations

import sympy as sp

from vmpdsl.compiler.convert import number
from vmpdsl.symbolic.letters import CLASS
from vmpdsl.symbolic.notation import Math, dot, joined
from vmpdsl.symbolic.sheet import Entry, Message, Sheet


def _log_shares(sheet: Sheet, name: str) -> tuple[Math, sp.Symbol, Math]:
    """The statistic, its expectation, and its pairing with a vector of coefficients."""
    label = sheet.labels.variable(name).within("log #", r"\log #")
    pairing = Math(f"(#)' {label.text}", rf"\left(#\right)^{{\top}} {label.latex}")
    return label, sheet.notation.matrix(("log shares", name), label.expected), pairing


def _vector(sheet: Sheet, values: list[float]) -> sp.Symbol:
    label = joined(sheet.notation(number(own)) for own in values).bracketed
    return sheet.notation.matrix(("numbers", *values), label)


def dirichlet(sheet: Sheet) -> Sheet:
    name, counts = sheet.binding.statement.target, [own.number or 1.0 for own in sheet.binding.arguments["a"].knowns]
    label, logs, pairing = _log_shares(sheet, name)
    is_even = len(set(counts)) == 1
    factor = number(counts[0] - 1) if is_even else sp.S.One
    exponents = _vector(sheet, [1.0 if is_even else own - 1 for own in counts])
    entries = [Entry(label, logs, factor * exponents, pairing)]
    sheet.messages.append(Message(name, sheet.labels.variable(name), entries, "", "", ((name, 0),)))
    gammas = [sp.loggamma(number(own), evaluate=False) for own in (sum(counts), *counts)]
    sheet.elbo = (factor * dot(exponents, logs) + gammas[0] - sp.Add(*gammas[1:]), "")
    return sheet


def categorical(sheet: Sheet) -> Sheet:
    labels, shares, letter = sheet.labels, sheet.binding.arguments["p"], sheet.labels.letters[CLASS]
    own = labels.variable(sheet.binding.statement.target)
    indicators = own.within("1(#)", r"\mathbf{1}(#)")
    sheet.define(
        sheet.notation.matrix(("indicators",), indicators),
        f"a vector with a 1 in place `{own.text}`, and 0 in the others",
        leads=True,
    )
    vector = labels.probability(of_one_class=False)
    chances = sheet.notation.matrix(("class probabilities",), Math(vector.text, vector.latex, indicators), sheet.plates)
    sheet.define(
        chances, f"the expectation of that vector, whose entry `{letter}` is `{labels.probability(True).text}`"
    )
    if shares.latents:
        label, logs, pairing = _log_shares(sheet, name := shares.latents[0].name)
        entries = [Entry(label, logs, chances, pairing)]
        sheet.messages.append(Message(name, labels.variable(name), entries, sheet.items, "", ((name, 0),)))
    else:
        values = [known.number or 1.0 for known in shares.knowns]
        shown = joined(sheet.notation(number(value)) for value in values).within("log(#)", r"\log\left(#\right)")
        logs = sheet.notation.matrix(("log numbers", *values), shown)
    sheet.elbo = (dot(chances, logs), sheet.items)
    return sheet
