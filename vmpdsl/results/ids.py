"""The curves that a user names, found among those of a fit."""

from __future__ import annotations

import bisect
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from vmpdsl.arrays import Ints
from vmpdsl.errors import Error
from vmpdsl.posterior.roster import id_text
from vmpdsl.tables.numbers import read_number

_NEIGHBOURS = 2_000  # ids on each side in sorted order, among which the nearest is sought
Key = tuple[str, ...]  # a level of the first id column, and perhaps of the next ones


@dataclass(frozen=True)
class Wanted:
    keys: list[Key]

    @staticmethod
    def of(ids: Any, known: pd.DataFrame) -> Wanted:
        """`known` has the id columns of every curve. An id that is not among them is refused."""
        if not len(known.columns):
            raise Error("this fit has no id column, so it has one curve. Leave out the ids.")
        keys = list(dict.fromkeys(_keys(ids, list(known.columns))))
        if not keys:
            raise Error("the list of ids is empty. Give at least one, or none for every curve.")
        texts = _texts(known)
        present = {length: set(zip(*texts[:length], strict=True)) for length in set(map(len, keys))}
        for key in (key for key in keys if key not in present[len(key)]):
            raise _unknown(key, known.columns, texts)
        return Wanted(keys)

    @property
    def outermost(self) -> set[str]:
        return {key[0] for key in self.keys}

    def ranks(self, ids: pd.DataFrame) -> Ints:
        """For each row of some id columns, the place of a key that names it, or −1."""
        texts, places = _texts(ids), {key: place for place, key in enumerate(self.keys)}
        found = [[places.get(key, -1) for key in zip(*texts[:n], strict=True)] for n in set(map(len, self.keys))]
        return np.array(found, dtype=np.intp).max(axis=0)


def _texts(ids: pd.DataFrame) -> list[list[str]]:
    return [list(map(str if own.dtype.kind in "iu" else id_text, own.tolist())) for _, own in ids.items()]


def _keys(ids: Any, names: list[Any]) -> Iterable[Key]:
    """One id, a list of them, or a table that has id columns. With several columns, a tuple is one id."""
    if isinstance(ids, Mapping):
        ids = pd.DataFrame(ids, index=[0] if all(map(np.isscalar, ids.values())) else None)
    if isinstance(ids, pd.DataFrame):
        count = next((n for n, name in enumerate(names) if name not in ids), len(names))
        if not count:
            raise Error(f"the table of ids has no column '{names[0]}'. Give it one, or give a list of ids.")
        return zip(*_texts(ids[names[:count]]), strict=True)
    is_one = isinstance(ids, str) or not isinstance(ids, Iterable) or (isinstance(ids, tuple) and len(names) > 1)
    keys = [tuple(map(id_text, own if np.ndim(own) else (own,))) for own in ([ids] if is_one else ids)]
    for key in (key for key in keys if not 0 < len(key) <= len(names)):
        raise Error(
            f"the id ({', '.join(key)}) has {len(key)} parts. Give one for each of: {', '.join(map(str, names))}."
        )
    return keys


def _unknown(key: Key, names: pd.Index, texts: list[list[str]]) -> Error:
    """Names the first part of the key that does not exist, and the nearest that does."""
    rows, depth = range(len(texts[0])), 0
    while matching := [row for row in rows if texts[depth][row] == key[depth]]:
        rows, depth = matching, depth + 1  # type: ignore[assignment]
    within = "".join(f" for {name} '{part}'" for name, part in zip(names, key[:depth], strict=False))
    nearest = _nearest(key[depth], sorted({texts[depth][row] for row in rows}))
    return Error(f"there is no {names[depth]} '{key[depth]}'{within}. Did you mean '{nearest}'?")


def _nearest(word: str, choices: list[str]) -> str:
    """Among numbers, by value. `choices` are sorted."""
    if (number := read_number(word, ".")) is not None and None not in (read_number(choices[n], ".") for n in (0, -1)):
        distances = np.abs(pd.to_numeric(pd.Series(choices), errors="coerce").to_numpy(float) - number)
        return choices[int(np.nan_to_num(distances, nan=np.inf).argmin())]
    place = bisect.bisect(choices, word)
    folded = {_plain(own): own for own in choices[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]}
    return folded[get_close_matches(_plain(word), folded, n=1, cutoff=0)[0]]


def _plain(label: str) -> str:
    """Without its letter case, or the zeros that lead its numbers."""
    return re.sub(r"(?<!\d)0+(?=\d)", "", label.casefold())
