"""Works out which variables are vectors, and how long.

This only infers. Lengths that disagree are reported when the expressions are evaluated.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

from vmpdsl.compiler.algebra import Evaluator
from vmpdsl.compiler.spec import Spec, Variable
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.ports import Kind
from vmpdsl.language import syntax as s


@dataclass(frozen=True)
class _Extent:
    """An expression's length if it is known to be a vector. If not, `free` has the variables
    that would make it one, each with the number of its elements that the expression leaves out."""

    length: int | None = None
    free: tuple[tuple[str, int], ...] = ()


def expressions(spec: Spec) -> Iterator[s.Expr]:
    """Every expression that has a value."""
    yield from (definition.value for definition in spec.definitions.values())
    for statement in spec.statements:
        yield from (expr for _, expr in statement.valued_ports)


def calls(spec: Spec) -> list[s.Call]:
    return [node for expr in expressions(spec) for node in expr.walk() if isinstance(node, s.Call)]


def called(spec: Spec) -> list[s.Name]:
    """The names that are used as functions."""
    return [name for call in calls(spec) if (name := s.head(call))]


def infer_shapes(
    spec: Spec, numbers: Evaluator, default_length: Callable[[s.Name], int], given: Mapping[str, int]
) -> dict[str, Variable]:
    """The variables with their shapes. A vector whose length is neither stated nor `given` gets the default."""
    inference = _Inference(spec, numbers)
    inference.lengths |= given
    while unsettled := inference.settle():
        name, left_out = unsettled[0]
        inference.lengths[name] = default_length(s.Name(spec.variables[name].span, "L")) + left_out
    lengths = inference.picked | inference.lengths
    shapes: dict[str, tuple[int, ...]] = {name: (length,) for name, length in lengths.items()}

    matrices = {st.target for st in spec.statements if st.candidates[0].target is Target.MATRIX}
    shapes |= {name: shapes[name] * 2 for name in matrices & set(shapes)}
    for statement in spec.statements:
        for port, expr in statement.ports:
            if port.kind is Kind.COVARIANCE and statement.target in lengths:
                for name in inference.variables_in(expr) & matrices:
                    shapes.setdefault(name, (lengths[statement.target],) * 2)
    return {name: replace(v, shape=shapes.get(name, ())) for name, v in spec.variables.items()}


class _Inference:
    def __init__(self, spec: Spec, numbers: Evaluator) -> None:
        self._spec, self._number = spec, numbers.whole_number
        self._named: dict[str, _Extent] = {}
        self._unsettled: list[tuple[str, int]] = []
        self.lengths: dict[str, int] = {}
        self.picked: dict[str, int] = {}  # the highest single element used
        for node in (node for expr in expressions(spec) for node in expr.walk()):
            if isinstance(node, s.Select) and (name := s.head(node)) and name.name in spec.variables:
                found = self.picked if node.last is None else self.lengths
                found[name.name] = max(found.get(name.name, 0), self._number(node.last or node.first))
        for statement in spec.statements:
            if statement.draw.size is not None and not statement.observed:
                self.lengths[statement.target] = self._number(statement.draw.size)

    def variables_in(self, expr: s.Expr) -> set[str]:
        return {name for name, _ in self._extent(expr).free} | {name.name for name in expr.names()}

    def settle(self) -> list[tuple[str, int]]:
        """Spreads the known lengths. Returns the variables that must be vectors and still have none."""
        known = -1
        while known < len(self.lengths):
            known, self._unsettled = len(self.lengths), []
            self._named = {}
            for name, definition in self._spec.definitions.items():
                self._named[name] = self._extent(definition.value)
            for statement in self._spec.statements:
                for port, expr in statement.valued_ports:
                    length = self._extent(expr).length
                    is_vector = statement.candidates[0].target in (Target.NUMBERS, Target.FUNCTION)
                    if length and port.elements.stop is None and is_vector:
                        self.lengths.setdefault(statement.target, length + (port.elements.start or 0))
        return self._unsettled

    def _extent(self, expr: s.Expr) -> _Extent:
        if isinstance(expr, s.Name):
            if expr.name in self.lengths:
                return _Extent(self.lengths[expr.name])
            if expr.name in self._spec.variables:
                return _Extent(None, ((expr.name, 0),))
            return self._named.get(expr.name, _Extent())
        if isinstance(expr, s.Chain):
            return self._chain(expr)
        inner = self._extent(expr.children[0]) if expr.children else _Extent()
        if isinstance(expr, s.Vector):
            for item in expr.items[1:]:
                self._extent(item)
            return _Extent(len(expr.items))
        if isinstance(expr, s.Select):
            return _Extent(None if expr.last is None else self._number(expr.last) - self._number(expr.first) + 1)
        if isinstance(expr, s.Rest):
            return _Extent(inner.length and inner.length - 1, tuple((name, 1) for name, _ in inner.free))
        return inner

    def _chain(self, expr: s.Chain) -> _Extent:
        left = self._extent(expr.operands[0])
        for operator, operand in zip(expr.operators, expr.operands[1:], strict=True):
            right = self._extent(operand)
            length, free = left.length or right.length, tuple(dict.fromkeys(left.free + right.free))
            if operator == "@":
                if length:
                    self.lengths |= {name: length + left_out for name, left_out in free}
                else:
                    self._unsettled += free
                left = _Extent()
            elif operator in "+-":
                left = _Extent(length, free)
            else:  # in a product one vector is enough
                sides = [side for side in (left, right) if side.length]
                left = sides[0] if sides else max(right, left, key=self._likely_vector)
        return left

    def _likely_vector(self, extent: _Extent) -> int:
        variables = [self._spec.variables[name] for name, _ in extent.free]
        return max((1 + bool(v.plates) + 2 * v.is_function for v in variables), default=0)
