"""Second predictors. The factor y ~ Normal(eta, exp(h(t))) becomes two:

    y ~ Normal(eta, variance_y)        variance_y = exp(h(t))

The new variable has a value in each row, and no q of its own. fragments/log_linear.py has its messages.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from vmpdsl.compiler.algebra import Latent, Linked, Polynomial, Value, polynomials
from vmpdsl.compiler.spec import Spec, Statement, Variable, draw_of, fresh
from vmpdsl.families.base import PROCESS, Family
from vmpdsl.fragments.log_linear import LogLinear
from vmpdsl.language.known import ONE
from vmpdsl.language.source import fault


def second_predictors(
    statement: Statement, values: Mapping[str, Value], first: str, families: Mapping[str, Family], spec: Spec
) -> Iterator[tuple[str, Variable, Statement]]:
    """Each port beside the `first` that has one, with its variable and the statement that gives that its value."""
    taken = {latent.name for own in polynomials(values[first]) for latent in own.latents}
    for port, value in values.items():
        if port == first or not _is_predictor(value, families):
            continue
        assert isinstance(value, Linked)
        for latent in value.inner.latents:
            if latent.name in taken:
                cause = f"'{latent.name}' is in two predictors of '{statement.target}', which are taken as independent"
                raise fault(latent.span, cause, "Give each predictor variables of its own.")
            if families[latent.name] is PROCESS:
                cause = f"'{latent.name}' belongs to one curve, and only the first predictor can have such a function"
                raise fault(latent.span, cause, "Give each curve a number, such as u_i, or a score times a function.")
        taken |= {latent.name for latent in value.inner.latents}
        expr, name = statement.arguments[port], fresh(f"{port}_{statement.target}", spec.names)
        variable = Variable(name, "", (), False, expr.span, auxiliary=True, is_by_row=True)
        own = Statement(draw_of(variable, LogLinear.name, expr, span=expr.span), True, {"value": expr}, (LogLinear,))
        yield port, variable, replace(own, serves=statement.target)


def value_of(variable: Variable) -> Polynomial:
    return Polynomial.of([(((Latent(variable.name, 0, None, variable.span), 1),), ONE)])


def _is_predictor(value: Value, families: Mapping[str, Family]) -> bool:
    """exp of one number alone is not: that number is averaged over two points."""
    if not isinstance(value, Linked) or value.function != "exp":
        return False
    latents = value.inner.latents
    is_gaussian = any(families[latent.name].is_gaussian for latent in latents)
    return is_gaussian and (len(value.inner.terms) > 1 or len(latents) > 1 or latents[0].argument is not None)
