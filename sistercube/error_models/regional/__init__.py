"""The error model that learns from all the gauges of a region, for rivers with a gauge or none."""

from sistercube.error_models.regional.model import Regional

__all__ = ["Regional"]
