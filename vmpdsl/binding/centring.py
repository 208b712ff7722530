"""Measures each covariate from its mean, so that a fit does not depend on where the covariate's zero lies.

The engine fits b₀′ + b₁ (x − c) in the place of b₀ + b₁ x, and the results give b₀ = b₀′ − c b₁. Here b₁ is a *guest*
and b₀ its *host*. The two models differ only in the host's prior, which now holds at x = c. So a term is centred where
that prior is ours to choose; or where it is written, but is vague, and x is too far from 0 for it to stay vague there.
"""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul

import numpy as np

from vmpdsl.arrays import Floats
from vmpdsl.binding.rows import Rows
from vmpdsl.binding.training import Centres
from vmpdsl.compiler.algebra import Latent
from vmpdsl.compiler.binding import Binding
from vmpdsl.compiler.terms import Term
from vmpdsl.fragments.ports import Kind
from vmpdsl.language.known import ONE, Applied, Chosen, Known

REMOTE = 4.0  # sds from 0 to a covariate's mean, past which no row is near 0
_VAGUE = 100.0  # a written prior's sd, in units of the data's size, at which it says nothing
_HIGHEST_POWER = 8  # of a covariate that is multiplied out

Powers = Mapping[Known, int]


@dataclass(frozen=True)
class Host:
    """A term whose variable is the predictor's value, or its slope in something else, where a covariate is 0."""

    factor: int
    term: Term
    covariate: Known
    is_remote: bool
    is_centred: bool
    is_reread: bool  # whether a written prior is taken to hold at the covariate's mean


class Centring:
    """`gains[host]` lists the guests, each with its weight, that the user's host has beyond the engine's.

    The centres are chosen from these rows, unless they are given.
    """

    def __init__(self, rows: Rows, given: Centres | None = None) -> None:
        self._rows, self._schedule, self._priors, self._given = rows, rows.schedule, rows.schedule.priors, given
        self.centres: dict[tuple[str, int, str], float] = {}
        self._uses = Counter(
            (x.name, x.element) for b in rows.bindings for argument in b.arguments.values() for x in argument.latents
        )
        self._centres: dict[Term, dict[Known, float]] = {}
        self.gains: dict[Latent, dict[Latent, float]] = {}
        self.hosts: list[Host] = []
        for factor, binding in enumerate(rows.bindings):
            for terms in self._schedule.sums(binding):
                for term in terms:
                    self._centre(factor, term, terms)
        for name in self.mixed_scores():
            self._carry_to_prior_mean(name)

    def multiplier(self, term: Term) -> Known:
        """What the engine multiplies a term's variables by."""
        if (centres := self._centres.get(term)) is None:
            return term.multiplier
        weight, powers = _monomial(term.multiplier)
        factors = [atom + Known(-centres.get(atom, 0.0)) for atom, power in powers.items() for _ in range(power)]
        return reduce(mul, factors, Known(weight))

    def at_zero(self, term: Term) -> float:
        """That multiplier where every covariate is 0."""
        weight, powers = _monomial(term.multiplier)
        centres = self._centres.get(term, {})
        return weight * math.prod((-centres.get(atom, 0.0)) ** power for atom, power in powers.items())

    def mixed_scores(self) -> dict[str, Floats]:
        """For each random effect with a centred element, the matrix that turns the engine's into the user's."""
        found: dict[str, Floats] = {}
        for host, guests in self.gains.items():
            if self._schedule.node_of[host.name].is_scores:
                matrix = found.setdefault(host.name, np.eye(self._schedule.spec.variables[host.name].length))
                for guest, weight in guests.items():
                    matrix[host.element, guest.element] += weight
        return found

    def _centre(self, factor: int, term: Term, terms: Sequence[Term]) -> None:
        guest, (weight, powers) = term.coefficient or term.score, _monomial(term.multiplier)
        if guest is None:
            return
        centres: dict[Known, float] = {}
        for atom in (a for a in powers if a.columns and self._rows.data.texts.keys().isdisjoint(a.columns)):
            lower = [own for own in _lowered(powers, [*centres, atom]) if own != powers]
            hosts = [self._host(term, own, terms) for own in lower]
            is_absorbed = hosts == [None] and not lower[0] and self._is_absorbed(factor, term)
            if (all(hosts) or is_absorbed) and (
                centre := self._decide(factor, term, atom, [host for host in hosts if host])
            ):
                centres[atom] = centre
        if not centres:
            return
        self._centres[term] = centres
        for own in _lowered(powers, list(centres)):
            if own != powers and (host := self._host(term, own, terms)) is not None:
                lost = {atom: powers[atom] - own.get(atom, 0) for atom in centres}
                gain = math.prod(math.comb(powers[a], n) * (-centres[a]) ** n for a, n in lost.items())
                self.gains.setdefault(_variable(host), {})[guest] = weight * gain / _monomial(host.multiplier)[0]

    def _decide(self, factor: int, term: Term, atom: Known, hosts: Sequence[Term]) -> float:
        """The centre, or 0 if the term is to stay as it is written. The training data settle it."""
        rows, guest = self._rows, _variable(term)
        key = guest.name, guest.element, str(atom)
        if self._given is not None:
            return self._given.get(key, 0.0)
        items = rows.observed.get(factor)
        target = rows.target(factor)
        values = rows.finite(atom, rows.representatives(target, atom) if items is None else items)
        low, high, mean = values.min(), values.max(), values.mean()
        centre = low if ((values == low) | (values == high)).all() else mean  # an indicator keeps its reference
        is_remote = bool(abs(mean) > REMOTE * values.std() > 0)
        is_alone = all(self._uses[x.name, x.element] == 1 for x in map(_variable, (term, *hosts)))
        breadth = min((self._breadth(term, host) for host in hosts), default=math.inf) if is_alone else 0.0
        is_reread = is_remote and _VAGUE * self._size(factor) <= breadth < math.inf
        is_centred = bool(low < high) and (breadth == math.inf or is_reread)
        self.hosts += [Host(factor, host, atom, is_remote, is_centred, is_reread) for host in hosts]
        return self.centres.setdefault(key, float(centre)) if is_centred else 0.0

    def _host(self, guest: Term, powers: Powers, terms: Sequence[Term]) -> Term | None:
        """The term with these powers that can stand in for the guest's variable. A number comes before a function."""
        found = [t for t in terms if _monomial(t.multiplier)[1] == powers and self._can_host(t, guest)]
        return min(found, key=lambda term: _variable(term).argument is not None, default=None)

    def _can_host(self, host: Term, guest: Term) -> bool:
        if guest.coefficient is None:
            if host.coefficient is not None or host.score is None:
                return False
        elif host.coefficient is None or host.score != guest.score:
            return False
        own, other = _variable(host), _variable(guest)
        if other.argument is not None and (own.argument, self._period(own)) != (other.argument, self._period(other)):
            return False
        return set(self._rows.plates(other.name)) <= set(self._rows.plates(own.name))

    def _period(self, function: Latent) -> str:
        return str(self._priors[function.name].statement.arguments.get("period"))

    def _is_absorbed(self, factor: int, term: Term) -> bool:
        """Whether this is the prior mean of FPC scores, and mean functions can take up any shift of those."""
        name, rows = self._rows.target(factor), self._rows
        predictors = [self._schedule.terms(binding) for binding in rows.bindings]
        uses = [(own, terms) for terms in predictors for own in terms if own.score and own.score.name == name]
        return (
            term.coefficient is not None
            and not rows.plates(term.coefficient.name)
            and any(own.coefficient and own.coefficient.argument for own, _ in uses)
            and all(
                own.multiplier == ONE and own.coefficient and self._host(replace(own, score=None), {}, terms)
                for own, terms in uses
            )
        )

    def _breadth(self, guest: Term, host: Term) -> float:
        """The sd of a host's prior: infinite if it is ours to choose, and 0 if it could not be moved."""
        latent = _variable(host)
        prior = self._priors[latent.name]
        if latent.argument is not None:
            return math.inf if any(argument.latents for argument in prior.arguments.values()) else 0.0
        if host.coefficient is not None:
            return _known_sd(prior)
        # Random effects can be mixed if they are one vector, whose whole covariance matrix is learned.
        bilinear = (t for b in self._rows.bindings for t in self._schedule.terms(b) if t.score and t.coefficient)
        matrix = next((x for a in prior.arguments.values() if a.port.kind is Kind.COVARIANCE for x in a.latents), None)
        if (
            latent.name != _variable(guest).name
            or any(term.score and term.score.name == latent.name for term in bilinear)
            or matrix is None
            or len(self._schedule.spec.variables[matrix.name].shape) != 2
            or "i" in self._schedule.spec.variables[matrix.name].plates
            or sum(matrix.name in binding.variables for binding in self._rows.bindings) != 2
        ):
            return 0.0
        return min(self._half_t_scale(matrix.name), self._mean_breadth(prior))

    def _half_t_scale(self, name: str) -> float:
        """A variance that is sugar for a pair has its scale in its auxiliary's prior, as a multiple of 1 / A²."""
        parents = [edge.variable for edge in self._priors[name].edges]
        if len(parents) != 1 or not self._schedule.spec.variables[parents[0]].auxiliary:
            return 0.0
        scales = list(self._priors[parents[0]].arguments.values())[-1].knowns
        return math.inf if all(map(_is_chosen, scales)) else min((k.number or math.inf) ** -0.5 for k in scales)

    def _mean_breadth(self, prior: Binding) -> float:
        """Mixing a vector mixes its prior mean, which must have the same kind of coefficients in every element."""
        sums = self._schedule.sums(prior)
        latents = [term.coefficient for terms in sums for term in terms]
        if any(x is None or self._uses[x.name, x.element] != 1 for x in latents):
            return 0.0
        if len({frozenset((t.multiplier, self._rows.plates(_variable(t).name)) for t in terms) for terms in sums}) != 1:
            return 0.0
        return min((_known_sd(self._priors[x.name]) for x in latents if x), default=math.inf)

    def _carry_to_prior_mean(self, name: str) -> None:
        matrix, within = self.mixed_scores()[name], {host: dict(guests) for host, guests in self.gains.items()}
        sums = [
            {term.multiplier: _variable(term) for term in terms} for terms in self._schedule.sums(self._priors[name])
        ]
        for row, column in zip(*np.nonzero(matrix - np.eye(len(matrix))), strict=True):
            for multiplier, guest in sums[column].items():
                gains = self.gains.setdefault(sums[row][multiplier], {})
                for part, weight in {guest: 1.0, **within.get(guest, {})}.items():
                    gains[part] = gains.get(part, 0.0) + matrix[row, column] * weight

    def _size(self, factor: int) -> float:
        """The root mean square of the data that a factor bears on, or 1 if they are behind a link."""
        rows = self._rows
        factors = [factor] if factor in rows.observed else rows.observed
        return max(1.0 if rows.bindings[n].is_linked else math.sqrt(np.mean(rows.values(n) ** 2)) for n in factors)


def _variable(term: Term) -> Latent:
    latent = term.coefficient or term.score
    assert latent is not None
    return latent


def _is_chosen(known: Known) -> bool:
    return any(isinstance(leaf, Chosen) for leaf in known.leaves)


def _known_sd(prior: Binding) -> float:
    """Of a Gaussian prior with nothing latent in it; otherwise 0."""
    variances = [k for a in prior.arguments.values() if a.port.kind is Kind.COVARIANCE for k in a.knowns]
    if prior.edges or not variances:
        return 0.0
    return min(math.inf if _is_chosen(known) else math.sqrt(known.number or 0.0) for known in variances)


def _monomial(multiplier: Known) -> tuple[float, dict[Known, int]]:
    """A multiplier as a number times powers of *atoms*, which are what cannot be split further."""
    weight, powers = 1.0, Counter[Known]()
    for own in multiplier.factors():
        part = own.parts[0][0] if len(own.parts) == 1 and not own.constant else None
        if own.number is not None:
            weight *= own.number
        elif isinstance(part, Applied) and part.operation == "^" and part.arguments[1].number in range(_HIGHEST_POWER):
            inner_weight, inner = _monomial(part.arguments[0])
            exponent = int(part.arguments[1].constant)
            weight *= inner_weight**exponent
            powers += Counter({atom: power * exponent for atom, power in inner.items()})
        else:
            powers[own] += 1
    return weight, dict(powers)


def _lowered(powers: Powers, atoms: Sequence[Known]) -> Iterator[dict[Known, int]]:
    """Every monomial that multiplying out gives, if these atoms are shifted."""
    for lowered in itertools.product(*(range(powers[atom] + 1) for atom in atoms)):
        yield {atom: n for atom, n in {**powers, **dict(zip(atoms, lowered, strict=True))}.items() if n}
