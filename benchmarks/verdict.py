"""How often the report's verdict is wrong, on synthetic errors that are autocorrelated.

    python benchmarks/verdict.py

The 90 % band is that of a standard normal error. Each cell is the per cent of 2,000 daily series.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.stats import norm

from sistercube.report.verdict import (
    MISSED_TOO_OFTEN,
    MISSED_TOO_SELDOM,
    Verdict,
    judge_band,
)

SERIES, YEARS = 2000, (1, 3, 6, 12)
END = norm.ppf(0.95)
#: Each memory is a sum of AR(1) terms: their correlations, and their shares of the variance.
MEMORIES = {
    "none": {0.0: 1.0},
    "AR(1), 0.8": {0.8: 1.0},
    "AR(1), 0.95": {0.95: 1.0},
    "AR(1), 0.98": {0.98: 1.0},
    "days to a year": {0.7: 0.5, 0.97: 0.35, 0.997: 0.15},
}
#: What is done to the errors, and the verdicts that are counted.
CASES = {
    "sound, but flagged": (lambda e: e, (*MISSED_TOO_OFTEN, *MISSED_TOO_SELDOM)),
    "0.3 % above, and called too wide": (
        lambda e: np.where(e > 0, e * END / norm.ppf(0.997), e),
        (Verdict.TOO_WIDE_ABOVE, Verdict.TOO_WIDE),
    ),
    "covers 75 %, and called so": (lambda e: e * END / norm.ppf(0.875), MISSED_TOO_OFTEN),
}


def draw_errors(memory: dict[float, float], steps: int, rng: np.random.Generator) -> np.ndarray:
    """Stationary errors of unit variance, over (series, step)."""
    errors = np.zeros((SERIES, steps))
    for correlation, share in memory.items():
        noise = rng.normal(size=errors.shape)
        noise[:, 1:] *= np.sqrt(1 - correlation**2)
        errors += np.sqrt(share) * lfilter([1], [1, -correlation], noise)
    return errors


def share_with(verdicts: tuple[Verdict, ...], errors: np.ndarray) -> float:
    """The share of the series that get one of these verdicts."""
    band = np.outer([-END, 0, END], np.ones(errors.shape[1]))
    years = errors.shape[1] / 365
    found = [judge_band(series, *band, level=0.9, years=years).verdict for series in errors]
    return float(np.isin(found, verdicts).mean())


def main() -> None:
    """Print a row for each memory."""
    rng = np.random.default_rng(1)
    print(f"Each cell is for {YEARS} years.\n\n| Memory | {' | '.join(CASES)} |")
    for name, memory in MEMORIES.items():
        errors = draw_errors(memory, 365 * max(YEARS), rng)
        cells = [
            " / ".join(f"{100 * share_with(v, change(errors[:, : 365 * n])):.0f}" for n in YEARS)
            for change, v in CASES.values()
        ]
        print(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
