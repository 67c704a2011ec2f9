"""Skill against climatology: what the bands add to the record's own quantiles."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import check_units, match_problems
from sistercube.cube.arrays import as_array
from sistercube.cube.names import LEVEL, QUANTILE, TIME
from sistercube.cube.periods import PeriodLike, period_mask
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Output
from sistercube.cube.time import index_of, is_dated, span, time_step
from sistercube.errors import InputError, Status
from sistercube.scores.distribution import mean_crps
from sistercube.scores.improvement import improved
from sistercube.scores.inputs import (
    PREDICTION,
    Pairs,
    Prediction,
    check_finite,
    described,
    level_coordinate,
    paired,
)
from sistercube.scores.intervals import mean_scores

_REFERENCE = "the reference observations"
_NAMES = {
    "interval_skill": ("improvement on climatology in interval score", "1"),
    "quantile_skill": ("improvement on climatology in quantile score", "1"),
    "crps_skill": ("improvement on climatology in continuous ranked probability score", "1"),
}


def skill(
    prediction: Prediction, observed: Any, *, reference: PeriodLike = None, seasonal: bool = True
) -> xr.Dataset:
    """The share of climatology's score that the bands save: 1 is perfect, 0 no better.

    Climatology predicts the reference observations' own quantiles, at the prediction's
    probabilities. Both are scored on the same steps; a month without any reference is left out.

    Parameters
    ----------
    prediction, observed
        As for `score`.
    reference
        The observations that climatology is made from: a period of ``observed``, or a DataArray
        over (time, ...). By default, all of ``observed`` outside the prediction's time axis.
    seasonal
        Give each calendar month its own quantiles. Undated steps share one set.

    Returns
    -------
    xarray.Dataset
        The fractions `interval_skill` (level, ...), `quantile_skill` (quantile, ...) and
        `crps_skill`, with `n_observed` and `status`; lazy if any input is.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> observed = xr.DataArray([0.0, 2.0, 4.0, 6.0, 8.0, 4.0], dims="time")
    >>> bands = xr.DataArray([[3.5, 4.5]], coords={"time": [5], "quantile": [0.25, 0.75]})
    >>> sc.skill(bands, observed, reference="0:4")["interval_skill"].values
    array([0.75])
    """
    pairs = paired(prediction, observed)
    record = _reference(reference, observed, pairs)
    by_month = seasonal and is_dated(pairs.bands)
    months = [
        np.asarray(index.month) if by_month else np.zeros(len(index), dtype=int)
        for index in (index_of(pairs.bands), index_of(record))
    ]
    ends = intervals(pairs.probabilities)
    outputs = {
        "interval_skill": Output({LEVEL: len(ends[0])}),
        "quantile_skill": Output({QUANTILE: len(pairs.probabilities)}),
        "crps_skill": Output(),
    }
    result = pairs.map_series(
        partial(_skill, months=months, probabilities=pairs.probabilities, ends=ends),
        outputs,
        coords={LEVEL: level_coordinate(ends[0])},
        reference=record.rename({TIME: "reference_time"}),
    )
    return described(result, _NAMES)


def _reference(reference: PeriodLike, observed: Any, pairs: Pairs) -> xr.DataArray:
    is_period = reference is None or isinstance(reference, str | slice)
    is_period |= isinstance(reference, xr.DataArray) and reference.dtype.kind not in "fiu"
    record = as_array(observed if is_period else reference, "observed", _REFERENCE)
    check_units(record.attrs.get("units"), pairs.units, _REFERENCE, PREDICTION)
    for other in (pairs.bands, pairs.observed):
        record = match_problems(record, other, _REFERENCE, PREDICTION)
    if extra := set(record.dims) - {TIME, *pairs.problems}:
        raise InputError(f"{_REFERENCE} have the dimension {extra.pop()!r} too; select one of it")
    step, wanted = time_step(record), time_step(pairs.bands)
    if is_dated(record) != is_dated(pairs.bands) or (step and wanted and step != wanted):
        raise InputError(
            f"the time steps differ: {step} in {_REFERENCE}, {wanted} in {PREDICTION}; "
            "resample the reference"
        )
    if reference is None:
        outside = ~index_of(record).isin(index_of(pairs.bands))
        if not outside.any():
            raise InputError(
                f"the observations ({span(record)}) hold nothing outside {PREDICTION} to make "
                "climatology from; give a longer record, or a period or DataArray as reference="
            )
        return record.isel({TIME: outside})
    if not is_period:
        return record
    mask = period_mask(reference, record, "reference period")
    return record.where(match_problems(mask, record, "the reference periods", _REFERENCE))


def _skill(
    bands: np.ndarray,
    observed: np.ndarray,
    scored: np.ndarray,
    reference: np.ndarray,
    *,
    months: list[np.ndarray],
    probabilities: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> dict[str, Any]:
    check_finite(reference)
    climatology, held = np.full(bands.shape, np.nan), ~np.isnan(reference)
    for month in np.unique(months[1][held]):
        values = reference[held & (months[1] == month)]
        climatology[months[0] == month] = np.quantile(values, probabilities)
    scored = scored & ~np.isnan(climatology[:, 0])
    if not scored.any():
        raise InputError(
            f"{_REFERENCE} hold no value for the months that are scored; give a longer "
            "reference=, or seasonal=False",
            Status.NO_DATA,
        )
    ours, theirs = (
        mean_scores(quantiles[scored], observed[scored], probabilities=probabilities, ends=ends)
        | {"crps": np.array(mean_crps(quantiles[scored], observed[scored], probabilities))}
        for quantiles in (bands, climatology)
    )
    compared = zip(_NAMES, ("interval_score", "quantile_score", "crps"), strict=True)
    skills = {name: improved(ours[key], theirs[key]) for name, key in compared}
    return skills | {"n_observed": scored.sum()}
