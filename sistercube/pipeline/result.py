"""`Result`: what a run gives, and what a run's folder gives back."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from sistercube.cube.names import SISTER, problem_dims
from sistercube.cube.periods import PeriodLike
from sistercube.errors import warn
from sistercube.method import Fit
from sistercube.method.traces import DEFAULT_TRACES
from sistercube.pipeline.batches import RunContext
from sistercube.pipeline.continuation import (
    carry_on,
)
from sistercube.pipeline.regional.gauges import matches_of
from sistercube.pipeline.run_data import RunData
from sistercube.pipeline.saving import Files, choose_formats, read_run, write_run

_MOST_TOLD = 70


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `run`, of `Result.predict` or of `load_run`.

    Attributes
    ----------
    parameters
        What `sample_parameters` gave, or None if the sisters came with the input.
    fit
        The error models.
    scores
        What `score` gives, and for each problem its `status`, `message`, periods, and the mean
        sister's `nse` and `kge`.
    warnings
        What deserves a look, as text.
    """

    parameters: xr.Dataset | None
    fit: Fit
    scores: xr.Dataset
    warnings: tuple[str, ...]
    _data: RunData

    def __repr__(self) -> str:
        bands = self._data.bands["predictive_quantile"]
        sizes = {SISTER: json.loads(self.scores.attrs["settings"])["n_sisters"], **bands.sizes}
        dims = dict.fromkeys((SISTER, bands.dims[0], *problem_dims(bands)))
        return f"<sistercube.Result: {', '.join(f'{dim}: {sizes[dim]}' for dim in dims)}>"

    @property
    def prediction(self) -> xr.Dataset:
        """What `Fit.predict` gives, with `observed`. Only the per-sister cubes are still lazy."""
        return self._data.prediction

    @property
    def gauges(self) -> xr.Dataset | None:
        """For a grid with gauges: each one's cell, how well it matches, and why any was refused."""
        return matches_of(self._data.record)

    def predict(
        self,
        data: xr.Dataset,
        *,
        period: PeriodLike = None,
        repair: bool = False,
        thresholds: float | Sequence[float] | None = None,
    ) -> "Result":
        """Apply the parameters and the fit to new input, which needs no observations.

        Input that continues the run's record gives the numbers of one unbroken run. Other input
        must bring its own warm-up. The new result can be continued in its turn. A run on forecasts
        takes new issues, with whatever the gauge has recorded; new observations replace saved ones.

        Parameters
        ----------
        data
            A record like the run's.
        period
            The steps or issues to predict. By default, all that are new.
        repair, thresholds
            As in `run`. By default, as the run had them.

        Examples
        --------
        >>> import sistercube as sc
        >>> river = sc.synthetic_river(years=8)
        >>> result = sc.run(river.sel(time=slice(None, "2007")), model="gr4j", n_sisters=50)
        >>> result.predict(river.sel(time="2008-01").drop_vars("observed"))
        <sistercube.Result: sister: 50, time: 31>
        """
        context = RunContext({"command": "result.predict(data)"})
        result = continue_run(self, data, period, context, repair=repair, thresholds=thresholds)
        issue_warnings(result.warnings)
        return result

    def traces(self, n_traces: int = DEFAULT_TRACES, seed: int = 0) -> xr.DataArray:
        """Draw equally likely series that agree with the bands, as `Fit.traces` does.

        Returns
        -------
        xarray.DataArray
            Lazy, over (trace, time, ...) or (trace, issue_time, lead_time, ...).

        Examples
        --------
        >>> import sistercube as sc
        >>> result = sc.run(sc.synthetic_river(years=7), model="gr4j", n_sisters=50)
        >>> dict(result.traces(n_traces=100).resample(time="YE").max().sizes)
        {'trace': 100, 'time': 2}
        """
        return self._data.traces(n_traces, seed)

    def save(
        self,
        folder: str | os.PathLike[str],
        cubes: bool = False,
        *,
        format: str | Iterable[str] | None = None,
        n_traces: int | None = None,
        report: bool = True,
        overwrite: bool = False,
    ) -> None:
        """Write the run's folder. An earlier run there stays intact until all is written.

        Parameters
        ----------
        folder
            It gets prediction.nc, prediction.csv, scores.nc, scores.csv, fit.nc, record.nc,
            parameters.nc if there was a model, and report.html.
        cubes
            Also write the per-sister variables to prediction.nc. They are large.
        format
            One or several of ``"netcdf"``, ``"zarr"``, ``"csv"`` and ``"pi-xml"``. Zarr stores such
            as prediction.zarr take the place of the NetCDF files and prediction.csv, unless those
            are named too. PI-XML adds prediction.xml.
        n_traces
            Also write so many `traces` to traces.nc, drawn with the run's seed.
        report
            Write report.html.
        overwrite
            Replace a run that the folder holds.
        """
        files = Files(choose_formats(format), cubes, n_traces, report)
        write_run(self._data, Path(folder), files, overwrite=overwrite)


def as_result(run: RunData) -> Result:
    """A run as users get it."""
    return Result(run.parameters, run.fit, run.scores, run.warnings, run)


def data_of(result: Result) -> RunData:
    """The inside of a result, for use within the package."""
    return result._data


def issue_warnings(warnings: Sequence[str]) -> None:
    """Issue a run's warnings in the caller's process."""
    for message in warnings[:_MOST_TOLD]:
        warn(message)
    if len(warnings) > _MOST_TOLD:
        warn(f"{len(warnings) - _MOST_TOLD} more warnings are in the result's scores['message']")


def continue_run(
    earlier: Result, data: Any, period: PeriodLike, context: RunContext, **changes: Any
) -> Result:
    """`carry_on`, for a `Result`."""
    return as_result(carry_on(data_of(earlier), data, period, context, **changes))


def save_run(result: Result, folder: Path, files: Files, **how: Any) -> None:
    """`write_run`, for a `Result`."""
    write_run(data_of(result), folder, files, **how)


def load_run(
    folder: str | os.PathLike[str], *, model: Any = None, error_model: Any = None
) -> Result:
    """Read a folder that `Result.save` or ``sistercube run`` wrote.

    Parameters
    ----------
    folder
        The run's folder. Large variables are read lazily.
    model, error_model
        Your own `Model` or `ErrorModel`, if the run was made with one.

    Examples
    --------
    >>> import tempfile, sistercube as sc
    >>> result = sc.run(sc.synthetic_river(years=7), model="gr4j", n_sisters=50)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.save(folder, report=False)
    ...     sc.load_run(folder)
    <sistercube.Result: sister: 50, time: 730>
    """
    return as_result(read_run(Path(folder), model, error_model))
