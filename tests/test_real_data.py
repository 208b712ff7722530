"""Published figures, the authors' own results, and convergence on the data made for each model."""

import numpy as np
import pytest
from support import SHARED, WEATHER, functions, is_finite, real, shared, squared_error

import vmpdsl
from vmpdsl.datasets import simulate

GROWTH = {"id": "subject", "time": "age", "value": "height"}


@pytest.mark.parametrize(
    ("name", "roles", "length", "shares", "noise"),
    [
        ("canadian_weather.csv", WEATHER, 4, [89.1, 8.5, 1.9, 0.5], "0.857"),
        ("us_temperature.csv", {**WEATHER, "id": "state"}, 4, [90.2, 8.3, 1.1, 0.4], "0.840"),
        ("growth.csv", GROWTH, 3, [83.5, 13.8, 2.8], "1.183"),
        ("cd4.csv", {"id": "subject", "time": "month", "value": "cd4"}, 2, None, "212.8"),
    ],
)
def test_the_papers_model_gives_the_known_figures(name, roles, length, shares, noise):
    fit = vmpdsl.load("fpca", L=length, K=10).fit(real(name), **roles)
    assert fit.converged
    assert np.sqrt(fit.posterior["sigsq_eps"].mean) == pytest.approx(float(noise), rel=1e-3)
    if shares:
        assert 100 * fit.score_variances / fit.score_variances.sum() == pytest.approx(shares, abs=0.06)


def test_the_authors_own_results():
    fit = vmpdsl.load("fpca", L=3, K=10).fit(real("reference/data.csv"))
    theirs, scores = real("reference/functions.csv"), real("reference/scores.csv")
    t, psi = functions(fit.eigenfunctions)
    assert fit.score_variances[:2] == pytest.approx([1.40081, 0.23930], rel=5e-3)
    assert squared_error(t, fit.mean["value"], np.interp(t, theirs["t"], theirs["mu"])) < 1e-4
    for n in (1, 2):
        assert squared_error(t, psi[n - 1], np.interp(t, theirs["t"], theirs[f"psi{n}"])) < 2e-5
        assert min(np.abs(sign * fit.scores[f"score_{n}"] - scores[f"zeta{n}"]).max() for sign in (1, -1)) < 0.01


def test_three_ways_to_write_the_papers_model_give_one_fit():
    fits = [
        vmpdsl.load(shared(f"specs/{name}.vmp"), L=4, K=10).fit(real("canadian_weather.csv"), **WEATHER)
        for name in ("card", "paper", "parts")
    ]
    for fit in fits[1:]:
        assert fit.fitted["fitted"].to_numpy() == pytest.approx(fits[0].fitted["fitted"].to_numpy(), abs=1e-4)
        assert fit.eigenvalues == pytest.approx(fits[0].eigenvalues, rel=1e-5)


@pytest.mark.parametrize(
    ("model", "name", "roles"),
    [
        ("fpca_multilevel", "dti.csv", {"id": ["subject", "visit"], "time": "position", "value": "cca"}),
        ("fpca_multivariate", "gait.csv", {"id": "subject", "time": "time", "value": ["hip", "knee"]}),
        ("fpca_binary", "nhanes_activity.csv", {"id": "subject", "time": "minute", "value": "active"}),
        ("fpca_poisson", "medfly.csv", {"id": "fly", "time": "day", "value": "eggs"}),
        ("fpca_negbin", "medfly.csv", {"id": "fly", "time": "day", "value": "eggs"}),
        ("fosr", "growth.csv", {**GROWTH, "columns": {"x": "sex"}}),
        ("fosr", "canadian_weather.csv", {**WEATHER, "columns": {"x": "region"}}),
        ("fpca_periodic", "canadian_weather.csv", WEATHER),
    ],
)
@pytest.mark.filterwarnings("ignore::vmpdsl.FitWarning")
def test_each_model_converges_on_its_data(model, name, roles):
    fit = vmpdsl.load(model, L=3, K=10).fit(real(name), **roles, max_sweeps=250)
    fitted = fit.fitted.dropna()
    assert fit.converged and is_finite(fit)
    assert np.corrcoef(fitted.iloc[:, -4], fitted["fitted"])[0, 1] > 0.55


@pytest.mark.parametrize("path", sorted(SHARED.glob("specs/*.vmp")), ids=lambda path: path.stem)
def test_every_given_spec_runs_as_written(path):
    frame = simulate(40).data
    frame = frame.assign(
        x=frame["id"] % 3, x1=frame["t"], x2=frame["id"], visit=frame.index % 2, hip=frame["y"], knee=frame["y"] ** 2
    )
    values = {"binary": frame["y"] > 2, "counts": frame["y"].round().clip(0), "own_conjugate": frame["y"].abs()}
    frame = frame.assign(y=values.get(path.stem, frame["y"]), t=frame["t"] * (365 if path.stem == "periodic" else 1))
    fit = vmpdsl.load(path).fit(frame, id=["id", "visit"] if path.stem.startswith("multi") else None)
    assert fit.converged and is_finite(fit)


@pytest.mark.parametrize(("name", "outcome", "error"), [("tecator.csv", "fat", 2.8), ("gasoline.csv", "octane", 0.3)])
def test_an_outcome_is_predicted_from_a_spectrum_at_the_defaults(name, outcome, error):
    table = real(name).melt(["sample", "split", outcome], var_name="t", value_name="y").astype({"t": float})
    train, test = (table[table["split"] == own] for own in ("train", "test"))
    fit = vmpdsl.load("sofr").fit(train, id="sample", columns={"outcome": outcome})
    found = (
        fit.predict(test.assign(**{outcome: np.nan})).fitted.query("variable == @outcome").groupby("sample")["fitted"]
    )
    assert np.sqrt(((found.first() - test.groupby("sample")[outcome].first()) ** 2).mean()) < error
