"""Numbers and quality codes that stand for a missing value."""

import re
from typing import Any

import numpy as np

from sistercube.errors import warn
from sistercube.readers.source import Series

USUAL_CODES = (-99, -99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999)
#: Rijkswaterstaat and the US Bureau of Reclamation use large ones.
_LARGE_CODES = (999999999, 998877)
#: NetCDF's and other formats' fill values are larger than this.
_FILL = 1e19
_USUAL_QUALITIES = {"255", "m", "missing", "miss", "no data", "nodata", "gap", "lücke", "lacune"}


def without_codes(
    values: Any, along: int, codes: tuple[float, ...], negative_below: float | None
) -> tuple[Any, dict[float, int], dict[float, int]]:
    """Put NaN for missing codes, and count the known ones and the ones that were found out.

    A value below ``negative_below`` that is repeated in a series, and is the series' only negative
    one, is a code too. With minus infinity there, the values may have any sign, and a usual code
    counts only where it stands apart from the others.
    Lazy values stay lazy, and their codes are not counted.
    """
    if not isinstance(values, np.ndarray):
        masked = values.map_blocks(_mask_block, along, codes, negative_below, meta=values._meta)
        return masked, {}, {}
    low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
    known = np.zeros((), bool)
    for code in (*USUAL_CODES, *_LARGE_CODES, *codes):
        if low - 1e-6 * abs(low) <= code <= high + 1e-6 * abs(high):
            # Single precision does not hold a code such as -99.9 exactly.
            is_code = (values == code) | (values == float(np.float32(code)))
            is_doubtful = negative_below == -np.inf and code not in codes
            if not (is_doubtful and (~is_code & (np.abs(values - code) < -code / 10)).any()):
                known = known | is_code
    if max(high, -low) >= _FILL:
        known = known | (np.isfinite(values) & (np.abs(values) >= _FILL))
    values, counted = _blank(values, known)
    if negative_below is None or not low < negative_below:
        return values, counted, {}
    negative = values < 0
    lowest = np.fmin.reduce(values, along, keepdims=True)
    count = negative.sum(along, keepdims=True)
    is_code = (count > 1) & (count == (values == lowest).sum(along, keepdims=True))
    values, found = _blank(values, negative & is_code & (lowest < negative_below))
    return values, counted, found


def mask_flagged(
    series: Series, where: Any, code: str, is_declared: bool, notes: list[str]
) -> None:
    """Blank the values that have a quality code, if it means "missing".

    A usual code that the file does not explain counts only where the values are mere zeros.
    """
    if not is_declared and code.lower() not in _USUAL_QUALITIES:
        return
    if series.in_memory:
        flagged = series.data[np.asarray(where)]
        flagged = flagged[~np.isnan(flagged)]
        if not flagged.size or (flagged.max() > 0 and not is_declared):
            return
        notes.append(f"quality code {code} marks {flagged.size:,} missing values of {series.name}")
    series.data = np.where(where, np.nan, series.data)


def suspect_code(values: np.ndarray) -> float | None:
    """A largest value such as 9999 that is over twice any other. It could still be a flood."""
    high = float(np.fmax.reduce(values, None, initial=0))
    if not re.fullmatch(r"9{3,}(\.9*)?", f"{high:.7g}"):
        return None
    return high if high > 2 * np.max(values, where=values < high, initial=0) else None


def _mask_block(values: np.ndarray, *settings: Any) -> np.ndarray:
    if not values.size:
        return values
    values, _, found = without_codes(values, *settings)
    for code in list(found)[:3]:
        warn(
            f"a discharge is never negative but for {code:g}, which is taken for a missing code; "
            f"--missing={code:g} confirms it"
        )
    return values


def _blank(values: np.ndarray, where: np.ndarray) -> tuple[np.ndarray, dict[float, int]]:
    if not where.any():
        return values, {}
    codes, counts = np.unique(values[where], return_counts=True)
    return np.where(where, np.nan, values), dict(zip(codes.tolist(), counts.tolist(), strict=True))
