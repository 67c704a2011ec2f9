"""Exact linear quantile regression: one model for each sister, or one for all of them.

Both functions take ``predictors`` (sister, predictor, time), without an intercept, ``response``
(sister, time) and ascending ``probabilities`` in (0, 1). Coefficients come intercept first. A row
with a NaN is left out, a model without rows is NaN, and constant or collinear predictors get 0.
Every answer is proven optimal; where that fails they raise `ArithmeticError`.
"""

import math

import numpy as np

from sistercube.kernels.quantile_frame import survey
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
from sistercube.kernels.quantile_working_set import FAILED, OPTIMAL, settle


def solve_each(
    predictors: np.ndarray, response: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Fit each sister on its own. Returns coefficients (sister, quantile, 1 + predictor)."""
    rows = Rows(_frozen(predictors), _frozen(response))
    return _solve(rows, _frozen(probabilities), np.arange(len(response)), 1)


def solve_pooled(
    predictors: np.ndarray, response: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Fit one model to all sisters' rows. Returns coefficients (quantile, 1 + predictor)."""
    rows = Rows(_frozen(predictors), _frozen(response))
    return _solve(rows, _frozen(probabilities), np.arange(1), len(response))[0]


def _frozen(values: np.ndarray) -> np.ndarray:
    """A contiguous, read-only view, so that every input meets the same compiled code."""
    view = np.ascontiguousarray(values, dtype=np.float64).view()
    view.flags.writeable = False
    return view


def _solve(rows: Rows, probabilities: np.ndarray, order: np.ndarray, blocks: int) -> np.ndarray:
    columns, steps = rows.predictors.shape[1] + 1, rows.response.shape[1]
    out = np.zeros((order.size, probabilities.size, columns))
    shape = (probabilities.size, blocks, steps)
    status = _solve_in_turn(
        rows,
        new_frame(columns, steps),
        new_simplex(columns, steps, blocks * steps + 1),
        new_scratch(columns, steps),
        probabilities,
        order,
        np.zeros(shape, np.float32),
        np.ones(shape, np.int8),
        out,
    )
    if status == FAILED:
        raise ArithmeticError("the quantile regression could not be proven optimal")
    return out


@entry
def _solve_in_turn(
    rows: Rows,
    frame: Frame,
    simplex: Simplex,
    scratch: Scratch,
    probabilities: np.ndarray,
    order: np.ndarray,
    sway: np.ndarray,
    side: np.ndarray,
    out: np.ndarray,
) -> int:
    blocks, previous = side.shape[1], -1
    for model in order:
        own = Rows(
            rows.predictors[model * blocks : (model + 1) * blocks],
            rows.response[model * blocks : (model + 1) * blocks],
        )
        survey(own, frame)
        for q in range(probabilities.size):
            for k in range(out.shape[2]):
                if frame.counts[0] == 0:
                    out[model, q, k] = math.nan
                elif previous >= 0:
                    out[model, q, k] = out[previous, q, k]
                elif q > 0:
                    out[model, q, k] = out[model, q - 1, k]
            if frame.counts[0] > 0:
                status = settle(
                    own,
                    frame,
                    simplex,
                    scratch,
                    probabilities[q],
                    out[model, q],
                    sway[q],
                    side[q],
                    previous < 0,
                )
                if status != OPTIMAL:
                    return status
        if frame.counts[0] > 0:
            previous = model
    return OPTIMAL
