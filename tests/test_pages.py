"""Runs the code and commands in the manual and the tutorials. `make figures` redraws their figures."""

import contextlib
import copy
import re
import shlex
import sys
import tempfile
import warnings

import jupytext
import matplotlib
import pytest
from support import ROOT

import vmpdsl
from vmpdsl import library
from vmpdsl.cli.app import app
from vmpdsl.fragments.registry import registry

TUTORIALS = sorted(ROOT.glob("tutorials/*.md"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *TUTORIALS]
PARTS = re.compile(r"^```(\w+)\n(.*?)^```$|^!\[[^]]*\]\(([^)]+)\)", re.M | re.S)


def run_page(path, redraw=False):
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    names, fragments = {"__name__": "page"}, copy.deepcopy(registry())
    try:
        with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
            for language, code, picture in PARTS.findall(path.read_text(encoding="utf-8")):
                if language == "python":
                    exec(compile(code, path.name, "exec"), names)
                elif language == "vmp":
                    vmpdsl.compile(code)
                elif language == "sh":
                    for line in (line for line in code.splitlines() if line.startswith("vmpdsl ")):
                        assert not app(shlex.split(line, comments=True)[1:], standalone_mode=False)
                elif picture and redraw:
                    (plt.gcf() if plt.get_fignums() else names["model"].graph()).savefig(path.parent / picture, dpi=90)
                    plt.close("all")
    finally:
        plt.close("all")
        registry().clear()
        registry().update(fragments)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.stem)
def test_a_page_runs_and_its_links_lead_somewhere(path):
    run_page(path)
    prose = re.sub(r"```.*?```|\$\$.*?\$\$|\$.*?\$|`.*?`", "", path.read_text(encoding="utf-8"), flags=re.S)
    assert [link for link in re.findall(r"\]\(([^)#]+)", prose) if not (path.parent / link).exists()] == []


def test_the_architecture_page_names_real_files_and_every_folder():
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8")))
    assert [name for name in named if not ((ROOT / "vmpdsl" / name).exists() or (ROOT / name).exists())] == []
    assert {f"{path.parent.name}/" for path in ROOT.glob("vmpdsl/*/__init__.py")} - named <= {"datasets/"}


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_opens_as_a_notebook(path):
    cells = jupytext.read(path).cells
    assert sum(cell.cell_type == "code" for cell in cells) == path.read_text(encoding="utf-8").count("```python")


def test_the_manual_shows_each_library_model_as_it_is():
    page = (ROOT / "docs/models.md").read_text(encoding="utf-8")
    for name in library.models():
        assert "\n".join(line for line in library.find(name).text.splitlines() if line and line[0] != "#") in page


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for page in [ROOT / name for name in sys.argv[1:]] or TUTORIALS:
        run_page(page, redraw=True)
