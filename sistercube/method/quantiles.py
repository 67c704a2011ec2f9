"""One problem's quantiles, on plain arrays: the tasks that `predict` is made of."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.errors import InputError, Status
from sistercube.kernels.mixture import mixture_quantiles
from sistercube.kernels.sisters import accumulate, sort_quantiles, subtract_mirror
from sistercube.method.inputs import Clock, as_floats
from sistercube.method.predictors import build

#: Inputs that hold the error model's state start with this.
STATE = "state:"
# So many values stay in a core's cache between the passes over a batch of sisters.
_BATCH_VALUES = 60_000
_COSTLY_BATCH_VALUES = 2_000_000


@dataclass(frozen=True)
class Quantiles:
    """Each method takes one problem's part of the frame and of the fit, by name."""

    clock: Clock

    def _errors(self, columns: np.ndarray, which: Any, given: Mapping[str, Any]) -> np.ndarray:
        """Error quantiles (sister, quantile, time), transformed, of the sisters ``which``."""
        settings = self.clock.settings
        each = settings.variant == 1
        state = {
            name.removeprefix(STATE): value[which] if each else value
            for name, value in given.items()
            if name.startswith(STATE)
        }
        error = settings.model.predict_sisters(
            state, as_floats(columns), settings.design, each=each
        )
        if settings.crossing == "sort":
            sort_quantiles(error)
        return error

    def _auxiliary(self, sisters: np.ndarray, error: np.ndarray, offset: float) -> np.ndarray:
        transform = self.clock.settings.transform
        squared = transform.name == "sqrt"
        auxiliary = subtract_mirror(as_floats(sisters), as_floats(error), squared)
        return auxiliary if squared else transform.backward(auxiliary, offset)

    def _usable(self, given: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the sisters that have an error model, and of the steps to predict."""
        rows = given.get("sister_rows", np.ones(len(given["sisters"])))
        skip = given["status"] != Status.OK
        return np.flatnonzero(0 if skip else rows), np.flatnonzero(given["wanted"])

    def _batches(self, given: Mapping[str, Any]) -> Iterator[tuple[Any, slice, np.ndarray]]:
        """Auxiliary quantiles for a few sisters at a time, with their places in the result."""
        usable, steps = self._usable(given)
        if not usable.size or not steps.size:
            return
        clock, settings, offset = self.clock, self.clock.settings, given["offset"]
        around = clock.surroundings(given)
        own = slice(steps[0], steps[-1] + 1)
        placed = slice(own.start - clock.first, own.stop - clock.first)
        looks_back = len(settings.predictors) > 1 and "shared" not in given
        values = _COSTLY_BATCH_VALUES if looks_back else _BATCH_VALUES
        batch = max(values // (len(settings.quantiles) * (own.stop - own.start)), 1)
        for start in range(0, len(usable), batch):
            which = usable[start : start + batch]
            if looks_back:
                sisters = clock.transformed(given["sisters"][which], offset)
                columns = build(settings.predictors, sisters, around)[:, :, own]
            else:
                columns = clock.transformed(given["sisters"][which, own], offset)[:, None]
            if "shared" in given:
                error = given["shared"][None, :, placed]
            else:
                error = self._errors(columns, which, given)
            auxiliary = self._auxiliary(columns[:, 0], error, offset)
            if steps.size < own.stop - own.start:
                auxiliary[:, :, ~given["wanted"][own]] = np.nan
            yield which, placed, auxiliary

    def _shape(self) -> tuple[int, int]:
        return len(self.clock.settings.quantiles), len(self.clock.time) - self.clock.first

    def shared(self, mean: np.ndarray, **given: Any) -> dict[str, np.ndarray]:
        """The mean sister's error quantiles (quantile, time), transformed."""
        if given["status"] != Status.OK:
            return {}
        clock, steps = self.clock, np.flatnonzero(given["wanted"])
        sister = clock.transformed(mean[None], given["offset"])
        columns = build(clock.settings.predictors, sister, clock.surroundings(given))
        shared = np.full(self._shape(), np.nan)
        shared[:, steps - clock.first] = self._errors(columns[:, :, steps], None, given)[0]
        return {"shared": shared}

    def error_cube(self, **given: Any) -> dict[str, np.ndarray]:
        """The error quantiles (sister, time, quantile), in the data's units."""
        sisters = given["sisters"][:, self.clock.first :]
        cube = np.full((len(sisters), *self._shape()[::-1]), np.nan)
        for which, placed, auxiliary in self._batches(given):
            error = sisters[which, None, placed] - auxiliary[:, ::-1]
            cube[which, placed] = error.transpose(0, 2, 1)
        return {"error_quantile": cube}

    def partial_sums(self, **given: Any) -> dict[str, np.ndarray]:
        """The fused pass: the sum (quantile, time) and count of one chunk's auxiliary quantiles."""
        total = count = None
        for _, placed, auxiliary in self._batches(given):
            if total is None or count is None:
                total, count = np.zeros(auxiliary.shape[1:]), np.zeros(auxiliary.shape[2])
                after = self._shape()[1] - placed.stop
                padding = (placed.start, after)
            accumulate(auxiliary, total, count)
        if total is None or count is None:
            return {}
        return {"total": np.pad(total, ((0, 0), padding)), "count": np.pad(count, padding)}

    def mixture(self, **given: Any) -> dict[str, np.ndarray]:
        """Quantiles (quantile, time) of the mean of all the sisters' distributions."""
        from scipy.special import ndtri

        usable, steps = self._usable(given)
        clock, settings = self.clock, self.clock.settings
        probabilities = settings.design.probabilities
        bands, count = np.full(self._shape(), np.nan), np.zeros(self._shape()[1])
        if not usable.size:
            return {}
        sisters = clock.transformed(given["sisters"][usable], given["offset"])
        names = ["sister"] if "shared" in given else settings.predictors
        columns = build(names, sisters, clock.surroundings(given))
        batch = max(CHUNK_BYTES // (8 * len(usable) * len(probabilities)), 1)
        for start in range(0, len(steps), batch):
            some = steps[start : start + batch]
            placed = some - clock.first
            if "shared" in given:
                error = given["shared"][None, :, placed]
            else:
                error = self._errors(columns[:, :, some], usable, given)
            auxiliary = self._auxiliary(sisters[:, some], error, given["offset"])
            sort_quantiles(auxiliary)
            bands[:, placed] = mixture_quantiles(auxiliary, probabilities, ndtri(probabilities))
            count[placed] = (~np.isnan(auxiliary[:, 0])).sum(axis=0)
        return {"total": bands * count, "count": count}

    def deliver(self, total: np.ndarray, count: np.ndarray, **given: Any) -> dict[str, Any]:
        """From the sums over all sisters to the predictive quantiles (time, quantile)."""
        if given["status"] != Status.OK:
            return {"status": given["status"]}
        if not count.any():
            raise InputError("the period has no sisters to predict from", Status.NO_DATA)
        present = count > 0
        bands = (total / np.where(present, count, np.nan)).T
        mean = np.where(present, given["mean"][self.clock.first :], np.nan)
        return {
            "predictive_quantile": np.where(bands < given["floor"], given["floor"], bands),
            "sister_count": count,
            "mean_sister": mean,
            "extrapolated": (mean < given["sister_minimum"]) | (mean > given["sister_maximum"]),
        }
