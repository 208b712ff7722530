"""The posterior of variances and of all that depends on them, beside exact answers; and the eigenvalues' coverage."""

import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import vmpdsl
from benchmarks.coverage import Design, draw
from benchmarks.sampler import (
    VAGUE,
    Effect,
    MixedModel,
    half_t,
    huang_wand,
    intercept_beside_component,
    inverse_gamma,
    inverse_wishart,
)
from benchmarks.timing import ROOT
from vmpdsl.bases.splines import SplineBasis

FIRST_SEED = 5000  # none from here on was used in working out the method
LINE = f"data x; b0 ~ Normal(0, {VAGUE}); b1 ~ Normal(0, {VAGUE})"


@dataclass
class Case:
    spec: str
    frame: pd.DataFrame
    exact: Any  # from a number of steps to draws by name
    ids: list[str] = field(default_factory=lambda: ["i"])
    precisions: tuple[str, ...] = ()  # the variances whose reciprocals the spec has


def _table(random, first, second=1, repeats=1, present=1.0):
    frame = pd.DataFrame(list(np.ndindex(first, second, repeats)), columns=["i", "j", "repeat"])
    frame = frame[(random.random(len(frame)) < present) | (frame["repeat"] == 0)].reset_index(drop=True)
    return frame.assign(x=random.normal(size=len(frame)) + random.normal(size=first)[frame["i"]])


def _members(codes):
    return np.eye(np.max(codes) + 1)[codes][..., None]


def _mixed(frame, effects, **response):
    return MixedModel(
        frame["y"].to_numpy(float), {"b0": np.ones(len(frame)), "b1": frame["x"]}, effects, **response
    ).draws


def _signal(random, frame, *effects):
    """A line in x, and for each pair of codes and an sd, a random intercept."""
    return 0.5 + 0.5 * frame["x"] + sum(sd * random.normal(size=codes.max() + 1)[codes] for codes, sd in effects)


def intercepts(random, groups, size, sd, prior="HalfCauchy(5)", exact=None):
    frame = _table(random, groups, 1, size, 0.8)
    frame["y"] = random.normal(_signal(random, frame, (frame["i"], sd)))
    exact, is_gamma = exact or half_t(5), prior.startswith("Gamma")
    v, s = ("1 / v", "1 / s") if is_gamma else ("v", "s")
    spec = f"{LINE}; y_i ~ Normal(b0 + b1 * x + u_i, {s}); u_i ~ Normal(0, {v}); v ~ {prior}; s ~ {prior}"
    draws = _mixed(frame, [Effect("u", "v", _members(frame["i"]), exact)], noise=exact)
    return Case(spec, frame, draws, precisions=("v", "s") * is_gamma)


def two_factors(random, first, second, is_crossed, repeats=2, response="Normal"):
    frame = _table(random, first, second, repeats, 0.7)
    inner, index = (frame["j"], "j") if is_crossed else (frame["i"] * second + frame["j"], "ij")
    left, options = _respond(random, frame, _signal(random, frame, (frame["i"], 0.7), (inner, 0.5)), response)
    spec = (
        f"{LINE}; eta_ij = b0 + b1 * x + u_i + w_{index}; y_ij ~ {left.format('eta_ij')}; u_i ~ Normal(0, v);"
        f" w_{index} ~ Normal(0, r); v ~ HalfT(3, 2); r ~ HalfT(3, 2)"
    )
    effects = [Effect("u", "v", _members(frame["i"]), half_t(2, 3)), Effect("w", "r", _members(inner), half_t(2, 3))]
    return Case(spec, frame, _mixed(frame, effects, **options), ["i", "j"])


def _respond(random, frame, eta, response):
    """Adds the data to the frame. Gives their distribution in the spec, and the sampler's options."""
    if response == "Normal":
        frame["y"] = random.normal(eta)
        return "Normal({}, s); s ~ HalfCauchy(5)", {"noise": half_t(5)}
    if response == "Poisson":
        frame["y"] = random.poisson(np.exp(eta))
        return "Poisson(exp({}))", {}
    trials = 1 if response == "Bernoulli" else 10
    frame["y"] = random.binomial(trials, 1 / (1 + np.exp(-eta)))
    return f"Binomial({trials}, logistic({{}}))", {"trials": trials}


def counts(random, groups, size, sd, response):
    frame = _table(random, groups, 1, size)
    left, options = _respond(random, frame, _signal(random, frame, (frame["i"], sd)), response)
    spec = f"{LINE}; y_i ~ {left.format('b0 + b1 * x + u_i')}; u_i ~ Normal(0, v); v ~ HalfCauchy(2)"
    return Case(spec, frame, _mixed(frame, [Effect("u", "v", _members(frame["i"]), half_t(2))], **options))


def slopes(random, groups, sd, prior, exact):
    frame = _table(random, groups, 1, 6).assign(x=lambda own: own["repeat"] / 2.5 - 1)
    frame["y"] = random.normal(
        _signal(random, frame, (frame["i"], 1)) + sd * random.normal(size=groups)[frame["i"]] * frame["x"]
    )
    spec = (
        f"{LINE}; y_i ~ Normal(b0 + b1 * x + u_i @ [1, x], s); u_i[1:2] ~ Normal(0, V); V ~ {prior}; s ~ HalfCauchy(5)"
    )
    columns = _members(frame["i"]) * np.column_stack([np.ones(len(frame)), frame["x"]])[:, None]
    return Case(spec, frame, _mixed(frame, [Effect("u", "V", columns, exact)], noise=half_t(5)))


def own_noise(random, groups, size):
    frame = _table(random, groups, 1, size)
    frame["y"] = random.normal(
        _signal(random, frame, (frame["i"], 1)), np.exp(0.4 * random.normal(size=groups))[frame["i"]]
    )
    spec = f"{LINE}; y_i ~ Normal(b0 + b1 * x + u_i, s_i); u_i ~ Normal(0, v); v ~ HalfCauchy(5); s_i ~ InvGamma(2, 2)"
    effect = Effect("u", "v", _members(frame["i"]), half_t(5))
    return Case(spec, frame, _mixed(frame, [effect], noise=inverse_gamma(2, 2), noise_groups=frame["i"].to_numpy()))


def _basis(t):
    return SplineBasis.at_quantiles(t, 8, None).design(t)


def spline(random, rows, height):
    t = np.sort(random.random(rows))
    frame, basis = pd.DataFrame({"t": t, "y": random.normal(height * np.sin(2 * np.pi * t), 0.5)}), _basis(t)
    effect = Effect("bends", "v", basis[:, 2:, None], half_t(100))
    model = MixedModel(frame["y"].to_numpy(), {"level": basis[:, 0], "slope": basis[:, 1]}, [effect], half_t(5))
    return Case(
        "y ~ Normal(f(t), s); f ~ Spline(v, K=8); v ~ HalfCauchy(100); s ~ HalfCauchy(5)", frame, model.draws, []
    )


def beside_component(random, curves, sd):
    t = np.linspace(0, 1, 12)
    y = np.sin(np.pi * t) + random.normal(size=(curves, 2)) @ [sd + 0 * t, 0.5 + np.sqrt(2) * np.sin(2 * np.pi * t)]
    y = random.normal(y, 0.5)
    frame = pd.DataFrame({"i": np.repeat(np.arange(curves), len(t)), "t": np.tile(t, curves), "y": y.ravel()})
    spec = (
        "L = 1; K = 8; y_i ~ Normal(mu(t) + u_i + zeta_i @ psi(t), s); u_i ~ Normal(0, v); v ~ HalfCauchy(100);"
        " s ~ HalfCauchy(100)"
    )
    return Case(spec, frame, lambda steps: intercept_beside_component(y, _basis(t), 8 * steps, 100))


CASES = {
    "5 groups": partial(intercepts, groups=5, size=6, sd=1),
    "40 groups of 3": partial(intercepts, groups=40, size=3, sd=0.7),
    "12 groups, no variance": partial(intercepts, groups=12, size=5, sd=0),
    "8 groups, Gamma(0.01, 0.01) precisions": partial(
        intercepts, groups=8, size=5, sd=0.7, prior="Gamma(0.01, 0.01)", exact=inverse_gamma(0.01, 0.01)
    ),
    "nested, 6 × 3": partial(two_factors, first=6, second=3, is_crossed=False),
    "crossed, 10 × 5": partial(two_factors, first=10, second=5, is_crossed=True),
    "slopes, 10 groups, HuangWand": partial(slopes, groups=10, sd=0.7, prior="HuangWand(2)", exact=huang_wand(2)),
    "slopes that do not vary, 15 groups": partial(slopes, groups=15, sd=0, prior="HuangWand(2)", exact=huang_wand(2)),
    "slopes, 8 groups, InvWishart": partial(
        slopes, groups=8, sd=0.7, prior="InvWishart(3, [[1, 0], [0, 1]])", exact=inverse_wishart(3)
    ),
    "a noise variance for each of 6": partial(own_noise, groups=6, size=8),
    "a noise variance for each of 20": partial(own_noise, groups=20, size=8),
    "binomial, 8 groups": partial(counts, groups=8, size=3, sd=0.7, response="Binomial"),
    "binary, 30 groups of 6": partial(counts, groups=30, size=6, sd=1.2, response="Bernoulli"),
    "Poisson, 10 groups": partial(counts, groups=10, size=4, sd=0.6, response="Poisson"),
    "Poisson, 30 single counts": partial(counts, groups=30, size=1, sd=0.7, response="Poisson"),
    "Poisson, crossed 8 × 5": partial(two_factors, first=8, second=5, is_crossed=True, repeats=1, response="Poisson"),
    "spline, 40 points": partial(spline, rows=40, height=1),
    "spline of a straight line": partial(spline, rows=40, height=0),
    "intercept beside a component, 15 curves": partial(beside_component, curves=15, sd=0.5),
}


def errors(case, exact, intervals="calibrated"):
    """For each quantity that both have, the largest error in its mean, its sd and its limits, over the exact sd.

    A variance is judged by the draws of its square root, as its own moments may not exist. `seconds` is the time from
    the fit to its parameters.
    """
    fit = vmpdsl.compile(case.spec).fit(case.frame, id=case.ids or None, intervals=intervals)
    began, parameters = time.process_time(), fit.posterior
    seconds, draws, found = time.process_time() - began, fit.draws(20_000), {}
    for name, theirs in exact.items():
        if name == "fitted":
            mean, *limits = fit.fitted[["fitted", "lower", "upper"]][:: max(1, len(case.frame) // 12)].to_numpy().T
            ours = [mean, theirs.std(0), *limits]
        elif name not in parameters:
            continue
        elif name in "svrV" and name in draws:
            own = draws[name].reshape(-1, theirs.shape[1]) ** (-1 if name in case.precisions else 1)
            own, theirs = (_sds_and_correlation(each) if name == "V" else np.sqrt(each) for each in (own, theirs))
            ours = [own.mean(0), own.std(0), *np.quantile(own, [0.025, 0.975], axis=0)]
        else:
            ours = [np.ravel(getattr(parameters[name], part)) for part in ("mean", "sd", "lower", "upper")]
            if name == "s":  # one for each group, and not among the draws: the interval's width stands for the sd
                ours[1] = theirs.std(0) * (ours[3] - ours[2]) / np.ptp(_limits(theirs), axis=0)
        gaps = np.abs(np.array(ours) - [theirs.mean(0), theirs.std(0), *_limits(theirs)]) / theirs.std(0)
        found[name] = gaps[0].max(), gaps[1].max(), gaps[2:].max()
    return pd.DataFrame(found, index=["mean", "sd", "limits"]).T, seconds


def _limits(draws):
    return np.quantile(draws, [0.025, 0.975], axis=0)


def _sds_and_correlation(entries):
    sds = np.sqrt(entries[:, [0, 3]])
    return np.column_stack([sds, entries[:, 1] / sds.prod(axis=1)])


def variances(runs, folder):
    """One data set of each design for every 100 runs."""
    rows = [["design", "mean", "sd", "limits", "mean field: mean", "sd", "seconds"]]
    for name, make in CASES.items():
        found = []
        for seed in range(FIRST_SEED, FIRST_SEED + max(1, runs // 100)):
            exact = (case := make(np.random.default_rng(seed))).exact(1200)
            (ours, seconds), (plain, _) = errors(case, exact), errors(case, exact, "mean-field")
            found.append([*ours.max(), *plain.max()[:2], seconds])
        forms = "{:.2f}", "{:.0%}", "{:.2f}", "{:.2f}", "{:.0%}", "{:.1f}"
        rows.append([name, *(form.format(value) for form, value in zip(forms, np.max(found, axis=0), strict=True))])
    return rows


# Each file's model, and the reference's mean and sd of some functions of the draws.
CLASSIC = {
    "schools": (
        "data se; y_i ~ Normal(theta_i, se^2); theta_i ~ Normal(m, v); m ~ Normal(0, 25); v ~ HalfCauchy(5)",
        {"μ": ("m", 1, 4.41, 3.31), "τ": ("v", 0.5, 3.60, 3.20), "θ₁": ("theta", 1, 6.15, 5.62)},
    ),
    "dyes": (
        "y_i ~ Normal(m + u_i, s); u_i ~ Normal(0, v); m ~ Normal(0, 1e10); s ~ InvGamma(0.001, 0.001);"
        " v ~ InvGamma(0.001, 0.001)",
        {"mean": ("m", 1, 1527, 22), "variance within": ("s", 1, 2994, 1083)},
    ),
    "seeds": (
        "data sown, seed, extract; y_i ~ Binomial(sown, logistic(b @ [1, seed, extract, seed * extract] + u_i));"
        " b[1:4] ~ Normal(0, 1e6); u_i ~ Normal(0, v); v ~ HalfCauchy(100)",
        {"extract": ("b", 1, 1.36, 0.31), "sd": ("v", 0.5, 0.35, 0.15)},
    ),
}


def classic_moments(name, frame):
    """For each quantity, our mean and sd, and then the reference's."""
    spec, quantities = CLASSIC[name]
    fit = vmpdsl.compile(spec).fit(frame)
    for label, (variable, power, *reference) in quantities.items():
        own, element = fit.posterior[variable], 2 if label == "extract" else 0
        if power == 1:
            yield label, np.ravel(own.mean)[element], np.ravel(own.sd)[element], *reference
        else:
            values = fit.draws(100_000)[variable] ** power
            yield label, values.mean(), values.std(), *reference


def classic(runs, folder):
    rows = [["data", "quantity", "vmpdsl", "reference"]]
    for name in CLASSIC:
        for label, *values in classic_moments(name, pd.read_csv(ROOT.parent / f"shared/data/classic/{name}.csv")):
            digits = 0 if values[-1] > 10 else 2
            rows.append(
                [name, label, *("{:.{n}f} ± {:.{n}f}".format(*own, n=digits) for own in (values[:2], values[2:]))]
            )
    return rows


EIGENVALUE_DESIGNS = {f"n = {n}": Design(n, components=2) for n in (10, 36, 100, 500)} | {
    "sparse": Design(200, points=(3, 8), components=2),
    "multilevel, 8 subjects": Design(8, "fpca_multilevel", components=2),
    "multilevel, 20 subjects": Design(20, "fpca_multilevel", components=2),
}


def eigenvalue_hits(design, seed):
    """Whether each interval has its eigenvalue, the subjects' and then any of the visits'."""
    frame = draw(design, seed)[0]
    fit = vmpdsl.load(design.model, L=design.components, K=10).fit(
        frame, id=["id", "visit"] if "visit" in frame else "id"
    )
    low, high = np.concatenate([term.eigenvalue_intervals[:2] for term in fit.terms]).T
    truth = np.array([1, 0.25, 0.5, 0.125])[: len(low)]
    return (low < truth) & (truth < high)


def eigenvalues(runs, folder):
    rows = [["design", "all", "λ₁", "λ₂", "visits' λ₁", "visits' λ₂"]]
    for name, design in EIGENVALUE_DESIGNS.items():
        shares = np.mean([eigenvalue_hits(design, FIRST_SEED + 1000 + seed) for seed in range(runs)], axis=0)
        rows.append([name, *(f"{share:.1%}" for share in (shares.mean(), *shares)), *[""] * (4 - len(shares))])
    return rows
