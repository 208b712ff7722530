"""The bias of functional effects and the coverage of their bands: in simulations, and on real curves in random arms."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
import pandas as pd
from scipy import special, stats

import vmpdsl
from benchmarks.timing import ROOT

DATA = ROOT.parent / "shared/data"

SHAPES = {
    "component": lambda t: 0.8 * np.sqrt(2) * np.sin(2 * np.pi * t),
    "bump": lambda t: np.exp(-(((t - 0.25) / 0.15) ** 2)),
    "none": np.zeros_like,
}
RESPONSES = {"Gaussian": "Normal({}, sigsq_eps)", "binary": "Bernoulli(logistic({}))", "count": "Poisson(exp({}))"}


@dataclass(frozen=True)
class Design:
    """The first covariate has the effect. Any others have effects of alternate shapes, and correlate with it."""

    units: int
    shape: str = "component"
    covariates: int = 1
    kind: str = "arms"  # or "age", which is centred on 5; "text", with three levels; "groups", each with its own mean
    response: str = "Gaussian"
    points: int = 21  # on a grid
    seen: float = 1.0  # the share of those that have a value
    noise: float = 0.5
    visits: int = 0  # in each unit
    has_slopes: bool = False  # whether the covariate varies between visits, with an effect for each unit
    constants: dict = field(default_factory=lambda: {"L": 2, "K": 10})


def waves(t, frequency):
    return np.sqrt(2) * np.stack([np.sin(2 * np.pi * frequency * t), np.cos(2 * np.pi * frequency * t)], axis=-1)


def draw(design, random):
    """A long table, whose covariates are x0, x1 and so on, and in which some y may be missing.

    `working` is an unbiased estimate of each row's predictor, made with knowledge of it.
    """
    units, visits, size = design.units, max(design.visits, 1), design.units * max(design.visits, 1) * design.points
    unit, visit, point = (own.ravel() for own in np.indices((units, visits, design.points)))
    t = point / (design.points - 1)

    def varying(codes, sds, frequency):
        return ((random.standard_normal((codes.max() + 1, 2)) * sds)[codes] * waves(t, frequency)).sum(axis=1)

    level = (visit if design.has_slopes else unit) % (3 if design.kind in ("text", "groups") else 2)
    x = random.standard_normal(units)[unit] if design.kind == "age" else 1.0 * (level == 1)
    frame = pd.DataFrame({"id": unit, "visit": visit, "t": t, "x0": x + 5 * (design.kind == "age")})
    if design.kind in ("text", "groups"):
        frame["x0"] = np.array(["a", "b", "c"])[level]
    eta = x * SHAPES[design.shape](t) + varying(unit, [1, 0.5], 1)
    eta += 3 * np.sin(np.pi * t) if design.response == "Gaussian" else np.sin(np.pi * t) - 0.5
    for n in range(1, design.covariates):
        frame[f"x{n}"] = other = 0.5 * x + random.standard_normal(units)[unit]
        eta += 0.5 * other * list(SHAPES.values())[n % 3](t)
    if design.visits:
        eta += varying(unit * visits + visit, [0.7, 0.35], 2)
    if design.has_slopes:
        eta += x * varying(unit, [0.4, 0.2], 0.5)
    if design.response == "Gaussian":
        y, mean, slope = random.normal(eta, design.noise), eta, 1
    elif design.response == "binary":
        y, mean, slope = random.binomial(1, p := special.expit(eta)), p, p * (1 - p)
    else:
        y, mean, slope = random.poisson(rate := np.exp(eta)), rate, rate
    is_seen = random.random(size) < design.seen
    return frame.assign(y=np.where(is_seen, y, np.nan), working=eta + is_seen * (y - mean) / slope / design.seen)


@cache
def model(covariates=1, response="Gaussian", is_nested=False, has_groups=False, **constants):
    if has_groups:
        return vmpdsl.compile("y_ij ~ Normal(mu_j(t) + zeta_i @ psi(t), sigsq_eps)", **constants)
    names = [f"x{n}" for n in range(covariates)]
    terms = ["mu(t)", *(f"{x} * beta{n}(t)" for n, x in enumerate(names)), "zeta_i @ psi(t)"]
    eta = " + ".join(terms + ["xi_ij @ phi(t)"] * is_nested)
    spec = f"data {', '.join(names)}; y_{'ij' if is_nested else 'i'} ~ {RESPONSES[response].format(eta)}"
    return vmpdsl.compile(spec + "; zeta_i[1:L1] ~ Normal(0, 1); xi_ij[1:L2] ~ Normal(0, 1)" * is_nested, **constants)


def judged(table, truth):
    """Of one function's band. `size` is the estimate's regression on the truth, so 1 if it has no bias."""
    value = table["value"].to_numpy()
    return {
        "size": value @ truth / (truth @ truth) if truth.any() else np.nan,
        "covered": ((table["lower"] <= truth) & (truth <= table["upper"])).mean(),
        "left": 1.0 * ((table["lower_simultaneous"] > truth) | (truth > table["upper_simultaneous"])).any(),
        "square": ((value - truth) ** 2).mean(),
        "width": (table["upper"] - table["lower"]).mean(),
    }


def least_squares(curves, columns, truth):
    """The same of pointwise least squares with Student's t, for the first of the columns."""
    inverse, dof = np.linalg.pinv(columns), len(columns) - columns.shape[1]
    value = (inverse @ curves)[0]
    sd = np.sqrt(((curves - columns @ inverse @ curves) ** 2).sum(axis=0) / dof * (inverse[0] @ inverse[0]))
    half = stats.t.ppf(0.975, dof) * sd
    return {
        "their size": value @ truth / (truth @ truth) if truth.any() else np.nan,
        "their covered": (np.abs(value - truth) <= half).mean(),
        "their square": ((value - truth) ** 2).mean(),
        "their width": 2 * half.mean(),
    }


def _reference(design, frame):
    """Least squares on each unit's mean curve, or on its own difference of means if it has a slope."""
    curves = frame["working"].to_numpy().reshape(design.units, -1, design.points)
    truth, first = SHAPES[design.shape](np.linspace(0, 1, design.points)), frame.groupby("id").first()
    if design.has_slopes:
        return least_squares(curves[:, 1::2].mean(1) - curves[:, ::2].mean(1), np.ones((design.units, 1)), truth)
    if design.kind == "groups":
        own = curves[first["x0"] == "b", 0] - 3 * np.sin(np.pi * np.linspace(0, 1, design.points))
        return least_squares(own, np.ones((len(own), 1)), truth)
    columns = pd.get_dummies(first.filter(regex="^x"), drop_first=True).assign(one=1).to_numpy(float)
    return least_squares(curves.mean(axis=1), columns, truth)


def one_run(design, seed, intervals="calibrated"):
    frame, options = draw(design, np.random.default_rng(seed)), {"simultaneous": True, "intervals": intervals}
    if design.has_slopes:
        fit = vmpdsl.load("fosr_mixed", **design.constants).fit(
            frame, id=["id", "visit"], columns={"x": "x0"}, **options
        )
    else:
        ids = ["id", "x0"] if design.kind == "groups" else ["id", "visit"] if design.visits else "id"
        form = design.covariates, design.response, bool(design.visits), design.kind == "groups"
        fit = model(*form, **design.constants).fit(frame, id=ids, **options)
    if design.kind == "groups":
        table = fit.mean[fit.mean["x0"] == "b"].copy()
        table[table.filter(regex="^value|^lower|^upper").columns] -= 3 * np.sin(np.pi * table[["t"]].to_numpy())
    else:
        table = fit.effects[fit.effects["name"] == fit.effects["name"].iloc[0]]
    found = judged(table, SHAPES[design.shape](table["t"].to_numpy())) | {"eigenvalue": fit.eigenvalues[0]}
    return found | _reference(design, frame)


@dataclass(frozen=True)
class Arms:
    """Real curves, drawn with replacement into two arms. The effect's root mean square is 0.6 of the curves' sd."""

    name: str
    units: int
    shape: str = "component"
    constants: dict = field(default_factory=dict)


@cache
def real_curves(name):
    """The times, and the complete curves as rows."""
    if name == "tecator":
        table = pd.read_csv(DATA / "tecator.csv").filter(regex=r"^\d")
    else:
        file, *roles = {
            "DTI": ("dti.csv", "subject", "position", "cca"),
            "growth": ("growth.csv", "subject", "age", "height"),
            "weather": ("canadian_weather.csv", "station", "day", "temperature"),
            "gait": ("gait.csv", "subject", "time", "knee"),
        }[name]
        table = pd.read_csv(DATA / file).drop_duplicates(roles[:2])
        table = table.pivot(index=roles[0], columns=roles[1], values=roles[2]).dropna()
    return table.columns.to_numpy(float), table.to_numpy()


def one_real_run(arms, seed, intervals="calibrated"):
    (t, curves), x = real_curves(arms.name), np.arange(arms.units) % 2
    deviations, unit = curves - curves.mean(axis=0), (t - t[0]) / np.ptp(t)
    truth = (
        np.linalg.svd(deviations, full_matrices=False)[2][0] if arms.shape == "component" else SHAPES[arms.shape](unit)
    )
    truth = truth * 0.6 * deviations.std() / (np.sqrt(np.mean(truth**2)) or 1)
    y = np.random.default_rng(seed).choice(curves, arms.units) + np.outer(x, truth)
    ids, times = np.meshgrid(np.arange(arms.units), t, indexing="ij")
    frame = pd.DataFrame({"id": ids.ravel(), "t": times.ravel(), "x0": x[ids.ravel()], "y": y.ravel()})
    table = model(**arms.constants).fit(frame, simultaneous=True, intervals=intervals).effects
    at_times = pd.DataFrame({name: np.interp(t, table["t"], table[name]) for name in table.select_dtypes(float)})
    return judged(at_times, truth) | least_squares(y, np.column_stack([x, np.ones(arms.units)]), truth)


DESIGNS = {
    "16 curves, component": Design(16),
    "16 curves, bump": Design(16, "bump"),
    "16 curves, 7 covariates": Design(16, covariates=7),
    "60 curves, 7 covariates, bump": Design(60, "bump", covariates=7),
    "300 curves, component": Design(300),
    "60 curves, L unset, bump": Design(60, "bump", constants={}),
    "60 curves, covariate centred on 5": Design(60, kind="age"),
    "30 curves, text with 3 levels": Design(30, kind="text"),
    "30 curves, a mean for each of 3 groups": Design(30, kind="groups"),
    "100 sparse curves, bump": Design(100, "bump", seen=0.25, noise=1.0),
    "20 subjects of 3 visits": Design(20, visits=3),
    "7 subjects of 10 trials, random slope": Design(7, visits=10, has_slopes=True),
    "16 binary curves": Design(16, response="binary", points=50),
    "60 binary curves, bump": Design(60, "bump", response="binary", points=50),
    "16 curves of counts": Design(16, response="count", points=30),
    "60 curves of counts, bump": Design(60, "bump", response="count", points=30),
    "16 curves, no effect": Design(16, "none"),
}
ARMS = {
    f"{name}, {units} curves, {'no effect' if shape == 'none' else shape}, L {'= 2' if constants else 'unset'}": Arms(
        name, units, shape, constants
    )
    for constants in ({}, {"L": 2, "K": 10})
    for name, units, shape in (
        ("DTI", 60, "component"),
        ("DTI", 16, "none"),
        ("growth", 40, "bump"),
        ("gait", 30, "none"),
    )
}
HEADER = ["design", "runs", "bias", "coverage", "that of least squares", "error over its", "simultaneous band fails"]
FIRST_SEED = 1000  # those before it shaped the method


def row(name, design, runs):
    """The bias is measured against least squares on the same draws, which has none and shares most of the error."""
    one = one_real_run if isinstance(design, Arms) else one_run
    table = pd.DataFrame([one(design, seed) for seed in range(FIRST_SEED, FIRST_SEED + runs)])
    bias, mean = table["size"] - table["their size"], table.mean()
    return [
        name,
        str(runs),
        f"{bias.mean():+.1%} ± {bias.sem():.1%}" if design.shape != "none" else "",
        f"{mean['covered']:.1%}",
        f"{mean['their covered']:.1%}",
        f"{np.sqrt(mean['square'] / mean['their square']):.2f}",
        f"{mean['left']:.1%}",
    ]


def effects(runs, folder):
    return [HEADER, *(row(name, design, runs) for name, design in DESIGNS.items())]


def arms(runs, folder):
    return [HEADER, *(row(name, design, runs) for name, design in ARMS.items() if DATA.exists())]
