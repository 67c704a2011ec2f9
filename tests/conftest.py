from pathlib import Path

import dask
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of reference material beside the checkout, which is read in place."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not all((folder / part).is_dir() for part in ("data/references", "data/as-found", "paper")):
        pytest.skip("the reference data is not in ../shared beside the checkout")
    return folder


@pytest.fixture
def no_compute():
    """A context in which any Dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("lazy input was computed")

    return lambda: dask.config.set(scheduler=refuse)
