"""One problem's quantiles, on plain arrays: the tasks that `predict` is made of."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.transforms import Transform
from sistercube.errors import InputError, Status
from sistercube.kernels.mixture import mixture_quantiles
from sistercube.kernels.sisters import accumulate, sort_quantiles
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
        state = {name: given[STATE + name] for name in settings.state_names}
        state = {name: value[which] for name, value in state.items()} if each else state
        columns = as_floats(columns)
        error = settings.model.predict_sisters(state, columns, settings.design, each=each)
        if settings.crossing == "sort":
            sort_quantiles(error)
        return error

    def _usable(self, given: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the sisters that have an error model, and of the steps to predict."""
        rows = given.get("sister_rows", np.ones(len(given["sisters"])))
        steps = np.flatnonzero(given["wanted"])
        skip = given["status"] != Status.OK or not steps.size
        return np.flatnonzero(0 if skip else rows), steps

    def _placed(self, steps: np.ndarray) -> slice:
        """Where the stretch from a problem's first step to its last lies in the result."""
        return slice(steps[0] - self.clock.first, steps[-1] + 1 - self.clock.first)

    def _transform(self, given: Mapping[str, Any]) -> Transform:
        """The scale on which errors meet sisters. Shared ones are in the data's units."""
        return Transform.parse(None) if "shared" in given else self.clock.settings.transform

    def _auxiliary(
        self, sisters: np.ndarray, error: np.ndarray, given: Mapping[str, Any]
    ) -> np.ndarray:
        return self._transform(given).backward(sisters[:, None] - error[:, ::-1], given["offset"])

    def _columns(self, which: Any, steps: Any, given: Mapping[str, Any], around: Any) -> np.ndarray:
        """The predictors of some sisters at some steps; the first is the sister itself."""
        names, forward = self.clock.settings.predictors, self._transform(given).forward
        if len(names) == 1 or "shared" in given:
            return forward(as_floats(given["sisters"][:, steps][which]), given["offset"])[:, None]
        sisters = forward(as_floats(given["sisters"][which]), given["offset"])
        return build(names, sisters, around)[:, :, steps]

    def _batches(
        self, usable: np.ndarray, steps: np.ndarray, given: Mapping[str, Any]
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """A few sisters at a time: their positions, and their transformed values and errors."""
        settings, own = self.clock.settings, slice(steps[0], steps[-1] + 1)
        around, shared = self.clock.surroundings(given), given.get("shared")
        if shared is not None:
            shared = as_floats(shared[None, :, self._placed(steps)])
        values = _BATCH_VALUES if len(settings.predictors) == 1 else _COSTLY_BATCH_VALUES
        batch = max(values // (len(settings.quantiles) * (own.stop - own.start)), 1)
        for start in range(0, len(usable), batch):
            which = usable[start : start + batch]
            columns = self._columns(which, own, given, around)
            sisters = as_floats(columns[:, 0])
            if steps.size < own.stop - own.start:
                sisters = np.where(given["wanted"][own], sisters, np.nan)
            yield which, sisters, self._errors(columns, which, given) if shared is None else shared

    def _shape(self) -> tuple[int, int]:
        return len(self.clock.settings.quantiles), len(self.clock.time) - self.clock.first

    def shared(self, mean: np.ndarray, **given: Any) -> dict[str, np.ndarray]:
        """The mean sister's error quantiles (quantile, time), in the data's units.

        The mean of the auxiliary quantiles is then the very band that the mean sister gets.
        """
        clock, steps = self.clock, np.flatnonzero(given["wanted"])
        if given["status"] != Status.OK or not steps.size:
            return {}
        given["sisters"] = mean[None]
        columns = self._columns([0], steps, given, clock.surroundings(given))
        auxiliary = self._auxiliary(columns[:, 0], self._errors(columns, None, given), given)
        shared = np.full(self._shape(), np.nan)
        shared[:, steps - clock.first] = mean[steps] - auxiliary[0, ::-1]
        return {"shared": shared}

    def error_cube(self, **given: Any) -> dict[str, np.ndarray]:
        """The error quantiles (sister, time, quantile), in the data's units."""
        usable, steps = self._usable(given)
        if not usable.size:
            return {}
        flow, placed = given["sisters"][:, self.clock.first :], self._placed(steps)
        cube = np.full((len(flow), *self._shape()[::-1]), np.nan)
        for which, sisters, error in self._batches(usable, steps, given):
            mirrored = self._auxiliary(sisters, error, given)[:, ::-1]
            cube[which, placed] = (flow[which, None, placed] - mirrored).transpose(0, 2, 1)
        return {"error_quantile": cube}

    def partial_sums(self, **given: Any) -> dict[str, np.ndarray]:
        """The fused pass: the sum (quantile, time) and count of one chunk's auxiliary quantiles."""
        usable, steps = self._usable(given)
        if not usable.size:
            return {}
        transform, placed = self._transform(given).name, self._placed(steps)
        total, count = np.zeros(self._shape()), np.zeros(self._shape()[1])
        own_total, own_count = total[:, placed].copy(), count[placed]
        for _, sisters, error in self._batches(usable, steps, given):
            if transform not in ("none", "sqrt"):
                # The kernel cannot undo this one, so it is given z as 0 − (−z).
                error = -self._auxiliary(sisters, error, given)[:, ::-1]
                sisters = np.zeros_like(sisters)
            accumulate(sisters, as_floats(error), transform == "sqrt", own_total, own_count)
        total[:, placed] = own_total
        return {"total": total, "count": count}

    def mixture(self, **given: Any) -> dict[str, np.ndarray]:
        """Quantiles (quantile, time) of the mean of all the sisters' distributions."""
        from scipy.special import ndtri

        usable, steps = self._usable(given)
        if not usable.size:
            return {}
        probabilities = self.clock.settings.design.probabilities
        bands, count = np.full(self._shape(), np.nan), np.zeros(self._shape()[1])
        columns = self._columns(usable, steps, given, self.clock.surroundings(given))
        batch = max(CHUNK_BYTES // (8 * len(usable) * len(probabilities)), 1)
        for start in range(0, len(steps), batch):
            some = columns[:, :, start : start + batch]
            placed = steps[start : start + batch] - self.clock.first
            if "shared" in given:
                error = given["shared"][None, :, placed]
            else:
                error = self._errors(some, usable, given)
            auxiliary = as_floats(self._auxiliary(some[:, 0], error, given))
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
