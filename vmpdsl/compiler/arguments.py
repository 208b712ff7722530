"""Matches a statement's arguments to its fragment's ports."""

from collections.abc import Mapping

from vmpdsl.compiler.spec import Statement
from vmpdsl.errors import counted, suggest
from vmpdsl.fragments.base import Signature, Target
from vmpdsl.fragments.ports import Kind, Port
from vmpdsl.fragments.registry import registry
from vmpdsl.fragments.written import Written
from vmpdsl.language import habits
from vmpdsl.language.source import fault
from vmpdsl.language.syntax import Draw, Expr, Name, Number


def match(draw: Draw, observed: bool, own: Mapping[str, list[type[Signature]]] | None = None) -> Statement:
    """`own` are the spec's densities, which come before built-in fragments of the same name."""
    name, everything = draw.fragment, {**registry(), **(own or {})}
    usable = {n: [c for c in found if (c.target is Target.DATA) == observed] for n, found in everything.items()}
    usable = {n: found for n, found in usable.items() if found}
    choices = f"{'A data column' if observed else 'A latent variable'} can have: {', '.join(sorted(usable))}."
    if name.name not in everything:
        remedy = habits.FRAGMENTS.get(name.name.lower()) or suggest(name.name, usable, choices)
        raise fault(name.span, f"there is no fragment called '{name}'", remedy)
    if name.name not in usable:
        if observed:
            raise fault(name.span, f"'{name}' is a prior, and '{draw.target.name}' is data", choices)
        remedy = f"If '{draw.target.name}' is a column, add 'data {draw.target.name}'. {choices}"
        raise fault(name.span, f"'{name}' is for data, and '{draw.target.name}' is not data", remedy)

    candidates = _candidates(usable[name.name], {own.keyword.name for own in draw.arguments if own.keyword})
    signature = candidates[0]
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
            meant, remedy = habits.KEYWORDS.get(keyword, ("", ""))
            remedy = remedy if meant in ports else suggest(keyword, ports, usage)
            raise fault(argument.keyword.span, f"'{name}' has no keyword '{keyword}'", remedy)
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
    return Statement(draw, observed, signature.connect(given), candidates)


def _candidates(named: list[type[Signature]], keywords: set[str]) -> tuple[type[Signature], ...]:
    """The variant that has just these further keywords; or else all but the variants, the most general first."""
    plain = [own for own in named if not (issubclass(own, Written) and own.is_variant)]
    usual = {port.name for own in plain for port in own.ports}
    for variant in (own for own in named if own not in plain):
        if {port.name for port in variant.ports} - usual == keywords - usual:
            return (variant,)
    return tuple(sorted(plain, key=lambda candidate: not candidate.takes_predictor()))


def _check_word(port: Port, value: Expr) -> None:
    if port.kind is Kind.CHOICE and str(value) not in port.words:
        remedy = suggest(str(value), port.words, f"Choose from: {', '.join(port.words)}.")
        raise fault(value.span, f"'{value}' is not a {port.name}", remedy)
