"""Apply a finished run to new input, carrying its record on where the two connect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import dated_like, match_problems, match_time, positions
from sistercube.cube.arrays import as_dataset
from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.execution import compute
from sistercube.cube.names import (
    ISSUE_TIME,
    LEAD_TIME,
    SISTER,
    SISTERS,
    TIME,
    is_lazy,
    listing,
    problem_dims,
)
from sistercube.cube.periods import Period, PeriodLike, period_mask, sortable_times
from sistercube.cube.time import calendar, label, span, step_numbers, time_step
from sistercube.cube.units import convert
from sistercube.errors import InputError, Status, warn
from sistercube.hydrology import resolve_model
from sistercube.hydrology.record import as_record
from sistercube.method.inputs import checked_sisters
from sistercube.method.settings import Settings
from sistercube.pipeline.batches import FAULTS, Groups
from sistercube.pipeline.options import Options
from sistercube.pipeline.records import forecast_record, keep_only, repair_and_aggregate, require
from sistercube.pipeline.schedule import (
    driven_steps,
    mask_of,
    period_axis,
    period_of,
    periods_of_steps,
    trim,
    with_periods,
)
from sistercube.pipeline.stages import RunJob, look_back
from sistercube.pipeline.verification import check_revisions, warn_of_another_scale
from sistercube.progress import Progress


def continuation_inputs(
    data: Any, period: PeriodLike, saved: Groups, options: Options, settings: Settings
) -> Groups:
    """The new record and what the run saved, on one time axis and over the new problems.

    ``saved`` holds the run's record as ``"saved"``, its ``"scores"``, and what is cut by problem of
    its ``"fit"``, ``"parameters"`` and ``"state"``.
    """
    scores = saved["scores"]
    record = _new_record(data, saved["saved"], scores, options, settings)
    dims = problem_dims(scores["status"])
    for dim in dims:
        if dim not in record.dims and dim not in record.coords:
            if dim != "repetition" and scores.sizes[dim] > 1:
                raise InputError(
                    f"the run has {scores.sizes[dim]} of {dim}, and the new input does not say "
                    f"which it is; name its file after one of {listing(scores[dim].values)}"
                )
            record = record.assign(observed=record["observed"].expand_dims({dim: scores[dim]}))
    kept = [name for name in ("calibrate_period", "train_period", "nse", "kge") if name in scores]
    inputs = {
        name: match_problems(group, record, "the run", "the new input", dims)
        for name, group in (saved | {"scores": scores.reset_coords(drop=True)[kept]}).items()
    }
    periods: dict[str, PeriodLike] = {
        name: inputs["scores"][f"{name}_period"].reset_coords(drop=True).compute()
        for name in ("calibrate", "train")
    }
    inputs["scores"] = inputs["scores"].drop_vars(kept[:2])
    period_mask(period, record.indexes[period_axis(record)].rename(TIME), "predict period")
    periods["predict"] = Period.parse(None) if period is None else period
    record, inputs["saved"] = _on_one_axis(with_periods(record, periods), inputs["saved"], settings)
    return {"record": record, **inputs}


def _new_record(
    data: Any, saved: xr.Dataset, scores: xr.Dataset, options: Options, settings: Settings
) -> xr.Dataset:
    """The new input with the saved record's layout and variables, in its units."""
    new = as_dataset(data, "the record")
    if ISSUE_TIME in saved.dims and not _has_forecast(new):
        new = _with_latest_issue(new, saved)
    if options.model is None:
        remedy = "the run was made from sisters, so name their columns with --column sister=GLOB"
        require(new, SISTERS, "sisters", remedy)
    if ISSUE_TIME in saved.dims:
        new = forecast_record(new, settings.step)
    else:
        new = as_record(new)
        if options.model is None:
            new = new.assign({SISTERS: checked_sisters(new[SISTERS])})
    for fact in ("area", "latitude"):
        if fact not in new.variables and fact in scores.coords:
            known = match_problems(scores[fact], new, "the run", "the new input")
            new = new.assign_coords({fact: known.variable})
    new = repair_and_aggregate(new, options)
    inputs = () if options.model is None else resolve_model(options.model).inputs
    for needed in (*inputs, *settings.covariates):
        # Where the run had no evaporation, it came from temperature, and does so again.
        if needed in saved and needed not in new and saved[needed].notnull().any():
            require(new, needed, needed, f"the run needs it. Name it with --column {needed}=NAME")
    new = keep_only(new, set(map(str, saved.data_vars)))
    for name, old in saved.data_vars.items():
        if name not in new:
            new[name] = _blank_series(new, saved)
        units = old.attrs.get("units") or (
            settings.units if name in ("observed", SISTERS) else None
        )
        if units is not None and "units" in new[name].attrs:
            new[name] = convert(new[name], units)
        if units is not None:
            new[name].attrs = {**old.attrs, "units": units}
    return new


def _has_forecast(new: xr.Dataset) -> bool:
    """Whether any member has a value. An archive is not read to find out."""
    members = new.get(SISTERS)
    return members is not None and (members.nbytes > CHUNK_BYTES or bool(members.notnull().any()))


def _with_latest_issue(new: xr.Dataset, saved: xr.Dataset) -> xr.Dataset:
    """On a day without a forecast, the last one is predicted again with the new observations."""
    gauge = new.drop_vars([SISTERS, ISSUE_TIME, LEAD_TIME, SISTER], errors="ignore")
    latest = saved.drop_dims(TIME).isel({ISSUE_TIME: [-1]}).reset_coords(drop=True)
    latest = match_problems(latest, gauge, "the run", "the new input")
    issued = label(latest.indexes[ISSUE_TIME][0])
    warn(f"the input holds no new forecast, so the bands are still those issued on {issued}")
    return gauge.merge(latest, compat="override")


def _blank_series(new: xr.Dataset, saved: xr.Dataset) -> xr.DataArray:
    like = new[next(iter(new.data_vars))].reset_coords(drop=True)
    within = [SISTER, *((ISSUE_TIME, LEAD_TIME) if ISSUE_TIME in new.dims else ())]
    like = like.isel(dict.fromkeys(within, 0), drop=True, missing_dims="ignore")
    if TIME not in like.dims:
        like = like.expand_dims({TIME: new.indexes.get(TIME, saved.indexes[TIME][-1:])})
    return xr.full_like(like, np.nan, dtype=float).drop_attrs(deep=False)


def _on_one_axis(
    new: xr.Dataset, saved: xr.Dataset, settings: Settings
) -> tuple[xr.Dataset, xr.Dataset]:
    saved = saved.reset_coords(drop=True)
    step = time_step(new)
    if ISSUE_TIME in saved.dims:  # Each issue stands alone, and the gauge may have holes.
        saved = saved.drop_dims([ISSUE_TIME, SISTER], errors="ignore").drop_dims(LEAD_TIME)
        new = _with_all_steps(new, settings)
    elif step is not None and step != settings.step:
        raise InputError(
            f"the time steps differ: {step} in the new input, {settings.step} in the run; "
            "resample the input"
        )
    if SISTER in saved.dims and SISTER in new.dims:
        found = positions(new.get_index(SISTER), saved.get_index(SISTER), "the run")
        if (found != np.arange(len(found))).any() or len(found) != saved.sizes[SISTER]:
            saved = saved.reindex({SISTER: new.get_index(SISTER)})
    if calendar(new) != calendar(saved):  # A climate run, say, which cannot connect.
        return new, saved.isel({TIME: slice(0)}).assign_coords({TIME: new[TIME][:0]}).reindex(
            {TIME: new[TIME]}
        )
    # This refuses stamps at another hour, which would interleave.
    match_time(saved, new, "the run's record", "the new input", overlap=False)
    saved = dated_like(saved, new)
    axis = saved.indexes[TIME].union(new.indexes[TIME])
    return new.reindex({TIME: axis}), saved.reindex({TIME: axis})


def _with_all_steps(record: xr.Dataset, settings: Settings) -> xr.Dataset:
    """A short gauge file that lacks some days must not pass for one of a longer step."""
    time, step = record.indexes[TIME], settings.step
    if step.unit != "second" or len(time) > 9:
        return record
    cftime = isinstance(time, xr.CFTimeIndex)
    kind = {"calendar": time.calendar, "use_cftime": True} if cftime else {}
    regular = xr.date_range(time[0], time[-1], freq=f"{step.size}s", **kind)
    return record.reindex({TIME: time.union(regular)})


def keep_failed_records(record: xr.Dataset, saved: xr.Dataset, status: xr.DataArray) -> xr.Dataset:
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
