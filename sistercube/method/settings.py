"""The settings of a fit, checked once and recorded with it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from sistercube.cube.time import Step
from sistercube.cube.transforms import Transform
from sistercube.error_models import Design, ErrorModel
from sistercube.error_models.protocol import Variant
from sistercube.error_models.updating import Updating
from sistercube.errors import InputError


@dataclass(frozen=True)
class Settings:
    """Everything that `fit` was told or chose, and that `predict` must hold to."""

    error_model: ErrorModel
    engine: str
    variant: Variant
    #: Whether the predictors are read from the mean sister, so that all share its error quantiles.
    shared_error_quantiles: bool
    quantiles: tuple[float, ...]
    crossing: str
    floor: float | str | None
    seed: int
    predictors: tuple[str, ...]
    #: The units of each covariate that is used, or None.
    covariates: Mapping[str, str | None]
    transform: Transform
    update: int | None
    water_year_start: int
    step: Step
    units: str | None
    #: The problem dimensions that the sisters had; the observations may have brought others.
    sister_dims: tuple[str, ...]

    @cached_property
    def model(self) -> ErrorModel:
        """The error model, with updating if that was asked for."""
        return Updating(self.error_model) if self.update else self.error_model

    @cached_property
    def design(self) -> Design:
        """What the error model is told."""
        return Design(self.predictors, np.array(self.quantiles), self.step.per_year)

    @cached_property
    def state_names(self) -> tuple[str, ...]:
        """The fit's variables that hold what the error model has learnt."""
        return tuple(self.model.layout(self.design))

    def to_json(self) -> str:
        """The form that files hold."""
        plain = {field.name: getattr(self, field.name) for field in fields(self)}
        plain.update(
            error_model=self.error_model.name, transform=self.transform.name, step=str(self.step)
        )
        return json.dumps(plain)

    @classmethod
    def from_json(cls, text: str, error_model: ErrorModel) -> "Settings":
        """The settings that `to_json` wrote."""
        stored = json.loads(text)
        plain = {field.name: stored[field.name] for field in fields(cls)}
        plain = {key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()}
        plain.update(
            error_model=error_model,
            transform=Transform.parse(stored["transform"]),
            step=Step.parse(stored["step"]),
        )
        return cls(**plain)


def checked_variant(variant: Any, model: ErrorModel) -> Variant:
    """The variant, or the error model's default."""
    if variant is None:
        return model.variants[0]
    for supported in model.variants:
        if str(variant) == str(supported):
            return supported
    raise InputError(
        f"variant {variant!r} is not one of the error model {model.name!r}; choose "
        f"{' or '.join(map(str, model.variants))}, or leave it out"
    )


def checked_floor(floor: Any) -> float | str | None:
    """``"auto"``, None or a finite number."""
    if floor is None or (isinstance(floor, str) and floor == "auto"):
        return floor
    if not isinstance(floor, Real) or not np.isfinite(float(floor)):
        raise InputError(f"floor must be 'auto', None or a number, not {floor!r}")
    return float(floor)
