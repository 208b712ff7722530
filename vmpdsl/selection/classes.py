"""Finds the latent classes. A mixture has many local optima, so a few well-chosen starts are tried.

The model is first fitted with every unit in one class. Units that belong apart then differ in their scores, or pull
the variables that have classes in different directions. Each way to split them by those features gets a quick fit with
its classes given, and then sweeps as a mixture. The best goes on to converge.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from vmpdsl.acceleration.gradients import scalars_on_units, unit_gradients, unit_slopes
from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.driver import bind_part
from vmpdsl.binding.graph import DataGraph
from vmpdsl.binding.labels import by_rank, covering
from vmpdsl.binding.mixture import InClass, in_classes
from vmpdsl.binding.scales import VAGUE_SPREAD
from vmpdsl.compiler.schedule import COEFFICIENTS, Schedule
from vmpdsl.errors import Error
from vmpdsl.execution.loop import settled
from vmpdsl.execution.mixed import Mixed
from vmpdsl.execution.partition import BRIEFLY
from vmpdsl.families.base import FAILURES, Improper
from vmpdsl.intake.dataset import Dataset
from vmpdsl.language.known import Chosen
from vmpdsl.process import STAGES
from vmpdsl.selection import clustering
from vmpdsl.selection.choice import Bind
from vmpdsl.selection.probe import Probe, quick_fit
from vmpdsl.vmp.algorithm import Options, Run
from vmpdsl.vmp.start import local_start

_POOLED_LENGTH = 6  # components of the fit with one class, where their number is unset
_STARTS, _MOST_STARTS = 5, 12  # that are always tried; that are tried while the best optimum is in doubt
_SAME = 0.5  # optima that are this near, in nats, are taken as one
_TRIAL_SWEEPS, _TRIAL_TOLERANCE = 40, 0.05  # optima that are closer than this are as good as each other


@dataclass(frozen=True, eq=False)
class Found:
    """A mixture's fit, beside a graph that has each unit in its likeliest class. `run` has that graph's q."""

    mixed: Mixed
    graph: DataGraph
    run: Run

    def judged(self) -> Run:
        """By which L and K are judged. A unit that was lent to an empty class has that class fitted to it."""
        return replace(self.run, q=quick_fit(self.graph).q) if self.mixed.empty_classes else self.run


class ClassSearch:
    """`lengths` are the constants that set a number of components, and are yet to be chosen."""

    def __init__(self, bind: Bind, data: Dataset, lengths: list[str], seed: int) -> None:
        STAGES.info("looking for classes")
        self._bind, self._random = bind, np.random.default_rng(seed)
        try:
            pooled = quick_fit(bind(dict.fromkeys(lengths, _POOLED_LENGTH), data))
        except Error:  # there may be too few curves for so many
            pooled = quick_fit(bind(dict.fromkeys(lengths, 1), data))
        classes = pooled.graph.schedule.classes
        assert classes is not None
        self._rows, self._count, self._shares = pooled.graph.rows, classes.count, classes.shares
        self._features = _features(pooled)
        self._splits = list(islice(self._distinct(self._guesses()), _MOST_STARTS))

    def _guesses(self) -> Iterator[Ints]:
        """The likeliest first."""
        (scores, pulls, slopes), count, random = self._features, self._count, self._random
        sets = [np.vstack([scores, pulls]) if len(pulls) else slopes, np.vstack([scores, pulls, slopes])]
        mixtures = [
            clustering.by_gaussians(points, count, is_tied, random)
            for own, is_tied in zip(sets, (True, False), strict=True)
            if len(points := clustering.whitened(own))
        ]
        yield from map(next, mixtures)
        yield from (by_rank(own, count) for own in (*slopes[:2], *scores[:1], *pulls[:1]))
        yield from (labels for pair in zip(*mixtures, strict=True) for labels in pair)
        yield from (self._random_split() for _ in range(_MOST_STARTS if mixtures else 0))
        yield by_rank(np.arange(self._rows.units.count), count)

    def _distinct(self, splits: Iterator[Ints]) -> Iterator[Ints]:
        seen: list[Ints] = []
        for labels in splits:
            if not any(clustering.are_alike(labels, own, self._count) for own in seen):
                seen.append(labels)
                yield labels

    def _random_split(self) -> Ints:
        return clustering.around_random_points(
            clustering.whitened(np.vstack(self._features)), self._count, self._random
        )

    def _labelled(self, labels: Ints) -> Dataset:
        """The largest group gets the class that the prior takes to be largest."""
        order = np.argsort(-np.bincount(labels, minlength=self._count), kind="stable")
        numbers = np.argsort(-np.array(self._shares), kind="stable")[np.argsort(order)]
        return covering(self._rows, 1.0 * (numbers[labels] == np.arange(self._count)[:, None]))

    def first_guess(self) -> Dataset:
        return self._labelled(self._splits[0])

    def best(
        self, settings: Mapping[str, float], options: Options, starts: int, probe: Probe | None
    ) -> tuple[Found, dict[str, Any]]:
        """With a record of the search. `starts` counts the default one, and the others are random."""
        parts: list[InClass] = []
        best, elbos, merits, reached = None, list[float](), list[float](), list[Ints]()
        splits = [*self._splits, *(self._random_split() for _ in range(starts - 1))]
        for number, labels in enumerate(splits):
            is_settled = number >= _STARTS and _is_beyond_doubt(merits)
            is_known = any(clustering.are_alike(labels, own, self._count) for own in reached)
            if number < len(self._splits) and (is_settled or is_known):
                continue
            STAGES.info("looking for classes: start %d", number + 1)
            with suppress(*FAILURES):
                given = quick_fit(self._bind(settings, self._labelled(labels)), probe)
                parts = parts or in_classes(given.graph.schedule, given.graph.data, given.graph.training)
                trial = Options(max_sweeps=_TRIAL_SWEEPS, tol=_TRIAL_TOLERANCE, needed=max(merits, default=-np.inf))
                mixed, done = Mixed.under(given.graph, parts, given.q, BRIEFLY).swept(given.graph, given.q, trial)
                merits.append(done.elbos[-1] - _vague_charge(given.graph.schedule) * mixed.empty_classes)
                best = (mixed, given) if merits[-1] > trial.needed else best
                elbos.append(done.elbos[-1])
                reached.append(mixed.probabilities.argmax(axis=0))
        if best is None:
            raise Improper
        self._splits = [best[0].probabilities.argmax(axis=0)]  # for any further fit with other settings
        STAGES.info("fitting")
        mixed, done = best[0].swept(best[1].graph, best[1].q, options)
        return ordered(self._bind, settings, mixed, best[1].graph, done), {"starts": elbos, "revival": None}


def _vague_charge(schedule: Schedule) -> float:
    """What default priors cost a class that has members, only for being wider than the data.

    An empty class escapes that arbitrary charge, and would win by it. So starts are compared as if it paid too.
    """
    variables, vague = schedule.spec.variables, 0
    for name, prior in schedule.priors.items():
        leaves = (leaf for known, _ in prior.knowns() for leaf in known.leaves)
        vague += variables[name].length * (variables[name].by_class and any(isinstance(own, Chosen) for own in leaves))
    return vague * float(np.log(VAGUE_SPREAD))


def _is_beyond_doubt(merits: list[float]) -> bool:
    """The best optimum is that of the likeliest guess, or two starts have reached it."""
    best = [number for number, own in enumerate(merits) if own > max(merits) - _SAME]
    return 0 in best or len(best) > 1


def ordered(bind: Bind, settings: Mapping[str, float], mixed: Mixed, given: DataGraph, done: Run) -> Found:
    """With the largest class first."""
    if (shared := mixed.largest_first(given)) is not None:
        mixed = Mixed.under(given, mixed.graph.parts, shared)
    graph = bind(settings, covering(mixed.graph.parts[0].graph.rows, mixed.probabilities))
    return Found(mixed, graph, replace(done, q=settled(graph, {**local_start(graph), **mixed.shared})))


def _features(pooled: Probe) -> tuple[Floats, Floats, Floats]:
    """Each unit's scores; its main pulls on the coefficients that have classes; and those on other such numbers."""
    graph, q = pooled.graph, pooled.q
    part = InClass(bind_part(graph.schedule, graph.data, graph.training))
    variables, nothing, count = graph.schedule.spec.variables, np.zeros((0, part.units.count)), graph.schedule.classes
    assert count is not None
    scores = [nothing]
    for name in graph.layout.positions:
        units = part.units.at(graph.rows.copies(name).member)
        scores.append(units.sum(graph.scores(q, name)[0]) / units.sizes)
    entries = [index.ravel() for name, index in graph.layout.index.items() if variables[name].by_class]
    pulls = nothing
    if entries:
        own = np.concatenate(entries)
        root = q[COEFFICIENTS].select(own - 1).root
        pulls = clustering.whitened(root.T @ unit_gradients(part, q)[own])[: count.count + 1]
    names = [name for name in scalars_on_units(graph, q) if variables[name].by_class]
    slopes = np.vstack([nothing, *(unit_slopes(part, q, q, name) for name in names)])
    return clustering.whitened(np.vstack(scores)), pulls, np.arcsinh(clustering.whitened(slopes))
