import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sistercube.hydrology import resolve_model
from sistercube.kernels.lanes import new_table
from sistercube.kernels.runoff.gr4j import gr4j
from sistercube.kernels.runoff.sampler import BLOCK
from tests.hydrology.catchment import plain_gr2m, plain_gr4j, plain_snow


def run(model, parameters, forcing, stores):
    """The flow, and the final stores and memory, of one parameter set."""
    model, values = resolve_model(model), np.array(parameters, float)[:, None]
    levels, flow = model.initial_stores(parameters)[:, None], np.empty((1, len(forcing[0])))
    levels[: len(stores), 0] = stores
    model.run(values, levels, np.column_stack(forcing), flow, 0)
    return flow[0], levels[:, 0]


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
    flow, _ = run("gr4j", parameters, [table["prec"], table["etp"]], [0.6, 0.7])
    np.testing.assert_allclose(flow, table["qsim_excel"], rtol=0, atol=1e-6)


def test_gr2m_matches_airgr(shared):
    table = pd.read_csv(shared / "data/references/gr2m_airgr.csv")
    flow, _ = run("gr2m", [265.072, 1.007], [table["precipitation"], table["pet"]], [0.3, 0.5])
    np.testing.assert_allclose(flow[12:], table["simulated"][12:], rtol=0, atol=1e-6)


def test_cemaneige_matches_airgr(shared):
    table = pd.read_csv(shared / "data/references/cemaneige_airgr.csv")
    fall, warmth, none = table["precipitation"], table["temperature"], np.zeros(len(table))
    parameters = [300, 0, 80, 2]
    flow, stores = run(
        "cemaneige-gr4j", [*parameters, 0.962, 2.249, 598.522172], [fall, none, warmth], [0.3, 0.5]
    )
    # airGR gives no melt for its year of warm-up, which the plain equations stand in for.
    liquid = table["rain_and_melt"].to_numpy(copy=True)
    liquid[:365] = plain_snow(fall[:365], warmth[:365], 0.962, 2.249, 598.522172)
    np.testing.assert_allclose(flow, plain_gr4j(liquid, none, *parameters), rtol=0, atol=1e-6)
    assert stores[2] == pytest.approx(table["snow_pack"].iloc[-1], abs=1e-6)


@given(anywhere_in_the_box("cemaneige-gr4j"), weather())
def test_daily_models_follow_the_equations_and_stay_non_negative(parameters, forcing):
    rain, pet, warmth = forcing
    flow, stores = run("cemaneige-gr4j", [*parameters, 80], forcing, [0.3, 0.5, 0, 0])
    liquid = plain_snow(rain, warmth, *parameters[4:], 80)
    np.testing.assert_allclose(flow, plain_gr4j(liquid, pet, *parameters[:4]), rtol=0, atol=1e-6)
    assert (flow >= 0).all()
    assert 0 <= stores[0] <= 1
    assert 0 <= stores[1] <= 1
    assert stores[2] >= 0 >= stores[3]


@given(anywhere_in_the_box("gr2m"), weather())
def test_gr2m_follows_the_equations_and_stays_non_negative(parameters, forcing):
    flow, stores = run("gr2m", parameters, forcing[:2], [0.3, 0.5])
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
    arguments = ("cemaneige-gr4j", [x1, 0, x3, x4, ctg, kf, 80])
    flow, stores = run(*arguments, [rain, 0 * rain, warmth], [0.3, 0.5, 0, 0])
    _, earlier = run(*arguments, [rain[:-31], 0 * rain[:-31], warmth[:-31]], [0.3, 0.5, 0, 0])
    stored = (stores[0] - 0.3) * x1 + (stores[1] - 0.5) * x3 + stores[2]
    on_its_way = rain.sum() - flow.sum() - stored
    assert -1e-8 <= on_its_way <= (earlier[0] - stores[0]) * x1 + 1e-8


@given(anywhere_in_the_box("gr4j"), weather())
def test_gr4j_loses_no_more_than_the_potential_evaporation(parameters, forcing):
    (x1, _, x3, _), (rain, pet, _) = parameters, forcing
    flow, stores = run("gr4j", [x1, 0, x3, 0.5], [rain, pet], [0.3, 0.5])
    lost = rain.sum() - flow.sum() - (stores[0] - 0.3) * x1 - (stores[1] - 0.5) * x3
    assert np.minimum(rain, pet).sum() - 1e-8 <= lost <= pet.sum() + 1e-8


@given(anywhere_in_the_box("gr2m"), weather())
def test_without_evaporation_or_exchange_gr2m_loses_no_water(parameters, forcing):
    x1, rain = parameters[0], forcing[0]
    flow, stores = run("gr2m", [x1, 1], [rain, 0 * rain], [0.3, 0.5])
    stored = (stores[0] - 0.3) * x1 + (stores[1] - 0.5) * 60
    assert flow.sum() + stored == pytest.approx(rain.sum(), abs=1e-8)


@given(anywhere_in_the_box("gr4j"), weather())
def test_single_precision_is_close_enough_to_calibrate_with(parameters, forcing):
    x1, x2, x3, x4 = parameters
    parameters = [x1, np.clip(x2, -x3 / 2, x3 / 2), x3, x4]  # Beyond, routing itself is chaotic.
    values = np.array([*parameters, 0.3, 0.5, *[0] * 31], np.float32)[:, None].repeat(BLOCK, axis=1)
    block, work = new_table(300, np.float32), new_table(300 + 3 * 33, np.float32)
    gr4j(values[:4], np.column_stack(forcing[:2]).astype(np.float32), values[4:], block, work)
    single = block[:, -1]
    exact = plain_gr4j(*forcing[:2], *parameters)
    assert np.abs(single - exact).max() <= 1e-4 * exact.max() + 1e-6
