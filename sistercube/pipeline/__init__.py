"""The whole job in one call, for one river or for many."""

from sistercube.pipeline.result import Result, load_run
from sistercube.pipeline.running import run

__all__ = ["Result", "load_run", "run"]
