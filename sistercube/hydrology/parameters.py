"""Parameter sets from anywhere, as one Dataset over `sister`; and their fingerprint."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sistercube.cube.names import SISTER, describe, listing, problem_dims
from sistercube.cube.seeds import key
from sistercube.errors import InputError
from sistercube.hydrology.models.definition import Definition
from sistercube.storage.versions import FORMAT_VERSION

# What PyMC, ArviZ and pandas call the dimensions that run over parameter sets.
_DRAW_DIMS = ("chain", "draw", "sample", "index")


def as_parameters(model: Definition, given: Any) -> xr.Dataset:
    """The model's parameters as floats over a labelled `sister`, checked if they are in memory."""
    dataset = _as_dataset(given)
    _check_origin(model, dataset)
    spelt = {str(name).lower(): name for name in dataset.data_vars}
    for name in model.names:
        if name not in dataset and spelt.get(name.lower()) not in (None, *model.names):
            dataset = dataset.rename({spelt[name.lower()]: name})
    missing = [name for name in model.names if name not in dataset.data_vars]
    if missing:
        raise InputError(
            f"the parameters lack {', '.join(missing)}, which {model.name} needs; they hold "
            f"{listing(dataset.data_vars, 10) or 'nothing'}. Rename or add them"
        )
    constants = [constant.name for constant in model.constants if constant.name in dataset]
    dataset = _over_sisters(dataset[[*model.names, *constants]])
    for parameter in model.parameters:
        array = dataset[parameter.name]
        if array.dtype.kind not in "fiu":
            raise InputError(f"the parameter {array.name} holds {array.dtype}; give numbers")
        if array.chunks is None:
            model.check_limits(f"the parameter {array.name}", array.values, parameter.limits)
            _check_finite(array)
    return dataset


def _as_dataset(given: Any) -> xr.Dataset:
    if not isinstance(given, xr.Dataset | pd.DataFrame) and hasattr(given, "posterior"):
        given = given.posterior  # ArviZ's InferenceData, or the DataTree that succeeds it.
    if isinstance(given, xr.DataTree):
        given = given.to_dataset()
    if isinstance(given, xr.Dataset):
        return given
    if isinstance(given, Mapping | pd.Series):
        try:
            columns = np.broadcast_arrays(*(np.atleast_1d(v) for v in dict(given).values()))
            given = pd.DataFrame(dict(zip(given.keys(), columns, strict=True)))
        except ValueError:
            raise InputError(
                "the parameters differ in length; give each one value, or one for every sister"
            ) from None
    if not isinstance(given, pd.DataFrame):
        raise InputError(
            f"the parameters must be a Dataset, a DataFrame or a mapping that names each one, not "
            f"{type(given).__name__}; sistercube.sample_parameters makes them"
        )
    if not given.columns.is_unique:
        repeated = listing(given.columns[given.columns.duplicated()])
        raise InputError(f"the parameters have more than one column {repeated}; keep one")
    if SISTER in given.columns:
        given = given.set_index(SISTER)
    elif given.index.nlevels > 1 or not given.index.is_unique:
        given = given.reset_index(drop=True)
    variables = {
        name: (SISTER, column.to_numpy()) for name, column in given.infer_objects().items()
    }
    return xr.Dataset(variables, {SISTER: given.index.to_numpy()})


def _check_origin(model: Definition, dataset: xr.Dataset) -> None:
    """Only our own files say which model they are for; others may use the attribute otherwise."""
    if "format_version" not in dataset.attrs:
        return
    if dataset.attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"the parameters have format version {dataset.attrs['format_version']}, and this "
            f"sistercube reads up to version {FORMAT_VERSION}; upgrade sistercube"
        )
    if dataset.attrs.get("model", model.name) != model.name:
        raise InputError(
            f"the parameters were drawn for {dataset.attrs['model']}, not for {model.name}; "
            "simulate that model, or delete attrs['model'] to use them all the same"
        )


def _over_sisters(dataset: xr.Dataset) -> xr.Dataset:
    draws = [dim for dim in _DRAW_DIMS if dim in dataset.dims]
    if SISTER not in dataset.dims and draws:
        along = [name for name, c in dataset.coords.items() if set(c.dims) & set(draws)]
        dataset = dataset.drop_vars(along).stack({SISTER: draws}, create_index=False)
    elif SISTER not in dataset.dims:
        dataset = dataset.expand_dims(SISTER)
    elif dataset.get_index(SISTER).nlevels > 1:
        dataset = dataset.reset_index(SISTER, drop=True)
    labels = dataset.get_index(SISTER)
    if not len(labels):
        raise InputError("there are no parameter sets; check how they were selected")
    if not labels.is_unique:
        raise InputError(
            f"sister {listing(labels[labels.duplicated()].unique())} is duplicated in the "
            "parameters; give each set its own label, or drop the coordinate"
        )
    if "time" in dataset.dims:
        raise InputError("the parameters have a 'time' dimension; give one value for each sister")
    return dataset if SISTER in dataset.indexes else dataset.assign_coords({SISTER: labels})


def _check_finite(array: xr.DataArray) -> None:
    """Among many problems, NaN is how one that failed looks."""
    wrong = np.isinf(array.values) if problem_dims(array) else ~np.isfinite(array.values)
    if wrong.any() and not np.any(array.coords.get("status", 0)):
        at = dict(zip(array.dims, np.argwhere(wrong)[0], strict=True))
        sister = f" for sister {array[SISTER].values[at[SISTER]]}" if SISTER in at else ""
        raise InputError(
            f"the parameter {array.name} is {float(array[at])}{sister}; drop that set or mend it"
        )


def fingerprint(model: Definition, parameters: xr.Dataset) -> xr.Variable:
    """A 48-bit hash of the model's name and each sister's values, which a float64 holds exactly."""
    values = [parameters[name].variable for name in sorted(model.names)]
    hashed = xr.apply_ufunc(
        partial(_hash, key(model.name)), *values, dask="parallelized", output_dtypes=[float]
    )
    hashed.attrs = describe("hash of the model's name and the sister's parameters")
    return hashed.set_dims({SISTER: parameters.sizes[SISTER], **hashed.sizes})


def _hash(start: int, *columns: np.ndarray) -> np.ndarray:
    """SplitMix64's finaliser over each value's bits. Stored fits rely on it: never change it."""
    state = np.full(np.broadcast_shapes((1,), *map(np.shape, columns)), start, np.uint64)
    for column in columns:
        # Both zeros are one number, and so are all NaNs.
        state ^= np.where(np.isnan(column), np.inf, np.asarray(column, float) + 0.0).view(np.uint64)
        state += np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            state = (state ^ (state >> np.uint64(shift))) * np.uint64(factor)
    return (state >> np.uint64(16)).astype(float).reshape(np.broadcast(*columns).shape)
