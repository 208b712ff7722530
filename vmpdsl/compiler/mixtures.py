"""A model's latent class, once its factors are bound, and what it cannot be combined with."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.spec import Spec, Variable
from vmpdsl.families.base import CATEGORICAL, DIRICHLET, Family
from vmpdsl.fragments.base import Itemized, Target


@dataclass(frozen=True)
class ClassVariable:
    name: str
    factor: int  # of its prior
    shares: tuple[float, ...]  # that this prior expects, up to a multiple

    @property
    def count(self) -> int:
        return len(self.shares)

    @property
    def is_symmetric(self) -> bool:
        """Whether the prior treats every class alike, so that they can be renumbered."""
        return len(set(self.shares)) == 1


def class_variable(bindings: Iterable[Binding]) -> ClassVariable | None:
    bindings = list(bindings)
    for factor, binding in enumerate(bindings):
        if binding.fragment.target is Target.CLASS:
            (shares,) = binding.arguments.values()
            priors = [own for own in bindings if own.statement.target in binding.variables[1:]]
            sizes = [known for own in priors for known in own.arguments["a"].knowns] or shares.knowns
            return ClassVariable(binding.statement.target, factor, tuple(own.number or 1.0 for own in sizes))
    return None


def combination_faults(
    spec: Spec, families: Mapping[str, Family], local: Iterable[str], bindings: Iterable[Binding]
) -> Iterator[tuple[Variable, str, str]]:
    """A unit's class is found with all its own variables integrated out, so no two units may share any.

    `local` are the scores, and all else that belongs to single curves. `bindings` are those that use any of them.
    """
    unit = next(spec.variables[name] for name, family in families.items() if family is CATEGORICAL)
    for own in map(spec.variables.__getitem__, local):
        if not set(unit.plates) <= set(own.plates):
            cause = f"'{own}' is shared between units that each have their own class '{unit}'"
            yield own, cause, f"Give '{own.name}' the indices of '{unit.name}', or a prior with a known variance."
        elif families[own.name] is DIRICHLET:
            yield own, f"'{own}' gives each curve its own shares, and it has but one class", f"Write '{own.name}'."
    for binding in (own for own in bindings if not issubclass(own.fragment, Itemized)):
        cause = (
            f"the fragment {binding.fragment.name} does not give its term of the ELBO for each item, as classes need"
        )
        yield unit, cause, "Write it as a density, or base it on Response."
