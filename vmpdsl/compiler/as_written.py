"""A compiled model's factors and nodes in the terms in which its author wrote them."""

from __future__ import annotations

from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.schedule import Node
from vmpdsl.compiler.spec import Statement
from vmpdsl.families import laws


def is_split(stages: Stages, target: str) -> bool:
    """Whether desugaring made several statements of a variable's prior."""
    return any(own.owner == target and own.auxiliary for own in stages.schedule.spec.variables.values())


def statement_of(stages: Stages, binding: Binding) -> Statement:
    """The author's own, unless desugaring made several of it."""
    target = binding.statement.target
    written = (own for own in stages.completed.statements if own.target == target and not is_split(stages, target))
    return next(written, binding.statement)


def law_of(stages: Stages, node: Node) -> laws.Law | None:
    """That of the node's prior, where its family has more than one. Gaussian and categorical nodes have none."""
    own = [law for law in laws.LAWS if law.family is node.family]
    if not own:
        return None
    if len((variable := stages.schedule.spec.variables[node.name]).shape) == 2:
        return laws.inverse_wishart(variable.length)
    name = statement_of(stages, stages.schedule.priors[node.name]).draw.fragment.name
    return next((law for law in own if law.name == name), own[0])
