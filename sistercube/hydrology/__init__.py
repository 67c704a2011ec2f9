"""Hydrological models, and the sisters that come from drawing their parameters."""

from sistercube.hydrology.diagnostics import calibration_warnings, efficiency
from sistercube.hydrology.models import resolve_model
from sistercube.hydrology.monthly import to_monthly
from sistercube.hydrology.own import Model
from sistercube.hydrology.record import warmup_steps
from sistercube.hydrology.sampling import sample_parameters
from sistercube.hydrology.simulation import simulate

__all__ = [
    "Model",
    "calibration_warnings",
    "efficiency",
    "resolve_model",
    "sample_parameters",
    "simulate",
    "to_monthly",
    "warmup_steps",
]
