"""Which variances are integrated over, which are widened by a linear response, and which keep their q.

A *variance* here is any node of positive numbers or of covariance matrices, so precisions, rates and shapes count too.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from enum import Enum

from vmpdsl.binding.graph import DataGraph
from vmpdsl.families.base import GAUSSIAN, State
from vmpdsl.families.scalar import Beta, Positive, Real, Scalars
from vmpdsl.families.wishart import InverseWishart
from vmpdsl.fragments.response import Response
from vmpdsl.posterior.orthogonal.carried import Carried
from vmpdsl.posterior.variances.charts import Chart
from vmpdsl.posterior.variances.collapsed import is_one_pass
from vmpdsl.posterior.variances.sampling import evaluations

MOST_COORDINATES = 32  # past this, a thousand points no longer find where the mass is
_MOST_SECONDS = 7.0  # by `_seconds`, which counts work and reads no clock, so that no result depends on the machine
_MOST_ROWS = 300_000  # each is fitted again for every point of the mixture, and all of those are in memory at once
_PASSES = 3  # that a point usually takes, where one is not enough


class Obstacle(Enum):
    """Why a variance is not integrated over."""

    PARTITIONS = "the fit is in partitions"
    CLASSES = "the model has latent classes"
    COST = "that would take too long"
    COMPONENTS = "the components are those of one fit"
    ROUNDING = "their density was lost to rounding"


@dataclass(frozen=True)
class Plan:
    integrated: tuple[Chart, ...] = ()
    following: tuple[str, ...] = ()  # the other nodes that are not Gaussian, and are updated at each point
    responsive: tuple[str, ...] = ()  # those that have a linear response, whether or not they are integrated over
    inexact: tuple[str, ...] = ()  # the reported variances whose q is not already their posterior
    obstacle: Obstacle = Obstacle.COST
    is_whole: bool = False  # whether coefficients, functions and fitted values are averaged too
    budget: int = 0  # how many times the marginal density may be worked out


class _Nodes:
    """A graph's nodes, and which of them share a factor."""

    def __init__(self, graph: DataGraph, q: State) -> None:
        self._graph, nodes, variables = graph, graph.schedule.nodes, graph.schedule.spec.variables
        self.beside = {a.name: {b.name for b in nodes if b is not a and {*a.factors} & {*b.factors}} for a in nodes}
        self.gaussian = {node.name for node in nodes if node.family is GAUSSIAN}
        self.others = [node.name for node in nodes if node.family is not GAUSSIAN]
        self.unknown = {name for name in self.others if not isinstance(q[name], Scalars | InverseWishart)}
        self.charts = {
            name: Chart.of(name, q[name])
            for name in self.others
            if isinstance(q[name], Positive | InverseWishart)
            and (not variables[name].auxiliary or self.beside[name] & self.gaussian)
        }

    def _is_in(self, name: str, factors: Collection[int]) -> bool:
        return any(factor in factors for factor in self._graph.schedule.named[name].factors)

    def has_hidden(self, name: str) -> bool:
        """Whether it is in a response that is not Gaussian, whose messages to it are not exact."""
        return self._is_in(name, [n for n, own in self._graph.likelihoods.items() if isinstance(own, Response)])

    def is_direct(self, name: str) -> bool:
        """Whether data with no predictor depend on it, as counts do on their rate. Its q is exact given its parents."""
        return self._is_in(name, self._graph.rows.observed.keys() - self._graph.likelihoods.keys())

    def above(self, names: Collection[str]) -> set[str]:
        """The nodes in these nodes' priors, and in the priors of those."""
        priors = self._graph.schedule.priors
        parents = {own for name in names for own in priors[name].variables if own in self.others} - {*names}
        return parents | self.above(parents) if parents else set()


def plan(graph: DataGraph, q: State, carried: Carried, is_partitioned: bool) -> Plan:
    """Beside an FPC term or factors, only the variances of the other random effects are integrated over.

    Otherwise all are, if that can be afforded. If not, those of random effects come first, and then the smallest nodes.
    """
    nodes, priors, is_whole = _Nodes(graph, q), graph.schedule.priors, not carried.terms
    turned = {term.scores for term in carried.terms} | {latent.name for latent in carried.vectors}
    of_turned = {name for own in turned - graph.schedule.arguments.keys() for name in priors[own].variables}
    of_effects = {name for own in graph.layout.positions.keys() - turned for name in priors[own].variables}
    inexact = tuple(name for name in nodes.charts if nodes.beside[name] or nodes.has_hidden(name))
    free = [name for name in inexact if name not in of_turned and not nodes.beside[name] & nodes.unknown]
    responsive = tuple(name for name in free if nodes.beside[name] & nodes.gaussian or nodes.has_hidden(name))
    others = [name for name in nodes.others if isinstance(q[name], Beta | Real) and nodes.has_hidden(name)]
    shown = (name for name in inexact if name in free or not graph.schedule.spec.variables[name].auxiliary)
    reported, responsive = (*shown, *others), (*responsive, *others)
    if is_partitioned or graph.schedule.classes:
        return Plan((), (), responsive, reported, Obstacle.PARTITIONS if is_partitioned else Obstacle.CLASSES, is_whole)

    wanted: list[str] = []
    for name in sorted(
        free, key=lambda name: (name not in of_effects, name not in responsive, nodes.charts[name].size)
    ):
        is_tied = nodes.beside[name] - {*wanted} or nodes.has_hidden(name)  # or else it follows them exactly
        if is_tied and not nodes.is_direct(name) and (is_whole or name in of_effects):
            wanted.append(name)

    def over(names: list[str]) -> Plan:
        moving = ({*nodes.others} - {*inexact} | {*free} if is_whole else nodes.above(names) | nodes.unknown) - {*names}
        following = tuple(name for name in nodes.others if name in moving and names)
        budget = int(
            _MOST_SECONDS / _seconds(graph, len(nodes.unknown)) / (1 if is_one_pass(graph, following) else _PASSES)
        )
        obstacle = Obstacle.COMPONENTS if names == wanted and not is_whole else Obstacle.COST
        return Plan(
            tuple(map(nodes.charts.__getitem__, names)), following, responsive, reported, obstacle, is_whole, budget
        )

    def is_affordable(names: list[str]) -> bool:
        size = sum(nodes.charts[name].size for name in names)
        return graph.data.size <= _MOST_ROWS and size <= MOST_COORDINATES and evaluations(size) <= over(names).budget

    if is_affordable(wanted):
        return over(wanted)
    chosen: list[str] = []
    for name in wanted:
        chosen += [name] * is_affordable([*chosen, name])
    return over(chosen)


def _seconds(graph: DataGraph, remainders: int) -> float:
    """Of one pass, roughly: a toll for each loop, θ's eigenvectors, M, each cell's moments, each row's response.

    A remainder has a matrix for each cell, as wide as a basis.
    """
    size, is_crossed = graph.layout.size, len(graph.layout.levels) > 1
    pairs = sum(level.count * level.stop**2 for levels in graph.layout.levels.values() for level in levels)
    cells = sum(own.predictor.design.cells.count for own in graph.likelihoods.values())
    rows = sum(graph.rows.counts[factor] for factor, own in graph.likelihoods.items() if isinstance(own, Response))
    work = size**3 / 2 + pairs * size * (size / 50 + 3) + cells * (1500 if is_crossed else 200) + rows * 400
    work += remainders * cells * 100 * max((basis.size for basis in graph.layout.bases.values()), default=0) ** 2
    slots = sum(len(own.predictor.slots) * own.predictor.groups.count for own in graph.likelihoods.values())
    loops = (
        len(graph.fragments)
        + 5
        + 10 * (is_crossed + remainders)
        + slots * sum(map(len, graph.layout.positions.values())) / 2
    )
    return 2e-4 * loops + 1e-9 * work


def notes(plan: Plan, widened: Collection[str]) -> Iterator[str]:
    """On each variance that is not integrated over. Those that follow one that is, and no Gaussian, lose nothing."""
    names = {chart.name for chart in plan.integrated}
    left = [name for name in plan.inexact if name not in names]
    if linear := [name for name in left if name in widened]:
        yield (
            f"{_listed(linear)} not integrated over, as {plan.obstacle.value}: the spread given is a linear"
            " approximation, and the other intervals leave it out"
        )
    exact = set(plan.following) - set(plan.responsive)
    if narrow := [name for name in left if name not in widened and name not in exact]:
        yield f"{_listed(narrow)} given the spread of mean field, which can be far too narrow"
    if names and not plan.is_whole:
        yield (
            f"{_listed(sorted(names))} integrated over for the random effects, but held at one value for the"
            " coefficients, the functions and the fitted values"
        )


def _listed(names: list[str]) -> str:
    *first, last = (f"'{name}'" for name in names)
    return f"The values of {', '.join(first)} and {last} are" if first else f"The value of {last} is"
