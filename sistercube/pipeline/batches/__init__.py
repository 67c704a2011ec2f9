"""Do a job for many stations or cells: in batches, on any Dask scheduler, and resumably."""

from sistercube.pipeline.batches.blocks import FAULTS, SISTERS_GROUP, Job, Steps
from sistercube.pipeline.batches.cutting import batch_dims
from sistercube.pipeline.batches.shares import Groups
from sistercube.pipeline.batches.steps import Outcome, RunContext, run_step
from sistercube.pipeline.batches.workers import Workers

__all__ = [
    "FAULTS",
    "SISTERS_GROUP",
    "Groups",
    "Job",
    "Outcome",
    "RunContext",
    "Steps",
    "Workers",
    "batch_dims",
    "run_step",
]
