"""`compare`: which error model suits a record, judged on held-out years of the train period."""

import json
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.names import PERIODS, QUANTILE, SISTER, TIME, describe, problem_dims
from sistercube.cube.periods import PeriodLike, period_mask
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.seeds import checked_seed
from sistercube.cube.time import is_dated, label, water_years
from sistercube.errors import InputError, Status
from sistercube.pipeline.engine import Venue, carry_out
from sistercube.pipeline.job import (
    Groups,
    RunJob,
    calibrated,
    fitted_on,
    held,
    period_of,
    predicted,
    sisters_of,
)
from sistercube.pipeline.options import Options, prepare
from sistercube.pipeline.result import tell
from sistercube.pipeline.running import sister_count
from sistercube.pipeline.schedule import check_periods
from sistercube.progress import Progress, showing_progress, silent
from sistercube.scores import score

ERROR_MODEL = "error_model"
_USUAL = ("quantile", "linear", "forest", "blend")
_FOLDS = 4


def compare(
    data: xr.Dataset,
    *,
    error_models: Sequence[Any] | Mapping[str, Any] | None = None,
    model: Any = None,
    calibrate: PeriodLike = None,
    train: PeriodLike = None,
    predict: PeriodLike = None,
    seed: int = 0,
    step: str | None = None,
    progress: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Rank error models on held-out years of the train period.

    The period's water years are cut into up to four blocks. Each block is predicted by error models
    that were trained on the others. The predict period is not looked at, so it can still verify
    the choice.

    Parameters
    ----------
    data, model, calibrate, train, predict, seed, step, progress, **options
        As in `run`.
    error_models
        Names or instances, or a mapping from labels to them. A value of the mapping may also be a
        dictionary of `fit` keywords. By default quantile, linear, forest and blend.

    Returns
    -------
    xarray.Dataset
        Over `error_model` and the problems: the mean `quantile_score` over all probabilities, in
        the data's units; its `ratio` to the best; the `rank`; and the `p_value` of a test that it
        equals the best's (Diebold and Mariano). Over `level` too: `coverage`, `width` and
        `interval_score`.

    Examples
    --------
    >>> import sistercube as sc
    >>> found = sc.compare(
    ...     sc.synthetic_river(years=10), model="gr4j", n_sisters=20,
    ...     error_models=["linear", "quantile"],
    ... )
    >>> found["rank"].idxmin("error_model").item()
    'quantile'
    """
    periods = dict(zip(PERIODS, (calibrate, train, predict), strict=True))
    record, prepared = prepare(data, periods, Options(model, checked_seed(seed), step), options)
    with showing_progress() if progress else nullcontext(silent) as shown:
        venue = Venue({"command": "sistercube.compare(data)"}, progress=shown)
        comparison, warnings = compare_record(record, prepared, error_models, venue)
    tell(warnings)
    return comparison


def compare_record(
    record: xr.Dataset, options: Options, error_models: Any, venue: Venue
) -> tuple[xr.Dataset, list[str]]:
    """Do the work of `compare` on a prepared record, and give its warnings too."""
    if "error_model" in options.fitting:
        raise InputError("compare takes several error models; list them as error_models=")
    check_periods(record)
    job = _CompareJob(
        options, _candidates(_USUAL if error_models is None else error_models, options)
    )
    groups, warnings = carry_out(
        job,
        {"record": record},
        venue,
        n_sisters=sister_count(record, options),
        calibrating=options.model is not None,
    )
    settings = options.recorded() | {ERROR_MODEL: list(job.candidates)}
    attrs = {"title": "sistercube comparison", "settings": json.dumps(settings), **venue.provenance}
    return groups["scores"].assign_attrs(attrs), warnings


def _candidates(given: Any, options: Options) -> dict[str, Options]:
    if not isinstance(given, Mapping):
        listed = [given] if isinstance(given, str) else list(given)
        given = {options.error_model(model).name: model for model in listed}
        if len(given) < len(listed):
            raise InputError("two of the error models have one name; give a mapping from labels")
    if len(given) < 2:
        raise InputError("compare needs two error models or more, as in quantile,blend")
    own = {n: m if isinstance(m, Mapping) else {ERROR_MODEL: m} for n, m in given.items()}
    return {str(n): replace(options, fitting={**options.fitting, **m}) for n, m in own.items()}


@dataclass(frozen=True)
class _CompareJob(RunJob):
    candidates: Mapping[str, Options]

    def _folds(self, record: xr.Dataset) -> list[xr.DataArray]:
        """The steps of each block of whole years, for each problem."""
        period = period_of(record, "train")
        usable = period_mask(period, record, "train period").variable
        if period is None:  # A rehearsal, in which one block shows the form.
            return [xr.DataArray(usable, {TIME: record[TIME].variable})]
        usable = usable & record["observed"].variable.notnull()
        found = map_problems(
            self._number_folds,
            {"usable": xr.DataArray(usable), "year": xr.DataArray(self._years(record), dims=TIME)},
            {"fold": Output({TIME: record.sizes[TIME]}, "int8", fill=-1)},
            problems=problem_dims(xr.DataArray(usable)),
            coords={TIME: record[TIME].variable},
        )["fold"]
        if found.max() < 0:
            raise InputError("the train periods are too short to compare on", Status.NO_DATA)
        return [found == number for number in range(int(found.max()) + 1)]

    def _years(self, record: xr.Dataset) -> np.ndarray:
        if not is_dated(record):
            return np.arange(record.sizes[TIME])
        return water_years(record, self.options.fitting.get("water_year_start", 10))

    @staticmethod
    def _number_folds(usable: np.ndarray, year: np.ndarray) -> dict[str, np.ndarray]:
        years, which, counts = np.unique(year[usable], return_inverse=True, return_counts=True)
        # A year goes to the block in which its middle falls, so a stub joins its neighbour.
        blocks = min(_FOLDS, int((2 * counts >= counts.max(initial=0)).sum()))
        if blocks < 2:
            raise InputError(
                "compare holds out whole water years, and the train period has observations in "
                "fewer than two; lengthen it",
                Status.TOO_FEW_OBSERVATIONS if len(years) else Status.NO_DATA,
            )
        block = ((np.cumsum(counts) - counts / 2) * blocks // counts.sum()).astype(int)
        fold = np.full(len(usable), -1)
        fold[usable] = np.unique(block, return_inverse=True)[1][which]
        return {"fold": fold}

    def __call__(self, inputs: Groups, progress: Progress) -> Groups:
        record = inputs["record"]
        folds = self._folds(record)
        parameters = calibrated(record, self.options, progress)
        sisters = held(sisters_of(record, parameters, self.options), record, progress)
        bands, statuses = [], []
        for name, options in self.candidates.items():
            progress(f"Trying {name}")
            parts = [_held_out(sisters, record, fold, options) for fold in folds]
            whole = xr.concat([part for part, _ in parts], "fold", join="outer")
            bands.append(whole.max("fold", keep_attrs=True))
            statuses += [status for _, status in parts]
        if len({tuple(band[QUANTILE].values) for band in bands}) > 1:
            raise InputError("the error models must be compared at the same levels")
        together = xr.concat(bands, ERROR_MODEL, join="exact", combine_attrs="override")
        together = together.assign_coords({ERROR_MODEL: list(self.candidates)})
        scores = _ranked(together, record["observed"].sel({TIME: together[TIME]}))
        worst = xr.Variable.concat(statuses, "try").max("try")
        scores["status"] = scores["status"].copy(data=worst.set_dims(scores["status"].sizes).data)
        texts = record["train"].variable
        scores["train_period"] = (texts.dims, texts.data, describe("train period"))
        return {"scores": scores}


def _held_out(
    sisters: xr.DataArray, record: xr.Dataset, fold: xr.DataArray, options: Options
) -> tuple[xr.DataArray, xr.Variable]:
    """The bands of one block, from error models that did not see its observations."""
    observed = record["observed"]
    hidden = observed.copy(
        data=observed.variable.where(~fold.variable).transpose(*observed.dims).data
    )
    fitted = fitted_on(sisters, record.assign(observed=hidden), options)
    steps = record.indexes[TIME][fold.any([d for d in fold.dims if d != TIME]).values]
    block = record.assign_coords(predict=f"{label(steps[0])}:{label(steps[-1])}")
    prediction = predicted(fitted, sisters, block, options)
    bands = prediction["predictive_quantile"].drop_vars(PERIODS, errors="ignore")
    return bands.where(fold), prediction["status"].variable


def _ranked(bands: xr.DataArray, observed: xr.DataArray) -> xr.Dataset:
    # Only the steps that every error model has a band for, so that all face the same days.
    bands = bands.where(bands.notnull().all([ERROR_MODEL, QUANTILE]))
    scores = score(bands, observed)[["coverage", "width", "interval_score"]]
    miss = observed.variable - bands.variable
    loss = (miss * (bands[QUANTILE].variable - (miss < 0))).mean(QUANTILE, skipna=False)
    each = {ERROR_MODEL: bands.sizes[ERROR_MODEL]}
    tested = map_problems(
        _test,
        {"loss": xr.DataArray(loss.transpose(ERROR_MODEL, TIME, ...))},
        {
            **dict.fromkeys(("quantile_score", "ratio", "p_value"), Output(each)),
            "rank": Output(each, "int32"),
        },
        problems=[dim for dim in problem_dims(bands) if dim not in (ERROR_MODEL, SISTER)],
    )
    described = {
        "quantile_score": describe("mean quantile score", bands.attrs.get("units")),
        "ratio": describe("quantile score over that of the best", "1"),
        "p_value": describe("two-sided p-value that the score equals the best", "1"),
        "rank": describe("rank, from 1 for the best", "1"),
    }
    for name, attrs in described.items():
        tested.variables[name].attrs = attrs
    return scores.assign({name: tested.variables[name] for name in tested.data_vars})


def _test(loss: np.ndarray) -> dict[str, np.ndarray]:
    loss = loss[:, ~np.isnan(loss).any(axis=0)]
    if not loss.size:
        raise InputError("no held-out step has a band from every error model", Status.NO_DATA)
    mean = loss.mean(axis=1)
    best = mean.argmin()
    p_values = [
        np.nan if k == best else equal_score_p_value(row - loss[best]) for k, row in enumerate(loss)
    ]
    return {
        "quantile_score": mean,
        "ratio": mean / mean[best] if mean[best] else np.where(mean > 0, np.inf, 1.0),
        "rank": mean.argsort(kind="stable").argsort() + 1,
        "p_value": np.array(p_values),
    }


def equal_score_p_value(difference: np.ndarray) -> float:
    """Diebold and Mariano's test that a series of score differences has mean zero.

    The variance is Newey and West's. River errors persist for months, so it sums over many more
    lags than the usual rule gives, 2√n, and Student's t allows for how few blocks that leaves.
    """
    from scipy.special import stdtr
    from statsmodels.regression.linear_model import OLS

    if np.ptp(difference) == 0:
        return float(difference[0] == 0)
    count = len(difference)
    lags = min(int(2 * np.sqrt(count)), count - 1)
    found = OLS(difference, np.ones(count)).fit(cov_type="HAC", cov_kwds={"maxlags": lags})
    return float(2 * stdtr(max(count // (lags + 1) - 1, 1), -abs(found.tvalues[0])))
