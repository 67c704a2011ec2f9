"""One problem's training, on plain arrays: the task that `fit` is made of."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.seeds import key
from sistercube.cube.time import is_dated, water_years
from sistercube.error_models import Sample
from sistercube.errors import InputError, Status
from sistercube.method import predictors as predictor_columns
from sistercube.method.inputs import (
    Clock,
    refuse_infinite,
)


@dataclass(frozen=True)
class Trainer:
    """Trains one problem's error models; under variant 1, those of one chunk of its sisters."""

    clock: Clock
    year: np.ndarray

    def __call__(self, sisters: np.ndarray, status: int, **given: Any) -> Mapping[str, Any]:
        if status != Status.OK:
            return {"status": status}
        settings = self.clock.settings
        if settings.variant == 1:
            return self._train_each(sisters, given)
        if settings.variant != 3:
            return settings.model.train(self._sample(np.atleast_2d(sisters), given))
        chosen = self._draw(sisters, given)
        state = settings.model.train(self._sample(sisters[[chosen]], given))
        return {**state, "chosen_sister": chosen}

    def _sample(self, sisters: np.ndarray, given: Mapping[str, Any]) -> Sample:
        clock, settings = self.clock, self.clock.settings
        around = clock.surroundings(given)
        sisters = clock.transformed(sisters, given["offset"])
        columns = predictor_columns.build(settings.predictors, sisters, around)
        # Only this problem's own steps, so that it is trained the same alone as among others.
        held = np.flatnonzero(given["wanted"] & ~np.isnan(around.observed))
        own = slice(held[0], held[-1] + 1)
        error = sisters[:, own] - np.where(given["wanted"], around.observed, np.nan)[own]
        year = self.year[own] if is_dated(clock.time) else water_years(clock.time[own])
        seed = key(settings.seed, "error model", given["repetition"]) % 2**31
        return Sample(settings.design, np.ascontiguousarray(columns[:, :, own]), error, year, seed)

    def _rows(self, sisters: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        """How many rows each sister has to train on; 0 if they are too few."""
        usable = given["wanted"] & ~np.isnan(given["observed"])
        rows = np.full(len(sisters), usable.sum())
        if not np.isfinite(sisters).all():
            refuse_infinite(np.fmax.reduce(np.abs(sisters)), self.clock.time, "the sisters")
            rows -= np.count_nonzero(np.isnan(sisters) & usable, axis=1)
        return np.where(rows >= self.clock.settings.design.fewest_rows, rows, 0)

    def _train_each(self, sisters: np.ndarray, given: Mapping[str, Any]) -> Mapping[str, Any]:
        settings = self.clock.settings
        layout = settings.model.layout(settings.design)
        states = {name: o.blank((len(sisters), *o.sizes.values())) for name, o in layout.items()}
        rows = self._rows(sisters, given)
        trainable = np.flatnonzero(rows)
        batch = max(2 * CHUNK_BYTES // (8 * sisters.shape[1] * len(settings.predictors)), 1)
        for start in range(0, len(trainable), batch):
            which = trainable[start : start + batch]
            some = sisters if len(which) == len(sisters) else sisters[which]
            for name, value in settings.model.train_each(self._sample(some, given)).items():
                states[name][which] = value
        return {**states, "sister_rows": rows}

    def _draw(self, sisters: np.ndarray, given: Mapping[str, Any]) -> int:
        """The sister whose label ranks first in a shuffle by seed, among those that can train."""
        trainable = np.flatnonzero(self._rows(sisters, given))
        if not trainable.size:
            raise InputError(
                "no single sister has enough values in the train period for variant 3; "
                "use variant 2 or 'mean'",
                Status.TOO_FEW_OBSERVATIONS,
            )
        salt = key(self.clock.settings.seed, "variant 3", given["repetition"])
        rank = given["keys"][trainable].astype("uint64") ^ np.uint64(salt)
        for _ in range(2):
            rank *= np.uint64(0x9E3779B97F4A7C15)
            rank ^= rank >> np.uint64(32)
        return int(trainable[rank.argmin()])
