"""The formulas of a fragment that has no log density in the spec's language, whose derivatives stay as symbols."""

from __future__ import annotations

from vmpdsl.compiler.algebra import Latent
from vmpdsl.families.base import GAUSSIAN
from vmpdsl.fragments.ports import Kind
from vmpdsl.language import syntax as s
from vmpdsl.language.parser import parse
from vmpdsl.language.source import Source
from vmpdsl.symbolic.notation import Math
from vmpdsl.symbolic.predictors import PredictorFormulas
from vmpdsl.symbolic.sheet import Entry, Message, Sheet
from vmpdsl.symbolic.statements import latex


def parsed(sheet: Sheet, formula: str) -> s.Density:
    statement = parse(Source(sheet.binding.fragment.__name__, f"density p(x) = {formula}")).statements[0]
    assert isinstance(statement, s.Density)
    return statement


def numerical(sheet: Sheet, formulas: PredictorFormulas | None) -> Sheet:
    notation, binding, term = sheet.notation, sheet.binding, sheet.labels.log_factor(sheet.number).expected
    sheet.note = "The expected log density and its derivatives are computed numerically, by the fragment's own code."
    sheet.elbo = (notation.symbol(("whole term",), term), "")
    if binding.fragment.described:
        formula, words = binding.fragment.described
        body = parsed(sheet, formula).body
        given = ", ".join(
            f"`{name}` is `{own.expr}`"
            for name, own in binding.arguments.items()
            if name in formula and name != str(own.expr)
        )
        sheet.density, sheet.note = (
            (Math(str(body), latex(body)), sheet.items),
            f"In the formula, {given}; {words}. {sheet.note}",
        )
    if formulas is not None:
        precision, pull = formulas.row_symbols()
        eta, mean = notation(formulas.eta).text, notation(formulas.mean).text
        formulas.shown(formulas.eta)
        sheet.define(precision, f"minus the expected second derivative of the row's log density in `{eta}`")
        sheet.define(pull, f"the expected first derivative, plus `{notation(precision).text} {mean}`")
        formulas.messages(precision, pull)
    latents = [x for own in binding.arguments.values() if own.port.kind is not Kind.PREDICTOR for x in own.latents]
    if not binding.statement.observed:
        latents.append(Latent(binding.statement.target, 0, None, binding.statement.draw.span))
    for name in dict.fromkeys(own.name for own in latents):
        _send_gradient(sheet, name, term)
    return sheet


def _send_gradient(sheet: Sheet, name: str, term: Math) -> None:
    node, variable = sheet.schedule.node_of[name], sheet.schedule.spec.variables[name]
    label = sheet.labels.node(node) if sheet.family(name) is not GAUSSIAN else sheet.labels.variable(name)
    entries = []
    for n, statistic in enumerate(sheet.labels.statistics(node, label)):
        mean = statistic.expected
        slope = Math(f"d{term.text}/d{mean.text}", rf"\frac{{\partial {term.latex}}}{{\partial {mean.latex}}}")
        symbols = (
            sheet.notation.symbol((kind, name, n), own) for kind, own in (("expected", mean), ("derivative", slope))
        )
        entries.append(Entry(statistic, *symbols))
    spans = tuple((name, n) for n in range(variable.length)) * (sheet.family(name) is not GAUSSIAN)
    sheet.messages.append(Message(node.name, label, entries, "", sheet.labels.scope(name), spans))
