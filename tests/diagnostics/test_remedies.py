"""A warning names the true cause, and following its remedy works."""

import numpy as np
import pytest
from scipy import special
from support import sparse_curves

import vmpdsl


def daily(t, period=24):
    random = np.random.default_rng(0)
    angle = 2 * np.pi * t / period
    return random.normal([3, 0], [1, 0.5], (60, 2)) @ [np.sin(angle), np.cos(angle)] + random.normal(
        0, 0.1, (60, len(t))
    )


@pytest.mark.parametrize(
    ("t", "period", "reason"),
    [
        (np.arange(25.0), 24, "the period is 24"),
        (np.arange(6.0, 21), 24, "may not fill a cycle"),
        (np.arange(17.0), 24, "do not join up"),
        (np.arange(24.0), 24, None),
        (np.arange(17.0), 17, None),
    ],
)
def test_a_guessed_period_is_shown_and_questioned(t, period, reason):
    fit = vmpdsl.load("fpca_periodic").fit(daily(t, period), time=t)
    assert f"'period' was not set, so it was taken as the range of the times plus one step: {len(t)}" in str(fit)
    assert [reason in text for text in fit.warnings if "period" in text] == [True] * bool(reason)


def test_a_period_in_other_units_is_questioned():
    t = np.arange(24.0)
    assert any(
        "has no values in 98%" in w for w in vmpdsl.load("fpca_periodic", period=1440).fit(daily(t), time=t).warnings
    )


@pytest.mark.parametrize("skew", [lambda u: np.exp(3 * special.ndtri(u)), lambda u: np.exp(14 * u)])
def test_skewed_times_are_named_and_their_remedy_works(skew):
    _, frame = sparse_curves(60, 15)
    frame["t"] = skew(frame["t"])
    text = " ".join(vmpdsl.load("fpca").fit(frame).warnings)
    assert "mu(log(t))" in text and "Raise K" not in text and "no variation" not in text
    mended = vmpdsl.compile("y_i ~ Normal(mu(log(t)) + zeta_i @ psi(log(t)), s)").fit(frame)
    assert mended.posterior["s"].mean == pytest.approx(0.09, rel=0.15)
    assert not any("skewed" in text or "Raise K" in text for text in mended.warnings)


def test_a_component_that_collapses_for_want_of_knots_asks_for_them():
    random, t = np.random.default_rng(0), np.linspace(0, 1, 60)
    curves = random.normal(size=(60, 2)) * [1, 0.5] @ np.sin(2 * np.pi * np.outer([8, 9], t))
    curves += random.normal(0, 0.1, curves.shape)
    (text,) = vmpdsl.load("fpca", K=4, L=2).fit(curves, time=t).warnings
    assert text.endswith("Raise K.")
    assert not vmpdsl.load("fpca", K=40, L=2).fit(curves, time=t).warnings


def test_more_sweeps_are_not_the_remedy_for_rounding():
    random = np.random.default_rng(0)
    x = 1e7 + random.normal(size=200)
    model = vmpdsl.compile("data x; y ~ Normal(a + b * x, s); a ~ Normal(b, 1e20); b ~ Normal(0, 1e20)")
    try:
        text = " ".join(model.fit({"x": x, "y": random.normal(x - 1e7)}).warnings)
    except vmpdsl.Error as error:
        text = str(error)
    assert "max-sweeps" not in text and ("'x'" in text or "rescale" in text)


@pytest.mark.parametrize(("column", "slip"), [("y", -999), ("t", 180)])
def test_a_slip_is_not_answered_with_more_knots(column, slip):
    _, frame = sparse_curves(60, 15)
    frame.loc[[5, 300] if column == "y" else [5], column] = slip
    first, *others = vmpdsl.load("fpca", K=10, L=2).fit(frame).warnings
    assert str(slip) in first and "row 5" in first
    assert not any(remedy in text for text in others for remedy in ("Raise K", "no variation", "fewer components"))
