"""A user's own model: a plain Python function."""

from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from typing import Any

import numpy as np

from sistercube.cube.checks import whole_number
from sistercube.cube.names import METHOD_DIMS, REPETITION
from sistercube.cube.units import parse
from sistercube.errors import InputError, Status
from sistercube.hydrology.models.definition import Definition, Parameter, read_bounds


class Model(Definition):
    """A model of your own, which works wherever the name of a built-in model does.

    Parameters
    ----------
    function
        Takes each input, as a NumPy array over time, and each parameter, as a number, by keyword.
        It returns one series as long as the inputs. It must be deterministic, and must not mind
        being given a record that ends early.
    bounds
        The lower and upper end of each parameter, or one value to fix it.
    inputs
        The record's variables that the function takes.
    name
        What the parameters and the sisters' fingerprint record. By default, the function's name.
    units
        The units of what the function returns, such as ``"mm"`` (per step). With them, discharge is
        converted as for a built-in model, and the function gets precipitation and pet in mm per
        step and temperature in °C. Without, it gets the record's numbers as they are, and must
        answer in the units of the observations.
    warmup
        The steps that its stores need to settle. By default a year, or none if time is undated.

    Examples
    --------
    >>> import xarray as xr, sistercube as sc
    >>> def runoff(precipitation, share):
    ...     return share * precipitation
    >>> model = sc.Model(runoff, bounds={"share": (0, 1)}, inputs=["precipitation"])
    >>> record = xr.Dataset({"precipitation": ("time", [4.0, 0.0, 2.0])})
    >>> sc.simulate(model, {"share": [0.25, 0.5]}, record).values
    array([[1. , 0. , 0.5],
           [2. , 0. , 1. ]])
    """

    def __init__(
        self,
        function: Callable[..., Any],
        bounds: Mapping[str, Any],
        inputs: Sequence[str],
        *,
        name: str | None = None,
        units: str | None = None,
        warmup: int | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"a Model takes a function first, not {function!r}")
        if not isinstance(bounds, Mapping) or not bounds or not inputs:
            raise InputError(
                "a Model needs at least one parameter and one input, as in "
                "bounds={'k': (0, 1)}, inputs=['precipitation']"
            )
        if units is not None and parse(units) is None:
            raise InputError(
                f"units={units!r} is not a known unit of discharge; give one like 'mm' or 'm3/s', "
                "or leave it out if the function answers in the units of the observations"
            )
        self.function, self.units = function, units
        named = getattr(function, "func", function)
        self.name = name or str(getattr(named, "__name__", type(named).__name__))
        self.inputs = (inputs,) if isinstance(inputs, str) else tuple(inputs)
        self.parameters = tuple(Parameter(n, read_bounds(n, b), n) for n, b in bounds.items())
        self.warmup = None if warmup is None else whole_number(warmup, "warmup=", 0)
        self._check_names()

    def _check_names(self) -> None:
        for name in self.names:
            if name in (*self.inputs, *METHOD_DIMS, REPETITION, "status", "message"):
                raise InputError(
                    f"the parameter {name!r} of {self.name} has the name of an input or of a "
                    "coordinate of the result; rename it"
                )
        try:
            accepted = signature(self.function)
        except (TypeError, ValueError):  # Compiled functions may not tell theirs.
            return
        try:
            accepted.bind(**dict.fromkeys((*self.inputs, *self.names)))
        except TypeError as error:
            raise InputError(
                f"{self.name}{accepted} cannot be called with the inputs {list(self.inputs)} and "
                f"the parameters {self.names} as keywords ({error}); make inputs= and bounds= "
                "name its arguments"
            ) from None

    def __repr__(self) -> str:
        bounds = {parameter.name: parameter.bounds for parameter in self.parameters}
        return f"Model({self.name}, bounds={bounds}, inputs={list(self.inputs)})"

    def run(
        self, values: np.ndarray, stores: np.ndarray, forcing: np.ndarray, flow: np.ndarray, at: int
    ) -> None:
        for index, own in enumerate(values.T):
            series = forcing if forcing.ndim == 2 else forcing[:, :, index]
            flow[index, at : at + len(forcing)] = self._call(own, series.T)

    def _call(self, values: np.ndarray, forcing: np.ndarray) -> np.ndarray:
        # Copies, since a function that changed its inputs would spoil the next sister's.
        inputs = {name: series.copy() for name, series in zip(self.inputs, forcing, strict=True)}
        try:
            answer = self.function(**inputs, **dict(zip(self.names, values.tolist(), strict=True)))
        except Exception as error:
            raise InputError(
                f"the model {self.name} raised {type(error).__name__}: {error}, for the parameter "
                f"set {self.describe(values)}; mend the function or narrow its bounds",
                Status.FAILED,
            ) from error
        try:
            flow: np.ndarray = np.ma.filled(np.ma.asarray(answer, float), np.nan)
            if flow.shape == forcing.shape[1:]:
                return flow
            found = "None" if answer is None else f"shape {flow.shape}"
        except (TypeError, ValueError):
            found = f"a {type(answer).__name__} that is no array of numbers"
        raise InputError(
            f"the model {self.name} returned {found} for the parameter set "
            f"{self.describe(values)}; it must return one value a step, shape {forcing.shape[1:]}",
            Status.FAILED,
        )
