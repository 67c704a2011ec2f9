"""Matplotlib plots. Each draws on the axes it is given, or on new ones, and returns them."""

from sistercube.plot.bands import hydrograph
from sistercube.plot.histograms import crowd, posterior
from sistercube.plot.scores import coverage, grid, stations
from sistercube.plot.training import training_errors

__all__ = ["coverage", "crowd", "grid", "hydrograph", "posterior", "stations", "training_errors"]
