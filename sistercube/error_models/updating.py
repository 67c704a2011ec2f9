"""Any error model, told of the latest known errors.

Two models are trained: one without those errors and one with them. Where the latest observation
is d steps older than it should be, the two are mixed as a first-order autoregression would mix
them. With w = ρᵈ, the median moves by 1 − w toward the plain one, and each quantile's squared
distance from it is w² of the updated model's plus 1 − w² of the plain one's.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from sistercube.cube.names import QUANTILE
from sistercube.cube.problems import Output
from sistercube.error_models.protocol import Design, ErrorModel, Sample, State, VectorisedModel
from sistercube.errors import InputError, Status

#: The last predictor: by how many steps the latest observation is overdue.
OVERDUE = "overdue"
#: An observation that is overdue by this many steps is forgotten.
MOST_OVERDUE = 60
_PREFIX = "updated_"


def is_error_predictor(name: str) -> bool:
    """Whether a predictor is made from past observations, or from their errors."""
    return name.split(":")[0] in ("error", "observed")


def latest_known(
    values: np.ndarray, number: np.ndarray, due: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Find the latest value of series (..., time) at or before each of the steps ``due``.

    ``number`` counts the series' steps. Returns that value's position, and by how many steps it is
    overdue: `MOST_OVERDUE` if there is none, or none so recent.
    """
    allowed = np.searchsorted(number, due, side="right") - 1
    known = np.maximum.accumulate(np.where(np.isnan(values), -1, np.arange(number.size)), axis=-1)
    latest = np.where(allowed < 0, -1, known[..., allowed])
    overdue = np.where(latest < 0, MOST_OVERDUE, due - number[latest])
    return latest, np.minimum(overdue, MOST_OVERDUE)


def updating_weight(persistence: np.ndarray, overdue: np.ndarray) -> np.ndarray:
    """How far an observation that is overdue by some steps still counts, from 1 to 0."""
    return persistence**overdue * (1 - overdue / MOST_OVERDUE)


def _split_design(design: Design) -> tuple[Design, Design]:
    updated = design.predictors[:-1]
    plain = tuple(name for name in updated if not is_error_predictor(name))
    return replace(design, predictors=plain), replace(design, predictors=updated)


def _columns(predictors: np.ndarray, design: Design) -> np.ndarray:
    return np.ascontiguousarray(predictors[:, : len(design.predictors)])


class Updating(VectorisedModel):
    """The predictors are the plain ones, then those from errors, then `OVERDUE`."""

    def __init__(self, model: ErrorModel) -> None:
        self.model = model

    def layout(self, design: Design) -> Mapping[str, Output]:
        plain, updated = _split_design(design)
        layout = {**self.model.layout(plain), "persistence": Output()}
        for name, output in self.model.layout(updated).items():
            sizes = {d if d == QUANTILE else _PREFIX + d: n for d, n in output.sizes.items()}
            layout[_PREFIX + name] = replace(output, sizes=sizes)
        return layout

    def train(self, sample: Sample) -> State:
        return self._train(sample, each=False)

    def train_each(self, sample: Sample) -> State:
        return self._train(sample, each=True)

    def _train(self, sample: Sample, each: bool) -> State:
        plain, updated = _split_design(sample.design)
        fresh = np.where(sample.predictors[:, -1] == 0, sample.error, np.nan)
        rows = int((~np.isnan(fresh)).sum(axis=1).max())
        if rows < updated.fewest_rows:
            raise InputError(
                f"only {rows} observations in training follow another one closely enough to learn "
                "updating from; lengthen the training period, or leave out update (--update)",
                Status.TOO_FEW_OBSERVATIONS,
            )
        train = self.model.train_each if each else self.model.train
        without = train(
            replace(sample, design=plain, predictors=_columns(sample.predictors, plain))
        )
        columns = _columns(sample.predictors, updated)
        knowing = train(replace(sample, design=updated, predictors=columns, error=fresh))
        persistence = autocorrelation(sample.error)
        return {
            **without,
            **{_PREFIX + name: value for name, value in knowing.items()},
            "persistence": persistence if each else persistence.mean(),
        }

    def predict_sisters(
        self, state: State, predictors: np.ndarray, design: Design, *, each: bool
    ) -> np.ndarray:
        plain, updated = _split_design(design)
        names = list(self.model.layout(plain))
        knowing = {name: state[_PREFIX + name] for name in names}
        result = self.model.predict_sisters(
            knowing, _columns(predictors, updated), updated, each=each
        )
        late = np.flatnonzero((predictors[:, -1] > 0).any(axis=0))
        if late.size:
            overdue = predictors[:, -1:, late]
            columns = _columns(predictors[:, :, late], plain)
            without = {name: state[name] for name in names}
            fallback = self.model.predict_sisters(without, columns, plain, each=each)
            weight = updating_weight(np.reshape(state["persistence"], (-1, 1, 1)), overdue)
            result[:, :, late] = _mix(result[:, :, late], fallback, weight)
        return result


def autocorrelation(values: np.ndarray) -> np.ndarray:
    """The lag-one autocorrelation of each of some series (series, time), within [0, 1]."""
    present = ~np.isnan(values)
    mean = np.nansum(values, axis=1) / np.maximum(present.sum(axis=1), 1)
    anomaly = np.where(present, values - mean[:, None], 0.0)
    earlier, later = anomaly[:, :-1] * present[:, 1:], anomaly[:, 1:] * present[:, :-1]
    size = np.sqrt((earlier**2).sum(axis=1) * (later**2).sum(axis=1))
    return np.clip((earlier * later).sum(axis=1) / np.where(size > 0, size, 1), 0, 1)


def _mix(updated: np.ndarray, plain: np.ndarray, weight: np.ndarray) -> np.ndarray:
    count = plain.shape[1]
    centre, square = 0.0, 0.0
    for quantiles, share, square_share in (
        (updated, weight, weight**2),
        (plain, 1 - weight, 1 - weight**2),
    ):
        middle = quantiles[:, [(count - 1) // 2, count // 2]].mean(axis=1, keepdims=True)
        centre = centre + share * middle
        square = square + square_share * (quantiles - middle) * np.abs(quantiles - middle)
    return centre + np.sign(square) * np.sqrt(np.abs(square))
