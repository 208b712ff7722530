"""A deterministic first q, from a Gaussian fit to the data and a rough PCA of what it leaves.

Zero scores and zero functions are a fixed point of the updates, so scores must start from the data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.bases.process import ProcessBasis
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.schedule import COEFFICIENTS, Node
from vmpdsl.compiler.terms import Process, Product
from vmpdsl.families.base import GAUSSIAN, PROCESS, Improper, State, kind_of
from vmpdsl.families.gaussian import Form, Gaussian
from vmpdsl.families.nested import NestedGaussian
from vmpdsl.families.process import PriorForm, Processes
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.ports import Choose, Kind
from vmpdsl.grouping import linked
from vmpdsl.vmp.rough import NOISE, RoughFit
from vmpdsl.vmp.sweep import Sweep

ROUGHNESS = 100.0  # a spline's first penalty sd, in sizes: loose enough for a few periods of a sine
_CERTAINTY = 1e-3  # the scores' first sd, in sizes: small, so that the first functions are fitted to their means
_FIRST_RANGE, _FIRM = (
    0.1,
    100.0,
)  # a process's first range, in widths; and the shape of that q, which says a tenth either way
_QUIET, _QUIETEST = 0.25, 1e-10  # shares of the noise: a residual below the first is fitted again, down to the second
_MOST_STEPS = 40  # in the log of a number whose first guess is far out
_SECOND_UPDATES = 8  # each of which takes a log variance about 1 nearer its optimum, or more
_RIDGE = 1e-6  # keeps the PCA from directions that the data hardly cover
_WEAK_LINK = 0.2  # the share of their units that two sets of functions must share to start from one PCA

# The first means of one score variable, (L, units), given the q so far.
Scorer = Callable[[Product, State], Floats]


def start(graph: DataGraph, rough: RoughFit, seed: int) -> State:
    """The seed matters only where the data have fewer directions than there are scores."""
    random = np.random.default_rng(seed)
    return start_from(graph, rough, lambda product, q: components(graph, rough, product, q, random))


def first_guesses(graph: DataGraph) -> State:
    """Those that fragments make for themselves."""
    return {name: own for fragment in graph.fragments.values() for name, own in fragment.first_guesses().items()}


def local_start(graph: DataGraph) -> State:
    """The local nodes alone: scores and processes at zero, and variances at their size."""
    nodes = [node for node in graph.schedule.nodes if node.name in graph.local.nodes]
    return {node.name: _scores(graph, node, {}) if node.is_scores else _guess(graph, node) for node in nodes}


def start_from(graph: DataGraph, rough: RoughFit, scorer: Scorer, earlier: State | None = None) -> State:
    """Fits the coefficients with no scores, and then again after each score variable is set, outermost first.

    The variances follow, but for any that are taken over from an `earlier` fit and have its shape.
    """
    schedule = graph.schedule
    variances = [node for node in schedule.nodes if not node.family.is_gaussian]
    q: dict[str, Any] = {COEFFICIENTS: Gaussian.independent(np.zeros(graph.layout.size), np.ones(graph.layout.size))}
    q |= {node.name: _guess(graph, node) for node in schedule.nodes if node.family is not GAUSSIAN}
    q |= first_guesses(graph)
    means: dict[str, Floats] = {}

    def refit(noise: float = 1.0) -> None:
        """With this multiple of the rough fit's noise variance."""
        new = q | {node.name: _scores(graph, node, means, noise) for node in schedule.nodes if node.is_scores}
        if node := schedule.named.get(COEFFICIENTS):
            heard = [message * (1 / noise) for message in rough.messages(node, new)]
            new[COEFFICIENTS] = q[COEFFICIENTS].updated(graph.prior_messages(node, new) + heard)
        q.update(new)

    refit()
    for product in sorted(schedule.products, key=lambda product: graph.layout.depth[product.scores]):
        if product.is_bilinear:
            means[product.scores] = scorer(product, q)
            refit()
    noise = 1.0
    with suppress(Improper):  # rounding ends it, if the data have no noise
        while means and not schedule.has_processes and _QUIETEST < (left := rough.left(q)) < _QUIET * noise:
            refit(noise := left)  # or components that are slighter than the rough fit's noise would collapse at once

    q = dict(_with_second_predictors(graph, q))
    given = {name: own for name, own in (earlier or {}).items() if own.first.shape == q[name].first.shape}
    # The variance of a Gaussian number stays wide, since that number has not yet seen the data.
    for node in (node for node in variances if node.name not in (*graph.inexact, *given)):
        children = _children(graph, node)
        if processes := [
            own for b in schedule.bindings for own in schedule.processes(b) if schedule.priors[own.name] in children
        ]:
            q[node.name] = _leftover(graph, rough, node, processes[0], q)
        elif not any(c.fragment.family is GAUSSIAN and c.fragment.target is Target.NUMBERS for c in children):
            q = dict(graph.update(node, q))
    return _climbed(graph, q | given)


def _with_second_predictors(graph: DataGraph, q: State) -> State:
    """They start at what suits the data with no scores, and come down to the noise before the scores are updated."""
    if not any(binding.seconds for binding in graph.schedule.bindings) or COEFFICIENTS not in graph.schedule.named:
        return q
    sweep = Sweep(graph, [graph.schedule.named[COEFFICIENTS]])
    for _ in range(_SECOND_UPDATES):
        q = sweep(q)
    return q


def _climbed(graph: DataGraph, q: State) -> State:
    """Each number that is averaged over points goes uphill in whole steps, as its update is right only near the top."""
    for node in (node for node in graph.schedule.nodes if _has_points(graph, node)):
        best, size = np.nan_to_num(graph.elbo(q, node), nan=-np.inf, neginf=-np.inf), q[node.name].first.size
        for step in (np.ones(size), -np.ones(size)):
            moved = q
            for _ in range(_MOST_STEPS):
                if (height := graph.elbo(moved := {**moved, node.name: moved[node.name].moved(step)}, node)) > best:
                    q, best = moved, height
                elif best > -np.inf:
                    break
    return q


def _has_points(graph: DataGraph, node: Node) -> bool:
    arguments = (own for child in _children(graph, node) for own in child.arguments.values())
    return any(own.port.kind is Kind.POINTS and own.latents[0].name == node.name for own in arguments)


def _children(graph: DataGraph, node: Node) -> list[Binding]:
    """The factors that have a node as an argument."""
    bindings = (graph.schedule.bindings[factor] for factor in node.factors)
    return [binding for binding in bindings if binding.statement.target != node.name]


def _guess(graph: DataGraph, node: Node) -> Any:
    """For a node that is neither scores nor coefficients."""
    if node.family is PROCESS:
        return _no_processes(graph, node)
    for child in (child for child in _children(graph, node) if child.fragment.family is PROCESS):
        for port in (child.arguments[edge.port].port for edge in child.edges if edge.variable == node.name):
            if port.kind is Kind.SHAPE:
                value = graph.scales.size[node.name] * (_FIRST_RANGE if port.choose is Choose.WIDTH else 1)
                kind = kind_of(node.family, False)
                return kind.of(np.full(value.shape, _FIRM), _FIRM / value**kind.power)
    return _variance(graph, node)


def _no_processes(graph: DataGraph, node: Node) -> Processes:
    """Nearly certain that they are 0."""
    forms = []
    for depth, name in enumerate(node.variables):
        basis = graph.layout.bases[name]
        assert isinstance(basis, ProcessBasis)
        precision = np.zeros((1, basis.size, basis.band_width))
        precision[:, :, 0] = (_CERTAINTY**2 * graph.scales.size[name].min()) ** -2
        forms.append(PriorForm(depth, graph.rows.copies(name).count, precision))
    return Processes().updated(forms)


def _leftover(graph: DataGraph, rough: RoughFit, node: Node, process: Process, q: State) -> Any:
    """A process's variance starts as what the first scores leave. A larger one would take their place for good."""
    share = (
        rough.squares[process.factor].by_cell(q) @ rough.precisions[process.factor] / graph.rows.counts[process.factor]
    )
    return q[node.name].first_guess(NOISE**2 * min(share, 1.0) * graph.scales.size[node.name] ** 2)


def _variance(graph: DataGraph, node: Node) -> Any:
    """A q whose expected precision is that of the variable's size."""
    variance, children = graph.scales.size[node.name] ** 2, [child.fragment for child in _children(graph, node)]
    is_matrix = graph.schedule.priors[node.name].fragment.target is Target.MATRIX
    if any(child.family is PROCESS for child in children):
        variance = NOISE**2 * variance
    elif any(child.target is Target.FUNCTION for child in children):
        variance = ROUGHNESS**2 * variance
    elif not (is_matrix or _has_points(graph, node)) and all(own.family not in (None, GAUSSIAN) for own in children):
        variance = 1 / (_CERTAINTY**2 * variance)  # it sets another variance's scale, which starts small
    return kind_of(node.family, is_matrix).first_guess(variance)


def _scores(graph: DataGraph, node: Node, means: Mapping[str, Floats], noise: float = 1.0) -> NestedGaussian:
    """Nearly certain of these means, and of 0 for any that are not given."""
    forms = []
    for name in node.variables:
        precision = (_CERTAINTY * graph.scales.size[name]) ** -2 / noise
        matrix = np.zeros((len(precision) + 1, *np.add(precision.shape, (1, 0))))
        matrix[1:, 1:] = np.eye(len(precision))[..., None] * precision
        matrix[0, 1:] = matrix[1:, 0] = -precision * means.get(name, 0.0)
        forms.append(Form(matrix, np.append(0, graph.layout.positions[name]), graph.layout.depth[name]))
    return NestedGaussian(graph.layout.levels[node.name], (), 0.0).updated(forms)


def components(
    graph: DataGraph, rough: RoughFit, product: Product, q: State, random: np.random.Generator, length: int = 0
) -> Floats:
    """Standardized principal components of each unit's residuals, (length, units).

    Groups of units that have their own functions have their own components too.
    """
    features = list(_features(graph, rough, product, q))
    length = length or len(graph.layout.positions[product.scores])
    if len(features) == 1:
        return _principal(features[0], length, random)
    uses = np.array([feature.any(axis=0) for feature in features])
    groups, scores = linked(uses, _WEAK_LINK), np.zeros((length, uses.shape[1]))
    homes = groups.sum(uses.T.astype(float)).argmax(axis=1)
    for group in np.unique(homes):
        own = np.vstack([features[n] for n in np.flatnonzero(groups.codes == group)])
        scores[:, homes == group] = _principal(own[:, homes == group], length, random)
    return scores


def _features(graph: DataGraph, rough: RoughFit, product: Product, q: State) -> Iterator[Floats]:
    """For each copy of the scores' functions, G^(-½) Σ c r / (n + n̄ / 4) in each unit: (columns, units).

    Here r is a row's residual, c its columns, G the mean of c cᵀ, and n the unit's number of rows. That is a unit's
    residual curve in an orthonormal basis, shrunk where it has few points.
    """
    for factor in dict.fromkeys(loading.factor for loading in product.loadings):
        predictor, statistics = graph.likelihoods[factor].predictor, rough.squares[factor].statistics
        units, precision = rough.cells(factor, graph.rows.copies(product.scores)), rough.precisions[factor]
        sums = predictor.mean_pulls(statistics, q, precision)
        grams = predictor.gram(statistics, precision)
        slots = (n for n, _ in rough.slots(factor, product.scores) if predictor.slots[n].index.any())
        for n in {predictor.slots[n].block: n for n in slots}.values():
            columns = slice(predictor.starts[n], predictor.starts[n + 1])
            copies = np.unique(predictor.slots[n].index[0], return_inverse=True)[1]
            for copy in range(copies.max() + 1):
                inside, gram = copies[predictor.groups.codes] == copy, grams[copies == copy].sum(0)[columns, columns]
                counts = units.sum(predictor.design.cells.sizes * inside)
                if gram[0, 0] > 0:
                    root = np.linalg.cholesky((gram + _RIDGE * gram[0, 0] * np.eye(len(gram))) / counts.sum())
                    own = units.sum(sums[predictor.slot_columns[n]] * inside)
                    yield np.linalg.solve(root, own) / (counts + counts.mean() / 4)


def _principal(features: Floats, length: int, random: np.random.Generator) -> Floats:
    """The first standardized principal components of (features, units), and noise if there are too few."""
    variances, directions = np.linalg.eigh(features @ features.T)
    found, count = min(length, int((variances > 1e-12 * variances[-1]).sum())), features.shape[1]
    scores = directions[:, ::-1][:, :found].T @ features / np.sqrt(variances[::-1][:found, None] / count)
    return np.vstack([scores, random.standard_normal((length - found, count))])
