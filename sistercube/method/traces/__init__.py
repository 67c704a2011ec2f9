"""Traces: equally likely series that agree with the bands at every step."""
