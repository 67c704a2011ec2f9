"""Hydrological models, and the sisters that come from drawing their parameters."""

from sistercube.hydrology.aggregation import to_daily, to_monthly
from sistercube.hydrology.calibration.diagnostics import calibration_warnings
from sistercube.hydrology.calibration.sampling import sample_parameters
from sistercube.hydrology.efficiencies import efficiency
from sistercube.hydrology.forecasting import forecast
from sistercube.hydrology.models import resolve_model
from sistercube.hydrology.models.custom import Model
from sistercube.hydrology.record import warmup_steps
from sistercube.hydrology.simulation import simulate

__all__ = [
    "Model",
    "calibration_warnings",
    "efficiency",
    "forecast",
    "resolve_model",
    "sample_parameters",
    "simulate",
    "to_daily",
    "to_monthly",
    "warmup_steps",
]
