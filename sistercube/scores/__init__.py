"""Verification: how well bands held, and what can be read from them."""

from sistercube.scores.averaging import crowd
from sistercube.scores.coverage import coverage_by, misses, reliability
from sistercube.scores.distribution import crps, exceedance_probability
from sistercube.scores.improvement import relative_improvement
from sistercube.scores.intervals import score
from sistercube.scores.references import score_references, skill

__all__ = [
    "coverage_by",
    "crowd",
    "crps",
    "exceedance_probability",
    "misses",
    "relative_improvement",
    "reliability",
    "score",
    "score_references",
    "skill",
]
