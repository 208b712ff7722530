"""Runs the code in a page of the manual. As a script, which `make pages` runs, it rewrites outputs and pictures.

A block marked `output` holds what the block before it prints. In a tutorial, every block that prints has one.
"""

import contextlib
import copy
import io
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
from support import ROOT

import vmpdsl
from vmpdsl.cli.app import app
from vmpdsl.fragments.registry import registry

matplotlib.use("agg")

import matplotlib.pyplot as plt

TUTORIALS = sorted(ROOT.glob("tutorials/[0-9]*.md"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md")), ROOT / "tutorials/README.md", *TUTORIALS]
PARTS = re.compile(r"^```(\w+)\n(.*?)^```$(?:\n\n```output\n(.*?)^```$)?|^!\[[^]]*\]\(([^)]+)\)", re.M | re.S)
NUMBER = re.compile(r"-?\d[\d,]*\.?(\d*)(?:e[-+]?\d+)?")


@contextlib.contextmanager
def isolated():
    """In a folder of its own, and leaving no figure or fragment behind."""
    fragments = copy.deepcopy(registry())
    try:
        with (
            tempfile.TemporaryDirectory() as scratch,
            contextlib.chdir(scratch),
            pd.option_context("display.width", 120, "display.max_columns", 20),
        ):
            yield
    finally:
        plt.close("all")
        registry().clear()
        registry().update(fragments)


def run_commands(code, extra):
    for line in (line for line in code.splitlines() if line.startswith("vmpdsl ")):
        words, _, target = line.partition(" > ")
        with contextlib.redirect_stdout(io.StringIO() if target else sys.stdout) as out:
            assert not app([*shlex.split(words, comments=True)[1:], *extra], standalone_mode=False)
        if target:
            Path(target.split()[0]).write_text(out.getvalue(), encoding="utf-8")


def run_page(path, redraw=False):
    """Each block, as its match, with what it printed."""
    names, printed = {"__name__": "page"}, []
    is_gallery = redraw and path.name == "models.md"
    with isolated():
        if path == ROOT / "README.md":  # whose commands are run in a copy of the repository
            shutil.copytree(ROOT / "vmpdsl/datasets", "vmpdsl/datasets")
        for part in PARTS.finditer(path.read_text(encoding="utf-8")):
            language, code, _, picture = part.groups()
            with contextlib.redirect_stdout(io.StringIO()) as out:
                if language == "python":
                    exec(compile(code, path.name, "exec"), names)
                elif language == "vmp":
                    vmpdsl.compile(code)
                elif language == "sh":
                    run_commands(code, ["--out", "last", "--no-report"] * is_gallery)
            printed.append((part, "".join(f"{line.rstrip()}\n" for line in out.getvalue().rstrip().splitlines())))
            if picture and is_gallery:
                portrait(vmpdsl.load_fit("last"))
            if picture and redraw and (plt.get_fignums() or "graph" in picture):
                figure = plt.gcf() if plt.get_fignums() else names["model"].graph()
                figure.savefig(path.parent / picture, dpi=72 if is_gallery else 90)
                plt.close("all")
    return printed


def portrait(fit):
    """A library model's picture: its data with their fit, and what it finds that the plain model would not."""
    plot, has_surfaces = fit.plot, fit.mean is not None and "t2" in fit.mean
    panels = [plot.curves] if fit.origin.time is not None or fit.effects is not None or not fit.terms else []
    panels += (
        [plot.mean] if has_surfaces or (fit.mean is not None and fit.effects is None and len(fit.terms) < 2) else []
    )
    names = [] if fit.effects is None else fit.effects["name"].unique()[:2]
    panels += [lambda ax, name=name: plot.effects(name, ax=ax) for name in names]
    panels += [lambda ax, term=term: plot.eigenfunctions(term=term.name, ax=ax) for term in fit.terms]
    panels += [lambda ax: plot.eigenfunctions(2, ax=ax)] * has_surfaces
    if fit.classes is not None and not fit.terms:
        groups = [rows.iloc[:, 1] for _, rows in fit.fitted.groupby(fit.classes["class"].to_numpy())]
        panels = [lambda ax: (ax.hist(groups, 30, stacked=True), ax.set(xlabel="value, by its likeliest class"))]
    axes = plt.subplots(1, len(panels[:3]), figsize=(4 * len(panels[:3]), 3.1), layout="constrained", squeeze=False)[1]
    for draw, ax in zip(panels, axes[0], strict=False):
        draw(ax=ax)


def is_alike(shown, printed):
    """The same words, and numbers that differ by no more than another machine's rounding might make them."""
    if NUMBER.sub("0", shown).split() != NUMBER.sub("0", printed).split():
        return False
    for old, new in zip(NUMBER.finditer(shown), NUMBER.finditer(printed), strict=True):
        a, b = (float(own[0].replace(",", "")) for own in (old, new))
        if abs(a - b) > max(1e-3 * abs(a), 1e-6, 1.01 * 10.0 ** -len(old[1]) if old[1] and "e" not in old[0] else 0):
            return False
    return True


def rewrite(path):
    text = path.read_text(encoding="utf-8")
    for part, printed in reversed(run_page(path, redraw=True)):
        if part[3] is not None or (path in TUTORIALS and printed):
            output = f"\n\n```output\n{printed}```" if printed else ""
            text = f"{text[: part.start()]}```{part[1]}\n{part[2]}```{output}{text[part.end() :]}"
    path.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for page in [ROOT / name for name in sys.argv[1:]] or PAGES:
        rewrite(page)
