import pytest

from tests.method.forecasts.archives import archive, gauge, trained


@pytest.fixture(scope="package")
def observed():
    return gauge()


@pytest.fixture(scope="package")
def forecasts(observed):
    return archive(observed, spread=0.05, drift=0.3)


@pytest.fixture(scope="package")
def fit(forecasts, observed):
    return trained(forecasts, observed)
