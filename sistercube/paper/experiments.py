"""The paper's experiments, run through the public `fit`, `predict` and `score`."""

from dataclasses import dataclass
from functools import cached_property

import dask
import xarray as xr

from sistercube import baselines, toy
from sistercube.cube.names import LEVEL, REPETITION, describe
from sistercube.errors import InputError
from sistercube.hydrology import sample_parameters, simulate
from sistercube.method import Fit, findings, fit
from sistercube.scores import score

SCHEME = "scheme"
#: The ends of the five intervals, with their mirrors. The paper has no median.
QUANTILES = (0.005, 0.0125, 0.025, 0.05, 0.1)
METRICS = ("coverage", "width", "interval_score")
N_SISTERS = 1000
#: The error model and the variant of each ensemble scheme (table 2).
ENSEMBLES = {
    "ensemble_1": ("linear", 1),
    "ensemble_2": ("linear", 2),
    "ensemble_3": ("linear", 3),
    "ensemble_4": ("quantile", 1),
    "ensemble_5": ("quantile", 2),
    "ensemble_6": ("quantile", 3),
}
_REGRESSIONS = ("linear_regression", "quantile_regression")
_WITH_BAYES = ("bayesian_regression", *_REGRESSIONS)
_ALL_BENCHMARKS = ("bayesian_nonregression", *_WITH_BAYES)


@dataclass(frozen=True)
class Setup:
    """An experiment as the paper describes it.

    ``ends`` are the last steps of T1, T2 and T3. A published value is the mean of ``averaged``
    draws, and ours is the mean of ``repetitions``.
    """

    table: str
    dataset: int | str
    model: str
    benchmarks: tuple[str, ...]
    ends: tuple[int, int, int] = (1000, 2000, 12000)
    averaged: int = 1
    repetitions: int = 50

    @property
    def schemes(self) -> tuple[str, ...]:
        return (*self.benchmarks, *ENSEMBLES)


EXPERIMENTS = {
    "toy1": Setup("4", 1, "linear", _WITH_BAYES),
    "toy2": Setup("5", 2, "linear", _REGRESSIONS),
    "toy3": Setup("6", 3, "linear", _REGRESSIONS),
    "toy4": Setup("7", 3, "quadratic", _REGRESSIONS),
    "short": Setup("D.1", 1, "linear", _WITH_BAYES, (100, 200, 300), 500, 500),
    "noninformative": Setup(
        "D.2", "noninformative", "linear", _ALL_BENCHMARKS, (100, 200, 300), 500, 500
    ),
}


def setup_of(name: str) -> Setup:
    """The experiment of that name."""
    if not isinstance(name, str) or name not in EXPERIMENTS:
        raise InputError(f"experiment {name!r} is unknown; choose from {', '.join(EXPERIMENTS)}")
    return EXPERIMENTS[name]


class Trial:
    """One experiment's data and sisters, which all its schemes share."""

    def __init__(
        self, name: str, *, seed: int, repetitions: int | None = None, n_sisters: int = N_SISTERS
    ) -> None:
        self.setup, self.seed, self.n_sisters = setup_of(name), seed, n_sisters
        first, second, last = self.setup.ends
        self.calibrate, self.benchmark_train = f"1:{first}", f"1:{second}"
        self.predict = f"{second + 1}:{last}"
        self.data = toy.dataset(self.setup.dataset, length=last, repetitions=repetitions, seed=seed)
        self.observed = self.data["observed"]

    @cached_property
    def parameters(self) -> xr.Dataset:
        """Draws from the toy model's posterior on T1."""
        model, count = self.setup.model, self.n_sisters
        return sample_parameters(
            model, self.data, period=self.calibrate, n_sisters=count, seed=self.seed
        )

    # The toy models have no state, so each period is simulated on its own. Cutting one long run
    # in two would make Dask copy both parts, into a layout that is slow to read.
    @cached_property
    def past(self) -> xr.DataArray:
        """The sisters over T2, lazy."""
        return self._sisters(*self.setup.ends[:2])

    @cached_property
    def future(self) -> xr.DataArray:
        """The sisters over T3, lazy."""
        return self._sisters(*self.setup.ends[1:])

    def _sisters(self, start: int, stop: int) -> xr.DataArray:
        return simulate(self.setup.model, self.parameters, self.data.isel(time=slice(start, stop)))

    def fit(self, scheme: str) -> Fit:
        """An ensemble scheme's error models, neither sorted nor floored, as in the paper."""
        error_model, variant = ENSEMBLES[scheme]
        return fit(
            self.past,
            self.observed,
            error_model=error_model,
            variant=variant,
            quantiles=QUANTILES,
            crossing="keep",
            floor=None,
            seed=self.seed,
        )

    def prediction(self, scheme: str) -> xr.Dataset:
        """Any scheme's bands for T3, lazy."""
        if scheme in ENSEMBLES:
            return self.fit(scheme).predict(self.future)
        options: dict[str, dict] = {
            "quantile_regression": {"crossing": "keep"},
            "bayesian_regression": {"seed": self.seed},
        }
        predictor = [] if scheme == "bayesian_nonregression" else [self.data["predictor"]]
        return getattr(baselines, scheme)(
            *predictor,
            self.observed,
            train=self.benchmark_train,
            predict=self.predict,
            quantiles=QUANTILES,
            **options.get(scheme, {}),
        )


def experiment(
    name: str, *, repetitions: int | None = None, seed: int = 0, n_sisters: int = N_SISTERS
) -> xr.Dataset:
    """Run one of the paper's experiments, and score all its schemes.

    The repetitions are a dimension of one Dask computation, in which each set of sisters is made
    once and serves all six ensemble schemes.

    Parameters
    ----------
    name
        ``"toy1"`` to ``"toy4"`` (tables 4 to 7), ``"short"`` (D.1) or ``"noninformative"`` (D.2).
    repetitions
        Repeat it on this many independent datasets. By default, one draw: the first of them.
    seed
        For the data, the sisters, the sister that variant 3 draws, and Bayesian regression.
    n_sisters
        The paper has 1,000.

    Returns
    -------
    xarray.Dataset
        In memory: `coverage`, `below`, `above`, `width` and `interval_score` over
        (scheme, level[, repetition]). The schemes are the experiment's benchmarks, named as in
        `baselines`, and ``"ensemble_1"`` to ``"ensemble_6"``.

    Examples
    --------
    >>> import sistercube as sc
    >>> scores = sc.paper.experiment("short", repetitions=2, n_sisters=20)
    >>> dict(scores["interval_score"].sizes)
    {'scheme': 9, 'level': 5, 'repetition': 2}
    """
    trial = Trial(name, seed=seed, repetitions=repetitions, n_sisters=n_sisters)
    schemes = trial.setup.schemes
    # Too few rows, and sisters that tell nothing, are the very subject of the short experiments.
    with findings.silenced():
        each = [score(trial.prediction(scheme), trial.observed) for scheme in schemes]
    names = [*METRICS, "below", "above", "status"]
    computed = dask.compute(*(scores[names] for scores in each))
    scores = xr.concat(computed, SCHEME, data_vars="all", join="exact")
    scores = scores.assign_coords({SCHEME: (SCHEME, list(schemes), describe("prediction scheme"))})
    scores.attrs = {
        "title": f"scores of the experiment {name}, on synthetic data",
        "experiment": name,
        "seed": seed,
        "n_sisters": n_sisters,
    }
    return scores.transpose(SCHEME, LEVEL, REPETITION, missing_dims="ignore")
