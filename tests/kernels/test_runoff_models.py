import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sistercube.hydrology import resolve_model
from sistercube.kernels.gr2m import gr2m
from sistercube.kernels.gr4j import gr4j
from sistercube.kernels.lanes import LANE_BYTES
from sistercube.kernels.snow import cemaneige_gr4j, run_snow
from tests.hydrology.catchment import plain_gr2m, plain_gr4j, plain_snow


def lanes(values, dtype=float):
    count = LANE_BYTES // np.dtype(dtype).itemsize
    return np.repeat(np.array(values, dtype)[:, None], count, axis=1)


def run(kernel, parameters, forcing, stores, dtype=float):
    """The flow and the final stores of one parameter set."""
    forcing, stores = np.array(forcing, dtype)[:, :, None].copy(), lanes(stores, dtype)
    flow = lanes(np.zeros(forcing.shape[1]), dtype)
    kernel(lanes(parameters, dtype), forcing, stores, flow)
    return flow[:, -1], stores[:, -1]


def anywhere_in_the_box(model):
    ends = [parameter.bounds for parameter in resolve_model(model).parameters]
    return st.tuples(*(st.sampled_from(pair) | st.floats(*pair) for pair in ends))


@st.composite
def weather(draw):
    """Rain, evaporation and temperature, from desert to deluge."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    rain = rng.gamma(0.3, draw(st.sampled_from([0.01, 10, 300])), 300) * (rng.random(300) < 0.5)
    return rain, rng.uniform(0, draw(st.sampled_from([1, 12, 200])), 300), rng.normal(1, 8, 300)


def test_gr4j_matches_its_authors_spreadsheet(shared):
    table = pd.read_csv(shared / "data/references/gr4j_excel.csv")
    parameters = [320.1073092252238, 2.4208432970477185, 69.62761803187294, 1.389134466254451]
    flow, _ = run(gr4j, parameters, [table["prec"], table["etp"]], [0.6, 0.7])
    np.testing.assert_allclose(flow, table["qsim_excel"], rtol=0, atol=1e-6)


def test_gr2m_matches_airgr(shared):
    table = pd.read_csv(shared / "data/references/gr2m_airgr.csv")
    flow, _ = run(gr2m, [265.072, 1.007], [table["precipitation"], table["pet"]], [0.3, 0.5])
    np.testing.assert_allclose(flow[12:], table["simulated"][12:], rtol=0, atol=1e-6)


def test_cemaneige_matches_airgr(shared):
    table = pd.read_csv(shared / "data/references/cemaneige_airgr.csv")
    fall, warmth = (table[[name]].to_numpy(copy=True) for name in ("precipitation", "temperature"))
    stores, liquid = lanes([0, 0]), lanes(np.zeros(len(table)))
    run_snow(lanes([0.962, 2.249, 598.522172]), fall, warmth, stores, liquid)
    pack = np.cumsum(fall[:, 0] - liquid[:, 0])
    np.testing.assert_allclose(liquid[365:, 0], table["rain_and_melt"][365:], rtol=0, atol=1e-6)
    np.testing.assert_allclose(pack[365:], table["snow_pack"][365:], rtol=0, atol=1e-6)


@given(anywhere_in_the_box("cemaneige-gr4j"), weather())
def test_daily_models_follow_the_equations_and_stay_non_negative(parameters, forcing):
    rain, pet, warmth = forcing
    flow, stores = run(cemaneige_gr4j, [*parameters, 80], forcing, [0.3, 0.5, 0, 0])
    liquid = plain_snow(rain, warmth, *parameters[4:], 80)
    np.testing.assert_allclose(flow, plain_gr4j(liquid, pet, *parameters[:4]), rtol=0, atol=1e-6)
    assert (flow >= 0).all()
    assert 0 <= stores[0] <= 1
    assert 0 <= stores[1] <= 1
    assert stores[2] >= 0 >= stores[3]


@given(anywhere_in_the_box("gr2m"), weather())
def test_gr2m_follows_the_equations_and_stays_non_negative(parameters, forcing):
    flow, stores = run(gr2m, parameters, forcing[:2], [0.3, 0.5])
    np.testing.assert_allclose(flow, plain_gr2m(*forcing[:2], *parameters), rtol=0, atol=1e-6)
    assert (flow >= 0).all()
    assert ((stores >= 0) & (stores <= 1)).all()


@given(anywhere_in_the_box("cemaneige-gr4j"), weather())
def test_without_evaporation_or_exchange_the_daily_models_lose_no_water(parameters, forcing):
    x1, _, x3, x4, ctg, kf = parameters
    rain, _, warmth = forcing
    # A last month of dry frost empties the unit hydrographs. Percolation that enters them then is
    # still on its way at the end, so the stores are compared a month apart to bound it.
    rain[-32:], warmth[-32:] = 0, -10
    arguments = (cemaneige_gr4j, [x1, 0, x3, x4, ctg, kf, 80])
    flow, stores = run(*arguments, [rain, 0 * rain, warmth], [0.3, 0.5, 0, 0])
    _, earlier = run(*arguments, [rain[:-31], 0 * rain[:-31], warmth[:-31]], [0.3, 0.5, 0, 0])
    stored = (stores[0] - 0.3) * x1 + (stores[1] - 0.5) * x3 + stores[2]
    on_its_way = rain.sum() - flow.sum() - stored
    assert -1e-8 <= on_its_way <= (earlier[0] - stores[0]) * x1 + 1e-8


@given(anywhere_in_the_box("gr4j"), weather())
def test_gr4j_loses_no_more_than_the_potential_evaporation(parameters, forcing):
    (x1, _, x3, _), (rain, pet, _) = parameters, forcing
    flow, stores = run(gr4j, [x1, 0, x3, 0.5], [rain, pet], [0.3, 0.5])
    lost = rain.sum() - flow.sum() - (stores[0] - 0.3) * x1 - (stores[1] - 0.5) * x3
    assert np.minimum(rain, pet).sum() - 1e-8 <= lost <= pet.sum() + 1e-8


@given(anywhere_in_the_box("gr2m"), weather())
def test_without_evaporation_or_exchange_gr2m_loses_no_water(parameters, forcing):
    x1, rain = parameters[0], forcing[0]
    flow, stores = run(gr2m, [x1, 1], [rain, 0 * rain], [0.3, 0.5])
    stored = (stores[0] - 0.3) * x1 + (stores[1] - 0.5) * 60
    assert flow.sum() + stored == pytest.approx(rain.sum(), abs=1e-8)


@given(anywhere_in_the_box("gr4j"), weather())
def test_single_precision_is_close_enough_to_calibrate_with(parameters, forcing):
    x1, x2, x3, x4 = parameters
    parameters = [x1, np.clip(x2, -x3 / 2, x3 / 2), x3, x4]  # Beyond, routing itself is chaotic.
    single, _ = run(gr4j, parameters, forcing[:2], [0.3, 0.5], np.float32)
    exact = plain_gr4j(*forcing[:2], *parameters)
    assert np.abs(single - exact).max() <= 1e-4 * exact.max() + 1e-6
