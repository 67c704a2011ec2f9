"""Exact linear quantile regression: one model for each sister, or one for all of them.

Both functions take ``predictors`` (sister, predictor, time), without an intercept, ``response``
(sister, time) and ascending ``probabilities`` in (0, 1). Coefficients come intercept first. A row
with a NaN is left out, a model without rows is NaN, and constant or collinear predictors get 0.
Every answer is proven optimal; where that fails they raise `ArithmeticError`.
"""

import math

import numpy as np

from sistercube.kernels.quantile.arrays import (
    CHUNK,
    Rows,
    new_columns,
    new_frame,
    new_scratch,
    new_simplex,
    padded,
)
from sistercube.kernels.quantile.guess import PROBES, new_trend, probe, similar_order
from sistercube.kernels.quantile.solving import FAILED, OPTIMAL, solve_in_turn

#: How many subsamples give a large regression its guess and its sway.
SUBSAMPLES = 4


def solve_each(
    predictors: np.ndarray, response: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Fit each sister on its own. Returns coefficients (sister, quantile, 1 + predictor)."""
    rows = _as_rows(predictors, response)
    trials = np.empty((len(probabilities), 0, 1 + rows.predictors.shape[1]))
    fitted = _solve(rows, probabilities, probe(rows.response), 1, trials)
    return fitted[..., : 1 + predictors.shape[1]]


def solve_pooled(
    predictors: np.ndarray, response: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Fit one model to all sisters' rows. Returns coefficients (quantile, 1 + predictor)."""
    rows = _as_rows(predictors, response)
    trials = _fit_subsamples(rows, probabilities)
    fitted = _solve(rows, probabilities, np.zeros((1, PROBES)), len(response), trials)
    return fitted[0, :, : 1 + predictors.shape[1]]


def _frozen(values: np.ndarray) -> np.ndarray:
    """A contiguous, read-only view, so that every input meets the same compiled code."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def _as_rows(predictors: np.ndarray, response: np.ndarray) -> Rows:
    sisters, count, steps = predictors.shape
    if response.shape != (sisters, steps):
        raise ValueError(f"predictors {predictors.shape} do not match response {response.shape}")
    # The passes count on a first predictor; a constant one changes nothing.
    predictors = predictors if count else np.zeros((sisters, 1, steps))
    if steps < CHUNK:
        predictors = np.pad(predictors.astype(float), [(0, 0), (0, 0), (0, CHUNK - steps)])
        response = np.pad(
            response.astype(float), [(0, 0), (0, CHUNK - steps)], constant_values=np.nan
        )
    table = new_columns(1 + predictors.shape[1], response.shape[1])
    table[0] = np.nan
    return Rows(_frozen(predictors), _frozen(response), table)


def _fit_subsamples(rows: Rows, probabilities: np.ndarray) -> np.ndarray:
    """Coefficients (quantile, subsample, column), for no subsample where they would not pay."""
    columns = 1 + rows.predictors.shape[1]
    size = int(0.3 * math.sqrt(columns) * rows.response.size ** (2 / 3))
    trials = np.empty((len(probabilities), 0, columns))
    if rows.response.size <= 5 * SUBSAMPLES * size or size < 100:
        return trials
    generator = np.random.default_rng(0)
    for _ in range(SUBSAMPLES):
        drawn = np.sort(generator.integers(rows.response.size, size=size))
        block, step = np.divmod(drawn, rows.response.shape[1])
        sample = rows.predictors[block, :, step].T[None], rows.response[block, step][None]
        trials = np.concatenate([trials, solve_each(*sample, probabilities)[0, :, None]], axis=1)
    return trials if np.isfinite(trials).all() else trials[:, :0].copy()


def _solve(
    rows: Rows, probabilities: np.ndarray, probes: np.ndarray, blocks: int, trials: np.ndarray
) -> np.ndarray:
    """Fit a model for each row of ``probes``, each to ``blocks`` consecutive blocks of rows."""
    probabilities = _frozen(probabilities)
    if not np.all((probabilities > 0) & (probabilities < 1)):
        raise ValueError(f"probabilities must lie inside (0, 1), not {probabilities}")
    columns, steps = 1 + rows.predictors.shape[1], rows.response.shape[1]
    order, trend = similar_order(probes), new_trend(probes, probabilities.size, columns)
    fitted = np.full((order.size, probabilities.size, columns), np.nan)
    # Sways and sides pass from model to model, so a lone model needs no set for each quantile.
    shape = (probabilities.size if order.size > 1 else 1, blocks)
    sway = np.ones((*shape, padded(steps)), np.float32)
    above = np.full((*shape, padded(steps) // CHUNK), 2**CHUNK - 1, np.uint16)
    if trials.size:
        fitted[0] = trials.mean(axis=1)
        trials = np.ascontiguousarray(trials - fitted[0, :, None])
    frame = new_frame(columns)
    capacity = blocks * steps // (8 if trials.size else 1)
    first = 0
    while True:
        simplex, scratch = new_simplex(columns, capacity), new_scratch(columns, steps, capacity)
        status, first = solve_in_turn(
            rows,
            frame,
            simplex,
            scratch,
            probabilities,
            first,
            order,
            trend,
            trials,
            sway,
            above,
            fitted,
        )
        if status == OPTIMAL:
            return fitted
        if status == FAILED:
            raise ArithmeticError(
                "a quantile regression could not be proven optimal; "
                "its data may hold infinite or extremely large values"
            )
        del simplex, scratch
        capacity = min(max(status + status // 8, capacity + capacity // 4), blocks * steps)
