"""Results do not depend on how the same data are written down."""

import numpy as np
import pytest
from support import functions

import vmpdsl
from vmpdsl.datasets import simulate

FRAME = simulate(50, seed=3).data.assign(x=lambda f: np.cos(f["id"]))

# Each change of the table, with what it does to the unit of time, the unit of value and its origin.
CHANGES = {
    "shuffled rows": (lambda f: f.sample(frac=1, random_state=0), 1, 1, 0),
    "renamed ids": (lambda f: f.assign(id=[f"c{n * 7 % 50}" for n in f["id"]]), 1, 1, 0),
    "days since 1970": (lambda f: f.assign(t=20_000 + 365 * f["t"]), 365, 1, 0),
    "tiny times": (lambda f: f.assign(t=1e-9 * f["t"]), 1e-9, 1, 0),
    "huge values": (lambda f: f.assign(y=f["y"] * 1e8), 1, 1e8, 0),
    "tiny values": (lambda f: f.assign(y=f["y"] * 1e-8), 1, 1e-8, 0),
    "shifted values": (lambda f: f.assign(y=f["y"] + 1e9), 1, 1, 1e9),
    "a covariate in other units": (lambda f: f.assign(x=f["x"] * 1e7), 1, 1, 0),
    "a covariate in calendar years": (lambda f: f.assign(x=f["x"] + 2010), 1, 1, 0),
    "epoch seconds": (lambda f: f.assign(t=1.7e9 + 3600 * f["t"], x=1.7e9 + 600 * f["x"]), 3600, 1, 0),
}


@pytest.mark.parametrize("name", ["fpca", "fosr", "fpca_robust", "fpca_heteroscedastic", "linear_mixed"])
@pytest.mark.parametrize("change", CHANGES)
def test_the_fit_follows_the_units(name, change):
    rewrite, time, unit, origin = CHANGES[change]
    model, frame = vmpdsl.load(name, L=2), rewrite(FRAME)
    fit, changed = model.fit(FRAME), model.fit(frame, seed=5)
    assert changed.converged
    for column in ("fitted", "lower"):
        assert (changed.fitted[column].to_numpy() - origin) / unit == pytest.approx(
            fit.fitted[column][frame.index].to_numpy(), abs=1e-4
        )
    if fit.terms:
        assert changed.eigenvalues / (time * unit**2) == pytest.approx(fit.eigenvalues, rel=1e-4)
        assert functions(changed.eigenfunctions)[1] * np.sqrt(time) == pytest.approx(
            functions(fit.eigenfunctions)[1], abs=1e-4
        )


def test_wide_equals_long(tmp_path):
    long = FRAME.assign(t=FRAME["t"].round(1)).drop_duplicates(["id", "t"])
    wide, model = long.pivot(index="id", columns="t", values="y"), vmpdsl.load("fpca", L=2)
    wide.to_csv(tmp_path / "wide.csv")
    expected = model.fit(long)
    for fit in (
        model.fit(wide.to_numpy(), time=wide.columns),
        model.fit(wide, wide=True),
        model.fit(tmp_path / "wide.csv", wide=True),
    ):
        assert fit.scores.iloc[:, 1:].to_numpy() == pytest.approx(expected.scores.iloc[:, 1:].to_numpy(), abs=1e-6)
        assert (fit.observations, fit.dropped_rows, len(fit.fitted)) == (len(long), wide.size - len(long), wide.size)
