"""docs/thresholds.md gives the values that the code has."""

import ast
import importlib

from support import ROOT


def test_each_listed_threshold_has_that_value_in_the_code():
    lines = (ROOT / "docs/thresholds.md").read_text(encoding="utf-8").splitlines()
    rows = [line.replace("`", "").split("|")[1:4] for line in lines if line.startswith("| `")]
    listed, found = {}, {}
    for names, file, values in rows:
        module = importlib.import_module("vmpdsl." + file.strip().removesuffix(".py").replace("/", "."))
        for name, value in zip(names.strip().split(", "), ast.literal_eval(f"[{values}]"), strict=True):
            listed[file, name], found[file, name] = value, getattr(module, name, "not in the code")
    assert listed
    assert listed == found
