"""The code and commands in the manual and the tutorials run, and print what the pages say that they print."""

import re

import jupytext
import pytest
from pages import PAGES, TUTORIALS, is_alike, run_page
from support import ROOT

from vmpdsl import library


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_page_runs_and_shows_what_it_prints_and_its_links_lead_somewhere(path):
    for part, printed in run_page(path):
        if part[3] is not None or path in TUTORIALS:
            assert is_alike(part[3] or "", printed), f"this output is stale, so run `make pages`:\n{printed}"
    prose = re.sub(r"```.*?```|\$\$.*?\$\$|\$.*?\$|`.*?`", "", path.read_text(encoding="utf-8"), flags=re.S)
    assert [link for link in re.findall(r"\]\(([^)#]+)", prose) if not (path.parent / link).exists()] == []


def test_a_stale_output_is_told_from_rounding():
    assert is_alike("mean  1.234, ELBO -1,204.51 in 5 sweeps", "mean 1.235, ELBO -1,204.60 in 5 sweeps")
    for stale in ("mean 1.24 in 5 sweeps", "mean 1.224 in 6 sweeps", "sd 1.224 in 5 sweeps", ""):
        assert not is_alike("mean 1.224 in 5 sweeps", stale)


def test_the_architecture_page_names_real_files_and_every_folder():
    named = set(re.findall(r"`([\w/]+(?:\.py|/))`", (ROOT / "docs/architecture.md").read_text(encoding="utf-8")))
    assert [name for name in named if not ((ROOT / "vmpdsl" / name).exists() or (ROOT / name).exists())] == []
    assert {f"{path.parent.name}/" for path in ROOT.glob("vmpdsl/*/__init__.py")} - named <= {"datasets/"}


@pytest.mark.parametrize("path", TUTORIALS, ids=lambda path: path.stem)
def test_a_tutorial_opens_as_a_notebook_with_its_solutions_still_folded(path):
    cells, text = jupytext.read(path).cells, path.read_text(encoding="utf-8")
    assert sum(cell.cell_type == "code" for cell in cells) == text.partition("## Exercises")[0].count("```python")
    folded = [cell.source for cell in cells if "<details" in cell.source]
    assert folded and all(own.count("<details") == own.count("</details>") for own in folded)


def test_the_gallery_shows_each_library_model_as_it_is():
    page = (ROOT / "docs/models.md").read_text(encoding="utf-8")
    for name in library.models():
        assert "\n".join(line for line in library.find(name).text.splitlines() if line and line[0] != "#") in page
        assert f"(figures/gallery/{name}.png)" in page
