import numpy as np
import pytest

import sistercube as sc
from sistercube.readers import understand

NAMES = {
    "observed": [
        "Q",
        "Qobs",
        "OBS",
        "q_obs_m3s",
        "Streamflow (cfs)",
        "Débit",
        "ObservedFlow",
        "Qls",
    ],
    "precipitation": ["P", "prcp(mm/day)", "Rainfall", "total_precipitation_sum", "RR", "P_mm"],
    "pet": ["PET", "ETP", "E", "ET0", "potential_evaporation_sum", "Evap [mm]"],
    "temperature": ["T", "tmean", "TAVG", "temperature_2m_mean", "Temp (°C)", "2m_temp_mean"],
    "sister_prediction": [
        "sim",
        "Qsim",
        "run_1",
        "member 07",
        "Q_mod",
        "simulated flow",
        "model_e",
        "QObs(mm_d)_sim",
    ],
}
NEITHER = [
    *("Q_flag", "quality", "sim_flag", "row", "No", "swe_sim", "water_temperature", "P (mg/l)"),
    *(
        "baseflow",
        "dewpoint_temperature_2m_mean",
        "aet",
        "q0.025",
        "stage",
        "p_value",
        "mean_sister",
    ),
]


@pytest.mark.parametrize(("role", "name"), [(r, n) for r, names in NAMES.items() for n in names])
def test_usual_names_get_their_role(table, flow, role, name):
    river = sc.read(table(**{name: flow}))
    assert list(river) == [role]
    np.testing.assert_allclose(river[role].squeeze(), flow)


def test_flags_counts_and_other_quantities_get_none(table, flow):
    others = dict.fromkeys(NEITHER, flow) | {"row": range(120), "run": 1}
    river = sc.read(table(observed=flow, sim_1=flow, **others))
    assert list(river) == ["observed", "sister_prediction"]
    assert river["sister"].values.tolist() == ["sim_1"]


def test_a_family_is_taken_for_sisters_only_if_it_resembles_the_observations(table, flow):
    river = sc.read(table(Q=flow, P=1, seed_05=flow * 1.1, seed_48=flow * 0.9))
    assert river["sister"].values.tolist() == ["seed_05", "seed_48"]
    noise = np.random.default_rng(1).uniform(1, 9, (2, 120))
    for columns in (
        {"x1": noise[0], "x2": noise[1]},
        {"hbv": flow, "sacramento": flow},
        {"P1": flow, "P2": flow},
    ):
        assert "sister_prediction" not in sc.read(table(Q=flow, **columns))
    path = table(Q=flow, hbv=flow, sacramento=flow, P=1, flag=0)
    assert "--column sister=" in sc.read(path).attrs["hint"]
    for pattern in ("*", "hbv,sacramento", ["HBV", 4]):
        river = sc.read(path, columns={"sister": pattern})
        assert river["sister"].values.tolist() == ["hbv", "sacramento"]
        assert "observed" in river


@pytest.mark.parametrize(
    ("role", "names"), [("observed", ("Q", "discharge")), ("pet", ("pet_oudin", "pet_penman"))]
)
def test_two_columns_that_could_be_meant_are_asked_about(table, flow, role, names):
    path = table(**{names[0]: flow, names[1]: 2 * flow, "P": 1})
    with pytest.raises(sc.InputError, match=f"{names[0]}, {names[1]}.*--column {role}="):
        sc.read(path)
    np.testing.assert_allclose(sc.read(path, columns={role: names[1]})[role], 2 * flow)
    assert role not in sc.read(path, columns={role: None})


def test_an_unclear_file_is_described_all_the_same(table):
    with pytest.raises(sc.InputError) as caught:
        understand(table(**{"a (l/s)": range(5, 125), "b": "x"}))
    overview = caught.value.__notes__[0]
    for fact in ("2000-01-01 to 2000-04-29, step 1 day", "2 a (l/s): l s-1; 5 to 124", "3 b: text"):
        assert fact in overview


def test_one_discharge_in_two_units_is_one_series(table, flow):
    columns = {"Q (m3/s)": 5 * flow, "Q (mm/d)": flow, "Qsim (m3/s)": 5 * flow, "Qsim (mm/d)": flow}
    river = sc.read(table(**columns))
    np.testing.assert_allclose(river["observed"], flow)
    np.testing.assert_allclose(river["sister_prediction"], [flow])


def test_specific_discharge_and_volume_are_twins_without_stated_units(table, flow):
    river = sc.read(table(discharge_vol_sim_hbv=5 * flow, discharge_spec_sim_hbv=flow))
    np.testing.assert_allclose(river["sister_prediction"], [flow])


def test_a_doubtful_simulation_is_not_dropped_in_silence(table, flow):
    path = table(obs=flow, sim_1=flow, sim_base=flow, sim_flag=0)
    with pytest.warns(sc.SistercubeWarning, match="sim_base seem.*--column sister="):
        assert sc.read(path).sizes["sister"] == 1
    river = sc.read(path, columns={"sister": "sim_*"})
    assert river["sister"].values.tolist() == ["sim_1", "sim_base"]


def test_temperatures_without_a_unit_that_cannot_be_celsius(table):
    with pytest.warns(sc.SistercubeWarning, match="taken for K"):
        np.testing.assert_allclose(sc.read(table(T=283.15))["temperature"], 10)
    with pytest.warns(sc.SistercubeWarning, match="--units temperature=degF"):
        sc.read(table(T=77))


def test_forcing_is_put_together_and_converted(table):
    columns = {"rain [kg m-2 s-1]": 1 / 86400, "snow [mm]": 2, "Tmin (F)": 32, "Tmax (K)": 283.15}
    river = sc.read(table(**columns, **{"pet (in)": 0.1})).isel(time=0)
    np.testing.assert_allclose(
        [river["precipitation"], river["temperature"], river["pet"]], [3, 5, 2.54]
    )
    assert [array.attrs["units"] for array in river.values()] == ["mm d-1", "mm d-1", "degC"]


def test_monthly_rates_become_monthly_totals(write):
    river = sc.read(write("month,P (mm/d),Q (mm)\n2000-01,1,5\n2000-02,1,6\n"))
    assert river["precipitation"].values.tolist() == [31, 29]
    assert river["observed"].attrs["units"] == "mm month-1"


def test_sisters_are_converted_to_the_unit_of_the_observations(table, flow):
    path = table(**{"obs (l/s)": 1000 * flow, "sim_a (m3/s)": flow, "sim_b (mm/d)": flow / 10})
    with pytest.raises(sc.InputError, match="--area"):
        sc.read(path)
    sisters = sc.read(path, area=864)["sister_prediction"]
    np.testing.assert_allclose(sisters, [1000 * flow] * 2)
    assert sisters.attrs["units"] == "l s-1"


def test_an_area_makes_a_discharge_without_unit_cubic_metres(table, flow):
    assert "units" not in sc.read(table(Q=flow))["observed"].attrs
    with pytest.warns(sc.SistercubeWarning, match="taken to be m3/s"):
        assert sc.read(table(Q=flow), area=10)["observed"].attrs["units"] == "m3 s-1"
    river = sc.read(table(Q=flow), area=10, units={"observed": "mm"})
    assert (river["observed"].attrs["units"], river["area"]) == ("mm d-1", 10)


def test_extra_columns_are_kept_on_request(table, flow):
    river = sc.read(table(Q=flow, SWE=2 * flow), columns={"snow_pack": "swe"})
    np.testing.assert_allclose(river["snow_pack"], 2 * flow)


def test_a_shift_or_a_scale_between_sisters_and_observations_warns(table, flow):
    with pytest.warns(sc.SistercubeWarning, match="one step later.*--stamp end"):
        sc.read(table(obs=flow, sim=flow.shift(1)))
    with pytest.warns(sc.SistercubeWarning, match="1e.03 times.*--units"):
        sc.read(table(obs=flow, sim=flow * 1000))


def test_the_account_tells_columns_units_period_and_gaps(table, flow):
    gappy = flow.mask(flow.index.day == 10, -999)
    reading = understand(table(**{"Q (l/s)": gappy, "Q_flag": 1, "wetness": 0.5}))
    assert "2000-01-01 to 2000-04-29, 120 steps of 1 day" in reading.summary()
    assert "observed [l s-1] from Q (l/s)" in reading.summary()
    for fact in ("-999 marks 4", "4 missing in 4 gaps, the first at 2000-01-10", "count): Q_flag"):
        assert fact in reading.details()
