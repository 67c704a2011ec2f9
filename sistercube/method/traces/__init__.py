"""Traces: equally likely series that agree with the bands at every step."""

from sistercube.method.traces.drawing import DEFAULT_TRACES
from sistercube.method.traces.quantiles import bands

__all__ = ["DEFAULT_TRACES", "bands"]
