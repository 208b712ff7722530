"""What residuals show is the same on a grid as row by row."""

import numpy as np
import pandas as pd
import pytest

import vmpdsl
from vmpdsl.fitting import driver
from vmpdsl.predictor.grid import Grid


@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("mean", ["mu", "mu_j"])
def test_a_grid_gives_the_rows_own_findings(mean, missing, monkeypatch):
    random, t = np.random.default_rng(0), np.linspace(0, 1, 70)
    curves = (
        2 * np.sin(25 * t) + random.normal(size=(30, 2)) @ [2 * np.cos(15 * t), t] + random.normal(0, 0.3, (30, 70))
    )
    ids = np.arange(30).repeat(70)
    frame = pd.DataFrame({"id": ids, "arm": ids % 2, "t": np.tile(t, 30), "y": curves.ravel()})
    frame, found, examine = frame[random.random(len(frame)) >= missing], [], driver.examine
    monkeypatch.setattr(driver, "examine", lambda *given: found.append(examine(*given)) or found[-1])
    for find in (Grid.find, lambda *_: None):
        monkeypatch.setattr(Grid, "find", find)
        model = vmpdsl.compile(f"y_ij ~ Normal({mean}(t) + zeta_i @ psi(t), s)", L=2, K=3)
        model.fit(frame, id=["id", "arm"], plain=True, max_sweeps=5)
    on_grid, by_row = found
    assert set(by_row.stiff) == {"mu", "psi"} and on_grid.stiff == pytest.approx(by_row.stiff)
    assert list(on_grid.correlations.values()) == [pytest.approx(own) for own in by_row.correlations.values()]
