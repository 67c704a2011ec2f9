"""The paper's figures. Those of one draw show the first repetition of the tables."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sistercube import plot
from sistercube.cube.names import LEVEL, REPETITION, SISTER
from sistercube.paper.experiments import SCHEME, Trial
from sistercube.paper.tables import metric_title, scheme_title
from sistercube.paper.verdict import IMPROVEMENTS
from sistercube.plot import style
from sistercube.plot.labels import percent
from sistercube.scores import relative_improvement, score

_EXCERPT = "5001:5050"


@dataclass
class Material:
    """What one experiment's figures are drawn from."""

    scores: xr.Dataset

    def trial(self, name: str) -> Trial:
        """One draw of an experiment, with the seed of the scores."""
        return Trial(name, seed=self.scores.attrs["seed"], n_sisters=self.scores.attrs["n_sisters"])

    @cached_property
    def crowd(self) -> xr.Dataset:
        """The mean against each sister in the experiment toy4, over (scheme, sister, level)."""
        trial = self.trial("toy4")
        each = []
        for scheme in IMPROVEMENTS:
            prediction = trial.prediction(scheme)
            # No sister is ever missing here, so this is `crowd` in half the memory.
            alone = score(prediction["auxiliary_quantile"], trial.observed)
            gain = relative_improvement(score(prediction, trial.observed), alone)
            each.append(gain.reset_coords(drop=True).compute().expand_dims({SCHEME: [scheme]}))
        return xr.concat(each, SCHEME).to_dataset(name="relative_improvement")


def _panels(
    title: str, rows: int, columns: int, size: tuple[float, float], **shared: bool
) -> tuple[Figure, list[Axes]]:
    # Not through pyplot, which would need a display and would keep the figure for ever.
    figure = Figure(figsize=size, layout="constrained")
    figure.suptitle(title)
    grid = figure.subplots(rows, columns, squeeze=False, **shared)  # type: ignore[call-overload]
    return figure, [style.axes(ax) for ax in grid.ravel()]


def _datasets(material: Material) -> Figure:
    figure, axes = _panels("Figure 2. The synthetic datasets, and f(x)", 1, 3, (12, 4))
    for number, ax in enumerate(axes, 1):
        data = material.trial(f"toy{number}").data.sortby("predictor")
        style.density_scatter(ax, data["predictor"].values, data["observed"].values)
        ax.plot(data["predictor"], data["expected"], color=style.VERMILION)
        ax.set(title=f"Dataset {number}", xlabel="x", ylabel="y")
    return figure


def _posterior(material: Material) -> Figure:
    figure, axes = _panels("Figure 3. The sisters' parameters in experiment 1", 1, 3, (12, 3.8))
    parameters = material.trial("toy1").parameters
    style.density_scatter(axes[0], parameters["theta0"].values, parameters["theta1"].values)
    axes[0].set(xlabel="theta0", ylabel="theta1")
    for name, ax in zip(("theta0", "theta1"), axes[1:], strict=True):
        plot.posterior(parameters, name, ax=ax)
    return figure


def _training_data(material: Material) -> Figure:
    figure, axes = _panels("Figure 4. What schemes 3 and 6 are trained on", 2, 2, (10, 7.5))
    for number, ax in enumerate(axes, 1):
        trial = material.trial(f"toy{number}")
        chosen = int(trial.fit("ensemble_3").dataset["chosen_sister"])
        sister = trial.past.isel({SISTER: [chosen]})
        plot.training_errors(sister, trial.observed, ax=ax)
        ax.set_title(f"Experiment {number}")
    return figure


def _bands(material: Material, title: str, cases: tuple[tuple[str, str], ...]) -> Figure:
    figure, axes = _panels(title, 2, 1, (10, 7.5), sharey=True)
    for (name, scheme), ax in zip(cases, axes, strict=True):
        trial = material.trial(name)
        bands = trial.fit(scheme).predict(trial.future, period=_EXCERPT)["predictive_quantile"]
        plot.hydrograph(bands, trial.observed, levels=(0.8, 0.95), log=False, ax=ax)
        ax.set(title=f"{scheme_title(scheme)} in experiment {name[-1]}", ylabel="y")
    return figure


def _crowd(material: Material, number: int, scheme: str) -> Figure:
    title = f"Figure {number}. {scheme_title(scheme)} against each of its sisters, in experiment 4"
    figure, axes = _panels(title, 2, 3, (12, 6.5))
    axes.pop().remove()
    for (level, value), ax in zip(IMPROVEMENTS[scheme].items(), axes, strict=True):
        plot.crowd(material.crowd.sel({SCHEME: scheme}), level=level, ax=ax)
        ax.set_title(f"published mean {value:.2f} %", size="medium")
    return figure


def _heteroscedasticity(material: Material) -> Figure:
    figure, (ax,) = _panels("Figure C.1. Two error models on dataset 2", 1, 1, (7, 5))
    trial = material.trial("toy2")
    fits = {"linear regression": "ensemble_1", "quantile regression": "ensemble_4"}
    plot.training_errors(
        trial.past.isel({SISTER: [0]}),
        trial.observed,
        {name: trial.fit(scheme).compute() for name, scheme in fits.items()},
        levels=[0.9],
        ax=ax,
    )
    return figure


def _boxes(material: Material, number: str, metric: str) -> Figure:
    values = material.scores[metric].sortby(LEVEL, ascending=False)
    title = f"Figure {number}. {metric_title(metric)} on {values.sizes[REPETITION]} short records"
    figure, axes = _panels(title, values.sizes[LEVEL], 1, (8, 12))
    for level, ax in zip(values[LEVEL].values, axes, strict=True):
        ax.boxplot(
            values.sel({LEVEL: level}).transpose(REPETITION, SCHEME).values,
            positions=-np.arange(values.sizes[SCHEME]),
            tick_labels=[scheme_title(scheme) for scheme in values[SCHEME].values],
            orientation="horizontal",
            patch_artist=True,
            boxprops={"facecolor": (style.BLUE, 0.35)},
            medianprops={"color": style.INK},
            flierprops={"markersize": 2, "markeredgecolor": style.GREY},
        )
        ax.tick_params(axis="y", labelsize="small")
        ax.set_title(f"{percent(level)} interval", size="medium")
        if metric == "coverage":
            ax.axvline(level, color=style.VERMILION, lw=2)
    return figure


#: Each experiment's figures, by number.
FIGURES: dict[str, dict[str, Callable[[Material], Figure]]] = {
    "toy1": {"2": _datasets, "3": _posterior, "4": _training_data},
    "toy2": {
        "5": partial(
            _bands,
            title="Figure 5. Noise that grows, with an imperfect and a perfect error model",
            cases=(("toy2", "ensemble_2"), ("toy2", "ensemble_5")),
        ),
        "C.1": _heteroscedasticity,
    },
    "toy3": {
        "6": partial(
            _bands,
            title="Figure 6. A curved response, with an imperfect and a perfect hydrological model",
            cases=(("toy3", "ensemble_5"), ("toy4", "ensemble_5")),
        )
    },
    "toy4": {
        "7": partial(_crowd, number=7, scheme="ensemble_4"),
        "8": partial(_crowd, number=8, scheme="ensemble_5"),
    },
    "short": {
        "D.1": partial(_boxes, number="D.1", metric="coverage"),
        "D.2": partial(_boxes, number="D.2", metric="width"),
        "D.3": partial(_boxes, number="D.3", metric="interval_score"),
    },
    "noninformative": {},
}
