"""A run's folder as the report reads it: a row for every problem, and all of only a few."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.align import match_problems
from sistercube.cube.chunks import CHUNK_BYTES, limit_problems
from sistercube.cube.forecasts import lead_label
from sistercube.cube.names import LEAD_TIME, REPETITION, SISTER, STATION, TRACE
from sistercube.cube.quantities import quantity_of
from sistercube.cube.time import Step, is_dated
from sistercube.errors import InputError, Status
from sistercube.method import findings
from sistercube.plot.labels import readable_units
from sistercube.plot.maps import grid_dims
from sistercube.report.series import Layout, Series
from sistercube.report.summary import Summary, summarise
from sistercube.report.verdict import Verdict
from sistercube.storage.folder import open_run

_NOUNS = {STATION: "stations", REPETITION: "repetitions", LEAD_TIME: "lead times"}
_STEP_NOUNS = {"1 day": "days", "1 hour": "hours", "1 month": "months"}


class Problem(NamedTuple):
    """One problem's part of a run's files, in memory. ``number`` counts over all problems."""

    number: int
    series: Series
    prediction: xr.Dataset
    scores: xr.Dataset
    parameters: xr.Dataset
    #: The gauge's own series, if the prediction is of forecasts.
    record: xr.Dataset


class Run:
    """What the report needs to know of a run. Values stay in the files until they are asked for."""

    def __init__(self, folder: Path, files: Mapping[str, xr.Dataset]) -> None:
        self.folder = folder
        self.prediction = files["prediction"].drop_dims(SISTER, errors="ignore")
        bands = self.prediction["predictive_quantile"]
        self.layout = Layout(bands)
        self.sizes = {dim: bands.sizes[dim] for dim in self.layout.dims}
        self._labels = {dim: bands.get_index(dim) for dim in self.sizes}
        self.has_many = max(self.sizes.values(), default=1) > 1
        #: Those of the bands.
        self.attrs = bands.attrs
        self.quantity, self.units = quantity_of(bands), readable_units(bands.attrs.get("units"))
        self.settings: dict[str, Any] = json.loads(self.prediction.attrs.get("settings", "{}"))
        self.warnings: list[str] = json.loads(self.prediction.attrs.get("warnings", "[]"))
        self.scores, self.fit, self.parameters = (
            self._matched(files.get(name)) for name in ("scores", "fit", "parameters")
        )
        record = self._matched(files.get("record") if self.layout.is_forecast else None)
        self.record = record[["observed"]] if "observed" in record else xr.Dataset()
        stored = self._matched(files.get("traces")).values()
        self.traces = next((variable for variable in stored if TRACE in variable.dims), None)

    def _matched(self, dataset: xr.Dataset | None) -> xr.Dataset:
        """A file on the prediction's problems. A region's fit, which is on others, is left out."""
        if dataset is not None:
            dims = [dim for dim in self.sizes if dim in dataset.dims]
            with suppress(InputError):
                return match_problems(dataset, self.prediction, "a file", "the prediction", dims)
        return xr.Dataset()

    @cached_property
    def step(self) -> Step | None:
        """The record's time step."""
        stored = self.settings.get("step")
        own = None if self.layout.is_forecast else self.layout.step
        return own or (Step.parse(stored) if stored else None)

    @cached_property
    def steps(self) -> str:
        """The word for what has a band, such as ``"days"``."""
        return "forecasts" if self.layout.is_forecast else _STEP_NOUNS.get(str(self.step), "steps")

    @property
    def steps_a_year(self) -> float:
        """Zero if the steps are undated, or their length is not known."""
        return self.step.per_year if self.step and is_dated(self.layout.time) else 0

    @property
    def has_volumes(self) -> bool:
        """Whether the steps add up to months, and there is a band to give those."""
        is_series = not self.layout.is_forecast and len(self.layout.time) > 1
        return is_series and self.steps_a_year >= 12 and self.layout.main is not None

    @property
    def noun(self) -> str:
        """The word for the problems, such as ``"stations"``."""
        several = [dim for dim, size in self.sizes.items() if size > 1]
        if several and set(several) == set(grid_dims(self.prediction) or ()):
            return "cells"
        return _NOUNS.get(several[0], "series") if len(several) == 1 else "series"

    def name(self, number: int) -> str:
        """A problem in words. A station whose label is text goes by that alone."""
        labels = {d: self._labels[d][at] for d, at in self.place(number).items()}
        station = self.prediction.variables.get(STATION)
        if station is not None and not station.ndim:
            labels[STATION] = station.values.item()
        bare = STATION if station is not None and station.dtype.kind not in "iuf" else None
        name = ", ".join(
            label_text(label) if dim == bare else f"{dim.replace('_', ' ')} {label_text(label)}"
            for dim, label in labels.items()
        )
        gauge = label_text(self._gauges[number])
        return f"{gauge} ({name})" if gauge else name

    @cached_property
    def _gauges(self) -> np.ndarray:
        """The name of the gauge in each cell of a grid."""
        on_grid = self.noun == "cells"
        return self.column(self.prediction if on_grid else xr.Dataset(), "gauge", "")

    def with_readable_units(self, message: str) -> str:
        """A message with the bands' units as the rest of the report writes them."""
        return (
            message.replace(f" {self.attrs['units']}", f" {self.units}") if self.units else message
        )

    def place(self, number: int) -> dict[str, int]:
        """A problem's position along each of the problem dimensions."""
        positions = np.unravel_index(number, tuple(self.sizes.values()))
        return dict(zip(self.sizes, map(int, positions), strict=True))

    def column(self, dataset: xr.Dataset, name: str, default: Any = np.nan) -> np.ndarray:
        """A variable with a row for each problem. Any further dimensions come after that."""
        variable = (
            dataset.variables.get(name, xr.Variable((), default)).to_base_variable().compute()
        )
        values = variable.set_dims({**self.sizes, **variable.sizes}).values
        return values.reshape(-1, *values.shape[len(self.sizes) :])

    @cached_property
    def summaries(self) -> Summary:
        """All problems' summaries: those that the run stored, or else made from its prediction."""
        source = self.scores
        if "summary" not in source or [*source["figure"].values] != Summary.labels(self.layout):
            needed = self.prediction[list(Series.inputs(self.prediction, self.layout))]
            source = summarise(needed.chunk(self._slabs)).compute(scheduler="synchronous")
        rows = np.array(self.column(source, "summary"), dtype=float)
        rows[np.isnan(rows[:, 0])] = Summary.blank(self.layout).to_row()  # Problems that failed.
        return Summary.from_rows(rows)

    @cached_property
    def doubts(self) -> list[str]:
        """A line for each way in which the input was unlike the training."""
        return findings.messages(self.prediction)

    @cached_property
    def n_trained(self) -> np.ndarray:
        """For each problem, the observations that its error model was trained on."""
        return self.column(self.fit, "n_observed", 0)

    def failures(self) -> dict[Status, dict[int, str]]:
        """By their status, the problems without bands and what each one's message says."""
        failed: dict[Status, dict[int, str]] = defaultdict(dict)
        numbers = np.flatnonzero(self.summaries.verdict == Verdict.NO_BANDS)
        statuses, messages = (
            self.column(self.prediction, "status", 0),
            self.column(self.scores, "message", ""),
        )
        for number in numbers.tolist():
            status = Status(statuses[number].flat[0] or Status.NO_DATA)
            failed[status][number] = str(
                np.ravel(messages[number])[0] or status.name.lower().replace("_", " ")
            )
        return failed

    @cached_property
    def _slabs(self) -> dict[str, tuple[int, ...]]:
        values = self.prediction["predictive_quantile"].size // math.prod(self.sizes.values())
        most = CHUNK_BYTES // (8 * max(values, self.parameters.sizes.get(SISTER, 1)))
        return limit_problems({dim: (size,) for dim, size in self.sizes.items()}, max(most, 1))

    def read(self, numbers: Iterable[int]) -> Iterator[Problem]:
        """Some problems, in the files' order. Neighbours are read together, a slab at a time."""
        edges = {dim: np.cumsum(chunks) for dim, chunks in self._slabs.items()}
        slabs: dict[tuple[int, ...], dict[int, dict[str, int]]] = defaultdict(dict)
        for number in sorted(numbers):
            place = self.place(number)
            slabs[tuple(int(np.sum(edges[d] <= at)) for d, at in place.items())][number] = place
        whole = [
            _without_attributes(file.drop_vars(["summary", "figure"], errors="ignore"), self.sizes)
            for file in (self.prediction, self.scores, self.parameters, self.record)
        ]
        for places in slabs.values():
            taken = {dim: sorted({place[dim] for place in places.values()}) for dim in self.sizes}
            files = [
                file.isel(
                    {d: _as_slice(at) for d, at in taken.items()}, missing_dims="ignore"
                ).compute()
                for file in whole
            ]
            for number, place in places.items():
                one = {dim: taken[dim].index(at) for dim, at in place.items()}
                parts = [file.isel(one, missing_dims="ignore") for file in files]
                inputs = Series.inputs(parts[0], self.layout)
                yield Problem(number, Series(**{n: a.values for n, a in inputs.items()}), *parts)


def _without_attributes(file: xr.Dataset, dims: Iterable[str]) -> xr.Dataset:
    """A file without the problems' labels and attributes, which make every selection slow."""
    shown = ("r_hat", "effective_sample_size", "acceptance_rate")
    coords = file.coords.variables.items()
    return file.drop_vars([n for n, c in coords if {*c.dims} <= {*dims} and n not in shown])


def _as_slice(positions: list[int]) -> slice | list[int]:
    """Files are read much faster by a slice than position by position."""
    first, last = positions[0], positions[-1]
    return slice(first, last + 1) if last - first < len(positions) else positions


def label_text(label: Any) -> str:
    """A coordinate's label as people write it."""
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    if isinstance(label, pd.Timedelta):
        return lead_label(label)
    is_float = isinstance(label, float | np.floating)
    return f"{label:.7g}" if is_float else str(label).removesuffix(" 00:00:00")


@contextmanager
def opened(folder: Path) -> Iterator[Run]:
    """A run's files, kept open. Only the prediction must be there."""
    files = open_run(
        folder, ["prediction"], ["scores", "fit", "parameters", "record", "traces"], load=False
    )
    with ExitStack() as stack:
        for dataset in files.values():
            stack.enter_context(dataset)
        if "predictive_quantile" not in files["prediction"]:
            raise InputError(f"the prediction in {folder} has no 'predictive_quantile'; run again")
        yield Run(folder, files)
