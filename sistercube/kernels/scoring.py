"""Scores of quantiles in one pass. Bands are (sister, time, quantile), with NaN if missing."""

from typing import Any

import numpy as np

from sistercube.kernels.jit import kernel
from sistercube.kernels.pinball import pinball_loss


@kernel(inline="always")
def _interval_score(low: float, high: float, value: float, level: float) -> float:
    """Equation 9 of the paper, for one step."""
    return high - low + 2 / (1 - level) * (max(low - value, 0.0) + max(value - high, 0.0))


@kernel(inline="always")
def _is_whole(bands: Any, sister: int, step: int) -> bool:
    whole = True
    for position in range(bands.shape[2]):
        whole &= not np.isnan(bands[sister, step, position])
    return whole


@kernel()
def add_scores(
    bands: Any,
    observed: Any,
    flagged: Any,
    probabilities: Any,
    levels: Any,
    lower: Any,
    upper: Any,
    by_level: Any,
    by_quantile: Any,
    counts: Any,
) -> None:
    """Add up each sister's scores over the steps that have an observation and every quantile.

    ``by_level`` (sister, level, 5) gains: inside, below, above, width and interval score.
    ``by_quantile`` (sister, quantile) gains the pinball loss. ``counts`` (sister, 3) gains the
    steps scored, those with a band but no observation, and the scored ones that are ``flagged``.
    """
    for sister in range(bands.shape[0]):
        for step in range(bands.shape[1]):
            if not _is_whole(bands, sister, step):
                continue
            value = observed[step]
            if np.isnan(value):
                counts[sister, 1] += 1
                continue
            counts[sister, 0] += 1
            counts[sister, 2] += flagged[step]
            for position in range(probabilities.size):
                excess = value - bands[sister, step, position]
                by_quantile[sister, position] += pinball_loss(excess, probabilities[position])
            for at in range(levels.size):
                low, high = bands[sister, step, lower[at]], bands[sister, step, upper[at]]
                by_level[sister, at, 0] += (low <= value) & (value <= high)
                by_level[sister, at, 1] += value < low
                by_level[sister, at, 2] += value > high
                by_level[sister, at, 3] += high - low
                by_level[sister, at, 4] += _interval_score(low, high, value, levels[at])


@kernel()
def add_step_scores(
    bands: Any,
    observed: Any,
    levels: Any,
    lower: Any,
    upper: Any,
    by_step: Any,
    totals: Any,
    counts: Any,
) -> None:
    """Fill ``by_step`` (sister, time, level) with interval scores, skipping missing steps.

    ``totals`` (sister, level) gains their sums, and ``counts`` (sister) the number of steps.
    """
    for sister in range(bands.shape[0]):
        for step in range(bands.shape[1]):
            value = observed[step]
            if np.isnan(value) or not _is_whole(bands, sister, step):
                continue
            counts[sister] += 1
            for at in range(levels.size):
                low, high = bands[sister, step, lower[at]], bands[sister, step, upper[at]]
                score = _interval_score(low, high, value, levels[at])
                by_step[sister, step, at] = score
                totals[sister, at] += score
