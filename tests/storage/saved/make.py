"""Saves a small fit of every kind, for later versions to open.

Run it once for each release, with that release's code on the path:

    PYTHONPATH=path/to/the/release python tests/storage/saved/make.py

It writes one archive, named for the release, with a folder for each kind. That holds `fit/` as `Fit.save` wrote
it, a few new curves in `new.parquet`, `predicted/` as `Prediction.save` wrote it for them, and seeded `draws.json`.
"""

import contextlib
import json
import tarfile
import tempfile
import warnings
from pathlib import Path

import dask.dataframe
import distributed
import numpy as np
import pandas as pd

import vmpdsl
from vmpdsl import library
from vmpdsl.datasets import simulate

CURVES, NEW_CURVES, SIZES = 24, 4, {"L": 2, "K": 4}
SPECS = {
    "own_density": """
        density Gumbel(x | m, b) = -(x - m) / b - exp(-(x - m) / b) - log(b)
        y_i ~ Gumbel(mu(t) + zeta_i @ psi(t), 1)""",
    "own_conjugate": """
        density Rayleigh(x | v) = log(x) - log(v) - x^2 / (2 * v)
        y ~ Rayleigh(v)
        v ~ InvChiSq(3, 2)""",
    "beta_bernoulli": "y ~ Bernoulli(p); p ~ Beta(1, 1)",
    "gamma_poisson": "y_i ~ Poisson(rate_i); rate_i ~ Gamma(2, b); b ~ Gamma(1, 1)",
    "two_families": """
        data z, count
        z_i ~ Normal(mu_z(t) + zeta_i @ psi_z(t), sigsq)
        count_i ~ Poisson(exp(mu_count(t) + zeta_i @ psi_count(t)))
        zeta_i[1:L] ~ Normal(0, 1)""",
    "group_means": "y_ij ~ Normal(mu_j(t) + zeta_i @ psi(t), sigsq)",
    "bounded": "y_i ~ Bernoulli(logistic(mu(t) + zeta_i @ psi(t)), method=bound)",
    "paper": """
        y_i ~ FPCGaussianLik(nu, zeta_i, sigsq_eps)
        zeta_i[1:L] ~ Normal(0, 1)
        nu ~ FPCGaussianPen(sigsq_mu, sigsq_psi[1:L])""",
}


def curves():
    """A long table with a column for every kind of response and covariate. The last curves are the new ones."""
    simulation = simulate(CURVES + NEW_CURVES, points=(8, 10), variances=(1.0, 0.5), noise=0.4)
    frame, signal, random = simulation.data, simulation.signal, np.random.default_rng(1)
    subject = frame["id"] // 2
    frame = frame.assign(
        subject=subject,
        arm=np.array(["low", "high", "placebo"])[frame["id"] % 3],
        dose=np.sin(frame["id"]),
        z=random.normal(signal * frame["t"], 0.5),
        nested=frame["y"] + 2 * random.standard_normal(len(frame))[subject],
        event=1.0 * (random.normal(3 * signal) > 6),
        count=1.0 * random.poisson(np.exp(signal / 2) * random.gamma(5, 1 / 5, len(frame))),
        speed=random.rayleigh(2, len(frame)),
    )
    values = ["y", "z", "nested", "event", "count", "speed"]
    frame.loc[::17, values] = np.nan
    return frame


def wide_curves():
    grid, simulation = np.linspace(0, 1, 9), simulate(CURVES + NEW_CURVES)
    signal = simulation.mean(grid) + simulation.scores @ simulation.eigenfunctions(grid)
    frame = pd.DataFrame(np.random.default_rng(2).normal(signal, 0.3), columns=[f"day_{n}" for n in range(9)])
    frame.iloc[::5, 3] = np.nan
    return frame.rename_axis("id").reset_index()


def kinds():
    """For each: the model, its table, and the options of its fit."""
    frame, fpca = curves(), vmpdsl.load("fpca", **SIZES)
    options = {
        "additive": {"columns": {"x1": "t", "x2": "dose"}},
        "fosr": {"columns": {"x": "dose"}},
        "fpca_binary": {"value": "event"},
        "fpca_multilevel": {"id": ["subject", "id"], "value": "nested"},
        "fpca_multivariate": {"value": ["y", "z"]},
        "fpca_negbin": {"value": "count"},
        "fpca_poisson": {"value": "count"},
        "linear_regression": {"columns": {"x": "dose"}},
        "own_conjugate": {"value": "speed"},
        "beta_bernoulli": {"value": "event"},
        "gamma_poisson": {"value": "count"},
        "group_means": {"id": ["id", "arm"]},
        "bounded": {"value": "event"},
    }
    models = {name: vmpdsl.load(name, **SIZES) for name in library.models()}
    models |= {name: vmpdsl.compile(text, **SIZES) for name, text in SPECS.items()}
    found = {name: (model, frame, options.get(name, {})) for name, model in models.items()}
    moments = pd.Timestamp("2021-03-20", tz="Europe/Berlin") + pd.to_timedelta((frame["t"] * 20_000).round(), "min")
    return found | {
        "text_covariate": (models["fosr"], frame, {"columns": {"x": "arm"}}),
        "zoned_dates": (fpca, frame.assign(t=moments), {}),
        "wide": (fpca, wide_curves(), {"wide": True}),
        "chosen_sizes": (vmpdsl.load("fpca"), frame, {"simultaneous": True}),
        "mean_field": (fpca, frame, {"intervals": "mean-field", "plain": True, "max_sweeps": 20}),
        "cluster": (fpca, frame, {}),
    }


def keep(model, frame, options, folder):
    old, new = frame[frame["id"] < CURVES], frame[frame["id"] >= CURVES].reset_index(drop=True)
    on_cluster = folder.name == "cluster"
    with (
        distributed.Client(n_workers=1, host="127.0.0.1", dashboard_address=None)
        if on_cluster
        else contextlib.nullcontext()
    ):
        fit = model.fit(dask.dataframe.from_pandas(old, 2) if on_cluster else old, **options)
        fit.save(folder / "fit", report=False)
    new.to_parquet(folder / "new.parquet")
    fit.predict(new).save(folder / "predicted")
    draws = {key: values.reshape(2, -1)[:, ::50].tolist() for key, values in fit.draws(2).items()}
    (folder / "draws.json").write_text(json.dumps(draws))


if __name__ == "__main__":
    warnings.simplefilter("ignore", vmpdsl.FitWarning)
    target = Path(__file__).with_name(f"{vmpdsl.__version__}.tar.xz")
    with tempfile.TemporaryDirectory() as scratch, tarfile.open(target, "x:xz") as archive:
        for kind, parts in kinds().items():
            keep(*parts, Path(scratch, kind))
            archive.add(Path(scratch, kind), kind)
