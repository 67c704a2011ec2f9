"""Uncertainty bands for hydrological predictions, from an ensemble of sister models.

Names are imported on first use, so that the command line starts at once.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sistercube._version import __version__
from sistercube.errors import InputError, SistercubeWarning

if TYPE_CHECKING:
    from sistercube import baselines, paper, plot, toy
    from sistercube.error_models import ErrorModel
    from sistercube.hydrology import Model, forecast, sample_parameters, simulate
    from sistercube.method import Fit, fit, load_fit
    from sistercube.method.blueprint import blueprint
    from sistercube.method.traces import bands
    from sistercube.pipeline import Result, load_run, run
    from sistercube.pipeline.comparison import compare
    from sistercube.pipeline.regional.gauges import at_gauges
    from sistercube.readers import read
    from sistercube.scores import (
        coverage_by,
        crowd,
        crps,
        exceedance_probability,
        misses,
        relative_improvement,
        reliability,
        score,
        skill,
    )
    from sistercube.storage.netcdf import save
    from sistercube.synthetic import synthetic_region, synthetic_river

__all__ = [
    "ErrorModel",
    "Fit",
    "InputError",
    "Model",
    "Result",
    "SistercubeWarning",
    "__version__",
    "at_gauges",
    "bands",
    "baselines",
    "blueprint",
    "compare",
    "coverage_by",
    "crowd",
    "crps",
    "exceedance_probability",
    "fit",
    "forecast",
    "load_fit",
    "load_run",
    "misses",
    "paper",
    "plot",
    "read",
    "relative_improvement",
    "reliability",
    "run",
    "sample_parameters",
    "save",
    "score",
    "simulate",
    "skill",
    "synthetic_region",
    "synthetic_river",
    "toy",
]

_SUBMODULES = ("baselines", "paper", "plot", "toy")
_HOMES = {
    "pipeline.regional.gauges": ("at_gauges",),
    "method.traces": ("bands",),
    "storage.netcdf": ("save",),
    "error_models": ("ErrorModel",),
    "hydrology": ("Model", "forecast", "sample_parameters", "simulate"),
    "method": ("Fit", "fit", "load_fit"),
    "method.blueprint": ("blueprint",),
    "pipeline": ("Result", "load_run", "run"),
    "pipeline.comparison": ("compare",),
    "readers": ("read",),
    "scores": (
        "coverage_by",
        "crowd",
        "crps",
        "exceedance_probability",
        "misses",
        "relative_improvement",
        "reliability",
        "score",
        "skill",
    ),
    "synthetic": ("synthetic_region", "synthetic_river"),
}


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
