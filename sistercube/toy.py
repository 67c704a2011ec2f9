"""The paper's synthetic datasets: pairs of a predictor and a response, drawn independently."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from sistercube.cube.checks import one_of, whole_number
from sistercube.cube.names import REPETITION, TIME, describe
from sistercube.cube.problems import Output, map_problems
from sistercube.cube.seeds import checked_seed, generator
from sistercube.errors import InputError

__all__ = ["dataset"]


@dataclass(frozen=True)
class _Population:
    """A row of the paper's table 1: the polynomial f, and the noise's deviation given f."""

    coefficients: tuple[float, ...]
    deviation: Callable[[np.ndarray], np.ndarray | float]


_POPULATIONS = {
    "1": _Population((5, 2), lambda f: 3.0),
    "2": _Population((5, 2), lambda f: (0.2 * f) ** 2),
    "2 as printed": _Population((5, 2), lambda f: 0.2 * np.abs(f)),
    "3": _Population((5, 2, 1), lambda f: 1.0),
    "noninformative": _Population((0,), lambda f: 1.0),
}
_NAMES = ("1", "2", "3", "noninformative")
_REPETITIONS_PER_TASK = 64


def dataset(
    name: int | str,
    *,
    length: int = 12000,
    repetitions: int | None = None,
    seed: int = 0,
    reading: str = "tables",
) -> xr.Dataset:
    """Draw one of the paper's toy datasets, y = f(x) + u, with x standard normal and u normal.

    Parameters
    ----------
    name
        1: f = 5 + 2x, and u has the standard deviation 3. 2: the same f, and noise that grows with
        it. 3: f = 5 + 2x + x², deviation 1. ``"noninformative"``: f = 0, deviation 1.
    length
        The number of steps. `time` counts them from 1, as the paper does.
    repetitions
        Draw this many independent datasets, along `repetition`.
    seed
        With the repetition's label, it fixes the draw: a shorter dataset, or one with fewer
        repetitions, is the start of a longer one.
    reading
        Of dataset 2. ``"tables"`` gives u the deviation (0.2 f)², which reproduces the paper's
        results; ``"printed"`` gives it 0.2 f, as its table 1 says.

    Returns
    -------
    xarray.Dataset
        `predictor` (x), `observed` (y) and `expected` (f) over (time[, repetition]), without
        units. It is lazy if it has repetitions.

    Examples
    --------
    >>> import sistercube as sc
    >>> data = sc.toy.dataset(1)
    >>> round(float((data["observed"] - data["expected"]).std()))
    3
    >>> dict(sc.toy.dataset("noninformative", length=300, repetitions=500).sizes)
    {'time': 300, 'repetition': 500}
    """
    if str(name) not in _NAMES:
        raise InputError(f"toy dataset {name!r} is unknown; choose 1, 2, 3 or 'noninformative'")
    printed = one_of(reading, "reading=", ("tables", "printed")) == "printed"
    length, seed = whole_number(length, "length=", 1), checked_seed(seed)
    labels = xr.DataArray(0)
    if repetitions is not None:
        count = whole_number(repetitions, "repetitions=", 1)
        labels = xr.DataArray(np.arange(count), coords={REPETITION: np.arange(count)})
    described = {
        "predictor": "synthetic predictor",
        "observed": "synthetic response",
        "expected": "mean of the response, given the predictor",
    }
    data = map_problems(
        partial(_draw, name=str(name), printed=printed, length=length, seed=seed),
        {"repetition": labels},
        dict.fromkeys(described, Output({TIME: length})),
        problems=[str(dim) for dim in labels.dims],
        lazy=repetitions is not None,
        problems_per_task=_REPETITIONS_PER_TASK,
        coords={TIME: np.arange(1, length + 1)},
    ).drop_vars("status")
    for variable, long_name in described.items():
        data.variables[variable].attrs = describe(long_name)
    data.attrs = {"title": f"synthetic toy dataset {name}", "seed": seed, "reading": reading}
    return data


def _draw(repetition: int, name: str, printed: bool, length: int, seed: int) -> dict:
    population = _POPULATIONS["2 as printed" if printed and name == "2" else name]
    predictor, noise = generator(seed, "toy", name, repetition).standard_normal((length, 2)).T
    expected = np.polynomial.polynomial.polyval(predictor, population.coefficients)
    observed = expected + population.deviation(expected) * noise
    return {"predictor": predictor, "observed": observed, "expected": expected}
