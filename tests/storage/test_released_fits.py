"""A fit saved by a release opens, whole, in every later one. `saved/make.py` made these."""

import io
import json
import shutil
import tarfile

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import vmpdsl
from vmpdsl import library


def kinds_in(path):
    with tarfile.open(path) as archive:
        return [(path, name) for name in archive.getnames() if "/" not in name]


SAVED = [kind for path in sorted(ROOT.glob("tests/storage/saved/*.tar.xz")) for kind in kinds_in(path)]


@pytest.fixture(scope="module")
def unpacked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("released")
    for path in {path for path, _ in SAVED}:
        with tarfile.open(path) as archive:
            archive.extractall(folder / path.name, filter="data")
    return folder


@pytest.fixture(params=SAVED, ids=lambda kind: f"{kind[0].name.removesuffix('.tar.xz')}-{kind[1]}")
def kept(request, unpacked, tmp_path):
    path, name = request.param
    return shutil.copytree(unpacked / path.name / name, tmp_path / name)


def by_file(stem, tables):
    """Terms after the first add their scores' name."""
    return {f"{stem}_{name}" if n else stem: table for n, (name, table) in enumerate(tables.items())}


def assert_as_written(tables, folder, close):
    """Every table in the folder is among these, and each column that it has is the same."""
    written = {path.stem: path for path in folder.iterdir() if path.suffix in (".csv", ".parquet")}
    assert {stem for stem, table in tables.items() if table is not None} == set(written)
    for stem, path in written.items():
        expected = pd.read_csv(path) if path.suffix == ".csv" else pd.read_parquet(path)
        found = pd.read_csv(io.StringIO(tables[stem].to_csv(index=False)))
        pd.testing.assert_frame_equal(found[list(expected)], expected, rtol=close, atol=close, obj=stem)


UNRELEASED = {
    "fosr_mixed",
    "fpca_beta",
    "fpca_censored",
    "fpca_clusters",
    "fpca_gamma",
    "fpca_image",
    "fpca_ordinal",
    "fpca_skew_t",
    "gaussian_mixture",
    "fpca_longitudinal",
    "fpca_quantile",
    "fpca_zero_inflated",
    "sofr",
}  # library models that no release has had yet


def test_every_library_model_is_kept():
    assert set(library.models()) - UNRELEASED <= {name for _, name in SAVED}


def test_it_opens_whole(kept):
    fit, summary = vmpdsl.load_fit(kept / "fit"), json.loads((kept / "fit/summary.json").read_text())
    tables = {"mean": fit.mean, "effects": fit.effects, "fitted": fit.fitted}
    for stem in ("scores", "eigenfunctions"):
        tables |= by_file(stem, {term.name: getattr(term, stem) for term in fit.terms})
    assert_as_written(tables, kept / "fit", 1e-12)

    for key in ("converged", "sweeps", "observations", "dropped_rows", "constants", "warnings"):
        assert getattr(fit, key) == summary[key]
    assert fit.elbo.tolist() == summary["elbo"]
    for term, written in zip(fit.terms, summary["terms"], strict=True):
        for key in ("eigenvalues", "score_variances", "explained", "eigenvalue_intervals"):
            np.testing.assert_allclose(getattr(term, key), written[key], rtol=1e-12)
    assert list(fit.posterior) == list(summary["posterior"])
    for name, written in summary["posterior"].items():
        for key in ("mean", "sd"):
            found = np.asarray(getattr(fit.posterior[name], key))
            np.testing.assert_allclose(np.where(np.isfinite(found), found, np.nan), np.array(written[key], float))

    draws = fit.draws(2)
    for key, values in json.loads((kept / "draws.json").read_text()).items():
        np.testing.assert_allclose(draws[key].reshape(2, -1)[:, ::50], values, rtol=1e-6, atol=1e-9)
    assert f"{summary['observations']} observations" in repr(fit)


def test_it_gives_the_newer_answers_or_says_what_it_lacks(kept):
    fit = vmpdsl.load_fit(kept / "fit")
    assert len(fit.parameters) == sum(np.size(own.mean) for own in fit.posterior.values())
    assert (fit.tests is None) == (fit.effects is None)
    for name in ("mean", "effects", "eigenfunctions"):
        if (table := getattr(fit, name)) is not None:
            found = getattr(fit.at(table["t"][:201:50]), name)
            np.testing.assert_allclose(found["value"][:5], table["value"][:201:50], rtol=1e-4, atol=1e-6)
    if not fit.terms:
        return
    if set(fit.origin.stages.desugared.columns) - {"t", *fit.origin.stages.desugared.observed}:
        with pytest.raises(vmpdsl.Error, match=r"version 0\.1\.0 kept no covariates"):
            _ = fit.outliers
        return
    row = fit.fitted.iloc[[3]]
    whole = fit.curves(row, row.iloc[:, len(fit.origin.ids)])
    assert whole["value"][0] == pytest.approx(row["fitted"].item(), rel=0.01, abs=1e-3)
    assert fit.variance["share"].sum() == pytest.approx(1) and len(fit.outliers) < len(fit.scores)


def test_it_predicts_as_it_did(kept):
    prediction = vmpdsl.load_fit(kept / "fit").predict(pd.read_parquet(kept / "new.parquet"))
    tables = {"fitted": prediction.fitted, **by_file("scores", prediction.term_scores)}
    assert_as_written(tables, kept / "predicted", 1e-4)


def test_it_is_saved_again_over_itself(kept):
    fit = vmpdsl.load_fit(kept / "fit")
    fitted = fit.fitted
    fit.save(kept / "fit", report=False)
    pd.testing.assert_frame_equal(vmpdsl.load_fit(kept / "fit").fitted, fitted)
