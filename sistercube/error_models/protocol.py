"""What an error model is: it learns the quantiles of a sister's error from predictors."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sistercube.cube.problems import Output

#: What training gives: a value for each name in the model's layout.
State = Mapping[str, Any]
Variant = int | str


@dataclass(frozen=True)
class Context:
    """What is known of the record when the predictors are chosen.

    ``forecasts`` says that the sisters are filed by time of issue and lead time.
    """

    covariates: tuple[str, ...]
    steps_per_year: float
    dated: bool
    forecasts: bool = False


@dataclass(frozen=True)
class Design:
    """What is known before any value is seen: the predictors' names and the probabilities.

    The first predictor is always the sister, transformed as the errors are. The probabilities
    ascend and are symmetric. A model that learns across stations is told the names of their
    ``attributes``.
    """

    predictors: tuple[str, ...]
    probabilities: np.ndarray
    steps_per_year: float
    attributes: tuple[str, ...] = ()

    @property
    def fewest_rows(self) -> int:
        """The least number of observations that a model is trained on."""
        return max(10, 2 * (len(self.predictors) + 1))


@dataclass(frozen=True)
class Sample:
    """One problem's training data, in the order of time.

    ``predictors`` is (sister, predictor, time), ``error`` is (sister, time) and NaN at the steps
    to leave out, and ``year`` is each step's water year. Random draws should come from ``seed``.
    """

    design: Design
    predictors: np.ndarray
    error: np.ndarray
    year: np.ndarray
    seed: int

    def rows(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All sisters' usable rows as one table: predictors (row, predictor), errors and years."""
        usable = ~np.isnan(self.error)
        year = np.broadcast_to(self.year, usable.shape)
        return self.predictors.transpose(0, 2, 1)[usable], self.error[usable], year[usable]

    def of_sisters(self, which: Any) -> "Sample":
        """The same for some of the sisters."""
        return replace(self, predictors=self.predictors[which], error=self.error[which])


class ErrorModel(ABC):
    """The base of every error model. Subclass it, and pass an instance to `fit`.

    `train` and `predict` are all that must be written. They see plain arrays of one problem, and
    may run in several threads at once, so they keep nothing on ``self``.

    Attributes
    ----------
    name
        What the fit records.
    variants
        The variants that it supports. The first is its default.
    costly
        Under variant ``"mean"``, predict once from the mean sister, and let all sisters share
        those error quantiles.
    transform
        The transform that it takes unless told otherwise.
    takes_forcing
        `run` hands it the record's forcing as covariates.
    learns_across
        The dimensions, of ``"lead_time"`` and ``"station"``, over which one model is trained.
        Along all others, each label is a problem with a model of its own.

    Examples
    --------
    >>> import numpy as np, xarray as xr, sistercube as sc
    >>> class Constant(sc.ErrorModel):
    ...     name = "constant"
    ...     def train(self, sample):
    ...         _, error, _ = sample.rows()
    ...         return {"learner": np.quantile(error, sample.design.probabilities)}
    ...     def predict(self, state, predictors, design):
    ...         return np.tile(state["learner"], (len(predictors), 1))
    >>> sister = xr.DataArray(np.full(101, 50.0), dims="time")
    >>> observed = xr.DataArray(np.arange(101.0), dims="time")
    >>> fit = sc.fit(sister, observed, error_model=Constant(), levels=[0.8])
    >>> fit.predict(sister)["predictive_quantile"].values[0]
    array([10., 50., 90.])
    """

    name: str = "custom"
    variants: tuple[Variant, ...] = (1, 2, 3, "mean")
    costly: bool = False
    transform: str | None = None
    takes_forcing: bool = False
    learns_across: tuple[str, ...] = ()

    def predictors(self, context: Context) -> Sequence[str]:
        """The predictors that it takes beside the sister, unless told otherwise."""
        return context.covariates

    def error_predictors(self, context: Context) -> Sequence[str]:
        """The predictors that ``update`` adds."""
        return ("error", "error:abs")

    def layout(self, design: Design) -> Mapping[str, Output]:
        """The names, dimensions and types of the state.

        The default is one Python object, ``"learner"``, which cannot be saved. Declare numeric
        arrays here to make the fit savable.
        """
        return {"learner": Output(dtype=object)}

    @abstractmethod
    def train(self, sample: Sample) -> State:
        """Learn one model from all the rows of the sample."""

    @abstractmethod
    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        """The error quantiles, (row, quantile), for predictors (row, predictor) without NaN."""

    def train_each(self, sample: Sample) -> State:
        """Learn one model for each sister, along a new first axis. Override it to be faster."""
        count = len(sample.error)
        layout = self.layout(sample.design)
        states = {name: out.blank((count, *out.sizes.values())) for name, out in layout.items()}
        for k in range(count):
            for name, value in self.train(sample.of_sisters([k])).items():
                states[name][k] = value
        return states

    def predict_sisters(
        self, state: State, predictors: np.ndarray, design: Design, *, each: bool
    ) -> np.ndarray:
        """From (sister, predictor, time) to a new (sister, quantile, time), NaN for NaN.

        With ``each``, the state is one from `train_each`. Override it to be faster.
        """
        rows = predictors.transpose(0, 2, 1)
        present = ~np.isnan(rows).any(axis=2)
        result = np.full((*present.shape, len(design.probabilities)), np.nan)
        for k in range(len(rows)) if each else [slice(None)]:
            if present[k].any():
                own = {name: value[k] for name, value in state.items()} if each else state
                result[k][present[k]] = self.predict(own, rows[k][present[k]], design)
        return np.ascontiguousarray(result.transpose(0, 2, 1))


class VectorisedModel(ErrorModel):
    """An error model that is written for many sisters at once, and gets `predict` from that."""

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        block = np.ascontiguousarray(predictors.T[None])
        return self.predict_sisters(state, block, design, each=False)[0].T

    @abstractmethod
    def predict_sisters(
        self, state: State, predictors: np.ndarray, design: Design, *, each: bool
    ) -> np.ndarray:
        """As `ErrorModel.predict_sisters`."""


def with_sister_axis(value: np.ndarray, each: bool) -> np.ndarray:
    """A part of a state as the kernels take it: contiguous, over the sisters or an axis of one."""
    return np.array(value if each else value[None], dtype=float, order="C")
