"""A fit as one self-contained HTML page, and as a notebook's output."""

from __future__ import annotations

import base64
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import TYPE_CHECKING, Any

from vmpdsl.report import text
from vmpdsl.report.graph import rendered
from vmpdsl.report.notebook import inline_graph

if TYPE_CHECKING:
    from vmpdsl.fit import Fit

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
"""
Picture = tuple[Callable[..., Any], str]  # how to draw it, and its caption


def _table(rows: text.Rows) -> str:
    lines = [
        "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in row)
        for tag, own in (("th", rows[:1]), ("td", rows[1:]))
        for row in own
    ]
    return '<div class="scroll"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"


def _figure(draw: Callable[..., Any], caption: str) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.6, 3.6))
    figure.subplots_adjust(left=0.15, right=0.96, bottom=0.14, top=0.94)
    draw(ax=figure.subplots())
    source = base64.b64encode(rendered(figure, "png")).decode()
    return (
        f'<figure><img alt="{escape(caption)}"'
        f' src="data:image/png;base64,{source}"><figcaption>{escape(caption)}</figcaption></figure>'
    )


def _words(fit: Fit) -> str:
    notes = [f'<p class="warning"><b>Warning:</b> {escape(warning)}</p>' for warning in fit.warnings]
    return "".join(
        [
            f"<p>{'<br>'.join(f'{escape(line)}.' for line in text.sentences(fit))}</p>",
            *notes,
            *map(_table, text.tables(fit)),
        ]
    )


def _among(fit: Fit, table: Any) -> list[tuple[Any, str]]:
    """The observed columns that a table has, each with words for a caption."""
    values = fit._info["data"]["values"]
    if len(values) == 1 or "variable" not in table:
        return [(None, "")]
    return [(variable, f" for {variable}") for variable in table["variable"].unique()[:_MOST_VARIABLES]]


def _sections(fit: Fit, with_curves: bool) -> Iterator[tuple[str, list[Picture]]]:
    plot, pictures = fit.plot, []
    for variable, words in _among(fit, fit.fitted) if with_curves else ():
        what = (
            "Data against fitted values"
            if fit._info["data"]["time"] is None
            else "Some curves' data, with their fitted values and 95% bands"
        )
        pictures.append((partial(plot.curves, variable=variable), f"{what}{words}."))
    for variable, words in _among(fit, fit.mean) if fit.mean is not None else ():
        pictures.append(
            (partial(plot.mean, variable=variable), f"The mean function{words}, with a pointwise 95% band.")
        )
    for name in list(fit._info["data"]["arguments"])[:_MOST_EFFECTS]:
        pictures.append((partial(plot.effects, name), f"The function {name}, with a pointwise 95% band."))
    yield "The fit", list(pictures)
    for place, term in enumerate(fit.terms):
        pictures = []
        for variable, words in _among(fit, term.eigenfunctions):
            own = {"term": place, "variable": variable}
            pictures.append(
                (
                    partial(plot.eigenfunctions, **own),
                    f"The eigenfunctions{words}: the main ways in which curves differ.",
                )
            )
            for n in (n for n, gone in enumerate(term.collapsed[:_MOST_MODES], 1) if not gone and (n < 3 or not words)):
                pictures.append(
                    (
                        partial(plot.modes, n, **own),
                        f"The mean{words}, and curves whose score {n} is two sds above and below.",
                    )
                )
            pictures.append(
                (partial(plot.covariance, **own), f"The covariance between two times{words}, without the noise.")
            )
        pictures.append(
            (partial(plot.scree, term=place), "Each component's share of variance, with its eigenvalue's 95% interval.")
        )
        if with_curves:
            pictures.append(
                (
                    partial(plot.scores, term=place),
                    "The scores, with 95% credible regions; where there are many, for a sample.",
                )
            )
        yield f"Components of {term.name}", list(pictures)
    columns = _among(fit, fit.fitted) if with_curves else []
    pictures = [
        (
            partial(plot.residuals, variable=v),
            f"Residuals{words}. A pattern in their mean or spread is something that the model misses.",
        )
        for v, words in columns
    ]
    yield "Checks", [*pictures, (plot.bound, "The bound's approach to its last value.")]


def report_html(fit: Fit, with_curves: bool = True) -> str:
    """Without `with_curves` it leaves out the plots that need each curve's results."""
    model, data = fit._info["model"], fit._info["data"]
    title = escape(f"{_file(model['name'])} fitted to {_file(data['name'])}")
    roles = [
        ["role", "column"],
        *(["id", str(name)] for name in data["ids"]),
        *([["time", str(data["time"])]] * (data["time"] is not None)),
    ]
    roles += [
        *(["value", str(name)] for name in data["values"]),
        *([str(k), str(v)] for k, v in fit._info["request"]["columns"].items()),
    ]
    sections = [
        f'<h2>{escape(heading)}</h2><div class="figures">{"".join(_figure(*p) for p in own)}</div>'
        for heading, own in _sections(fit, with_curves)
        if own
    ]
    defaults = "\n".join(map(str, fit._stages.completed.defaults))
    supplied = f"<p>Defaults supplied:</p><pre>{escape(defaults)}</pre>" if defaults else ""
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title><style>{_STYLE}</style></head><body>
<h1>{title}</h1>{_words(fit)}<p>Intervals are {fit._info["intervals"]}.</p>{"".join(sections)}
<h2>What was read</h2>{_table(roles)}
<h2>The model</h2><pre>{escape(model["text"])}</pre>{supplied}
<div class="scroll">{inline_graph(fit._stages)}</div>
</body></html>
"""


def _file(name: str) -> str:
    return name.replace("\\", "/").rstrip("/").rpartition("/")[2]


def notebook_html(fit: Fit) -> str:
    pictures = [(fit.plot.mean, "The mean function.")] * (fit.mean is not None) + [
        (fit.plot.eigenfunctions, "The eigenfunctions.")
    ] * bool(fit.terms)
    figures = "".join(f'<div style="flex: 0 1 26rem">{_figure(*picture)}</div>' for picture in pictures).replace(
        "<img ", '<img style="max-width: 100%" '
    )
    return (
        f'<div class="tex2jax_ignore mathjax_ignore">{_words(fit)}<div style="display: flex; flex-wrap:'
        f' wrap">{figures}</div></div>'
    )
