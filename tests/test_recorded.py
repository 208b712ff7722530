"""Every library model gives the results that were recorded for it, in one graph and in partitions.

This guards a change that should not move any result. After one that should, `make refresh` records them again.
"""

import json
from pathlib import Path

import numpy as np
import pytest
from cases import MIXTURES, NAMES, case, tables
from support import split

RECORD = Path(__file__).with_name("recorded.json")
CASES = [f"{name} in {where}" for name in NAMES for where in ("one graph", "partitions")[: 2 - (name in MIXTURES)]]


def results(label, monkeypatch):
    """Seven rows of each table, and of each parameter."""
    name, _, where = label.partition(" in ")
    model, frame, naming = case(name, curves=120)
    if where == "partitions":
        split(monkeypatch)
    fit = model.fit(frame, **naming, tol=1e-9)
    found = {"elbo": fit.elbo[-1:], "eigenvalues": np.concatenate([[], *(term.eigenvalues for term in fit.terms)])}
    for title, table in {**tables(fit), "predicted": fit.predict(frame[:60]).fitted}.items():
        ours = [c for c in table if str(c).startswith(("value", "fitted", "lower", "upper", "new_", "score_", "sd_"))]
        found |= {f"{title} {column}": table[column].to_numpy() for column in ours}
    for title, parameter in fit.posterior.items():
        found |= {f"{title} mean": np.ravel(parameter.mean), f"{title} sd": np.ravel(parameter.sd)}
    rows = {
        title: values[np.unique(np.linspace(0, len(values) - 1, 7).astype(int))]
        for title, values in found.items()
        if len(values)
    }
    return {title: [float(f"{value:.9g}") for value in values] for title, values in rows.items()}


@pytest.mark.parametrize("label", CASES)
def test_the_results_are_as_recorded(label, monkeypatch):
    found, recorded = results(label, monkeypatch), json.loads(RECORD.read_text())[label]
    assert found.keys() == recorded.keys()
    assert found["elbo"] == pytest.approx(recorded["elbo"], abs=1e-4)
    for title, values in recorded.items():
        size = np.nanmax(np.abs(values), where=np.isfinite(values), initial=0)
        assert found[title] == pytest.approx(values, abs=1e-3 * size, nan_ok=True), title


if __name__ == "__main__":
    lines = []
    for label in CASES:
        with pytest.MonkeyPatch.context() as patch:
            lines.append(f"{json.dumps(label)}: {json.dumps(results(label, patch))}")
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
