"""An exact sampler for mixed models, which shares no code with the engine. The study of variances compares with it.

The model is η = W x, with x Gaussian given some variances h. Write x = m(h) + R(h) ε, for the mean and a root of a
Gaussian approximation to x given h. Metropolis steps in h and in ε take turns, in many chains at once. For Gaussian
noise the approximation is exact, and for counts it only affects how fast the chains mix.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import special

CHAINS = 32
VAGUE = 1e4  # the prior variance of a fixed effect


# Priors. Each maps free numbers, (chains, size), to covariance matrices and the log density of those numbers.


def half_t(scale, df=1):
    return lambda u: (np.exp(u)[..., None], (u / 2 - (df + 1) / 2 * np.log1p(np.exp(u) / (df * scale**2))).sum(1))


def inverse_gamma(a, b):
    return lambda u: (np.exp(u)[..., None], (-a * u - b * np.exp(-u)).sum(1))


def _two_by_two(u):
    """From two log sds and the inverse tanh of the correlation, with the log Jacobian."""
    sds, r = np.exp(u[:, :2]), np.tanh(u[:, 2])
    matrix = sds[:, :, None] * sds[:, None] * (np.eye(2) + (1 - np.eye(2)) * r[:, None, None])
    return matrix, 3 * u[:, :2].sum(1) + np.log1p(-(r**2))


def huang_wand(scale, df=2):
    def prior(u):
        matrix, jacobian = _two_by_two(u)
        precisions = np.einsum("caa->ca", np.linalg.inv(matrix))
        tails = (df + 2) / 2 * np.log(df * precisions + scale**-2.0).sum(1)
        return matrix, jacobian - (df + 4) / 2 * np.linalg.slogdet(matrix)[1] - tails

    return prior


def inverse_wishart(df):
    """With the identity as its scale."""

    def prior(u):
        matrix, jacobian = _two_by_two(u)
        trace = np.einsum("caa->c", np.linalg.inv(matrix))
        return matrix, jacobian - (df + 3) / 2 * np.linalg.slogdet(matrix)[1] - trace / 2

    return prior


@dataclass
class Effect:
    """Random effects. `columns` is (rows, units, elements)."""

    name: str
    variance: str
    columns: np.ndarray
    prior: Callable

    @property
    def size(self):
        return 3 if self.columns.shape[2] == 2 else 1


@dataclass
class MixedModel:
    y: np.ndarray
    fixed: dict[str, np.ndarray]  # each one's column
    effects: list[Effect]
    noise: Callable | None = None  # the prior of the noise variances `s`, for Gaussian data
    noise_groups: np.ndarray | None = None  # each row's variance, if there are several
    trials: int | None = None  # for binomial data. With neither this nor `noise`, they are Poisson
    design: np.ndarray = field(init=False)

    def __post_init__(self):
        columns = [own.columns.reshape(len(self.y), -1) for own in self.effects]
        self.design = np.column_stack([*self.fixed.values(), *columns])
        groups = np.zeros(len(self.y), int) if self.noise_groups is None else self.noise_groups
        self._members = (groups == np.arange(groups.max() + 1)[:, None]).astype(float)
        self._sizes = [own.size for own in self.effects] + [len(self._members) if self.noise else 0]
        self._linearize(np.ones(len(self.y)), self.y if self.noise else np.zeros(len(self.y)))

    def _linearize(self, weights, working):
        self._grams = np.array([(self.design.T * own * weights) @ self.design for own in self._members])
        self._sums = (self._members * weights * working) @ self.design

    def response(self, eta):
        return eta if self.noise else np.exp(eta) if self.trials is None else self.trials * special.expit(eta)

    def _given(self, u):
        """The prior precision, m, R, the noise's precisions, the terms in h alone, and the variances by name."""
        *parts, last = np.split(u, np.cumsum(self._sizes)[:-1], axis=1)
        prior, start = np.tile(np.eye(self.design.shape[1]) / VAGUE, (len(u), 1, 1)), len(self.fixed)
        log, named, noise = np.zeros(len(u)), {}, np.ones((len(u), 1))
        for effect, own in zip(self.effects, parts, strict=True):
            (matrix, density), (_, units, elements) = effect.prior(own), effect.columns.shape
            index = start + np.arange(units * elements).reshape(units, elements)
            prior[:, index[:, :, None], index[:, None]] = np.linalg.inv(matrix)[:, None]
            log += density - units / 2 * np.linalg.slogdet(matrix)[1]
            named[effect.variance], start = matrix.reshape(len(u), -1), start + index.size
        if self.noise:
            named["s"], noise = np.exp(last), np.exp(-last)
            log += self.noise(last)[1] - last @ self._members.sum(1) / 2
        lower = np.linalg.cholesky(prior + np.tensordot(noise, self._grams, 1))
        root = np.linalg.inv(lower).swapaxes(1, 2)
        mean = np.einsum("cab,cb->ca", root, np.einsum("cba,cb->ca", root, noise @ self._sums))
        return prior, mean, root, noise, log - np.log(np.einsum("caa->ca", lower)).sum(1), named

    def _at(self, given, epsilon):
        """x, and the log density of (h, ε)."""
        prior, mean, root, noise, log, _ = given
        x = mean + np.einsum("cab,cb->ca", root, epsilon)
        eta = x @ self.design.T
        if self.noise:
            data = -((noise @ self._members) * (self.y - eta) ** 2) / 2
        else:
            data = self.y * eta - (np.exp(eta) if self.trials is None else self.trials * np.logaddexp(0, eta))
        return x, log + data.sum(1) - (x * np.einsum("cab,cb->ca", prior, x)).sum(1) / 2

    def draws(self, steps, seed=0):
        """By name, (draws, ...). The first quarter of the steps tune the proposals, and are left out."""
        random, size, kept, path = np.random.default_rng(seed), sum(self._sizes), [], []
        u, epsilon = 0.1 * random.normal(size=(CHAINS, size)) - 0.5, random.normal(size=(CHAINS, self.design.shape[1]))
        spread, tuning = 0.4 * np.eye(size), steps // 4

        def accepted(new, old):
            return (np.log(random.random(CHAINS)) < new - old)[:, None]

        for _ in range(0 if self.noise else 12):
            self._centre_on(self._given(u)[1].mean(0) @ self.design.T)
        given = self._given(u)
        for step in range(steps):
            trial = u + random.normal(size=u.shape) @ spread.T * random.choice([0.4, 1, 2], (CHAINS, 1))
            other = self._given(trial := _bounded(trial, u, self._sizes[:-1]))
            moved = accepted(self._at(other, epsilon)[1], self._at(given, epsilon)[1])[:, 0]
            u[moved] = trial[moved]
            for mine, theirs in zip([*given[:5], *given[5].values()], [*other[:5], *other[5].values()], strict=True):
                mine[moved] = theirs[moved]
            for angle in [np.pi / 2] if self.noise else [0.25, 0.6, 1.2]:
                fresh = np.cos(angle) * epsilon + np.sin(angle) * random.normal(size=epsilon.shape)
                new, old = (self._at(given, own)[1] + (own**2).sum(1) / 2 for own in (fresh, epsilon))
                epsilon = np.where(accepted(new, old), fresh, epsilon)
            x = self._at(given, epsilon)[0]
            path.append(u.copy())
            if step >= tuning:
                kept.append({"x": x, **{name: own.copy() for name, own in given[5].items()}})
            elif step % 25 == 24:
                recent = np.concatenate(path[len(path) // 2 :])
                spread = np.linalg.cholesky(np.atleast_2d(np.cov(recent.T)) * 4 / size)
                if not self.noise:
                    self._centre_on(x.mean(0) @ self.design.T)
                    given = self._given(u)
            if len(self._members) > 1:  # for Gaussian noise, no step depends on the ε that this leaves stale
                u[:, -len(self._members) :] = self._noise_moved(u[:, -len(self._members) :], x, random)
                given = self._given(u)
        return self._named({name: np.concatenate([own[name] for own in kept]) for name in kept[0]})

    def _noise_moved(self, logs, x, random):
        """Given x, each noise variance takes a Metropolis step of its own."""
        squares, counts = (self.y - x @ self.design.T) ** 2 @ self._members.T, self._members.sum(1)
        trial = logs + 3 * random.normal(size=logs.shape) / np.sqrt(counts)
        new, old = (
            self.noise(own.reshape(-1, 1))[1].reshape(own.shape) - (counts * own + squares * np.exp(-own)) / 2
            for own in (trial, logs)
        )
        return np.where(np.log(random.random(logs.shape)) < new - old, trial, logs)

    def _centre_on(self, eta):
        mean = self.response(eta)
        weights = mean if self.trials is None else mean * (1 - mean / self.trials)
        self._linearize(weights, eta + ((self.y - mean) / weights).clip(-3, 3))

    def _named(self, found):
        x, sizes = found.pop("x"), [1] * len(self.fixed) + [own.columns[0].size for own in self.effects]
        names = [*self.fixed, *(own.name for own in self.effects)]
        fitted = self.response(x @ self.design[:: max(1, len(self.y) // 12)].T)
        return found | dict(zip(names, np.split(x, np.cumsum(sizes)[:-1], axis=1), strict=True)) | {"fitted": fitted}


def _bounded(trial, current, sizes):
    """Refuses a step to where a 2 × 2 matrix is singular to rounding. There is no mass there."""
    limits = np.array([25.0] * trial.shape[1])
    for stop in (stop for stop, size in zip(np.cumsum(sizes), sizes, strict=True) if size == 3):
        limits[stop - 3 : stop] = 12, 12, 8
    return np.where((np.abs(trial) < limits).all(1, keepdims=True), trial, current)


def intercept_beside_component(y, basis, steps, scale, seed=0):
    """Gibbs's draws of v and u, in y_i = μ + u_i + ζ_i ψ + noise on a grid, with every sd Half-Cauchy(`scale`).

    `basis` is (points, columns), and its first two columns are unpenalized. μ and v are drawn with u and ζ collapsed.
    """
    random, (curves, points), size = np.random.default_rng(seed), y.shape, basis.shape[1]
    psi, noise, v, smooth, kept = (
        np.linalg.svd(y - y.mean(0) - y.mean(1, keepdims=True) + y.mean())[2][0],
        1,
        1,
        [1, 1],
        [],
    )

    def coefficients(precision, linear, variance):
        lower = np.linalg.cholesky(precision + np.diag([1e-8, 1e-8] + [1 / variance] * (size - 2)))
        return np.linalg.solve(lower.T, np.linalg.solve(lower, linear) + random.normal(size=size))

    def variance(now, count, squares):
        return (random.exponential() / (1 / now + scale**-2.0) + squares / 2) / random.gamma((count + 1) / 2)

    def covariance(own):
        return own + np.outer(psi, psi) + noise * np.eye(points)

    for _ in range(steps):
        weighted = np.linalg.solve(covariance(v), basis)
        mu = coefficients(curves * basis.T @ weighted, y.sum(0) @ weighted, smooth[0])
        residuals = y - basis @ mu
        logs = np.log(v) + np.array([0, random.normal() * random.choice([0.5, 2])])
        both = np.array([covariance(np.exp(own)) for own in logs])
        squares = np.einsum("caa->c", np.linalg.solve(both, residuals.T @ residuals))
        old, new = half_t(scale)(logs[:, None])[1] - (curves * np.linalg.slogdet(both)[1] + squares) / 2
        v = np.exp(logs[int(np.log(random.random()) < new - old)])
        loadings = np.column_stack([np.ones(points), psi])
        lower = np.linalg.cholesky(loadings.T @ loadings / noise + np.diag([1 / v, 1]))
        whitened = np.linalg.solve(lower, (residuals @ loadings).T / noise) + random.normal(size=(2, curves))
        u, zeta = np.linalg.solve(lower.T, whitened)
        residuals = residuals - u[:, None]
        own = coefficients(zeta @ zeta * basis.T @ basis / noise, zeta @ residuals @ basis / noise, smooth[1])
        psi = basis @ own
        noise = variance(noise, y.size, ((residuals - np.outer(zeta, psi)) ** 2).sum())
        smooth = [variance(now, size - 2, each[2:] @ each[2:]) for now, each in zip(smooth, (mu, own), strict=True)]
        kept.append([v, noise, *u])
    found = np.array(kept[steps // 5 :])
    return {"v": found[:, :1], "s": found[:, 1:2], "u": found[:, 2:]}
