"""A fit as one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.compiler.binding import HIDDEN
from vmpdsl.report import details, markup
from vmpdsl.report.findings import Rows, title
from vmpdsl.report.markup import Picture
from vmpdsl.report.plots import Plots
from vmpdsl.report.plots.surfaces import is_surface
from vmpdsl.report.words import Words, capitalized
from vmpdsl.results.record import Origin
from vmpdsl.results.view import Results, Term

_MOST_VARIABLES, _MOST_EFFECTS, _MOST_MODES, _MOST_SURFACES = 4, 8, 3, 6
_LINES = "Any thin lines are where the 95% band leaves zero."
_BANDS = "The darker 95% band holds at each point, and the lighter one for the whole curve at once."
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 60rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0.3rem }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
pre { background: #f5f5f5; padding: 0.8rem; font-size: 0.85rem; white-space: pre-wrap }
.scroll { overflow-x: auto; margin: 1rem 0 } .scroll svg { min-width: 34rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #e5e5e5 }
.words { text-align: left; white-space: normal; overflow-wrap: normal }
p { max-width: 48rem; margin: 0.5rem 0 }
.warning { background: #fff4e0; border-left: 4px solid #E69F00; padding: 0.5rem 0.8rem }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(24rem, 100%), 1fr)); gap: 1.2rem 2rem;
  margin-top: 1rem }
figure { margin: 0 } img { width: 100%; height: auto } figcaption { font-size: 0.9rem; color: #555 }
@media (max-width: 34rem) { table { font-size: 0.72rem; overflow-wrap: normal } th { white-space: normal }
  th, td { padding: 0.2rem 0.2rem } }
"""


def report_html(fit: Results, with_curves: bool = True) -> str:
    """Without `with_curves` it leaves out the plots that need each curve's results."""
    origin, gallery, heading = fit.origin, _Gallery(fit, with_curves), escape(title(fit))
    sections = [
        _section("The data and the fit", gallery.functions()),
        _section("Effects in pictures", gallery.effects()),
    ]
    for term, own in zip(fit.terms, details.components(fit), strict=True):
        sections.append(markup.section(own) + _figures(gallery.components(term)))
    sections += [
        *map(markup.section, details.parameters(fit)),
        _section("Checks", gallery.checks()),
        gallery.left_out(),
    ]
    defaults = "\n".join(map(str, origin.stages.completed.defaults))
    supplied = f"<p>Defaults supplied:</p><pre>{escape(defaults)}</pre>" if defaults else ""
    bound = _figures([(Plots(fit).bound, "The evidence lower bound (ELBO), as it neared its last value.")])
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{heading}</title><style>{_STYLE}</style></head><body>
<h1>{heading}</h1>{markup.overview(fit)}{"".join(sections)}
<h2>What was read</h2>{markup.table(_roles(origin))}
<h2>The model</h2><pre>{escape(origin.source.text)}</pre>{supplied}
<div class="scroll">{markup.inline_graph(origin.stages)}</div>
{markup.section(details.method(fit))}{bound}
</body></html>
"""


def _figures(pictures: Iterable[Picture]) -> str:
    figures = "".join(map(markup.figure, pictures))
    return f'<div class="figures">{figures}</div>' if figures else ""


def _section(heading: str, pictures: Iterable[Picture]) -> str:
    figures = _figures(pictures)
    return f"<h2>{escape(heading)}</h2>{figures}" if figures else ""


def _bands(table: pd.DataFrame) -> str:
    return _LINES if is_surface(table) else _BANDS


def _roles(origin: Origin) -> Rows:
    roles = [("id", name) for name in origin.ids]
    if origin.time is not None:
        roles.append(("time", origin.time))
    roles += [*(("value", name) for name in origin.values), *origin.columns.items()]
    return [["role", "column"], *([str(role), str(column)] for role, column in roles)]


class _Gallery:
    """The pictures of each section."""

    def __init__(self, fit: Results, with_curves: bool) -> None:
        self._fit, self._plot, self._with_curves = fit, Plots(fit), with_curves
        self._words = Words(fit._record)
        fitted = fit.fitted.dropna(subset="fitted") if with_curves else None  # they may have been withheld
        self._observed = self._variables(None if fitted is None or fitted.empty else fitted)

    def _variables(self, table: pd.DataFrame | None) -> list[tuple[Any, str]]:
        """The observed columns that a table has, each with words for a caption."""
        if table is None:
            return []
        if not self._fit.origin.is_stacked(table):
            return [(None, "")]
        return [(variable, f" for {variable}") for variable in self._fit.origin.variables_of(table)[:_MOST_VARIABLES]]

    def left_out(self) -> str:
        """A paragraph on the variables and functions that there is no room for."""
        origin = self._fit.origin
        if not (names := [*origin.values[_MOST_VARIABLES:], *list(origin.arguments)[_MOST_EFFECTS:]]):
            return ""
        return f"<p>Not drawn here: {escape(', '.join(map(str, names)))}. In Python, fit.plot draws them.</p>"

    def functions(self) -> Iterator[Picture]:
        plot, origin = self._plot, self._fit.origin
        for variable, words in self._observed:
            caption = f"Some curves' data{words}, and their fitted trajectories with 95% bands."
            caption = f"Data against fitted values{words}." if origin.time is None else caption
            yield partial(plot.curves, variable=variable), caption
        for variable, words in self._variables(self._fit.mean):
            caption = f"{capitalized(self._words.mean())}{words}{self._typical(variable)}. {_bands(self._fit.mean)}"
            yield partial(plot.mean, variable=variable), caption

    def _typical(self, variable: Any) -> str:
        """Behind a link, the curve with no scores is not the average one."""
        origin = self._fit.origin
        link = origin.links[0 if variable is None else origin.statement_of(variable)]
        if link == HIDDEN:
            return ", on the scale of the predictor"
        return ", as the curve whose scores are 0, on the data's scale" if link and self._fit.terms else ""

    def effects(self) -> Iterator[Picture]:
        plot, words = self._plot, self._words
        for name in list(self._fit.origin.arguments)[:_MOST_EFFECTS]:
            bands = _LINES if plot._effect_bands(name)[0].is_surface else _BANDS
            yield partial(plot.effects, name), f"{capitalized(words.subject(name))}. {bands}"
            for variable, which in self._variables(self._fit.mean) if (covariate := plot._grouped_by(name)) else ():
                others = words.reference(without=covariate)
                caption = f"The mean{which} by {self._fit.origin.column_of(covariate or name)}"
                caption += f", where {others}" * bool(others) + f"{self._typical(variable)}, with pointwise 95% bands."
                yield partial(plot.groups, name, variable=variable), caption

    def components(self, term: Term) -> Iterator[Picture]:
        plot, level = self._plot, self._words.level(term.name)
        for variable, words in self._variables(term.eigenfunctions):
            own = {"term": term.name, "variable": variable}
            if is_surface(plot._one(term.eigenfunctions, variable)[0]):
                for n in np.flatnonzero(~term.collapsed)[:_MOST_SURFACES] + 1:
                    yield partial(plot.eigenfunctions, n, **own), f"Shape {n}{words} {level}. {_LINES}"
                continue
            caption = f"The main shapes (eigenfunctions){words} {level}, with pointwise 95% bands."
            yield partial(plot.eigenfunctions, **own), caption
            modes = _MOST_MODES if variable is None else _MOST_MODES - 1
            for n, has_collapsed in enumerate(term.collapsed[:modes], 1):
                if not has_collapsed:
                    caption = f"The mean{words}, and curves that have two sds more and less of shape {n}."
                    yield partial(plot.modes, n, **own), caption
            caption = f"How these shapes make values at two points go together{words}, without the noise."
            yield partial(plot.covariance, **own), caption
        if len(term.eigenvalues) > 1:
            yield partial(plot.scree, term=term.name), "Each shape's share of the variance, with its 95% interval."
        if self._with_curves:
            caption = "The scores: how much of a shape each has. Rings and bars are 95% regions."
            yield partial(plot.scores, term=term.name), caption

    def checks(self) -> Iterator[Picture]:
        for variable, words in self._observed:
            caption = f"Residuals{words}. A pattern in their mean or spread is something that the model misses."
            yield partial(self._plot.residuals, variable=variable), caption
