"""The fragments that the compiler derives from a spec's own log densities.

Such a density is a sum of pieces, each a known function (of the predictor, if there is one) times
statistics of other nodes. A message to one of those nodes is the piece with its own statistic left out.
What does not come apart in that way is averaged over points, in parts.py.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import optimize

from vmpdsl.arrays import Floats, Mask
from vmpdsl.edges.gaussian import Joint, Linear
from vmpdsl.edges.statistics import Statistics
from vmpdsl.families.base import Message, State
from vmpdsl.fragments.base import Coupling, Itemized, Target
from vmpdsl.fragments.likelihood import OBSERVED, KnownPorts, Likelihood, Observed, Verdict, winsorized
from vmpdsl.fragments.numerical import Numerical
from vmpdsl.fragments.parts import Averaged, BoundPart, Function, Part
from vmpdsl.fragments.quadrature import Expected
from vmpdsl.fragments.response import Response
from vmpdsl.fragments.supports import find_support
from vmpdsl.predictor.predictor import Predictor, Quadratic
from vmpdsl.predictor.processes import together

TARGET = "~"  # stands for the left of the statement, among port names
_WIDEST_LOG = 280  # that of the square of the largest data
_SLIGHT = 1e-3  # nats for each value. A shape whose best value is infinite stops where it gains less


@dataclass(frozen=True)
class Piece:
    statistics: tuple[tuple[str, int], ...]  # ports, each with which of its two statistics
    linears: tuple[str, ...]  # at most two Gaussian ports, in a prior
    fixed: Function  # of the predictor and then the knowns, as are the next two
    varying: Function | None = None  # a quadratic in the predictor, and its derivative
    curvature: Function | None = None
    parts: tuple[Part, ...] = ()


@dataclass(frozen=True)
class Formula:
    knowns: tuple[str, ...]
    pieces: tuple[Piece, ...]
    ports: tuple[str, ...]
    whole: Function  # of the data, the predictor and the values of `ports`
    is_location: bool  # whether the predictor only shifts the data

    def at(self, y: Any, eta: Any, known: KnownPorts) -> Floats:
        """The log density. A latent port with no value given is taken as ½, which every family allows."""
        with np.errstate(all="ignore"):
            return self.whole(y, eta, *(known.get(name, np.float64(0.5)) for name in self.ports))[0] + 0 * (y + eta)


class _Pieces:
    """The statistics' side of the pieces. Each piece's other side comes as an array for the items."""

    def __init__(self, formula: Formula, edges: Mapping[str, Any], items: Any = None) -> None:
        self._pieces = formula.pieces
        statistics = {name: edge for name, edge in edges.items() if isinstance(edge, Statistics)}
        self.knowns = [edges[name].factor if name in statistics else edges[name] for name in formula.knowns]
        self._edges = {name: edge if items is None else edge.at(items) for name, edge in statistics.items()}
        self.nodes = frozenset(edge.node for edge in statistics.values())
        self.reads = frozenset(node for edge in statistics.values() for node in edge.reads)

    def bound_parts(self, knowns: Sequence[Floats], shape: tuple[int, ...]) -> list[list[BoundPart]]:
        return [[BoundPart(own, knowns, shape) for own in piece.parts] for piece in self._pieces]

    def points(self, q: State) -> dict[str, Floats]:
        names = {name for piece in self._pieces for own in piece.parts for name in own.ports}
        return {name: self._edges[name].points(q) for name in names}

    def pulled(self, node: str, slopes: Mapping[str, Floats], q: State) -> list[Message]:
        return [self._edges[name].pulled(q, own) for name, own in slopes.items() if self._edges[name].node == node]

    def weight(self, piece: Piece, q: State, without: str = "") -> Any:
        weight: Any = np.ones((1, 1))
        for port, which in piece.statistics:
            weight = weight if port == without else weight * self._edges[port].expected(q)[which]
        return weight

    def total(self, values: Sequence[Floats], q: State) -> Any:
        return sum(self.weight(piece, q) * value for piece, value in zip(self._pieces, values, strict=True))

    def messages(self, node: str, values: Sequence[Floats], q: State) -> list[Message]:
        (port,) = (name for name, edge in self._edges.items() if edge.node == node)
        both: list[Any] = [0.0, 0.0]
        for piece, value in zip(self._pieces, values, strict=True):
            if (which := dict(piece.statistics).get(port)) is not None:
                both[which] = both[which] + self.weight(piece, q, port) * value
        return [self._edges[port].message(q, *both)]


class DerivedPrior(Itemized, Coupling):
    """With no predictor."""

    target = Target.NUMBERS
    wants_statistics = True
    formula: ClassVar[Formula]

    def __init__(self, target: Any, /, **ports: Any) -> None:
        self._edges = edges = {TARGET: target, **ports}
        self._pieces = _Pieces(self.formula, edges)
        shape = (1, len(target)) if isinstance(target, np.ndarray) else target.shape
        self._fixed = [piece.fixed(0.0, *self._pieces.knowns)[0] + np.zeros(shape) for piece in self.formula.pieces]
        self._parts = self._pieces.bound_parts(self._pieces.knowns, shape)
        self._joint = next((edge.joint for edge in edges.values() if isinstance(edge, Linear)), None)

    def _sides(self, piece: Piece) -> tuple[Floats, Floats]:
        assert self._joint is not None
        one = np.eye(self._joint.size)[:1, :, None]
        left, right, *_ = (*(self._edges[port].weights for port in piece.linears), one)
        return left, right

    def _averaged(self, q: State) -> list[list[Averaged]]:
        points, nothing = self._pieces.points(q), np.zeros(0)
        return [[own.averaged(points, nothing, nothing) for own in parts] for parts in self._parts]

    def _coefficients(self, averaged: Sequence[Sequence[Averaged]]) -> list[Floats]:
        return [sum((own.value for own in parts), fixed) for fixed, parts in zip(self._fixed, averaged, strict=True)]

    def _moment(self, piece: Piece, q: State) -> Floats | float:
        """Of a piece's Gaussian ports."""
        if not (piece.linears and self._joint):
            return 1.0
        left, right = self._sides(piece)
        return np.einsum("...an,abn,...bn->...n", left, self._joint.second_moment(q), right)

    def _values(self, q: State, averaged: Sequence[Sequence[Averaged]]) -> list[Floats]:
        pairs = zip(self.formula.pieces, self._coefficients(averaged), strict=True)
        return [coefficient * self._moment(piece, q) for piece, coefficient in pairs]

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node not in self._pieces.nodes and self._joint is not None:
            return [self._joint.message(node, self.coupling(q)[1], q)]
        averaged, slopes = self._averaged(q), dict[str, Floats]()
        for piece, parts in zip(self.formula.pieces, averaged, strict=True):
            for name, slope in (pair for own in parts for pair in own.slopes.items()):
                slopes[name] = slopes.get(name, 0) + self._pieces.weight(piece, q) * self._moment(piece, q) * slope
        return self._pieces.messages(node, self._values(q, averaged), q) + self._pieces.pulled(node, slopes, q)

    def coupling(self, q: State) -> tuple[Joint, Floats]:
        joint = self._joint or Joint([])
        form = np.zeros((joint.size, joint.size, 1))
        for piece, fixed in zip(self.formula.pieces, self._coefficients(self._averaged(q)), strict=True):
            if piece.linears:
                form = form - np.einsum("en,ean,ebn->abn", self._pieces.weight(piece, q) * fixed, *self._sides(piece))
        return joint, form + form.swapaxes(0, 1)

    def terms(self, q: State) -> Floats:
        return self._pieces.total(self._values(q, self._averaged(q)), q).sum(axis=0)


class _OnData(Observed):
    support = "a value at which its log density is finite"
    uses_samples = is_formula = True
    formula: ClassVar[Formula]

    @classmethod
    def supports(cls, y: Floats, known: KnownPorts) -> Mask:
        return np.isfinite(cls.formula.at(y, y if cls.formula.is_location else 0.25, known))

    @classmethod
    def response(cls, eta: Floats, known: KnownPorts) -> Floats:
        return cls.distribution(eta, known).mean()

    @classmethod
    def distribution(cls, eta: Floats, known: KnownPorts) -> Numerical:
        unit = known[OBSERVED].std() if issubclass(cls, Likelihood) and cls.formula.is_location else 0.0
        return Numerical(cls.formula.at, eta, known, unit or 1.0)

    @classmethod
    def verdict(cls, eta: Floats, known: KnownPorts, learned: Sequence[str]) -> Verdict:
        if not cls.is_formula:  # a built-in distribution has lent it its own
            return Verdict()
        ports = {name: values for name, values in known.items() if name != OBSERVED}
        if (found := find_support(cls.formula.at, known[OBSERVED], eta, ports, learned)) is None:
            return Verdict(
                doubt=f"the formula of {cls.name} does not add up to 1 over the values that the data could take, so it"
                " has no mean. That is so if one of its arguments is a column made from the data themselves, such as"
                " a mark for zeros or for censoring, or if a term in the data alone was left out"
            )
        return Verdict(found, is_median=not found[1])


class DerivedObserved(_OnData, DerivedPrior):
    pass


class DerivedQuadratic(_OnData, Likelihood, Itemized):
    """A density that is quadratic in its predictor keeps its sufficient statistics, as Normal does."""

    def __init__(self, target: Floats, /, **ports: Any) -> None:
        (self.predictor,) = (edge for edge in ports.values() if isinstance(edge, Predictor))
        cells = self.predictor.design.cells
        self._pieces = _Pieces(self.formula, {TARGET: target, **ports}, cells.member)
        at = (self.predictor.offset + 0 * target, *(np.ravel(known) for known in self._pieces.knowns))
        self._fixed = [cells.sum(piece.fixed(*at)[0] + 0 * target) for piece in self.formula.pieces]
        self._squares: list[Quadratic | None] = []
        for piece in self.formula.pieces:
            if piece.varying and piece.curvature:
                value, slope, bend = (own + 0 * target for own in (*piece.varying(*at), *piece.curvature(*at)))
                constants = self.predictor.design.cells.sum(-2 * value)
                self._squares.append(Quadratic.of_rows(self.predictor, -bend, slope, constants))
            else:
                self._squares.append(None)

    def _values(self, q: State) -> list[Floats]:
        return [
            fixed - squares.by_cell(q) / 2 if squares else fixed
            for fixed, squares in zip(self._fixed, self._squares, strict=True)
        ]

    def messages(self, node: str, q: State) -> Sequence[Message]:
        if node in self._pieces.nodes:
            return self._pieces.messages(node, self._values(q), q)
        return [squares.message(node, q, scale) for squares, scale in self._parts(q)]

    def _parts(self, q: State) -> Sequence[tuple[Quadratic, Floats]]:
        pairs = zip(self.formula.pieces, self._squares, strict=True)
        return together([(squares, self._pieces.weight(piece, q)[0]) for piece, squares in pairs if squares])

    def quadratics(self, q: State, calibrated: bool = False) -> list[tuple[Quadratic, Floats]]:
        return [squares.reduced(q, scale) for squares, scale in self._parts(q)]

    def terms(self, q: State) -> Floats:
        return self._pieces.total(self._values(q), q)[0]

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        if cls.formula.is_location:
            return y
        below, middle, above = (cls.formula.at(y, eta, known) for eta in (-1.0, 0.0, 1.0))
        with np.errstate(all="ignore"):
            return np.nan_to_num((above - below) / (2 * (2 * middle - above - below)), posinf=0, neginf=0)


@dataclass(frozen=True, eq=False)
class _Expected(Expected):
    pieces: list[Floats]
    slopes: dict[str, Floats]  # as in `Averaged`


class DerivedResponse(_OnData, Response):
    """Where the density is not log-concave a row's precision is negative; damping keeps q proper."""

    def __init__(self, target: Floats, /, **ports: Any) -> None:
        self._pieces = _Pieces(self.formula, {TARGET: target, **ports})
        super().__init__(next(edge for edge in ports.values() if isinstance(edge, Predictor)), self._pieces.reads)
        knowns = [np.ravel(known) for known in self._pieces.knowns]
        self._fixed = [piece.fixed(0.0, *knowns)[0] + 0 * target for piece in self.formula.pieces]
        self._parts = self._pieces.bound_parts(knowns, target.shape)

    def expected(self, mean: Floats, variance: Floats, q: State) -> Expected:
        values, (slope, precision), slopes = list(self._fixed), np.zeros((2, len(mean))), dict[str, Floats]()
        points = {name: own[:, 0] for name, own in self._pieces.points(q).items()}
        for n, (piece, parts) in enumerate(zip(self.formula.pieces, self._parts, strict=True)):
            for own in (own.averaged(points, mean, variance) for own in parts):
                weight, values[n] = self._pieces.weight(piece, q)[0], values[n] + own.value
                slope += weight * own.slope
                precision += weight * own.precision
                slopes |= {name: slopes.get(name, 0) + weight * more for name, more in own.slopes.items()}
        return _Expected(self._pieces.total(values, q)[0], slope, precision, values, slopes)

    def other_messages(self, node: str, expected: Expected, q: State) -> Sequence[Message]:
        assert isinstance(expected, _Expected)
        return self._pieces.messages(node, expected.pieces, q) + self._pieces.pulled(node, expected.slopes, q)

    @classmethod
    def best_log(cls, port: str, y: Floats, eta: Floats, known: KnownPorts) -> float:
        """The log of the one value for a positive port that suits the data best, with the predictor at its mean."""

        def cost(log: float) -> float:
            logs = cls.formula.at(y, eta.mean(), {**known, port: np.exp([log])})
            return float(np.nan_to_num(-logs.mean(), nan=1e300, posinf=1e300))

        step = -1.0 if cost(-1.0) < cost(0.0) else 1.0
        best = 0.0
        while abs(best) < _WIDEST_LOG and cost(best + step) < cost(best) - _SLIGHT:
            best += step
        return float(optimize.minimize_scalar(cost, bounds=(best - 1, best + 1), options={"xatol": 1e-9}).x)

    @classmethod
    def working(cls, y: Floats, known: KnownPorts) -> Floats:
        """Past a location family: the best constant, and one bounded scoring step from it in each row."""
        if cls.formula.is_location:
            return winsorized(y)

        def cost(eta: float) -> float:
            return float(np.nan_to_num(-cls.formula.at(y, eta, known).mean(), nan=1e300, posinf=1e300))

        grid = np.sinh(np.linspace(-5, 5, 41))
        best = int(np.clip(np.argmin([cost(eta) for eta in grid]), 1, len(grid) - 2))
        centre = optimize.minimize_scalar(cost, bounds=(grid[best - 1], grid[best + 1]), method="bounded").x
        below, middle, above = (cls.formula.at(y, centre + step, known) for step in (-1e-3, 0, 1e-3))
        information = max(float(np.mean(2 * middle - above - below)), 1e-12) / 1e-6
        return centre + np.arcsinh((above - below) / 2e-3 / information)
