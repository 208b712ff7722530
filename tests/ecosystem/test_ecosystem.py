"""scikit-learn and ArviZ."""

import numpy as np
import pytest
from cases import case
from sklearn.decomposition import PCA
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import vmpdsl
from vmpdsl.datasets import simulate
from vmpdsl.sklearn import FPCA


@parametrize_with_checks([FPCA(), FPCA(2)])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_a_pipeline_under_grid_search():
    simulation, grid, random = simulate(90), np.linspace(0, 1, 20), np.random.default_rng(0)
    curves = simulation.scores @ simulation.eigenfunctions(grid)
    X = np.where(random.random(curves.shape) < 0.2, np.nan, random.normal(curves, 0.3))
    search = GridSearchCV(make_pipeline(FPCA(), LinearRegression()), {"fpca__n_components": [1, 2]}, cv=3).fit(
        X, simulation.scores[:, 1]
    )
    fpca = search.best_estimator_[0]
    assert search.best_score_ > 0.9 and fpca.get_feature_names_out().tolist() == ["fpca0", "fpca1"]
    assert np.abs(fpca.inverse_transform(fpca.transform(X)) - curves).mean() < 0.12


def test_arviz_keeps_a_plate_whose_name_starts_as_a_limits_does():
    frame = simulate(20).data.assign(lower_limb=lambda f: np.where(f["id"] % 2, "left", "right"))
    fit = vmpdsl.compile("y_ij ~ Normal(mu_j(t), s)").fit(frame, id=["id", "lower_limb"])
    assert sorted(fit.to_arviz(5).posterior["mean_function"].values) == ["left", "right"]


def test_arviz():
    model, frame, naming = case("fpca_multivariate")
    fit = model.fit(frame, **naming)
    posterior = fit.to_arviz(500).posterior
    assert posterior["mean"].shape == (1, 500, 2, 201)
    assert posterior["eigenfunctions"].dims == ("chain", "draw", "component", "variable", "t")
    assert posterior["sigsq_psi"].dims == ("chain", "draw", "variable", "sigsq_psi_element")
    own = fit.eigenfunctions.query("component == 1 and variable == 'z'")["value"]
    np.testing.assert_allclose(
        posterior["eigenfunctions"].sel(component=1, variable="z").mean("draw")[0], own, atol=0.02
    )
    assert float(posterior["sigsq_eps"].sel(variable="z").mean()) == pytest.approx(
        fit.posterior["sigsq_eps"].mean[1], rel=0.02
    )


@pytest.mark.parametrize("count", [1, 3, 0.8])
def test_the_explained_ratio_is_a_share_of_all_the_variance(count):
    curves = vmpdsl.datasets.el_nino().pivot(index="year", columns="month", values="temperature").to_numpy()
    ours, theirs = (kind(count).fit(curves).explained_variance_ratio_ for kind in (FPCA, PCA))
    assert ours == pytest.approx(theirs, abs=0.035)  # PCA counts the noise along each component too
