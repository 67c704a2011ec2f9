import pytest

import sistercube as sc
from tests.samples import PERIODS, QUICK, stations


@pytest.fixture(scope="session")
def record():
    return sc.synthetic_river(years=7)


@pytest.fixture(scope="session")
def three_stations():
    return stations()


@pytest.fixture(scope="session")
def result(record):
    return sc.run(record, **QUICK, **PERIODS)
