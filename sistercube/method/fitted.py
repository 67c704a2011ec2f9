"""`Fit`: the trained error models, as a Dataset."""

import json
import os
from typing import Any

import xarray as xr

from sistercube.cube.execution import one_blas_thread
from sistercube.cube.faults import warn_of_statuses
from sistercube.cube.forecasts import is_forecast
from sistercube.cube.names import ISSUE_TIME, SISTER, is_lazy, problem_dims
from sistercube.cube.periods import PeriodLike
from sistercube.error_models import ERROR_MODELS, resolve_error_model
from sistercube.errors import InputError
from sistercube.method.forecasts.prediction import predict_forecasts
from sistercube.method.prediction import predict
from sistercube.method.settings import Settings
from sistercube.method.traces.drawing import DEFAULT_TRACES, check_fit_for_traces, draw
from sistercube.storage.netcdf import write
from sistercube.storage.opening import load_stored


class Fit:
    """Trained error models, one set for each problem. `fit` and `load_fit` make them.

    Attributes
    ----------
    dataset
        The whole fitted state, with each problem's `status` and `n_observed`. Its attribute
        ``settings`` records, as JSON, what `fit` was told and what it chose.
    """

    def __init__(self, dataset: xr.Dataset, settings: Settings) -> None:
        self.dataset = dataset
        self._settings = settings

    def __repr__(self) -> str:
        settings, sizes = self._settings, self.dataset.sizes
        dims = (SISTER, *problem_dims(self.dataset["status"]))
        return (
            f"<sistercube.Fit: {settings.error_model.name}, variant {settings.variant}, "
            + ", ".join(f"{dim}: {sizes[dim]}" for dim in dims)
            + (", lazy>" if is_lazy(self.dataset) else ">")
        )

    def compute(self, **options: Any) -> "Fit":
        """The same fit, in memory. ``options`` go to Dask."""
        with one_blas_thread():
            return Fit(self.dataset.compute(**options), self._settings)

    def persist(self, **options: Any) -> "Fit":
        """The same fit, computed and held by Dask; on a cluster, by its workers."""
        return Fit(self.dataset.persist(**options), self._settings)

    def predict(
        self,
        sisters: xr.DataArray,
        *,
        period: PeriodLike = None,
        covariates: Any = None,
        observed: xr.DataArray | None = None,
        combine: str = "quantiles",
    ) -> xr.Dataset:
        """Turn sisters into predictive quantiles.

        Parameters
        ----------
        sisters
            Over (sister, time, ...), in the units and time step of training. Pass the steps before
            ``period`` too if the predictors look back. Variant 1 takes the sisters that it learnt
            on, or some of them, in any order. Forecasts lie over (sister, issue_time, lead_time,
            ...), with any members, and the result has those two dimensions in place of `time`.
        period
            The steps to predict. By default, all.
        covariates
            Those that the fit was trained with.
        observed
            A fit with ``update`` uses them as known before each step. Others only look them over.
        combine
            Average the sisters' ``"quantiles"``, as the paper does, or their ``"distributions"``.

        Returns
        -------
        xarray.Dataset
            Lazy. `predictive_quantile` (time, quantile, ...) is the result, and computing it alone
            never builds the cubes `error_quantile` and `auxiliary_quantile` (sister, time,
            quantile, ...). All are in the data's units. `sister_prediction`, `mean_sister`,
            `sister_count`, `dry_probability`, `extrapolated`, `in_sample`, `training_maximum`,
            `status` and `message` go with it. Input that is unlike the training is warned of,
            listed in `findings`, and marked in `quality_flag`.

        Examples
        --------
        >>> import numpy as np, xarray as xr, sistercube as sc
        >>> flow = xr.DataArray(np.linspace(1, 9, 400), dims="time")
        >>> sisters = flow + xr.DataArray([1.0, 2.0], dims="sister")
        >>> prediction = sc.fit(sisters, flow).predict(sisters, period="399:")
        >>> float(prediction["predictive_quantile"].sel(quantile=0.5, time=399).round(6))
        9.0
        """
        given = {"period": period, "covariates": covariates, "observed": observed}
        return predict_from(self, sisters, combine=combine, **given)

    def traces(
        self,
        sisters: xr.DataArray,
        *,
        period: PeriodLike = None,
        n_traces: int = DEFAULT_TRACES,
        seed: int = 0,
        covariates: Any = None,
        observed: xr.DataArray | None = None,
        combine: str = "quantiles",
    ) -> xr.DataArray:
        """Draw equally likely series, for the uncertainty of volumes, peaks and droughts.

        At each step the traces have the quantiles that `predict` gives. They keep the memory that
        the errors had in training, and their correlation between stations. Forecasts' traces keep
        the order of the raw members across lead times.

        Parameters
        ----------
        sisters, period, covariates, observed, combine
            As in `predict`.
        n_traces
            How many to draw. Fewer are the first of more.
        seed
            The same seed gives the same traces, whatever the chunks or workers.

        Returns
        -------
        xarray.DataArray
            Lazy, over (trace, time, ...) or (trace, issue_time, lead_time, ...), in the data's
            units, and NaN where there is no band. `bands` summarises what you compute from it.

        Examples
        --------
        >>> import sistercube as sc
        >>> flow = sc.synthetic_river(years=6)["observed"]
        >>> sister = flow.rolling(time=3, min_periods=1).mean()
        >>> traces = sc.fit(sister, flow, period=":2004").traces(sister, period="2005:")
        >>> dict(traces.resample(time="YE").max().sizes)
        {'trace': 500, 'time': 2}
        """
        check_drawable(self)
        given = {"period": period, "covariates": covariates, "observed": observed}
        prediction = self.predict(sisters, combine=combine, **given)
        return draw_traces(self, prediction, n_traces=n_traces, seed=seed, sisters=sisters)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit as NetCDF, whole or not at all. `load_fit` reads it."""
        check_savable(self._settings)
        write(self.dataset, path, compress=True)
        with xr.open_dataset(path, engine="netcdf4") as written:
            warn_of_statuses(written["status"], written.get("message"))


def predict_from(fit: Fit, sisters: Any, **options: Any) -> xr.Dataset:
    """`Fit.predict` in the layout of the fit, with all the options of `prediction.predict`."""
    if ISSUE_TIME in fit.dataset.dims:
        return predict_forecasts(fit.dataset, settings_of(fit), sisters, **options)
    if is_forecast(sisters):
        raise InputError(
            "the sisters are forecasts by issue_time, and the fit was made on series along time; "
            "fit an archive of such forecasts, with error_model='forecast'"
        )
    return predict(fit.dataset, settings_of(fit), sisters, **options)


def draw_traces(
    fit: Fit,
    prediction: xr.Dataset,
    *,
    n_traces: int = DEFAULT_TRACES,
    seed: int = 0,
    sisters: Any = None,
) -> xr.DataArray:
    """`Fit.traces` of a prediction that is at hand. Forecasts need their members as ``sisters``."""
    settings = settings_of(fit)
    return draw(fit.dataset, settings, prediction, n_traces=n_traces, seed=seed, sisters=sisters)


def check_drawable(fit: Fit) -> None:
    """Refuse a fit that cannot give traces, before any work is done."""
    check_fit_for_traces(fit.dataset, settings_of(fit))


def settings_of(fit: Fit) -> Settings:
    """A fit's settings, for use within the package."""
    return fit._settings


def check_savable(settings: Settings) -> None:
    """Refuse a state that only a pickle could hold."""
    if any(output.blank(()).dtype.hasobject for output in settings.layout.values()):
        raise InputError(
            f"the error model {settings.error_model.name!r} holds Python objects, and cannot be "
            "saved without a pickle, which sistercube never writes. Save the prediction, use a "
            "built-in error model, or give your ErrorModel a layout of arrays"
        )


def load_fit(path: str | os.PathLike[str], *, error_model: Any = None) -> Fit:
    """Read a fit that `Fit.save` wrote.

    Parameters
    ----------
    path
        The NetCDF file.
    error_model
        An instance of your own `ErrorModel`, if the fit was made with one.

    Examples
    --------
    >>> import tempfile, numpy as np, xarray as xr, sistercube as sc
    >>> flow = xr.DataArray(np.linspace(1, 9, 400), dims="time")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     sc.fit(flow * 1.1, flow).save(f"{folder}/fit.nc")
    ...     sc.load_fit(f"{folder}/fit.nc")
    <sistercube.Fit: quantile, variant 1, sister: 1>
    """
    return restore_fit(load_stored(path, "a saved fit"), str(path), error_model)


def restore_fit(dataset: xr.Dataset, source: str, error_model: Any = None) -> Fit:
    """The fit whose Dataset this is. ``source`` names it in messages."""
    if dataset.attrs.get("content") != "fit":
        raise InputError(
            f"{source} is not a saved fit; give a run's fit.nc, or what Fit.save wrote"
        )
    damaged = f"{source} is damaged: it lacks {{}}; save the fit again"
    try:
        name = json.loads(dataset.attrs["settings"])["error_model"]
        if error_model is None and name not in ERROR_MODELS:
            raise InputError(
                f"{source} was made with the error model {name!r}, which is not built in; "
                "pass an instance of it to load_fit as error_model="
            )
        model = resolve_error_model(name if error_model is None else error_model)
        settings = Settings.from_json(dataset.attrs["settings"], model)
    except (KeyError, json.JSONDecodeError):
        raise InputError(damaged.format("its settings")) from None
    if model.name != name:
        raise InputError(f"{source} was made with the error model {name!r}, not {model.name!r}")
    for variable in ("status", "trained", *settings.layout):
        if variable not in dataset:
            raise InputError(damaged.format(repr(variable)))
    return Fit(dataset, settings)
