"""Apply a finished run to new input, carrying its record on where the two connect."""

import json
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.arrays import as_dataset
from sistercube.cube.execution import compute
from sistercube.cube.names import (
    ISSUE_TIME,
    SISTER,
    TIME,
    is_lazy,
    problem_dims,
)
from sistercube.cube.periods import PeriodLike, period_mask, sortable_times
from sistercube.cube.time import label, span, step_numbers
from sistercube.errors import InputError, Status, collecting_warnings, warn
from sistercube.hydrology.models import MODELS
from sistercube.method import Fit
from sistercube.method.fitted import settings_of
from sistercube.method.settings import Settings
from sistercube.pipeline.batches import FAULTS, Groups, RunContext, run_step
from sistercube.pipeline.new_input import match_new_input
from sistercube.pipeline.options import checked_thresholds
from sistercube.pipeline.regional.continuation import (
    has_new_places,
    record_of_new_places,
    saved_donors,
    with_saved_coords,
)
from sistercube.pipeline.regional.gauges import put_known_gauges
from sistercube.pipeline.regional.prediction import (
    left_out_scores,
    predict_places,
    state_for_workers,
)
from sistercube.pipeline.run_data import RunData, collect_run
from sistercube.pipeline.schedule import (
    driven_steps,
    mask_of,
    period_axis,
    period_of,
    periods_of_steps,
    trim,
)
from sistercube.pipeline.stages import (
    RunJob,
    look_back,
)
from sistercube.pipeline.verification import check_revisions, warn_of_another_scale
from sistercube.progress import Progress
from sistercube.report import hindcast_scores


def carry_on(
    earlier: RunData,
    data: Any,
    period: PeriodLike,
    context: RunContext,
    *,
    repair: bool = False,
    thresholds: Any = None,
) -> RunData:
    """Do the work of `Result.predict`, without issuing its warnings."""
    options, recorded = earlier.options, json.loads(earlier.scores.attrs["settings"])
    if isinstance(options.model, str) and recorded["model"] not in [m.name for m in MODELS]:
        raise InputError(
            f"the run was made with your own model {recorded['model']!r}; predict in Python, with "
            "load_run(folder, model=...)"
        )
    thresholds = checked_thresholds(thresholds) or options.thresholds
    options = replace(options, repair=repair or options.repair, thresholds=thresholds)
    data = put_known_gauges(as_dataset(data, "the record"), earlier.record)
    elsewhere = options.regional and has_new_places(data, earlier.record)
    predict = _predict_new_places if elsewhere else _predict_same_places
    return predict(replace(earlier, options=options), data, period, context)


def _predict_same_places(
    earlier: RunData, data: xr.Dataset, period: PeriodLike, context: RunContext
) -> RunData:
    options, fitted, settings = earlier.options, earlier.fit, settings_of(earlier.fit)
    optional = {"parameters": earlier.parameters, "state": earlier.state}
    saved = {name: group for name, group in optional.items() if group is not None}
    saved |= {"saved": earlier.record, "scores": earlier.scores}
    if options.regional:
        data = with_saved_coords(data, earlier.record, fitted)
        job = ContinuationJob(options, settings, state_for_workers(fitted))
    else:
        job, saved["fit"] = ContinuationJob(options, settings), fitted.dataset
    with collecting_warnings() as warnings:
        inputs = match_new_input(data, period, saved, options, settings)
    context = replace(context, warnings=[*context.warnings, *warnings])
    record, known = inputs["record"], inputs["saved"]["observed"]
    n_sisters = inputs.get("parameters", record).sizes[SISTER]
    outcome = run_step(job, inputs, context, n_sisters=n_sisters, calibrating=False)

    groups = outcome.groups
    groups["record"] = _keep_failed_records(groups["record"], inputs["saved"], outcome.status)
    groups |= {name: inputs[name] for name in inputs if name == "parameters"}
    if "fit" in inputs:
        fitted = Fit(inputs["fit"], settings)
    hindcasts = hindcast_scores(earlier.scores)
    dims = set(problem_dims(earlier.scores["status"])) & set(hindcasts.dims)
    hindcasts = match_problems(hindcasts, record, "the run", "the new input", dims)
    groups["scores"].update(hindcasts.reset_coords(drop=True))
    groups["scores"].update(left_out_scores(fitted, groups["scores"]))
    known = known.isel({d: 0 for d in known.dims if d not in record["observed"].dims}, drop=True)
    record = record.assign(observed=record["observed"].fillna(known))
    attrs = _inherited_attrs(earlier, n_sisters)
    return collect_run(outcome, fitted, record, options, attrs, context, partial(job.join, inputs))


def _predict_new_places(
    earlier: RunData, data: xr.Dataset, period: PeriodLike, context: RunContext
) -> RunData:
    """A regional run's bands at places that it never saw. Their input must bring its own past."""
    options, fitted, donors = earlier.options, earlier.fit, None
    with collecting_warnings() as warnings:
        record = record_of_new_places(data, period, fitted, options)
    context = replace(context, warnings=[*context.warnings, *warnings])
    n_sisters = record.sizes.get(SISTER, 1)
    if earlier.parameters is not None:
        donors = saved_donors(earlier.parameters, earlier.record, fitted, options.model)
        n_sisters = earlier.parameters.sizes[SISTER]
    outcome = predict_places(record, fitted, donors, options, context, n_sisters)
    attrs = _inherited_attrs(earlier, n_sisters)
    return collect_run(outcome, fitted, record, options, attrs, context)


def _inherited_attrs(earlier: RunData, n_sisters: int) -> dict[str, str]:
    """How the run's files were read, and its settings with those that a prediction may change."""
    attrs, options = earlier.scores.attrs, earlier.options
    settings = json.loads(attrs["settings"]) | {
        "repair": options.repair or None,
        "thresholds": options.thresholds or None,
        "n_sisters": n_sisters,
    }
    reading = {"reading": attrs["reading"]} if "reading" in attrs else {}
    return reading | {"settings": json.dumps(settings)}


def _keep_failed_records(record: xr.Dataset, saved: xr.Dataset, status: xr.DataArray) -> xr.Dataset:
    """A station whose input failed this time keeps its saved record, to be continued later."""
    ok = status.variable == Status.OK
    if ok.all():
        return record
    record = record.reindex({TIME: saved.indexes[TIME]})
    for name, old in saved.data_vars.items():
        record[name] = record[name].variable.where(ok, old.variable)
        record[name].attrs = old.attrs
    return record


@dataclass(frozen=True)
class _Connection:
    """How new input meets the saved record. Each field marks steps, problem by problem."""

    #: The steps with new input, those with saved input, and the saved ones that lead up to the new.
    new: xr.Variable
    old: xr.Variable
    lead_in: xr.Variable


@dataclass(frozen=True)
class ContinuationJob(RunJob):
    """Simulate, predict and score, with saved parameters and a saved fit."""

    settings: Settings

    def prepare(self, inputs: Groups) -> Groups:
        """Join the records, and keep the model's state where the new input allows."""
        prepared = dict(inputs)
        if self.whole_fit is None:
            status = inputs["fit"]["status"].variable.compute()
            reason = "it failed in the saved run, and so has no fit"
            if status.size == 1 and status != Status.OK:
                raise InputError(reason, Status(int(status)))
            prepared[FAULTS] = xr.Dataset({"status": status, "message": reason})
        check_revisions(inputs["record"]["observed"], inputs["saved"]["observed"])
        prepared["record"] = self.join(inputs)
        if not any(prepared["record"]["predict"].values.flat):
            raise InputError("the new input has no values in the predict period", Status.NO_DATA)
        if ISSUE_TIME not in inputs["record"].dims:
            connection = self._connection(inputs)
            self._check_start(inputs, connection)
            if "state" in inputs:
                prepared["state"] = self._usable_state(inputs, connection)
        return prepared

    def blank(self, inputs: Groups) -> Groups:
        return super().blank({name: group for name, group in inputs.items() if name != "state"})

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        record = inputs["record"]
        resumes = inputs["state"]["resumes_at"].variable if "state" in inputs else None
        if resumes is not None and resumes.notnull().all():
            first = np.searchsorted(sortable_times(record.indexes[TIME]), float(resumes.min()))
            inputs = inputs | {"record": record.isel({TIME: slice(first, None)})}
        results = super().__call__(inputs, progress)
        if resumes is not None:
            results["record"] = record
            scores = results["scores"]
            simulated = (scores["period"].variable == "predict") | resumes.isnull()
            for name, earlier in inputs["scores"].data_vars.items():
                scores[name] = scores[name].variable.where(simulated, earlier.variable)
        if not is_lazy(record):
            warn_of_another_scale(record["observed"], results["prediction"]["mean_sister"])
        return results

    def join(self, inputs: Groups) -> xr.Dataset:
        """The new record, led by the saved one for each problem where they connect."""
        new, saved = inputs["record"], inputs["saved"]
        axis = period_axis(new)
        if axis == ISSUE_TIME:
            fresh, lead_in = compute(driven_steps(new, self.options))[0], xr.Variable((), False)
        else:
            connection = self._connection(inputs)
            fresh, lead_in = connection.new, connection.lead_in
        asked = mask_of(new, "predict").rename({TIME: axis}).variable
        joined = new.assign_coords(
            predict=periods_of_steps(asked & fresh, asked, new.indexes[axis])
        )
        for name, old in saved.data_vars.items():
            own = new[name].variable
            revised = name == "observed" or axis == ISSUE_TIME
            values = own.fillna(old.variable) if revised else own.where(~lead_in, old.variable)
            joined[name] = (values.dims, values.data, own.attrs)
        return trim(joined, fresh | lead_in)[0]

    def _connection(self, inputs: Groups) -> _Connection:
        new, old = compute(*(driven_steps(inputs[n], self.options) for n in ("record", "saved")))
        number = xr.Variable(TIME, step_numbers(inputs["record"], self.settings.step))
        first = number.where(new).min(TIME)
        # A model cannot run through a gap, but predictors know what to do at one.
        connects = (old & (number == first - 1)).any(TIME) | (self.options.model is None)
        return _Connection(new, old, old & (number < first) & connects)

    def _usable_state(self, inputs: Groups, connection: _Connection) -> xr.Dataset:
        """The state, blanked where new input reaches back before it or ends before the saved."""
        record, state = inputs["record"], inputs["state"].compute(scheduler="synchronous")
        number = xr.Variable(TIME, step_numbers(record, self.settings.step))
        stored = (
            xr.Variable(TIME, sortable_times(record.indexes[TIME])) == state["resumes_at"].variable
        )
        resumes = number.where(stored & connection.lead_in).min(TIME)
        new, old = number.where(connection.new), number.where(connection.old)
        usable = resumes <= new.min(TIME) - look_back(record, self.settings)
        usable &= new.max(TIME) >= old.max(TIME)
        return state.assign(resumes_at=state["resumes_at"].variable.where(usable))

    def _check_start(self, inputs: Groups, connection: _Connection) -> None:
        """Tell of a single problem whose new input lacks the steps that should lead up to it."""
        record, time = inputs["record"], inputs["record"].indexes[TIME]
        if connection.new.size > len(time):
            return
        own, earlier = time[connection.new.values.ravel()], time[connection.old.values.ravel()]
        if self.options.model is None:
            steps = look_back(record, self.settings)
            asked = period_mask(period_of(record, "predict"), own, "predict period").values
            short = steps - int(connection.lead_in.sum()) - int(asked.argmax())
            if short > 0:
                warn(
                    f"the predictors look {steps} steps back, further than the run has kept before "
                    f"the new input, {span(own)}; its first {short} bands differ from those of an "
                    "unbroken run. Start the input on the step after the run's last"
                )
            return
        if connection.lead_in.any() or (len(earlier) and own[0] <= earlier[0] <= own[-1]):
            return
        fault = f"the new input, {span(own)}, does not continue the run's record"
        fault += f", which ends on {label(earlier[-1])}" if len(earlier) else ""
        warmup = int(inputs["parameters"].attrs["warmup"])
        if len(own) <= warmup:
            what = "whole months of forcing" if self.options.step == "monthly" else "the forcing"
            raise InputError(
                f"{fault}, and is too short to bring its own warm-up of {warmup} steps. Give "
                f"{what} from the step after that on, or a longer record"
            )
        if warmup:
            warn(f"{fault}, so its first {warmup} steps are warm-up and get no band")
