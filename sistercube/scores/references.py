"""What the bands add to climatology, and to the raw ensemble."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import check_units, match_problems, match_time
from sistercube.cube.arrays import as_array
from sistercube.cube.forecasts import as_forecasts, at_valid_times, issues_as_time
from sistercube.cube.names import ISSUE_TIME, LEVEL, QUANTILE, SISTER, SISTERS, TIME
from sistercube.cube.periods import Period, PeriodLike, period_mask
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Output
from sistercube.cube.time import index_of, is_dated, span, time_step
from sistercube.errors import InputError, Status
from sistercube.scores.distribution import mean_crps
from sistercube.scores.improvement import saved_share
from sistercube.scores.inputs import (
    PREDICTION,
    Pairs,
    Prediction,
    bands_of,
    check_finite,
    level_coordinate,
    pair_up,
    set_attrs,
)
from sistercube.scores.intervals import mean_scores, score_names

_REFERENCE = "the reference observations"
_MEMBERS = "the sisters"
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
    pairs = pair_up(prediction, observed)
    ends = intervals(pairs.probabilities)
    outputs = {
        "interval_skill": Output({LEVEL: len(ends[0])}),
        "quantile_skill": Output({QUANTILE: len(pairs.probabilities)}),
        "crps_skill": Output(),
    }
    result = pairs.map_series(
        partial(_skill, probabilities=pairs.probabilities, ends=ends),
        outputs,
        coords={LEVEL: level_coordinate(ends[0])},
        **_climatology_inputs(reference, observed, pairs, seasonal),
    )
    return set_attrs(result, _NAMES)


def score_references(
    prediction: Prediction, sisters: Any, observed: Any, *, reference: PeriodLike = None
) -> xr.Dataset:
    """What the raw ensemble and climatology score, on the steps that `score` gives the bands.

    The result has `raw_coverage`, `raw_interval_score`, `climatology_coverage` and
    `climatology_interval_score`, over (level, ...). Climatology is that of `skill`, except that a
    month without any reference takes the whole year's quantiles.
    """
    bands, matched = bands_of(prediction), observed
    if TIME in bands.dims:
        members = match_time(as_array(sisters, SISTERS, _MEMBERS), bands, _MEMBERS, PREDICTION)
    else:  # Today's forecast has no observations yet.
        matched = at_valid_times(observed, bands, "the observations", PREDICTION, overlap=False)
        members = as_forecasts(sisters, SISTERS, _MEMBERS).drop_vars(TIME)
        members = issues_as_time(members.reindex({ISSUE_TIME: bands.indexes[ISSUE_TIME]}))
    pairs = pair_up(prediction, matched)
    members = members if SISTER in members.dims else members.expand_dims(SISTER)
    members = match_problems(members, pairs.bands, _MEMBERS, PREDICTION).reset_coords(drop=True)
    ends, names = intervals(pairs.probabilities), score_names(pairs.units)
    attrs = {
        f"{kind}_{name}": (f"{names[name][0]}, of {whose}", names[name][1])
        for kind, whose in (("raw", "the raw ensemble"), ("climatology", "climatology"))
        for name in ("coverage", "interval_score")
    }
    scores = pairs.map_series(
        partial(_score_references, probabilities=pairs.probabilities, ends=ends),
        dict.fromkeys(attrs, Output({LEVEL: len(ends[0])})),
        coords={LEVEL: level_coordinate(ends[0])},
        members=members.transpose(TIME, SISTER, ...),
        **_climatology_inputs(reference, observed, pairs, seasonal=True),
    )
    return set_attrs(scores, attrs)[list(attrs)]


def _climatology_inputs(
    reference: PeriodLike, observed: Any, pairs: Pairs, seasonal: bool
) -> dict[str, Any]:
    """The reference observations, and the month of each of them and of each predicted step."""
    record = _reference(reference, observed, pairs)
    months, reference_months = (
        np.asarray(index.month) if seasonal and is_dated(index) else np.zeros(len(index), dtype=int)
        for index in (pairs.times, index_of(record))
    )
    return {
        "months": pairs.by_step(months),
        "reference": record.rename({TIME: "reference_time"}),
        "reference_months": xr.DataArray(reference_months, dims="reference_time"),
    }


def _reference(reference: PeriodLike, observed: Any, pairs: Pairs) -> xr.DataArray:
    is_period = reference is None or isinstance(reference, Period | str | slice | list | tuple)
    is_period |= isinstance(reference, xr.DataArray) and reference.dtype.kind not in "fiu"
    record = as_array(observed if is_period else reference, "observed", _REFERENCE)
    check_units(record.attrs.get("units"), pairs.units, _REFERENCE, PREDICTION)
    for other in (pairs.bands, pairs.observed):
        record = match_problems(record, other, _REFERENCE, PREDICTION)
    if extra := set(record.dims) - {TIME, *pairs.problems}:
        raise InputError(f"{_REFERENCE} have the dimension {extra.pop()!r} too; select one of it")
    is_series = index_of(pairs.bands).equals(pairs.times)
    step, wanted = time_step(record), time_step(pairs.bands) if is_series else None
    if is_dated(record) != is_dated(pairs.times) or (step and wanted and step != wanted):
        raise InputError(
            f"the time steps differ: {step} in {_REFERENCE}, {wanted} in {PREDICTION}; "
            "resample the reference"
        )
    if reference is None:
        outside = ~index_of(record).isin(pairs.times)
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


def _climatology(
    months: np.ndarray,
    reference: np.ndarray,
    reference_months: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """Each step's quantiles of the reference in its month; NaN where there is none."""
    check_finite(reference)
    quantiles, known = np.full((len(months), len(probabilities)), np.nan), ~np.isnan(reference)
    for month in np.intersect1d(reference_months[known], months):
        values = reference[known & (reference_months == month)]
        quantiles[months == month] = np.quantile(values, probabilities)
    return quantiles


def _member_quantiles(members: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """`numpy.nanquantile` along each row, which would loop over the rows."""
    ranks = np.outer(np.maximum(np.sum(~np.isnan(members), axis=1) - 1, 0), probabilities)
    ordered = np.sort(members, axis=1)
    low, high = (np.take_along_axis(ordered, f(ranks).astype(int), 1) for f in (np.floor, np.ceil))
    return low + ranks % 1 * (high - low)


def _score_references(
    bands: np.ndarray,
    observed: np.ndarray,
    scored: np.ndarray,
    members: np.ndarray,
    months: np.ndarray,
    reference: np.ndarray,
    reference_months: np.ndarray,
    *,
    probabilities: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> dict[str, Any]:
    monthly = _climatology(months[scored], reference, reference_months, probabilities)
    all_year = _member_quantiles(reference[None], probabilities)
    references = {
        "raw": _member_quantiles(members[scored], probabilities),
        "climatology": np.where(np.isnan(monthly), all_year, monthly),
    }
    result: dict[str, Any] = {}
    for kind, quantiles in references.items():
        scores = mean_scores(quantiles, observed[scored], probabilities=probabilities, ends=ends)
        result |= {f"{kind}_{name}": scores[name] for name in ("coverage", "interval_score")}
    return result


def _skill(
    bands: np.ndarray,
    observed: np.ndarray,
    scored: np.ndarray,
    months: np.ndarray,
    reference: np.ndarray,
    reference_months: np.ndarray,
    *,
    probabilities: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> dict[str, Any]:
    climatology = _climatology(months, reference, reference_months, probabilities)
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
    skills = {name: saved_share(ours[key], theirs[key]) for name, key in compared}
    return skills | {"n_observed": scored.sum()}
