"""Stage 3: priors such as HalfCauchy become the conjugate statements that they stand for."""

from dataclasses import replace
from functools import partial

from vmpdsl.compiler.algebra import Evaluator
from vmpdsl.compiler.arguments import match
from vmpdsl.compiler.forms import read
from vmpdsl.compiler.spec import Spec, Statement, Variable, draw_of, fresh
from vmpdsl.fragments.base import Sugar
from vmpdsl.language.source import Faults, Span
from vmpdsl.language.syntax import Expr, head


def desugar(spec: Spec) -> Spec:
    variables, taken = dict(spec.variables), spec.names
    evaluator, faults = Evaluator(spec), Faults()
    statements: list[Statement] = []

    def auxiliary(owner: Variable, span: Span) -> Expr:
        taken.add(name := fresh(f"a_{owner.name.removeprefix('sigsq_')}", taken))
        variables[name] = Variable(name, owner.plates, owner.shape[:1], False, span, owner.name, True, owner.by_class)
        return variables[name].reference(span)

    for statement in spec.statements:
        sugar = statement.candidates[0]
        if not issubclass(sugar, Sugar):
            statements.append(statement)
            continue
        target, span = variables[statement.target], statement.draw.span
        for port, expr in statement.ports:  # faults are reported now, in the terms that the user wrote
            with faults.gather():
                read(port, expr, evaluator.value(expr), statement, spec)
        for rewrite in sugar.expand(statement.arguments, target.length, partial(auxiliary, target, span)):
            name = head(rewrite.target) if rewrite.target else None
            drawn = variables[name.name] if name else target
            draw = draw_of(drawn, rewrite.fragment, *rewrite.arguments, span=span)
            statements.append(replace(match(draw, observed=False), written=sugar.name))
    faults.check()
    return replace(spec, variables=variables, statements=tuple(statements))
