"""Tests, contrasts, shares of variance, parameters and outliers."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import real, sparse_curves, waves

import vmpdsl
from vmpdsl.fitting.prediction import predicted_curves
from vmpdsl.intake.dataset import Roles
from vmpdsl.posterior.bands import Uncertainty
from vmpdsl.posterior.effects.covariance import Part
from vmpdsl.posterior.effects.quantiles import stretch
from vmpdsl.posterior.oddness import Oddness, Scores, oddness
from vmpdsl.posterior.outliers import table_of_outliers
from vmpdsl.tables.headers import Reading


def test_an_effect_is_found_where_it_is_and_one_that_is_absent_is_not(trial):
    low, high = trial[1].tests.itertuples()
    assert (low.name, low.where) == ("beta[low]", "") and low.p_value > 0.05
    start, stop = map(float, high.where.removeprefix("from ").split(" to "))
    assert high.p_value < 1e-6 and 0.45 < start < 0.65 and 0.75 < stop < 0.95


def test_a_p_value_is_near_that_of_a_permutation_test():
    """With little noise, so that smoothing adds no power."""
    random, arms, t = np.random.default_rng(0), np.arange(40) % 2, np.linspace(0, 1, 15)
    curves = random.normal(size=(40, 2)) * [0.5, 0.25] @ waves(t) + np.outer(arms, 0.3 * waves(t)[0])
    curves += random.normal(0, 0.01, curves.shape)
    shuffled = [arms, *(random.permutation(arms) for _ in range(10_000))]
    largest = np.abs((shuffled - arms.mean()) @ stats.zscore(curves)).max(axis=1)
    ids = np.repeat(np.arange(40), 15)
    frame = pd.DataFrame({"id": ids, "t": np.tile(t, 40), "x": arms[ids], "y": curves.ravel()})
    found = vmpdsl.load("fosr", L=2, K=10).fit(frame).tests["p_value"].item()
    assert 1 / 2 < found / (largest >= largest[0]).mean() < 2


@pytest.mark.parametrize("t", [0.3, 1.5, 2.4, 9.0])
def test_the_p_value_of_a_constant_effect_is_students(t):
    root = np.array([[stretch(6)]])
    found = Uncertainty(np.ones((50, 1)), root, [Part(6, root)]).p_value(np.full(50, t))
    assert found == pytest.approx(2 * stats.t.sf(t, 6), rel=0.1)


@pytest.mark.parametrize("radius", [1.0, 2.0, 3.0, 5.0])
def test_the_p_value_of_a_wave_is_the_chi_square_of_its_two_coefficients(radius):
    angles = np.linspace(0, np.pi, 201)
    basis = np.column_stack([np.cos(angles), np.sin(angles)])
    found = Uncertainty(basis, np.eye(2)).p_value(radius * basis[:, 0])
    assert found == pytest.approx(stats.chi2.sf(radius**2, 2), rel=0.2)


def test_contrasts_and_group_means_match_the_arms_own_averages(trial):
    frame, fit = trial
    arms, times = frame.groupby(["arm", "t"])["y"], np.unique(frame["t"])
    means, errors = arms.mean(), arms.sem()
    own, difference = (
        fit.contrast({"mean": 1, "beta[high]": 1}, times),
        fit.contrast({"beta[high]": 1, "beta[low]": -1}, times),
    )
    assert np.abs(own["value"] - means["high"].to_numpy()).max() < 0.15
    assert np.abs(difference["value"] - (means["high"] - means["low"]).to_numpy()).max() < 0.2
    pooled = np.sqrt((errors**2).mean())
    assert (own["upper"] - own["value"]).mean() == pytest.approx(2 * pooled, rel=0.12)
    assert (difference["upper"] - difference["value"]).mean() == pytest.approx(2 * np.sqrt(2) * pooled, rel=0.12)
    assert (difference["upper_simultaneous"] > difference["upper"]).all()


def test_a_contrast_is_the_same_whichever_level_is_the_reference(trial):
    other = vmpdsl.load("fosr", L=2, K=10).fit(trial[0], id="patient", columns={"x": "arm"})
    pd.testing.assert_frame_equal(
        other.contrast({"beta[low]": -1}), trial[1].contrast({"beta[high]": 1, "beta[low]": -1}), atol=0.04
    )


def test_groups_with_their_own_means_are_contrasted_by_level(trial):
    model = vmpdsl.compile("y_ij ~ Normal(mu_j(t) + zeta_i @ psi(t), s)", L=2, K=10)
    fit = model.fit(trial[0], id=["patient", "arm"])
    expected = trial[1].contrast({"beta[high]": 1})
    pd.testing.assert_frame_equal(fit.contrast({"mu[high]": 1, "mean[placebo]": -1}), expected, atol=0.06)
    assert fit.contrast({"mu": 1, "mu[low]": -1}, 0.5).set_index("arm")["value"]["low"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"beta[hihg]": 1}, r"Did you mean 'beta\[high\]'"),
        ({"beta[placebo]": 1}, "'placebo' is the reference level"),
        ({"mean": "one"}, "must be a number"),
        ("beta[high]", "maps names to weights"),
    ],
)
def test_a_bad_contrast_is_told_why(trial, weights, message):
    with pytest.raises(vmpdsl.Error, match=message):
        trial[1].contrast(weights)


def test_the_levels_shares_match_an_analysis_of_variance(visits):
    frame, fit = visits
    values = frame["y"].to_numpy().reshape(30, 3, -1)
    within = values.var(axis=1, ddof=1).mean()
    between = values.mean(axis=1).var(axis=0, ddof=1).mean() - within / 3
    table = fit.variance.set_index("source")
    assert table.index.tolist() == ["zeta", "xi", "noise"] and table["share"].sum() == pytest.approx(1)
    assert table["share"]["zeta"] == pytest.approx(between / (between + within), abs=0.02)
    assert table["variance"].sum() == pytest.approx(between + within, rel=0.05)
    shapes = np.column_stack([np.ones(15), waves(frame["t"][:15].to_numpy())[0]])
    squares = np.linalg.lstsq(shapes, values.reshape(90, 15).T)[1]
    assert table["variance"]["noise"] == pytest.approx(squares.mean() / 13, rel=0.04)


def test_a_random_intercepts_share_has_the_exact_interval_of_an_intraclass_correlation():
    random = np.random.default_rng(0)
    values = random.normal(size=(40, 1)) + random.normal(size=(40, 4))
    frame = pd.DataFrame({"id": np.repeat(np.arange(40), 4), "y": values.ravel()})
    fit = vmpdsl.compile("y_i ~ Normal(m + u_i, s); u_i ~ Normal(0, v); m ~ Normal(0, 100)").fit(frame)
    ratios = (
        4 * values.mean(axis=1).var(ddof=1) / values.var(axis=1, ddof=1).mean() / stats.f.ppf([0.975, 0.025], 39, 120)
    )
    assert fit.variance[["lower", "upper"]].iloc[0].tolist() == pytest.approx((ratios - 1) / (ratios + 3), abs=0.03)


def test_shares_do_not_depend_on_the_units(visits):
    frame = visits[0].assign(t=lambda f: 50 * f["t"] + 7, y=lambda f: 1000 * f["y"])
    table = vmpdsl.load("fpca_multilevel", L=1, K=6).fit(frame, id=["subject", "visit"]).variance
    pd.testing.assert_frame_equal(table.assign(variance=table["variance"] / 1e6), visits[1].variance, rtol=1e-3)


def test_parameters_have_their_levels_names(trial):
    frame = trial[0].assign(sex=lambda f: np.where(f["patient"].str[-1].isin(list("02468")), "female", "male"))
    spec = "data arm, sex; y ~ Normal(b0 + b1 * sex + b2 * arm, 1)" + "".join(f"; b{n} ~ Normal(0, 1e8)" for n in "012")
    table = vmpdsl.compile(spec).fit(frame).parameters.set_index("name")
    assert table.index.tolist() == ["b0", "b1[male]", "b2[low]", "b2[placebo]"]
    design = np.column_stack(
        [np.ones(len(frame)), frame["sex"] == "male", frame["arm"] == "low", frame["arm"] == "placebo"]
    )
    means, sds = np.linalg.lstsq(design, frame["y"])[0], np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    np.testing.assert_allclose(table, np.column_stack([means, sds, means - 1.96 * sds, means + 1.96 * sds]), atol=1e-4)


def test_an_odd_subject_and_a_wild_value_stand_out_each_in_its_own_way(visits):
    found = set(visits[1].outliers[["subject", "visit", "kind"]].itertuples(index=False, name=None))
    assert found == {(4, 0, "scores"), (4, 1, "scores"), (4, 2, "scores"), (7, 1, "residuals")}


def test_on_clean_sparse_curves_each_statistic_is_no_wider_than_a_standard_normal():
    frame = sparse_curves(400, 4)[1]
    fit = vmpdsl.load("fpca", L=2, K=6).fit(frame)
    curves, brief = predicted_curves(fit._record, frame, Roles(), None, Reading())
    found = oddness(curves, brief)
    np.testing.assert_allclose(np.cov(found.scores["zeta"].z.T), np.eye(2), atol=0.08)
    assert all(0.01 < (own.z > 1.645).mean() < 0.07 for own in found.residuals.values()) and fit.outliers.empty


def outliers_among(z):
    count, length = z.shape
    scores = Scores(np.arange(count), z, np.full(count, length), count * np.eye(length))
    return table_of_outliers([Oddness(pd.DataFrame({"id": range(count)}), {"zeta": scores}, {})])["id"].tolist()


def test_clean_scores_seldom_have_an_outlier_and_a_cluster_cannot_hide():
    random = np.random.default_rng(0)
    assert 0.03 < np.mean([bool(outliers_among(random.normal(size=(25, 4)))) for _ in range(1500)]) < 0.07
    z = random.normal(size=(100, 3)) + np.outer(np.arange(100) < 10, [8, 0, 0])
    found = outliers_among(z / z.std(axis=0))
    assert set(range(10)) <= set(found) and len(found) <= 11


def test_a_loaded_fit_gives_the_same_answers_and_the_folder_holds_them(trial, tmp_path):
    fit = trial[1]
    fit.save(tmp_path, report=False)
    loaded = vmpdsl.load_fit(tmp_path)
    for name in ("variance", "parameters", "tests", "outliers"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(fit, name), check_index_type=False)
        assert pd.read_csv(tmp_path / f"{name}.csv").shape == getattr(fit, name).shape
    for table_of in (
        lambda f: f.curves("p03", derivative=2),
        lambda f: f.at(0.3, 1).effects,
        lambda f: f.contrast({"mu": 2}),
    ):
        pd.testing.assert_frame_equal(table_of(loaded), table_of(fit))


def test_the_growth_spurt_is_near_11_in_girls_and_13_and_a_half_in_boys():
    naming = {"id": "subject", "time": "age", "value": "height", "columns": {"x": "sex"}}
    fit = vmpdsl.load("fosr", L=3, K=19).fit(real("growth.csv"), **naming)
    for weights, age in (({"mean": 1}, 11), ({"mean": 1, "beta[male]": 1}, 13.5)):
        velocity = fit.contrast(weights, derivative=1).query("t > 8").set_index("t")["value"]
        assert velocity.idxmax() == pytest.approx(age, abs=0.5)
