"""Other people's files, read in place, against a plain reading of each."""

from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import sistercube as sc


@pytest.fixture
def found(shared):
    return shared / "data" / "as-found"


def check(river, first, **expected):
    assert set(river) == set(expected)
    assert river.get_index("time")[0] == pd.Timestamp(first)
    for name, values in expected.items():
        assert_allclose(river[name].squeeze(), values, rtol=1e-13, atol=1e-13)


@pytest.mark.parametrize("name", ["01048000", "01060000", "01608500"])
def test_mopex(found, name):
    path = found / f"{name}.dly"
    rain, pet, flow, high, low = np.genfromtxt(path, delimiter=[8] + [10] * 5)[:, 1:].T
    columns = {"precipitation": rain, "observed": flow, "temperature": (high + low) / 2}
    columns |= {} if name == "01060000" else {"pet": pet}
    check(
        sc.read(path),
        "1948-01-01",
        **{k: np.where(v == -99, np.nan, v) for k, v in columns.items()},
    )


@pytest.mark.parametrize("name", ["01031500_05", "13331500_05"])
def test_camels_model_output(found, name):
    path = found / f"{name}_model_output.txt"
    plain = pd.read_csv(path, sep=r"\s+", na_values=[-999])
    check(
        sc.read(path),
        "1980-10-01",
        observed=plain.OBS_RUN,
        sister_prediction=plain.MOD_RUN,
        precipitation=plain.PRCP,
        pet=plain.PET,
        temperature=plain.TAIR,
    )


def test_camels_seeds_are_the_sisters_of_the_clean_table(found, shared):
    river, clean = (
        sc.read(found / "13331500_*_model_output.txt"),
        sc.read(shared / "data/sisters/minam.csv"),
    )
    assert_allclose(river["sister_prediction"], clean["sister_prediction"], atol=1e-4)
    assert_allclose(river["observed"], clean["observed"], atol=1e-4)


def test_camels_streamflow_and_forcing(found):
    path = found / "13331500_streamflow_qc.txt"
    river = sc.read(path)
    check(river, "1980-01-01", observed=np.loadtxt(path, usecols=4))
    assert river["observed"].attrs["units"] == "ft3 s-1"
    path = found / "01031500_lump_cida_forcing_leap.txt"
    river, plain = sc.read(path), np.loadtxt(path, skiprows=4)
    check(river, "1980-01-01", precipitation=plain[:, 5], temperature=plain[:, 8:10].mean(1))
    assert_allclose([river["latitude"], river["area"]], [45.06, 771.486538])


def test_camels_ch(found):
    paths = [found / f"CAMELS_CH_{kind}_based_2034.csv" for kind in ("obs", "sim")]
    measured, modelled = map(pd.read_csv, paths)
    check(
        sc.read(paths),
        "1981-01-01",
        observed=measured["discharge_spec(mm/d)"],
        sister_prediction=modelled["discharge_spec_sim(mm/d)"],
        precipitation=measured["precipitation(mm/d)"],
        temperature=measured["temperature_mean(degC)"],
        pet=modelled["pet_sim(mm/d)"],
    )


def test_arno_and_mhm(found):
    plain = pd.read_csv(found / "arno.csv")
    check(
        sc.read(found / "arno.csv"), "1992-01-01", observed=plain.obs, sister_prediction=plain.sim
    )
    path = found / "mhm_daily_discharge.out"
    plain = np.loadtxt(path, skiprows=1)
    check(sc.read(path), "1990-07-01", observed=plain[:, 4], sister_prediction=plain[:, 5])


@pytest.mark.filterwarnings("ignore:.*-1.2345, 1,697 times")
def test_raven_and_its_input(found):
    model, meteo = found / "raven_Hydrographs.nc", found / "salmon_meteo_daily.nc"
    plain, run = xr.load_dataset(meteo), xr.load_dataset(model)
    flow = plain.qobs.where(plain.qobs >= 0)
    check(
        sc.read(meteo),
        "1954-01-01",
        observed=flow,
        precipitation=plain.rain + plain.snow,
        pet=plain.pet,
        temperature=(plain.tmin + plain.tmax) / 2,
    )
    with pytest.warns(sc.SistercubeWarning) as caught:
        sc.read(model, observed=meteo)
    assert any("--stamp end" in str(warning.message) for warning in caught)
    river = sc.read(model, observed=meteo, stamp="end").sel(time="2000-06-01")
    assert river["sister_prediction"].item() == run.q_sim.sel(time="2000-06-02").item()
    assert river["observed"].item() == run.q_obs.sel(time="2000-06-02").item()


def test_lisflood(found):
    river = sc.read(found / "lisflood_dis.nc")
    assert river["sister_prediction"].chunks is not None
    check(river, "2016-01-02", sister_prediction=xr.load_dataset(found / "lisflood_dis.nc").dis)


def test_the_forty_rivers(shared):
    rivers = sc.read(shared / "data/rivers/*.csv", stations=shared / "data/rivers.csv")
    assert rivers.sizes["station"] == 40
    plain = pd.read_csv(shared / "data/rivers/K134181001.csv", index_col=0)
    one = rivers.sel(station="K134181001", time=slice("1999", None))
    check(one, "1999-01-01", **dict(plain.items()))
    assert one["train"] == "2006:2012"


def test_the_examples_of_spotpy():
    if (spec := find_spec("spotpy")) is None:
        pytest.skip("spotpy is not installed")
    examples = Path(spec.origin).parent / "examples"
    path = examples / "cmf_data/fulda_climate.csv"
    plain, river = pd.read_csv(path, comment="#"), sc.read(path)
    check(river, "1979-01-01", observed=plain.Q, precipitation=plain.Prec, temperature=plain.tmean)
    assert river["observed"].attrs["units"] == "m3 s-1"
    path = examples / "hymod_python/hymod_input.csv"
    (rain, pet, flow), river = pd.read_csv(path, sep=";", index_col=0).T.values, sc.read(path)
    check(river, "2012-01-01", observed=flow, precipitation=rain, pet=pet)
    assert river["observed"].attrs["units"] == "l s-1"
