"""Draws the factor graph as SVG or PNG, or writes it for Graphviz."""

from __future__ import annotations

import io
import json
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from vmpdsl.compiler.driver import Stages
from vmpdsl.errors import Error
from vmpdsl.report.diagram import CHARACTER, HEIGHT, Diagram, diagram_of, lay_out

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OBSERVED = "#cccccc"


def write_graph(stages: Stages, path: Path) -> None:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("svg", "png", "pdf", "dot", "gv"):
        raise Error(f"{path}: the kind of picture is not known from this name. End it in .svg, .png, .pdf or .dot.")
    content = dot(diagram_of(stages)).encode() if kind in ("dot", "gv") else rendered(graph_figure(stages), kind)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise Error(f"{path}: cannot be written: {error.strerror}. Name another file.") from None


def rendered(figure: Figure, kind: str) -> bytes:
    """An SVG keeps its text as text, and is the same from one run to the next."""
    import matplotlib

    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "vmpdsl"}), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        metadata = dict.fromkeys(("Date", "Creator", "Format", "Type")) if kind == "svg" else None
        figure.savefig(buffer, format=kind, dpi=130, metadata=metadata)
    return buffer.getvalue()


def graph_figure(stages: Stages) -> Figure:
    from matplotlib.figure import Figure
    from matplotlib.patches import FancyBboxPatch, PathPatch, Rectangle
    from matplotlib.path import Path as Line

    diagram = diagram_of(stages)
    boxes, shapes = lay_out(diagram), diagram.shapes
    left = min(shape.x - shape.width / 2 for shape in shapes) - 0.5
    right = max(5.0, max(shape.x + shape.width / 2 for shape in shapes) + 0.5)
    key: list[tuple[float, float, str]] = []
    x, y = left + 0.2, min(shape.y for shape in shapes) - 0.8
    for name in diagram.colours:
        if x + CHARACTER * len(name) + 0.3 > right and key:
            x, y = left + 0.2, y - 0.25
        key.append((x, y, name))
        x += CHARACTER * len(name) + 0.45
    bottom, top = y - 0.25, 0.55

    figure = Figure(figsize=(right - left, top - bottom), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    for box in boxes:
        corner, size = (box.left, box.bottom), (box.right - box.left, box.top - box.bottom)
        axes.add_patch(
            Rectangle(
                corner,
                *size,
                fill=False,
                edgecolor="#888888",
                linestyle=["-", "--", ":"]["ijk".index(box.index)],
                linewidth=0.8,
            )
        )
        axes.text(
            box.right - 0.025,
            box.bottom + 0.015,
            box.index,
            ha="right",
            va="bottom",
            fontsize=8,
            style="italic",
            color="#555555",
        )
    for near, far in diagram.edges:
        start, end = (near.x + near.width / 2, near.y), (far.x - far.width / 2, far.y)
        middle = (start[0] + end[0]) / 2
        line = Line([start, (middle, start[1]), (middle, end[1]), end], [Line.MOVETO, *[Line.CURVE4] * 3])
        axes.add_patch(PathPatch(line, fill=False, edgecolor="#444444", linewidth=0.9))
    for shape in shapes:
        if shape.fragment:
            axes.add_patch(
                Rectangle(
                    (shape.x - 0.08, shape.y - 0.08),
                    0.16,
                    0.16,
                    facecolor=diagram.colours[shape.fragment],
                    edgecolor="black",
                    linewidth=0.5,
                )
            )
        else:
            corner, colour = (shape.x - shape.width / 2, shape.y - HEIGHT / 2), _OBSERVED if shape.observed else "white"
            axes.add_patch(
                FancyBboxPatch(
                    corner,
                    shape.width,
                    HEIGHT,
                    boxstyle=f"round,pad=0,rounding_size={HEIGHT / 2}",
                    facecolor=colour,
                    edgecolor="black",
                    linewidth=0.9,
                )
            )
            axes.text(shape.x, shape.y, shape.label, ha="center", va="center", fontsize=9, parse_math=False)
    for x, y, name in key:
        axes.add_patch(
            Rectangle((x, y - 0.07), 0.14, 0.14, facecolor=diagram.colours[name], edgecolor="black", linewidth=0.5)
        )
        axes.text(x + 0.2, y, name, va="center", fontsize=9, parse_math=False)
    return figure


def dot(diagram: Diagram) -> str:
    """Each set of plate indices is one cluster, since Graphviz's clusters cannot overlap."""
    names = {shape: f"n{number}" for number, shape in enumerate(diagram.shapes)}
    lines = ["graph model {", "  rankdir=LR"]
    for plates in dict.fromkeys(shape.plates for shape in diagram.shapes):
        lines += [f"  subgraph cluster_{plates} {{", f'    label="{", ".join(plates)}"'] if plates else []
        for shape in (shape for shape in diagram.shapes if shape.plates == plates):
            label = json.dumps(shape.label, ensure_ascii=False)
            if shape.fragment:
                style = (
                    f'label="", xlabel={label}, shape=square, width=0.2, fillcolor="{diagram.colours[shape.fragment]}"'
                )
            else:
                style = f'label={label}, fillcolor="{_OBSERVED if shape.observed else "white"}"'
            lines.append(f"    {names[shape]} [{style}, style=filled]")
        lines += ["  }"] if plates else []
    return "\n".join([*lines, *(f"  {names[near]} -- {names[far]}" for near, far in diagram.edges), "}\n"])
