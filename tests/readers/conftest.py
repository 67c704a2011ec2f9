import warnings

import numpy as np
import pandas as pd
import pytest

import sistercube as sc


@pytest.fixture(autouse=True)
def _no_unexpected_warnings():
    with warnings.catch_warnings():
        for category in (sc.SistercubeWarning, RuntimeWarning):
            warnings.simplefilter("error", category, append=True)
        yield


@pytest.fixture
def write(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def write_file(content, name="river.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write_file


@pytest.fixture
def flow():
    """A synthetic, flashy hydrograph of 120 days."""
    rain = np.random.default_rng(0).exponential(4, 120)
    values = np.convolve(rain, [0.5, 0.3, 0.2])[:120].round(3) + 1
    return pd.Series(values, pd.date_range("2000-01-01", periods=120, name="date"))


@pytest.fixture
def table(write, flow):
    """Write columns as a CSV on the hydrograph's dates."""

    def write_table(name="river.csv", **columns):
        return write(pd.DataFrame(columns, index=flow.index).to_csv(), name)

    return write_table
