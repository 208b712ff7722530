"""A fit as one self-contained HTML page."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from vmpdsl.report import markup
from vmpdsl.report.markup import Picture
from vmpdsl.report.plots import Plots
from vmpdsl.report.text import Rows
from vmpdsl.results.record import Origin
from vmpdsl.results.view import Results, Term

_MOST_VARIABLES, _MOST_EFFECTS, _MOST_MODES = 4, 8, 3
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; background: #fff; max-width: 72rem; margin: 0 auto;
  padding: 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: 0.3rem }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
pre { background: #f5f5f5; padding: 0.8rem; font-size: 0.85rem; white-space: pre-wrap }
.scroll { overflow-x: auto; margin: 1rem 0 } .scroll svg { min-width: 34rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; white-space: nowrap }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #e5e5e5 }
th:first-child, td:first-child { text-align: left }
.warning { background: #fff4e0; border-left: 4px solid #E69F00; padding: 0.5rem 0.8rem }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)); gap: 1.2rem 2rem }
figure { margin: 0 } img { width: 100%; height: auto } figcaption { font-size: 0.9rem; color: #555 }
@media (max-width: 34rem) { table { font-size: 0.75rem; overflow-wrap: normal }
  th, td { padding: 0.2rem 0.3rem } th, td:last-child { white-space: normal } }
"""


def report_html(fit: Results, with_curves: bool = True) -> str:
    """Without `with_curves` it leaves out the plots that need each curve's results."""
    origin, gallery = fit.origin, _Gallery(fit, with_curves)
    title = escape(f"{_file(origin.source.name)} fitted to {_file(origin.data_name)}")
    sections = [_section("The fit", gallery.functions())]
    sections += [_section(f"Components of {term.name}", gallery.components(term)) for term in fit.terms]
    sections += [_section("Checks", gallery.checks()), gallery.left_out()]
    defaults = "\n".join(map(str, origin.stages.completed.defaults))
    supplied = f"<p>Defaults supplied:</p><pre>{escape(defaults)}</pre>" if defaults else ""
    intervals = "Intervals hold only as far as the model suits the data."
    intervals += " These are mean-field ones, which are too narrow even then." * (origin.intervals == "mean-field")
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>{markup.overview(fit)}<p>{intervals}</p>{"".join(sections)}
<h2>What was read</h2>{markup.table(_roles(origin))}
<h2>The model</h2><pre>{escape(origin.source.text)}</pre>{supplied}
<div class="scroll">{markup.inline_graph(origin.stages)}</div>
</body></html>
"""


def _file(name: str) -> str:
    return name.replace("\\", "/").rstrip("/").rpartition("/")[2]


def _section(heading: str, pictures: Iterator[Picture]) -> str:
    figures = "".join(map(markup.figure, pictures))
    return f'<h2>{escape(heading)}</h2><div class="figures">{figures}</div>' if figures else ""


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
        curves = "Some curves' data, with their fitted values and 95% bands"
        for variable, words in self._observed:
            subject = "Data against fitted values" if origin.time is None else curves
            yield partial(plot.curves, variable=variable), f"{subject}{words}."
        for variable, words in self._variables(self._fit.mean):
            yield partial(plot.mean, variable=variable), f"The mean function{words}, with a pointwise 95% band."
        for name in list(origin.arguments)[:_MOST_EFFECTS]:
            yield partial(plot.effects, name), f"The function {name}, with a pointwise 95% band."

    def components(self, term: Term) -> Iterator[Picture]:
        plot = self._plot
        for variable, words in self._variables(term.eigenfunctions):
            own = {"term": term.name, "variable": variable}
            caption = f"The eigenfunctions{words}: the main ways in which curves differ."
            yield partial(plot.eigenfunctions, **own), caption
            modes = _MOST_MODES if variable is None else _MOST_MODES - 1
            for n, has_collapsed in enumerate(term.collapsed[:modes], 1):
                if not has_collapsed:
                    caption = f"The mean{words}, and curves whose score {n} is two sds above and below."
                    yield partial(plot.modes, n, **own), caption
            yield (
                partial(plot.covariance, **own),
                f"The components' covariance between two times{words}, without the noise.",
            )
        caption = "Each component's share of variance, with its eigenvalue's 95% interval."
        yield partial(plot.scree, term=term.name), caption
        if self._with_curves:
            caption = "The scores, with 95% credible regions; where there are many, for a sample."
            yield partial(plot.scores, term=term.name), caption

    def checks(self) -> Iterator[Picture]:
        for variable, words in self._observed:
            caption = f"Residuals{words}. A pattern in their mean or spread is something that the model misses."
            yield partial(self._plot.residuals, variable=variable), caption
        yield self._plot.bound, "The ELBO's approach to its last value."
