"""A model's notes in one format, with the first updates of a fit if there are data."""

from __future__ import annotations

from html import escape
from typing import Any

from vmpdsl.compiler.driver import Stages
from vmpdsl.symbolic.document import FORMATS, Block, Heading, Listing, Words, as_markdown
from vmpdsl.symbolic.explain import Notes
from vmpdsl.vmp.stepping import Stepper


class Explanation(str):
    """A string that a notebook shows with its mathematics set."""

    markdown: str | None = None  # None for a whole page

    def _repr_markdown_(self) -> str | None:
        return self.markdown

    def _repr_html_(self) -> str | None:
        frame = f'<iframe title="The notes" srcdoc="{escape(self)}" style="width: 100%; height: 50rem; border: 0">'
        return None if self.markdown else f"{frame}</iframe>"

    def _repr_pretty_(self, printer: Any, _: bool) -> None:
        printer.text(str(self) if self.markdown else "<a page of notes>")


def explanation(stages: Stages, format: str, stepper: Stepper | None) -> Explanation:
    notes = Notes(stages)
    if format == "html":
        from vmpdsl.teaching.page import page  # which imports matplotlib

        return Explanation(page(stages, notes, stepper))
    blocks = [*notes.blocks(), *([] if stepper is None else _first_sweep(stepper))]
    found = Explanation(FORMATS[format](blocks))
    found.markdown = as_markdown(blocks)
    return found


def _first_sweep(stepper: Stepper) -> list[Block]:
    words = Words("These are the engine's own numbers for your data. Each message lists its statistics' coefficients.")
    return [Heading(1, "The first sweep"), words, *(Listing(str(step).splitlines()) for step in stepper.sweep())]
