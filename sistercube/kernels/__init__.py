"""Numba on plain arrays. Nothing here knows of xarray."""
