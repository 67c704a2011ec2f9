"""`Result`: what a run gives, and what a run's folder gives back."""

import json
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.arrays import as_dataset
from sistercube.cube.chunks import HELD_BYTES
from sistercube.cube.execution import computing_here
from sistercube.cube.forecasts import with_valid_time
from sistercube.cube.names import ISSUE_TIME, SISTER, SISTERS, TIME, in_order, problem_dims
from sistercube.cube.periods import PeriodLike
from sistercube.errors import InputError, collecting_warnings, warn
from sistercube.hydrology import resolve_model
from sistercube.hydrology.models import MODELS
from sistercube.hydrology.repair import REPAIRS
from sistercube.method import Fit, findings
from sistercube.method.fitted import check_savable, restore_fit, settings_of
from sistercube.method.prediction import CUBES
from sistercube.method.traces import DEFAULT_TRACES, draw_traces
from sistercube.pipeline.batches import SISTERS_GROUP, Groups, Outcome, RunContext, run_step
from sistercube.pipeline.continuation import (
    ContinuationJob,
    continuation_inputs,
    keep_failed_records,
)
from sistercube.pipeline.gauges import MATCHES, matches_of, put_known_gauges
from sistercube.pipeline.new_places import (
    has_new_places,
    record_of_new_places,
    saved_donors,
    with_saved_coords,
)
from sistercube.pipeline.options import Options, checked_thresholds
from sistercube.pipeline.region import left_out_scores, predict_places, state_for_workers
from sistercube.pipeline.saving import Files, choose_formats, write_run
from sistercube.pipeline.schedule import mask_of, parse_each, period_axis
from sistercube.pipeline.stages import make_sisters, observed_attrs, predict_bands
from sistercube.report import hindcast_scores
from sistercube.storage.folder import open_run

# The variables of record.nc that hold the model's state.
_STATE = ("stores", "resumes_at", "warmup_left")
_MOST_TOLD = 70


@dataclass(frozen=True, eq=False)
class RunData:
    """What a `Result` holds beside its public attributes."""

    #: The prediction without the cubes, whose graph takes time to build.
    bands: xr.Dataset
    #: What it takes to carry on: the record, and the state that a built-in model had near its end.
    record: xr.Dataset
    state: xr.Dataset | None
    options: Options
    cubes: Callable[[], xr.Dataset] | None = None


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

    @cached_property
    def prediction(self) -> xr.Dataset:
        """What `Fit.predict` gives, with `observed`. Only the per-sister cubes are still lazy."""
        bands = self._data.bands
        if self._data.cubes is None:
            return bands
        with collecting_warnings(), findings.silenced():  # The run has told of them.
            cubes = self._data.cubes()
        variables = {name: cubes[name].variable for name in CUBES}
        return bands.assign(variables).assign_coords({SISTER: cubes[SISTER].variable})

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
        members = self._data.record.get(SISTERS) if ISSUE_TIME in self.fit.dataset.dims else None
        return draw_traces(
            self.fit, self._data.bands, n_traces=n_traces, seed=seed, sisters=members
        )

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
        save_run(self, Path(folder), files, overwrite=overwrite)


def data_of(result: Result) -> RunData:
    """The inside of a result, for use within the package."""
    return result._data


def issue_warnings(warnings: Sequence[str]) -> None:
    """Issue a run's warnings in the caller's process."""
    for message in warnings[:_MOST_TOLD]:
        warn(message)
    if len(warnings) > _MOST_TOLD:
        warn(f"{len(warnings) - _MOST_TOLD} more warnings are in the result's scores['message']")


def make_result(
    outcome: Outcome,
    fitted: Fit,
    record: xr.Dataset,
    options: Options,
    attrs: Mapping[str, Any],
    context: RunContext,
    joined: Callable[[], xr.Dataset] | None = None,
) -> Result:
    """A `Result` from the outcome for a record, with what its files say of the run.

    ``joined`` gives the record that the sisters were made from, if that is another.
    """
    groups = outcome.groups
    found = findings.messages(groups["prediction"])
    warnings = tuple(
        dict.fromkeys([*outcome.failures, *context.warnings, *outcome.warnings, *found])
    )
    attrs = {
        **attrs,
        **{name: record.attrs[name] for name in (REPAIRS,) if name in record.attrs},
        "source": str(record.attrs.get("source", "a record given in Python")),
        **context.provenance,
        "seed": options.seed,
        "warnings": json.dumps(warnings),
    }
    bands = groups["prediction"].assign_attrs(attrs)
    if ISSUE_TIME in bands.dims:
        bands = with_valid_time(bands)
    else:
        observed = record["observed"].sel({TIME: slice(*bands.indexes[TIME][[0, -1]])}).variable
        if not context.regions and observed.nbytes <= HELD_BYTES:
            with computing_here():
                observed = observed.compute().copy()
        described = observed_attrs(bands["predictive_quantile"])
        bands["observed"] = in_order(
            xr.DataArray(observed.data, dims=observed.dims, attrs=described)
        )
    kept = groups["record"].copy()
    kept.attrs = {**attrs, "title": "what a sistercube run needs to be continued"}
    kept.attrs |= {name: record.attrs[name] for name in (MATCHES,) if name in record.attrs}
    scores = groups["scores"].assign(message=_with_findings(outcome.message.variable, bands))
    scores = scores.assign_attrs(attrs, title="sistercube scores")
    cubes = partial(_cubes, groups, fitted, joined or record.copy, options)
    data = RunData(bands, kept, groups.get("state"), options, cubes)
    return Result(groups.get("parameters"), fitted, scores, warnings, data)


def _with_findings(message: xr.Variable, bands: xr.Dataset) -> xr.Variable:
    """Each problem's message, with a line for each of its findings."""
    units = bands["predictive_quantile"].attrs.get("units")
    encoded = bands["findings"].variable.set_dims(message.sizes).values
    texts = message.values.copy()
    for index in map(tuple, np.argwhere(encoded != "")):
        lines = [findings.explain(one, units) for one in findings.decode(encoded[index])]
        texts[index] = "\n".join(filter(None, [texts[index], *lines]))
    return message.copy(data=texts)


def _cubes(
    groups: Groups, fitted: Fit, get_record: Callable[[], xr.Dataset], options: Options
) -> xr.Dataset:
    """The lazy per-sister variables that go with a whole run's bands."""
    periods = parse_each(groups["scores"]["predict_period"].variable)
    record = get_record().assign_coords(predict=periods)
    axis = period_axis(record)
    if SISTERS_GROUP in groups:
        sisters = groups[SISTERS_GROUP][SISTERS]
        record = record.sel({axis: sisters.indexes[axis]})
    else:
        given = {n: groups[n].compute(scheduler="synchronous") for n in groups if n == "parameters"}
        sisters, _ = make_sisters({"record": record, **given}, options, mask_of(record, "predict"))
    cubes = predict_bands(fitted, sisters, record, options, cubes=True)[list(CUBES)]
    return cubes.reset_coords(drop=True).reindex({axis: groups["prediction"].indexes[axis]})


def continue_run(
    earlier: Result,
    data: Any,
    period: PeriodLike,
    context: RunContext,
    *,
    repair: bool = False,
    thresholds: Any = None,
) -> Result:
    """Do the work of `Result.predict`, without issuing its warnings."""
    old, settings = data_of(earlier), settings_of(earlier.fit)
    recorded = json.loads(earlier.scores.attrs["settings"])
    if isinstance(old.options.model, str) and recorded["model"] not in [m.name for m in MODELS]:
        raise InputError(
            f"the run was made with your own model {recorded['model']!r}; predict in Python, with "
            "load_run(folder, model=...)"
        )
    thresholds = checked_thresholds(thresholds) or old.options.thresholds
    options = replace(old.options, repair=repair or old.options.repair, thresholds=thresholds)
    recorded |= {name: options.recorded()[name] for name in ("repair", "thresholds")}
    data, whole_fit = put_known_gauges(as_dataset(data, "the record"), old.record), None
    saved = {"saved": old.record, "scores": earlier.scores, "fit": earlier.fit.dataset}
    if options.regional:
        if has_new_places(data, old.record):
            return _predict_new_places(earlier, data, period, options, recorded, context)
        data, whole_fit = (
            with_saved_coords(data, old.record, earlier.fit),
            state_for_workers(earlier.fit),
        )
        del saved["fit"]
    optional = {"parameters": earlier.parameters, "state": old.state}
    saved |= {name: group for name, group in optional.items() if group is not None}
    with collecting_warnings() as warnings:
        inputs = continuation_inputs(data, period, saved, options, settings)
    context = replace(context, warnings=[*context.warnings, *warnings])
    job, record = ContinuationJob(options, settings, whole_fit), inputs["record"]
    n_sisters = recorded["n_sisters"] = inputs.get("parameters", record).sizes[SISTER]
    outcome = run_step(job, inputs, context, n_sisters=n_sisters, calibrating=False)

    groups = outcome.groups
    groups["record"] = keep_failed_records(groups["record"], inputs["saved"], outcome.status)
    groups |= {name: inputs[name] for name in inputs if name == "parameters"}
    hindcasts = hindcast_scores(earlier.scores)
    dims = problem_dims(earlier.scores["status"])
    hindcasts = match_problems(
        hindcasts, record, "the run", "the new input", set(dims) & set(hindcasts.dims)
    )
    groups["scores"].update(hindcasts.reset_coords(drop=True))
    attrs = {n: v for n, v in earlier.scores.attrs.items() if n == "reading"}
    attrs["settings"] = json.dumps(recorded)
    known = inputs["saved"]["observed"]
    known = known.isel({d: 0 for d in known.dims if d not in record["observed"].dims}, drop=True)
    record = record.assign(observed=record["observed"].fillna(known))
    fitted = earlier.fit if options.regional else Fit(inputs["fit"], settings)
    groups["scores"].update(left_out_scores(fitted, groups["scores"]))
    return make_result(outcome, fitted, record, options, attrs, context, partial(job.join, inputs))


def _predict_new_places(
    earlier: Result,
    data: xr.Dataset,
    period: PeriodLike,
    options: Options,
    recorded: dict[str, Any],
    context: RunContext,
) -> Result:
    """A regional run's bands at places that it never saw. Their input must bring its own past."""
    fitted, donors = earlier.fit, None
    with collecting_warnings() as warnings:
        record = record_of_new_places(data, period, fitted, options)
    if earlier.parameters is None:
        recorded["n_sisters"] = record.sizes.get(SISTER, 1)
    else:
        donors = saved_donors(earlier.parameters, data_of(earlier).record, fitted, options.model)
    context = replace(context, warnings=[*context.warnings, *warnings])
    outcome = predict_places(record, fitted, donors, options, context, recorded["n_sisters"])
    attrs = {n: v for n, v in earlier.scores.attrs.items() if n == "reading"}
    attrs["settings"] = json.dumps(recorded)
    return make_result(outcome, fitted, record, options, attrs, context)


def save_run(
    result: Result,
    folder: Path,
    files: Files,
    *,
    overwrite: bool,
    context: RunContext | None = None,
) -> None:
    """Do the work of `Result.save`. With the run's ``context``, its workers share in it."""
    check_savable(settings_of(result.fit))
    data = data_of(result)
    if files.cubes and CUBES[0] not in result.prediction:
        raise InputError("this run was saved without cubes; predict again to get them")
    bands = data.bands.drop_dims(SISTER, errors="ignore")
    record = data.record
    if data.state is not None:
        record = record.assign({name: data.state[name].variable for name in _STATE})
    datasets = {
        "prediction": result.prediction if files.cubes else bands,
        "scores": result.scores,
        "fit": result.fit.dataset,
        "record": record,
    }
    if result.parameters is not None:
        datasets["parameters"] = result.parameters
    if files.n_traces is not None:
        traces = result.traces(files.n_traces, data.options.seed)
        datasets["traces"] = traces.to_dataset().assign_attrs(title="sistercube traces")
    if result.gauges is not None:
        files = replace(
            files, texts={**files.texts, "gauges.csv": result.gauges.to_pandas().to_csv()}
        )
    write_run(datasets, bands, folder, files, overwrite=overwrite, context=context)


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
    files = open_run(Path(folder), ("fit", "scores", "prediction", "record"), ("parameters",))
    fitted = restore_fit(files["fit"], f"the fit in {folder}", error_model)
    scores = files["scores"].compute(scheduler="synchronous")
    recorded = json.loads(scores.attrs["settings"])
    if recorded["model"] is not None and "parameters" not in files:
        raise InputError(f"{folder} has lost its parameters.nc; restore it, or run again")
    if model is None:
        model = recorded["model"]
    elif not isinstance(model, str) and resolve_model(model).name != recorded["model"]:
        raise InputError(f"{folder} was made with the model {recorded['model']!r}; pass that one")
    options = Options.from_recorded(recorded, model, settings_of(fitted).error_model)
    record, state = files["record"], None
    if _STATE[0] in record:
        record, state = record.drop_vars(_STATE), record[list(_STATE)]
        state = state.assign_coords({SISTER: files["parameters"][SISTER].variable})
    data = RunData(files["prediction"], record, state, options)
    warnings = tuple(json.loads(scores.attrs["warnings"]))
    return Result(files.get("parameters"), fitted, scores, warnings, data)
