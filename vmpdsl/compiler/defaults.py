"""Stage 2: a prior or a value for each undefined name whose place leaves no doubt."""

from __future__ import annotations

from dataclasses import replace

from vmpdsl.compiler.algebra import Evaluator, Latent, Linked, Monomial, polynomials
from vmpdsl.compiler.arguments import match
from vmpdsl.compiler.spec import Default, Spec, Statement, Variable, draw_of, fresh
from vmpdsl.errors import suggest
from vmpdsl.families.base import LOG
from vmpdsl.families.base import power as statistic_power
from vmpdsl.fragments.ports import Choose, Kind, Port
from vmpdsl.language.source import Faults
from vmpdsl.language.syntax import Argument, Expr, Math, Name, Number, join

SHAPE_PRIOR = (1.0, 0.01)  # Gamma(shape, rate): nearly flat up to 100
_CUTS_VARIANCE = 100.0  # a cut point one sd away multiplies the odds by 20,000


def supply_defaults(spec: Spec, strict: bool = False) -> Spec:
    spec = _with_learned_arguments(spec)
    supplier, evaluator, faults = _Supplier(spec), Evaluator(spec), Faults()
    for statement in spec.statements:
        for port, expr in statement.valued_ports:
            with faults.gather():
                value = evaluator.value(expr)
                is_linked = isinstance(value, Linked) and value.function == "exp"
                for monomial, _ in (term for polynomial in polynomials(value) for term in polynomial):
                    supplier.visit(statement, replace(port, kind=Kind.PREDICTOR) if is_linked else port, monomial)
    faults.check()
    for variable in supplier.undefined.values():
        faults.add(variable.span, f"'{variable.name}' is not defined", _remedy(variable, spec))
    faults.check()
    result = supplier.result()
    if strict:
        for default in result.defaults:
            cause = f"'{default.name}' is not defined, and strict mode supplies no defaults"
            faults.add(default.span, cause, f"Its default is: {default}")
        faults.check()
    return result


def _with_learned_arguments(spec: Spec) -> Spec:
    """An argument that is learned unless it is given becomes a new name, which then gets its default."""
    variables, statements, taken = dict(spec.variables), [], spec.names
    for statement in spec.statements:
        for port in (p for p in statement.candidates[0].ports if p.is_learned and p.name not in statement.arguments):
            taken.add(name := fresh(f"{port.name}_{statement.target}", taken))
            variables[name], draw = Variable(name, "", (), False, statement.draw.span), statement.draw
            argument = Argument(Name(draw.span, name), Name(draw.span, port.name))
            draw = replace(draw, arguments=(*draw.arguments, argument))
            statement = replace(statement, draw=draw, arguments={**statement.arguments, port.name: argument.value})
        statements.append(statement)
    return replace(spec, variables=variables, statements=tuple(statements))


def _remedy(variable: Variable, spec: Spec) -> str:
    name = Name(variable.span, variable.name, variable.plates)
    if any(port.kind is Kind.SHARES and expr == name for own in spec.statements for port, expr in own.ports):
        advice = f"Give it a prior that says how many classes there are, such as {name}[1:2] ~ Dirichlet(1)."
    elif variable.by_class:
        advice = f"Give it a prior, which is written without the class, such as {name} ~ Normal(0, 1e10)."
    elif variable.plates:
        advice = f"Give it a prior, such as {name} ~ Normal(0, sigsq_{variable.name})."
    else:
        advice = f"Declare a column ('data {name}'), a constant ('{name} = 1') or a prior ('{name} ~ Normal(0, 1e10)')."
    defined = {*spec.constants, *spec.columns, *spec.definitions, *spec.targets}
    return suggest(variable.name, defined, advice)


class _Supplier:
    def __init__(self, spec: Spec) -> None:
        self._spec = spec
        drawn = spec.targets
        self.undefined = {name: variable for name, variable in spec.variables.items() if name not in drawn}
        self._variables = dict(spec.variables)
        self._taken = spec.names
        self._statements: list[Statement] = []
        self._defaults: list[Default] = []
        self._chosen: dict[str, Choose] = {}

    def result(self) -> Spec:
        return replace(
            self._spec,
            variables=self._variables,
            statements=(*self._spec.statements, *self._statements),
            defaults=(*self._spec.defaults, *self._defaults),
            chosen=self._chosen,
        )

    def visit(self, statement: Statement, port: Port, monomial: Monomial) -> None:
        if statement.observed and any(_is_function(latent) for latent, _ in monomial):
            port = replace(port, kind=Kind.PREDICTOR)
        elif port.kind is Kind.OPEN and any(latent.name in self.undefined for latent, _ in monomial):
            port = replace(port, kind=self._kind(statement, port, monomial))
        for latent, power in monomial:
            variable = self.undefined.get(latent.name)
            if variable and (supplied := self._supply(variable, port, monomial, power)):
                self._defaults.append(Default(variable.name, supplied, variable.span))
                del self.undefined[variable.name]

    def _kind(self, statement: Statement, port: Port, monomial: Monomial) -> Kind:
        """What a port of the spec's own density amounts to."""
        from vmpdsl.compiler.statistics import port_statistics  # which is slow to import, for sympy

        if any(_is_function(latent) for latent, _ in monomial):
            return Kind.PREDICTOR
        needs = port_statistics(statement, self._spec, port.name) - {LOG}
        argument = statement.arguments[port.name]
        function = argument.function if isinstance(argument, Math) else None
        is_variance = function is None and needs == {statistic_power(-1)}
        is_sd = function == "sqrt" and needs == {statistic_power(-2)}
        return Kind.VARIANCE if is_variance or is_sd else Kind.OPEN

    def _supply(self, variable: Variable, port: Port, monomial: Monomial, power: float) -> str | None:
        span = variable.span
        is_spread = variable.name.partition("_")[0] == "A" and abs(power) == 2
        if variable.is_function:
            argument = next(latent.argument for latent, _ in monomial if latent.name == variable.name)
            return self._smooth(variable, is_surface=argument is not None and len(argument.axes) > 1)
        if port.is_learned and power == 1:
            return self._gently_peaked(variable, port)
        if choose := port.choose or (Choose.SPREAD if is_spread and port.kind is not Kind.PREDICTOR else None):
            if variable.plates or variable.shape:
                return None
            del self._variables[variable.name]
            self._chosen[variable.name] = choose
            return f"{variable.name}: {choose.value}"
        if port.kind in (Kind.VARIANCE, Kind.COVARIANCE) and power == 1:
            return self._half_cauchy(variable)
        if port.kind is Kind.CUTS:
            return self._draw(variable, "Normal", Number(span, 0), Number(span, _CUTS_VARIANCE))
        if port.kind is Kind.SHAPE and power == 1:
            return self._draw(variable, "Gamma", *(Number(span, value) for value in SHAPE_PRIOR))
        if port.kind is Kind.PREDICTOR and variable.plates and any(_is_function(x) for x, _ in monomial):
            return self._draw(variable, "Normal", Number(span, 0), Number(span, 1))
        return None

    def _fresh(self, stem: str) -> str:
        self._taken.add(name := fresh(stem, self._taken))
        return name

    def _smooth(self, function: Variable, is_surface: bool) -> str:
        """With a smoothing variance for each column."""
        names = [self._fresh(f"{stem}_{function.name}") for stem in ("sigsq", "sigsq2")[: 1 + is_surface]]
        variances = [replace(function, name=name, is_function=False, owner=function.name) for name in names]
        self._variables |= dict(zip(names, variances, strict=True))
        references = (own.reference(function.span) for own in variances)
        prior = self._draw(function, "Surface" if is_surface else "Spline", *references)
        return "; ".join([prior, *map(self._half_cauchy, variances)])

    def _gently_peaked(self, variable: Variable, port: Port) -> str:
        """Gamma(2, 1); or for a distance, the same with a quarter of the argument's range as its unit."""
        span = variable.span
        if port.choose is None:
            return self._draw(variable, "Gamma", Number(span, 2), Number(span, 1))
        self._chosen[width := self._fresh(f"width_{variable.name}")] = port.choose
        rate = join(4, "/", Name(span, width), span)
        return f"{self._draw(variable, 'Gamma', Number(span, 2), rate)}, {width} {port.choose.value}"

    def _half_cauchy(self, variance: Variable) -> str:
        spread = self._fresh(f"A_{variance.name.removeprefix('sigsq_')}")
        self._chosen[spread] = Choose.SPREAD
        return f"{self._draw(variance, 'HalfCauchy', Name(variance.span, spread))}, {spread} {Choose.SPREAD.value}"

    def _draw(self, variable: Variable, fragment: str, *arguments: Expr) -> str:
        self._statements.append(match(draw_of(variable, fragment, *arguments, span=variable.span), observed=False))
        return str(self._statements[-1])


def _is_function(latent: Latent) -> bool:
    return latent.argument is not None
