"""A run under an error model that learns across stations.

The gauges are calibrated and simulated, each alone. One step then sees them all, and trains the
error model. The last step predicts for every station or cell, each alone again, so that its memory
does not grow with the grid.
"""
