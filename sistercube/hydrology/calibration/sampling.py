"""`sample_parameters`: the first step of the method, on labelled data."""

import json
import math
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from sistercube._version import __version__
from sistercube.cube.align import match_problems
from sistercube.cube.arrays import as_array
from sistercube.cube.checks import whole_number
from sistercube.cube.faults import warn_of_statuses
from sistercube.cube.names import REPETITION, SISTER, TIME, describe, is_lazy, listing, problem_dims
from sistercube.cube.periods import PeriodLike, period_mask, period_text, sortable_times
from sistercube.cube.problems import Output, map_problems, problem_coords
from sistercube.cube.quantities import quantity_of
from sistercube.cube.seeds import checked_seed, repetition_labels
from sistercube.cube.time import index_of
from sistercube.errors import InputError, warn
from sistercube.hydrology.calibration.bounds import Bounds
from sistercube.hydrology.calibration.diagnostics import calibration_warnings
from sistercube.hydrology.calibration.settings import Settings
from sistercube.hydrology.calibration.task import Calibration
from sistercube.hydrology.forcing import ForcingCheck, extremes_over_sisters
from sistercube.hydrology.models import resolve_model
from sistercube.hydrology.models.definition import Definition
from sistercube.hydrology.record import as_record, model_inputs, to_model_units, warmup_steps
from sistercube.storage.versions import FORMAT_VERSION

_FIT = {
    "calibration_nse": "Nash-Sutcliffe efficiency of the mean sister in calibration",
    "calibration_kge": "Kling-Gupta efficiency of the mean sister in calibration",
    "calibration_start": "first step used in calibration, as YYYYMMDDhhmmss if dated",
    "calibration_end": "last step used in calibration, as YYYYMMDDhhmmss if dated",
}
_CHAINS = {
    "r_hat": "rank-normalised split R-hat",
    "effective_sample_size": "bulk effective sample size",
    "acceptance_rate": "share of proposals accepted",
    "generations": "length of each chain, with burn-in",
    "error_autocorrelation": "lag-one autocorrelation that the likelihood allows for",
}
_ON_BOUND: dict[Hashable, Any] = {
    "flag_values": np.array([-1, 0, 1], "int8"),
    "flag_meanings": "lower neither upper",
}


def sample_parameters(
    model: str | Definition,
    data: xr.Dataset,
    *,
    period: PeriodLike = None,
    n_sisters: int = 1000,
    method: str = "posterior",
    bounds: Mapping[str, Any] | None = None,
    warmup: int | None = None,
    repetitions: int | None = None,
    seed: int = 0,
    flow_transform: str | None = None,
    objective: str = Settings.objective,
    spread: float = Settings.spread,
    keep: float = Settings.keep,
    autocorrelation: float | None = None,
    max_generations: int = Settings.max_generations,
) -> xr.Dataset:
    """Draw a parameter set for each sister, from what the calibration period says of them.

    Parameters
    ----------
    model
        ``"gr4j"``, ``"cemaneige-gr4j"``, ``"gr2m"``, ``"linear"``, ``"quadratic"`` or a `Model`.
    data
        The record: `observed` and the model's inputs, over `time` and any dimensions of independent
        problems. Without units, water is in mm per step and temperature in °C. Forcing that has a
        `sister` dimension is averaged over it.
    period
        The calibration period. The model runs from the record's first step, and starts again with a
        new warm-up after a long gap in the forcing.
    n_sisters
        How many parameter sets to draw.
    method
        ``"posterior"`` draws from the posterior distribution; ``"perturb"`` scatters sets around
        the best estimate; ``"random"`` draws them uniformly within the bounds.
    bounds
        New ends for any of the parameters, as in ``{"x1": (10, 2000)}``. One value fixes it.
    warmup
        The steps at the record's start that are not calibrated on. By default, a year.
    repetitions
        Repeat the draw this many times, along `repetition`.
    seed
        The same seed gives the same draws, however the data is chunked.
    flow_transform
        Compare ``"sqrt"``, ``"log"`` or ``"raw"`` flows. By default square roots, unless the model
        is a toy model or the observations have negative values.
    objective
        For ``"perturb"`` and ``"random"``: ``"nse"`` or ``"kge"``.
    spread
        For ``"perturb"``: the noise's standard deviation, as a share of each parameter's range.
    keep
        For ``"random"``: draw ``n_sisters / keep`` sets and keep the best ``n_sisters``.
    autocorrelation
        For ``"posterior"``: the lag-one autocorrelation of the errors, which sets how many
        independent observations the period is worth. By default, that of the best fit's errors.
    max_generations
        For ``"posterior"``: the length at which chains stop although they have not converged.

    Returns
    -------
    xarray.Dataset
        One variable for each parameter over (sister, ...), lazy if the data is. Its coordinates
        hold each problem's diagnostics: `status`, `r_hat`, `effective_sample_size`,
        `acceptance_rate`, `calibration_nse` and more.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sistercube as sc
    >>> x = np.linspace(-2, 2, 200)
    >>> y = 5 + 2 * x + np.random.default_rng(0).normal(0, 0.1, 200)
    >>> data = xr.Dataset({"predictor": ("time", x), "observed": ("time", y)})
    >>> parameters = sc.sample_parameters("linear", data, n_sisters=500)
    >>> parameters.sizes["sister"], round(float(parameters["theta1"].mean()), 1)
    (500, 2.0)
    """
    model, record = resolve_model(model), as_record(data)
    settings = Settings(
        n_sisters, method, flow_transform, objective, spread, keep, autocorrelation, max_generations
    )
    inputs = model_inputs(model, record)
    units = record["observed"].attrs.get("units") if "observed" in record else None
    task = Calibration(
        model,
        Bounds(model, bounds),
        settings,
        ForcingCheck(model, record, warmup_steps(model, record, warmup)),
        sortable_times(index_of(record)),
        checked_seed(seed),
        units_known=units is not None,
    )
    _check_method(task)
    arrays = {
        "observed": _observed(task, record),
        "period": match_problems(
            period_mask(period, record, "calibration period"), record, "the periods", "the record"
        ),
        "repetition": _repetitions(record, repetitions),
    }
    parameters = _draw_all(task, arrays, inputs, record)
    texts = _period_texts(period, record)
    parameters.coords["calibration_period"] = texts.set_dims(dict(parameters["status"].sizes))
    parameters.attrs = _provenance(task, period, units)
    if not is_lazy(parameters):
        warn_of_statuses(parameters["status"], parameters["message"])
        for message in calibration_warnings(parameters):
            warn(message)
    return parameters


def _check_method(task: Calibration) -> None:
    model, settings = task.model, task.settings
    if task.by_gibbs:
        if settings.flow_transform not in (None, "raw") or settings.autocorrelation:
            raise InputError(
                f"the posterior of {model.name} has independent errors on raw values; leave out "
                "flow_transform= and autocorrelation="
            )
        return
    for name, (low, high) in task.bounds.ends.items():
        if math.isinf(high - low):
            raise InputError(
                f"method {settings.method!r} needs finite bounds for {name} of {model.name}; give "
                f"them as in bounds={{{name!r}: (-10, 10)}} (--bounds {name}=-10:10)"
            )


def _observed(task: Calibration, record: xr.Dataset) -> xr.DataArray:
    if "observed" not in record:
        if not task.needs_observations:
            return xr.DataArray(np.full(record.sizes[TIME], np.nan), dims=TIME)
        raise InputError(
            f"calibration needs observed discharge, but the record has only "
            f"{listing(record.data_vars, 10)}; name its column with --column observed=NAME "
            "(columns= in Python)"
        )
    observed = as_array(record, "observed", "the observations")
    if SISTER in observed.dims:
        raise InputError("observed has a 'sister' dimension; give one series for each problem")
    quantity = quantity_of(observed)
    if quantity.signed and task.model.units is not None:
        raise InputError(
            f"{task.model.name} simulates discharge, but observed is a {quantity} "
            f"({observed.attrs.get('units', 'no unit')}); convert it with a rating curve or, if it "
            "is discharge, give its unit with --units observed=UNIT (units= in Python)"
        )
    return to_model_units(task.model, observed).reset_coords(drop=True)


def _repetitions(record: xr.Dataset, repetitions: int | None) -> xr.DataArray:
    if repetitions is None:
        return repetition_labels(record)
    count = whole_number(repetitions, "repetitions=", 1)
    if REPETITION not in record.dims and REPETITION not in record.coords:
        return xr.DataArray(np.arange(count), coords={REPETITION: np.arange(count)})
    if record[REPETITION].size != count:
        raise InputError(
            f"repetitions= is {count}, but the record has {record[REPETITION].size} of its own; "
            "leave it out, and each gets one draw"
        )
    return repetition_labels(record)


def _descriptions(task: Calibration) -> tuple[dict[str, dict], dict[str, dict]]:
    """The attributes of what each sister gets, and of what each problem gets."""
    model, free = task.model, [parameter.name for parameter in task.bounds.free]
    drawn = {p.name: describe(p.long_name, p.units) for p in model.parameters}
    if task.by_gibbs:
        drawn["error_variance"] = describe("variance of the regression's errors")
    told = {name: describe(text) for name, text in (_CHAINS | _FIT).items()}
    told |= {c.name: describe(c.long_name, c.units) for c in model.constants}
    for name in free:
        if task.settings.method == "posterior":
            for kind in ("r_hat", "effective_sample_size"):
                told[f"{kind}_{name}"] = describe(f"{_CHAINS[kind]} of {name}")
        if math.isfinite(np.ptp(task.bounds.ends[name])):
            told[f"on_bound_{name}"] = describe(f"bound on which {name} is piled") | _ON_BOUND
    return drawn, told


def _draw_all(
    task: Calibration,
    arrays: dict[str, xr.DataArray],
    inputs: dict[str, xr.DataArray],
    record: xr.Dataset,
) -> xr.Dataset:
    drawn, told = _descriptions(task)
    problems = problem_dims(*arrays.values(), *inputs.values())
    described = problem_coords(problems, record)
    for name in drawn.keys() & (told.keys() | described.keys()):
        raise InputError(
            f"the parameter {name!r} of {task.model.name} has the name of a coordinate of the "
            "result; rename it"
        )
    count = task.settings.n_sisters
    outputs = {name: Output({SISTER: count}) for name in drawn}
    outputs |= {
        n: Output(dtype="int8" if "flag_values" in a else "float64") for n, a in told.items()
    }
    sizes = {**record.sizes, **arrays["repetition"].sizes, **arrays["period"].sizes}
    means = {n: a.mean(SISTER, skipna=False) if SISTER in a.dims else a for n, a in inputs.items()}
    averaged = any(SISTER in array.dims for array in inputs.values())
    # A river takes about a second: enough tasks to keep workers busy, but not one for every cell.
    per_task = 64 if task.by_gibbs else min(1 + math.prod(sizes[d] for d in problems) // 128, 16)
    parameters = map_problems(
        task,
        {
            **arrays,
            "inputs": means,
            "extremes": extremes_over_sisters(inputs) if averaged else None,
        },
        outputs,
        problems=problems,
        explain=True,
        problems_per_task=per_task,
        coords={**{n: c for n, c in described.items() if n not in told}, SISTER: np.arange(count)},
    )
    for name, attrs in (drawn | told).items():
        parameters.variables[name].attrs = attrs
    return parameters.set_coords([*told, "status", "message"])


def _period_texts(period: PeriodLike, record: xr.Dataset) -> xr.Variable:
    """Each problem's period, by which later sisters know the holes in it."""
    if isinstance(period, xr.DataArray):
        given = match_problems(period, record, "the periods", "the record").variable
    else:
        given = xr.Variable((), period_text(period))
    texts = np.array([str(text) for text in given.values.flat], object).reshape(given.shape)
    return xr.Variable(given.dims, texts, describe("calibration period"))


def _provenance(task: Calibration, period: PeriodLike, units: str | None) -> dict[Hashable, Any]:
    bounds = {
        name: [end if math.isfinite(end) else None for end in ends]
        for name, ends in task.bounds.ends.items()
    }
    settings = task.settings.in_use() | {"period": period_text(period)}
    attrs: dict[Hashable, Any] = {
        "title": f"parameters of the sisters of {task.model.name}",
        "format_version": FORMAT_VERSION,
        "sistercube_version": __version__,
        "model": task.model.name,
        "method": task.settings.method,
        "warmup": task.check.warmup,
        "seed": task.seed,
        "bounds": json.dumps(bounds),
        "settings": json.dumps(settings, default=np.generic.item),
    }
    return attrs if units is None else attrs | {"discharge_units": units}
