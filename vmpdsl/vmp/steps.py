"""What one update shows: its messages, the new q and the ELBO, as numbers and in print."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from vmpdsl.families.laws import Law

_SHOWN = 6  # numbers of an array that are printed


def brief(values: Any) -> str:
    """A number, or the first few of an array."""
    if values is None:
        return "a matrix for each curve"
    if isinstance(values, list):
        return f"{brief(values[0])}, and {len(values) - 1} more" if len(values) > 1 else brief(values[0])
    flat = np.ravel(values)
    numbers = ", ".join(f"{own + 0.0:.5g}" for own in flat[:_SHOWN])
    if np.ndim(values) == 0:
        return numbers
    shape = " x ".join(map(str, np.shape(values)))
    return (
        f"[{numbers}]"
        if np.ndim(values) == 1 and len(flat) <= _SHOWN
        else f"[{numbers}{', ...' * (len(flat) > _SHOWN)}] ({shape})"
    )


@dataclass(frozen=True, eq=False)
class Message:
    """What one factor sends to a node.

    Attributes:
        factor: The factor's statement.
        natural: The coefficients of the node's two sufficient statistics. Copies lie on the first axis.
        number: The factor's number in `Model.explain` and `Model.graph`. It is 0 for a node's entropy, which a latent
            class hears beside its factors.

    Examples:
        >>> steps = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)").steps({"y": [1.0, 2.0, 3.0]})
        >>> np.round(next(steps).messages[0].natural, 3).tolist()
        [6.0, -1.5]
    """

    factor: str
    natural: tuple[Any, Any]
    number: int = 0


@dataclass(frozen=True, eq=False)
class Q:
    """A node's approximate posterior. Beside a latent class, a curve's own nodes have a first axis for the class.

    Attributes:
        family: The name of its exponential family.
        natural: The coefficients of its two sufficient statistics.
        mean: Its mean. For a latent class, this has each unit's probability of each class.
        sd: Its standard deviation.

    Examples:
        >>> steps = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)").steps({"y": [1.0, 2.0, 3.0]})
        >>> next(steps).q
        N(1.5, 0.5^2)
    """

    family: str
    natural: tuple[Any, Any]
    mean: Any
    sd: Any
    law: Law | None = None

    def __repr__(self) -> str:
        if self.law is not None:
            parameters = ", ".join(map(brief, self.law.parameters(self.natural)))
            return f"{self.law.name}({parameters}), with mean {brief(self.mean)}"
        if self.family == "categorical":
            return f"probabilities {brief(self.mean)}"
        if np.ndim(self.mean) == 0:
            return f"N({brief(self.mean)}, {brief(self.sd)}^2)"
        return f"normal, with means {brief(self.mean)} and sds {brief(self.sd)}"


@dataclass(frozen=True, eq=False)
class Step:
    """One update of one node. Printing it shows its messages and the new q.

    Attributes:
        node: The node's variables, as in "mu, psi".
        messages: One from each of the node's factors.
        q: The node's new approximate posterior. For a conjugate node, its natural parameters are the messages' sum.
        bound: The ELBO after the update.
        gain: How much the update raised the ELBO.
        statistics: The names of the statistics that the natural parameters multiply.

    Examples:
        >>> steps = vmpdsl.compile("y ~ Normal(m, 1); m ~ Normal(0, 1)").steps({"y": [1.0, 2.0, 3.0]})
        >>> print(next(steps))
        Update of q(m)
          from factor 1, y ~ Normal(m, 1)
              on m: 6
              on m^2: -1.5
          from factor 2, m ~ Normal(0, 1)
        ...
    """

    node: str
    messages: list[Message]
    q: Q
    bound: float
    gain: float
    statistics: tuple[str, ...] = ()

    def _coefficients(self, message: Message) -> list[tuple[str, str]]:
        """Each statistic's name, with its coefficient in one of the messages as text."""
        return [(name, brief(own)) for name, own in zip(self.statistics, message.natural, strict=False)]

    def __repr__(self) -> str:
        lines = [f"Update of q({self.node})"]
        for message in self.messages:
            lines.append(
                f"  from factor {message.number}, {message.factor}" if message.number else f"  from {message.factor}"
            )
            lines += [f"      on {name}: {value}" for name, value in self._coefficients(message)]
        return "\n".join([*lines, f"  q({self.node}) = {self.q}", f"  ELBO = {self.bound:.6f} ({self.gain:+.2e})"])
