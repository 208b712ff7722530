"""Makes the edge that each port of a fragment asks for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from vmpdsl.arrays import Floats, Ints
from vmpdsl.bases.process import ProcessBasis
from vmpdsl.binding.centring import Centring
from vmpdsl.binding.layout import Layout
from vmpdsl.binding.rows import Items, Rows
from vmpdsl.binding.scales import VAGUE_SPREAD, Scales
from vmpdsl.compiler.algebra import Latent, Polynomial
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.forms import Argument
from vmpdsl.compiler.schedule import COEFFICIENTS
from vmpdsl.edges.gaussian import DenseEdge, Functions, Joint, Linear, NestedEdge
from vmpdsl.edges.positive import DiagonalEdge, InverseMatrixEdge, KnownMatrix, MatrixEdge, PositiveEdge, Shape, Source
from vmpdsl.edges.statistics import Cuts, Signed, Statistics
from vmpdsl.families.base import BETA, GAUSSIAN, power
from vmpdsl.fragments.base import Fragment, Target
from vmpdsl.fragments.likelihood import Observed
from vmpdsl.fragments.log_linear import ByRow, LogLinear, LogMoments
from vmpdsl.fragments.ports import Choose, Kind
from vmpdsl.fragments.response import Response
from vmpdsl.grouping import Grouping
from vmpdsl.language.known import ONE, ZERO, Known
from vmpdsl.predictor.design import Block, Design
from vmpdsl.predictor.predictor import Predictor, Slot
from vmpdsl.predictor.process_edges import GlobalProcess, LocalProcess
from vmpdsl.predictor.processes import Linkage, ProcessPredictor


class Wiring:
    """The edges of one factor. Its items are rows of data, or the copies of a prior's target."""

    def __init__(
        self,
        rows: Rows,
        layout: Layout,
        centring: Centring,
        scales: Scales,
        factor: int,
        items: Items | None = None,
        linkages: dict[str, Linkage] | None = None,
    ) -> None:
        """A predictor with processes leaves its linkage in `linkages`, by their node, for their priors to find."""
        self._linkages = {} if linkages is None else linkages
        self._rows, self._layout, self._centring, self._scales, self._factor = rows, layout, centring, scales, factor
        self._binding: Binding = rows.bindings[factor]
        self._target = self._binding.statement.target
        self._variables, self._node_of = rows.schedule.spec.variables, rows.schedule.node_of
        if items is None:
            items = rows.observed[factor] if factor in rows.observed else rows.copies(self._target).member
        self._items = items
        self._count = rows.data.size if isinstance(items, slice) else len(items)
        self._units = rows.units.codes[items] if rows.is_weighted else None
        self.chosen: dict[str, list[float]] = {}  # the values that hyperparameters were given

    def fragments(self, samples: Floats | None) -> dict[int, Fragment]:
        """The factor's own, and those of any second predictors."""
        ports = {name: self.edge(a) for name, a in self._binding.arguments.items()}
        fragment = self._binding.fragment(self._target_edge(), **ports)
        if isinstance(fragment, Observed) and samples is not None:
            fragment.calibrate(samples)
        found = {self._factor: fragment}
        for port, second in self._binding.seconds.items():
            assert isinstance(fragment, Response)
            found[second] = LogLinear(ports[port], fragment)
        return found

    def edge(self, argument: Argument) -> Any:
        match argument.port.kind:
            case Kind.PREDICTOR:
                return self.predictor()
            case Kind.VARIANCE | Kind.SCALE:
                return self._positive(argument, inverse=argument.port.kind is Kind.VARIANCE)
            case Kind.SHAPE:
                ((monomial, _),) = argument.elements[0]
                inverse = any(
                    power(exponent) not in self._node_of[x.name].family.statistics for x, exponent in monomial
                )
                return Shape(self._positive(argument, inverse), -1 if inverse else 1)
            case Kind.COVARIANCE | Kind.SCALE_MATRIX:
                return self._matrix(argument, inverse=argument.port.kind is Kind.COVARIANCE)
            case Kind.MEAN:
                return self._linears[argument.port.name]
            case Kind.PROBABILITY | Kind.STATISTICS | Kind.POINTS:
                return self._statistics(argument)
            case Kind.SHARES:
                return self._statistics(argument) if argument.latents else self._knowns(argument)
            case Kind.SIGNED:
                return Signed(self._knowns(argument)[0], self._statistics(argument) if argument.latents else None)
            case Kind.CUTS:
                return Cuts(self._knowns(argument)[:, 0], next((latent.name for latent in argument.latents), None))
            case Kind.KNOWN:
                knowns = self._knowns(argument)
                return knowns if self._binding.statement.observed else knowns + np.zeros(self._count)
        return None  # a setting, which the layout has used

    def _target_edge(self) -> Any:
        name, layout = self._target, self._layout
        if self._binding.statement.observed:
            return self._rows.data.numbers[name][self._items]
        if self._binding.fragment.target is Target.CLASS:
            assert self._rows.data.classes is not None
            return self._rows.data.classes.rows.codes[self._items]
        length, copies = self._variables[name].length, np.arange(self._count)
        if isinstance(basis := layout.bases.get(name), ProcessBasis):
            if (node := self._node_of[name]).name == COEFFICIENTS:
                return GlobalProcess(COEFFICIENTS, layout.index[name][0], basis)
            return LocalProcess(
                node.name, node.variables.index(name), self._count, basis, self._linkages.get(node.name), self._units
            )
        if self._binding.fragment.target is Target.FUNCTION:
            vague = (self._scales.line[name] * self._scales.reach[name]) ** 2
            return Functions(COEFFICIENTS, layout.index[name], layout.bases[name], vague)
        if self._binding.fragment.family is GAUSSIAN:
            return self._linears[None]
        if self._binding.fragment.target is Target.MATRIX:
            return InverseMatrixEdge(name, length, np.ones(1), copies, self._count)
        shape = length, self._count
        source = Source(name, np.arange(length), np.arange(length * self._count).reshape(shape), shape, whole=True)
        if self._binding.fragment.wants_statistics or self._binding.fragment.family is BETA:
            return Statistics(name, source.index, np.ones((length, 1)), self._count)
        return PositiveEdge(np.ones((length, 1)), (source,), self._count)

    def _known(self, known: Known, element: int = 0) -> Floats:
        observed = self._binding.statement.observed

        def spread(name: str) -> Floats:
            size = (
                self._scales.spread[self._factor].max(keepdims=True)
                if observed
                else self._scales.reach[self._target][element]
            )
            if self._rows.schedule.spec.chosen[name] is Choose.WIDTH:
                return size
            self.chosen.setdefault(name, []).extend((VAGUE_SPREAD * size).tolist())
            return VAGUE_SPREAD * size

        return self._rows.finite(
            known, self._items if observed else self._rows.representatives(self._target, known), spread
        )

    def _knowns(self, argument: Argument) -> Floats:
        """The known part of each element: (elements, items or 1)."""
        knowns = []
        for element, polynomial in enumerate(argument.elements, argument.port.elements.start or 0):
            known = next((multiplier for _, multiplier in polynomial), ZERO)
            knowns.append(values := self._known(known, element))
            self._rows.require(
                (values > 0) | argument.port.signed,
                known,
                self._items,
                values,
                f"positive, as the {argument.port.name}",
            )
        table = np.empty((len(knowns), max(map(len, knowns), default=1)))
        for row, values in zip(table, knowns, strict=True):
            row[:] = values
        return table

    def _copies(self, name: str) -> Ints:
        """Each item's copy of a variable, or one for all."""
        copies = self._rows.copies(name)
        return copies.codes[self._items] if copies.count > 1 else np.zeros(1, dtype=np.intp)

    def _weighing(self, name: str) -> Ints | None:
        """Each item's unit, if its messages to this variable count by that unit's probability of a class."""
        is_global = self._units is not None and name not in self._rows.schedule.unstacked_locality.nodes
        return self._units if is_global else None

    def _positive(self, argument: Argument, inverse: bool) -> PositiveEdge:
        knowns = self._knowns(argument)
        latents = {n: polynomial.latents[0] for n, polynomial in enumerate(argument.elements) if polynomial.latents}
        sources = []
        for name in dict.fromkeys(latent.name for latent in latents.values()):
            elements = np.array([n for n, latent in latents.items() if latent.name == name])
            count = self._rows.copies(name).count
            index = np.array([latents[n].element * count + self._copies(name) for n in elements])
            shape = (self._variables[name].length, count)
            source = Source.of(name, elements, index, shape, (len(knowns), self._count))
            sources.append(source if self._units is None else replace(source, units=self._weighing(name)))
        return PositiveEdge(1 / knowns if inverse else knowns, tuple(sources), self._count)

    def _statistics(self, argument: Argument) -> Statistics:
        if (second := self._binding.seconds.get(argument.port.name)) is not None:
            logs = LogMoments(
                Wiring(self._rows, self._layout, self._centring, self._scales, second, self._items).predictor()
            )
            return ByRow(argument.latents[0].name, np.zeros((1, 1), np.intp), np.ones((1, 1)), self._count, logs=logs)
        edge = self._positive(argument, inverse=False)
        return Statistics(edge.sources[0].node, edge.sources[0].index, edge.factor, self._count, edge.sources[0].units)

    def _matrix(self, argument: Argument, inverse: bool) -> MatrixEdge:
        if argument.matrix is not None:
            matrix = np.array(argument.matrix)
            return KnownMatrix((np.linalg.inv(matrix) if inverse else matrix)[..., None])
        if argument.latents and self._is_matrix(name := argument.latents[0].name):
            multiplier = 1 / self._knowns(argument)[0]
            return InverseMatrixEdge(
                name, len(argument.elements), multiplier, self._copies(name), self._count, self._weighing(name)
            )
        return DiagonalEdge(self._positive(argument, inverse))

    def _is_matrix(self, name: str) -> bool:
        return self._rows.schedule.priors[name].fragment.target is Target.MATRIX

    def _joint(self, latents: Sequence[Latent], items: Items) -> tuple[Joint, dict[Latent, int]]:
        """The vector of some Gaussian numbers at some rows, and the position of each in it."""
        layout = self._layout
        edges: list[DenseEdge | NestedEdge] = []
        positions: dict[Latent, int] = {}
        for node in dict.fromkeys(self._node_of[latent.name].name for latent in latents):
            own = list(dict.fromkeys(latent for latent in latents if self._node_of[latent.name].name == node))
            if node == COEFFICIENTS:
                index = [layout.index[x.name][x.element, 0, self._rows.copies(x.name).codes[items]] for x in own]
                edges.append(DenseEdge(node, np.array([0 * index[0], *index]), self._units))
            else:
                own.sort(key=lambda x: layout.positions[x.name][x.element])
                path, depth = (
                    np.array([0, *(layout.positions[x.name][x.element] for x in own)]),
                    layout.depth[own[-1].name],
                )
                units = self._rows.copies(own[-1].name).at(items)
                edges.append(NestedEdge(node, depth, path, units, len(path) == layout.levels[node][depth].stop))
            positions |= {latent: len(positions) + n for n, latent in enumerate(own, 1)}
        return Joint(edges), positions

    def _origin(self, latent: Latent) -> Floats | float:
        origin = self._scales.origin.get(latent.name)
        return 0.0 if origin is None else origin[latent.element, self._copies(latent.name)]

    @cached_property
    def _linears(self) -> dict[str | None, Linear]:
        """The edges of each port that is linear in Gaussian variables, and (as None) of such a target."""
        forms: dict[str | None, Sequence[Polynomial]] = {
            name: a.elements for name, a in self._binding.arguments.items() if a.port.kind is Kind.MEAN
        }
        if self._binding.fragment.family is GAUSSIAN:
            own = (
                Latent(self._target, n, None, self._binding.statement.draw.span)
                for n in range(self._variables[self._target].length)
            )
            forms = {None: [Polynomial.of([(((latent, 1),), ONE)]) for latent in own], **forms}
        joint, positions = self._joint(
            [x for form in forms.values() for element in form for x in element.latents], self._items
        )
        edges = {}
        for name, form in forms.items():
            weights: dict[tuple[int, int], Any] = {(n, 0): 0.0 for n in range(len(form))}
            for n, polynomial in enumerate(form):
                for monomial, known in polynomial:
                    term = self._rows.schedule.term(monomial, known)
                    multiplier = self._known(known if name is None else self._centring.multiplier(term), n)
                    weights[n, 0] = weights[n, 0] + multiplier * (self._origin(monomial[0][0]) if monomial else 1)
                    if monomial:
                        weights[n, positions[monomial[0][0]]] = multiplier
            array = np.zeros((len(form), joint.size, max(map(np.size, weights.values()))))
            for entry, weight in weights.items():
                array[entry] = weight
            edges[name] = Linear(joint, array, self._count)
        return edges

    def predictor(self) -> Predictor:
        rows, layout = self._rows, self._layout
        terms = [replace(t, multiplier=self._centring.multiplier(t)) for t in rows.schedule.terms(self._binding)]

        def grouping(names: Sequence[str]) -> Grouping:
            plates = dict.fromkeys(plate for name in names for plate in rows.plates(name))
            return rows.crossing(tuple(plates)).at(self._items).compact()

        # Groups come first in the crossing, so that each one's cells are adjacent.
        coefficients = [term.coefficient.name for term in terms if term.coefficient]
        classes = [rows.schedule.classes.name] if rows.schedule.classes else []
        groups, cells = grouping(coefficients), grouping([*coefficients, *self._binding.variables, *classes])

        weights, positions = self._joint([term.score for term in terms if term.score], rows.members(self._items, cells))

        offset: Floats = np.zeros(1)
        processes = rows.schedule.processes(self._binding)
        knowns = [t.multiplier for t in terms] + [t.coefficient.argument for t in terms if t.coefficient]
        knowns += [known for own in processes for known in (own.multiplier, own.argument)]
        values = {known: self._known(known) for known in dict.fromkeys(knowns) if known}
        blocks: dict[tuple[Any, ...], Block] = {}
        slots = []
        for term in terms:
            latent, multiplier = term.coefficient, values[term.multiplier]
            if term.score is None:
                offset = offset + multiplier * (self._origin(latent) if latent else 1)
                if latent is None:
                    continue
            basis, argument = (layout.bases.get(latent.name), latent.argument) if latent else (None, None)
            names = [x.name for x in (term.score, latent) if x]
            lags = tuple(any((own.name, name) in layout.lagging for name in names) for own in processes)
            blocks.setdefault(
                key := (term.multiplier, basis, argument, lags), Block(multiplier, basis, values.get(argument or ZERO))
            )
            slot = Slot(
                list(blocks).index(key),
                positions[term.score] if term.score else 0,
                np.zeros((1, groups.count), dtype=np.intp),
            )
            if latent is not None:
                copies = rows.copies(latent.name).at(rows.members(self._items, groups)).codes
                slot = replace(slot, index=layout.index[latent.name][latent.element][:, copies])
            slots.append(slot)
        design = Design(list(blocks.values()), cells)
        owners = None if self._units is None else self._units[cells.member]
        plain = Predictor(COEFFICIENTS, design, slots, weights, groups.at(cells.member), offset, owners)
        if not processes:
            return plain
        added = [Block(values[own.multiplier], layout.bases[own.name], values[own.argument]) for own in processes]
        units = [rows.copies(own.name).at(rows.members(self._items, cells)) for own in processes]
        node = self._node_of[processes[0].name].name
        predictor = ProcessPredictor.of(plain, node, added, units, [key[-1] for key in blocks])
        self._linkages[node] = predictor.linkage
        return predictor
