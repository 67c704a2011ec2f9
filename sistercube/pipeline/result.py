"""`Result`: what a run gives, and what a run's folder gives back."""

import json
import os
import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import xarray as xr

from sistercube.cube.names import SISTER, TIME, describe, in_order, problem_dims
from sistercube.cube.periods import PeriodLike
from sistercube.errors import InputError, collecting_warnings, warn
from sistercube.hydrology import resolve_model
from sistercube.hydrology.models import MODELS
from sistercube.method import Fit, load_fit
from sistercube.method.fitted import check_savable, settings_of
from sistercube.method.prediction import CUBES
from sistercube.pipeline.continuation import ContinuationJob, continuation_inputs, with_failed_kept
from sistercube.pipeline.engine import Venue, carry_out
from sistercube.pipeline.job import Groups, cubes_of
from sistercube.pipeline.options import Options
from sistercube.pipeline.tables import write_prediction, write_scores
from sistercube.storage.folder import refuse_earlier_run, replacing_run
from sistercube.storage.netcdf import write
from sistercube.storage.opening import open_stored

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
    _bands: xr.Dataset
    _record: xr.Dataset
    _options: Options
    _cubes: Callable[[], xr.Dataset] | None = field(default=None)

    def __repr__(self) -> str:
        sizes = {**self.fit.dataset.sizes, **self._bands.sizes}
        dims = (SISTER, TIME, *problem_dims(self._bands))
        return f"<sistercube.Result: {', '.join(f'{dim}: {sizes[dim]}' for dim in dims)}>"

    @cached_property
    def prediction(self) -> xr.Dataset:
        """What `Fit.predict` gives, with `observed`. Only the per-sister cubes are still lazy."""
        if self._cubes is None:
            return self._bands
        with collecting_warnings():  # The run has told of them.
            cubes = self._cubes()
        variables = {name: cubes[name].variable for name in CUBES}
        return in_order(self._bands.assign(variables).assign_coords({SISTER: cubes[SISTER]}))

    def predict(self, data: xr.Dataset, *, period: PeriodLike = None) -> "Result":
        """Apply the parameters and the fit to new input, which needs no observations.

        Input that continues the run's record gives the numbers of one unbroken run. Other input
        must bring its own warm-up. The new result can be continued in its turn.

        Examples
        --------
        >>> import sistercube as sc
        >>> river = sc.synthetic_river(years=8)
        >>> result = sc.run(river.sel(time=slice(None, "2007")), model="gr4j", n_sisters=50)
        >>> result.predict(river.sel(time="2008-01").drop_vars("observed"))
        <sistercube.Result: sister: 50, time: 31>
        """
        result = continue_run(self, data, period, Venue({"command": "result.predict(data)"}))
        tell(result.warnings)
        return result

    def save(
        self,
        folder: str | os.PathLike[str],
        cubes: bool = False,
        *,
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
        report
            Write report.html.
        overwrite
            Replace a run that the folder holds.
        """
        check_savable(settings_of(self.fit))
        if not overwrite:
            refuse_earlier_run(Path(folder))
        if cubes and CUBES[0] not in self.prediction:
            raise InputError("this run was saved without cubes; predict again to get them")
        bands = self.prediction if cubes else self._bands.drop_dims(SISTER, errors="ignore")
        datasets = {"prediction": bands, "scores": self.scores, "fit": self.fit.dataset}
        datasets |= {"record": self._record, "parameters": self.parameters}  # type: ignore[dict-item]
        stamp = {name: self._bands.attrs[name] for name in ("command", "source", "seed")}
        stamp["run_id"] = uuid.uuid4().hex
        with replacing_run(Path(folder)) as staging:
            for name, dataset in datasets.items():
                if dataset is not None:
                    padded = name in ("fit", "record")
                    write(dataset.assign_attrs(stamp), staging / f"{name}.nc", compress=padded)
            write_prediction(self._bands, staging / "prediction.csv")
            write_scores(self.scores, staging / "scores.csv")
            if report:
                from sistercube.report import write_report

                write_report(staging)


def bands_of(result: Result) -> xr.Dataset:
    """A result's prediction without the cubes, whose graph takes time to build."""
    return result._bands


def tell(warnings: Sequence[str]) -> None:
    """Issue a run's warnings in the caller's process."""
    for message in warnings[:_MOST_TOLD]:
        warn(message)
    if len(warnings) > _MOST_TOLD:
        warn(f"{len(warnings) - _MOST_TOLD} more warnings are in the result's scores['message']")


def source_of(record: xr.Dataset) -> str:
    """What a record says of where it is from."""
    return str(record.attrs.get("source", "a record given in Python"))


def make_result(
    groups: Groups,
    fitted: Fit,
    observed: xr.DataArray,
    options: Options,
    attrs: Mapping[str, Any],
    warnings: Sequence[str],
    cubes: Callable[[], xr.Dataset],
) -> Result:
    """A `Result` from an assembled outcome, with what its files say of the run."""
    attrs = {**attrs, "seed": options.seed, "warnings": json.dumps(list(warnings))}
    bands = groups["prediction"].assign_attrs(attrs)
    observed = observed.sel({TIME: slice(*bands.indexes[TIME][[0, -1]])})
    described = describe("observed discharge", bands["predictive_quantile"].attrs.get("units"))
    bands["observed"] = (observed.dims, observed.data.copy(), described)
    record = groups["record"].copy()
    record.attrs = {**attrs, "title": "what a sistercube run needs to be continued"}
    scores = groups["scores"].assign_attrs(attrs, title="sistercube scores")
    parameters = groups.get("parameters")
    return Result(
        parameters, fitted, scores, tuple(warnings), in_order(bands), record, options, cubes
    )


def continue_run(earlier: Result, data: Any, period: PeriodLike, venue: Venue) -> Result:
    """Do the work of `Result.predict`, without issuing its warnings."""
    options, settings = earlier._options, settings_of(earlier.fit)
    saved = {"saved": earlier._record, "fit": earlier.fit.dataset}
    if earlier.parameters is not None:
        saved["parameters"] = earlier.parameters
    name = json.loads(earlier.scores.attrs["settings"])["model"]
    if isinstance(options.model, str) and name not in [model.name for model in MODELS]:
        raise InputError(
            f"the run was made with your own model {name!r}; predict in Python, with "
            "load_run(folder, model=...)"
        )
    inputs = continuation_inputs(data, period, saved, earlier.scores, options, settings)
    job = ContinuationJob(options, settings)
    n_sisters = inputs["fit"].sizes[SISTER]
    groups, warnings = carry_out(job, inputs, venue, n_sisters=n_sisters, calibrating=False)
    groups["record"] = with_failed_kept(
        groups["record"], inputs["saved"], groups["scores"]["status"]
    )
    if "parameters" in inputs:
        groups["parameters"] = inputs["parameters"]
    fitted, record = Fit(inputs["fit"], settings), inputs["record"]
    attrs = {n: v for n, v in earlier.scores.attrs.items() if n in ("settings", "reading")}
    attrs |= {"source": source_of(record), **venue.provenance}
    known = inputs["saved"]["observed"]
    known = known.isel(
        {dim: 0 for dim in known.dims if dim not in record["observed"].dims}, drop=True
    )
    observed = record["observed"].fillna(known)
    cubes = partial(_continued_cubes, groups, fitted, job, inputs)
    return make_result(groups, fitted, observed, options, attrs, warnings, cubes)


def _continued_cubes(
    groups: Groups, fitted: Fit, job: ContinuationJob, inputs: Groups
) -> xr.Dataset:
    return cubes_of(groups, fitted, job.joined(inputs), job.options)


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
    folder = Path(folder)
    if not (folder / "fit.nc").is_file():
        raise InputError(
            f"{folder} holds no run: it has no fit.nc. Give the folder of an earlier run"
        )
    fitted = load_fit(folder / "fit.nc", error_model=error_model)
    read = partial(_read, folder, fitted.dataset.attrs.get("run_id"))
    scores = read("scores")
    settings = json.loads(scores.attrs["settings"])
    parameters = None if settings["model"] is None else read("parameters")
    if parameters is not None and model is None:
        model = settings["model"]
    options = Options(model, settings["seed"], settings["aggregate"], settings["combine"])
    if (
        model is not None
        and not isinstance(model, str)
        and resolve_model(model).name != settings["model"]
    ):
        raise InputError(f"{folder} was made with the model {settings['model']!r}; pass that one")
    warnings = tuple(json.loads(scores.attrs["warnings"]))
    return Result(parameters, fitted, scores, warnings, read("prediction"), read("record"), options)


def _read(folder: Path, run_id: str | None, name: str) -> xr.Dataset:
    path = folder / f"{name}.nc"
    large = path.is_file() and path.stat().st_size > 2**25
    dataset = open_stored(path, f"a run's {name}.nc", chunks={} if large else None)
    if not large:
        with dataset:
            dataset.load()
    if dataset.attrs.get("run_id") != run_id:
        raise InputError(f"{path} is from another run than fit.nc beside it; run again")
    return dataset
