"""What a run was asked to do."""

import inspect
import json
from collections.abc import Iterator, Mapping, Set
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.names import FORCING, ISSUE_TIME, LEAD_TIME, SISTERS, STATION, TIME, listing
from sistercube.error_models import ErrorModel, resolve_error_model
from sistercube.errors import InputError
from sistercube.hydrology import resolve_model, sample_parameters
from sistercube.method import fit


@dataclass(frozen=True)
class Options:
    """The settings of a run. The periods and any covariates travel in the record."""

    model: Any = None
    seed: int = 0
    step: str | None = None
    combine: str = "quantiles"
    repair: bool = False
    #: The values whose chance of being passed goes into the prediction.
    thresholds: tuple[float, ...] = ()
    #: Keywords of `sample_parameters`, and of `fit`.
    sampling: Mapping[str, Any] = field(default_factory=dict)
    fitting: Mapping[str, Any] = field(default_factory=dict)
    #: The record's variables that the user named as covariates; None to let the error model choose.
    covariates: tuple[str, ...] | None = None

    def with_keywords(self, keywords: Mapping[str, Any]) -> "Options":
        """These options, with further keywords sorted between sampling and fitting."""
        # Every block reads them, and they are recorded, so a set or a generator will not do.
        keywords = {k: list(v) if isinstance(v, Set | Iterator) else v for k, v in keywords.items()}
        unknown = set(keywords) - _keywords(sample_parameters) - _keywords(fit)
        if unknown:
            raise InputError(
                f"{listing(sorted(unknown))} is no option of run, sample_parameters or fit; "
                "check the spelling"
            )
        sampling = {k: v for k, v in keywords.items() if k in _keywords(sample_parameters)}
        fitting = {k: v for k, v in keywords.items() if k not in sampling}
        if self.model is None:
            _refuse_unused(sampling)
            sampling = {}
        return replace(self, sampling=sampling, fitting=fitting)

    def covariate_names(self, record: xr.Dataset) -> list[str]:
        """The record's variables that the error model is handed."""
        given = self.fitting.get("predictors") or ()
        sources = [
            str(name).split(":")[0] for name in ([given] if isinstance(given, str) else given)
        ]
        names = [name for name in sources if name in record and name not in ("observed", SISTERS)]
        if self.covariates is not None:
            names += self.covariates
        elif self.error_model().takes_forcing:
            # Beside forecasts, the weather that was observed later would give the answer away.
            axis = ISSUE_TIME if ISSUE_TIME in record.dims else TIME
            names += [name for name in FORCING if name in record and axis in record[name].dims]
        return list(dict.fromkeys(names))

    def error_model(self, given: Any = None) -> ErrorModel:
        """The run's error model, or another one."""
        return resolve_error_model(
            self.fitting.get("error_model", "quantile") if given is None else given
        )

    @property
    def together(self) -> tuple[str, ...]:
        """The dimensions that the error model must see whole, for each station."""
        return (LEAD_TIME,) if LEAD_TIME in self.error_model().learns_across else ()

    @property
    def regional(self) -> bool:
        """Whether the error model learns from all stations at once."""
        return STATION in self.error_model().learns_across

    def recorded(self) -> dict[str, Any]:
        """The settings as plain values, for the files."""
        plain = {
            "model": None if self.model is None else resolve_model(self.model).name,
            **self.sampling,
            **self.fitting,
            "error_model": self.error_model().name,
            "seed": self.seed,
            "aggregate": self.step,
            "combine": self.combine,
            "repair": self.repair or None,
            "thresholds": self.thresholds or None,
        }
        return json.loads(json.dumps(plain, default=_plain))

    @classmethod
    def from_recorded(cls, recorded: Mapping[str, Any], model: Any, error_model: Any) -> "Options":
        """What a later prediction needs of the settings that `recorded` gave."""
        return cls(
            model,
            recorded["seed"],
            recorded["aggregate"],
            recorded["combine"],
            bool(recorded.get("repair")),
            tuple(recorded.get("thresholds") or ()),
            fitting={"error_model": error_model},
        )


def checked_thresholds(given: Any) -> tuple[float, ...]:
    """One number or several, sorted."""
    try:
        values = np.unique(np.asarray(() if given is None else given, float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        raise InputError(
            f"thresholds= (--threshold) must be numbers in the data's units, not {given!r}"
        )
    return tuple(values.tolist())


def _keywords(function: Any) -> set[str]:
    parameters = inspect.signature(function).parameters.values()
    return {p.name for p in parameters if p.kind == p.KEYWORD_ONLY} - {"period", "seed"}


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    return repr(value) if array.dtype == object else array.tolist()


def _refuse_unused(sampling: Mapping[str, Any]) -> None:
    defaults = inspect.signature(sample_parameters).parameters
    for name, value in sampling.items():
        if value != defaults[name].default:
            raise InputError(
                f"{name} has no effect without a model, since the sisters come from the input; "
                "leave it out, or add --model (model=)"
            )
