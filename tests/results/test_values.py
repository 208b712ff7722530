"""A fit is a value: nothing that is done to its input, or to what it hands out, changes it."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from cases import case, tables

import vmpdsl
from vmpdsl.results import copies


def assert_same(found, expected):
    assert repr(found) == repr(expected)
    for name, table in tables(expected).items():
        pd.testing.assert_frame_equal(tables(found)[name], table, check_exact=True)


def spoil(value):
    """Edits in place whatever can be edited."""
    if isinstance(value, np.ndarray):
        value[...] = 7
    elif isinstance(value, pd.DataFrame):
        value.iloc[:, -1] = 7.0 if value.dtypes.iloc[-1].kind == "f" else "7"
        del value[value.columns[0]]
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            spoil(item)
        value.clear()
    elif isinstance(value, copies.Value):
        for name in dir(value):
            if not name.startswith("_"):
                spoil(getattr(value, name))


def long_frame(matrix, grid):
    ids, times = np.arange(len(matrix)).repeat(len(grid)), np.tile(grid, len(matrix))
    arrays = {"id": ids, "t": times, "y": matrix.ravel()}
    return pd.DataFrame(arrays, copy=False), {}, list(arrays.values())


FORMS = {
    "matrix": lambda matrix, grid: (matrix, {"time": grid}, [matrix, grid]),
    "wide": lambda matrix, grid: (pd.DataFrame(matrix, columns=list(grid), copy=False), {"wide": True}, [matrix]),
    "curves": lambda matrix, grid: (list(matrix), {"time": [grid] * len(matrix)}, [matrix, grid]),
    "long": long_frame,
}


@pytest.mark.parametrize("form", FORMS)
def test_editing_the_input_afterwards_changes_nothing(form):
    def made():
        random, grid = np.random.default_rng(0), np.linspace(0, 1, 9)
        return FORMS[form](random.normal(random.normal(size=(20, 1)) * (1 + grid), 0.1), grid)

    model, (data, naming, arrays), (clean, clean_naming, _) = vmpdsl.load("fpca", L=1, K=5), made(), made()
    fit, expected = model.fit(data, **naming), model.fit(clean, **clean_naming)
    prediction = fit.predict(data, **naming)
    spoil(arrays)
    assert_same(fit, expected)
    pd.testing.assert_frame_equal(prediction.fitted, expected.predict(clean, **clean_naming).fitted)


@pytest.mark.parametrize(("name", "large"), [("fosr", 0), ("fpca_multilevel", 10**9), ("linear_mixed", 10**9)])
def test_editing_what_a_fit_returned_changes_nothing(name, large, monkeypatch, tmp_path):
    monkeypatch.setattr(copies, "_LARGE", large)
    model, frame, naming = case(name)
    fit, expected = model.fit(frame, **naming), model.fit(frame, **naming)
    prediction = fit.predict(frame)
    spoil([fit, prediction, fit.draws(2)])
    for term in fit.terms:
        term.eigenvalues /= 2
    assert_same(fit, expected)
    for found in (prediction, fit.predict(frame)):
        pd.testing.assert_frame_equal(found.fitted, expected.predict(frame).fitted)
        assert list(found.term_scores) == [term.name for term in expected.terms]
    fit.save(tmp_path / "a", report=False)
    expected.save(tmp_path / "b", report=False)
    assert (tmp_path / "a/summary.json").read_text() == (tmp_path / "b/summary.json").read_text()


@pytest.mark.parametrize("again", [copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))])
def test_fits_terms_and_predictions_pickle(again):
    model, frame, naming = case("fpca_multilevel")
    fit = model.fit(frame, **naming)
    term, prediction = again(fit.terms[1]), again(fit.predict(frame))
    assert_same(again(fit), fit)
    pd.testing.assert_frame_equal(term.scores, fit.terms[1].scores)
    pd.testing.assert_frame_equal(term.eigenfunctions, fit.terms[1].eigenfunctions)
    assert (term.eigenvalue_intervals == fit.terms[1].eigenvalue_intervals).all()
    pd.testing.assert_frame_equal(prediction.fitted, fit.predict(frame).fitted)
    pd.testing.assert_frame_equal(prediction.term_scores["xi"], fit.predict(frame).term_scores["xi"])


@pytest.mark.parametrize("name", ["fpca", "fpca_poisson", "linear_mixed"])
@pytest.mark.parametrize("id", [3, 999])
def test_a_prediction_for_an_id_with_no_values_says_so(name, id):
    model, frame, _ = case(name)
    fit, asked = model.fit(frame), frame[frame["id"] == 3].assign(id=id, y=np.nan)
    for rows in (asked, pd.concat([frame[frame["id"] == 5], asked])):
        with pytest.warns(vmpdsl.FitWarning, match=f"no values for id '{id}', so"):
            fit.predict(rows)
    assert fit.predict(pd.concat([frame[frame["id"] == 3].assign(id=id), asked])).warnings == []
