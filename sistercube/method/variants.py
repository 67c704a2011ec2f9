"""Train each problem's error models by one of the variants: which sisters' rows they learn from."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.chunks import CHUNK_BYTES
from sistercube.cube.names import SISTER, problem_dims
from sistercube.cube.problems import Input, Output, map_problems
from sistercube.cube.seeds import key, repetition_labels
from sistercube.cube.time import is_dated, water_years
from sistercube.error_models import Sample
from sistercube.errors import InputError, Status
from sistercube.method import equations, predictors
from sistercube.method.inputs import PeriodData, ProblemData, TimeAxis, refuse_infinite
from sistercube.method.settings import Settings
from sistercube.method.training_summary import TrainingSummary


def train_problems(data: PeriodData, settings: Settings, summary: TrainingSummary) -> xr.Dataset:
    """The state of each problem's error models, with its `status` and `message`."""
    sisters, variant = data.sisters, settings.variant
    trainer, outputs = Trainer.of(data.axis, settings), dict(settings.layout)
    inputs: dict[str, Input] = {
        "sisters": summary.mean_sister if variant == "mean" else sisters,
        "data": data.fields(summary.facts),
        "repetition": repetition_labels(sisters, data.observed),
        "status": summary.observed_status if variant == 1 else summary.facts["status"],
    }
    task: Any = trainer.train_on_all
    if variant == 1:
        task, each = trainer.train_each, {SISTER: sisters.sizes[SISTER]}
        outputs = {n: Output({**each, **o.sizes}, o.dtype, o.fill) for n, o in outputs.items()}
        outputs["sister_rows"] = Output(each, "int32")
    if variant == 3:
        task = trainer.train_on_one
        inputs["keys"] = xr.DataArray([key(name) for name in sisters[SISTER].values], dims=SISTER)
        outputs["chosen_sister"] = Output(dtype="int32", fill=-1)
    return map_problems(
        task,
        inputs,
        outputs,
        problems=problem_dims(summary.facts["status"]),
        split_sisters=variant == 1,
        explain=True,
        problems_per_task=4 if settings.error_model.costly else 256,
    )


@dataclass(frozen=True)
class Trainer:
    """The tasks that train one problem, on plain arrays. ``year`` is each step's water year."""

    settings: Settings
    axis: TimeAxis
    year: np.ndarray

    @classmethod
    def of(cls, axis: TimeAxis, settings: Settings) -> "Trainer":
        """The trainer for a period's steps."""
        return cls(settings, axis, water_years(axis.time, settings.water_year_start))

    def sample(self, sisters: np.ndarray, data: ProblemData, repetition: Any) -> Sample:
        """The predictors and errors of some sisters (sister, time)."""
        settings, time = self.settings, self.axis.time
        around = data.surroundings(self.axis, settings)
        sisters = data.transformed(np.atleast_2d(sisters), settings)
        columns = predictors.build(settings.predictors, sisters, around)
        observed = np.where(data.wanted, around.observed, np.nan)
        # Only this problem's own steps, so that it is trained the same alone as among others.
        held = np.flatnonzero(data.wanted if np.isnan(observed).all() else ~np.isnan(observed))
        own = slice(held[0], held[-1] + 1)
        error = equations.errors(sisters[:, own], observed[own])
        year = self.year[own] if is_dated(time) else water_years(time[own])
        seed = key(settings.seed, "error model", repetition) % 2**31
        return Sample(settings.design, np.ascontiguousarray(columns[:, :, own]), error, year, seed)

    def train_each(
        self, sisters: np.ndarray, data: ProblemData, repetition: Any, status: int
    ) -> Mapping[str, Any]:
        """Variant 1: an error model for each sister of one chunk."""
        if status != Status.OK:
            return {}
        settings = self.settings
        states = {n: o.blank((len(sisters), *o.sizes.values())) for n, o in settings.layout.items()}
        rows = self._count_rows(sisters, data)
        trainable = np.flatnonzero(rows)
        batch = max(2 * CHUNK_BYTES // (8 * sisters.shape[1] * len(settings.predictors)), 1)
        for start in range(0, len(trainable), batch):
            which = trainable[start : start + batch]
            some = sisters if len(which) == len(sisters) else sisters[which]
            learnt = settings.model.train_each(self.sample(some, data, repetition))
            for name, value in learnt.items():
                states[name][which] = value
        return {**states, "sister_rows": rows}

    def train_on_all(
        self, sisters: np.ndarray, data: ProblemData, repetition: Any, status: int
    ) -> Mapping[str, Any]:
        """Variant 2, on all sisters' rows, and variant "mean", on those of the mean sister."""
        if status != Status.OK:
            return {}
        return self.settings.model.train(self.sample(sisters, data, repetition))

    def train_on_one(
        self, sisters: np.ndarray, data: ProblemData, repetition: Any, status: int, keys: np.ndarray
    ) -> Mapping[str, Any]:
        """Variant 3: on the trainable sister whose label ranks first in a shuffle by seed."""
        if status != Status.OK:
            return {}
        trainable = np.flatnonzero(self._count_rows(sisters, data))
        if not trainable.size:
            raise InputError(
                "no single sister has enough values in the train period for variant 3; "
                "use variant 2 or 'mean'",
                Status.TOO_FEW_OBSERVATIONS,
            )
        salt = key(self.settings.seed, "variant 3", repetition)
        rank = keys[trainable].astype("uint64") ^ np.uint64(salt)
        for _ in range(2):
            rank *= np.uint64(0x9E3779B97F4A7C15)
            rank ^= rank >> np.uint64(32)
        chosen = int(trainable[rank.argmin()])
        state = self.settings.model.train(self.sample(sisters[chosen], data, repetition))
        return {**state, "chosen_sister": chosen}

    def _count_rows(self, sisters: np.ndarray, data: ProblemData) -> np.ndarray:
        """How many rows each sister has to train on; 0 if they are too few."""
        usable = data.wanted & ~np.isnan(data.observed)
        rows = np.full(len(sisters), usable.sum())
        if not np.isfinite(sisters).all():
            refuse_infinite(np.fmax.reduce(np.abs(sisters)), self.axis.time, "the sisters")
            rows -= np.count_nonzero(np.isnan(sisters) & usable, axis=1)
        return np.where(rows >= self.settings.design.fewest_rows, rows, 0)
