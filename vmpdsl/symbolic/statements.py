"""A spec's statements as LaTeX mathematics."""

from vmpdsl.compiler.spec import Spec
from vmpdsl.language import syntax as s
from vmpdsl.symbolic import typeset

_OPERATORS = {"+": " + ", "-": " - ", "*": r" \, ", "/": " / ", "@": r" \cdot "}


def _operand(expr: s.Expr, at_least: int) -> str:
    return latex(expr) if expr.precedence >= at_least else rf"\left({latex(expr)}\right)"


def latex(expr: s.Expr) -> str:
    match expr:
        case s.Number():
            digits, _, exponent = str(expr).partition("e")
            if not exponent:
                return digits
            return rf"{{10^{{{exponent}}}}}" if digits == "1" else rf"{{{digits} \times 10^{{{exponent}}}}}"
        case s.Name():
            return typeset.name(expr.name, expr.plates, latex(expr.by) if expr.by else "")
        case s.Select(base=s.Name(by=None) as name):
            return typeset.name(name.name, name.plates, ":".join(map(latex, expr.bounds)))
        case s.Select():
            return f"{_operand(expr.base, 5)}[{':'.join(map(latex, expr.bounds))}]"
        case s.Call():
            return f"{latex(expr.function)}({latex(expr.argument)})"
        case s.Pair():
            return ", ".join(map(latex, expr.children))
        case s.Math():
            return rf"\operatorname{{{expr.function}}}\left({latex(expr.argument)}\right)"
        case s.Vector():
            return f"[{', '.join(map(latex, expr.items))}]"
        case s.Negate():
            return f"-{_operand(expr.operand, 3)}"
        case s.Comparison():
            return rf"\left[{latex(expr.left)} {typeset.comparison(expr.operator)} {latex(expr.right)}\right]"
    assert isinstance(expr, s.Chain)
    first, *rest = (_operand(operand, expr.precedence + 1) for operand in expr.operands)
    if expr.operators == "^":
        return f"{{{first}}}^{{{latex(expr.operands[1])}}}"
    return first + "".join(
        _OPERATORS[operator] + operand for operator, operand in zip(expr.operators, rest, strict=True)
    )


def model_latex(spec: Spec) -> str:
    lines = [rf"{latex(d.target)} &= {latex(d.value)}" for d in spec.definitions.values()]
    for draw in (statement.draw for statement in spec.statements):
        target = typeset.name(draw.target.name, draw.target.plates, f"1:{latex(draw.size)}" if draw.size else "")
        arguments = [(f"{latex(a.keyword)} = " if a.keyword else "") + latex(a.value) for a in draw.arguments]
        lines.append(
            rf"{target} &\sim"
            rf" {typeset.name(draw.fragment.name).replace('mathit', 'mathrm')}\left({', '.join(arguments)}\right)"
        )
    return r"\begin{aligned} " + r" \\ ".join(lines) + r" \end{aligned}"
