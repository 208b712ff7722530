"""Remainders. An FPC term whose length is left to the data stands for the whole Karhunen-Loève expansion:

    zeta_i @ psi(t)    becomes    zeta_i @ psi(t) + e_zeta_i(t),    with    e_zeta_i ~ Matern(sigsq_e_zeta)

if the constant `remainder_zeta` is 1. The fit sets it where the data show a remainder.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

from vmpdsl.compiler.arguments import match
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.spec import Addition, Spec, Variable, draw_of, fresh
from vmpdsl.compiler.terms import Loading, Product
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.syntax import PLATES, Argument, Name


def switch_of(scores: str) -> str:
    """The constant that gives an FPC term its remainder."""
    return f"remainder_{scores}"


def outcomes_of(schedule: Schedule, product: Product) -> set[int]:
    """The factors on data in which an FPC term's scores multiply no function."""
    factors = {own.factor for own in product.loadings} - {own.factor for own in product.loadings if own.argument}
    return {factor for factor in factors if product.is_functional and schedule.bindings[factor].statement.observed}


def takers(schedule: Schedule) -> list[Product]:
    """The FPC terms that could be given one: those of single curves that have none, and would leave them nested."""
    spec, found = schedule.spec, []
    plates = [[set(spec.variables[own.name].plates) for own in schedule.processes(b)] for b in schedule.bindings]
    for product in schedule.products:
        wanted = [(x.factor, set(_plates(spec, product, x)[0])) for x in _functional(product)]
        is_nested = all(own <= other or other <= own for factor, own in wanted for other in plates[factor])
        is_free = switch_of(product.scores) not in spec.names and not schedule.remainders(product)
        is_free &= not any(schedule.bindings[factor].statement.serves for factor, _ in wanted)
        is_free &= all(len(x.argument.axes) == 1 for x in product.loadings if x.argument)  # a process has one column
        if wanted and is_nested and is_free and "i" in spec.variables[product.scores].plates:
            found.append(product)
            for factor, own in wanted:
                plates[factor].append(own)
    return found


def with_remainders(spec: Spec, schedule: Schedule, scores: Collection[str]) -> Spec:
    """`spec` is resolved, and `schedule` is what it compiles to. Each set of functions gets a process beside it."""
    variables, statements, taken = dict(spec.variables), list(spec.statements), schedule.spec.names

    def variable(stem: str, plates: str, like: Variable, is_function: bool = False) -> Variable:
        taken.add(name := fresh(stem, taken))
        return variables.setdefault(name, Variable(name, plates, (), is_function, like.span))

    for product in (product for product in schedule.products if product.scores in scores):
        own = spec.variables[product.scores]
        for loading in _functional(product):
            assert loading.argument is not None
            binding, (plates, shared) = schedule.bindings[loading.factor], _plates(spec, product, loading)
            suffix = f"_{binding.statement.target}" * (len({x.factor for x in _functional(product)}) > 1)
            process = variable(f"e_{own.name}{suffix}", plates, own, is_function=True)
            variance = variable(f"sigsq_{process.name}", shared, own).reference(own.span)
            draw = draw_of(process, "Matern", variance, span=own.span)
            prior = schedule.priors[next(x.name for x in loading.coefficients.values() if x)].statement
            if "period" in prior.arguments:
                draw = replace(
                    draw, arguments=(*draw.arguments, Argument(prior.arguments["period"], Name(own.span, "period")))
                )
            statements.append(match(draw, observed=False))
            port = next(name for name, argument in binding.arguments.items() if argument.port.kind is Kind.PREDICTOR)
            n = next(n for n, statement in enumerate(statements) if statement.target == binding.statement.target)
            added = Addition(port, loading.multiplier, process, loading.argument)
            statements[n] = replace(statements[n], additions=(*statements[n].additions, added))
    return replace(spec, variables=variables, statements=tuple(statements))


def _functional(product: Product) -> list[Loading]:
    """One for each factor, multiplier and argument."""
    return list({(x.factor, x.multiplier, x.argument): x for x in product.loadings if x.argument}.values())


def _plates(spec: Spec, product: Product, loading: Loading) -> tuple[str, str]:
    """Of the process, and of its variance, which has a copy for each copy of the functions."""
    shared = {index for x in loading.coefficients.values() if x for index in spec.variables[x.name].plates}
    both = shared | set(spec.variables[product.scores].plates)
    return "".join(index for index in PLATES if index in both), "".join(index for index in PLATES if index in shared)
