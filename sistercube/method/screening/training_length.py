"""Checks that the training is long enough for the levels, and has seen the seasons predicted."""

import numpy as np

from sistercube.cube.probabilities import intervals
from sistercube.cube.time import is_dated
from sistercube.method.screening.evidence import Evidence, Found, Usual

#: Errors beyond a band's end come in spells, which count once. A spell is at most so many days.
_SPELL_DAYS = 3


def extreme_levels(evidence: Evidence, probabilities: np.ndarray) -> list[Found]:
    """Levels whose ends lie beyond the most extreme spell of errors that training can show."""
    error = evidence.mean_sister - evidence.observed
    steps = ~np.isnan(error)
    levels, count = intervals(probabilities)[0], int(steps.sum())
    longest = max(round(_SPELL_DAYS * evidence.steps_per_year / 365.25), 1)
    fewest = np.round(2 / (1 - levels)).astype(int)
    if not (count < longest * fewest).any():
        return []
    spell = min(_spell(error[steps]), longest)
    for code, rows in (("extreme_level", fewest), ("short_training", spell * fewest)):
        if (count < rows).any():
            lowest, *higher = levels[count < rows]
            named = f"{100 * lowest:g} %" + " and above" * bool(higher)
            values = {"levels": named, "needed": rows[-1], "independent": count // spell}
            return [evidence.found(code, steps, **values)]
    return []


def months_seen(evidence: Evidence) -> float:
    """The months that have observations, as `Usual.months`."""
    if not is_dated(evidence.time):
        return np.nan
    seen = _month_bits(evidence)[~np.isnan(evidence.observed + evidence.mean_sister)]
    return float(np.bitwise_or.reduce(seen))


def unseen_seasons(evidence: Evidence, usual: Usual) -> list[Found]:
    """Steps to predict in months that the training lacks."""
    if not usual.months < 2**12 - 1:
        return []
    unseen = (_month_bits(evidence) & int(usual.months) == 0) & ~np.isnan(evidence.mean_sister)
    return [evidence.found("unseen_season", unseen)] if unseen.any() else []


def _month_bits(evidence: Evidence) -> np.ndarray:
    return 1 << (np.asarray(evidence.time.month, "int64") - 1)  # type: ignore[attr-defined]


def _spell(error: np.ndarray) -> int:
    """Steps for each independent error, (1 + ρ) / (1 − ρ), with ρ from how often signs agree."""
    above = error > np.median(error)
    persistence = np.cos(np.pi * np.mean(above[1:] != above[:-1]))
    return max(round((1 + persistence) / max(1 - persistence, 1e-6)), 1)
