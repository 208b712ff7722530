"""Imports run one way, from the command down to the language."""

import ast
from graphlib import TopologicalSorter

import pytest
from support import ROOT

# Each may import only from those before it.
LAYERS = """errors process arrays limits resources grouping datasets language library tables bases families edges
predictor fragments compiler symbolic intake binding vmp extend acceleration execution posterior selection diagnostics
results storage fitting report teaching ecosystem arguments fit model __init__ sklearn cli __main__""".split()  # noqa: SIM905


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module == "vmpdsl":
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module.startswith("vmpdsl."):
            yield node.module.split(".")[1]


@pytest.mark.parametrize(
    "place",
    sorted(p for p in (ROOT / "vmpdsl").iterdir() if p.suffix == ".py" or any(p.glob("*.py"))),
    ids=lambda p: p.stem,
)
def test_a_layer_imports_only_from_those_below_it(place):
    allowed = LAYERS[: LAYERS.index(place.stem) + 1]
    files = place.rglob("*.py") if place.is_dir() else [place]
    assert [(path.name, name) for path in files for name in imported(path) if name not in allowed] == []


def test_no_module_imports_itself_by_way_of_others():
    """Imports inside a function or for type checking count too."""
    paths = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in (ROOT / "vmpdsl").rglob("*.py")}
    needs = {}
    for module, path in paths.items():
        imports = [n for n in ast.walk(ast.parse(path.read_text(encoding="utf-8"))) if isinstance(n, ast.ImportFrom)]
        named = {name for n in imports for name in (n.module, *(f"{n.module}.{alias.name}" for alias in n.names))}
        needs[module] = named & paths.keys()
    assert len(list(TopologicalSorter(needs).static_order())) == len(paths)  # a loop raises CycleError
