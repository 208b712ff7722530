"""The mean, the effects and the eigenfunctions, on a grid and with their bands."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from vmpdsl.arrays import Floats
from vmpdsl.bases.base import Basis
from vmpdsl.bases.points import coordinates, crossed
from vmpdsl.bases.smooth import Smooth, SmoothSurface
from vmpdsl.compiler.spec import TIME
from vmpdsl.compiler.terms import Term
from vmpdsl.intake.dataset import STACKED, Plate
from vmpdsl.language.known import Known
from vmpdsl.posterior.bands import Uncertainty
from vmpdsl.posterior.coefficients import SIDE_POINTS, Z95, Curve, Posterior, seen_domains
from vmpdsl.posterior.effects.covariance import Part
from vmpdsl.posterior.lazy import Lacking, Lazy, given
from vmpdsl.posterior.orthogonal.decomposition import Decomposition
from vmpdsl.tables.times.clock import Clock

# In a table of functions, any other column but "t2" tells one function from another.
FUNCTION_COLUMNS = ("t", "value", "lower", "upper", "lower_simultaneous", "upper_simultaneous")


@dataclass(frozen=True, eq=False)
class Band:
    """One function, `basis` @ `coefficients` at a grid. Its root is `basis` @ `root`, kept in two parts for size."""

    first: dict[str, Any]  # the columns that name it in a table
    last: list[tuple[Any, Any]]  # and those of its plates
    grid: Floats
    is_of_time: bool
    clock: Clock | None  # by which its argument is shown
    basis: Floats
    anywhere: Lazy[Smooth | SmoothSurface | Lacking]  # the same columns
    coefficients: Floats
    root: Floats
    parts: Sequence[Part] = ()  # of `root`'s covariance
    has_norm_1: bool = False  # in a basis that is orthonormal
    is_unknown: bool = False
    second_clock: Clock | None = None  # for the second column of a function of two

    @property
    def is_surface(self) -> bool:
        return np.iscomplexobj(self.grid)

    @property
    def axes(self) -> list[Floats]:
        """The grid's values along each column."""
        return [self.grid[::SIDE_POINTS].real, self.grid[:SIDE_POINTS].imag] if self.is_surface else [self.grid]

    def _points(self, points: Floats | None) -> Floats:
        """Given values of the first column, a surface has each of them with all of the grid's for the second."""
        return self.grid if points is None else crossed([points, *self.axes[1:]])

    def basis_at(self, points: Floats | None, derivative: int = 0) -> Floats:
        """With no points, at the grid."""
        if points is None and not derivative:
            return self.basis
        return given(self.anywhere.value).at(self._points(points), derivative)

    def columns(self, points: Floats | None) -> dict[str, Any]:
        """Those of a table that say where each value is, in the user's own form."""
        found = zip(("t", "t2"), coordinates(self._points(points)), (self.clock, self.second_clock), strict=False)
        return {name: clock.shown(values) if clock else values for name, values, clock in found}


class FunctionTable(NamedTuple):
    table: pd.DataFrame | None
    bands: list[Band]


def table_of(bands: Sequence[Band], simultaneous: bool) -> FunctionTable:
    return FunctionTable(tabulated(bands, simultaneous), list(bands))


def tabulated(
    bands: Sequence[Band], simultaneous: bool, points: Floats | None = None, derivative: int = 0
) -> pd.DataFrame | None:
    """A simultaneous band holds over the whole grid, whichever of its points are asked for."""
    frames = []
    for band in bands:
        basis = band.basis_at(points, derivative)
        value, uncertainty = basis @ band.coefficients, Uncertainty(basis, band.root, band.parts)
        widths = {"": Z95 * uncertainty.sd}
        if simultaneous:
            whole = uncertainty if points is None else Uncertainty(band.basis_at(None, derivative), band.root)
            widths["_simultaneous"] = uncertainty.simultaneous(whole.multiple)
        limit = np.maximum(np.linalg.norm(basis, axis=1), np.abs(value)) if band.has_norm_1 else np.inf
        columns = {**band.first, **band.columns(points), "value": value}
        for suffix, own in widths.items():
            width = np.inf if band.is_unknown else own
            columns |= {
                f"lower{suffix}": np.maximum(value - width, -limit),
                f"upper{suffix}": np.minimum(value + width, limit),
            }
        frames.append(frame_of(columns, after=band.last))
    return pd.concat(frames, ignore_index=True) if frames else None


def mean_term(posterior: Posterior, factor: int) -> Term | None:
    return posterior.graph.schedule.mean_term(posterior.graph.rows.bindings[factor])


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
    smooths = [
        _anywhere(posterior, piece.basis_at, piece.channel.argument, piece.grid, piece.channel.bases(posterior)[0])
        for piece in decomposition.pieces
    ]
    bands = []
    for component, collapsed in enumerate(decomposition.collapsed):
        for piece, smooth, value, root in zip(decomposition.pieces, smooths, values, roots, strict=True):
            labels = _labels(posterior, piece.channel.factor, piece.channel.plates(posterior), piece.row)
            if len(set(factors)) < len(factors):
                labels.append(("name", " + ".join(piece.channel.variables)))
            bands.append(
                Band(
                    {"component": component + 1},
                    labels,
                    piece.grid,
                    _is_of_time(piece.channel.argument),
                    _clock(posterior, piece.channel.argument),
                    piece.basis,
                    smooth,
                    value[:, component],
                    root[:, component],
                    has_norm_1=True,
                    is_unknown=bool(collapsed),
                    second_clock=_clock(posterior, piece.channel.argument, 1),
                )
            )
    return bands


def _anywhere(
    posterior: Posterior, columns: Callable[[Floats], Floats], argument: Known | None, grid: Floats, own: Basis
) -> Lazy[Smooth | SmoothSurface | Lacking]:
    """A function gains parts of others as scores are centred, so it may have the breaks of any with its argument."""

    def make() -> Smooth | SmoothSurface:
        assert argument is not None
        ends = grid[[0, -1]].real
        axes = (axis.basis for axis in posterior.graph.axes() if axis.argument == argument.axes[0])
        breaks = [axis.low + axis.width * axis.breaks for axis in axes]
        within, is_periodic = np.unique(np.concatenate([ends, *breaks]).clip(*ends)), own.axes[0].periodic
        if len(argument.axes) > 1:
            return SmoothSurface.of(columns, within, is_periodic, grid[:SIDE_POINTS].imag.copy())
        return Smooth.of(columns, within, is_periodic)

    return Lazy(make)


def _bands(
    posterior: Posterior, decompositions: Sequence[Decomposition], factor: int, term: Term, named: bool
) -> Iterator[Band]:
    """One for each copy of a term's function."""
    latent, graph = term.coefficient, posterior.graph
    assert latent is not None and latent.argument is not None
    variables = tuple(plate for plate in graph.rows.plates(latent.name) if plate is graph.rows.stacked)
    domains = seen_domains(graph, factor, latent.argument, graph.layout.bases[latent.name], variables)
    texts = [graph.data.texts[column] for column in term.multiplier.columns if column in graph.data.texts]

    def curve_at(row: int, points: Floats) -> Curve:
        gained = (curve for own in decompositions for curve in own.taken_up(factor, term, row, points))
        return reduce(add, gained, posterior.curve(latent, row, points))

    def columns_at(row: int, points: Floats) -> Floats:
        return curve_at(row, points).matrix

    for row in graph.rows.copies(latent.name).member:
        grid = domains[graph.rows.crossing(variables).codes[row]].grid()
        curve = curve_at(row, grid)
        indices = [latent.element + 1] if graph.schedule.spec.variables[latent.name].shape else []
        indices += [text.labels[text.rows.codes[row]] for text in texts]
        name = f"{latent.name}[{', '.join(map(str, indices))}]" if indices else latent.name
        labels = _labels(
            posterior, factor, [plate for plate in graph.rows.plates(latent.name) if plate not in texts], row
        )
        yield Band(
            {"name": name} if named else {},
            labels,
            grid,
            _is_of_time(latent.argument),
            _clock(posterior, latent.argument),
            curve.matrix,
            _anywhere(posterior, partial(columns_at, row), latent.argument, grid, graph.layout.bases[latent.name]),
            posterior.mean[curve.index],
            posterior.root[curve.index],
            parts=[Part(dof, root[curve.index]) for dof, root in posterior.parts],
            second_clock=_clock(posterior, latent.argument, 1),
        )


def shown(posterior: Posterior, argument: Known | None, grid: Floats) -> Any:
    """Times go back to the user's own form."""
    clock = _clock(posterior, argument)
    return clock.shown(grid) if clock else grid


def _is_of_time(argument: Known | None, axis: int = 0) -> bool:
    return argument is not None and [str(own) for own in argument.axes[axis : axis + 1]] == [TIME]


def _clock(posterior: Posterior, argument: Known | None, axis: int = 0) -> Clock | None:
    return posterior.graph.data.table.clock if _is_of_time(argument, axis) else None


def _labels(posterior: Posterior, factor: int, plates: Sequence[Plate], row: int) -> list[tuple[Any, Any]]:
    graph = posterior.graph
    labels = [(plate.name, plate.labels[plate.rows.codes[row]]) for plate in plates]
    if len(graph.rows.observations) > 1:
        labels.append((STACKED, graph.data.source(graph.rows.target(factor))))
    return labels


def frame_of(
    ours: Mapping[str, Any], before: Iterable[tuple[Any, Any]] = (), after: Iterable[tuple[Any, Any]] = ()
) -> pd.DataFrame:
    """A column of the user's that has one of our names gets `_input` added to its own."""
    columns: dict[Any, Any] = {}
    for pairs, is_ours in ((before, False), (ours.items(), True), (after, False)):
        for name, values in pairs:
            while not is_ours and (name in ours or name in columns):
                name = f"{name}_input"
            columns[name] = values
    return pd.DataFrame(columns)
