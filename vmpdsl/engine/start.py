"""A deterministic first q, from a Gaussian fit to the data and a rough PCA of what it leaves.

Zero scores and zero functions are a fixed point of the updates, so scores must start from the data.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.compiler.products import Product
from vmpdsl.compiler.schedule import COEFFICIENTS, Node
from vmpdsl.engine.bound_graph import BoundGraph
from vmpdsl.engine.rough import RoughFit
from vmpdsl.families.base import BETA, GAMMA, GAUSSIAN, State
from vmpdsl.families.gaussian import Form, Gaussian
from vmpdsl.families.nested import NestedGaussian
from vmpdsl.families.scalar import Beta, Gamma, InverseChiSquared
from vmpdsl.families.wishart import InverseWishart
from vmpdsl.fragments.base import Target
from vmpdsl.grouping import linked

_ROUGHNESS = 100.0  # a spline's first penalty sd, in units of the function's size
_CERTAINTY = 1e-3  # the scores' first sd, in units of their size
_RIDGE = 1e-6  # keeps the PCA from directions that the data hardly cover
_WEAK_LINK = 0.2  # the share of their units that two sets of functions must share to start from one PCA
_COLLAPSED = 1e-4  # the share of a score's second moment that its means must keep

# The first means of one score variable, given the q so far.
Scorer = Callable[[Product, State], Floats]


def start(graph: BoundGraph, rough: RoughFit, seed: int) -> State:
    """The seed matters only where the data have fewer directions than there are scores."""
    random = np.random.default_rng(seed)
    return _start(graph, rough, lambda product, q: _components(graph, rough, product, q, random))


def random_start(graph: BoundGraph, rough: RoughFit, random: np.random.Generator) -> State:
    """Scores that are the principal components, mixed at random, plus a random amount of noise."""

    def scorer(product: Product, q: State) -> Floats:
        length = len(graph.layout.positions[product.scores])
        components = _components(graph, rough, product, q, random, 2 * length)
        scores = random.standard_normal((length, 2 * length)) @ components / np.sqrt(2 * length)
        angle = random.uniform(0, np.pi / 2)
        return np.cos(angle) * scores + np.sin(angle) * random.standard_normal(scores.shape)

    return _start(graph, rough, scorer)


def revived_start(graph: BoundGraph, rough: RoughFit, fitted: State, random: np.random.Generator) -> State | None:
    """The fitted scores, with any that have collapsed replaced by components of the residuals."""
    means, collapsed = {}, {}
    for name in (product.scores for product in graph.products if product.is_bilinear):
        second, positions = (
            fitted[graph.schedule.node_of[name].name].second[graph.layout.depth[name]],
            graph.layout.positions[name],
        )
        means[name] = second[0, positions]
        collapsed[name] = means[name].var(axis=1) < _COLLAPSED * second[positions, positions].mean(axis=1)

    def scorer(product: Product, q: State) -> Floats:
        scores, lost = means[product.scores].copy(), collapsed[product.scores]
        scores[lost] = _components(graph, rough, product, fitted, random)[: lost.sum()]
        return scores

    return _start(graph, rough, scorer) if any(lost.any() for lost in collapsed.values()) else None


def local_start(graph: BoundGraph) -> State:
    """The local nodes alone: scores at zero, and variances at their size."""
    nodes = [graph.nodes[name] for name in graph.local]
    return {node.name: _scores(graph, node, {}) if node.is_scores else _variance(graph, node, 1.0) for node in nodes}


def _start(graph: BoundGraph, rough: RoughFit, scorer: Scorer) -> State:
    nodes = graph.schedule.nodes
    children = {
        node.name: [graph.fragments[n] for n in node.factors if graph.rows.bindings[n].statement.target != node.name]
        for node in nodes
    }
    variances = [node for node in nodes if node.family is not GAUSSIAN]
    smoothing = {
        node.name for node in variances if any(child.target is Target.FUNCTION for child in children[node.name])
    }

    q: dict[str, Any] = {COEFFICIENTS: Gaussian.independent(np.zeros(graph.layout.size), np.ones(graph.layout.size))}
    q |= {node.name: _variance(graph, node, _ROUGHNESS if node.name in smoothing else 1.0) for node in variances}
    means: dict[str, Floats] = {}

    def refit() -> None:
        q.update({node.name: _scores(graph, node, means) for node in nodes if node.is_scores})
        if node := graph.nodes.get(COEFFICIENTS):
            others = [place for place in node.factors if place not in graph.likelihoods]
            q[COEFFICIENTS] = q[COEFFICIENTS].updated(graph.messages(node, q, others) + rough.messages(node, q))

    refit()
    for product in sorted(graph.products, key=lambda product: graph.layout.depth[product.scores]):
        if product.is_bilinear:
            means[product.scores] = scorer(product, q)
            refit()

    # The variance of a Gaussian number stays wide, since that number has not yet seen the data.
    for node in variances:
        if node.name not in graph.inexact and not any(
            c.family is GAUSSIAN and c.target is Target.NUMBERS for c in children[node.name]
        ):
            q = dict(graph.update(node, q))
    return q


def _variance(graph: BoundGraph, node: Node, multiple: float) -> Any:
    """A q whose expected precision is that of the variable's size."""
    variance = (multiple * graph.scales.size[node.name]) ** 2
    if node.family is BETA:
        return Beta(np.zeros(variance.shape), np.zeros(variance.shape))
    variable = graph.schedule.spec.variables[node.name]
    (prior,) = (b for b in graph.rows.bindings if b.statement.target == node.name)
    if prior.fragment.target is Target.MATRIX:
        df = np.full(variance.shape[1], variable.length + 2.0)
        return InverseWishart.of(df, np.eye(variable.length)[..., None] * variance * df)
    children = [b for b in graph.rows.bindings if b is not prior and node.name in b.variables]
    if all(child.fragment.family not in (None, GAUSSIAN) for child in children):
        variance = 1 / (_CERTAINTY**2 * variance)  # it sets another variance's scale, which starts small
    shape = np.full(variance.shape, 10.0)
    return (Gamma if node.family is GAMMA else InverseChiSquared).of(shape, shape * variance)


def _scores(graph: BoundGraph, node: Node, means: Mapping[str, Floats]) -> NestedGaussian:
    forms = []
    for name in node.variables:
        precision = (_CERTAINTY * graph.scales.size[name]) ** -2
        matrix = np.zeros((len(precision) + 1, *np.add(precision.shape, (1, 0))))
        matrix[1:, 1:] = np.eye(len(precision))[..., None] * precision
        matrix[0, 1:] = matrix[1:, 0] = -precision * means.get(name, 0.0)
        forms.append(Form(matrix, np.append(0, graph.layout.positions[name]), graph.layout.depth[name]))
    return NestedGaussian(graph.layout.levels[node.name], (), 0.0).updated(forms)


def _components(
    graph: BoundGraph, rough: RoughFit, product: Product, q: State, random: np.random.Generator, length: int = 0
) -> Floats:
    """Standardized principal components of each unit's residuals, projected on the scores' functions."""
    units, length = graph.rows.copies(product.scores), length or len(graph.layout.positions[product.scores])
    features = []
    for place in dict.fromkeys(loading.place for loading in product.loadings):
        predictor, squares, weight = graph.likelihoods[place].predictor, rough.squares[place], rough.weights[place]
        owners = rough.cells(place, units)
        gradients = np.einsum("mpc,mc->pc", predictor.pulls(squares.statistics, q, weight), predictor.means(q))
        grams = predictor.gram(squares.statistics, weight)
        slots = {
            predictor.slots[n].block: n for n, _ in rough.slots(place, product.scores) if predictor.slots[n].index.any()
        }
        for n in slots.values():
            columns = slice(predictor.starts[n], predictor.starts[n + 1])
            copies = np.unique(predictor.slots[n].index[0], return_inverse=True)[1]
            for copy in range(copies.max() + 1):
                inside = copies[predictor.groups.codes] == copy
                gram = grams[copies == copy].sum(axis=0)[columns, columns]
                counts = owners.sum(predictor.design.cells.sizes * inside)
                if gram[0, 0] > 0:
                    root = np.linalg.cholesky((gram + _RIDGE * gram[0, 0] * np.eye(len(gram))) / counts.sum())
                    features.append(
                        np.linalg.solve(root, owners.sum(gradients[predictor.slot_columns[n]] * inside))
                        / (counts + counts.mean() / 4)
                    )
    if len(features) == 1:
        return _principal(features[0], length, random)
    # Groups of units that have their own functions have their own components too.
    uses = np.array([feature.any(axis=0) for feature in features])
    groups, scores = linked(uses, _WEAK_LINK), np.zeros((length, units.count))
    homes = groups.sum(uses.T.astype(float)).argmax(axis=1)
    for group in np.unique(homes):
        own = [
            feature[:, homes == group] for feature, code in zip(features, groups.codes, strict=True) if code == group
        ]
        scores[:, homes == group] = _principal(np.vstack(own), length, random)
    return scores


def _principal(features: Floats, length: int, random: np.random.Generator) -> Floats:
    """The first standardized principal components of (features, units), and noise if there are too few."""
    variances, directions = np.linalg.eigh(features @ features.T)
    found, count = min(length, int((variances > 1e-12 * variances[-1]).sum())), features.shape[1]
    scores = directions[:, ::-1][:, :found].T @ features / np.sqrt(variances[::-1][:found, None] / count)
    return np.vstack([scores, random.standard_normal((length - found, count))])
