"""Apply a finished run to new input, carrying its record on where the two connect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import align_observed, dated_like, match_problems, match_time, positions
from sistercube.cube.execution import compute
from sistercube.cube.names import SISTER, SISTERS, TIME, is_lazy, listing, problem_dims
from sistercube.cube.periods import PeriodLike, period_mask
from sistercube.cube.time import calendar, label, span, step_numbers, time_step
from sistercube.cube.units import convert
from sistercube.errors import InputError, Status, warn
from sistercube.hydrology import resolve_model
from sistercube.hydrology.record import as_record
from sistercube.method import Fit
from sistercube.method.inputs import checked_sisters, lags
from sistercube.method.predictors import reach
from sistercube.method.settings import Settings
from sistercube.pipeline.job import (
    Groups,
    efficiencies,
    held,
    period_of,
    predicted,
    remembered,
    sisters_of,
    trimmed,
    verified,
)
from sistercube.pipeline.options import Options, aggregated, only, require, with_periods
from sistercube.pipeline.schedule import driven_steps, spanning
from sistercube.progress import Progress


def continuation_inputs(
    data: Any,
    period: PeriodLike,
    saved: Groups,
    scores: xr.Dataset,
    options: Options,
    settings: Settings,
) -> Groups:
    """The new record and what the run saved, on one time axis and over the new problems."""
    record = as_record(data)
    for name in ("area", "latitude"):
        if name not in record.variables and name in scores.coords:
            known = match_problems(scores[name], record, "the run", "the new input")
            record = record.assign_coords({name: known.variable})
    record = _like_saved(aggregated(record, options.step), saved["saved"], options, settings)
    for dim in problem_dims(scores["status"]):
        if dim not in record.dims and dim not in record.coords:
            if dim != "repetition" and scores.sizes[dim] > 1:
                raise InputError(
                    f"the run has {scores.sizes[dim]} of {dim}, and the new input does not say "
                    f"which it is; name its file after one of {listing(scores[dim].values)}"
                )
            record = record.assign(observed=record["observed"].expand_dims({dim: scores[dim]}))
    chosen = {"scores": scores.reset_coords(drop=True), **saved}
    dims = problem_dims(scores["status"])
    for name, group in chosen.items():
        chosen[name] = match_problems(group, record, "the run", "the new input", dims)
    scores = chosen.pop("scores")
    periods: dict[str, PeriodLike] = {
        name: scores[f"{name}_period"].reset_coords(drop=True) for name in ("calibrate", "train")
    }
    period_mask(period, record, "predict period")
    periods["predict"] = ":" if period is None else period
    record, chosen["saved"] = _on_one_axis(with_periods(record, periods), chosen["saved"], settings)
    return {"record": record, **chosen}


def _like_saved(
    new: xr.Dataset, saved: xr.Dataset, options: Options, settings: Settings
) -> xr.Dataset:
    """The new record with the saved one's variables, in its units."""
    if options.model is None:
        remedy = "the run was made from sisters, so name their columns with --column sister=GLOB"
        require(new, SISTERS, "sisters", remedy)
        new = new.assign({SISTERS: checked_sisters(new[SISTERS])})
    inputs = () if options.model is None else resolve_model(options.model).inputs
    for needed in (*inputs, *settings.covariates):
        # Where the run had no evaporation, it came from temperature, and does so again.
        if needed in saved and saved[needed].notnull().any():
            require(new, needed, needed, f"the run needs it. Name it with --column {needed}=NAME")
    new = only(new, set(map(str, saved.data_vars)))
    for name, old in saved.data_vars.items():
        if name not in new:
            like = new[next(iter(new.data_vars))].reset_coords(drop=True)
            like = like.isel({SISTER: 0}, drop=True, missing_dims="ignore")
            new[name] = xr.full_like(like, np.nan, dtype=float)
            new[name].attrs = {}
        units = old.attrs.get("units") or (
            settings.units if name in ("observed", SISTERS) else None
        )
        if units is not None and "units" in new[name].attrs:
            new[name] = convert(new[name], units)
        if units is not None:
            new[name].attrs = {**old.attrs, "units": units}
    return new


def _on_one_axis(
    new: xr.Dataset, saved: xr.Dataset, settings: Settings
) -> tuple[xr.Dataset, xr.Dataset]:
    step = time_step(new)
    if step is not None and step != settings.step:
        raise InputError(
            f"the time steps differ: {step} in the new input, {settings.step} in the run; "
            "resample the input"
        )
    saved = saved.reset_coords(drop=True)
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


def with_failed_kept(record: xr.Dataset, saved: xr.Dataset, status: xr.DataArray) -> xr.Dataset:
    """A station whose input failed this time keeps its saved record, to be continued later."""
    ok = status.variable == Status.OK
    if ok.all():
        return record
    record = record.reindex({TIME: saved.indexes[TIME]})
    for name, array in record.data_vars.items():
        record[name] = array.variable.where(ok, saved[name].variable)
        record[name].attrs = array.attrs
    return record


def _ratio(first: xr.Variable, second: xr.Variable) -> tuple[float, int]:
    """How many times as large one is as the other where both have values, and at how many."""
    both = first.notnull() & second.notnull()
    a, b, count = compute(abs(first).where(both).sum(), abs(second).where(both).sum(), both.sum())
    return float(a / b) if a > 0 and b > 0 else 1.0, int(count)


def warn_of_another_scale(observed: xr.DataArray, mean_sister: xr.DataArray) -> None:
    """Later observations may come without a unit, and in another one than the run's."""
    observed = align_observed(observed, mean_sister, "the prediction")
    ratio, count = _ratio(observed.variable, mean_sister.variable)
    # A river can be far from its model for some days, but not for a month.
    if max(ratio, 1 / ratio) > (8 if count >= 30 else 100):
        units = mean_sister.attrs.get("units", "those of the run")
        warn(
            f"the observations are {ratio:.3g} times the sisters on average; if their units are "
            f"not {units}, give them with --units observed=UNIT"
        )


@dataclass(frozen=True)
class ContinuationJob:
    """Simulate, predict and score, with saved parameters and a saved fit."""

    options: Options
    settings: Settings

    def _reach(self, inputs: Groups) -> tuple[xr.Variable, xr.Variable]:
        """The steps with new input, and the saved steps that lead up to them."""
        new, saved = inputs["record"], inputs["saved"]
        fresh, old = compute(driven_steps(new, self.options), driven_steps(saved, self.options))
        number = xr.Variable(TIME, step_numbers(new, self.settings.step))
        first = number.where(fresh).min(TIME)
        # A model cannot run through a gap, but predictors know what to do at one.
        connects = (old & (number == first - 1)).any(TIME) | (self.options.model is None)
        return fresh, old & (number < first) & connects

    def joined(self, inputs: Groups) -> xr.Dataset:
        """The new record, led by the saved one for each problem where they connect."""
        new, saved = inputs["record"], inputs["saved"]
        fresh, before = self._reach(inputs)
        joined = new.copy()
        for name, array in new.data_vars.items():
            own, old = array.variable, saved[name].variable
            values = own.fillna(old) if name == "observed" else own.where(~before, old)
            joined[name] = (values.dims, values.data, array.attrs)
        asked = period_mask(period_of(new, "predict"), new, "predict period").variable
        joined = joined.assign_coords(predict=spanning(asked & fresh, new.indexes[TIME]))
        joined, _ = trimmed(joined, fresh | before)
        if fresh.size == len(new.indexes[TIME]) and fresh.any():
            self._check_start(inputs, fresh, before)
        return joined

    def _check_start(self, inputs: Groups, fresh: xr.Variable, before: xr.Variable) -> None:
        """Tell of a single problem whose new input lacks the steps that should lead up to it."""
        record, time = inputs["record"], inputs["record"].indexes[TIME]
        (old,) = compute(driven_steps(inputs["saved"], self.options))
        own, earlier = time[fresh.values.ravel()], time[old.values.ravel()]
        if self.options.model is None:
            steps = reach(self.settings.predictors, int(lags(record[SISTERS], self.settings).max()))
            asked = period_mask(period_of(record, "predict"), own, "predict period").values
            short = steps - int(before.sum()) - int(asked.argmax())
            if short > 0:
                warn(
                    f"the predictors look {steps} steps back, further than the run has kept before "
                    f"the new input, {span(own)}; its first {short} bands differ from those of an "
                    "unbroken run. Start the input on the step after the run's last"
                )
            return
        if before.any() or (len(earlier) and own[0] <= earlier[0] <= own[-1]):
            return
        fault = f"the new input, {span(own)}, does not continue the run's record"
        fault += f", which ends on {label(earlier[-1])}" if len(earlier) else ""
        warmup = int(inputs["parameters"].attrs["warmup"])
        if len(own) <= warmup:
            what = "whole months of forcing" if self.options.step else "the forcing"
            raise InputError(
                f"{fault}, and is too short to bring its own warm-up of {warmup} steps. Give "
                f"{what} from the step after that on, or a longer record"
            )
        if warmup:
            warn(f"{fault}, so its first {warmup} steps are warm-up and get no band")

    def prepare(self, inputs: Groups) -> Groups:
        """Join the records."""
        status = inputs["fit"]["status"]
        if status.size == 1 and status != Status.OK:
            raise InputError("it failed in the saved run, and so has no fit", Status(int(status)))
        ratio, count = _ratio(*(inputs[n]["observed"].variable for n in ("record", "saved")))
        if max(ratio, 1 / ratio) > (1.5 if count >= 30 else 8):
            raise InputError(
                f"the new observations are {ratio:.3g} times those that the run saved for the same "
                "steps; give their units with --units observed=UNIT, or leave them out"
            )
        record = self.joined(inputs)
        if not (record["predict"] != "").any():
            raise InputError("the new input has no values in the predict period", Status.NO_DATA)
        return inputs | {"record": record}

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        """The outcome, lazy where it may be."""
        record, fitted = inputs["record"], Fit(inputs["fit"], self.settings)
        sisters = held(sisters_of(record, inputs.get("parameters"), self.options), record, progress)
        progress("Predicting and scoring")
        groups = verified(predicted(fitted, sisters, record, self.options), record)
        if not is_lazy(record):
            warn_of_another_scale(record["observed"], groups["prediction"]["mean_sister"])
        groups["scores"].update(efficiencies(sisters, record))
        groups["record"] = remembered(record, fitted, self.options)
        return groups | {"sisters": sisters.to_dataset(name=SISTERS)}
