"""Local optima are real: tries other starts, and tries to revive a component that has collapsed."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from vmpdsl.acceleration.accelerator import whole_plan
from vmpdsl.arrays import Floats
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.terms import Product
from vmpdsl.execution.loop import run
from vmpdsl.families.base import FAILURES, State
from vmpdsl.families.scalar import Real
from vmpdsl.posterior.orthogonal.decomposition import COLLAPSED
from vmpdsl.selection.probe import Probe, first_q, inherited
from vmpdsl.vmp.algorithm import Options, Run
from vmpdsl.vmp.rough import RoughFit
from vmpdsl.vmp.start import components, first_guesses, start_from

# A revival gets a few plain sweeps. It goes on if as many again, at the last one's pace, would put it well ahead.
_TRIAL_SWEEPS, _AHEAD = 4, 2.0
_NEAR_ZERO, _ASIDE = 4.0, 2.0  # in its own sds; and the step
_BETTER = 1e-2  # a higher ELBO than this is another optimum, and not the same one found a little more closely


def best_run(graph: DataGraph, options: Options, starts: int, probe: Probe | None = None) -> tuple[Run, dict[str, Any]]:
    """The run with the highest ELBO, and for summary.json a record of the search. It may build on a quick fit."""
    rough, random = RoughFit(graph), np.random.default_rng(options.seed)
    first = first_q(graph, rough, probe, options.seed)
    if options.plain and probe is not None and graph.schedule.has_processes:  # plain sweeps would never get there
        first = run(graph, whole_plan(graph, rough), first, Options()).q
    best = run(graph, whole_plan(graph, rough), first, options)
    elbos, others = [best.elbos[-1]], replace(options, checkpoint=None)
    for _ in range(starts - 1 if any(product.is_bilinear for product in graph.schedule.products) else 0):
        with suppress(*FAILURES):
            other = run(graph, whole_plan(graph, rough), _random_start(graph, rough, random, probe), others)
            elbos.append(other.elbos[-1])
            best = other if other.elbos[-1] > best.elbos[-1] + _BETTER else best
    guessed = first_guesses(graph)
    for q in _aside(first, {name: own for name, own in best.q.items() if name not in guessed}):
        with suppress(*FAILURES):
            other = run(graph, whole_plan(graph, rough), q, others)
            best = other if other.elbos[-1] > best.elbos[-1] + _BETTER else best
    is_final = (
        not best.converged or options.plain or graph.schedule.has_processes
    )  # a process stands in for what is lost
    if is_final or (revived := _revived_start(graph, rough, best.q, random)) is None:
        return best, {"starts": elbos, "revival": None}

    with suppress(*FAILURES):
        plan = whole_plan(graph, rough)
        trial = run(graph, plan, revived, Options(plain=True, max_sweeps=min(_TRIAL_SWEEPS, options.max_sweeps)))
        pace = trial.elbos[-1] - trial.elbos[-2:][0]
        if trial.elbos[-1] + (_TRIAL_SWEEPS - 1) * pace > best.elbos[-1] + _AHEAD:
            trial = run(graph, plan, trial.q, others, trial.elbos)
        if trial.converged and trial.elbos[-1] > best.elbos[-1] + _BETTER:
            return trial, {"starts": elbos, "revival": "succeeded"}
    return best, {"starts": elbos, "revival": "failed"}


def _aside(first: State, fitted: State) -> Iterator[State]:
    """A signed number that has stayed at 0, as a slant does, may be at a saddle. It is started to each side in turn."""
    for name in (name for name, own in fitted.items() if isinstance(own, Real)):
        mean, sd = fitted[name].moments()
        for side in (_ASIDE, -_ASIDE) if (np.abs(mean) < _NEAR_ZERO * sd).any() else ():
            yield {**first, name: first[name].moved(np.full(mean.size, side))}


def _random_start(graph: DataGraph, rough: RoughFit, random: np.random.Generator, probe: Probe | None) -> State:
    """Scores that are random combinations of the principal components, plus a random amount of noise."""

    def scorer(product: Product, q: State) -> Floats:
        length = len(graph.layout.positions[product.scores])
        principal = components(graph, rough, product, q, random, 2 * length)
        scores = random.standard_normal((length, 2 * length)) @ principal / np.sqrt(2 * length)
        angle = random.uniform(0, np.pi / 2)
        return np.cos(angle) * scores + np.sin(angle) * random.standard_normal(scores.shape)

    return start_from(graph, rough, scorer, inherited(graph, probe))


def _revived_start(graph: DataGraph, rough: RoughFit, fitted: State, random: np.random.Generator) -> State | None:
    """The fitted scores, with any that have collapsed replaced by components of the residuals."""
    means, collapsed = {}, {}
    for name in (product.scores for product in graph.schedule.products if product.is_bilinear):
        means[name], covariances = graph.scores(fitted, name)
        squares = means[name] ** 2 + np.einsum("llu->lu", covariances)
        collapsed[name] = means[name].var(axis=1) < COLLAPSED * squares.mean(axis=1)

    def scorer(product: Product, q: State) -> Floats:
        scores, lost = means[product.scores].copy(), collapsed[product.scores]
        scores[lost] = components(graph, rough, product, fitted, random)[: lost.sum()]
        return scores

    return start_from(graph, rough, scorer) if any(lost.any() for lost in collapsed.values()) else None
