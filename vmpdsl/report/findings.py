"""What a fit found, for someone who has not read the paper: what was fitted, how it varies, its effects, and doubts."""

from __future__ import annotations

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from vmpdsl.errors import counted
from vmpdsl.intake.dataset import STACKED
from vmpdsl.language.known import ONE
from vmpdsl.posterior.functions import Band
from vmpdsl.posterior.roster import id_text
from vmpdsl.posterior.sources import NOISE
from vmpdsl.report.words import MOST_SEARCHED, Words, capitalized, joined, number, percent
from vmpdsl.results.anywhere import axis_text, grid_text
from vmpdsl.results.record import TermRecord
from vmpdsl.results.significance import Finding
from vmpdsl.results.view import Results, Term

_MOST_EFFECTS, _MOST_STRETCHES, _MOST_OUTLIERS, _MOST_SHAPES = 12, 4, 5, 3  # that are put in words
_SLIGHT = 0.2  # of an eigenfunction's largest size. A smaller swing past zero is not called a change of sign
_ORDINALS = ("first", "second", "third")
_RATIOS: dict[str | None, str] = {"exp": "the mean of {} is", "logistic": "the odds of {} are"}
Rows = list[list[str]]  # the first is the header


class Section(NamedTuple):
    heading: str
    parts: list[str | Rows]  # sentences, without their last stops, and tables


def title(fit: Results) -> str:
    def file(name: str) -> str:
        return name.replace("\\", "/").rstrip("/").rpartition("/")[2]

    model = file(fit.origin.source.name)
    return f"{'A model' if model == '<spec>' else model.removesuffix('.vmp')} fitted to {file(fit.origin.data_name)}"


def findings(fit: Results) -> list[Section]:
    words = Words(fit._record)
    sections = [
        Section("What was fitted", list(_fitted(fit, words))),
        Section(
            "How the curves vary" if fit.origin.time is not None else "How the data vary", list(_varied(fit, words))
        ),
        Section("Classes", list(_classes(fit))),
        Section("Effects", list(_effects(fit, words))),
        Section("Curves that stand out", list(_outliers(fit))),
    ]
    return [section for section in sections if section.parts]


def doubts(fit: Results) -> list[str]:
    """Each with its last stop."""
    narrow = ["the intervals are mean-field ones, which are too narrow."] * (fit.origin.intervals == "mean-field")
    return [capitalized(own) for own in (*fit.warnings, *narrow)]


def _fitted(fit: Results, words: Words) -> Iterator[str]:
    origin, record = fit.origin, fit._record
    what = f"{counted(fit.observations, 'observation')} of {joined(origin.values)}"
    if origin.ids and origin.plates:
        what += f", from {origin.plates[0][1]:,} {words.units(0)}"
        what += f" and their {joined(map(words.units, range(1, len(origin.ids))))}" * (len(origin.ids) > 1)
    if bands := [band for band in record.mean.value.bands if band.is_of_time]:
        first, last = min(band.axes[0][0] for band in bands), max(band.axes[0][-1] for band in bands)
        what += f", where {origin.time} runs from {axis_text(bands[0], 0, first)} to {axis_text(bands[0], 0, last)}"
    yield what
    if fit.dropped_rows:
        yield f"The fit leaves out {counted(fit.dropped_rows, 'row')} with a missing value"
    if bands and (where := words.reference()):
        yield f"The mean curve is the reference group's, where {where}"


def _varied(fit: Results, words: Words) -> Iterator[str | Rows]:
    table = fit._if_at_hand("variance")
    names = words.levels_of([*(term.name for term in fit.terms), *([] if table is None else table["source"])])
    if table is not None and len(table) > 1:
        rows = [["source", "share", "95% interval", "sd"]]
        for source, variance, share, lower, upper in table.itertuples(index=False):
            interval = f"{percent(lower)} to {percent(upper)}"
            rows.append([names[source], percent(share), interval, number(np.sqrt(variance), 3)])
        yield rows
        if NOISE not in set(table["source"]):
            yield "These are shares of the variance behind the link, which has no noise of its own"
        elif len(fit.origin.values) > 1:
            yield "These are averages over the variables, each in its own units"
        elif len(table) == 3 and len(fit.origin.ids) == 2 and "within" in rows[2][0] and "," not in rows[1][0]:
            yield f"The share {rows[1][0]}, {rows[1][1]}, is the measure's reliability (its intraclass correlation)"
    for term, record in zip(fit.terms, fit._record.terms, strict=True):
        yield _of_term(fit, term, record, names[term.name])


def _of_term(fit: Results, term: Term, record: TermRecord, level: str) -> str:
    if not (count := int((~term.collapsed).sum())):
        return f"{capitalized(level)}, the data show no variation"
    share = percent(term.explained.sum())
    holds = f"{counted(count, 'shape')} {'holds' if count == 1 else 'hold'}"
    sentences = [f"{capitalized(level)}, {holds} {share.replace('100.0%', 'all')} of the variance"]
    argument = fit.origin.argument_of(term.name) or fit.origin.time
    bands = record.eigenfunctions.value.bands
    for n in range(min(count, _MOST_SHAPES)):
        shape = f" and {_shape(bands[n], argument)}" if len(bands) == len(term.explained) else ""
        if count == 1:
            return sentences[0] + shape
        sentences.append(f"The {_ORDINALS[n]} has {percent(term.explained[n])}{shape}")
    return ". ".join(sentences)


def _shape(band: Band, argument: Any) -> str:
    values = band.basis @ band.coefficients
    sizable = np.flatnonzero(np.abs(values) > _SLIGHT * np.abs(values).max())
    turns = np.flatnonzero(np.diff(np.sign(values[sizable])))
    if band.is_surface and len(turns):
        high, low = _point(band, argument, values.argmax()), grid_text(band, values.argmin())
        return f"sets the values near {high} against those near {low}"
    if len(turns) == 1:
        start, stop = sizable[turns[0] : turns[0] + 2]
        crossing = start + np.abs(values[start : stop + 1]).argmin()
        return f"sets the curve before {_point(band, argument, crossing)} against the rest"
    if len(turns):
        return f"changes sign {'twice' if len(turns) == 2 else f'{len(turns)} times'}"
    what, most = "surface" if band.is_surface else "curve", _point(band, argument, np.abs(values).argmax())
    return f"moves the {what} up or down, most at {most}"


def _point(band: Band, argument: Any, place: Any) -> str:
    """As in "age 12", or "t = 57" where the column's name is no word."""
    if band.is_surface:
        return f"({argument}) = {grid_text(band, place)}"
    return f"{argument} {'' if re.fullmatch(r'[A-Za-z]{3,}', str(argument)) else '= '}{grid_text(band, place)}"


def _classes(fit: Results) -> Iterator[str | Rows]:
    if (table := fit.classes) is None or (schedule := fit.origin.schedule) is None or schedule.classes is None:
        return
    probabilities = table.iloc[:, -schedule.classes.count :].to_numpy()
    rows, chosen = [["class", "members", "their mean probability"]], probabilities.argmax(axis=1)
    for n, own in enumerate(probabilities.T):
        rows.append([str(n + 1), f"{(chosen == n).sum():,}", percent(own[chosen == n].mean()) if n in chosen else ""])
    yield rows
    yield "A fit finds as many classes as it is asked for. To see whether they are needed, compare it with fewer"


def _effects(fit: Results, words: Words) -> Iterator[str | Rows]:
    bands = fit._record.effects.value.bands
    for own in fit._findings(_MOST_EFFECTS):
        yield _of_effect(fit, own, words)
    if len(bands) > _MOST_EFFECTS:
        yield f"The table of tests has {len(bands) - _MOST_EFFECTS:,} more"
    if bands:
        yield "Each range is where the effect's simultaneous 95% band leaves zero"


def _of_effect(fit: Results, own: Finding, words: Words) -> str:
    origin, band, term = fit.origin, own.band, words.term_of(own.band.first["name"])
    name, p = capitalized(words.effect(band)), "p < 0.0001" if own.p_value < 1e-4 else f"p = {own.p_value:.2g}"
    argument = origin.argument_of(band.first["name"].partition("[")[0]) or origin.time
    variable = dict(band.last).get(STACKED, origin.values[0]) if len(origin.values) > 1 else origin.values[0]
    second = words.second_argument(band.first["name"])
    ends = [f"{number(own.value[n], 3)} at {_point(band, argument, n)}" for n in np.argsort(own.value)[[0, -1]]]
    if second and term and term.multiplier == ONE:  # its zero depends on the data's units
        return f"{name} is lowest, {ends[0]}, and highest, {ends[1]}"
    if not own.stretches:
        return f"{name} is not shown by these data ({p})"
    if term is None or term.multiplier == ONE:  # it is no difference between groups, and may carry the constant
        return f"{name} differs from zero ({p}). It is lowest, {ends[0]}, and highest, {ends[1]}"
    ratio = None if second else _RATIOS.get(origin.links[origin.statement_of(variable)])
    is_text = set(term.multiplier.columns) <= set(words.levels) or words.is_indicator(term.multiplier)
    lead = "Along" if is_text else f"For each unit of {origin.in_columns(term.multiplier)}, along"
    lead += f" {argument}, " + (ratio or "{} is").format(second or variable)
    clauses = []
    for sign, side in ((1, "higher"), (-1, "lower")):
        if stretches := [stretch for stretch in own.stretches if stretch.sign == sign]:
            places = np.concatenate([stretch.places for stretch in stretches])
            peak = places[np.abs(own.value[places]).argmax()]
            size = f"a factor of {number(np.exp(own.value[peak]), 3)}" if ratio else number(abs(own.value[peak]), 3)
            ranges = [*map(own.where, stretches[:_MOST_STRETCHES]), *["elsewhere"] * (len(stretches) > _MOST_STRETCHES)]
            clauses.append(f"{side} {joined(ranges)}, by as much as {size} at {grid_text(band, peak)}")
    return f"{name} differs from zero ({p}). {lead} {'; and '.join(clauses)}"


def _outliers(fit: Results) -> Iterator[str]:
    if fit.observations > MOST_SEARCHED:
        yield from ["In data of this size they are looked for only when the table of outliers is read or saved"] * bool(
            fit.terms
        )
        return
    if (table := fit._if_at_hand("outliers")) is None:
        return
    if table.empty:
        yield "None does, at a false discovery rate of 5%"
        return
    yield f"{counted(len(table), 'curve')} {'does' if len(table) == 1 else 'do'}, at a false discovery rate of 5%"
    ids = fit.origin.ids
    for kind, words in (
        ("scores", "With the usual shapes to an unusual degree"),
        ("residuals", "With unusual shapes or noise"),
    ):
        keys = table[table.iloc[:, -1] == kind].iloc[:, : len(ids)]
        names = ["/".join(map(id_text, key)) for key in keys.head(_MOST_OUTLIERS).itertuples(index=False)]
        names += [f"{len(keys) - _MOST_OUTLIERS:,} more"] * (len(keys) > _MOST_OUTLIERS)
        if names:
            yield f"{words}: {'/'.join(map(str, ids))} {joined(names)}"
