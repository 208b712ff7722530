"""Each library model recovers a simulated truth."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special, stats
from sklearn.mixture import GaussianMixture
from support import functions, squared_error

import vmpdsl
from vmpdsl.datasets import simulate

LARGE = simulate(400, seed=2, points=(50, 50))
ETA = LARGE.signal - 2 * np.sin(np.pi * LARGE.data["t"].to_numpy())


def assert_recovers(term, simulation, errors=(0.02, 0.04), scale=1.0, table=None):
    t, psi = functions(term.eigenfunctions if table is None else table)
    for estimate, truth, error in zip(psi, simulation.eigenfunctions(t), errors, strict=False):
        assert squared_error(t, estimate * scale, truth) < error
    assert term.eigenvalues[0] == pytest.approx(scale**2, rel=0.15)


def outlying(random):
    return (
        ETA
        + random.standard_normal(len(ETA))
        + 200 * (random.random(len(ETA)) < 0.02) * random.choice([-1, 1], len(ETA))
    )


RESPONSES = {
    "fpca": lambda random: random.normal(ETA),
    "fpca_binary": lambda random: random.binomial(1, special.expit(ETA)),
    "fpca_poisson": lambda random: random.poisson(np.exp(ETA)),
    "fpca_negbin": lambda random: random.negative_binomial(3, 3 / (3 + np.exp(ETA))),
    "fpca_robust": outlying,
    "fpca_heteroscedastic": lambda random: random.normal(ETA, 0.3 + LARGE.data["id"] % 3),
}


@pytest.mark.parametrize("name", RESPONSES)
def test_fpca_with_each_response(name):
    fit = vmpdsl.load(name).fit(LARGE.data.assign(y=RESPONSES[name](np.random.default_rng(0))))
    assert fit.converged
    assert_recovers(fit, LARGE)
    assert squared_error(fit.mean["t"], fit.mean["value"], np.sin(np.pi * fit.mean["t"])) < 0.02
    if name == "fpca_negbin":
        assert fit.posterior["shape"].mean == pytest.approx(3, rel=0.1)
    if name == "fpca_heteroscedastic":
        assert [np.sqrt(fit.posterior["sigsq_eps"].mean[n::3].mean()) for n in range(3)] == pytest.approx(
            [0.3, 1.3, 2.3], rel=0.06
        )


PROPORTIONS = special.expit(ETA)
# Each has a way to draw it, and its learned parameter's name and true value.
LEARNED = {
    "fpca_gamma": (lambda random: random.gamma(4, np.exp(ETA) / 4), "shape", 4),
    "fpca_beta": (
        lambda random: random.beta(30 * PROPORTIONS, 30 * (1 - PROPORTIONS)).clip(1e-300, 1 - 1e-16),
        "precision",
        30,
    ),
    "fpca_zero_inflated": (lambda random: random.poisson(np.exp(ETA)) * (random.random(len(ETA)) > 0.25), "p", 0.25),
    "fpca_censored": (lambda random: np.maximum(random.normal(ETA), 0), "sigsq_eps", 1),
    "fpca_quantile": (lambda random: random.laplace(ETA, 0.5), "scale", 0.25),
    # On the draw from seed 0, even the estimate that is given the true predictor is over two sds out.
    "fpca_ordinal": (
        lambda _: np.digitize(np.random.default_rng(1).logistic(ETA), [0, 1.5]),
        "cuts",
        np.array([0, 1.5]),
    ),
    "fpca_skew_t": (
        lambda random: (
            ETA + stats.skewnorm.rvs(2, size=len(ETA), random_state=random) / np.sqrt(random.gamma(3, 1 / 3, len(ETA)))
        ),
        "slant",
        2,
    ),
}


@pytest.mark.parametrize("name", LEARNED)
def test_fpca_with_a_learned_parameter(name):
    draw, parameter, truth = LEARNED[name]
    fit = vmpdsl.load(name, L=2, K=10).fit(LARGE.data.assign(y=draw(np.random.default_rng(0)), limit=0))
    assert fit.converged and np.all(
        (fit.posterior[parameter].lower <= truth) & (truth <= fit.posterior[parameter].upper)
    )
    assert_recovers(fit, LARGE)
    assert squared_error(fit.mean["t"], fit.mean["value"], np.sin(np.pi * fit.mean["t"])) < 0.02


def test_binomial_with_trials_from_a_column():
    trials = 1 + np.arange(len(ETA)) % 5
    frame = LARGE.data.assign(n=trials, y=np.random.default_rng(0).binomial(trials, special.expit(ETA)))
    fit = vmpdsl.compile("data n; y_i ~ Binomial(n, logistic(mu(t) + zeta_i @ psi(t)))", L=2).fit(frame)
    assert_recovers(fit, LARGE)
    assert fit.fitted["fitted"].sum() == pytest.approx(frame["y"].sum(), rel=1e-3)


def test_the_jaakkola_jordan_bound_is_lower_and_shrinks():
    frame = LARGE.data.assign(y=RESPONSES["fpca_binary"](np.random.default_rng(0)))[:5000]
    spec = "y_i ~ Bernoulli(logistic(mu(t) + zeta_i @ psi(t)), method={})"
    bound, quadrature = (vmpdsl.compile(spec.format(method), L=2).fit(frame) for method in ("bound", "quadrature"))
    assert bound.elbo[-1] < quadrature.elbo[-1]
    assert 0.75 < bound.eigenvalues[0] / quadrature.eigenvalues[0] < 1


def test_fpca_periodic():
    frame = LARGE.data.assign(y=LARGE.data["y"] - LARGE.mean(LARGE.data["t"]), t=LARGE.data["t"] + LARGE.data.index % 3)
    fit = vmpdsl.load("fpca_periodic", period=1, L=2).fit(frame)
    t, psi = functions(fit.eigenfunctions)
    assert_recovers(fit, LARGE)
    assert np.ptp(t) == pytest.approx(1)
    assert psi[:, 0] == pytest.approx(psi[:, -1])


def test_fpca_multilevel():
    visits, random = simulate(900, seed=1, variances=(0, 0, 0.5, 0.2)), np.random.default_rng(4)
    subjects = simulate(300, seed=2)
    frame = visits.data.assign(subject=visits.data["id"] // 3)
    frame["y"] += np.einsum(
        "nl,ln->n", subjects.scores[frame["subject"]], subjects.eigenfunctions(frame["t"].to_numpy())
    )
    fit = vmpdsl.load("fpca_multilevel", L1=2, L2=2).fit(frame[random.random(len(frame)) < 0.9], id=["subject", "id"])
    t, phi = functions(fit.terms[1].eigenfunctions)
    assert [term.name for term in fit.terms] == ["zeta", "xi"]
    assert_recovers(fit, subjects)
    assert max(squared_error(t, phi[n], visits.eigenfunctions(t)[n + 2]) for n in (0, 1)) < 0.03
    assert fit.terms[1].eigenvalues == pytest.approx([0.5, 0.2], rel=0.15)


def test_fpca_clusters():
    is_second = np.arange(400) % 4 == 0
    frame = LARGE.data.assign(y=LARGE.data["y"] + is_second[LARGE.data["id"]] * 2 * np.cos(6 * np.pi * LARGE.data["t"]))
    fit = vmpdsl.load("fpca_clusters").fit(frame)
    assert fit.constants["L"] == 2 and (fit.classes["class"] == 1 + is_second).all()
    assert fit.posterior["p"].lower[1] < 0.25 < fit.posterior["p"].upper[1]
    assert_recovers(fit, LARGE)
    for number, mean in fit.mean.groupby("class"):
        t = mean["t"].to_numpy()
        assert squared_error(t, mean["value"], LARGE.mean(t) + (number - 1) * 2 * np.cos(6 * np.pi * t)) < 0.04


def test_gaussian_mixture_agrees_with_scikit_learn():
    random = np.random.default_rng(0)
    y = np.concatenate([random.normal(1000, 10, 1500), random.normal(1050, 20, 900), random.normal(950, 5, 600)])
    fit, theirs = (
        vmpdsl.load("gaussian_mixture", G=3).fit({"y": y}),
        GaussianMixture(3, tol=1e-8, random_state=0).fit(y[:, None]),
    )
    order = np.argsort(-theirs.weights_)
    for name, value, truth in (
        ("m", theirs.means_, [1000, 1050, 950]),
        ("v", theirs.covariances_, [100, 400, 25]),
        ("p", theirs.weights_, [0.5, 0.3, 0.2]),
    ):
        own = fit.posterior[name]
        assert (np.abs(own.mean - value.ravel()[order]) < 0.3 * own.sd).all()
        assert (np.abs(own.mean - truth) < 3 * own.sd).all()
    assert fit.classes[["p_1", "p_2", "p_3"]].to_numpy() == pytest.approx(
        theirs.predict_proba(y[:, None])[:, order], abs=0.02
    )


def test_fpca_image():
    def shapes(row, col):
        return np.array([2 * np.sin(np.pi * row) * np.sin(2 * np.pi * col), np.sqrt(2) * np.cos(2 * np.pi * row)])

    random = np.random.default_rng(0)
    ids, row, col = (own.ravel() for own in np.meshgrid(np.arange(200), *[np.linspace(0, 1, 12)] * 2, indexing="ij"))
    scores = random.normal(size=(200, 2)) * [1, 0.5]
    y = random.normal(row * col + (scores[ids].T * shapes(row, col)).sum(axis=0), 0.5)
    fit = vmpdsl.load("fpca_image").fit({"id": ids, "row": row, "col": col, "y": y})
    first = fit.eigenfunctions.query("component == 1")
    truth = shapes(first["t"], first["t2"])[0]
    assert fit.constants["L"] == 2 and len(first) == 51**2
    assert min(((sign * first["value"] - truth) ** 2).mean() for sign in (1, -1)) < 0.01
    assert fit.eigenvalues == pytest.approx(scores.var(axis=0), rel=0.05)
    assert fit.posterior["sigsq_eps"].lower < 0.25 < fit.posterior["sigsq_eps"].upper


def test_fpca_longitudinal():
    visits, random = simulate(900, seed=1, variances=(0, 0, 0.5)), np.random.default_rng(4)
    scores, t = random.standard_normal(300), visits.data["t"].to_numpy()
    frame = visits.data.assign(subject=visits.data["id"] // 3, x=random.normal(size=900)[visits.data["id"]])
    level, drift = visits.eigenfunctions(t)[:2]
    frame["y"] += scores[frame["subject"]] * (0.8 * level + 0.6 * frame["x"] * drift)
    fit = vmpdsl.load("fpca_longitudinal", L1=1, L2=1, K=10).fit(frame, id=["subject", "id"])
    for (_, own), size, n in zip(fit.eigenfunctions.groupby("name", sort=False), (0.8, 0.6), (0, 1), strict=True):
        t = own["t"].to_numpy()
        assert squared_error(t, own["value"].to_numpy(), size * visits.eigenfunctions(t)[n]) < 0.01
    assert [term.eigenvalues[0] for term in fit.terms] == pytest.approx([scores.var(), 0.5], rel=0.15)


def test_sofr_has_its_coefficient_function_and_no_component_for_the_outcomes_noise():
    simulation = simulate(200, seed=1)
    outcome = np.random.default_rng(0).normal(1 + simulation.scores @ [1, -2], 0.5)
    fit = vmpdsl.load("sofr").fit(simulation.data.assign(outcome=outcome[simulation.data["id"]]), simultaneous=True)
    assert fit.constants["L"] == 2 and fit.tests["p_value"].item() < 1e-6
    assert fit.posterior["sigsq_outcome"].lower < 0.25 < fit.posterior["sigsq_outcome"].upper
    assert_recovers(fit, simulation, errors=(0.03,))
    (t, psi), b = functions(fit.eigenfunctions), fit.effects
    assert b["value"].to_numpy() == pytest.approx(fit.posterior["b"].mean @ psi)
    truth = [1, -2] @ simulation.eigenfunctions(t)
    assert ((b["lower_simultaneous"] < truth) & (truth < b["upper_simultaneous"])).all()
    assert (b["upper"] - b["lower"]).median() < 1 and "effect of the curve on outcome" in str(fit)


def test_fpca_multivariate_equals_its_columns_written_out():
    random = np.random.default_rng(0)
    frame = LARGE.data.assign(z=np.where(random.random(len(ETA)) < 0.3, np.nan, random.normal(10 - 2 * ETA, 0.5)))
    fit = vmpdsl.load("fpca_multivariate", L=2, K=10).fit(frame, value=["y", "z"])
    assert_recovers(fit, LARGE, scale=np.sqrt(5), table=fit.eigenfunctions.query("variable == 'y'"))
    assert fit.posterior["sigsq_eps"].labels == ["y", "z"]
    assert fit.posterior["sigsq_eps"].mean == pytest.approx([1, 0.25], rel=0.05)
    spec = "data z; y_i ~ Normal(f(t) + zeta_i @ g(t), s); z_i ~ Normal(h(t) + zeta_i @ k(t), v)"
    written = vmpdsl.compile(spec, L=2, K=10).fit(frame)
    assert written.elbo[-1] == pytest.approx(fit.elbo[-1], abs=1e-5)
    for table in ("mean", "eigenfunctions", "scores", "fitted"):
        pd.testing.assert_frame_equal(getattr(written, table), getattr(fit, table), atol=1e-4, check_dtype=False)


def test_a_mean_for_each_group_equals_the_groups_written_out():
    frame = simulate(60).data.assign(group=lambda f: f["id"] % 2)
    frame = frame.assign(a=1 - frame["group"], b=frame["group"], y=frame["y"] + frame["group"] * frame["t"] ** 2)
    plated = vmpdsl.compile("y_i ~ Normal(mu_j(t) + zeta_i @ psi(t), s)", L=2, K=10).fit(frame, id=["id", "group"])
    written = vmpdsl.compile("data a, b; y_i ~ Normal(a * f(t) + b * g(t) + zeta_i @ psi(t), s)", L=2, K=10).fit(frame)
    assert written.fitted["fitted"].to_numpy() == pytest.approx(plated.fitted["fitted"].to_numpy(), abs=1e-3)
    assert plated.mean["group"].unique().tolist() == [0, 1]


@pytest.mark.parametrize("text", [False, True])
def test_fosr(text):
    level, t = LARGE.data["id"] % 3, LARGE.data["t"]
    frame = LARGE.data.assign(
        x=np.array(["c", "b", "a"])[2 - level] if text else level, y=LARGE.data["y"] + level * t**2
    )
    fit = vmpdsl.load("fosr", L=2).fit(frame)
    assert_recovers(fit, LARGE)
    assert fit.effects["name"].unique().tolist() == (["beta[b]", "beta[c]"] if text else ["beta"])
    levels = np.arange(400) % 3
    columns = np.column_stack([levels == 1, levels == 2] if text else [levels])
    chance = np.linalg.lstsq(sm.add_constant(1.0 * columns), LARGE.scores)[0][1:]  # which no data tell from an effect
    for multiple, (_, effect) in enumerate(fit.effects.groupby("name"), 1):
        t = effect["t"].to_numpy()
        in_sample = multiple * t**2 + chance[multiple - 1] @ LARGE.eigenfunctions(t)
        assert np.trapezoid((effect["value"] - in_sample) ** 2, t) < 0.01


def scatter():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {"t": random.random(1000), "x": random.normal(5, 1, 1000), "noise": random.normal(0, 0.3, 1000)}
    )


def test_spline_regression():
    fit = vmpdsl.load("spline_regression").fit(scatter().assign(y=lambda f: np.sin(7 * f["t"]) + f["noise"]))
    assert fit.mean["value"].to_numpy() == pytest.approx(np.sin(7 * fit.mean["t"]), abs=0.12)
    assert (fit.scores, fit.effects, fit.terms) == (None, None, [])


def test_additive_functions_after_the_first_average_zero():
    frame = scatter().assign(y=lambda f: 10 + np.sin(7 * f["t"]) + np.tanh(f["x"] - 4) + f["noise"])
    fit = vmpdsl.load("additive").fit(frame, columns={"x1": "t", "x2": "x"})
    f, g = (part for _, part in fit.effects.groupby("name"))
    level = np.tanh(frame["x"] - 4).mean()
    assert np.interp(frame["x"], g["t"], g["value"]).mean() == pytest.approx(0, abs=1e-4)
    assert f["value"].to_numpy() == pytest.approx(10 + level + np.sin(7 * f["t"]), abs=0.12)
    assert np.median(np.abs(g["value"] - np.tanh(g["t"] - 4) + level)) < 0.04
    assert (fit.effects["upper"] - fit.effects["lower"]).median() < 0.2


def test_linear_regression_agrees_with_least_squares():
    frame = scatter().assign(y=lambda f: 2 - 3 * f["x"] + f["noise"])
    posterior, theirs = vmpdsl.load("linear_regression").fit(frame).posterior, smf.ols("y ~ x", frame).fit()
    assert [posterior["b0"].mean, posterior["b1"].mean] == pytest.approx(theirs.params.tolist(), rel=1e-7)
    assert [posterior["b0"].sd, posterior["b1"].sd] == pytest.approx(theirs.bse.tolist(), rel=2e-3)


def test_generalized_linear_models_agree_with_statsmodels():
    frame = scatter().assign(y=lambda f: np.random.default_rng(1).negative_binomial(2, 2 / (2 + np.exp(1 + f["t"]))))
    priors = "; a ~ Normal(0, 1e6); b ~ Normal(0, 1e6)"
    poisson, theirs = (
        vmpdsl.compile("y ~ Poisson(exp(a + b * t))" + priors).fit(frame),
        smf.glm("y ~ t", frame, family=sm.families.Poisson()).fit(),
    )
    assert [poisson.posterior[name].mean for name in "ab"] == pytest.approx(theirs.params.tolist(), abs=2e-3)
    alpha = smf.negativebinomial("y ~ t", frame).fit(disp=False).params["alpha"]
    for shape in ("r)", "r); r ~ HalfCauchy(100)", "1 / r); r ~ InvGamma(0.1, 0.1)"):
        learned = vmpdsl.compile(f"y ~ NegBinomial(exp(a + b * t), {shape}{priors}").fit(frame).posterior["r"].mean
        assert learned == pytest.approx(alpha if "/" in shape else 1 / alpha, rel=0.03)


def growth_lines():
    frame, random = simulate(300, points=(4, 9)).data, np.random.default_rng(0)
    effects = random.multivariate_normal([2, -1], [[1, 0.4], [0.4, 2]], 300)[frame["id"]]
    return frame.assign(y=effects[:, 0] + effects[:, 1] * frame["t"] + random.normal(0, 0.5, len(frame)))


def test_linear_mixed_agrees_with_statsmodels():
    frame = growth_lines()
    posterior = vmpdsl.load("linear_mixed").fit(frame).posterior
    theirs = smf.mixedlm("y ~ t", frame, groups="id", re_formula="~t").fit()
    assert [posterior["b0"].mean, posterior["b1"].mean] == pytest.approx(theirs.fe_params.tolist(), abs=2e-3)
    assert posterior["sigsq_eps"].mean == pytest.approx(theirs.scale, rel=0.01)
    assert posterior["Sigma"].mean == pytest.approx(theirs.cov_re.to_numpy(), abs=0.05)
    for n, rows in frame.groupby("id"):  # the best linear predictor, at the variances just checked
        design = np.column_stack([np.ones(len(rows)), rows["t"]])
        marginal = design @ posterior["Sigma"].mean @ design.T + posterior["sigsq_eps"].mean * np.eye(len(rows))
        best = posterior["Sigma"].mean @ design.T @ np.linalg.solve(marginal, rows["y"] - design @ theirs.fe_params)
        assert posterior["u"].mean[n] == pytest.approx(best, abs=0.02)


def test_crossed_random_effects():
    random = np.random.default_rng(0)
    frame = pd.DataFrame([(a, b) for a in range(60) for b in range(40)], columns=["a", "b"])
    u, v = random.normal(0, 2, 60), random.normal(0, 1, 40)
    frame["y"] = 5 + u[frame["a"]] + v[frame["b"]] + random.normal(0, 0.5, len(frame))
    spec = "y_ij ~ Normal(m + u_i + v_j, s); m ~ Normal(0, 1e6); u_i ~ Normal(0, s_u); v_j ~ Normal(0, s_v)"
    fit = vmpdsl.compile(spec).fit(frame, id=["a", "b"])
    assert fit.converged and fit.sweeps < 30
    assert fit.posterior["m"].mean == pytest.approx(frame["y"].mean(), abs=1e-4)
    assert fit.posterior["v"].mean == pytest.approx(v - v.mean(), abs=0.2)
