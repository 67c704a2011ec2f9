"""Any quantile estimator in scikit-learn's style, as an error model."""

import copy
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from sistercube.error_models.protocol import Design, ErrorModel, Sample, State
from sistercube.errors import InputError

# Parameters that choose what is estimated, and those that may hold the probability where there is
# no such choice.
_LOSSES = ("loss", "objective", "strategy")
_PROBABILITIES = ("quantile", "q", "tau")


class Estimator(ErrorModel):
    """Trains copies of an estimator, one for each probability.

    An estimator whose ``predict`` takes ``quantiles`` is trained once. A ``random_state`` of None
    is taken from the fit's seed.
    """

    variants = ("mean", 1, 2, 3)
    costly = True
    takes_forcing = True

    def __init__(self, estimator: Any) -> None:
        self.name = type(estimator).__name__
        if not callable(getattr(estimator, "predict", None)):
            raise InputError(f"the error model {self.name} has no predict method; pass a regressor")
        self.estimator = _unfitted(estimator)
        self.at_once = "quantiles" in inspect.signature(_last_step(estimator).predict).parameters
        self.parameters = [] if self.at_once else list(_probability_parameters(self.estimator))
        if not self.at_once and not self.parameters:
            raise InputError(
                f"the error model {self.name} does not predict quantiles. Give it a quantile loss, "
                "as in HistGradientBoostingRegressor(loss='quantile'); pass an estimator with a "
                "parameter 'quantile', or whose predict takes 'quantiles'; or subclass ErrorModel"
            )

    def train(self, sample: Sample) -> State:
        predictors, error, _ = sample.rows()
        unseeded = [
            name
            for name, value in _parameters(self.estimator).items()
            if name.split("__")[-1] == "random_state" and value is None
        ]
        trained = []
        for probability in [None] if self.at_once else sample.design.probabilities.tolist():
            estimator = _unfitted(self.estimator)
            changes = dict.fromkeys(unseeded, sample.seed) | dict.fromkeys(
                self.parameters, probability
            )
            if hasattr(estimator, "set_params"):
                estimator.set_params(**changes)
            else:
                vars(estimator).update(changes)
            estimator.fit(predictors, error)
            trained.append(estimator)
        # Keyed, since NumPy would take a list for an axis.
        return {"learner": dict(enumerate(trained))}

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        trained = np.asarray(state["learner"]).item()
        if self.at_once:
            quantiles = trained[0].predict(predictors, quantiles=design.probabilities.tolist())
            return np.reshape(quantiles, (len(predictors), len(design.probabilities)))
        return np.column_stack([estimator.predict(predictors) for estimator in trained.values()])


def _unfitted(estimator: Any) -> Any:
    from sklearn.base import clone

    return clone(estimator) if hasattr(estimator, "get_params") else copy.deepcopy(estimator)


def _parameters(estimator: Any) -> dict[str, Any]:
    """All parameters, those of nested estimators as ``step__name``."""
    return estimator.get_params() if hasattr(estimator, "get_params") else vars(estimator)


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator.steps[-1][1]) if hasattr(estimator, "steps") else estimator


def _probability_parameters(estimator: Any) -> Iterator[str]:
    """The name of the probability in the estimator, and in each one that is nested in it."""
    parameters = _parameters(estimator)
    for prefix in dict.fromkeys("".join(name.rpartition("__")[:2]) for name in parameters):
        if prefix and not hasattr(parameters.get(prefix[:-2]), "predict"):
            continue
        losses = [str(parameters[prefix + name]) for name in _LOSSES if prefix + name in parameters]
        if "reg:quantileerror" in losses:  # XGBoost
            yield prefix + "quantile_alpha"
        elif "quantile" in losses:  # LightGBM does not list its alpha until it is set.
            yield prefix + ("quantile" if prefix + "quantile" in parameters else "alpha")
        elif not losses:
            yield from [prefix + name for name in _PROBABILITIES if prefix + name in parameters][:1]
