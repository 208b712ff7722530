"""Reads an argument in the form that its port's kind allows, or says why it has no such form."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from vmpdsl import limits
from vmpdsl.arrays import Floats
from vmpdsl.compiler.algebra import (
    PREDICTOR_FORM,
    Latent,
    Linked,
    Polynomial,
    Scalar,
    Value,
    plain,
    polynomials,
    scalars,
)
from vmpdsl.compiler.spec import Spec, Statement
from vmpdsl.families.base import PROCESS
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.language.known import ONE, ZERO, Known
from vmpdsl.language.source import SpecError, fault
from vmpdsl.language.syntax import Expr, Name, number_text


@dataclass(frozen=True)
class Argument:
    """What a port was given: one polynomial for each element of the target, or a known matrix."""

    port: Port
    expr: Expr
    elements: tuple[Polynomial, ...] = ()
    matrix: tuple[tuple[float, ...], ...] | None = None

    @property
    def latents(self) -> list[Latent]:
        return [latent for element in self.elements for latent in element.latents]

    @property
    def powers(self) -> list[tuple[Latent, float]]:
        """Each latent, with its exponent."""
        return [power for element in self.elements for monomial, _ in element for power in monomial]

    @property
    def knowns(self) -> list[Known]:
        return [factor for element in self.elements for _, factor in element]


def read(port: Port, expr: Expr, value: Value, statement: Statement, spec: Spec) -> Argument:
    return _Reader(port, expr, statement, spec).read(value)


def _is_one_variable(polynomial: Polynomial) -> bool:
    latents = polynomial.latents
    return len(latents) == 1 and list(polynomial) == [(((latents[0], 1),), ONE)]


class _Reader:
    def __init__(self, port: Port, expr: Expr, statement: Statement, spec: Spec) -> None:
        self._port, self._expr, self._statement, self._spec = port, expr, statement, spec
        self._target = None if statement.observed else spec.variables[statement.target]
        self._place = statement.place(port.name)

    def _fault(self, cause: str, remedy: str) -> SpecError:
        return fault(self._expr.span, cause, remedy)

    def read(self, value: Value) -> Argument:
        port = self._port
        length = 1
        if self._target and self._target.shape and self._statement.candidates[0].family is PROCESS:
            cause = (
                f"'{self._target.name}' is a vector, and {self._statement.draw.fragment} is a prior for one function"
            )
            raise fault(self._statement.draw.target.span, cause, "Give each function a statement of its own.")
        if self._target and port.kind is not Kind.SETTING and not port.single:
            length = len(range(self._target.length)[port.elements])
        if port.kind is Kind.CUTS:
            return self._cuts([self._element(item) for item in scalars(value)])
        if port.kind is Kind.SHARES:
            return self._shares([self._element(item) for item in scalars(value)])
        if isinstance(value, tuple) and any(isinstance(row, tuple) for row in value):
            return Argument(port, self._expr, matrix=self._matrix(value, length))
        items = list(scalars(value))
        if isinstance(value, tuple) and len(items) != length:
            cause = f"{self._place} has length {len(items)}, where {length} is needed"
            remedy = (
                "Give it one value, or one for each element."
                if length > 1
                else "Give it one value; 'a @ b' sums a product."
            )
            if length == 1 and any(
                self._spec.variables[x.name].by_class for own in polynomials(value) for x in own.latents
            ):
                remedy = (
                    "A variable that a class indexes has a copy for each already, so write its prior with no range."
                )
            raise self._fault(cause, remedy)
        elements = [self._element(item) for item in items]
        return Argument(port, self._expr, tuple(elements if isinstance(value, tuple) else elements * length))

    def _whole_or(self, argument: Argument, holds: Callable[[Floats], Any]) -> bool:
        """Whether it is one whole vector to learn, or else numbers of which something holds."""
        if not (latents := argument.latents):
            numbers = np.array([(own.known or ZERO).number for own in argument.elements], dtype=float)
            return bool(np.isfinite(numbers).all() and holds(numbers))
        whole = [(latents[0].name, n) for n in range(self._spec.variables[latents[0].name].length)]
        return all(map(_is_one_variable, argument.elements)) and [(x.name, x.element) for x in latents] == whole

    def _cuts(self, elements: list[Polynomial]) -> Argument:
        argument = Argument(self._port, self._expr, tuple(elements))
        if not self._whole_or(argument, lambda numbers: (np.diff(numbers) > 0).all()):
            cause = f"{self._place} must be one whole vector to learn, or numbers that rise"
            raise self._fault(cause, "Write a name such as cuts, or a list such as [0, 1, 2.5].")
        return argument

    def _shares(self, elements: list[Polynomial]) -> Argument:
        argument = Argument(self._port, self._expr, tuple(elements))
        is_vector = all(self._spec.variables[latent.name].shape for latent in argument.latents)
        if not (is_vector and self._whole_or(argument, lambda numbers: np.isclose(numbers.sum(), 1))):
            cause = f"{self._place} must be one whole vector to learn, or numbers that add up to 1"
            raise self._fault(cause, "Write p, with p[1:G] ~ Dirichlet(1); or a list such as [0.7, 0.3].")
        return argument

    def _matrix(self, value: tuple[Value, ...], length: int) -> tuple[tuple[float, ...], ...]:
        if self._port.kind not in (Kind.COVARIANCE, Kind.SCALE_MATRIX):
            raise self._fault(f"{self._place} cannot be a matrix", "Give it a number or a vector.")
        rows = [[plain(x).known for x in scalars(row)] for row in value]
        if [len(row) for row in rows] != [length] * length or any(x is None or x.parts for row in rows for x in row):
            remedy = "For a learned matrix, write a name with an InvWishart or HuangWand prior."
            raise self._fault(f"{self._place} must be {length} rows of {length} numbers", remedy)
        matrix = np.array([[x.constant for x in row if x] for row in rows])
        if not (matrix == matrix.T).all() or np.linalg.eigvalsh(matrix)[0] <= 0:
            raise self._fault(f"{self._place} is not symmetric and positive definite", "Check its entries.")
        return tuple(map(tuple, matrix.tolist()))

    def _element(self, item: Scalar) -> Polynomial:
        port = self._port
        if port.link is not None:
            if not (isinstance(item, Linked) and item.function == port.link):
                inner = "..." if isinstance(item, Linked) else self._expr
                cause = f"{self._place} must be {port.link}(...) of a predictor with something to learn"
                raise self._fault(cause, f"Write {port.link}({inner}).")
            item = item.inner
        polynomial = plain(item)
        self._check_latents(polynomial)
        if port.kind is Kind.PREDICTOR:
            return polynomial
        if port.kind is Kind.MEAN:
            if any(len(monomial) > 1 for monomial, _ in polynomial):
                raise self._fault(
                    f"{self._place} multiplies latent variables", "A prior's mean must be linear in them."
                )
            return polynomial
        if port.kind is Kind.PROBABILITY and not _is_one_variable(polynomial):
            raise self._fault(
                f"{self._place} must be one variable, or logistic(...) of a predictor",
                "Write p alone, with p ~ Beta(a, b).",
            )
        if port.kind is Kind.SIGNED and polynomial.latents and [[n for _, n in x] for x, _ in polynomial] != [[1]]:
            raise self._fault(
                f"{self._place} is a sum, product or power of latent variables", "Write one, times something known."
            )
        if not port.signed:
            self._check_positive(polynomial)
        return polynomial

    def _check_latents(self, polynomial: Polynomial) -> None:
        port, target = self._port, self._target
        for latent in polynomial.latents:
            variable = self._spec.variables[latent.name]
            written = Name(latent.span, variable.name, variable.plates)
            if port.kind in (Kind.KNOWN, Kind.SETTING) or not port.latent:
                cause = f"{self._place} must be known, and '{latent.name}' is latent"
                raise fault(latent.span, cause, f"Give it a value, as in '{latent.name} = 1'.")
            if variable.is_function and latent.argument is None:
                raise fault(
                    latent.span, f"'{latent.name}' is a function, and has no argument here", f"Write {written}(t)."
                )
            if variable.is_function and port.kind is not Kind.PREDICTOR:
                raise fault(latent.span, f"{self._place} cannot depend on the function '{latent.name}'", PREDICTOR_FORM)
            if port.is_shared and variable.plates:
                cause = f"{self._place} must be the same for every copy, and '{written}' has a plate"
                raise fault(latent.span, cause, f"Write '{latent.name}'.")
            if variable.by_class and (port.is_shared or port.kind is Kind.SHARES):
                raise fault(latent.span, f"{self._place} must be the same in every class", f"Write '{latent.name}'.")
            if variable.by_class and target and not (target.by_class or "i" in target.plates):
                cause = f"'{latent.name}' has a copy for each class, and '{target.name}' belongs to no class"
                raise fault(
                    latent.span, cause, f"Give '{target.name}' a copy for each too, or take the class off here."
                )
            takes_matrix = port.kind is Kind.COVARIANCE and target and target.length == variable.length
            if len(variable.shape) == 2 and not takes_matrix:
                cause = (
                    f"'{latent.name}' is a {variable.length}×{variable.length} matrix, which {self._place} cannot be"
                )
                raise fault(latent.span, cause, "Use it as the covariance of vectors of that length.")
            if target and not set(variable.plates) <= set(target.plates):
                cause = f"'{written}' has a plate that '{self._statement.draw.target}' lacks"
                raise fault(latent.span, cause, f"Give '{target.name}' that index, or take it off '{latent.name}'.")

    def _check_positive(self, polynomial: Polynomial) -> None:
        port, terms = self._port, list(polynomial)
        if len(terms) > 1 or (terms and len(terms[0][0]) > 1):
            form = "sum" if len(terms) > 1 else "product"
            cause = f"{self._place} is a {form} with a latent variable in it, to which no prior is conjugate"
            raise self._fault(
                cause, "Write one variable, times something known. For a sum of variances, add a random effect."
            )
        number = terms[0][1].number if terms else 0.0
        least = self._target.length - 1 if port.above_dimension and self._target else 0
        if number is not None and number <= least:
            shown = str(self._expr) if polynomial.latents else number_text(number)
            raise self._fault(
                f"{self._place} is {shown}", f"It must be above {least}." if least else "It must be positive."
            )
        if port.is_fraction and number is not None and number >= 1:
            raise self._fault(f"{self._place} is {number_text(number)}", "It must lie between 0 and 1, as 0.9 does.")
        if (port.kind is Kind.SETTING or port.is_shared) and terms[0][1].columns:
            raise self._fault(f"{self._place} cannot depend on a data column", "Give it a number or a constant.")
        if port.kind is Kind.SETTING and port.name == "K" and number is not None:
            fewest = 3 if "period" in self._statement.arguments else 2
            if not (number.is_integer() and fewest <= number <= limits.SPLINE_SIZE):
                remedy = f"It must be a whole number from {fewest} to {limits.SPLINE_SIZE}."
                raise self._fault(f"{self._place} is {number_text(number)}", remedy)
