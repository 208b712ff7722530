"""Which of a table's columns stand for which of a model's names, and how the model uses them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from vmpdsl.compiler.spec import TIME, VALUE, Spec
from vmpdsl.errors import Error, suggest
from vmpdsl.language.syntax import Chain, Expr, Math, Name, Vector

Sources = Mapping[str, tuple[Any, ...]]  # the table's columns for each of the model's


@dataclass(frozen=True)
class Roles:
    """Which columns the user named for what. Anything left out has its default name."""

    ids: tuple[Any, ...] = ()
    time: Any = None
    values: tuple[Any, ...] = ()
    columns: Mapping[str, Any] = field(default_factory=dict)


def sources_of(spec: Spec, roles: Roles) -> dict[str, tuple[Any, ...]]:
    for name in roles.columns:
        if name not in spec.columns:
            remedy = suggest(str(name), spec.columns, f"Its data are: {', '.join(spec.columns)}.")
            raise Error(f"the model has no data called '{name}'. {remedy}")
    sources = {name: (roles.columns.get(name, name),) for name in spec.columns}
    if roles.time is not None and TIME in sources:
        sources[TIME] = (roles.time,)
    observed = spec.observed
    if not roles.values or (len(observed) > 1 and set(roles.values) == {sources[name][0] for name in observed}):
        return sources
    if len(roles.values) == 1 and (VALUE in observed or len(observed) == 1):
        return sources | {VALUE if VALUE in observed else observed[0]: roles.values}
    if observed == [VALUE]:
        return sources | {VALUE: roles.values}
    raise Error(
        f"the model observes {', '.join(observed)}, so it is not clear what the value columns stand for."
        f" Leave out --value, and name each as in --column {observed[0]}=NAME."
    )


def multipliers(spec: Spec) -> set[str]:
    """The covariates that only multiply coefficients or functions, and so could as well be categorical."""
    roots = [definition.value for definition in spec.definitions.values()]
    roots += [argument for statement in spec.statements for argument in statement.arguments.values()]
    amounts = {root.name for root in roots if isinstance(root, Name)}
    for parent in (node for root in roots for node in root.walk() if not _is_product(node)):
        amounts |= {child.name for child in parent.children if isinstance(child, Name)}
    return set(spec.columns) - amounts - {TIME, *spec.observed}


def _is_product(node: Expr) -> bool:
    """Whether its operands are multipliers. In `n * exp(eta)`, n is an exposure."""
    if isinstance(node, Chain):
        return set(node.operators) <= {"*", "@"} and not any(isinstance(other, Math) for other in node.operands)
    return isinstance(node, Vector)
