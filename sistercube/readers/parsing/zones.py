"""Time zones as files state them: abbreviations, offsets from UTC, or regions."""

import re
import zoneinfo

import numpy as np
import pandas as pd

from sistercube.errors import InputError
from sistercube.readers.source import STANDARD, Stamps

#: Hours ahead of UTC, for the abbreviations that have one usual meaning.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "tu": 0, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2}
ZONES |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
ZONES |= {"akst": -9, "akdt": -8, "hst": -10, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13}
#: With those that mean one thing only in an agency's own network.
_ZONES = ZONES | {"ast": -4, "hast": -10, "hadt": -9, "sst": -11, "gst": 10, "chst": 10}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+]?)(\d\d?)(?::?(\d\d)|(\.\d+))?")


def zone_offsets(zone: str, stamps: Stamps, where: str, *, has_summer: bool = False) -> np.ndarray:
    """Seconds ahead of UTC at each of these local times, in a zone such as UTC+1 or Europe/Oslo.

    An abbreviation is a fixed offset, unless the format says that the zone has summer time.
    """
    plain = zone.strip().lower()
    if match := _OFFSET.fullmatch(plain):
        hours = int(match[2]) + int(match[3] or 0) / 60 + float(match[4] or 0)
        if hours <= 14:
            return np.full(len(stamps.values), round(hours * (-3600 if match[1] == "-" else 3600)))
    if plain in _ZONES and not has_summer:
        return np.full(len(stamps.values), _ZONES[plain] * 3600)
    try:
        rules = zoneinfo.ZoneInfo(zone.strip())
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        rules = None
    if rules is None or stamps.calendar != STANDARD:
        raise InputError(
            f"{where}: {zone[:60]!r} is no known time zone; correct it to an offset, such as UTC+1"
        )
    local = pd.DatetimeIndex(stamps.values.astype("M8[s]"))
    # The hour that autumn repeats is summer time when it first comes.
    zoned = local.tz_localize(rules, ambiguous=~local.duplicated(), nonexistent="shift_forward")
    return stamps.values - zoned.as_unit("s").asi8
