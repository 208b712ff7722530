"""The mean, the effects and the eigenfunctions, on a grid and with pointwise bands."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.compiler.schedule import Term
from vmpdsl.compiler.spec import TIME
from vmpdsl.data.dataset import STACKED, Plate
from vmpdsl.language.known import ONE
from vmpdsl.results.curves import Z95, combine
from vmpdsl.results.frames import frame_of
from vmpdsl.results.orthogonal import Decomposition
from vmpdsl.results.posterior import Posterior


def mean_term(posterior: Posterior, place: int) -> Term | None:
    """The first function of time with no multiplier."""
    terms = posterior.unscored[place]
    return next((t for t in terms if t.factor == ONE and t.coefficient and str(t.coefficient.argument) == TIME), None)


def mean_table(posterior: Posterior, decompositions: Sequence[Decomposition]) -> pd.DataFrame | None:
    frames = []
    for place in posterior.unscored:
        if term := mean_term(posterior, place):
            for row, plates, band in _bands(posterior, decompositions, place, term):
                frames.append(frame_of(band, after=_labels(posterior, place, plates, row)))
    return pd.concat(frames, ignore_index=True) if frames else None


def effects_table(posterior: Posterior, decompositions: Sequence[Decomposition]) -> pd.DataFrame | None:
    data, variables = posterior.graph.data, posterior.graph.schedule.spec.variables
    frames, seen = [], set()
    for place, terms in posterior.unscored.items():
        for term in terms:
            latent = term.coefficient
            if (
                latent is None
                or latent.argument is None
                or term is mean_term(posterior, place)
                or (latent.name, latent.element) in seen
            ):
                continue
            seen.add((latent.name, latent.element))
            texts = [data.texts[column] for column in term.factor.columns if column in data.texts]
            for row, plates, band in _bands(posterior, decompositions, place, term):
                indices = [latent.element + 1] if variables[latent.name].shape else []
                indices += [text.labels[text.rows.codes[row]] for text in texts]
                name = f"{latent.name}[{', '.join(map(str, indices))}]" if indices else latent.name
                labels = _labels(posterior, place, [plate for plate in plates if plate not in texts], row)
                frames.append(frame_of({"name": name, **band}, after=labels))
    return pd.concat(frames, ignore_index=True) if frames else None


def eigenfunction_table(posterior: Posterior, decomposition: Decomposition) -> pd.DataFrame:
    places = [channel.place for channel in decomposition.channels if channel.argument]
    frames = []
    for piece, values in zip(decomposition.pieces, decomposition.values, strict=True):
        curves = piece.channel.curves(posterior, decomposition.length, piece.row, piece.grid)
        labels = _labels(posterior, piece.channel.place, piece.channel.plates(posterior), piece.row)
        if len(set(places)) < len(places):
            labels.append(("name", " + ".join(piece.channel.variables)))
        limit = np.linalg.norm(piece.basis, axis=1)  # no function of norm 1 in this basis is larger
        for component, (value, weights) in enumerate(zip(values.T, decomposition.to_functions.T, strict=True)):
            width = (
                np.inf
                if decomposition.collapsed[component]
                else Z95 * combine(curves, weights).sd(posterior.coefficients)
            )
            bounds = np.maximum(limit, np.abs(value))
            band = {
                "t": piece.grid,
                "value": value,
                "lower": np.maximum(value - width, -bounds),
                "upper": np.minimum(value + width, bounds),
            }
            frames.append(frame_of({"component": component + 1, **band}, after=labels))
    return pd.concat(frames, ignore_index=True).sort_values("component", kind="stable", ignore_index=True)


def _bands(
    posterior: Posterior, decompositions: Sequence[Decomposition], place: int, term: Term
) -> Iterator[tuple[int, tuple[Plate, ...], Mapping[str, Floats]]]:
    """For each copy of a term's function: a row that uses it, its plates, and its values with their band."""
    assert term.coefficient is not None
    rows, name = posterior.graph.rows, term.coefficient.name
    grid = posterior.graph.layout.bases[name].grid()
    for row in rows.copies(name).member:
        gained = (curve for decomposition in decompositions for curve in decomposition.taken_up(place, term, row, grid))
        curve = reduce(add, gained, posterior.curve(term.coefficient, row, grid))
        value, width = curve.mean(posterior.coefficients), Z95 * curve.sd(posterior.coefficients)
        yield row, rows.plates(name), {"t": grid, "value": value, "lower": value - width, "upper": value + width}


def _labels(posterior: Posterior, place: int, plates: Sequence[Plate], row: int) -> list[tuple[Any, Any]]:
    graph = posterior.graph
    labels = [(plate.name, plate.labels[plate.rows.codes[row]]) for plate in plates]
    if len(graph.rows.observed) > 1:
        labels.append((STACKED, graph.data.source(graph.rows.bindings[place].statement.target)))
    return labels
