"""Prediction for new curves."""

import numpy as np
import pandas as pd
import pytest
from cases import NAMES, case
from support import functions

import vmpdsl
from vmpdsl.datasets import simulate


@pytest.mark.parametrize("name", NAMES)
def test_predicting_the_training_data_gives_the_training_results(name):
    model, frame, naming = case(name)
    fit = model.fit(frame, **naming, tol=1e-9)
    whole, part = fit.predict(frame), fit.predict(frame[frame["subject"] == 3])
    pd.testing.assert_frame_equal(whole.fitted.iloc[:, :-2], fit.fitted, atol=2e-3, rtol=2e-3)
    assert part.fitted["upper"].to_numpy() == pytest.approx(
        whole.fitted["upper"][np.resize(frame["subject"] == 3, len(whole.fitted))], rel=1e-3
    )
    for term in fit.terms:
        pd.testing.assert_frame_equal(whole.term_scores[term.name], term.scores, atol=2e-3)
    seen = whole.fitted.dropna()
    assert seen["y"].between(seen["new_lower"], seen["new_upper"]).mean() > 0.92


def test_a_partly_seen_curve_is_completed_with_intervals_that_cover():
    fit, new = vmpdsl.load("fpca", L=2).fit(simulate(200).data), simulate(400, seed=9)
    hidden = (new.data["t"] > 0.3).to_numpy()
    table = fit.predict(new.data.assign(y=new.data["y"].mask(hidden))).fitted[hidden]
    assert 0.92 < ((table["lower"] < new.signal[hidden]) & (new.signal[hidden] < table["upper"])).mean() < 0.98
    assert 0.93 < new.data["y"][hidden].between(table["new_lower"], table["new_upper"]).mean() < 0.97


def test_prediction_outside_what_was_seen():
    model, frame, _ = case("fosr")
    fit = model.fit(frame)
    with pytest.warns(vmpdsl.FitWarning, match="outside the fitted range"):
        fit.predict(frame.assign(t=frame["t"] + 0.5))
    with pytest.raises(vmpdsl.Error, match="saw no level 'd'"):
        fit.predict(frame.assign(x="d"))
    blank = fit.predict(pd.DataFrame({"id": "new", "t": fit.mean["t"], "x": "a", "y": np.nan}))
    scores = blank.scores[["score_1", "score_2"]].to_numpy()[0]
    assert blank.fitted["fitted"].to_numpy() == pytest.approx(
        fit.mean["value"] + scores @ functions(fit.eigenfunctions)[1]
    )
    assert np.abs(scores).max() < 0.1
