"""A factor bound to a fragment, with the proof for each of its edges."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from vmpdsl.compiler.algebra import PREDICTOR_FORM, Latent, Monomial
from vmpdsl.compiler.forms import Argument
from vmpdsl.compiler.graph import Graph
from vmpdsl.compiler.spec import Statement
from vmpdsl.fragments.base import Fragment, Method, Target
from vmpdsl.fragments.likelihood import Likelihood, Observed
from vmpdsl.fragments.ports import Kind
from vmpdsl.fragments.registry import registry
from vmpdsl.language.known import Known
from vmpdsl.language.source import SpecError, fault

HIDDEN = "hidden"


@dataclass(frozen=True)
class Edge:
    variable: str
    port: str
    needs: tuple[str, ...]
    method: Method


@dataclass(frozen=True)
class Binding:
    """A factor, the fragment that will compute it, and the proof that it can."""

    statement: Statement
    fragment: type[Fragment]
    arguments: Mapping[str, Argument]
    edges: tuple[Edge, ...]
    seconds: Mapping[str, int] = field(default_factory=dict)  # the factor of each port that has a second predictor

    @property
    def variables(self) -> list[str]:
        return self.statement.with_target(edge.variable for edge in self.edges)

    @property
    def on_data(self) -> type[Observed]:
        """The fragment, of a factor that is known to be on data."""
        assert issubclass(self.fragment, Observed)
        return self.fragment

    @property
    def is_linked(self) -> bool:
        """Whether its predictor is a pure number, such as a log odds, and not in the data's units."""
        return issubclass(self.fragment, Likelihood) and not self.fragment.in_data_units

    @property
    def link(self) -> str | None:
        """The function around its predictor; or HIDDEN, for a pure number that the spec writes no function around."""
        links = (own.port.link for own in self.arguments.values() if own.port.kind is Kind.PREDICTOR)
        return next(links, None) or (HIDDEN if self.is_linked else None)

    def knowns(self, kind: Kind | None = None) -> Iterator[tuple[Known, bool]]:
        """Each known quantity on the right, or in ports of one kind, and whether it multiplies something Gaussian."""
        for argument in (own for own in self.arguments.values() if kind in (None, own.port.kind)):
            yield from ((known, argument.port.kind in (Kind.PREDICTOR, Kind.MEAN)) for known in argument.knowns)
            yield from ((latent.argument, False) for latent in argument.latents if latent.argument is not None)

    def monomials(self) -> Iterator[tuple[Monomial, Known]]:
        """Those of its predictor."""
        for argument in self.arguments.values():
            if argument.port.kind is Kind.PREDICTOR:
                yield from argument.elements[0]

    @cached_property
    def columns(self) -> list[str]:
        """The data that the right side reads."""
        return list(dict.fromkeys(column for known, _ in self.knowns() for column in known.columns))

    def __str__(self) -> str:
        edges = [f"\n  {e.port}: {e.variable} needs ({', '.join(e.needs)}): {e.method.value}" for e in self.edges]
        return f"{self.statement}  [{self.fragment.__name__}]{''.join(edges)}"


def not_conjugate(latent: Latent, needs: tuple[str, ...], place: str, graph: Graph) -> SpecError:
    family = graph.families[latent.name]
    if family.is_gaussian and (powers := re.fullmatch(r"x\^(.*)|1/x", needs[0])) and len(needs) == 2:
        return fault(
            latent.span, f"'{latent.name}' is latent, and enters to the power {powers[1] or -1}", PREDICTOR_FORM
        )
    cause = (
        f"the prior of '{latent.name}' is not conjugate here: as {place} it needs the statistics"
        f" ({', '.join(needs)}), and its {family} family has ({', '.join(family.statistics)})"
    )
    fitting = [
        prior.name
        for _, candidates in sorted(registry().items())
        for prior in candidates
        if prior.target is Target.NUMBERS and prior.family and set(needs) <= set(prior.family.statistics)
    ]
    if fitting:
        return fault(latent.span, cause, f"These priors would work: {', '.join(dict.fromkeys(fitting))}.")
    return fault(
        latent.span, cause, f"No prior has those statistics. Let '{latent.name}' stand for the whole of {place}."
    )
