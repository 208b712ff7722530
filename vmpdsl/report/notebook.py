"""How a model and a fit show in a notebook."""

from html import escape

from vmpdsl.compiler.driver import Stages
from vmpdsl.report import details, markup
from vmpdsl.report.plots import Plots
from vmpdsl.report.words import Words, capitalized
from vmpdsl.results.view import Results
from vmpdsl.symbolic.statements import model_latex


def model_html(stages: Stages) -> str:
    return f"<div>$${escape(model_latex(stages.completed))}$$</div>{markup.inline_graph(stages)}"


def fit_html(fit: Results) -> str:
    plot = Plots(fit)
    pictures: list[markup.Picture] = []
    if fit.mean is not None:
        pictures.append((plot.mean, f"{capitalized(Words(fit._record).mean())}."))
    if fit.effects is not None:
        pictures.append((plot.effects, "The first effect."))
    if fit.terms:
        pictures.append((plot.eigenfunctions, "The eigenfunctions."))
    figures = "".join(f'<div style="flex: 0 1 26rem">{markup.figure(picture)}</div>' for picture in pictures)
    figures = figures.replace("<img ", '<img style="max-width: 100%" ')
    row = f'<div style="display: flex; flex-wrap: wrap">{figures}</div>'
    rest = [*details.components(fit), *details.parameters(fit), details.method(fit)]
    sections = "".join(markup.section(own, "h4") for own in rest)
    return f'<div class="tex2jax_ignore mathjax_ignore">{markup.overview(fit, "h4")}{row}{sections}</div>'
