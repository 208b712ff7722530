"""What belongs with the scores follows them, and what the data do not identify says so."""

import numpy as np
import pandas as pd
import pytest
from support import functions, sparse_curves, squared_error, waves

import vmpdsl

SCORES, FRAME = sparse_curves()
X = np.random.default_rng(5).normal(1, 1, 150)
SHIFTED = FRAME.assign(x=X[FRAME["id"]], y=FRAME["y"] + X[FRAME["id"]] * ([0.8, -0.4] @ waves(FRAME["t"])))


def fpca(prior, frame=FRAME, **naming):
    return vmpdsl.compile(f"K = 8; y_i ~ Normal(mu(t) + zeta_i @ psi(t), sigsq); {prior}").fit(frame, **naming)


@pytest.mark.parametrize(
    ("prior", "variances"),
    [
        ("zeta_i[1:2] ~ Normal(0, v[1:2])", lambda own: own["v"]),
        ("zeta_i[1:2] ~ Normal(0, [a, b])", lambda own: np.array([own["a"], own["b"]])),
        ("zeta_i[1:2] ~ Normal(0, S); S ~ HuangWand(A)", lambda own: own["S"].diagonal()),
    ],
)
def test_learned_variances_are_those_of_the_reported_scores(prior, variances):
    fit = fpca(prior)
    means = variances({name: own.mean for name, own in fit.posterior.items()})
    assert means == pytest.approx(fit.eigenvalues, rel=0.08)
    assert variances({name: own.sd for name, own in fit.posterior.items()}) == pytest.approx(
        means * np.sqrt(2 / 150), rel=0.1
    )
    assert variances({name: own.mean(axis=0) for name, own in fit.draws().items()}) == pytest.approx(means, rel=0.03)


@pytest.mark.parametrize("origin", [0, 2000])
def test_coefficients_of_the_scores_are_those_of_the_reported_scores(origin):
    prior = "data x; zeta_i[1:2] ~ Normal(x * gamma, 1); gamma[1:2] ~ Normal(0, 100)"
    fit = fpca(prior, SHIFTED.assign(x=SHIFTED["x"] + origin))
    gamma, (t, psi) = fit.posterior["gamma"], functions(fit.eigenfunctions)
    assert gamma.mean == pytest.approx(np.polyfit(X, fit.scores[["score_1", "score_2"]], 1)[0], rel=1e-2)
    assert np.std(gamma.mean @ psi - [0.8, -0.4] @ waves(t)) < 0.15
    assert gamma.sd == pytest.approx([0.08, 0.04], rel=0.3)  # the spread of 60 replications
    at_zero = np.polyfit(X, SCORES, 1)[1] @ waves(t)  # the true mean is 0, and this is the sample's
    assert np.std(fit.mean["value"] + origin * gamma.mean @ psi - at_zero) < np.std(at_zero) / 2
    assert "The mean is taken where 'x' is 0" in str(fit)


def test_group_means_of_the_scores_are_those_of_the_reported_scores():
    frame = FRAME.assign(arm=FRAME["id"] % 3, y=FRAME["y"] + FRAME["id"] % 3 * waves(FRAME["t"])[0])
    spec = "y_ij ~ Normal(mu(t) + zeta_ij @ psi(t), s); zeta_ij[1:2] ~ Normal(m_j, 1); m_j[1:2] ~ Normal(0, 100)"
    fit = vmpdsl.compile(spec).fit(frame, id=["id", "arm"])
    means = fit.scores.groupby("arm")[["score_1", "score_2"]].mean().to_numpy()
    assert fit.posterior["m"].mean == pytest.approx(means, abs=0.01)
    assert fit.posterior["m"].sd[:, 0] == pytest.approx(np.sqrt(2 / 3 / 50), rel=0.2)
    assert (fit.mean["upper"] - fit.mean["lower"]).max() < 0.7


@pytest.mark.parametrize(
    "prior",
    [
        "data x; zeta_i[1:2] ~ Normal([x * g, 0], 1); g ~ Normal(0, 100)",
        "zeta_i[1:2] ~ Normal(g, 1); g[1:2] ~ Normal(0, 100)",
        "data x; zeta_i[1:2] ~ Normal(0, 1); x_i ~ Normal(g * zeta_i[1], v); g ~ Normal(0, 100)",
    ],
)
def test_what_cannot_follow_the_scores_is_not_a_tight_number(prior):
    fit = fpca(prior, SHIFTED)
    assert np.isinf(fit.posterior["g"].sd).all() and np.isnan(fit.draws(5)["g"]).all()
    assert any("'g'" in text and "infinite" in text for text in fit.warnings)


def test_factor_loadings_give_the_covariance_and_have_sds_of_their_own_size():
    random, names = np.random.default_rng(0), list("abcdefgh")
    loadings = random.normal(size=(8, 2)) * [1, 0.5]
    values = random.normal(size=(300, 2)) @ loadings.T + 0.5 * random.normal(size=(300, 8))
    spec = "y_ij ~ Normal(m_j + z_i @ w_j, s_j); z_i[1:2] ~ Normal(0, 1)"
    model = vmpdsl.compile(f"{spec}; w_j[1:2] ~ Normal(0, A_w^2); m_j ~ Normal(0, A_m^2)")
    frame = pd.DataFrame(values, columns=names).assign(id=range(300))
    fit = model.fit(frame, value=names)
    w, z, m, s = (fit.posterior[name] for name in "wzms")
    assert w.mean @ w.mean.T + np.diag(s.mean) == pytest.approx(np.cov(values.T), abs=0.1)
    assert (w.sd < 0.2 * values.std(axis=0)[:, None]).all() and (w.sd > 0.5 / np.sqrt(300) / 2).all()
    assert (m.mean + z.mean @ w.mean.T).T.ravel() == pytest.approx(fit.fitted["fitted"], abs=0.05)
    rescaled = model.fit(frame.assign(c=1000 * frame["c"]), value=names).posterior["w"].mean
    assert rescaled / np.where(np.array(names) == "c", 1000, 1)[:, None] == pytest.approx(w.mean, abs=1e-3)


@pytest.mark.parametrize("b", [lambda a: 2 * a, lambda a: 1 - a, lambda a: np.where(a, "north", "south")])
def test_confounded_covariates_are_named_and_their_bands_are_wide(b):
    frame = FRAME.assign(arm=FRAME["id"] % 2, y=FRAME["y"] + 3 * (FRAME["id"] % 2))
    model = vmpdsl.compile("data a, b; y_i ~ Normal(mu(t) + a * f(t) + b * g(t) + z_i @ psi(t), s)", L=2, K=6)
    fit = model.fit(frame.assign(site=b(frame["arm"])), columns={"a": "arm", "b": "site"})
    assert any("'arm' and 'site' are confounded" in text for text in fit.warnings)
    assert (fit.effects["upper"] - fit.effects["lower"]).min() > 30
    assert not model.fit(frame.assign(b=frame["id"] % 3), columns={"a": "arm"}).warnings


@pytest.mark.parametrize(
    "spec",
    [
        "y ~ Normal(f(x) + g(z), s)",
        "y ~ Normal(a + b * x + c * z, s); a ~ Normal(0, 1); b ~ Normal(0, 1); c ~ Normal(0, 1)",
        "y_i ~ Normal(u_i, s); u_i ~ Normal(b * x + c * z, v); b ~ Normal(0, 100); c ~ Normal(0, 100)",
    ],
)
def test_confounding_is_found_in_any_sum(spec):
    model = vmpdsl.compile(f"data x, z; {spec}")
    assert any("'x' and 'z' are confounded" in text for text in model.fit(SHIFTED.assign(z=-3 * SHIFTED["x"])).warnings)
    assert not any("confounded" in text for text in model.fit(SHIFTED.assign(z=SHIFTED["x"] ** 2)).warnings)


@pytest.mark.parametrize(
    ("spec", "ids"),
    [
        ("y_ij ~ Normal(mu_j(t) + zeta_i @ psi_j(t), s)", ["id", "group"]),
        ("data a; y_i ~ Normal(mu(t) + a * zeta_i @ psi(t) + (1 - a) * zeta_i @ phi(t), s)", "id"),
    ],
)
def test_groups_with_their_own_eigenfunctions_each_get_them_in_order(spec, ids):
    _, frame = sparse_curves(160, 15)
    fit = vmpdsl.compile(spec, L=2).fit(frame.assign(group=frame["id"] % 2, a=frame["id"] % 2), id=ids)
    assert fit.posterior["s"].mean == pytest.approx(0.09, rel=0.06)
    table = fit.eigenfunctions
    for (component, _), own in table.groupby(["component", table.columns[-1]]):
        t, value = own["t"].to_numpy(), own["value"].to_numpy()
        assert squared_error(t, value / np.sqrt(np.trapezoid(value**2, t)), waves(t)[component - 1]) < 0.05
        assert (own["upper"] - own["lower"]).mean() < 0.5


def test_learned_precisions_are_those_of_the_reported_scores():
    fit = fpca("zeta_i[1:2] ~ Normal(0, 1 / tau[1:2]); tau[1:2] ~ Gamma(1, 0.1)")
    tau, draws = fit.posterior["tau"], fit.draws(4000)["tau"]
    assert 1 / tau.mean == pytest.approx(fit.eigenvalues, rel=0.08)
    assert [tau.mean, tau.sd] == pytest.approx(np.array([draws.mean(axis=0), draws.std(axis=0)]), rel=0.05)
