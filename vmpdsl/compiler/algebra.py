"""Evaluates expressions to polynomials in the latent variables, element by element."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace

from vmpdsl import limits
from vmpdsl.compiler.spec import Spec
from vmpdsl.language import syntax as s
from vmpdsl.language.known import ONE, PAIR, ZERO, Chosen, Column, Known
from vmpdsl.language.source import Faults, Span, SpecError, fault

PREDICTOR_FORM = "A predictor is a sum of terms, each a weight (data or a score) times a coefficient or a function."


@dataclass(frozen=True)
class Latent:
    """One element of a latent variable (or a whole matrix), and for a function its argument."""

    name: str
    element: int
    argument: Known | None
    span: Span = field(compare=False, repr=False)


# Latents and their powers, in the order written. Equal ones share a key.
Monomial = tuple[tuple[Latent, float], ...]


@dataclass(frozen=True)
class Polynomial:
    terms: dict[frozenset[tuple[Latent, float]], tuple[Monomial, Known]]

    @staticmethod
    def of(terms: Iterable[tuple[Monomial, Known]]) -> Polynomial:
        merged: dict[frozenset[tuple[Latent, float]], tuple[Monomial, Known]] = {}
        for monomial, factor in terms:
            first, total = merged.get(key := frozenset(monomial), (monomial, ZERO))
            merged[key] = (first, total + factor)
        return Polynomial({key: term for key, term in merged.items() if term[1] != ZERO})

    def __iter__(self) -> Iterator[tuple[Monomial, Known]]:
        return iter(self.terms.values())

    @property
    def latents(self) -> list[Latent]:
        return [latent for monomial, _ in self for latent, _ in monomial]

    @property
    def known(self) -> Known | None:
        if any(self.terms):
            return None
        return next((factor for _, factor in self), ZERO)


@dataclass(frozen=True)
class Linked:
    """`exp`, `logistic` or another function of something latent."""

    function: str
    inner: Polynomial
    span: Span = field(compare=False, repr=False)


Scalar = Polynomial | Linked
Value = Scalar | tuple["Value", ...]


def constant(known: Known) -> Polynomial:
    return Polynomial.of([((), known)])


def scalars(value: Value) -> Iterator[Scalar]:
    if isinstance(value, tuple):
        for item in value:
            yield from scalars(item)
    else:
        yield value


def polynomials(value: Value) -> Iterator[Polynomial]:
    return (x.inner if isinstance(x, Linked) else x for x in scalars(value))


def plain(value: Scalar) -> Polynomial:
    if isinstance(value, Linked):
        raise fault(
            value.span,
            f"'{value.inner.latents[0].name}' is latent, so no update can take it inside this {value.function}(...)",
            "Only a response's own link may enclose a predictor, as in Poisson(exp(...)).",
        )
    return value


class Evaluator:
    """Each named expression is evaluated once, so a long chain of them needs no recursion."""

    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        self._named: dict[str, Value] = {}
        faults = Faults()
        for name, definition in spec.definitions.items():
            if all(n.name in self._named or n.name not in spec.definitions for n in definition.value.names()):
                with faults.gather():
                    self._named[name] = self.value(definition.value)
        faults.check()

    def value(self, expr: s.Expr) -> Value:
        match expr:
            case s.Number():
                return constant(Known(expr.value))
            case s.Name():
                return self._name(expr)
            case s.Vector():
                return tuple(map(self.value, expr.items))
            case s.Select() | s.Rest():
                return self._select(expr)
            case s.Call():
                return self._call(expr)
            case s.Math():
                return _each(lambda x: _math(expr, x), self.value(expr.argument))
            case s.Negate():
                return _combine("*", constant(Known(-1.0)), self.value(expr.operand), expr.span)
            case s.Chain():
                return self._chain(expr)
            case s.Comparison():
                return self._comparison(expr)
        raise TypeError(expr)

    def whole_number(self, expr: s.Expr) -> int:
        value = self.value(expr)
        known = value.known if isinstance(value, Polynomial) else None
        if known is None or known.number is None:
            remedy = "Write a number or a constant. Only i, j and k are plate indices."
            raise fault(expr.span, f"the index '{expr}' is not a constant", remedy)
        if not (known.number.is_integer() and 1 <= known.number <= limits.VECTOR_LENGTH):
            shown = s.number_text(known.number)
            cause = f"the index is {shown}" if isinstance(expr, s.Number) else f"'{expr}' is {shown}"
            raise fault(expr.span, cause, f"An index or a length is a whole number from 1 to {limits.VECTOR_LENGTH}.")
        return int(known.number)

    def _name(self, expr: s.Name) -> Value:
        spec, name = self._spec, expr.name
        if name in spec.constants:
            return constant(Known(spec.constants[name]))
        if name in self._named:
            return self._named[name]
        if name in spec.columns or name in spec.chosen:
            return constant(Known.of(Column(name) if name in spec.columns else Chosen(name)))
        if name not in spec.variables:
            return constant(Known(math.pi))  # the resolver lets no other name through
        variable = spec.variables[name]
        elements = [Polynomial.of([(((Latent(name, n, None, expr.span), 1),), ONE)]) for n in range(variable.length)]
        return tuple(elements) if len(variable.shape) == 1 else elements[0]

    def _select(self, expr: s.Select | s.Rest) -> Value:
        base = self.value(expr.base)
        if not isinstance(base, tuple):
            raise fault(expr.span, f"'{expr.base}' is not a vector", "Remove the index, or give the name a range.")
        if isinstance(expr, s.Rest):
            return base[1:]
        first, last = self.whole_number(expr.first), self.whole_number(expr.last or expr.first)
        if not first <= last <= len(base):
            cause = f"'{expr}' is out of bounds: '{expr.base}' has length {len(base)}"
            raise fault(expr.span, cause, f"Ranges run upward, from 1 to {len(base)}, and include both ends.")
        return base[first - 1] if expr.last is None else base[first - 1 : last]

    def _call(self, expr: s.Call) -> Value:
        axes = []
        for own in expr.argument.children if isinstance(expr.argument, s.Pair) else (expr.argument,):
            known = value.known if isinstance(value := self.value(own), Polynomial) else None
            if known is None or not known.columns:
                remedy = "Use t, or a column declared as in 'data age'."
                remedy += " A distribution goes after '~'." * (own is not expr.argument)
                raise fault(own.span, f"the argument of '{expr.function}' is not a data column", remedy)
            if known in axes:
                raise fault(own.span, f"'{expr.function}' is given '{own}' twice", "Give it two columns, or one.")
            axes.append(known)
        argument = axes[0].apply(PAIR, axes[1]) if len(axes) == 2 else axes[0]

        def at_argument(function: Scalar) -> Scalar:
            return Polynomial.of([(((replace(plain(function).latents[0], argument=argument), 1),), ONE)])

        return _each(at_argument, self.value(expr.function))

    def _comparison(self, expr: s.Comparison) -> Value:
        sides = [own.known if isinstance(own, Polynomial) else None for own in map(self.value, expr.children)]
        if sides[0] is None or sides[1] is None:
            raise fault(expr.span, f"'{expr}' compares something latent, or a vector", "Compare data and constants.")
        return _checked([((), sides[0].apply(expr.operator, sides[1]))], expr.span)

    def _chain(self, expr: s.Chain) -> Value:
        result = self.value(expr.operands[0])
        for operator, operand in zip(expr.operators, expr.operands[1:], strict=True):
            right = self.value(operand)
            span = Span(expr.span.source, expr.span.start, max(operand.span.end, expr.span.start + 1))
            result = _inner(result, right, span) if operator == "@" else _combine(operator, result, right, span)
        return result


def _each(function: Callable[[Scalar], Scalar], value: Value) -> Value:
    return tuple(_each(function, item) for item in value) if isinstance(value, tuple) else function(value)


def _lengths_differ(span: Span, left: int, right: int) -> SpecError:
    return fault(span, f"the vectors here have lengths {left} and {right}", "Give them the same range.")


def _inner(left: Value, right: Value, span: Span) -> Value:
    if not isinstance(left, tuple) or not isinstance(right, tuple):
        raise fault(span, "'@' needs a vector on each side", "Use '*' for numbers, or give each side a range [1:L].")
    if len(left) != len(right):
        raise _lengths_differ(span, len(left), len(right))
    total: Value = constant(ZERO)
    for a, b in zip(left, right, strict=True):
        total = _combine("+", total, _combine("*", a, b, span), span)
    return total


def _combine(operator: str, left: Value, right: Value, span: Span) -> Value:
    if isinstance(left, tuple) or isinstance(right, tuple):
        lefts = left if isinstance(left, tuple) else (left,) * len(right)  # type: ignore[arg-type]
        rights = right if isinstance(right, tuple) else (right,) * len(lefts)
        if len(lefts) != len(rights):
            raise _lengths_differ(span, len(lefts), len(rights))
        return tuple(_combine(operator, a, b, span) for a, b in zip(lefts, rights, strict=True))
    if operator == "*" and (isinstance(left, Linked) or isinstance(right, Linked)):
        link = left if isinstance(left, Linked) else right
        assert isinstance(link, Linked)
        return replace(link, inner=_operate("+", _logarithm(left, link, span), _logarithm(right, link, span), span))
    return _operate(operator, plain(left), plain(right), span)


def _logarithm(factor: Scalar, link: Linked, span: Span) -> Polynomial:
    """A factor of a product with exp(...), taken inside it: an exposure becomes an offset."""
    if isinstance(factor, Linked):
        return factor.inner if factor.function == "exp" else plain(factor)
    if factor.known is None:
        return plain(link)
    return _checked([((), factor.known.apply("log"))], span)


def _operate(operator: str, left: Polynomial, right: Polynomial, span: Span) -> Polynomial:
    if operator == "+":
        return _checked([*left, *right], span, changed=right)
    if operator == "-":
        return _operate("+", left, Polynomial.of((m, k * Known(-1.0)) for m, k in right), span)
    if operator == "*":
        _check_size(len(left.terms) * len(right.terms), span)
        return _checked([(_multiply(m, n), a * b) for m, a in left for n, b in right], span)
    if operator == "/":
        if left.known is not None and right.known is not None and right.known.number is None:
            return _checked([((), left.known.apply("/", right.known))], span)
        return _operate("*", left, _power(right, constant(Known(-1.0)), span), span)
    return _power(left, right, span)


def _multiply(left: Monomial, right: Monomial) -> Monomial:
    powers = dict(left)
    for latent, exponent in right:
        powers[latent] = powers.get(latent, 0) + exponent
    return tuple(item for item in powers.items() if item[1])


def _power(base: Polynomial, exponent: Polynomial, span: Span) -> Polynomial:
    if exponent.known is None:
        raise fault(span, f"'{exponent.latents[0].name}' is latent, and stands in an exponent", PREDICTOR_FORM)
    if base.known is not None:
        return _checked([((), base.known.apply("^", exponent.known))], span)
    number = exponent.known.number
    if number is None or (len(base.terms) > 1 and number != 1):
        raise fault(
            span, f"no update can take this power or ratio of the latent '{base.latents[0].name}'", PREDICTOR_FORM
        )
    powers = [(tuple((x, p * number) for x, p in m if number), k.apply("^", Known(number))) for m, k in base]
    return base if number == 1 else _checked(powers, span)


def _math(expr: s.Math, value: Scalar) -> Scalar:
    inner = plain(value)
    if inner.known is None:
        return Linked(expr.function, inner, expr.span)
    return _checked([((), inner.known.apply(expr.function))], expr.span)


def _checked(terms: list[tuple[Monomial, Known]], span: Span, changed: Polynomial | None = None) -> Polynomial:
    result = Polynomial.of(terms)
    _check_size(len(result.terms), span)
    for key in (changed or result).terms.keys() & result.terms.keys():
        factor = result.terms[key][1]
        _check_size(factor.size if factor.depth <= limits.NESTING else math.inf, span)
        if not all(map(math.isfinite, [factor.constant, *(weight for _, weight in factor.parts)])):
            raise not_finite(span)
    return result


def not_finite(span: Span) -> SpecError:
    remedy = "Look for a division by zero, a log or root of a negative number, or an overflow."
    return fault(span, "this is not a finite number", remedy)


def _check_size(size: float, span: Span) -> None:
    if size > limits.EXPRESSION_SIZE:
        cause = f"written out, this has more than {limits.EXPRESSION_SIZE:,} terms or {limits.NESTING} levels"
        raise fault(span, cause, "Compute the known parts beforehand, as data columns.")
