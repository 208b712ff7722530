"""The mean, the effects and the eigenfunctions, on a grid and with their bands."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.spec import TIME
from vmpdsl.compiler.terms import Term
from vmpdsl.intake.dataset import STACKED, Plate
from vmpdsl.language.known import ONE, Known
from vmpdsl.posterior.coefficients import Z95, Posterior, seen_domains
from vmpdsl.posterior.effects.covariance import Part
from vmpdsl.posterior.effects.quantiles import simultaneous_stretch, stretch
from vmpdsl.posterior.orthogonal.decomposition import Decomposition

_DRAWS = 4_000  # for a simultaneous band, whose width is then right to about 1%


@dataclass(frozen=True, eq=False)
class Band:
    """One function at a grid. Its root is `basis` @ `root`, kept in two parts for size."""

    first: dict[str, Any]
    last: list[tuple[Any, Any]]
    t: Any
    value: Floats
    basis: Floats
    root: Floats
    limit: Floats | float = np.inf  # no value can be larger than this
    is_unknown: bool = False
    parts: Sequence[Part] = ()  # of `root`'s covariance


class FunctionTable(NamedTuple):
    table: pd.DataFrame | None
    roots: list[tuple[Floats, Floats]]  # each function's, in its two parts


def table_of(bands: Sequence[Band], simultaneous: bool) -> FunctionTable:
    frames = []
    for band in bands:
        root = band.basis @ np.transpose(np.linalg.qr(band.root.T, mode="r"))
        sd, limit = np.linalg.norm(root, axis=1), np.maximum(band.limit, np.abs(band.value))
        widths = {"": Z95 * sd} | ({"_simultaneous": _simultaneous(band, root, sd)} if simultaneous else {})
        columns = {**band.first, "t": band.t, "value": band.value}
        for suffix, own in widths.items():
            width = np.inf if band.is_unknown else own
            columns |= {
                f"lower{suffix}": np.maximum(band.value - width, -limit),
                f"upper{suffix}": np.minimum(band.value + width, limit),
            }
        frames.append(frame_of(columns, after=band.last))
    table = pd.concat(frames, ignore_index=True) if frames else None
    return FunctionTable(table, [(band.basis, band.root) for band in bands])


def _simultaneous(band: Band, root: Floats, sd: Floats) -> Floats:
    """The half-width c × sd, where c is the 95% point of the largest standardized deviation.

    The root is stretched for Student's quantile at `Z95`. Further out, at c, each of its parts needs more.
    """
    draws = root @ np.random.default_rng(0).standard_normal((root.shape[1], _DRAWS))
    multiple = max(Z95, float(np.quantile((np.abs(draws) / np.where(sd > 0, sd, 1)[:, None]).max(axis=0), 0.95)))
    variance = sd**2
    for dof, own in band.parts:
        variance = variance + ((simultaneous_stretch(dof, multiple) / stretch(dof)) ** 2 - 1) * (
            (band.basis @ own) ** 2
        ).sum(axis=1)
    return multiple * np.sqrt(variance)


def mean_term(posterior: Posterior, factor: int) -> Term | None:
    """The first function of time with no multiplier."""
    terms = posterior.unscored[factor]
    return next(
        (t for t in terms if t.multiplier == ONE and t.coefficient and str(t.coefficient.argument) == TIME), None
    )


def mean_bands(posterior: Posterior, decompositions: Sequence[Decomposition]) -> list[Band]:
    terms = {factor: mean_term(posterior, factor) for factor in posterior.unscored}
    return [
        band
        for factor, term in terms.items()
        if term
        for band in _bands(posterior, decompositions, factor, term, named=False)
    ]


def effect_terms(posterior: Posterior) -> list[tuple[int, Term]]:
    found: dict[object, tuple[int, Term]] = {}
    for factor, terms in posterior.unscored.items():
        for term in terms:
            if (latent := term.coefficient) and latent.argument and term is not mean_term(posterior, factor):
                found.setdefault((latent.name, latent.element), (factor, term))
    return list(found.values())


def effect_bands(posterior: Posterior, decompositions: Sequence[Decomposition]) -> list[Band]:
    return [
        band
        for factor, term in effect_terms(posterior)
        for band in _bands(posterior, decompositions, factor, term, named=True)
    ]


def eigenfunction_bands(posterior: Posterior, decomposition: Decomposition) -> list[Band]:
    factors = [channel.factor for channel in decomposition.channels if channel.argument]
    values, roots = (
        np.split(array, decomposition.stops) for array in (decomposition.functions, decomposition.roots.functions)
    )
    bands = []
    for component, collapsed in enumerate(decomposition.collapsed):
        for piece, value, root in zip(decomposition.pieces, values, roots, strict=True):
            labels = _labels(posterior, piece.channel.factor, piece.channel.plates(posterior), piece.row)
            if len(set(factors)) < len(factors):
                labels.append(("name", " + ".join(piece.channel.variables)))
            limit = np.linalg.norm(piece.basis, axis=1)  # no function of norm 1 in this basis is larger
            t = shown(posterior, piece.channel.argument, piece.grid)
            bands.append(
                Band(
                    {"component": component + 1},
                    labels,
                    t,
                    piece.basis @ value[:, component],
                    piece.basis,
                    root[:, component],
                    limit,
                    collapsed,
                )
            )
    return bands


def _bands(
    posterior: Posterior, decompositions: Sequence[Decomposition], factor: int, term: Term, named: bool
) -> Iterator[Band]:
    """One for each copy of a term's function."""
    latent, graph = term.coefficient, posterior.graph
    assert latent is not None and latent.argument is not None
    variables = tuple(plate for plate in graph.rows.plates(latent.name) if plate is graph.rows.stacked)
    domains = seen_domains(graph, factor, latent.argument, graph.layout.bases[latent.name], variables)
    texts = [graph.data.texts[column] for column in term.multiplier.columns if column in graph.data.texts]
    for row in graph.rows.copies(latent.name).member:
        grid = domains[graph.rows.crossing(variables).codes[row]].grid()
        gained = (
            curve for decomposition in decompositions for curve in decomposition.taken_up(factor, term, row, grid)
        )
        curve = reduce(add, gained, posterior.curve(latent, row, grid))
        indices = [latent.element + 1] if graph.schedule.spec.variables[latent.name].shape else []
        indices += [text.labels[text.rows.codes[row]] for text in texts]
        name = f"{latent.name}[{', '.join(map(str, indices))}]" if indices else latent.name
        labels = _labels(
            posterior, factor, [plate for plate in graph.rows.plates(latent.name) if plate not in texts], row
        )
        t = shown(posterior, latent.argument, grid)
        yield Band(
            {"name": name} if named else {},
            labels,
            t,
            curve.at(posterior.mean),
            curve.matrix,
            posterior.root[curve.index],
            parts=[Part(dof, root[curve.index]) for dof, root in posterior.parts],
        )


def shown(posterior: Posterior, argument: Known | None, grid: Floats) -> Any:
    """Times go back to the user's own form."""
    clock = posterior.graph.data.table.clock
    return clock.shown(grid) if clock and str(argument) == TIME else grid


def _labels(posterior: Posterior, factor: int, plates: Sequence[Plate], row: int) -> list[tuple[Any, Any]]:
    graph = posterior.graph
    labels = [(plate.name, plate.labels[plate.rows.codes[row]]) for plate in plates]
    if len(graph.rows.observed) > 1:
        labels.append((STACKED, graph.data.source(graph.rows.target(factor))))
    return labels


def frame_of(
    ours: Mapping[str, Any], before: Iterable[tuple[Any, Any]] = (), after: Iterable[tuple[Any, Any]] = ()
) -> pd.DataFrame:
    """A column of the user's that has one of our names gets `_input` added to its own."""
    columns: dict[Any, Any] = {}
    for given, is_ours in ((before, False), (ours.items(), True), (after, False)):
        for name, values in given:
            while not is_ours and (name in ours or name in columns):
                name = f"{name}_input"
            columns[name] = values
    return pd.DataFrame(columns)
