"""Where a covariate has its zero changes no result but those that are taken there."""

import numpy as np
import pandas as pd
import pytest
from support import sparse_curves, waves

import vmpdsl

RANDOM = np.random.default_rng(0)
SUBJECT, DAY = np.repeat(np.arange(18), 10), np.tile(np.arange(10.0), 18)
LINES = 250 + 25 * RANDOM.normal(size=18)[SUBJECT] + (10 + 6 * RANDOM.normal(size=18)[SUBJECT]) * DAY
SLEEP = pd.DataFrame({"id": SUBJECT, "t": DAY, "y": RANDOM.normal(LINES, 25)})
MIXED = {
    "library": "y_i ~ Normal(b0 + b1 * t + u_i @ [1, t], s); u_i[1:2] ~ Normal(0, Sigma)",
    "hierarchical": "y_i ~ Normal(u_i @ [1, t], s); u_i[1:2] ~ Normal([b0, b1], Sigma)",
}
DEFAULTS = "b0 ~ Normal(0, A_0^2); b1 ~ Normal(0, A_1^2); Sigma ~ HuangWand(A)"
WRITTEN = "b0 ~ Normal(0, 1e10); b1 ~ Normal(0, 1e10); Sigma ~ HuangWand(1e5)"


@pytest.mark.parametrize("form", MIXED)
@pytest.mark.parametrize("priors", [DEFAULTS, WRITTEN])
@pytest.mark.parametrize("origin", [2010, 1.7e9])
def test_a_mixed_model_is_the_same_in_calendar_years(form, priors, origin):
    fit = vmpdsl.compile(f"{MIXED[form]}; {DEFAULTS}").fit(SLEEP, tol=1e-9)
    moved = vmpdsl.compile(f"{MIXED[form]}; {priors}").fit(SLEEP.assign(t=DAY + origin), tol=1e-9)
    near, far, shear = fit.posterior, moved.posterior, np.array([[1, -origin], [0, 1]])
    slopes = [np.polyfit(np.arange(10), own, 1)[0] for own in SLEEP["y"].to_numpy().reshape(18, 10)]
    assert far["b1"].mean == pytest.approx(np.mean(slopes))  # exact, as the design is balanced
    assert far["b1"].sd == pytest.approx(np.std(slopes, ddof=1) / np.sqrt(18), rel=0.1)
    assert far["b0"].mean == pytest.approx(near["b0"].mean - origin * near["b1"].mean)
    assert far["Sigma"].mean == pytest.approx(shear @ near["Sigma"].mean @ shear.T, rel=1e-3)
    assert far["u"].mean == pytest.approx(near["u"].mean @ shear.T, rel=1e-2)
    assert moved.draws(4000)["Sigma"].mean(axis=0) == pytest.approx(far["Sigma"].mean, rel=0.05)
    assert not moved.warnings and "are taken where 't' is 0 (the data run from" in str(moved)
    if origin < 1e4:
        pd.testing.assert_frame_equal(moved.variance.iloc[:, :3], fit.variance.iloc[:, :3], rtol=1e-2)
    else:
        with pytest.raises(vmpdsl.Error, match="lost in rounding"):
            _ = moved.variance
    assert ("vague prior" in str(moved)) == (priors == WRITTEN)
    again = moved.predict(SLEEP.assign(t=DAY + origin)[:10]).fitted["fitted"]
    assert again.to_numpy() == pytest.approx(fit.fitted["fitted"][:10], rel=1e-5)


def test_powers_and_products_agree_with_least_squares():
    x, z = RANDOM.normal(30, 2, 300), RANDOM.normal(-50, 1, 300)
    design = np.column_stack([x**0, x, x**2, z, 2 * x * z])
    y = RANDOM.normal(design @ [1, 2, -0.1, 3, 0.2])
    priors = "; ".join(f"{name} ~ Normal(0, A_{name}^2)" for name in "abcde")
    model = vmpdsl.compile(f"data x, z; y ~ Normal(a + b * x + c * x^2 + d * z + 2 * e * x * z, 1); {priors}")
    found = model.fit({"x": x, "z": z, "y": y}).posterior
    assert [found[name].mean for name in "abcde"] == pytest.approx(np.linalg.lstsq(design, y)[0], rel=1e-6)
    sds = np.linalg.norm(np.linalg.pinv(design), axis=1)
    assert [found[name].sd for name in "abcde"] == pytest.approx(sds, rel=1e-6)


@pytest.mark.parametrize(
    "spec",
    [
        "y ~ Normal(b0 + b1 * t, s); b0 ~ Normal(0, 1e6); b1 ~ Normal(0, 1e6)",
        "y_i ~ Normal(mu(t) + a_i + b_i * t, s); a_i ~ Normal(0, s_a); b_i ~ Normal(0, s_b)",
    ],
)
def test_a_prior_that_holds_far_from_the_data_is_kept_and_questioned(spec):
    model = vmpdsl.compile(spec)
    assert not any("origin" in text or "its 0" in text for text in model.fit(SLEEP).warnings)
    assert any("depend on where 't' has its 0" in text for text in model.fit(SLEEP.assign(t=DAY + 2010)).warnings)


def test_an_effect_is_the_same_at_any_origin_and_the_mean_says_where_it_is():
    _, frame = sparse_curves(60)
    frame["age"] = RANDOM.normal(size=60)[frame["id"]]
    frame["y"] += frame["age"] * waves(frame["t"])[0]
    model = vmpdsl.load("fosr", L=2, K=8)
    fit, moved = (model.fit(frame.assign(age=frame["age"] + shift), columns={"x": "age"}) for shift in (0, 40))
    pd.testing.assert_frame_equal(fit.effects, moved.effects, atol=1e-5)
    assert moved.mean["value"].to_numpy() == pytest.approx(fit.mean["value"] - 40 * fit.effects["value"], abs=1e-4)
    assert "The mean is taken where 'age' is 0 (the data run from 3" in str(moved)
    arms = model.fit(frame.assign(x=np.where(frame["id"] % 2, "placebo", "drug")))
    assert "The mean is taken where 'x' is 'drug'" in str(arms)
