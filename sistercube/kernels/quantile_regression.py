"""Exact linear quantile regression: one model for each sister, or one for all of them.

Both functions take ``predictors`` (sister, predictor, time), without an intercept, ``response``
(sister, time) and ascending ``probabilities`` in (0, 1). Coefficients come intercept first. A row
with a NaN is left out, a model without rows is NaN, and constant or collinear predictors get 0.
Every answer is proven optimal; where that fails they raise `ArithmeticError`.
"""

import math

import numpy as np

from sistercube.kernels.quantile_frame import survey
from sistercube.kernels.quantile_guess import (
    Trend,
    guess_from_previous,
    learn_trend,
    new_trend,
    probe,
    similar_order,
)
from sistercube.kernels.quantile_passes import blend_sway
from sistercube.kernels.quantile_state import (
    Frame,
    Rows,
    Scratch,
    Simplex,
    entry,
    new_frame,
    new_scratch,
    new_simplex,
)
from sistercube.kernels.quantile_working_set import FAILED, LEARNING, OPTIMAL, settle

#: How many subsamples give a large regression its guess and its sway.
SUBSAMPLES = 4


def solve_each(
    predictors: np.ndarray, response: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Fit each sister on its own. Returns coefficients (sister, quantile, 1 + predictor)."""
    rows = _as_rows(predictors, response)
    trials = np.empty((0, len(probabilities), 1 + rows.predictors.shape[1]))
    fitted = _solve(rows, probabilities, probe(rows.response), 1, trials)
    return fitted[..., : 1 + predictors.shape[1]]


def solve_pooled(
    predictors: np.ndarray, response: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Fit one model to all sisters' rows. Returns coefficients (quantile, 1 + predictor)."""
    rows = _as_rows(predictors, response)
    trials = _fit_subsamples(rows, probabilities)
    fitted = _solve(rows, probabilities, np.zeros((1, 0)), len(response), trials)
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
    return Rows(_frozen(predictors if count else np.zeros((sisters, 1, steps))), _frozen(response))


def _fit_subsamples(rows: Rows, probabilities: np.ndarray) -> np.ndarray:
    """Coefficients (subsample, quantile, column), for no subsample where they would not pay."""
    columns = 1 + rows.predictors.shape[1]
    size = int(0.3 * math.sqrt(columns) * rows.response.size ** (2 / 3))
    trials = np.empty((0, len(probabilities), columns))
    if rows.response.size <= 5 * SUBSAMPLES * size or size < 100:
        return trials
    generator = np.random.default_rng(0)
    for _ in range(SUBSAMPLES):
        drawn = np.sort(generator.integers(rows.response.size, size=size))
        block, step = np.divmod(drawn, rows.response.shape[1])
        sample = rows.predictors[block, :, step].T[None], rows.response[block, step][None]
        trials = np.concatenate([trials, solve_each(*sample, probabilities)])
    return trials if np.isfinite(trials).all() else trials[:0]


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
    shape = (probabilities.size if order.size > 1 else 1, blocks, steps)
    sway, side = np.ones(shape, np.float32), np.ones(shape, np.int8)
    frame, scratch = new_frame(columns, steps), new_scratch(columns, steps)
    capacity = blocks * steps // (8 if len(trials) else 1)
    first = 0
    while True:
        simplex = new_simplex(columns, steps, capacity)
        status, first = _solve_in_turn(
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
            side,
            fitted,
        )
        if status == OPTIMAL:
            return fitted
        if status == FAILED:
            raise ArithmeticError(
                "a quantile regression could not be proven optimal; "
                "its data may hold infinite or extremely large values"
            )
        del simplex
        capacity = min(max(status + status // 8, capacity + capacity // 4), blocks * steps)


@entry
def _solve_in_turn(
    rows: Rows,
    frame: Frame,
    simplex: Simplex,
    scratch: Scratch,
    probabilities: np.ndarray,
    first: int,
    order: np.ndarray,
    trend: Trend,
    trials: np.ndarray,
    sway: np.ndarray,
    side: np.ndarray,
    fitted: np.ndarray,
) -> tuple[int, int]:
    """Fit the quantiles from ``first`` on. Returns the last status of `settle`, and its quantile.

    The guess is the trials' mean, or else the model before, or else the quantile before.
    """
    blocks, columns = side.shape[1], fitted.shape[2]
    previous, solved = np.int64(-1), 0
    for model in order:
        start, stop = model * blocks, (model + 1) * blocks
        own = Rows(rows.predictors[start:stop], rows.response[start:stop])
        survey(own, frame)
        if frame.counts[0] == 0:
            continue
        if solved:
            guess_from_previous(trend, fitted, previous, model)
        # Sways are learnt from the first few models, then kept up from every fourth.
        learning = order.size > 1 and (solved < 16 or solved % 4 == 0)
        gain = max(1.0 / max(solved, 1), LEARNING) if learning else 0.0
        for q in range(first, probabilities.size):
            coefficients, slot = fitted[model, q], q % side.shape[0]
            for k in range(0 if solved else columns):
                guess = fitted[model, q - 1, k] if q else 0.0
                for trial in range(len(trials)):
                    guess = (trial * guess + trials[trial, q, k]) / (trial + 1)
                coefficients[k] = guess
            for trial in range(len(trials)):
                for k in range(columns):
                    scratch.change[k] = trials[trial, q, k] - coefficients[k]
                blend_sway(own, scratch.change, 1.0 / (trial + 1), sway[slot], scratch.partial)
            cold = solved == 0 and len(trials) == 0
            status = settle(
                own,
                frame,
                simplex,
                scratch,
                probabilities[q],
                coefficients,
                sway[slot],
                side[slot],
                cold,
                gain,
            )
            if status != OPTIMAL:
                return status, q
        if solved:
            learn_trend(trend, fitted, previous, model)
        previous, solved = model, solved + 1
    return OPTIMAL, 0
