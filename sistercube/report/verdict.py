"""The test behind the verdict: are a band's misses more or fewer than chance explains?

Misses come in runs, so the test first finds how many independent steps the series is worth.
"""

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

_BLOCKS = 16
#: With fewer steps than this, the blocks say nothing.
FEWEST_STEPS = 2 * _BLOCKS
_FEWEST_YEARS = 0.9
# One-sided error rates, for all misses and for those on each side. With these, simulations flag up
# to one sound band in twenty: see benchmarks/verdict.py.
_OVERALL, _EACH_SIDE = 0.0175, 0.0075


class Verdict(IntEnum):
    """What the observations say of a band."""

    HELD = 0
    TOO_NARROW = 1
    TOO_LOW = 2
    TOO_HIGH = 3
    TOO_WIDE = 4
    TOO_WIDE_ABOVE = 5
    TOO_WIDE_BELOW = 6
    PERHAPS_NARROW = 7
    PERHAPS_WIDE_ABOVE = 8
    PERHAPS_WIDE_BELOW = 9
    TOO_SHORT_TO_JUDGE = 10
    NOT_VERIFIED = 11
    NO_BANDS = 12


MISSED_TOO_OFTEN = (Verdict.TOO_NARROW, Verdict.TOO_LOW, Verdict.TOO_HIGH)
MISSED_TOO_SELDOM = (Verdict.TOO_WIDE, Verdict.TOO_WIDE_ABOVE, Verdict.TOO_WIDE_BELOW)
DOUBTFUL = (Verdict.PERHAPS_NARROW, Verdict.PERHAPS_WIDE_ABOVE, Verdict.PERHAPS_WIDE_BELOW)


class Judgement(NamedTuple):
    """A verdict, the coverages that chance explains, and the steps' worth in independent ones."""

    verdict: Verdict
    chance_low: float = np.nan
    chance_high: float = np.nan
    n_independent: float = np.nan


def judge_band(
    observed: np.ndarray,
    low: np.ndarray,
    median: np.ndarray,
    high: np.ndarray,
    *,
    level: float,
    years: float,
) -> Judgement:
    """Judge a central band on steps in order of time. ``years`` is NaN if they are undated.

    An observation on the band's end, as a dry river's zero, is no miss, but is no sign of too wide
    a band either.
    """
    if len(observed) < FEWEST_STEPS or years < _FEWEST_YEARS:
        return Judgement(Verdict.TOO_SHORT_TO_JUDGE)
    nominal, tail = 1 - level, (1 - level) / 2
    below, above = sides_missed(observed, low, high)
    missed, reached = below | above, (observed <= low, observed >= high)
    n_independent = effective_size(missed)
    most = chance_limit(nominal, n_independent, 1 - _OVERALL)
    # Rare misses cannot show how long runs last, so the runs about the median speak too.
    about_median = effective_size(observed > median)
    fewest = chance_limit(nominal, min(n_independent, about_median), _OVERALL)

    too_high, too_low = (is_too_frequent(side, tail, _EACH_SIDE) for side in (below, above))
    # Misses on one side alone show a band that is shifted rather than narrow.
    shifted = (too_low or too_high) and min(below.mean(), above.mean()) <= tail
    wide = np.mean(reached[0] | reached[1]) < fewest or any(
        side.mean() < chance_limit(tail, min(effective_size(side), about_median), _EACH_SIDE)
        for side in reached
    )
    at_bottom, at_top = (side.mean() for side in reached)
    seldom = min(at_bottom, at_top) <= tail / 5
    tests = {
        Verdict.TOO_NARROW: (missed.mean() > most and not shifted) or (too_low and too_high),
        Verdict.TOO_LOW: too_low,
        Verdict.TOO_HIGH: too_high,
        Verdict.TOO_WIDE: wide and max(at_bottom, at_top) < 0.6 * tail,
        Verdict.TOO_WIDE_ABOVE: wide and at_top <= at_bottom,
        Verdict.TOO_WIDE_BELOW: wide,
        Verdict.PERHAPS_NARROW: falls_short(below.mean(), above.mean(), 1.5 * nominal),
        Verdict.PERHAPS_WIDE_ABOVE: seldom and at_top <= at_bottom,
        Verdict.PERHAPS_WIDE_BELOW: seldom,
    }
    verdict = next((verdict for verdict, met in tests.items() if met), Verdict.HELD)
    return Judgement(verdict, 1 - most, 1 - fewest, n_independent)


def sides_missed(
    observed: np.ndarray, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps below and above a band. Beyond both ends of a crossed band is one miss."""
    above = observed > high
    return (observed < low) & ~above, above


def falls_short(below: float, above: float, limit: float) -> bool:
    """Whether the share of misses reaches a limit, or three quarters of it on one side."""
    return max(below + above, below / 0.75, above / 0.75) >= limit


def is_too_frequent(flags: np.ndarray, nominal: float, error_rate: float) -> bool:
    """Whether more steps are flagged than a nominal share and chance explain."""
    if len(flags) < FEWEST_STEPS or flags.mean() <= nominal:
        return False
    return bool(flags.mean() > chance_limit(nominal, effective_size(flags), 1 - error_rate))


def effective_size(flags: np.ndarray) -> float:
    """How many independent steps a series of flags is worth, by the method of batch means.

    The series is cut into blocks. The more their shares differ, the longer the runs are.
    """
    size, share = len(flags), np.count_nonzero(flags) / len(flags)
    edges = np.arange(_BLOCKS + 1) * size // _BLOCKS
    counts = np.add.reduceat(flags, edges[:-1], dtype=float)
    deviations = counts - share * (edges[1:] - edges[:-1])
    variance = _BLOCKS / (_BLOCKS - 1) * float(deviations @ deviations) / size**2
    return min(share * (1 - share) / variance, size) if variance else size


def chance_limit(nominal: float, size: float, probability: float) -> float:
    """The quantile for ``probability`` of the share of misses among ``size`` independent steps.

    The arcsine makes a small share's spread nearly normal, and Student's t allows for ``size``
    being an estimate.
    """
    angle = math.asin(math.sqrt(nominal)) + stdtrit(_BLOCKS - 1, probability) / math.sqrt(4 * size)
    return math.sin(min(max(angle, 0), math.pi / 2)) ** 2
