"""Effects are not shrunk into the scores, and their bands allow for few curves.

Least squares on the same curves has no bias and exact coverage, so one data set can show that a fit has too.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import functions, real

import vmpdsl
from benchmarks.effects import SHAPES, Arms, Design, draw, judged, least_squares, model, one_real_run, one_run, waves
from vmpdsl.posterior.effects.quantiles import simultaneous_stretch, stretch

NESTED = {"L": 2, "K": 8}
TWO_ARMS = draw(Design(30), np.random.default_rng(0))
GRID = np.linspace(0, 1, 21)


def fitted(predictor, frame=TWO_ARMS, priors="", **options):
    return vmpdsl.compile(f"{priors}y_i ~ Normal({predictor} + zeta_i @ psi(t), v)", L=2, K=8).fit(frame, **options)


def half_width(table):
    return (table["upper"] - table["value"]).to_numpy()


@pytest.mark.parametrize(
    "design",
    [
        Design(16, noise=0.2),
        Design(16, "bump", covariates=7, noise=0.2, constants={"L": 2, "K": 8}),
        Design(60, kind="age", noise=0.2, constants={}),
        Design(18, kind="text", noise=0.2),
        Design(16, visits=2, noise=0.2, constants=NESTED),
        Design(7, visits=8, has_slopes=True, noise=0.1, constants=NESTED),
    ],
    ids=["16 curves", "7 covariates", "uncentred", "text", "multilevel", "7 subjects"],
)
def test_an_effect_and_its_band_are_those_of_least_squares(design):
    run = one_run(design, 0)
    assert run["size"] == pytest.approx(run["their size"], abs=0.03)
    assert run["width"] == pytest.approx(run["their width"], rel=0.1)


@pytest.mark.parametrize("response", ["binary", "count"])
def test_an_effect_behind_a_link_is_not_shrunk(response):
    runs = pd.DataFrame([one_run(Design(40, response=response, points=60), seed) for seed in range(3)]).mean()
    assert runs["size"] == pytest.approx(runs["their size"], abs=0.12)
    assert runs["covered"] > 0.85


def test_the_results_are_those_of_one_fit():
    fit = model(L=2, K=8).fit(TWO_ARMS)
    scores, x = fit.scores.filter(like="score_").to_numpy(), np.arange(30) % 2
    mean, effect = (table["value"].to_numpy()[::10] for table in (fit.mean, fit.effects))
    curves = mean + np.outer(x, effect) + scores @ functions(fit.eigenfunctions)[1][:, ::10]
    assert curves.ravel() == pytest.approx(fit.fitted["fitted"].to_numpy(), abs=1e-8)
    assert scores[x == 1].mean(axis=0) == pytest.approx(scores[x == 0].mean(axis=0), abs=0.005)
    pd.testing.assert_frame_equal(fit.predict(TWO_ARMS).scores, fit.scores, atol=1e-6)


def test_eigenvalues_are_those_of_the_residual_curves():
    frame = draw(Design(16, covariates=4, noise=0.05), np.random.default_rng(1))
    columns = frame.groupby("id").first().filter(like="x").assign(one=1).to_numpy()
    scores = frame["y"].to_numpy().reshape(16, 21)[:, :-1] @ waves(GRID[:-1], 1) / 20
    residuals = scores - columns @ np.linalg.lstsq(columns, scores)[0]
    expected = np.linalg.eigvalsh(residuals.T @ residuals / (16 - 5))[::-1]
    assert model(4, L=2, K=8).fit(frame).eigenvalues == pytest.approx(expected, rel=0.03)


def test_an_effect_beside_a_remainder():
    random, x = np.random.default_rng(0), np.column_stack([np.arange(16) % 2, np.ones(16)])
    x = np.column_stack([x, random.standard_normal(16)])
    curves = random.normal(0, 0.2, (16, 21)).cumsum(axis=1) + random.standard_normal((16, 1))
    curves += np.outer(x[:, 0], truth := SHAPES["bump"](GRID))
    frame = pd.DataFrame({"id": np.arange(16).repeat(21), "t": np.tile(GRID, 16), "y": curves.ravel()})
    fit = model(2, K=10).fit(frame.assign(x0=x[:, 0].repeat(21), x1=x[:, 2].repeat(21)), simultaneous=True)
    ours, theirs = judged(fit.effects[:201:10], truth), least_squares(curves, x, truth)
    residuals = curves - x @ np.linalg.lstsq(x, curves)[0]
    assert sum(fit.explained) < 0.999  # so there is a remainder
    assert ours["size"] == pytest.approx(theirs["their size"], abs=0.03)
    assert ours["width"] == pytest.approx(theirs["their width"], rel=0.07)
    assert fit.eigenvalues[0] == pytest.approx(np.linalg.norm(residuals, 2) ** 2 / 21 / (16 - 3), rel=0.05)


def test_mean_field_keeps_the_written_model_and_a_mean_alone_keeps_its_estimates():
    written, freed = (model(L=2, K=8).fit(TWO_ARMS, intervals=kind) for kind in ("mean-field", "calibrated"))
    assert written.elbo[-1] == freed.elbo[-1]
    assert freed.posterior["sigsq_beta0"].mean == pytest.approx(written.posterior["sigsq_beta0"].mean, rel=1e-3)
    assert np.abs(written.effects["value"] - freed.effects["value"]).max() > 0.1
    paper, default = (fitted("mu(t)", intervals=kind) for kind in ("mean-field", "calibrated"))
    assert default.mean["value"].tolist() == paper.mean["value"].tolist()
    assert default.eigenvalues.tolist() == paper.eigenvalues.tolist()


def test_the_band_of_a_smooth_mean_is_students():
    random, (unit, t) = np.random.default_rng(0), np.meshgrid(range(10), GRID, indexing="ij")
    curves = t + random.standard_normal((10, 2)) @ waves(GRID, 1).T + random.normal(0, 0.05, t.shape)
    fit = fitted("mu(t)", pd.DataFrame({"id": unit.ravel(), "t": t.ravel(), "y": curves.ravel()}))
    ratios = half_width(fit.mean)[::10] / (stats.t.ppf(0.975, 9) * stats.sem(curves))
    assert ratios.mean() == pytest.approx(1, abs=0.03)


def test_a_band_allows_for_components_that_the_model_leaves_out():
    scores = np.random.default_rng(2).standard_normal((30, 2))[TWO_ARMS["id"]]
    frame = TWO_ARMS.assign(y=TWO_ARMS["y"] + 0.7 * (scores * waves(TWO_ARMS["t"], 2)).sum(axis=1))
    columns = np.column_stack([np.arange(30) % 2, np.ones(30)])
    theirs = least_squares(frame["y"].to_numpy().reshape(30, 21), columns, 0 * GRID)
    ours = 2 * half_width(model(L=1, K=10).fit(frame).effects).mean()
    assert ours == pytest.approx(theirs["their width"], rel=0.07)


def test_a_function_of_a_covariate_that_the_scores_could_take_up():
    random, sizes = np.random.default_rng(0), []
    for _ in range(3):
        w, level = random.uniform(-2, 2, 30), random.standard_normal(30)
        level -= np.polyval(np.polyfit(w, level, 7), w)  # so that the sample has the true function
        frame = TWO_ARMS.assign(w=w[TWO_ARMS["id"]], y=lambda f: random.normal(f["t"], 0.3))
        frame["y"] += (0.6 * np.sin(2 * w) + level)[frame["id"]]
        table = fitted("mu(t) + f(w)", frame, "data w; ", simultaneous=True).effects
        sizes.append(judged(table, 0.6 * (np.sin(2 * table["t"].to_numpy()) - np.sin(2 * w).mean()))["size"])
    assert np.mean(sizes) == pytest.approx(1, abs=0.15)


def test_group_means_and_deviations_from_one_mean_agree_with_an_effect():
    effect, frame = fitted("mu(t) + x0 * b(t)", priors="data x0; ").effects, TWO_ARMS.rename(columns={"x0": "arm"})
    for predictor, name in (("mu_j(t)", "mean"), ("mu(t) + g_j(t)", "effects")):
        table = getattr(fitted(predictor, frame, id=["id", "arm"]), name)
        control, treated = table["value"].to_numpy().reshape(2, -1)
        assert treated - control == pytest.approx(effect["value"].to_numpy(), abs=0.05)
        assert half_width(table).mean() < 2 * half_width(effect).mean()  # so the sum of the g_j has not been freed


def test_a_smoothing_variance_that_the_spec_fixes_is_kept():
    value = fitted("mu(t) + x0 * b(t)", priors="data x0; b ~ Spline(1e-6); ").effects["value"]
    assert np.abs(np.diff(value, 2)).max() < 1e-6


def test_a_mean_for_every_curve_stays_penalized_and_says_so():
    fit = fitted("mu_i(t)", TWO_ARMS[: 8 * 21], "mu_i ~ Spline(s, K=3); ", max_sweeps=5)
    assert any("as many means and effects as copies of 'zeta'" in warning for warning in fit.warnings)


@pytest.mark.parametrize("dof", [6, 14])
def test_a_simultaneous_band_is_students_for_one_component_and_near_hotellings_for_two(dof):
    assert simultaneous_stretch(dof, *[stats.norm.ppf(0.975)] * 2) == pytest.approx(stretch(dof), rel=1e-4)
    circle = np.sqrt(stats.chi2.ppf(0.95, 2))
    hotelling = np.sqrt(2 * dof / (dof - 1) * stats.f.ppf(0.95, 2, dof - 1))
    assert circle * simultaneous_stretch(dof, circle, circle) == pytest.approx(hotelling, rel=0.03)


@pytest.mark.parametrize(("name", "shape"), [("DTI", "component"), ("growth", "bump")])
def test_real_curves_in_random_arms(name, shape):
    real("dti.csv")
    run = one_real_run(Arms(name, 40, shape, {"L": 2, "K": 10}), 0)
    assert run["size"] == pytest.approx(run["their size"], abs=0.03)
    assert run["width"] == pytest.approx(run["their width"], rel=0.07)


def test_the_effect_of_case_in_dti_follows_the_subjects_means():
    frame = real("dti.csv").assign(x0=lambda f: f["case"], x1=lambda f: 1.0 * (f["sex"] == "male"))
    fit = model(2, is_nested=True, L=2, K=10).fit(frame, id=["subject", "visit"], time="position", value="cca")
    means, table = frame.pivot_table("cca", "subject", "position").dropna(), fit.effects.query("name == 'beta0'")
    columns = frame.groupby("subject")[["x0", "x1"]].first().assign(one=1).loc[means.index]
    theirs = np.interp(table["t"], means.columns, np.linalg.lstsq(columns, means)[0][0])
    assert ((table["lower"] < theirs) & (theirs < table["upper"])).all()
    assert table["value"].min() < -0.08


def test_each_animal_counts_once_in_photometry():
    frame = real("photometry.csv")
    fit = vmpdsl.load("fosr_mixed", L=1, K=10).fit(frame, id=["animal", "trial"], columns={"x": "cs"}, wide=True)
    differences = frame.drop(columns="trial").groupby(["cs", "animal"]).mean().pipe(lambda f: f.loc[1] - f.loc[0])
    assert fit.converged
    assert half_width(fit.effects).mean() == pytest.approx(stats.t.ppf(0.975, 6) * differences.sem().mean(), rel=0.2)
