"""A run's folder, read a slab of problems at a time."""

import json
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cached_property
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.chunks import CHUNK_BYTES, limit_problems
from sistercube.cube.names import (
    LEAD_TIME,
    PERIODS,
    QUANTILE,
    REPETITION,
    SISTER,
    STATION,
    TIME,
    problem_dims,
)
from sistercube.cube.probabilities import intervals
from sistercube.cube.time import Step, index_of, is_dated, time_step
from sistercube.errors import InputError
from sistercube.plot.labels import map_dims, readable_units
from sistercube.scores.inputs import level_position
from sistercube.storage.opening import open_stored

#: A problem's position along each of the problem dimensions.
Place = tuple[int, ...]
Values = Mapping[str, Any]

_SERIES = (
    *("predictive_quantile", "observed", "sister_count", "extrapolated", "in_sample"),
    *("training_maximum", "status"),
)
_NOTES = ("message", "nse", "kge", *(f"{name}_period" for name in PERIODS))
_CHAINS = ("r_hat", "effective_sample_size", "acceptance_rate")
_NOUNS = {STATION: "stations", REPETITION: "repetitions", LEAD_TIME: "lead times"}


class Run:
    """What the report needs to know of a run. Values stay in the files until they are asked for."""

    def __init__(self, files: Mapping[str, xr.Dataset]) -> None:
        self.prediction = prediction = files["prediction"]
        bands = prediction["predictive_quantile"]
        self.dims = problem_dims(bands)
        self.shape = tuple(bands.sizes[dim] for dim in self.dims)
        self.time = index_of(bands)
        self.probabilities = bands[QUANTILE].values
        self.ends = intervals(self.probabilities)
        self.levels = self.ends[0]
        #: The position of the band that the verdict is on; None if there is only a median.
        self.main = level_position(self.levels) if len(self.levels) else None
        self.units = readable_units(bands.attrs.get("units"))
        self.settings: dict[str, Any] = json.loads(prediction.attrs.get("settings", "{}"))
        self.warnings: list[str] = json.loads(prediction.attrs.get("warnings", "[]"))

        scores, fit, parameters = (
            match_problems(files.get(name, xr.Dataset()), bands, f"{name}.nc", "prediction.nc")
            for name in ("scores", "fit", "parameters")
        )
        self.parameters = {str(n): v for n, v in parameters.items() if SISTER in v.dims}
        self.series = _present(prediction, _SERIES) | _present(scores, ("message",))
        if "n_observed" in fit:
            self.series["n_trained"] = fit.variables["n_observed"]
        self.details = self.series | _present(scores, _NOTES) | _present(parameters, _CHAINS)
        self.details |= {f"parameter {n}": v.variable for n, v in self.parameters.items()}

    @property
    def level(self) -> float:
        """The level that the verdict is on."""
        return np.nan if self.main is None else float(self.levels[self.main])

    @cached_property
    def step(self) -> Step | None:
        stored = self.settings.get("step")
        return time_step(self.time) or (Step.parse(stored) if stored else None)

    @cached_property
    def steps(self) -> str:
        """The word for time steps, such as ``"days"``."""
        words = {"1 day": "days", "1 hour": "hours", "1 month": "months"}
        return words.get(str(self.step), "steps")

    @property
    def noun(self) -> str:
        """The word for the problems, such as ``"stations"``."""
        several = [dim for dim, size in zip(self.dims, self.shape, strict=True) if size > 1]
        if len(several) == 2 and map_dims(several):
            return "cells"
        return _NOUNS.get(several[0], "series") if len(several) == 1 else "series"

    def years(self, count: float) -> float:
        """How many years so many steps make; NaN if time is undated."""
        return count / self.step.per_year if self.step and is_dated(self.time) else np.nan

    @cached_property
    def labels(self) -> dict[str, list[str]]:
        """Each problem dimension's labels, as text."""
        return {dim: list(map(_text, self.prediction.get_index(dim))) for dim in self.dims}

    def name(self, place: Place) -> str:
        """A problem in words. A station whose label is text goes by that alone."""
        labels = {dim: self.labels[dim][at] for dim, at in zip(self.dims, place, strict=True)}
        station = self.prediction.variables.get(STATION)
        if station is not None and not station.ndim:
            labels[STATION] = _text(station.values.item())
        bare = STATION if station is not None and station.dtype.kind not in "iuf" else None
        return ", ".join(
            label if dim == bare else f"{dim.replace('_', ' ')} {label}"
            for dim, label in labels.items()
        )

    def read(
        self, variables: Mapping[str, xr.Variable], wanted: Collection[Place] | None = None
    ) -> Iterator[tuple[Place, Values]]:
        """Each problem's part of the variables, with time first. One slab is held at a time."""
        longest = max(len(self.time) * len(self.probabilities), self.settings.get("n_sisters", 1))
        whole = {dim: (size,) for dim, size in zip(self.dims, self.shape, strict=True)}
        chunks = limit_problems(whole, max(CHUNK_BYTES // (8 * longest), 1))
        for ranges in product(*(pairwise(np.cumsum([0, *c]).tolist()) for c in chunks.values())):
            places = product(*(range(*ends) for ends in ranges))
            chosen = [place for place in places if wanted is None or place in wanted]
            if not chosen:
                continue
            slab = {dim: slice(*ends) for dim, ends in zip(self.dims, ranges, strict=True)}
            arrays = {name: _load(variable, slab) for name, variable in variables.items()}
            for place in chosen:
                local = tuple(at - start for at, (start, _) in zip(place, ranges, strict=True))
                yield place, {name: array[local] for name, array in arrays.items()}


def _present(dataset: xr.Dataset, names: tuple[str, ...]) -> dict[str, xr.Variable]:
    return {name: dataset.variables[name] for name in names if name in dataset.variables}


def _load(variable: xr.Variable, slab: Mapping[str, slice]) -> np.ndarray:
    part = variable.isel(slab, missing_dims="ignore").compute()
    sizes = {dim: ends.stop - ends.start for dim, ends in slab.items()}
    part = part.set_dims({**sizes, **part.sizes})
    return part.transpose(*slab, TIME, ..., missing_dims="ignore").values


def _text(label: Any) -> str:
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return f"{label:.8g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")


@contextmanager
def open_run(folder: Path) -> Iterator[Run]:
    """Open a run's files. Only prediction.nc must be there."""
    if not (folder / "prediction.nc").is_file():
        raise InputError(
            f"{folder} holds no run: it has no prediction.nc. Give the folder of an earlier run"
        )
    with ExitStack() as stack:
        files = {
            name: stack.enter_context(open_stored(path, f"a run's {path.name}", cache=False))
            for name in ("prediction", "scores", "fit", "parameters")
            if (path := folder / f"{name}.nc").is_file()
        }
        if "predictive_quantile" not in files["prediction"]:
            raise InputError(f"{folder / 'prediction.nc'} has no 'predictive_quantile'; run again")
        for name, dataset in files.items():
            if dataset.attrs.get("run_id") != files["prediction"].attrs.get("run_id"):
                raise InputError(
                    f"{folder / name}.nc is from another run than prediction.nc; run again"
                )
        yield Run(files)
