"""Time zones, from text and back to a name that can be saved."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from contextlib import suppress

import pandas as pd

_OFFSET = re.compile(r"(.*?) ?(?:UTC|GMT)?(Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)(?: ?[\[(]?[A-Za-z][\w/+-]*[\])]?)?")
_NAMED = re.compile(r"(.*?) ?\[?\b([A-Z]{3,5}|[A-Za-z]+/[\w/+-]+)\]?")
# Hours east, for the abbreviations that have one meaning. CST, IST and BST each have several.
_ABBREVIATED = {
    **{"WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9, "KST": 9},
    **{"EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AWST": 8, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13},
}


def split_zone(text: str) -> tuple[str, datetime.tzinfo | None]:
    """A time of day without its zone, and that zone. Raises LookupError with one that it cannot place."""
    if found := _OFFSET.fullmatch(text):
        hours, minutes = re.findall(r"([+-]\d\d?):?(\d\d)?$", "+0" if found[2].isalpha() else found[2])[0]
        offset = datetime.timedelta(hours=abs(int(hours)), minutes=int(minutes or 0))
        if offset.days:
            raise LookupError(found[2])
        return found[1], datetime.timezone(-offset if hours[0] == "-" else offset)
    if (found := _NAMED.fullmatch(text)) is None:
        return text, None
    if found[2] in _ABBREVIATED:
        return found[1], datetime.timezone(datetime.timedelta(hours=_ABBREVIATED[found[2]]))
    with suppress(LookupError, ValueError, OSError):
        if "/" in found[2]:
            return found[1], zoneinfo.ZoneInfo(found[2])
    raise LookupError(found[2])


def zone_name(moments: pd.DatetimeIndex) -> str:
    """A name that pandas reads: the zone's own in the tz database, or else its offset at the earliest moment."""
    zone = moments.tz
    file = re.split(r"zoneinfo[/\\]", str(getattr(zone, "_filename", "")))[-1]  # dateutil's zones know only their files
    for name in filter(None, (getattr(zone, "key", None), getattr(zone, "zone", None), file)):
        with suppress(LookupError, ValueError, OSError):
            return str(zoneinfo.ZoneInfo(name))
    known = moments.dropna()
    minutes = round(known.min().utcoffset().total_seconds() / 60) if len(known) else 0
    return f"UTC{'-' if minutes < 0 else '+'}{abs(minutes) // 60:02d}:{abs(minutes) % 60:02d}" if minutes else "UTC"
