"""Which FPC terms have a length that is left to the data, and what the spec then says of their remainders."""

from __future__ import annotations

from collections.abc import Mapping

from vmpdsl.compiler.driver import Stages, compile_source
from vmpdsl.compiler.remainders import outcomes_of, switch_of, takers
from vmpdsl.errors import Error

_OTHER_LENGTH = 6  # any that is not the default will do


def open_terms(stages: Stages) -> dict[str, list[str]]:
    """For each unset constant that is the length of some FPC terms, their scores' names."""
    scores = [product.scores for product in stages.schedule.products if product.is_functional]
    spec, found = stages.resolved, {}
    defaults = {default.name: spec.constants[default.name] for default in spec.defaults if default.name != "K"}
    for name in (default.name for default in spec.defaults if default.is_open and default.name != "K" and scores):
        try:
            other = compile_source(stages.parsed.source, {**stages.settings, **defaults, name: _OTHER_LENGTH}).resolved
        except Error:
            continue
        lengths = {own: (spec.variables[own].length, other.variables[own].length) for own in scores}
        found[name] = [own for own in scores if lengths[own] == (defaults[name], _OTHER_LENGTH)]
    return {name: own for name, own in found.items() if own}


def open_takers(stages: Stages, terms: Mapping[str, list[str]]) -> list[str]:
    """The scores of the terms that get a remainder where the data show one. `terms` are the open ones.

    A term with an outcome gets none. The outcome sees only the components, and a remainder would take the slight ones.
    """
    scores, schedule = {name for own in terms.values() for name in own}, stages.schedule
    return [own.scores for own in takers(schedule) if own.scores in scores and not outcomes_of(schedule, own)]


def with_every_remainder(stages: Stages) -> Stages:
    switches = dict.fromkeys(map(switch_of, open_takers(stages, open_terms(stages))), 1)
    return compile_source(stages.parsed.source, {**stages.settings, **switches}) if switches else stages


def remainder_defaults(stages: Stages) -> list[str]:
    """A line for each, for a list of the defaults."""
    whole, lines = with_every_remainder(stages).schedule, []
    scores = open_takers(stages, open_terms(stages))
    for product in (own for own in whole.products if own.scores in scores):
        names = [own.name for own in whole.remainders(product)]
        added = [
            str(own) for statement in whole.spec.statements for own in statement.additions if own.function.name in names
        ]
        priors = [str(whole.priors[name].statement) for name in names]
        lines.append(
            f"{switch_of(product.scores)}: chosen from the data. Where they show a smooth remainder beyond the"
            f" components, {' and '.join(added)} is added, with {'; '.join(priors)}"
        )
    return lines
