"""Random draws that depend on the seed and on labels, never on chunks or positions.

Station labels are left out of the key on purpose: a station then gives the same numbers alone,
labelled or not, as it does among others.
"""

import hashlib
from typing import Any

import numpy as np
import xarray as xr

from sistercube.cube.checks import whole_number
from sistercube.cube.names import REPETITION


def checked_seed(seed: Any) -> int:
    """The seed as a plain integer."""
    return whole_number(seed, "seed= (--seed)", 0)


def key(*labels: Any) -> int:
    """A 63-bit number that stands for the labels in every process and release."""
    text = "\x1f".join(str(np.asarray(label).item()) for label in labels)
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little") >> 1


def generator(seed: int, *labels: Any) -> np.random.Generator:
    """The stream for a seed and labels, as in ``generator(seed, "posterior", repetition)``."""
    return np.random.default_rng([seed, key(*labels)])


def repetition_labels(*cubes: xr.DataArray | xr.Dataset) -> xr.DataArray:
    """Each problem's `repetition` label, as an input for `map_problems`; 0 where there is none."""
    for cube in cubes:
        if REPETITION in cube.dims or REPETITION in cube.coords:
            return cube[REPETITION].reset_coords(drop=True)
    return xr.DataArray(0)
