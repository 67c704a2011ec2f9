"""Verification: how well bands held, and what can be read from them."""

from sistercube.scores.climatology import skill
from sistercube.scores.distribution import crps, exceedance_probability
from sistercube.scores.groups import coverage_by
from sistercube.scores.hits import misses, reliability
from sistercube.scores.improvement import relative_improvement
from sistercube.scores.intervals import score
from sistercube.scores.wisdom import crowd

__all__ = [
    "coverage_by",
    "crowd",
    "crps",
    "exceedance_probability",
    "misses",
    "relative_improvement",
    "reliability",
    "score",
    "skill",
]
