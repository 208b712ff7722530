"""The results beside NUTS's and FDApy's."""

import numpy as np
import pandas as pd

import vmpdsl
from benchmarks import peers
from benchmarks.timing import ROOT
from vmpdsl.bases.splines import SplineBasis
from vmpdsl.datasets import simulate


def _sampled(frame, basis, draws):
    """The same model by NUTS: draws of the coefficients (1 + L, P) and of the scores."""
    import jax
    import jax.numpy as jnp
    import numpyro
    from numpyro import distributions as d
    from numpyro.infer import MCMC, NUTS, init_to_value

    design, ids, y = basis.design(frame["t"].to_numpy()), frame["id"].to_numpy(), frame["y"].to_numpy()

    def model():
        sds = numpyro.sample("sds", d.HalfCauchy(1e5 * y.std() * jnp.ones(4)))
        line = numpyro.sample("line", d.Normal(jnp.zeros((3, 2)).at[0, 0].set(y.mean()), 100 * y.std()))
        bends = numpyro.sample("bends", d.Normal(jnp.zeros((3, 10)), sds[:3, None]))
        scores = numpyro.sample("scores", d.Normal(jnp.zeros((ids.max() + 1, 2))))
        curves = design @ jnp.hstack([line, bends]).T
        numpyro.sample("y", d.Normal(curves[:, 0] + (curves[:, 1:] * scores[ids]).sum(axis=1), sds[3]), obs=y)

    first = init_to_value(values={"sds": jnp.array([10.0, 10, 10, 1])})
    sampler = MCMC(
        NUTS(model, max_tree_depth=8, init_strategy=first), num_warmup=700, num_samples=draws, progress_bar=False
    )
    sampler.run(jax.random.PRNGKey(0))
    found = sampler.get_samples()
    return np.concatenate([found["line"], found["bends"]], axis=2).astype(float), np.asarray(
        found["scores"], dtype=float
    )


def nuts(runs, folder):
    """Each draw is orthogonalized as the population's curves are: by the eigenfunctions of V Vᵀ."""
    frame = simulate(100).data
    fit, basis = vmpdsl.load("fpca", L=2, K=10).fit(frame), SplineBasis.at_quantiles(frame["t"].to_numpy(), 10)
    coefficients, scores = _sampled(frame, basis, 1500)
    t = fit.mean["t"].to_numpy()
    functions, root = coefficients @ basis.design(t).T, np.sqrt(np.gradient(t) * np.r_[0.5, np.ones(199), 0.5])
    psi = np.linalg.svd(functions[:, 1:] * root, full_matrices=False)[2] / root
    tables = {"μ": fit.mean, **{f"ψ{n}": table for n, table in fit.eigenfunctions.groupby("component")}}
    rows = [["function", "integrated squared distance between the means", "our band's width over NUTS's"]]
    for (name, table), draws in zip(tables.items(), [functions[:, 0], *psi.swapaxes(0, 1)], strict=True):
        draws = draws * np.sign(draws @ table["value"].to_numpy())[:, None]
        ratio = (table["upper"] - table["lower"]).mean() / np.ptp(
            np.quantile(draws, [0.025, 0.975], axis=0), axis=0
        ).mean()
        rows.append([name, f"{np.trapezoid((draws.mean(axis=0) - table['value']) ** 2, t):.1e}", f"{ratio:.2f}"])
    at_rows, ids = coefficients @ basis.design(frame["t"].to_numpy()).T, frame["id"].to_numpy()
    curves = at_rows[:, 0] + np.einsum("dlr,drl->dr", at_rows[:, 1:], scores[:, ids])
    ratio = (fit.fitted["upper"] - fit.fitted["lower"]).mean() / np.ptp(
        np.quantile(curves, [0.025, 0.975], axis=0), axis=0
    ).mean()
    return [*rows, ["curves", f"{((curves.mean(axis=0) - fit.fitted['fitted']) ** 2).mean():.1e}", f"{ratio:.2f}"]]


def fdapy(runs, folder):
    rows, model = [["data", "measure", "vmpdsl", "FDApy"]], vmpdsl.load("fpca", L=2, K=10)
    for name, curves, points in (("n = 100, 20 to 30 points", 100, (20, 30)), ("n = 200, 3 to 8 points", 200, (3, 8))):
        errors = []
        for truth in (simulate(curves, seed, points) for seed in range(max(1, runs // 10))):
            frame = peers.rounded(truth.data)
            theirs = peers.fdapy(frame, 2)
            errors.append(
                [
                    peers.our_errors(model.fit(frame), truth),
                    peers.squared_errors(theirs["t"], theirs["mean"], theirs["functions"], truth),
                ]
            )
        medians = [", ".join(f"{error:.3f}" for error in own) for own in np.median(errors, axis=0)]
        rows.append([name, f"median ISE of μ, ψ₁, ψ₂ in {len(errors)} runs", *medians])
    if (path := ROOT.parent / "shared/data/cd4.csv").exists():
        frame = pd.read_csv(path).set_axis(["id", "t", "y"], axis=1)
        frame["id"] = np.unique(frame["id"], return_inverse=True)[1]
        held = frame.groupby("id").filter(lambda curve: len(curve) > 2).groupby("id").sample(1, random_state=0)
        theirs = peers.fdapy(frame.drop(held.index).astype(float), 3)
        curves = theirs["mean"] + theirs["scores"] @ theirs["functions"]
        guesses = [np.interp(row.t, theirs["t"], curves[row.id]) for row in held.itertuples()]
        ours = (
            vmpdsl.load("fpca", L=3, K=10)
            .fit(frame.assign(y=frame["y"].mask(frame.index.isin(held.index))))
            .fitted["fitted"][held.index]
        )
        rows.append(
            [
                "CD4, L = 3",
                f"RMS error at {len(held)} held-out values",
                *(f"{np.sqrt(((held['y'] - own) ** 2).mean()):.0f}" for own in (ours, guesses)),
            ]
        )
    return rows
