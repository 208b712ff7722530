"""Functions and whole trajectories at any times, with derivatives."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from cases import case
from scipy.interpolate import CubicSpline
from support import sparse_curves, split, waves

import vmpdsl
from vmpdsl.results import curves

LIMITS = ["value", "lower", "upper"]
SPECS = {
    "a remainder": "y_i ~ Normal(mu(t) + zeta_i @ psi(t) + e_i(t), s); e_i ~ Matern(v)",
    "known functions": "data x2; y_i ~ Normal(mu(t) + t^2 + x2 * t * b(t) + g(x2) + sin(1 + t) * (zeta_i @ psi(t)), s)",
}


@cache
def fitted(name, intervals="calibrated"):
    model, frame, naming = case(name if name not in SPECS else "fpca", curves=16)
    frame = frame.assign(t=frame["t"].round(2))
    model = vmpdsl.compile(SPECS[name], L=2, K=5) if name in SPECS else model
    return frame, model.fit(frame, **naming, intervals=intervals)


def slope(table_at, derivative, step=1e-4):
    before, at, after = (table_at(np.array([0.23, 0.71]) + side * step)["value"] for side in (-1, 0, 1))
    return (after - before) / (2 * step) if derivative == 1 else (after - 2 * at + before) / step**2


KINDS = [("fosr_mixed",), ("fpca_multivariate",), ("fpca_poisson",), ("linear_mixed",), *((name,) for name in SPECS)]


@pytest.mark.parametrize("kind", [*KINDS, ("a remainder", "mean-field")], ids=str)
def test_trajectories_pass_through_the_fitted_values_and_have_their_slopes(kind):
    frame, fit = fitted(*kind)
    whole = fit.curves(times=np.unique(frame["t"]))
    both = fit.fitted.merge(whole, on=[name for name in whole if name not in LIMITS], suffixes=("_fitted", ""))
    assert len(both) == len(fit.fitted)
    np.testing.assert_allclose(both[LIMITS], both[["fitted", "lower_fitted", "upper_fitted"]], atol=1e-7)
    for order in (1, 2):
        expected = slope(lambda times: fit.curves(times=times), order)
        np.testing.assert_allclose(fit.curves(None, [0.23, 0.71], order)["value"], expected, rtol=1e-4, atol=1e-3)


@pytest.mark.parametrize("name", ["fosr_mixed", "fpca_multivariate", *SPECS])
def test_functions_agree_with_their_tables_and_have_their_slopes(name):
    fit = fitted(name)[1]
    for table in ("mean", "eigenfunctions"):
        pd.testing.assert_frame_equal(getattr(fit.at(fit.mean["t"][:201]), table), getattr(fit, table), atol=1e-7)
        for order in (1, 2):
            expected = slope(lambda times, table=table: getattr(fit.at(times), table), order)
            found = getattr(fit.at([0.23, 0.71], order), table)["value"]
            np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)


def test_a_velocitys_band_is_that_of_the_draws_slopes(trial):
    fit = trial[1]
    slopes = CubicSpline(fit.mean["t"], fit.draws(4000)["mean"], axis=1)([0.2, 0.6], 1)
    table = fit.at([0.2, 0.6], derivative=1).mean
    np.testing.assert_allclose(table["upper"] - table["lower"], 3.92 * slopes.std(axis=0), rtol=0.05)


@pytest.mark.parametrize("is_count", [False, True])
def test_curves_velocities_cover_the_truth(is_count):
    scores, frame = sparse_curves(120, 15)
    if is_count:
        frame["y"] = np.random.default_rng(0).poisson(np.exp(2 + frame["signal"] / 2))
    fit, times = vmpdsl.load("fpca_poisson" if is_count else "fpca", L=2, K=8).fit(frame), np.linspace(0.1, 0.9, 9)
    before, after = (scores @ waves(times + step) for step in (-1e-5, 1e-5))
    truth = ((np.exp(2 + after / 2) - np.exp(2 + before / 2) if is_count else after - before) / 2e-5).ravel()
    table = fit.curves(times=times, derivative=1)
    assert 0.9 < ((table["lower"] < truth) & (truth < table["upper"])).mean() < 0.99


def test_outside_the_range_there_is_a_warning_and_a_line(trial):
    fit = trial[1]
    for table_at in (lambda t: fit.at(t).mean, lambda t: fit.curves("p03", t), lambda t: fit.contrast({"mu": 1}, t)):
        with pytest.warns(vmpdsl.FitWarning, match="at 1.5 and 1 other value, 't' is outside the fitted range, 0 to 1"):
            assert np.diff(table_at([1, 1.5, 2])["value"], 2) == pytest.approx(0, abs=1e-9)


@pytest.mark.filterwarnings("error::vmpdsl.FitWarning")
def test_a_periodic_fit_repeats_with_no_warning(trial):
    with pytest.warns(vmpdsl.FitWarning):  # of the effect that this model leaves out
        fit = vmpdsl.load("fpca_periodic", L=2, K=6, period=1).fit(trial[0], id="patient")
    for table in (fit.at([0.3, 5.3], 1).mean, fit.curves("p00", [0.3, -1.7])):
        np.testing.assert_allclose(table[LIMITS].iloc[0], table[LIMITS].iloc[1])


def test_dates_go_in_and_come_out_as_dates(trial):
    frame = trial[0].assign(t=lambda f: pd.Timestamp("2024-01-01") + pd.to_timedelta((f["t"] * 140).round(), "D"))
    fit = vmpdsl.load("fpca", L=2, K=6).fit(frame, id="patient")
    plain = vmpdsl.load("fpca", L=2, K=6).fit(trial[0], id="patient")
    for own, other in (
        (fit.at("2024-03-11", 1).mean, plain.at(0.5, 1).mean),
        (fit.curves("p01", "2024-03-11", 1), plain.curves("p01", 0.5, 1)),
    ):
        assert own["t"].tolist() == [pd.Timestamp("2024-03-11")]
        np.testing.assert_allclose(140 * own[LIMITS], other[LIMITS], rtol=1e-3)
    with pytest.raises(vmpdsl.Error, match="not a plain number"):
        plain.at("2024-03-11")


def test_ids_are_named_in_any_form_and_come_in_that_order(visits):
    fit = visits[1]

    def named(ids):
        return list(fit.curves(ids, 0.5)[["subject", "visit"]].itertuples(index=False, name=None))

    assert named([(9, 2), "3"]) == [(9, 2), (3, 0), (3, 1), (3, 2)]
    assert named((9, 2)) == named(pd.DataFrame({"visit": [2], "subject": [9.0]})) == [(9, 2)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ids": 31}, "there is no subject '31'. Did you mean '29'?"),
        ({"ids": (3, 5)}, "there is no visit '5' for subject '3'. Did you mean '2'?"),
        ({"ids": [(1, 1, 1)]}, "has 3 parts"),
        ({"ids": []}, "empty"),
        ({"times": [0.1, np.nan]}, "row 2: the time is missing"),
        ({"times": ["soon"]}, "'soon' is not a number"),
        ({"derivative": 3}, "must be 0, 1 or 2"),
    ],
)
def test_a_bad_request_is_told_why(visits, arguments, message):
    with pytest.raises(vmpdsl.Error, match=message):
        visits[1].curves(**arguments)


def test_a_covariate_that_changes_along_a_curve_leaves_it_unknown(trial):
    frame = trial[0].assign(dose=lambda f: np.arange(len(f)) % 4)
    fit = vmpdsl.load("fosr", L=1, K=5).fit(frame, id="patient", columns={"x": "dose"})
    with pytest.raises(vmpdsl.Error, match=r"'dose' changes along a curve.*predict"):
        pickle.loads(pickle.dumps(fit)).curves()


def test_a_prediction_has_the_trajectories_of_its_own_curves(trial):
    frame, fit = trial
    prediction = pickle.loads(pickle.dumps(fit.predict(frame[frame["patient"].isin(["p05", "p07"])])))
    pd.testing.assert_frame_equal(prediction.curves(derivative=1), fit.curves(["p05", "p07"], derivative=1), atol=1e-3)
    with pytest.raises(vmpdsl.Error, match=r"there is no patient 'P07'. Did you mean 'p07'?"):
        prediction.curves("P07")


def test_partitions_and_their_saved_fit_give_the_same_answers(trial, monkeypatch, tmp_path):
    frame, whole = trial
    split(monkeypatch)
    naming = {"id": "patient", "columns": {"x": "arm"}, "levels": {"arm": ["placebo", "low", "high"]}}
    fit = vmpdsl.load("fosr", L=2, K=10).fit(frame, **naming)
    fit.save(tmp_path, report=False)
    assert fit._record.trajectories.value is None
    for own in (fit, vmpdsl.load_fit(tmp_path)):
        pd.testing.assert_frame_equal(own.curves(["p41", "p02"], 0.7), whole.curves(["p41", "p02"], 0.7), atol=0.01)
        pd.testing.assert_frame_equal(own.variance, whole.variance, atol=0.005)
        assert own.tests["where"].tolist() == whole.tests["where"].tolist() and own.outliers.empty

    monkeypatch.setattr(curves, "_MOST_ROWS", 1000)
    with pytest.raises(vmpdsl.Error, match=r"8,442 rows, past the limit of 1,000.*at most 4 ids"):
        vmpdsl.load_fit(tmp_path).curves()


def test_an_id_without_its_leading_zero_gets_that_id(trial):
    with pytest.raises(vmpdsl.Error, match="Did you mean 'p01'"):
        trial[1].curves("P1")
