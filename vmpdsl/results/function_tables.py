"""The mean, the effects and the eigenfunctions, on a grid and with their bands."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import Term
from vmpdsl.compiler.spec import TIME
from vmpdsl.data.dataset import STACKED, Plate
from vmpdsl.language.known import ONE, Known
from vmpdsl.results.curves import Z95
from vmpdsl.results.domains import seen_domains
from vmpdsl.results.frames import frame_of
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.posterior import Posterior

_DRAWS = 4_000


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


def table_of(bands: Sequence[Band], simultaneous: bool) -> pd.DataFrame | None:
    frames = []
    for band in bands:
        root = band.basis @ np.transpose(np.linalg.qr(band.root.T, mode="r"))
        sd, limit = np.linalg.norm(root, axis=1), np.maximum(band.limit, np.abs(band.value))
        multiples = {"": Z95}
        if simultaneous:  # the 95% point of the largest standardized deviation
            draws = root @ np.random.default_rng(0).standard_normal((root.shape[1], _DRAWS))
            multiples["_simultaneous"] = max(
                Z95, np.quantile((np.abs(draws) / np.where(sd > 0, sd, 1)[:, None]).max(axis=0), 0.95)
            )
        columns = {**band.first, "t": band.t, "value": band.value}
        for suffix, multiple in multiples.items():
            width = np.inf if band.is_unknown else multiple * sd
            columns |= {
                f"lower{suffix}": np.maximum(band.value - width, -limit),
                f"upper{suffix}": np.minimum(band.value + width, limit),
            }
        frames.append(frame_of(columns, after=band.last))
    return pd.concat(frames, ignore_index=True) if frames else None


def mean_term(posterior: Posterior, place: int) -> Term | None:
    """The first function of time with no multiplier."""
    terms = posterior.unscored[place]
    return next((t for t in terms if t.factor == ONE and t.coefficient and str(t.coefficient.argument) == TIME), None)


def mean_bands(posterior: Posterior, decompositions: Sequence[Decomposition]) -> list[Band]:
    terms = {place: mean_term(posterior, place) for place in posterior.unscored}
    return [
        band
        for place, term in terms.items()
        if term
        for band in _bands(posterior, decompositions, place, term, named=False)
    ]


def effect_terms(posterior: Posterior) -> list[tuple[int, Term]]:
    found: dict[object, tuple[int, Term]] = {}
    for place, terms in posterior.unscored.items():
        for term in terms:
            if (latent := term.coefficient) and latent.argument and term is not mean_term(posterior, place):
                found.setdefault((latent.name, latent.element), (place, term))
    return list(found.values())


def effect_bands(posterior: Posterior, decompositions: Sequence[Decomposition]) -> list[Band]:
    return [
        band
        for place, term in effect_terms(posterior)
        for band in _bands(posterior, decompositions, place, term, named=True)
    ]


def eigenfunction_bands(posterior: Posterior, decomposition: Decomposition) -> list[Band]:
    places = [channel.place for channel in decomposition.channels if channel.argument]
    values, roots = (
        np.split(array, decomposition.stops) for array in (decomposition.functions, decomposition.roots[0])
    )
    bands = []
    for component, collapsed in enumerate(decomposition.collapsed):
        for piece, value, root in zip(decomposition.pieces, values, roots, strict=True):
            labels = _labels(posterior, piece.channel.place, piece.channel.plates(posterior), piece.row)
            if len(set(places)) < len(places):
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
    posterior: Posterior, decompositions: Sequence[Decomposition], place: int, term: Term, named: bool
) -> Iterator[Band]:
    """One for each copy of a term's function."""
    latent, graph = term.coefficient, posterior.graph
    assert latent is not None and latent.argument is not None
    variables = tuple(
        plate for plate in graph.rows.plates(latent.name) if plate is graph.data.plates.get(graph.data.stacked or "")
    )
    domains = seen_domains(graph, place, latent.argument, graph.layout.bases[latent.name], variables)
    texts = [graph.data.texts[column] for column in term.factor.columns if column in graph.data.texts]
    for row in graph.rows.copies(latent.name).member:
        grid = domains[graph.rows.crossing(variables).codes[row]].grid()
        gained = (curve for decomposition in decompositions for curve in decomposition.taken_up(place, term, row, grid))
        curve = reduce(add, gained, posterior.curve(latent, row, grid))
        indices = [latent.element + 1] if graph.schedule.spec.variables[latent.name].shape else []
        indices += [text.labels[text.rows.codes[row]] for text in texts]
        name = f"{latent.name}[{', '.join(map(str, indices))}]" if indices else latent.name
        labels = _labels(
            posterior, place, [plate for plate in graph.rows.plates(latent.name) if plate not in texts], row
        )
        t = shown(posterior, latent.argument, grid)
        yield Band(
            {"name": name} if named else {},
            labels,
            t,
            curve.at(posterior.mean),
            curve.matrix,
            posterior.root[curve.index],
        )


def shown(posterior: Posterior, argument: Known | None, grid: Floats) -> Any:
    """Times go back to the user's own form."""
    clock = posterior.graph.data.table.clock
    return clock.shown(grid) if clock and str(argument) == TIME else grid


def _labels(posterior: Posterior, place: int, plates: Sequence[Plate], row: int) -> list[tuple[Any, Any]]:
    graph = posterior.graph
    labels = [(plate.name, plate.labels[plate.rows.codes[row]]) for plate in plates]
    if len(graph.rows.observed) > 1:
        labels.append((STACKED, graph.data.source(graph.rows.bindings[place].statement.target)))
    return labels
