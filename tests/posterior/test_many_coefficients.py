"""Fits with many components and knots."""

import numpy as np
import pandas as pd
import pytest
from cases import case, tables

import vmpdsl
from vmpdsl.families import gaussian
from vmpdsl.posterior import calibration


@pytest.mark.parametrize("name", ["fpca", "fosr", "fpca_multilevel"])
def test_the_routines_for_a_large_covariance_give_the_same_results(name, monkeypatch):
    model, frame, naming = case(name)
    expected = tables(model.fit(frame, **naming, tol=1e-9))
    for module, constant in ((gaussian, "LARGE"), (gaussian, "_BLOCK"), (calibration, "LARGE")):
        monkeypatch.setattr(module, constant, 7)
    for key, table in tables(model.fit(frame, **naming, tol=1e-9)).items():
        pd.testing.assert_frame_equal(table, expected[key], atol=2e-3, rtol=2e-3)


def test_slight_components_of_nearly_noiseless_curves_are_found_at_once():
    random, t = np.random.default_rng(0), np.linspace(0, 1, 60)
    scores = random.normal(size=(80, 6)) * 0.2 ** np.arange(6)
    curves = random.normal(scores @ (np.sqrt(2) * np.cos(np.pi * np.outer(np.arange(1, 7), t))), 1e-4)
    fit = vmpdsl.load("fpca", L=6, K=40).fit(curves, time=t, max_sweeps=3)
    np.testing.assert_allclose(fit.eigenvalues, np.linalg.eigvalsh(np.cov(scores.T))[::-1], rtol=0.15)
