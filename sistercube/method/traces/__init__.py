"""Traces: equally likely series that agree with the bands at every step."""

from sistercube.method.traces.drawing import DEFAULT_TRACES, can_draw, check_drawable, draw_traces
from sistercube.method.traces.quantiles import bands

__all__ = ["DEFAULT_TRACES", "bands", "can_draw", "check_drawable", "draw_traces"]
