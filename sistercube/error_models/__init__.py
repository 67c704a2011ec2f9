"""Error models: one file each, and one line in the table below."""

from importlib import import_module
from typing import Any

from sistercube.cube.problems import Output
from sistercube.error_models.protocol import Context, Design, ErrorModel, Sample, State
from sistercube.errors import InputError

__all__ = ["Context", "Design", "ErrorModel", "Output", "Sample", "State"]

ERROR_MODELS = {
    "quantile": "quantile.QuantileRegression",
    "linear": "linear.LinearRegression",
    "meta-gaussian": "meta_gaussian.MetaGaussian",
    "knn": "knn.NearestNeighbours",
    "forest": "forest.Forest",
    "regional": "regional.Regional",
    "blend": "blend.Blend",
    "boosting": "boosting.Boosting",
    "linear-boosting": "linear_boosting.LinearBoosting",
    "network": "network.Network",
    "forecast": "forecast.Forecast",
}
_REFERENCES = {
    "quantile": "statsmodels_engine.ReferenceQuantileRegression",
    "linear": "statsmodels_engine.ReferenceLinearRegression",
}


def _load(place: str) -> Any:
    module, name = place.split(".")
    return getattr(import_module(f"{__name__}.{module}"), name)


def resolve_error_model(error_model: Any, engine: str = "numba") -> ErrorModel:
    """The error model for a name, an `ErrorModel`, or an estimator in scikit-learn's style."""
    if engine not in ("numba", "statsmodels"):
        raise InputError(f"engine must be 'numba' or 'statsmodels', not {engine!r}")
    if engine == "statsmodels":
        if not isinstance(error_model, str) or error_model not in _REFERENCES:
            raise InputError(
                f"engine='statsmodels' serves the error models {' and '.join(_REFERENCES)}, "
                f"not {error_model!r}; leave it out"
            )
        return _load(_REFERENCES[error_model])()
    if isinstance(error_model, ErrorModel):
        return error_model
    if isinstance(error_model, str) and error_model in ERROR_MODELS:
        return _load(ERROR_MODELS[error_model])()
    if hasattr(error_model, "fit") and not isinstance(error_model, type):
        return _load("estimator.Estimator")(error_model)
    raise InputError(
        f"error model {error_model!r} is unknown; choose one of {', '.join(ERROR_MODELS)}, or "
        "pass an instance of a quantile estimator or of sistercube.ErrorModel"
    )
