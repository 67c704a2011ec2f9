"""Add an error model of your own: a quantile regression neural network (Taylor 2000).

`train` and `predict` see plain arrays. `layout` declares the state, which makes the fit savable.
The river is synthetic.
"""

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr
from scipy.optimize import minimize

import sistercube as sc
from sistercube.error_models import Context, Design, Output, Sample, State

HIDDEN = 4
DECAY = 1e-3
# The pinball loss is rounded off within this distance of its corner, so that it has a gradient.
SMOOTH = 0.02


def with_ones(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values, np.ones(len(values))])


def layers(weights: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
    """The hidden and the output layer, each with its biases in the last row."""
    first, second = np.split(weights, [(width + 1) * HIDDEN])
    return first.reshape(width + 1, HIDDEN), second.reshape(HIDDEN + 1, -1)


def loss(
    weights: np.ndarray, x: np.ndarray, error: np.ndarray, probabilities: np.ndarray
) -> tuple[float, np.ndarray]:
    """The mean pinball loss with weight decay, and its gradient."""
    first, second = layers(weights, x.shape[1])
    hidden = np.tanh(with_ones(x) @ first)
    miss = error[:, None] - with_ones(hidden) @ second
    size = np.hypot(miss, SMOOTH)
    pull = (0.5 - probabilities - miss / size / 2) / len(x)
    back = pull @ second[:-1].T * (1 - hidden**2)
    slopes = with_ones(x).T @ back + 2 * DECAY * first, with_ones(hidden).T @ pull
    value = ((probabilities - 0.5) * miss + size / 2).sum() / len(x) + DECAY * (first**2).sum()
    return value, np.concatenate([slope.ravel() for slope in slopes])


class NeuralNetwork(sc.ErrorModel):
    """One hidden layer, and one output for each probability."""

    name = "neural-network"
    variants = ("mean",)
    costly = True
    transform = "sqrt"

    def predictors(self, context: Context) -> Sequence[str]:
        return ["change", *context.covariates]

    def layout(self, design: Design) -> Mapping[str, Output]:
        width = len(design.predictors)
        count = (width + 1) * HIDDEN + (HIDDEN + 1) * len(design.probabilities)
        return {
            "weights": Output({"weight": count}),
            "centre": Output({"column": width}),
            "spread": Output({"column": width}),
            "unit": Output(),
        }

    def train(self, sample: Sample) -> State:
        predictors, error, _ = sample.rows()
        centre, spread = predictors.mean(axis=0), predictors.std(axis=0)
        spread[spread == 0], unit = 1.0, error.std() or 1.0
        count = self.layout(sample.design)["weights"].sizes["weight"]
        found = minimize(
            loss,
            np.random.default_rng(sample.seed).normal(0, 0.3, count),
            args=((predictors - centre) / spread, error / unit, sample.design.probabilities),
            jac=True,
            method="L-BFGS-B",
            options={"maxiter": 200},
        )
        return {"weights": found.x, "centre": centre, "spread": spread, "unit": unit}

    def predict(self, state: State, predictors: np.ndarray, design: Design) -> np.ndarray:
        first, second = layers(state["weights"], predictors.shape[1])
        x = (predictors - state["centre"]) / state["spread"]
        return state["unit"] * with_ones(np.tanh(with_ones(x) @ first)) @ second


def synthetic() -> tuple[xr.DataArray, xr.DataArray]:
    """Sisters, and observations that they miss most while the flow changes."""
    rng, time = np.random.default_rng(0), xr.date_range("2001", "2010-12-31")
    storms = rng.exponential(8, len(time)) * (rng.random(len(time)) < 0.15)
    flow = 0.3 + np.convolve(storms, 0.3 * 0.8 ** np.arange(40))[: len(time)]
    doubt = 0.03 + 0.4 * np.abs(np.diff(np.log(flow), prepend=0))
    observed = xr.DataArray(flow * rng.lognormal(0, doubt), coords={"time": time})
    factor = xr.DataArray(rng.uniform(0.9, 1.1, 50), dims="sister")
    return factor * observed.copy(data=flow), observed


def main() -> None:
    sisters, observed = synthetic()
    network = sc.fit(sisters, observed, period="2001:2006", error_model=NeuralNetwork())
    with tempfile.TemporaryDirectory() as folder:
        network.save(Path(folder, "fit.nc"))
        network = sc.load_fit(Path(folder, "fit.nc"), error_model=NeuralNetwork())
    line = sc.fit(sisters, observed, period="2001:2006")
    for name, fit in (("quantile regression", line), ("neural network", network)):
        scores = sc.score(fit.predict(sisters, period="2007:"), observed).sel(level=0.9).compute()
        print(
            f"{name}: the 90 % band covers {scores['coverage']:.2f}, "
            f"with an interval score of {scores['interval_score']:.2f}"
        )


if __name__ == "__main__":
    main()
