"""The pieces of HTML that the report and a notebook share. Each escapes the user's text."""

from __future__ import annotations

import base64
from collections.abc import Callable
from html import escape
from typing import Any

from matplotlib.figure import Figure

from vmpdsl.compiler.driver import Stages
from vmpdsl.errors import Error
from vmpdsl.report import text
from vmpdsl.report.findings import Rows, Section, doubts, findings
from vmpdsl.report.graph import graph_figure, rendered
from vmpdsl.results.view import Results

Picture = tuple[Callable[..., Any], str]  # how to draw it, and its caption


def table(rows: Rows) -> str:
    kinds = [' class="words"' if is_words else "" for is_words in text.word_columns(rows)]

    def line(row: list[str], tag: str) -> str:
        cells = (f"<{tag}{kind}>{escape(cell)}</{tag}>" for cell, kind in zip(row, kinds, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return f'<div class="scroll"><table>{line(rows[0], "th")}{body}</table></div>'


def figure(picture: Picture) -> str:
    draw, caption = picture[0], escape(picture[1])
    canvas = Figure(figsize=(5.0, 3.6), layout="constrained")
    draw(ax=canvas.subplots())
    source = base64.b64encode(rendered(canvas, "png")).decode()
    image = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def section(own: Section, tag: str = "h2") -> str:
    parts = (f"<p>{escape(text.stopped(part))}</p>" if isinstance(part, str) else table(part) for part in own.parts)
    return f"<{tag}>{escape(own.heading)}</{tag}>{''.join(parts)}"


def overview(fit: Results, tag: str = "h2") -> str:
    """The findings, and any reason to doubt them."""
    reasons = "".join(f'<p class="warning">{escape(own)}</p>' for own in doubts(fit))
    caveat = "Intervals hold only as far as the model suits the data."
    doubtful = f"{reasons}<p>{caveat}</p>" if reasons else f"<p>The fit gave no warnings. {caveat}</p>"
    return "".join(section(own, tag) for own in findings(fit)) + f"<{tag}>{text.DOUBTS}</{tag}>{doubtful}"


def inline_graph(stages: Stages) -> str:
    try:
        picture = rendered(graph_figure(stages), "svg").decode()
    except Error as error:
        return f"<p>{escape(str(error))}</p>"
    # Its own style sheet would apply to the whole page.
    picture = picture[picture.index("<svg") :].replace("*{stroke-linejoin", "svg *{stroke-linejoin")
    return picture.replace(
        "<svg", '<svg role="img" aria-label="The factor graph" style="max-width: 100%; height: auto"', 1
    )
