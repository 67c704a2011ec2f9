"""Verification: how well bands held, and what can be read from them."""

from sistercube.scores.improvement import relative_improvement
from sistercube.scores.intervals import score
from sistercube.scores.wisdom import crowd

__all__ = ["crowd", "relative_improvement", "score"]
