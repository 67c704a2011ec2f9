"""Draw one problem's sisters, on plain arrays: check the data, call a sampler, judge the result."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sistercube.cube.seeds import generator
from sistercube.cube.time import label
from sistercube.errors import InputError, Status
from sistercube.hydrology.box import Box
from sistercube.hydrology.definition import Definition
from sistercube.hydrology.forcing import ForcingCheck, in_sequence, stack_forcing
from sistercube.hydrology.gibbs import sample_gibbs
from sistercube.hydrology.informal import draw_at_random, perturb
from sistercube.hydrology.models.polynomial import Polynomial
from sistercube.hydrology.objectives import efficiencies
from sistercube.hydrology.posterior import sample_posterior
from sistercube.hydrology.runoff import check_runoff
from sistercube.hydrology.settings import Settings
from sistercube.hydrology.target import Draws, Target

_SAMPLERS = {"posterior": sample_posterior, "perturb": perturb, "random": draw_at_random}


@dataclass(frozen=True)
class Calibration:
    """The task that `map_problems` runs. ``stamps`` gives each time as one sortable number."""

    model: Definition
    box: Box
    settings: Settings
    check: ForcingCheck
    stamps: np.ndarray
    warmup: int
    seed: int
    units_known: bool

    @property
    def by_gibbs(self) -> bool:
        return isinstance(self.model, Polynomial) and self.settings.method == "posterior"

    @property
    def needs_observations(self) -> bool:
        return self.settings.needs_observations and bool(self.box.free)

    def __call__(
        self, observed: np.ndarray, period: np.ndarray, repetition: Any, **arrays: np.ndarray
    ) -> dict[str, Any]:
        series = in_sequence("input", arrays)
        span = self.check.span(in_sequence("worst", arrays) or series)
        forcing = stack_forcing(self.model, series, span)[:, :, 0]
        observed, period = np.asarray(observed[span], float), period[span]
        used = self._counted_steps(observed, period, span)
        self._check_observations(observed, used, forcing, span.start)

        constants = [c.measure(forcing[:, period]) for c in self.model.constants]
        end = used[-1] + 1 if len(used) else 0
        counted = np.full(end, np.nan)
        counted[used] = observed[used]
        transform = self._flow_transform(observed[used])
        target = Target(self.model, self.box, forcing[:, :end], counted, constants, transform)
        draws = self._draw(target, generator(self.seed, self.settings.method, repetition))

        result = self._named(draws)
        result |= {c.name: v for c, v in zip(self.model.constants, constants, strict=True)}
        if len(used):
            nse, kge = efficiencies(target.mean_flow(draws.values), observed[used])
            result |= {"calibration_nse": nse, "calibration_kge": kge}
        if self.needs_observations:
            first, last = self.stamps[span.start + used[[0, -1]]]
            result |= {"calibration_start": first, "calibration_end": last}
        return result

    def _draw(self, target: Target, rng: np.random.Generator) -> Draws:
        if not self.box.free:
            return Draws(self.box.values(np.empty((self.settings.n_sisters, 0))))
        sampler = sample_gibbs if self.by_gibbs else _SAMPLERS[self.settings.method]
        return sampler(target, self.settings, rng)

    def _flow_transform(self, observed: np.ndarray) -> str:
        if self.settings.flow_transform is not None:
            return self.settings.flow_transform
        return "raw" if isinstance(self.model, Polynomial) or (observed < 0).any() else "sqrt"

    def _counted_steps(self, observed: np.ndarray, period: np.ndarray, span: slice) -> np.ndarray:
        """The observed steps of the period after the warm-up, counted from the span's start."""
        time, inside = self.check.time, np.flatnonzero(period)
        if not len(inside):
            raise InputError(
                f"the calibration period holds no forcing, which covers {label(time[span.start])} "
                f"to {label(time[span.stop - 1])}; choose another period= (--calibrate)",
                Status.NO_DATA,
            )
        after = inside[inside >= self.warmup]
        used = after[~np.isnan(observed[after])]
        free = len(self.box.free)
        least = free + 3 if self.by_gibbs else 5 * free
        if not self.needs_observations or len(used) >= least:
            return used
        ends = f"{label(time[span.start + inside[0]])} to {label(time[span.start + inside[-1]])}"
        if not len(after):
            raise InputError(
                f"the calibration period ({ends}, {len(inside)} steps) is no longer than the "
                f"warm-up, the record's first {self.warmup} steps; lengthen period= (--calibrate) "
                "or shorten warmup= (--warmup)",
                Status.TOO_FEW_OBSERVATIONS,
            )
        outside = " after the warm-up" if len(after) < len(inside) else ""
        held = f"too few observations ({len(used)})" if len(used) else "no observations"
        raise InputError(
            f"the calibration period ({ends}) has {held}{outside}, and {self.model.name} needs at "
            f"least {least}; choose another period= (--calibrate)",
            Status.TOO_FEW_OBSERVATIONS if len(used) else Status.NO_DATA,
        )

    def _check_observations(
        self, observed: np.ndarray, used: np.ndarray, forcing: np.ndarray, start: int
    ) -> None:
        if not len(used):
            return
        values = observed[used]
        rooted = self.settings.flow_transform in ("sqrt", "log")
        wrong = np.isinf(values) | ((values < 0) & (self.model.units is not None or rooted))
        if wrong.any():
            at = used[wrong.argmax()]
            raise InputError(
                f"observed discharge is {'infinite' if np.isinf(observed[at]) else 'negative'} "
                f"({observed[at]:g}) at {label(self.check.time[start + at])}; if that marks "
                "missing data, declare it with --missing (missing= in Python)"
            )
        if self.needs_observations and values.min() == values.max():
            raise InputError(
                f"observed discharge is {values[0]:g} throughout the calibration period, which "
                "tells nothing of the parameters; choose another period= (--calibrate)"
            )
        if self.model.units == "mm" and "precipitation" in self.model.inputs:
            rain = forcing[self.model.inputs.index("precipitation")].mean()
            runoff = observed[np.isfinite(observed)].mean()
            check_runoff(runoff, rain, units_known=self.units_known)

    def _named(self, draws: Draws) -> dict[str, Any]:
        """The draws and their diagnostics under the names of the parameters' Dataset."""
        result: dict[str, Any] = {**draws.notes}
        result |= dict(zip(self.model.names, draws.values, strict=True))
        for name, worst in (("r_hat", np.max), ("effective_sample_size", np.min)):
            if name in draws.notes:
                each = np.asarray(draws.notes[name])
                result |= {f"{name}_{p.name}": v for p, v in zip(self.box.free, each, strict=True)}
                result[name] = worst(each)
        for row, parameter in zip(self.box.rows.tolist(), self.box.free, strict=True):
            if math.isfinite(self.box.high[row] - self.box.low[row]):
                result[f"on_bound_{parameter.name}"] = self.box.piled(row, draws.values[row])
        return result
