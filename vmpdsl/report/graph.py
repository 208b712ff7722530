"""Draws the factor graph as SVG or PNG, or writes it for Graphviz."""

from __future__ import annotations

import io
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Patch, PathPatch, Rectangle
from matplotlib.path import Path as Line

from vmpdsl.compiler.driver import Stages
from vmpdsl.errors import Error
from vmpdsl.language.syntax import PLATES
from vmpdsl.process import ignoring
from vmpdsl.report.diagram import CHARACTER, HEIGHT, Box, Diagram, Shape, diagram_of, lay_out
from vmpdsl.storage.ownership import OVERWRITE

_DASHES = dict(zip(PLATES, ("-", "--", ":"), strict=True))
_MARK = "vmpdsl factor graph"  # in each file's metadata, by which it is known again
_SVG: dict[Any, Any] = {"svg.fonttype": "none", "svg.hashsalt": "vmpdsl"}
_RENDERING = threading.Lock()  # matplotlib's settings belong to the whole process


def write_graph(stages: Stages, path: Path, overwrite: bool) -> None:
    kind = path.suffix.lower().removeprefix(".")
    if kind not in ("svg", "png", "pdf", "dot", "gv"):
        raise Error(f"{path}: the kind of picture is not known from this name. End it in .svg, .png, .pdf or .dot.")
    content = dot(diagram_of(stages)).encode() if kind in ("dot", "gv") else rendered(graph_figure(stages), kind, _MARK)
    try:
        if not (overwrite or _is_replaceable(path)):
            raise Error(
                f"{path}: this is not a graph that vmpdsl marked as its own, and it would be lost. Move it, name"
                f" another file, or give {OVERWRITE}."
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)
    except OSError as error:
        raise Error(f"{path}: cannot be written: {error.strerror}. Name another file.") from None


def _is_replaceable(path: Path) -> bool:
    return not path.is_file() or not path.stat().st_size or _MARK.encode() in path.read_bytes()


@contextmanager
def _svg_settings() -> Iterator[None]:
    """matplotlib's own rc_context saves and restores every setting and the warning filters, which threads share."""
    with _RENDERING:
        before = {key: matplotlib.rcParams[key] for key in _SVG}
        matplotlib.rcParams.update(_SVG)
        try:
            yield
        finally:
            matplotlib.rcParams.update(before)


def rendered(figure: Figure, kind: str, creator: str | None = None) -> bytes:
    """An SVG keeps its text as text, and is the same from one run to the next."""
    buffer = io.BytesIO()
    metadata = {"Software" if kind == "png" else "Creator": creator}
    metadata |= dict.fromkeys(("Date", "Format", "Type") if kind == "svg" else ())
    with _svg_settings(), ignoring(UserWarning, "Glyph .* missing"):
        figure.savefig(buffer, format=kind, dpi=130, metadata=metadata)
    return buffer.getvalue()


def graph_figure(stages: Stages) -> Figure:
    diagram = diagram_of(stages)
    boxes, shapes = lay_out(diagram), diagram.shapes
    left = min(shape.x - shape.width / 2 for shape in shapes) - 0.5
    right = max(5.0, max(shape.x + shape.width / 2 for shape in shapes) + 0.5)
    key = _key(diagram, left + 0.2, right)
    bottom, top = key[-1][1] - 0.25, 0.55

    figure = Figure(figsize=(right - left, top - bottom), facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1), xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
    for box in boxes:
        _plate(axes, box)
    for near, far in diagram.edges:
        _edge(axes, near, far).set_gid(part_id(diagram, near, far))
    for shape in shapes:
        patch = _factor(axes, shape, diagram.colours[shape.fragment]) if shape.fragment else _variable(axes, shape)
        patch.set_gid(part_id(diagram, shape))
    for x, y, name in key:
        _square(axes, x, y, 0.14, diagram.colours[name])
        axes.text(x + 0.2, y, name, va="center", fontsize=9, parse_math=False)
    return figure


def part_id(diagram: Diagram, *shapes: Shape) -> str:
    """In an SVG, that of one shape or of the edge between two."""
    return "-".join(["part", *map(str, sorted(map(diagram.shapes.index, shapes)))])


def _key(diagram: Diagram, left: float, right: float) -> list[tuple[float, float, str]]:
    """A place for each fragment's name, in lines under the graph."""
    key: list[tuple[float, float, str]] = []
    x, y = left, min(shape.y for shape in diagram.shapes) - 0.8
    for name in diagram.colours:
        if x + CHARACTER * len(name) + 0.3 > right and key:
            x, y = left, y - 0.25
        key.append((x, y, name))
        x += CHARACTER * len(name) + 0.45
    return key


def _plate(axes: Axes, box: Box) -> None:
    corner, size = (box.left, box.bottom), (box.right - box.left, box.top - box.bottom)
    axes.add_patch(Rectangle(corner, *size, fill=False, edgecolor="#888888", ls=_DASHES[box.index], linewidth=0.8))
    x, y = box.right - 0.025, box.bottom + 0.015
    axes.text(x, y, box.index, ha="right", va="bottom", fontsize=8, style="italic", color="#555555")


def _edge(axes: Axes, near: Shape, far: Shape) -> Patch:
    start, end = (near.x + near.width / 2, near.y), (far.x - far.width / 2, far.y)
    middle = (start[0] + end[0]) / 2
    line = Line([start, (middle, start[1]), (middle, end[1]), end], [Line.MOVETO, *[Line.CURVE4] * 3])
    return axes.add_patch(PathPatch(line, fill=False, edgecolor="#444444", linewidth=0.9))


def _square(axes: Axes, left: float, y: float, side: float, colour: str) -> Patch:
    return axes.add_patch(
        Rectangle((left, y - side / 2), side, side, facecolor=colour, edgecolor="black", linewidth=0.5)
    )


def _factor(axes: Axes, shape: Shape, colour: str) -> Patch:
    axes.text(
        shape.x,
        shape.y - 0.01,
        str(shape.number),
        ha="center",
        va="center",
        fontsize=8,
        weight="bold",
        color=_ink(colour),
    )
    return _square(axes, shape.x - shape.width / 2, shape.y, shape.width, colour)


def _ink(background: str) -> str:
    red, green, blue = to_rgb(background)
    return "black" if 0.3 * red + 0.6 * green + 0.1 * blue > 0.5 else "white"


def _variable(axes: Axes, shape: Shape) -> Patch:
    corner, outline = (shape.x - shape.width / 2, shape.y - HEIGHT / 2), f"round,pad=0,rounding_size={HEIGHT / 2}"
    patch = FancyBboxPatch(corner, shape.width, HEIGHT, outline, facecolor=_fill(shape), edgecolor="black", lw=0.9)
    axes.text(shape.x, shape.y, shape.label, ha="center", va="center", fontsize=9, parse_math=False)
    return axes.add_patch(patch)


def _fill(variable: Shape) -> str:
    return "#cccccc" if variable.observed else "white"


def dot(diagram: Diagram) -> str:
    """Each set of plate indices is one cluster, since Graphviz's clusters cannot overlap."""
    names = {shape: f"n{number}" for number, shape in enumerate(diagram.shapes)}
    lines = ["graph model {", f"  // {_MARK}", "  rankdir=LR"]
    for plates in dict.fromkeys(shape.plates for shape in diagram.shapes):
        lines += [f"  subgraph cluster_{plates} {{", f'    label="{", ".join(plates)}"'] if plates else []
        for shape in (shape for shape in diagram.shapes if shape.plates == plates):
            label = json.dumps(shape.label, ensure_ascii=False)
            if shape.fragment:
                colour = diagram.colours[shape.fragment]
                style = f'label="{shape.number}", xlabel={label}, shape=square, width=0.3, fillcolor="{colour}"'
                style += f", fontcolor={_ink(colour)}"
            else:
                style = f'label={label}, fillcolor="{_fill(shape)}"'
            lines.append(f"    {names[shape]} [{style}, style=filled]")
        lines += ["  }"] if plates else []
    return "\n".join([*lines, *(f"  {names[near]} -- {names[far]}" for near, far in diagram.edges), "}\n"])
