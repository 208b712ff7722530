"""A factor graph laid out in rows: data at the left, and each prior to the right of its variable."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import combinations, cycle

from vmpdsl.compiler.as_written import statement_of
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.driver import Stages
from vmpdsl.compiler.schedule import Schedule
from vmpdsl.compiler.spec import Variable
from vmpdsl.errors import Error
from vmpdsl.language.syntax import PLATES

MOST_NODES = 300
# Paul Tol's muted scheme, which colour-blind readers can tell apart.
COLOURS = ("#332288", "#CC6677", "#117733", "#DDCC77", "#88CCEE", "#AA4499", "#44AA99", "#882255", "#999933", "#777777")
CHARACTER, ROW, GAP, HEIGHT, SIDE = 0.075, 0.78, 0.5, 0.34, 0.25  # inches


@dataclass(eq=False)
class Shape:
    label: str
    plates: str
    fragment: str | None = None  # for a factor
    observed: bool = False
    name: str = ""  # a variable's
    number: int = 0  # a factor's, as `explain` counts them
    column: int = 0
    x: float = 0.0
    y: float = 0.0

    @property
    def width(self) -> float:
        return SIDE if self.fragment else max(0.45, CHARACTER * len(self.label) + 0.25)


@dataclass(frozen=True)
class Box:
    index: str
    left: float
    bottom: float
    right: float
    top: float

    def union(self, other: Box) -> Box:
        return Box(
            self.index,
            min(self.left, other.left),
            min(self.bottom, other.bottom),
            max(self.right, other.right),
            max(self.top, other.top),
        )

    def meets(self, other: Box) -> bool:
        return (
            self.left < other.right and other.left < self.right and self.bottom < other.top and other.bottom < self.top
        )

    @property
    def area(self) -> float:
        return (self.right - self.left) * (self.top - self.bottom)


@dataclass
class Diagram:
    shapes: list[Shape] = field(default_factory=list)
    edges: list[tuple[Shape, Shape]] = field(default_factory=list)  # each from the data's side
    colours: dict[str, str] = field(default_factory=dict)


def diagram_of(stages: Stages) -> Diagram:
    schedule, diagram = stages.schedule, Diagram()
    variables = {
        name: Shape(_label(variable), variable.plates, name=name) for name, variable in schedule.spec.variables.items()
    }
    diagram.shapes += variables.values()
    for number, binding in enumerate(stages.proof.bindings, 1):
        target = binding.statement.draw.target
        if binding.statement.observed:
            indices = target.plates + "".join(variables[name].plates for name in binding.variables)
            plates = "".join(index for index in PLATES if index in indices)
        else:
            plates = variables[target.name].plates
        own = variables.get(target.name) or Shape(str(target), plates, observed=True)
        name = statement_of(stages, binding).draw.fragment.name
        if binding.statement.serves:
            own.plates = plates
        elif binding.statement.observed and not name.endswith("Lik"):
            name += " likelihood"
        elif name in ("InvChiSq", "InvWishart") and binding.edges:
            name = f"iterated {name}"
        factor = Shape(name, plates, fragment=name, number=number)
        diagram.shapes += [own, factor] if own.observed else [factor]
        diagram.edges.append((own, factor))
        diagram.edges += [
            (factor, variables[other]) for other in _neighbours(schedule, binding) if other != target.name
        ]
    fragments = dict.fromkeys(shape.fragment for shape in diagram.shapes if shape.fragment)
    diagram.colours = dict(zip(fragments, cycle(COLOURS)))
    return diagram


def _label(variable: Variable) -> str:
    return f"{variable} by class" if variable.by_class else str(variable)


def _neighbours(schedule: Schedule, binding: Binding) -> list[str]:
    classes = [schedule.classes.name] if schedule.classes and schedule.is_indexed(binding) else []
    return [*binding.variables, *classes, *(schedule.bindings[n].statement.target for n in binding.seconds.values())]


def lay_out(diagram: Diagram) -> list[Box]:
    """Places the shapes, and returns the plates. A plate is drawn in pieces if one box would take in a stranger."""
    if len(diagram.shapes) > MOST_NODES:
        raise Error(
            f"the graph has {len(diagram.shapes):,} nodes, and at most {MOST_NODES} can be drawn. Write a .dot file"
            " instead."
        )
    following: dict[Shape, list[Shape]] = {shape: [] for shape in diagram.shapes}
    for near, far in diagram.edges:
        following[near].append(far)
    for _ in diagram.shapes:
        for near, far in diagram.edges:
            far.column = max(far.column, near.column + 1)
    widths = [
        max(shape.width for shape in diagram.shapes if shape.column == n)
        for n in range(max(s.column for s in diagram.shapes) + 1)
    ]
    placed: set[Shape] = set()
    rows = 0

    def place(shape: Shape) -> None:
        nonlocal rows
        placed.add(shape)
        shape.x = sum(widths[: shape.column]) + widths[shape.column] / 2 + GAP * shape.column + 0.5 * (shape.column > 1)
        own = []
        for far in sorted(following[shape], key=lambda far: (len(far.plates), far.plates)):
            if far not in placed:
                place(far)
                own.append(far)
        if own:
            level = [far.y for far in own if far.plates and set(far.plates) <= set(shape.plates)]
            shape.y = level[-1] if level else (own[0].y + own[-1].y) / 2
        else:
            shape.y, rows = -ROW * rows, rows + 1

    for shape in diagram.shapes:
        if shape.observed:
            place(shape)
    return [box for index in PLATES for box in _plate(diagram, index)]


def _plate(diagram: Diagram, index: str) -> list[Box]:
    def around(shape: Shape, margin: float) -> Box:
        width, height = shape.width / 2 + 1.6 * margin, HEIGHT / 2 + margin
        return Box(index, shape.x - width, shape.y - height, shape.x + width, shape.y + height)

    used = [other for other in PLATES if any(other in shape.plates for shape in diagram.shapes)]
    margin = 0.07 * len([other for other in used if other >= index]) + 0.02  # room for the plates inside it
    boxes = [around(shape, margin) for shape in diagram.shapes if index in shape.plates]
    strangers = [around(shape, 0) for shape in diagram.shapes if index not in shape.plates]
    while True:  # joins the two boxes that gain the least area by it
        unions = [(a.union(b), a, b) for a, b in combinations(boxes, 2)]
        unions.sort(key=lambda union: union[0].area - union[1].area - union[2].area)
        for joined, a, b in unions:
            if not any(joined.meets(stranger) for stranger in strangers):
                boxes = [joined, *(box for box in boxes if box not in (a, b))]
                break
        else:
            return boxes
