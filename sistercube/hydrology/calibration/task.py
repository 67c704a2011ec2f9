"""Draw one problem's sisters, on plain arrays: check the data, call a sampler, judge the result."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from sistercube.cube.names import listing
from sistercube.cube.seeds import generator
from sistercube.cube.time import label, span
from sistercube.errors import InputError, Status, warn
from sistercube.hydrology.calibration.bounds import Bounds
from sistercube.hydrology.calibration.gibbs import sample_gibbs
from sistercube.hydrology.calibration.objective import Draws, Objective
from sistercube.hydrology.calibration.posterior import sample_posterior
from sistercube.hydrology.calibration.search import draw_at_random, perturb
from sistercube.hydrology.calibration.settings import Settings
from sistercube.hydrology.efficiencies import efficiencies
from sistercube.hydrology.forcing import ForcingCheck, Inputs, stack_forcing
from sistercube.hydrology.models.definition import Definition
from sistercube.hydrology.models.polynomial import Polynomial

_SAMPLERS = {"posterior": sample_posterior, "perturb": perturb, "random": draw_at_random}
# Runoff over precipitation. Glaciers, and gauges that miss snow, can take it well above one, so
# discharge whose unit is stated gets more room.
_MOST_RUNOFF, _MOST_STATED_RUNOFF = 1.5, 4.0
_METRES = 0.02  # Less precipitation a step than this is no climate's daily mean in mm.


@dataclass(frozen=True)
class Calibration:
    """The task that `map_problems` runs. ``stamps`` gives each time as one sortable number."""

    model: Definition
    bounds: Bounds
    settings: Settings
    check: ForcingCheck
    stamps: np.ndarray
    seed: int
    units_known: bool

    @property
    def by_gibbs(self) -> bool:
        return isinstance(self.model, Polynomial) and self.settings.method == "posterior"

    @property
    def needs_observations(self) -> bool:
        return self.settings.needs_observations and bool(self.bounds.free)

    def __call__(
        self,
        observed: np.ndarray,
        period: np.ndarray,
        repetition: Any,
        inputs: Inputs,
        extremes: Inputs | None,
    ) -> dict[str, Any]:
        """``extremes`` are the inputs' faults among their sisters, if they are means of those."""
        stretches = self.check.stretches(extremes or inputs, period)
        forcing, observed = stack_forcing(self.model, inputs), np.asarray(observed, float)
        forced, warm = np.zeros((2, len(period)), bool)
        for steps in stretches:
            forced[steps] = warm[steps.start + self.check.warmup : steps.stop] = True
        used = self._counted_steps(observed, period & forced, warm, stretches)
        self._check_observations(observed, used)
        self._warn_of_restarts(period, warm, stretches)
        if len(used) and self.model.units == "mm" and "precipitation" in inputs:
            runoff = observed[forced & np.isfinite(observed)].mean()
            _check_runoff(runoff, inputs["precipitation"][forced].mean(), self.units_known)

        constants = [c.measure(forcing[period & forced]) for c in self.model.constants]
        objective = self._objective(forcing, observed, used, stretches, constants)
        draws = self._draw(objective, generator(self.seed, self.settings.method, repetition))

        result = self._named(draws)
        result |= {c.name: v for c, v in zip(self.model.constants, constants, strict=True)}
        if len(used):
            nse, kge = efficiencies(objective.mean_flow(draws.values), observed[used])
            result |= {"calibration_nse": nse, "calibration_kge": kge}
        if self.needs_observations:
            first, last = self.stamps[used[[0, -1]]]
            result |= {"calibration_start": first, "calibration_end": last}
        return result

    def _objective(
        self,
        forcing: np.ndarray,
        observed: np.ndarray,
        used: np.ndarray,
        stretches: list[slice],
        constants: list[float],
    ) -> Objective:
        """The objective on those stretches that have a counted step, each up to its last."""
        counted = np.full(len(observed), np.nan)
        counted[used] = observed[used]
        runs = [
            np.arange(steps.start, used[used < steps.stop].max(initial=-1) + 1)
            for steps in stretches
        ]
        at, edges = np.concatenate(runs), np.unique(np.cumsum([0, *map(len, runs)]))
        transform = self._flow_transform(observed[used])
        return Objective(
            self.model, self.bounds, forcing[at], edges, counted[at], constants, transform
        )

    def _draw(self, objective: Objective, rng: np.random.Generator) -> Draws:
        if not self.bounds.free:
            return Draws(self.bounds.values(np.empty((self.settings.n_sisters, 0))))
        sampler = sample_gibbs if self.by_gibbs else _SAMPLERS[self.settings.method]
        return sampler(objective, self.settings, rng)

    def _flow_transform(self, observed: np.ndarray) -> str:
        if self.settings.flow_transform is not None:
            return self.settings.flow_transform
        return "raw" if isinstance(self.model, Polynomial) or (observed < 0).any() else "sqrt"

    def _counted_steps(
        self, observed: np.ndarray, period: np.ndarray, warm: np.ndarray, stretches: list[slice]
    ) -> np.ndarray:
        """The observed steps of the period's forcing, outside the warm-ups."""
        time, inside = self.check.time, np.flatnonzero(period)
        if not len(inside):
            covered = listing(span(time[steps]) for steps in stretches)
            raise InputError(
                f"the calibration period holds no forcing, which covers {covered}; choose another "
                "period= (--calibrate)",
                Status.NO_DATA,
            )
        after = inside[warm[inside]]
        used = after[~np.isnan(observed[after])]
        free = len(self.bounds.free)
        least = free + 3 if self.by_gibbs else 5 * free
        if not self.needs_observations or len(used) >= least:
            return used
        ends = span(time[inside])
        if not len(after):
            raise InputError(
                f"the calibration period ({ends}, {len(inside)} steps) is no longer than the "
                f"warm-up, the first {self.check.warmup} steps of the record and after any gap; "
                "lengthen period= (--calibrate) or shorten warmup= (--warmup)",
                Status.TOO_FEW_OBSERVATIONS,
            )
        outside = " after the warm-up" if len(after) < len(inside) else ""
        held = f"too few observations ({len(used)})" if len(used) else "no observations"
        raise InputError(
            f"the calibration period ({ends}) has {held}{outside}, and {self.model.name} needs at "
            f"least {least}; choose another period= (--calibrate)",
            Status.TOO_FEW_OBSERVATIONS if len(used) else Status.NO_DATA,
        )

    def _warn_of_restarts(
        self, period: np.ndarray, warm: np.ndarray, stretches: list[slice]
    ) -> None:
        time = self.check.time
        for before, after in pairwise(stretches):
            if lost := np.sum((period & ~warm)[before.stop : after.stop]):
                warn(
                    f"the forcing has a long gap between {label(time[before.stop - 1])} and "
                    f"{label(time[after.start])}. The model restarts after it, and calibration "
                    f"leaves out {lost} steps of the gap and of a new warm-up"
                )

    def _check_observations(self, observed: np.ndarray, used: np.ndarray) -> None:
        if not len(used):
            return
        values = observed[used]
        rooted = self.settings.flow_transform in ("sqrt", "log")
        wrong = np.isinf(values) | ((values < 0) & (self.model.units is not None or rooted))
        if wrong.any():
            at = used[wrong.argmax()]
            raise InputError(
                f"observed discharge is {'infinite' if np.isinf(observed[at]) else 'negative'} "
                f"({observed[at]:g}) at {label(self.check.time[at])}; if that marks "
                "missing data, declare it with --missing (missing= in Python)"
            )
        if self.needs_observations and values.min() == values.max():
            raise InputError(
                f"observed discharge is {values[0]:g} throughout the calibration period, which "
                "tells nothing of the parameters; choose another period= (--calibrate)"
            )

    def _named(self, draws: Draws) -> dict[str, Any]:
        """The draws and their diagnostics under the names of the parameters' Dataset."""
        result: dict[str, Any] = {**draws.diagnostics}
        result |= dict(zip(self.model.names, draws.values, strict=True))
        for name, worst in (("r_hat", np.max), ("effective_sample_size", np.min)):
            if name in draws.diagnostics:
                each = np.asarray(draws.diagnostics[name])
                result |= {
                    f"{name}_{p.name}": v for p, v in zip(self.bounds.free, each, strict=True)
                }
                result[name] = worst(each)
        for row, parameter in zip(self.bounds.rows.tolist(), self.bounds.free, strict=True):
            if math.isfinite(self.bounds.high[row] - self.bounds.low[row]):
                result[f"on_bound_{parameter.name}"] = self.bounds.piled(row, draws.values[row])
        return result


def _check_runoff(runoff: float, rain: float, units_known: bool) -> None:
    """Refuse mean discharge that the mean precipitation, both in mm a step, cannot have given."""
    if runoff <= (_MOST_STATED_RUNOFF if units_known else _MOST_RUNOFF) * rain:
        if runoff > _MOST_RUNOFF * rain:
            warn(
                f"observed discharge is {runoff / rain:.1f} times the precipitation; unless "
                "glaciers or missed snow explain that, check the area (--area) and the units"
            )
        return
    remedy = (
        "check the units of both (--units) and the area, in km² (--area)"
        if units_known
        else "it is probably in m³/s: give the area in km² with --area (area= in read; in a "
        "Dataset of your own, a coordinate 'area' and attrs['units'] = 'm3/s'). "
        "If it truly is in mm, say so with --units observed=mm"
    )
    if rain < _METRES:
        remedy = "the rain is probably in metres: say so with --units precipitation=m"
    raise InputError(
        f"observed discharge is implausible beside the rain: it averages {runoff:.3g} mm a step "
        f"against {rain:.3g} of precipitation; {remedy}"
    )
