"""What each level of a model, and its noise, add to the variance of the data, in terms of the reported results."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from vmpdsl.arrays import Floats, Ints
from vmpdsl.binding.graph import DataGraph
from vmpdsl.compiler.forms import Argument
from vmpdsl.compiler.terms import Product
from vmpdsl.fragments.gaussian_likelihood import GaussianLikelihood
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.known import Known
from vmpdsl.posterior.curves import Brief, Curves
from vmpdsl.posterior.lazy import Lacking
from vmpdsl.posterior.orthogonal.channels import channels_of

NOISE = "noise"
_ROWS = 100_000  # over which a multiplier is averaged, at most
_FORMULA_ROWS, _NODES = 20, 15  # over which a written density's variance is, and quantiles from which each is found


@dataclass(frozen=True, eq=False)
class VarianceSource:
    """Its variance is `constant` + Σ weights[name] · name ** powers[name], each variable averaged over its copies.

    For an FPC term it is `multiple` times the term's total variance over the length of its eigenfunctions' range.
    """

    name: str
    constant: float = 0.0
    weights: dict[str, Floats] = field(default_factory=dict)
    powers: dict[str, float] = field(default_factory=dict)
    multiple: float | None = None
    dof: float | None = None  # of the constant, if it was learned


Sources = list[VarianceSource] | Lacking | None


class _Unshared(Exception):
    """Why the variance cannot be shared out."""


def variance_sources(curves: Curves, brief: Brief) -> Sources:
    """None if nothing varies but the noise. Several observed columns are averaged, and one outcome for each curve is
    left out. Behind a link the levels are on the predictor's scale, where there is no noise to share with."""
    graph = curves.graph
    factors = [factor for factor in graph.likelihoods if factor in graph.rows.observations]
    factors = [factor for factor in factors if not graph.rows.observations[factor].once_for] or factors
    try:
        found = [own for product in graph.schedule.products for own in _of_product(graph, product, factors)]
        found += _of_processes(graph, factors)
        if found and not any(graph.rows.bindings[factor].is_linked for factor in factors):
            found += [_noise(curves, brief, factor) for factor in factors]
    except _Unshared as cause:
        return Lacking(f"this model's variance cannot be shared out, as {cause}. See its parameters and eigenvalues.")
    names = dict.fromkeys(own.name for own in found)
    return [_averaged([own for own in found if own.name == name], len(factors)) for name in names] or None


def _averaged(parts: Sequence[VarianceSource], columns: int) -> VarianceSource:
    """An FPC term's total variance already has all the columns that it is in."""
    first = parts[0]
    if first.multiple is not None:
        return replace(first, multiple=sum(own.multiple or 0 for own in parts) / columns)
    powers = {name: power for own in parts for name, power in own.powers.items()}
    weights = {name: np.sum([x.weights[name] for x in parts if name in x.weights], axis=0) / columns for name in powers}
    return replace(first, constant=sum(own.constant for own in parts) / columns, weights=weights, powers=powers)


def _sample(graph: DataGraph, factor: int, most: int = _ROWS) -> Ints:
    rows = np.arange(graph.data.size)[graph.rows.observed[factor]]
    return rows if len(rows) <= most else np.random.default_rng(0).choice(rows, most, replace=False)


def _values(graph: DataGraph, known: Known, rows: Ints) -> Floats:
    return graph.rows.evaluate(known, rows, graph.constants.__getitem__) + np.zeros(len(rows))


def _of_product(graph: DataGraph, product: Product, factors: list[int]) -> Iterator[VarianceSource]:
    for factor in factors:
        rows, channels = _sample(graph, factor), [own for own in channels_of(product) if own.factor == factor]
        if not channels:
            continue
        if product.is_functional and len(channels) == 1 and channels[0].argument:
            yield VarianceSource(product.scores, multiple=float(np.mean(_values(graph, channels[0].outer, rows) ** 2)))
        elif product.is_bilinear:
            raise _Unshared(f"'{product.scores}' does not multiply one set of functions, nor known values alone")
        else:
            multipliers = np.zeros((len(graph.layout.positions[product.scores]), len(rows)))
            for loading in (own for own in product.loadings if own.factor == factor):
                multipliers[list(loading.coefficients)] += _values(graph, loading.multiplier, rows)
            yield from _of_effects(graph, product.scores, multipliers, rows)


def _of_effects(graph: DataGraph, name: str, multipliers: Floats, rows: Ints) -> Iterator[VarianceSource]:
    """Random effects u with the multipliers z add the mean of zᵀ Cov(u) z. So do any that are in their prior mean."""
    prior, parents = graph.schedule.priors[name], dict[str, Floats]()
    for element, terms in enumerate(graph.schedule.sums(prior)):
        for term, parent in ((term, term.score) for term in terms if term.score):
            if term.coefficient:
                raise _Unshared(f"'{parent.name}' is multiplied by a coefficient")
            own = parents.setdefault(parent.name, np.zeros((len(graph.layout.positions[parent.name]), len(rows))))
            own[parent.element] += multipliers[element] * _values(graph, term.multiplier, rows)
    for parent_name, own in parents.items():
        yield from _of_effects(graph, parent_name, own, rows)
    yield _of_prior(graph, name, multipliers, rows)


def _of_processes(graph: DataGraph, factors: list[int]) -> Iterator[VarianceSource]:
    """Those that are no FPC term's remainder."""
    remainders = {own.name for product in graph.schedule.products for own in graph.schedule.remainders(product)}
    for factor in factors:
        for own in graph.schedule.processes(graph.rows.bindings[factor]):
            if own.name not in remainders:
                rows = _sample(graph, factor)
                yield _of_prior(graph, own.name, _values(graph, own.multiplier, rows)[None], rows)


def _of_prior(graph: DataGraph, name: str, multipliers: Floats, rows: Ints) -> VarianceSource:
    arguments = graph.schedule.priors[name].arguments.values()
    if (argument := next((a for a in arguments if a.port.kind in (Kind.COVARIANCE, Kind.VARIANCE)), None)) is None:
        raise _Unshared(f"the prior of '{name}' does not name a variance")
    return _linear(graph, name, argument, multipliers, rows)


def _linear(graph: DataGraph, name: str, variance: Argument, multipliers: Floats, rows: Ints) -> VarianceSource:
    """The mean over some rows of zᵀ `variance` z, where z are the `multipliers`, (elements, rows)."""
    variables, products = graph.schedule.spec.variables, multipliers @ multipliers.T / len(rows)
    if variance.matrix is not None:
        return VarianceSource(name, float(np.vdot(variance.matrix, products)))
    if variance.latents and len(variables[matrix := variance.latents[0].name].shape) == 2:
        scale = _values(graph, variance.knowns[0], rows).mean()
        return VarianceSource(name, 0.0, {matrix: scale * products.ravel()}, {matrix: 1.0})
    constant, weights, powers = 0.0, dict[str, Floats](), dict[str, float]()
    for z, element in zip(multipliers, variance.elements, strict=True):
        for monomial, known in element:
            weight = float(np.mean(z**2 * _values(graph, known, rows)))
            constant += 0 if monomial else weight
            for latent, power in monomial:
                weights.setdefault(latent.name, np.zeros(variables[latent.name].length))[latent.element] += weight
                powers[latent.name] = power
    return VarianceSource(name, constant, weights, powers)


def _noise(curves: Curves, brief: Brief, factor: int) -> VarianceSource:
    """The variance of the data given the predictor. It follows the port that scales it, if there is one."""
    graph, binding = curves.graph, curves.graph.rows.bindings[factor]
    port = next((own for own in binding.arguments.values() if own.port.kind is Kind.VARIANCE), None)
    if port is not None and issubclass(binding.fragment, GaussianLikelihood):
        rows = _sample(graph, factor)
        return _linear(graph, NOISE, port, np.ones((1, len(rows))), rows)
    rows = np.sort(_sample(graph, factor, _FORMULA_ROWS if binding.on_data.is_formula else _ROWS))
    mean, _, known = curves.given(factor, rows, verdict := brief.verdicts[binding.statement.target])
    distribution = None if verdict.doubt or verdict.is_median else binding.on_data.distribution(mean, known)
    variances = np.array([np.inf]) if distribution is None else _variances(distribution)
    if not np.isfinite(variances).all():
        raise _Unshared("its noise has no finite variance that is known")
    if port is None or binding.on_data.is_formula:
        is_learned = any(own.latents for own in binding.arguments.values() if own.port.kind is not Kind.PREDICTOR)
        return VarianceSource(NOISE, float(variances.mean()), dof=graph.rows.counts[factor] if is_learned else None)
    return _linear(graph, NOISE, port, np.sqrt(variances / known[port.port.name] + np.zeros(len(rows)))[None], rows)


def _variances(distribution: object) -> Floats:
    """One that has only quantiles is integrated by Gauss–Hermite quadrature over their normal scores."""
    if hasattr(distribution, "var"):
        return np.atleast_1d(distribution.var())
    nodes, weights = np.polynomial.hermite_e.hermegauss(_NODES)
    quantiles = np.array([distribution.ppf(level) for level in special.ndtr(nodes)])  # type: ignore[attr-defined]
    mean = np.average(quantiles, axis=0, weights=weights)
    return np.average((quantiles - mean) ** 2, axis=0, weights=weights)
