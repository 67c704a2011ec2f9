"""The paper's scores: coverage, width and interval score, and the score of each quantile."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.names import LEVEL, QUANTILE
from sistercube.cube.probabilities import intervals
from sistercube.cube.problems import Output
from sistercube.errors import Status
from sistercube.scores.inputs import (
    Prediction,
    check_finite,
    for_kernel,
    level_coordinate,
    pair_up,
    scoring_status,
    set_attrs,
)

BY_LEVEL = ("coverage", "below", "above", "width", "interval_score")
_COUNTS = ("n_observed", "n_missing", "n_in_sample")


def score(prediction: Prediction, observed: Any) -> xr.Dataset:
    """Score bands against observations, averaging over time.

    A step counts if it has an observation and every quantile. An observation on a band's edge is
    inside. Steps that were used in calibration or training are warned of, unless `in_sample` is
    lazy. The result is lazy if any input is.

    Parameters
    ----------
    prediction
        The result of `Fit.predict`, or any DataArray over (time, quantile, ...). Give
        ``prediction["auxiliary_quantile"]`` for each sister's scores. Forecasts over (issue_time,
        lead_time, quantile) are scored at their valid times, for each lead time. The result of
        `bands` may have another dimension in the place of `time`, such as `year`.
    observed
        Observations over (time, ...), matched by label. They may cover a longer period.

    Returns
    -------
    xarray.Dataset
        Over `level`: the shares `coverage`, `below` and `above`, and the mean `width` and
        `interval_score` in the data's units. Over `quantile`: `quantile_score`, the mean pinball
        loss. The counts `n_observed` (steps scored), `n_missing` (steps with a band but no
        observation) and, if the prediction has `in_sample`, `n_in_sample`. A `status`, which is
        ``no_data`` where nothing could be scored. Every other dimension is kept.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> bands = xr.DataArray([[1.0, 3.0]] * 4, coords={"time": range(4), "quantile": [0.1, 0.9]})
    >>> observed = xr.DataArray([2.0, 3.0, 1.5, 4.0], coords={"time": range(4)})
    >>> scores = sc.score(bands, observed).sel(level=0.8)
    >>> float(scores["coverage"]), round(float(scores["interval_score"]), 6)
    (0.75, 4.5)
    """
    pairs = pair_up(prediction, observed)
    probabilities, ends = pairs.probabilities, intervals(pairs.probabilities)
    outputs = dict.fromkeys(BY_LEVEL, Output(pairs.sisters | {LEVEL: len(ends[0])}))
    outputs["quantile_score"] = Output(pairs.sisters | {QUANTILE: len(probabilities)})
    counts = _COUNTS if pairs.in_sample is not None else _COUNTS[:2]
    outputs |= dict.fromkeys(counts, Output(pairs.sisters, "int32"))
    scores = pairs.map(
        partial(mean_scores, probabilities=probabilities, ends=ends),
        outputs,
        coords={LEVEL: level_coordinate(ends[0])},
        in_sample=pairs.in_sample,
        status=pairs.status,
    )
    return set_attrs(scores, score_names(pairs.units))


def score_names(units: str | None) -> dict[str, tuple[str, str | None]]:
    """The long name and the units of each score."""
    return {
        "coverage": ("share of observations inside the band", "1"),
        "below": ("share of observations below the band", "1"),
        "above": ("share of observations above the band", "1"),
        "width": ("mean width of the band", units),
        "interval_score": ("mean interval score", units),
        "quantile_score": ("mean quantile score", units),
        "n_missing": ("number of steps with a band but no observation", "1"),
        "n_in_sample": ("number of scored steps used in calibration or training", "1"),
    }


def mean_scores(
    bands: np.ndarray,
    observed: np.ndarray,
    in_sample: np.ndarray | None = None,
    status: int = Status.OK,
    *,
    probabilities: np.ndarray,
    ends: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> dict[str, Any]:
    """One problem's scores, from bands over ([sister,] time, quantile)."""
    from sistercube.kernels.scoring import add_scores

    check_finite(observed)
    cube = for_kernel(bands if bands.ndim == 3 else bands[None])
    flagged = np.zeros(len(observed), dtype=bool) if in_sample is None else in_sample > 0
    by_level = np.zeros((len(cube), len(ends[0]), len(BY_LEVEL)))
    by_quantile = np.zeros((len(cube), len(probabilities)))
    counts = np.zeros((len(cube), len(_COUNTS)), dtype="int64")
    add_scores(
        cube,
        for_kernel(observed),
        flagged,
        for_kernel(probabilities),
        *ends,
        by_level,
        by_quantile,
        counts,
    )
    scored = np.where(counts[:, :1] > 0, counts[:, :1], np.nan)
    result = {name: by_level[..., at] / scored for at, name in enumerate(BY_LEVEL)}
    result["quantile_score"] = by_quantile / scored
    result |= dict(zip(_COUNTS[:2] if in_sample is None else _COUNTS, counts.T, strict=False))
    result = result if bands.ndim == 3 else {name: values[0] for name, values in result.items()}
    return result | {"status": scoring_status(status, bands, observed, counts[:, 0])}
