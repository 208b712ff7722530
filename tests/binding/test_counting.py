"""Each observation counts once, and a row that says nothing does not count."""

import numpy as np
import pandas as pd
import pytest
from support import sparse_curves

import vmpdsl

OUTCOME = """data outcome; L = 2
y_i ~ Normal(mu(t) + zeta_i @ psi(t), sigsq)
outcome_i ~ Normal(a + zeta_i @ b, sigsq_o)
a ~ Normal(0, 100); b[1:L] ~ Normal(0, 100)"""


@pytest.fixture(scope="module")
def repeated():
    scores, frame = sparse_curves()
    return frame.assign(outcome=np.random.default_rng(1).normal(1 + scores @ [1, -2], 0.7)[frame["id"]])


def test_an_outcome_on_every_row_is_the_outcome_given_once(repeated):
    model = vmpdsl.compile(OUTCOME)
    fit, once = (
        model.fit(repeated),
        model.fit(repeated.assign(outcome=repeated["outcome"].mask(repeated.duplicated("id")))),
    )
    assert fit.observations == once.observations == len(repeated) + 150
    assert fit.posterior["sigsq_o"].mean == pytest.approx(0.49, rel=0.3)
    assert fit.dropped_rows == 0
    pd.testing.assert_frame_equal(fit.fitted, once.fitted)
    assert "'outcome' has one value for each 'id'" in str(fit)
    shown = fit.fitted[fit.fitted["variable"] == "outcome"]
    assert (shown.groupby("id")["fitted"].nunique() == 1).all()
    assert shown["fitted"].notna().all()


def test_a_new_curve_counts_its_outcome_once(repeated):
    fit = vmpdsl.compile(OUTCOME).fit(repeated)
    alone = fit.predict(repeated[repeated["id"] == 7]).scores
    np.testing.assert_allclose(alone.iloc[0, 1:], fit.scores.iloc[7, 1:], rtol=1e-3)


def test_cross_validation_does_not_predict_an_outcome_from_its_copies(repeated):
    logs = vmpdsl.compile(OUTCOME, K=6).cross_validate(repeated, folds=3).log_densities[len(repeated) :]
    assert np.isfinite(logs).sum() == 150
    assert np.nanmean(logs) < -np.log(2 * np.pi * np.e * 0.49) / 2 + 0.15  # what the true model gives


def test_one_row_that_disagrees_with_its_curve_is_named(repeated):
    slipped = repeated.copy()
    slipped.loc[30, "outcome"] += 1
    with pytest.raises(vmpdsl.Error, match=r"row 30, column 'outcome'.*id '2'"):
        vmpdsl.compile(OUTCOME).fit(slipped)


@pytest.mark.parametrize("response", ["Poisson(n * exp(mu(t)))", "Binomial(n, logistic(mu(t)))"])
def test_no_events_in_no_exposure_add_nothing(response):
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"t": np.tile(np.arange(10), 20), "n": 9.0, "y": random.binomial(9, 0.3, 200)})
    frame.loc[[11, 52], ["n", "y"]] = 0
    model = vmpdsl.compile(f"data n; y ~ {response}")
    fit = model.fit(frame)
    pd.testing.assert_frame_equal(fit.mean, model.fit(frame[frame["n"] > 0]).mean)
    assert fit.fitted.loc[11, ["fitted", "lower", "upper"]].tolist() == [0, 0, 0]
    frame.loc[52, "y"] = 1
    with pytest.raises(vmpdsl.Error, match=r"row 52.*no exposure"):
        model.fit(frame)


def test_a_count_curve_is_predicted_alike_in_any_company():
    _, frame = sparse_curves(60, 20)
    frame["y"] = np.random.default_rng(0).poisson(np.exp(2.5 * frame["signal"]))
    fit = vmpdsl.load("fpca_poisson", L=2, K=6).fit(frame)
    quiet = frame[frame["id"] == 3].assign(y=[0.0] + [np.nan] * 19)
    alone = fit.predict(quiet).scores.iloc[0, 1:]
    np.testing.assert_allclose(fit.predict(pd.concat([quiet, frame[frame["id"] > 3]])).scores.iloc[0, 1:], alone, 1e-3)
