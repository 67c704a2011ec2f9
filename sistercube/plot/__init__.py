"""Matplotlib plots. Each draws on the axes it is given, or on new ones, and returns them."""

from sistercube.plot.bands import forecast, hydrograph
from sistercube.plot.histograms import crowd, posterior
from sistercube.plot.maps import grid, map
from sistercube.plot.scores import coverage, lead_times, stations
from sistercube.plot.training import training_errors

__all__ = [
    "coverage",
    "crowd",
    "forecast",
    "grid",
    "hydrograph",
    "lead_times",
    "map",
    "posterior",
    "stations",
    "training_errors",
]
