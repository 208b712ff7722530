"""Runs the benchmarks and prints their tables as Markdown. Figures are written to docs/figures."""

import argparse
import importlib
import os
import warnings

from benchmarks.timing import ONE_THREAD, ROOT

PARTS = {
    "performance": {
        "refund": "refund",
        "small": "small",
        "responses": "small",
        "variants": "variants",
        "images": "variants",
        "large": "large",
        "grid": "large",
        "reading": "large",
        "many": "many",
        "special": "special",
        "profile": "profiles",
        "real": "real",
        "cluster": "cluster",
    },
    "evidence": {
        "holdout": "holdout",
        "others": "holdout",
        "levels": "holdout",
        "expansion": "expansion",
        "coverage": "coverage",
        "families": "families",
        "classic": "variances",
        "variances": "variances",
        "eigenvalues": "variances",
        "effects": "effects",
        "arms": "effects",
        "velocities": "answers",
        "tests": "answers",
        "shares": "answers",
        "outliers": "answers",
        "selection": "coverage",
        "checks": "checks",
        "nuts": "accuracy",
        "fdapy": "accuracy",
    },
}


def main():
    modules = PARTS["performance"] | PARTS["evidence"]
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join([*PARTS, *modules])}; by default, all")
    parser.add_argument("--runs", type=int, default=100, help="simulations for each design")
    arguments = parser.parse_args()
    os.environ.update(ONE_THREAD)
    warnings.simplefilter("ignore")
    for name in (name for part in arguments.parts or PARTS for name in PARTS.get(part, [part])):
        if name not in modules:
            parser.error(f"there is no part called '{name}'")
        header, *rows = getattr(importlib.import_module(f"benchmarks.{modules[name]}"), name)(
            arguments.runs, ROOT / "docs/figures"
        )
        print(
            f"\n{name}:\n",
            *(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)),
            sep="\n",
            flush=True,
        )


if __name__ == "__main__":
    main()
