"""One self-contained page with a model's notes, on which a student can step through the first sweeps of a fit."""

from __future__ import annotations

from collections.abc import Iterator
from html import escape
from importlib import resources
from pathlib import PurePath
from string import Template

from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.schedule import Node
from vmpdsl.report.diagram import diagram_of
from vmpdsl.report.graph import part_id
from vmpdsl.report.markup import inline_graph
from vmpdsl.symbolic.explain import Notes
from vmpdsl.symbolic.factor_notes import definitions, message_equation
from vmpdsl.symbolic.mathml import as_html
from vmpdsl.teaching import pictures
from vmpdsl.vmp.stepping import Stepper
from vmpdsl.vmp.steps import Message, Step

_SWEEPS = 3


def _file(name: str) -> str:
    return resources.files(__package__).joinpath(name).read_text(encoding="utf-8")


def page(stages: Stages, notes: Notes, stepper: Stepper | None) -> str:
    graph = f'<div id="graph">{inline_graph(stages)}</div>'
    top = graph
    if stepper is not None:
        frames = _Frames(stages, notes)
        shown = "\n".join(frames.of(stepper))
        top = Template(_file("player.html")).substitute(graph=graph, frames=shown, formulas=frames.formulas())
    title = escape(PurePath(stages.parsed.source.name.replace("<spec>", "a model")).name)
    return Template(_file("page.html")).substitute(title=title, top=top, notes=as_html(notes.blocks()))


class _Frames:
    """There is one for each message, and one for each update. Each names its formulas and the parts that it lights."""

    def __init__(self, stages: Stages, notes: Notes) -> None:
        self._notes, self._diagram, self._formulas = notes, diagram_of(stages), dict[str, str]()

    def formulas(self) -> str:
        return "\n".join(f'<template id="{key}">{own}</template>' for key, own in self._formulas.items())

    def of(self, stepper: Stepper) -> Iterator[str]:
        current, bounds = stepper.q, [stepper.bound]
        steps = [step for _ in range(_SWEEPS) for step in stepper.sweep()]
        bounds += [step.bound for step in steps]
        for count, step in enumerate(steps):
            sweep, place = divmod(count, len(self._notes.nodes))
            node, name = self._notes.nodes[place], escape(step.node)
            for message in step.messages:
                source = f"factor {message.number}" if message.number else escape(message.factor)
                key = self._of_message(place, message)
                heading = f"Sweep {sweep + 1}: the message from {source} to q({name})"
                body = _numbers(step, message) + _elbo(bounds, count, "It changes only when a node is updated.")
                statement = f"<p><code>{escape(message.factor)}</code></p>" * bool(message.number)
                yield self._frame(heading, statement, key, body, node, [message.number])
            key = f"update-{place}"
            self._formulas.setdefault(key, as_html(self._notes.update(node)))
            body = (
                f'<p class="result">q({name}) = {escape(str(step.q))}</p>{pictures.moved(current[step.node], step.q)}'
            )
            body += _elbo(bounds, count + 1, f"This update changed it by {step.gain:+.3g}.")
            yield self._frame(
                f"Sweep {sweep + 1}: the update of q({name})",
                "",
                key,
                body,
                node,
                [own.number for own in step.messages],
            )
            current[step.node] = step.q

    def _of_message(self, place: int, message: Message) -> str:
        """Keeps its formulas, and gives their key. A latent class has those of its update."""
        key, node, blocks = f"message-{message.number}-{place}", self._notes.nodes[place], []
        for sheet in self._notes.sheets[message.number - 1] if message.number and key not in self._formulas else ():
            if sent := [message_equation(sheet, own) for own in sheet.messages if own.node == node.name]:
                blocks += [*sent, *definitions(sheet)]
        self._formulas.setdefault(key, as_html(blocks or self._notes.update(node)))
        return key

    def _frame(self, heading: str, statement: str, key: str, body: str, node: Node, factors: list[int]) -> str:
        diagram = self._diagram
        ends = [own for own in diagram.shapes if own.name in node.variables or (own.number and own.number in factors)]
        edges = [pair for pair in diagram.edges if all(own in ends for own in pair)]
        lit = " ".join([*(part_id(diagram, own) for own in ends), *(part_id(diagram, *pair) for pair in edges)])
        return (
            f'<section class="frame" hidden data-lit="{lit}" data-formulas="{key}"><h2>{heading}</h2>{statement}'
            f'<div class="formulas"></div><div class="numbers">{body}</div></section>'
        )


def _numbers(step: Step, message: Message) -> str:
    rows = (
        f"<tr><th>on {escape(name)}</th><td>{escape(value)}</td></tr>" for name, value in step._coefficients(message)
    )
    return f"<p>With your data, its coefficients are:</p><table>{''.join(rows)}</table>"


def _elbo(bounds: list[float], done: int, words: str) -> str:
    sentence = f'<p>The ELBO is <span class="elbo">{bounds[done]:.6f}</span>. {words}</p>'
    return f"<template>{sentence}{pictures.climb(bounds, done)}</template>"
