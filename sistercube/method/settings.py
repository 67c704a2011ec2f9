"""The settings of a fit, checked once and recorded with it."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.checks import one_of, whole_number
from sistercube.cube.names import ISSUE_TIME, describe, problem_dims
from sistercube.cube.probabilities import probabilities_for
from sistercube.cube.problems import Output
from sistercube.cube.quantities import Quantity, quantity_of
from sistercube.cube.seeds import checked_seed
from sistercube.cube.time import Step
from sistercube.cube.transforms import Transform
from sistercube.error_models import Context, Design, ErrorModel
from sistercube.error_models.pooled import PooledModel
from sistercube.error_models.protocol import Variant
from sistercube.error_models.updating import Updating
from sistercube.errors import InputError, warn
from sistercube.method.predictors import column_names


@dataclass(frozen=True)
class FitOptions:
    """The keywords of `fit` as the user gave them, but for the error model, which is resolved."""

    error_model: ErrorModel
    engine: str
    variant: int | str | None
    levels: Iterable[float] | None
    quantiles: Iterable[float] | None
    crossing: str
    floor: float | str | None
    seed: int
    predictors: Iterable[str] | None
    transform: str | None
    update: int | None
    water_year_start: int
    attributes: Iterable[str] | None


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
    # Format 1 lacks the settings from here on.
    quantity: Quantity = Quantity.DISCHARGE
    #: What an error model that learns across stations is told of them.
    attributes: tuple[str, ...] = ()

    @cached_property
    def model(self) -> ErrorModel:
        """The error model, with updating if that was asked for."""
        wrapped = self.update and not isinstance(self.error_model, PooledModel)
        return Updating(self.error_model) if wrapped else self.error_model

    @cached_property
    def design(self) -> Design:
        """What the error model is told."""
        probabilities, per_year = np.array(self.quantiles), self.step.per_year
        return Design(self.predictors, probabilities, per_year, self.attributes)

    @cached_property
    def layout(self) -> Mapping[str, Output]:
        """The fit's variables that hold what the error model has learnt."""
        model = self.model
        shared = model.shared_layout(self.design) if isinstance(model, PooledModel) else {}
        return {**shared, **model.layout(self.design)}

    def describe(self, long_name: str) -> dict[str, Any]:
        """The attributes of a variable in the data's units."""
        signed = {"quantity": str(self.quantity)} if self.quantity.signed else {}
        return describe(long_name, self.units) | signed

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
        needed = (f.name for f in fields(cls) if f.name in stored or f.default is MISSING)
        plain = {name: stored[name] for name in needed}
        plain = {key: tuple(v) if isinstance(v, list) else v for key, v in plain.items()}
        plain.update(
            error_model=error_model,
            transform=Transform.parse(stored["transform"]),
            step=Step.parse(stored["step"]),
            quantity=Quantity(stored.get("quantity", Quantity.DISCHARGE)),
        )
        return cls(**plain)


def choose_settings(
    options: FitOptions,
    sisters: xr.DataArray,
    observed: xr.DataArray,
    covariates: Mapping[str, Any],
    step: Step,
) -> Settings:
    """Check the options, and fill in what the error model and the data's attributes imply."""
    model, update = options.error_model, options.update
    if options.attributes is not None and not isinstance(model, PooledModel):
        raise InputError(
            f"attributes= (--attributes) serves the error model 'regional', not {model.name!r}; "
            "leave it out"
        )
    variant = _checked_variant(options.variant, model)
    forecasts = ISSUE_TIME in sisters.dims
    context = Context(tuple(covariates), step.per_year, step.unit != "undated", forecasts)
    predictors = _predictor_names(options, context)
    used = {name.split(":")[0] for name in predictors}
    quantity = quantity_of(observed, sisters)
    return Settings(
        error_model=model,
        engine=options.engine,
        variant=variant,
        shared_error_quantiles=model.costly and variant == "mean",
        quantiles=tuple(probabilities_for(options.levels, options.quantiles).tolist()),
        crossing=one_of(options.crossing, "crossing=", ("sort", "keep")),
        floor=_checked_floor(options.floor, quantity),
        seed=checked_seed(options.seed),
        predictors=predictors,
        covariates={
            name: getattr(values, "attrs", {}).get("units")
            for name, values in covariates.items()
            if name in used
        },
        transform=_chosen_transform(options, quantity),
        update=None if update is None else whole_number(update, "update= (--update)", 1),
        water_year_start=whole_number(options.water_year_start, "water_year_start=", 1, 12),
        step=step,
        units=sisters.attrs.get("units") or observed.attrs.get("units"),
        sister_dims=problem_dims(sisters),
        quantity=quantity,
    )


def _predictor_names(options: FitOptions, context: Context) -> tuple[str, ...]:
    """The user's predictors, with each covariate that they do not mention, or the model's own."""
    given, model, updating = options.predictors, options.error_model, options.update is not None
    if given is None:
        names = list(model.predictors(context))
    else:
        names = [given] if isinstance(given, str) else [str(name) for name in given]
    mentioned = {name.split(":")[0] for name in names}
    if given is not None:
        names += [name for name in context.covariates if name not in mentioned]
    if updating and "error" not in mentioned:
        names += model.error_predictors(context)
    return column_names(names, context, updating)


def _chosen_transform(options: FitOptions, quantity: Quantity) -> Transform:
    """Roots and logarithms measure from zero, which for a signed quantity is any datum."""
    if options.transform is None:
        return Transform.parse(None if quantity.signed else options.error_model.transform)
    transform = Transform.parse(options.transform)
    if quantity.signed and transform.name != "none":
        warn(
            f"the transform {transform.name} makes the bands of a {quantity} depend on its datum; "
            "leave it out (--transform), unless zero is the least value that there can be"
        )
    return transform


def _checked_variant(variant: Any, model: ErrorModel) -> Variant:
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


def _checked_floor(floor: Any, quantity: Quantity) -> float | str | None:
    """``"auto"``, which the values in training will settle, None or a finite number."""
    if floor is None or (isinstance(floor, str) and floor == "auto"):
        return None if quantity.signed else floor
    if not isinstance(floor, Real) or not np.isfinite(float(floor)):
        raise InputError(f"floor must be 'auto', None or a number, not {floor!r}")
    return float(floor)
