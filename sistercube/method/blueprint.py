"""The method's precursor: add a random error to each sister, and rank the simulations."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.faults import warn_of_statuses
from sistercube.cube.names import QUANTILE, SISTER, TIME, in_order, is_lazy, problem_dims
from sistercube.cube.periods import PeriodLike, sortable_times
from sistercube.cube.problems import Fields, Output, map_problems, problem_coords
from sistercube.cube.seeds import generator, repetition_labels
from sistercube.error_models import resolve_error_model
from sistercube.errors import InputError, Status, warn
from sistercube.method.fused import Problem
from sistercube.method.inputs import TimeAxis, checked_sisters, refuse_infinite, select_period
from sistercube.method.settings import Settings
from sistercube.method.training import fit

_INHERITED = ("in_sample", "quality_flag", "findings")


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
        data's units, with `sister_count`, `in_sample`, `quality_flag`, `findings` and `status`.
        Lazy if the input is.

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
    data = select_period(sisters, unknown, None, predict, settings, "predict period")
    problems, steps = problem_dims(prediction["status"]), {TIME: len(data.axis.time)}
    result = map_problems(
        _Simulator(settings, data.axis),
        {
            "problem": Fields(
                Problem,
                sisters=data.sisters,
                data=data.fields(state),
                status=state["status"],
                state={name: state[name] for name in settings.layout},
                sister_rows=state.get("sister_rows"),
            ),
            "labels": xr.DataArray(data.labels, dims=SISTER),
            "repetition": repetition_labels(sisters, state),
            "floor": state["floor"],
            "findings": prediction["findings"],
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
    result.update({name: prediction[name].variable for name in _INHERITED})
    result["simulation"].attrs = settings.describe("sister prediction less a random error")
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

    settings: Settings
    axis: TimeAxis

    def __call__(
        self, problem: Problem, labels: np.ndarray, repetition: Any, floor: float, findings: str
    ) -> dict[str, Any]:
        """``findings`` is an input only so that lazy ones are warned of."""
        if problem.status != Status.OK:
            return {"status": problem.status}
        usable, steps = problem.usable()
        simulation = np.full(problem.sisters.shape, np.nan)
        for k in usable:
            refuse_infinite(problem.sisters[k], self.axis.time, "the sisters")
            # The first step is in the key, so that periods predicted in turn differ in their draws.
            start = sortable_times(self.axis.time[steps[:1]])[0]
            rng = generator(self.settings.seed, "blueprint", repetition, labels[k], start)
            simulation[k, steps] = self._simulate(problem, k, steps, rng)
        count = np.count_nonzero(~np.isnan(simulation), axis=0)
        if not count.any():
            raise InputError("the period has no sisters to predict from", Status.NO_DATA)
        simulation[simulation < floor] = floor
        # Rounding keeps 0.05 × 1,000 from becoming the 51st. Missing sisters sort last.
        rank = np.ceil(np.round(np.outer(count, self.settings.quantiles), 6)).astype(int)
        bands = np.take_along_axis(np.sort(simulation.T), np.maximum(rank - 1, 0), axis=1)
        return {"simulation": simulation, "predictive_quantile": bands, "sister_count": count}

    def _simulate(
        self, problem: Problem, k: np.integer, steps: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        settings, state = self.settings, problem.state or {}
        state = {name: own[k] for name, own in state.items()} if settings.variant == 1 else state
        value = problem.data.transformed(problem.sisters[k, steps], settings)
        uniform, present = rng.random(len(steps)), ~np.isnan(value)
        model: Any = settings.error_model
        value[present] -= model.draw(state, value[present, None], uniform[present])
        return settings.transform.backward(value, problem.data.offset)
