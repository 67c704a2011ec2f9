"""The method's precursor: add a random error to each sister, and rank the simulations."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.faults import warn_of_statuses
from sistercube.cube.names import QUANTILE, SISTER, TIME, describe, in_order, is_lazy, problem_dims
from sistercube.cube.periods import PeriodLike, sortable_times
from sistercube.cube.problems import Output, map_problems, problem_coords
from sistercube.cube.seeds import generator, repetition_labels
from sistercube.error_models import resolve_error_model
from sistercube.errors import InputError, Status, warn
from sistercube.method.inputs import Clock, checked_sisters, make_frame, refuse_infinite
from sistercube.method.quantiles import STATE
from sistercube.method.training import fit


def blueprint(
    sisters: xr.DataArray,
    observed: xr.DataArray,
    *,
    train: PeriodLike,
    predict: PeriodLike,
    error_model: Any = "meta-gaussian",
    seed: int = 0,
    variant: int | str = 3,
    levels: Iterable[float] | None = None,
    quantiles: Iterable[float] | None = None,
    transform: str | None = None,
    floor: float | str | None = "auto",
) -> xr.Dataset:
    """The blueprint of Montanari and Koutsoyiannis (2012), on which the paper's method builds.

    Each sister, less an error that is drawn at random at each step, is one possible course of the
    river. The band is read from their ranks: of 1,000, the 90 % band runs from the 50th to the
    950th. Errors are drawn independently from step to step.

    Parameters
    ----------
    sisters
        Predictions over (sister, time, ...). For the uncertainty of the input, make them by
        `simulate` from forcing that has a `sister` dimension.
    observed
        Observations over (time, ...), in the sisters' units.
    train, predict
        The period on which the errors are learnt, and the period to predict.
    error_model
        ``"meta-gaussian"`` or ``"knn"``.
    seed
        With a sister's label, it fixes that sister's draws.
    variant
        As in `fit`. The blueprint learns from one sister, which is variant 3.
    levels, quantiles, transform
        As in `fit`.
    floor
        As in `fit`, but applied to the simulations.

    Returns
    -------
    xarray.Dataset
        `simulation` (sister, time, ...) and `predictive_quantile` (time, quantile, ...) in the
        data's units, with `sister_count`, `in_sample` and `status`. Lazy if the input is.

    Examples
    --------
    >>> import sistercube as sc
    >>> data = sc.toy.dataset(1, length=3000)
    >>> parameters = sc.sample_parameters("linear", data, period="1:1000", n_sisters=200)
    >>> sisters = sc.simulate("linear", parameters, data)
    >>> bands = sc.blueprint(sisters, data["observed"], train="1001:2000", predict="2001:")
    >>> round(float(sc.score(bands, data["observed"])["coverage"].sel(level=0.9)), 1)
    0.9
    """
    model = resolve_error_model(error_model)
    if not hasattr(model, "draw"):
        raise InputError(
            f"the blueprint draws random errors, and the error model {model.name!r} gives only "
            "quantiles; choose 'meta-gaussian' or 'knn', or use it in sistercube.fit"
        )
    sisters = checked_sisters(sisters)
    fitted = fit(
        sisters,
        observed,
        period=train,
        error_model=model,
        variant=variant,
        levels=levels,
        quantiles=quantiles,
        transform=transform,
        floor=floor,
        seed=seed,
    )
    # It checks the input and labels the result. Its own quantiles are never computed.
    prediction = fitted.predict(sisters, period=predict)
    settings, state = fitted._settings, fitted.dataset
    _warn_of_few_sisters(sisters.sizes[SISTER], settings.quantiles[0])
    unknown = xr.DataArray(np.full(sisters.sizes[TIME], np.nan), dims=TIME)
    frame = make_frame(sisters, unknown, None, predict, settings, "predict period")
    problems, steps = problem_dims(prediction["status"]), {TIME: len(frame.time)}
    result = map_problems(
        _Simulator(Clock.of(frame, settings)),
        {
            "sisters": frame.sisters,
            "labels": xr.DataArray(sisters[SISTER].values.astype(str), dims=SISTER),
            "wanted": frame.wanted,
            "repetition": repetition_labels(sisters, state),
            **{n: state[n] for n in ("status", "offset", "floor", "sister_rows") if n in state},
            **{STATE + name: state[name] for name in model.layout(settings.design)},
        },
        {
            "simulation": Output({SISTER: sisters.sizes[SISTER], **steps}),
            "predictive_quantile": Output({**steps, QUANTILE: len(settings.quantiles)}),
            "sister_count": Output(steps, "int32"),
        },
        problems=problems,
        coords={dim: prediction[dim].variable for dim in (SISTER, TIME, QUANTILE)}
        | problem_coords(problems, prediction),
    )
    result["in_sample"] = prediction["in_sample"].variable
    result["simulation"].attrs = describe("sister prediction less a random error", settings.units)
    for name in ("predictive_quantile", "sister_count"):
        result[name].attrs = dict(prediction[name].attrs)
    result["sister_count"].attrs["long_name"] = "number of simulations that were ranked"
    if not is_lazy(result):
        # `fit` has told of the problems that failed in training.
        warn_of_statuses(result["status"].where(state["status"].variable == Status.OK, Status.OK))
    attrs = {"title": "sistercube blueprint", "settings": state.attrs["settings"]}
    return in_order(result).assign_attrs(attrs)


def _warn_of_few_sisters(count: int, probability: float) -> None:
    if count * probability < 1 - 1e-9:
        warn(
            f"ranking {count} simulations cannot reach the quantile {probability:g}, so the widest "
            f"bands are too narrow; use {round(1 / probability)} sisters or more, or lower levels"
        )


@dataclass(frozen=True)
class _Simulator:
    """Simulates and ranks all the sisters of one problem."""

    clock: Clock

    def __call__(self, sisters: np.ndarray, status: int, **given: Any) -> dict[str, Any]:
        if status != Status.OK:
            return {"status": status}
        steps = np.flatnonzero(given["wanted"])
        simulation = np.full(sisters.shape, np.nan)
        for k in np.flatnonzero(given.get("sister_rows", np.ones(len(sisters))) * steps.size):
            refuse_infinite(sisters[k], self.clock.time, "the sisters")
            simulation[k, steps] = self._simulate(k, sisters[k, steps], steps[0], given)
        count = np.count_nonzero(~np.isnan(simulation), axis=0)
        if not count.any():
            raise InputError("the period has no sisters to predict from", Status.NO_DATA)
        simulation[simulation < given["floor"]] = given["floor"]
        # Rounding keeps 0.05 × 1,000 from becoming the 51st. Missing sisters sort last.
        rank = np.ceil(np.round(np.outer(count, self.clock.settings.quantiles), 6)).astype(int)
        bands = np.take_along_axis(np.sort(simulation.T), np.maximum(rank - 1, 0), axis=1)
        return {"simulation": simulation, "predictive_quantile": bands, "sister_count": count}

    def _simulate(self, k: np.integer, sister: np.ndarray, first: int, given: dict) -> np.ndarray:
        settings = self.clock.settings
        state = {
            name.removeprefix(STATE): value[k] if settings.variant == 1 else value
            for name, value in given.items()
            if name.startswith(STATE)
        }
        # The first step is in the key, so that periods predicted in turn do not repeat the draws.
        start = sortable_times(self.clock.time[first : first + 1])[0]
        rng = generator(settings.seed, "blueprint", given["repetition"], given["labels"][k], start)
        uniform, present = rng.random(len(sister)), ~np.isnan(sister)
        value = self.clock.transformed(sister, given["offset"])
        model: Any = settings.error_model
        value[present] -= model.draw(state, value[present, None], uniform[present])
        return settings.transform.backward(value, given["offset"])
