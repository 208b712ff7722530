"""The root of every error that a user can mend."""

from collections.abc import Iterable
from difflib import get_close_matches


class Error(Exception):
    """A fault in a model, in the data or in a call. Its text names the cause and a remedy.

    Examples:
        >>> try:
        ...     vmpdsl.load("fcpa")
        ... except vmpdsl.Error as error:
        ...     print(error)
        there is no file or library model called 'fcpa'. Did you mean 'fpca'? ...
    """


class OutOfReach(Error):
    """The results for each curve were left on a cluster that no longer has them."""


class FitWarning(UserWarning):
    """Something to know before trusting a fit. `Fit.warnings` keeps each one, even if it is silenced.

    Examples:
        >>> import warnings
        >>> with warnings.catch_warnings(action="ignore", category=vmpdsl.FitWarning):
        ...     hasty = vmpdsl.load("fpca", L=2).fit(curves, max_sweeps=1)
        >>> len(hasty.warnings) > 0
        True
    """


def nearest(word: str, choices: Iterable[str]) -> str | None:
    """The choice that `word` is most likely a slip for, whatever its letter case."""
    folded = {choice.casefold(): choice for choice in sorted(choices)}
    matches = get_close_matches(word.casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def suggest(word: str, choices: Iterable[str], otherwise: str) -> str:
    """A remedy that leads with the nearest choice, if there is one."""
    match = nearest(word, choices)
    return otherwise if match is None else f"Did you mean '{match}'? {otherwise}".strip()


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
