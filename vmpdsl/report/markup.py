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
from vmpdsl.report.graph import graph_figure, rendered
from vmpdsl.results.view import Results

Picture = tuple[Callable[..., Any], str]  # how to draw it, and its caption


def table(rows: text.Rows) -> str:
    def line(row: list[str], tag: str) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row) + "</tr>"

    body = "".join(line(row, "td") for row in rows[1:])
    return f'<div class="scroll"><table>{line(rows[0], "th")}{body}</table></div>'


def figure(picture: Picture) -> str:
    draw, caption = picture[0], escape(picture[1])
    canvas = Figure(figsize=(5.6, 3.6), layout="constrained")
    draw(ax=canvas.subplots())
    source = base64.b64encode(rendered(canvas, "png")).decode()
    image = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
    return f"<figure>{image}<figcaption>{caption}</figcaption></figure>"


def overview(fit: Results) -> str:
    """What the command prints."""
    sentences = "<br>".join(f"{escape(line)}." for line in text.sentences(fit))
    notes = [f'<p class="warning"><b>Warning:</b> {escape(warning)}</p>' for warning in fit.warnings]
    tables = [
        table(rows) + "".join(f"<p>{escape(line)}.</p>" for line in text.legend(rows)) for rows in text.tables(fit)
    ]
    return "".join([f"<p>{sentences}</p>", *notes, *tables])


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
