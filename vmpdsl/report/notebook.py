"""How a model and a fit show in a notebook."""

from html import escape

from vmpdsl.compiler.driver import Stages
from vmpdsl.report import markup
from vmpdsl.report.plots import Plots
from vmpdsl.results.view import Results
from vmpdsl.symbolic.statements import model_latex


def model_html(stages: Stages) -> str:
    return f"<div>$${escape(model_latex(stages.completed))}$$</div>{markup.inline_graph(stages)}"


def fit_html(fit: Results) -> str:
    plot = Plots(fit)
    pictures: list[markup.Picture] = []
    if fit.mean is not None:
        pictures.append((plot.mean, "The mean function."))
    if fit.terms:
        pictures.append((plot.eigenfunctions, "The eigenfunctions."))
    figures = "".join(f'<div style="flex: 0 1 26rem">{markup.figure(picture)}</div>' for picture in pictures)
    figures = figures.replace("<img ", '<img style="max-width: 100%" ')
    row = f'<div style="display: flex; flex-wrap: wrap">{figures}</div>'
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup.overview(fit)}{row}</div>'
