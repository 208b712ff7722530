"""How a model shows in a notebook: its mathematics and its factor graph."""

import html

from vmpdsl.compiler.driver import Stages
from vmpdsl.errors import Error
from vmpdsl.report.graph import graph_figure, rendered
from vmpdsl.symbolic.statements import model_latex


def inline_graph(stages: Stages) -> str:
    try:
        picture = rendered(graph_figure(stages), "svg").decode()
    except Error as error:
        return f"<p>{html.escape(str(error))}</p>"
    # Its own style sheet would apply to the whole page.
    picture = picture[picture.index("<svg") :].replace("*{stroke-linejoin", "svg *{stroke-linejoin")
    return picture.replace(
        "<svg", '<svg role="img" aria-label="The factor graph" style="max-width: 100%; height: auto"', 1
    )


def model_html(stages: Stages) -> str:
    return f"<div>$${html.escape(model_latex(stages.completed))}$$</div>{inline_graph(stages)}"
