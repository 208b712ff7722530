"""Derivatives, tests, shares of variance and outliers, each against a known truth or a permutation test."""

import numpy as np
import pandas as pd
from scipy import special, stats

import vmpdsl
from benchmarks.effects import DATA, FIRST_SEED, SHAPES, Design, draw, model, real_curves, waves

SET = {"L": 2, "K": 10}
TIMES = np.linspace(0.05, 0.95, 19)


def seeds(runs):
    return map(np.random.default_rng, range(FIRST_SEED, FIRST_SEED + runs))


def curves(random, count, points, noise=0.5, rough=0.0):
    """The paper's mean and components at random times. Each curve may have ten more waves, of total sd `rough`.

    Returns the table, and a function of times that gives every curve there: (curves, times).
    """
    sds = np.concatenate([[1, 0.5], np.repeat(rough * 2.8 / np.arange(2, 7) ** 2.0, 2) / np.sqrt(2)])
    scores = random.standard_normal((count, len(sds))) * sds

    def shapes(t):
        return np.concatenate([waves(t, frequency) for frequency in range(1, 7)], axis=-1)

    ids = np.repeat(np.arange(count), random.integers(points[0], points[1] + 1, count))
    t = random.random(len(ids))
    signal = 3 * np.sin(np.pi * t) + (scores[ids] * shapes(t)).sum(axis=1)
    frame = pd.DataFrame({"id": ids, "t": t, "signal": signal, "y": random.normal(signal, noise)})
    return frame, lambda t: 3 * np.sin(np.pi * t) + scores @ shapes(t).T


def derivative_of(function, order, step=1e-4):
    before, at, after = (function(TIMES + side * step) for side in (-1, 0, 1))
    return (after - before) / (2 * step) if order == 1 else (after - 2 * at + before) / step**2


def covered(table, truth):
    return ((table["lower"] <= truth.ravel()) & (truth.ravel() <= table["upper"])).mean()


def _one_velocity_run(random, count, points, rough, constants, is_count):
    frame, truth = curves(random, count, points, rough=rough)
    scale = 0.5 if is_count else 1
    if is_count:
        frame["y"] = random.poisson(np.exp(scale * frame["signal"]))
    fit, found = vmpdsl.load("fpca_poisson" if is_count else "fpca", **constants).fit(frame), []
    for order in (1, 2):
        at, first = fit.at(TIMES, order), derivative_of(lambda t: waves(t, 1)[:, 0], order)
        component = at.eigenfunctions.query("component == 1")
        found += [
            covered(at.mean, derivative_of(lambda t: scale * 3 * np.sin(np.pi * t), order)),
            covered(component, first * np.sign(component["value"] @ first)),
            covered(
                fit.curves(None, TIMES, order),
                derivative_of(lambda t: np.exp(scale * truth(t)) if is_count else truth(t), order),
            ),
        ]
    return found


def velocities(runs, folder):
    designs = {
        "100 curves of 20 to 30 points": (100, (20, 30), 0, SET, False, runs),
        "200 curves of 3 to 8 points": (200, (3, 8), 0, SET, False, runs),
        "100 curves of counts": (100, (20, 30), 0, SET, True, runs // 2),
        "100 curves, L and K unset": (100, (20, 30), 0, {}, False, runs // 4),
        "100 rough curves, L and K unset": (100, (20, 30), 0.5, {}, False, runs // 8),
    }
    what = [f"{kind} of {of}" for kind in ("velocity", "acceleration") for of in ("the mean", "ψ₁", "a curve")]
    rows = [["design", "runs", *what]]
    for name, (*design, count) in designs.items():
        found = np.mean([_one_velocity_run(random, *design) for random in seeds(count)], axis=0)
        rows.append([name, str(count), *(f"{own:.1%}" for own in found)])
    return rows


def permutation_p(curves, arms, random, count=999):
    """Of the largest t statistic over the times, which rises with the largest correlation."""
    shuffled = np.vstack([arms, *(random.permutation(arms) for _ in range(count))]) - arms.mean()
    deviations = curves - curves.mean(axis=0)
    largest = np.abs(shuffled @ deviations / np.linalg.norm(deviations, axis=0)).max(axis=1)
    return (largest >= largest[0]).mean()


def _two_p_values(random, name, count, shape, size, constants):
    (t, every), arms = real_curves(name), np.arange(count) % 2
    effect = np.ones(len(t)) if shape == "shift" else SHAPES[shape]((t - t[0]) / np.ptp(t))
    y = random.choice(every, count, replace=False) + np.outer(arms, size * effect * every.std(axis=0).mean())
    ids = np.repeat(np.arange(count), len(t))
    frame = pd.DataFrame({"id": ids, "t": np.tile(t, count), "x0": arms[ids], "y": y.ravel()})
    return model(**constants).fit(frame).tests["p_value"].item(), permutation_p(y, arms, random)


def tests(runs, folder):
    """Real curves in random arms. An effect's size is its greatest, in units of the curves' sd."""
    designs = [
        *((name, count, "none", 0, SET, 2 * runs) for name, count in (("DTI", 16), ("DTI", 60), ("growth", 40))),
        ("gait", 30, "none", 0, {}, runs),
        ("DTI", 60, "bump", 0.7, SET, runs),
        ("growth", 40, "shift", 0.5, SET, runs),
        ("gait", 30, "bump", 0.9, SET, runs),
        ("gait", 30, "shift", 0.7, {}, runs // 2),
    ]
    rows = [["curves", "effect", "L", "runs", "p < 0.05", "by permutation", "p < 0.5", "uniform, by KS"]]
    for name, count, shape, size, constants, own in designs if DATA.exists() else ():
        p = np.array([_two_p_values(random, name, count, shape, size, constants) for random in seeds(own)])
        null = [f"{np.mean(p[:, 0] < 0.5):.1%}", f"p = {stats.kstest(p[:, 0], 'uniform').pvalue:.2f}"]
        described = [f"{name}, {count}", f"{shape}, {size}" if size else shape, str(constants.get("L", "unset"))]
        rows.append(
            [*described, str(own), *(f"{x:.1%}" for x in (p <= 0.05).mean(axis=0)), *(["", ""] if size else null)]
        )
    return rows


def shares(runs, folder):
    """The variances are those of `benchmarks.effects.draw`: 1.25 between units, and 0.6125 between their visits."""
    designs = {
        "60 curves": (Design(60, "none"), runs),
        "200 sparse curves": (Design(200, "none", seen=0.25, noise=1.0), runs),
        "15 subjects of 3 visits": (Design(15, "none", visits=3), runs),
        "60 subjects of 2 visits": (Design(60, "none", visits=2), runs),
    }
    rows = [["design", "runs", "source", "true share", "mean estimate", "coverage"]]
    for name, (design, count) in designs.items():
        truth = np.array([1.25, *[0.6125] * bool(design.visits), design.noise**2])
        truth /= truth.sum()
        spec, ids = ("fpca_multilevel", ["id", "visit"]) if design.visits else ("fpca", "id")
        tables = [vmpdsl.load(spec, **SET).fit(draw(design, random), id=ids).variance for random in seeds(count)]
        estimates = np.mean([own["share"] for own in tables], axis=0)
        inside = np.mean([(own["lower"] <= truth) & (truth <= own["upper"]) for own in tables], axis=0)
        for source, *numbers in zip(tables[0]["source"], truth, estimates, inside, strict=True):
            rows.append([name, str(count), source, *(f"{own:.1%}" for own in numbers)])
    return rows


def _outlier_run(random, name, count, points, rough, constants, odd):
    """The first `odd` curves are made odd, in turn: by 6 sds of score 1, by a narrow bump, or by one wild value."""
    frame, _ = curves(random, count, points, rough=rough)
    ids, t = frame["id"], frame["t"]
    kinds = [6 * waves(t, 1)[:, 0], 4 * np.exp(-(((t - 0.5) / 0.08) ** 2)), 5.0 * ~ids.duplicated()]
    change = np.choose(ids % 3, kinds) * (ids < odd)
    eta = frame["signal"] + change
    frame["y"] = {
        "fpca_poisson": lambda: random.poisson(np.exp(eta / 2)),
        "fpca_binary": lambda: random.binomial(1, special.expit(eta - 2)),
        "fpca_robust": lambda: eta + 0.5 * random.standard_t(4, len(eta)),
    }.get(name, lambda: frame["y"] + change)()
    naming = {}
    if name == "fpca_multilevel":
        subjects = ids % (count // 3)
        frame = frame.assign(subject=subjects, y=frame["y"] + random.standard_normal(count)[subjects])
        naming = {"id": ["subject", "id"]}
    found = vmpdsl.load(name, **constants).fit(frame, **naming).outliers["id"]
    return (found >= odd).sum() / max(len(found), 1), (found < odd).sum() / max(odd, 1)


def outliers(runs, folder):
    designs = {
        "20 curves": ("fpca", 20, (20, 30), 0, SET, 0, 2 * runs),
        "100 curves": ("fpca", 100, (20, 30), 0, SET, 0, 2 * runs),
        "200 sparse curves": ("fpca", 200, (3, 8), 0, SET, 0, 2 * runs),
        "100 rough curves, L unset": ("fpca", 100, (20, 30), 0.5, {}, 0, runs // 4),
        "30 subjects of 3 visits": ("fpca_multilevel", 90, (20, 30), 0, SET, 0, runs // 2),
        "100 curves of counts": ("fpca_poisson", 100, (20, 30), 0, SET, 0, runs),
        "100 binary curves": ("fpca_binary", 100, (20, 30), 0, SET, 0, runs // 2),
        "100 curves with t noise": ("fpca_robust", 100, (20, 30), 0, SET, 0, runs // 2),
        "100 curves, 6 odd": ("fpca", 100, (20, 30), 0, SET, 6, runs),
        "100 curves, 6 odd, L unset": ("fpca", 100, (20, 30), 0, {}, 6, runs // 5),
    }
    rows = [["design", "runs", "false discovery rate", "odd curves found"]]
    for name, (*design, count) in designs.items():
        false, true = np.mean([_outlier_run(random, *design) for random in seeds(count)], axis=0)
        rows.append([name, str(count), f"{false:.1%}", f"{true:.1%}" if design[-1] else ""])
    return rows
