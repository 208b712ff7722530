"""Matches a statement's arguments to its fragment's ports."""

from vmpdsl.compiler.spec import Statement
from vmpdsl.errors import counted, suggest
from vmpdsl.fragments.base import Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import registry
from vmpdsl.language.source import fault
from vmpdsl.language.syntax import Draw, Expr, Name, Number


def match(draw: Draw, observed: bool) -> Statement:
    name = draw.fragment
    usable = [n for n, found in registry().items() if any((c.target is Target.DATA) == observed for c in found)]
    choices = f"{'A data column' if observed else 'A latent variable'} can have: {', '.join(sorted(usable))}."
    if name.name not in registry():
        raise fault(name.span, f"there is no fragment called '{name}'", suggest(name.name, usable, choices))
    if name.name not in usable:
        if observed:
            raise fault(name.span, f"'{name}' is a prior, and '{draw.target.name}' is data", choices)
        remedy = f"If '{draw.target.name}' is a column, add 'data {draw.target.name}'. {choices}"
        raise fault(name.span, f"'{name}' is for data, and '{draw.target.name}' is not data", remedy)

    signature = Statement(draw, observed, {}).candidates[0]
    ports = {port.name: port for port in signature.written()}
    usage = f"Write {name}({', '.join(p.name if p.required else f'{p.name}=...' for p in ports.values())})."
    given: dict[str, Expr] = {}
    for place, argument in enumerate(draw.arguments):
        if argument.keyword is None:
            if any(earlier.keyword for earlier in draw.arguments[:place]):
                raise fault(argument.value.span, "an argument with no keyword follows one with a keyword", usage)
            if place >= len(ports):
                cause = f"'{name}' takes {counted(len(ports), 'argument')}, not {len(draw.arguments)}"
                raise fault(argument.value.span, cause, usage)
            given[list(ports)[place]] = argument.value
        elif (keyword := argument.keyword.name) not in ports:
            raise fault(argument.keyword.span, f"'{name}' has no keyword '{keyword}'", suggest(keyword, ports, usage))
        elif keyword in given:
            raise fault(argument.keyword.span, f"'{keyword}' is given twice", usage)
        else:
            given[keyword] = argument.value

    for port in ports.values():
        if port.name in given:
            _check_word(port, given[port.name])
        elif port.required:
            raise fault(name.span, f"'{name}' lacks its argument '{port.name}'", usage)
        elif port.default is not None:
            default = port.default
            given[port.name] = Name(name.span, default) if isinstance(default, str) else Number(name.span, default)
    return Statement(draw, observed, signature.connect(given))


def _check_word(port: Port, value: Expr) -> None:
    if port.kind is Kind.CHOICE and str(value) not in port.words:
        remedy = suggest(str(value), port.words, f"Choose from: {', '.join(port.words)}.")
        raise fault(value.span, f"'{value}' is not a {port.name}", remedy)
