"""The script that builds the benchmarks' data, on made-up files in the sources' layouts."""

import importlib
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import boxcox

BENCHMARKS = Path(__file__).resolve().parents[2] / "benchmarks"
STUDY = """
rivers = [{group = "usa-dry", calibrate = "1960", train = "1961", predict = "1962", gauges = "%s"}]
usa = {years = ["1960", "1999"], gauges = "%s"}
switzerland = {years = ["1991", "2020"], gauges = "2034"}
korea = {months = ["2011-01", "2011-02"]}
"""


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Write files among the downloads, build a set, and give the data folder."""
    monkeypatch.syspath_prepend(BENCHMARKS)
    script = importlib.import_module("build_data")

    def build(name, files, *, downloads=tmp_path / "downloads", gauge="00000007", status=0):
        for place, content in files.items():
            (downloads / place).parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, str):
                (downloads / place).write_text(content, encoding="latin-1")
            else:
                content.to_netcdf(downloads / place)
        (tmp_path / "study.toml").write_text(STUDY % (gauge, gauge))
        flags = ["--data", tmp_path / "data", "--study", tmp_path / "study.toml"]
        assert script.main([str(word) for word in (downloads, name, *flags)]) == status
        return tmp_path / "data"

    return build


def test_the_study_has_forty_rivers_and_two_regions():
    study = tomllib.loads((BENCHMARKS / "study.toml").read_text(encoding="utf-8"))
    assert len({gauge for group in study["rivers"] for gauge in group["gauges"].split()}) == 40
    assert [len(study[name]["gauges"].split()) for name in ("switzerland", "usa")] == [195, 164]


def test_mopex_gives_a_region_with_attributes(build):
    files = {
        "daily/00000007.dly": "19591231    9.0000    9.0000    9.0000    9.0000    9.0000\n"
        "1960 1 1    1.0000    2.0000  -99.0000    7.0000   -3.0000\n",
        "allrfc438.gls": "00000007  -70.5000   44.2500     100.   3.00  12   4.00 1.0000\n",
        "HYD_PROP.438": "00000007  0.400  0.200  0.100  4.000  0.150  0.800E-05\n",
        "IGBPTABP.438": "00000007 " + " ".join(f"{k / 100}" for k in range(1, 18)) + "\n",
    }
    gauge = xr.load_dataset(build("usa", files) / "regions/usa.nc").sel(station="00000007")
    names = ["precipitation", "pet", "temperature", "observed", "area", "conductivity", "forest"]
    values = [gauge[name].item() for name in names]
    np.testing.assert_allclose(values, [1, 2, 2, np.nan, 259, 8e-6, 0.15])


def test_camels_ch_gives_the_models_own_forcing(build):
    files = {
        "CAMELS_CH_obs_based_2034.csv": "date,discharge_spec(mm/d),precipitation(mm/d)\n"
        "1991-01-01,1,9\n",
        "CAMELS_CH_sim_based_2034.csv": "date,discharge_spec_sim(mm/d),precipitation_sim(mm/d),"
        "temperature_sim(degC),pet_sim(mm/d)\n1991-01-01,2,3,4,5\n",
        "CAMELS_CH_topographic_attributes.csv": "#\ngauge_id,name,gauge_lon,gauge_lat,area,"
        "elev_mean,slope_mean\n2034,Rhône,7,46,400,700,6\n",
        "CAMELS_CH_landcover_attributes.csv": "#\ngauge_id,dwood_perc,mixed_wood_perc,ewood_perc,"
        "inwater_perc,ice_perc\n2034,1,10,20,2,0\n",
        "CAMELS_CH_humaninfluence_attributes.csv": "#\ngauge_id,num_reservoir\n2034,8\n",
    }
    region = xr.load_dataset(build("switzerland", files) / "regions/switzerland.nc")
    names = ["observed", "simulated", "precipitation", "temperature", "pet", "forest", "latitude"]
    assert [region[name].item() for name in names] == [1, 2, 3, 4, 5, 31, 46]


def test_folsoms_totals_become_daily_flows(build):
    files = {
        "data/Box_Cox_trans_lambda.csv": "n_day,fitted_lambda\n1,-0.2\n2,-0.1\n",
        "data/Folsom_observed_operations.csv": "date,netinflow-mcm\n11/2/2018,0.864\n",
    }
    for days, power, total in ((1, -0.2, 1), (2, -0.1, 4)):
        name, value = f"FOL_Box_Cox_{days}_total.csv", boxcox(total, power)
        files[f"a_before19/{name}"] = f"date,obs,FOLC1,FOLC2\n20181101,0,{value},{value}\n"
        files[f"a_after19/{name}"] = f"date,obs,FOLC1\n20191101,0,{value}\n"
    archive = xr.load_dataset(build("folsom", files) / "forecasts/folsom.nc", decode_timedelta=True)
    flows = [14.2764, 3 * 14.2764]  # An acre-foot is 1233.48 m³.
    np.testing.assert_allclose(archive["forecast"], [[flows] * 2, [flows, [np.nan] * 2]], rtol=1e-5)
    assert archive["observed"].sel(time="2018-11-02") == pytest.approx(10)


def test_glofas_is_observed_at_valid_times(build):
    days, steps = pd.date_range("2000-01-01", periods=2), pd.to_timedelta([1, 2, 5], unit="D")
    flow = np.arange(12.0).reshape(2, 2, 3)
    files = {
        "GloFAS-v2.2_river_discharge_reforecast_G0518.nc": xr.Dataset(
            {"dis24": (("time", "number", "step"), flow)}, {"time": days, "step": steps}
        ),
        "GloFAS-ERA5_v2.1_river_discharge_reanalysis_G0518.nc": xr.Dataset(
            {"dis24": ("time", [7, 8])}, {"time": days, "valid_time": ("time", days + steps[0])}
        ),
    }
    archive = xr.load_dataset(build("glofas", files) / "forecasts/glofas.nc", decode_timedelta=True)
    assert archive["forecast"].sel(member=1, issue_time=days[0], lead_time=steps[2]) == 5
    assert archive["observed"].sel(time=days[1]) == 7


def test_korea_is_issued_the_day_before_each_month(build):
    folder = "South Korea/data/4. ESP/in/leadtime_6"
    files = {
        f"{folder}/I_fore_2011_1.csv": "Date,1966,1967\n01/01/2011,0.864,1.728\n02/01/2011,0,0\n",
        f"{folder}/I_fore_2011_2.csv": "Date,1966,1967\n01/02/2011,2.592,3.456\n",
        "South Korea/data/observed_data.csv": "Date,Storage,Inflow\n2011-01-02,900,0.0864\n",
    }
    archive = xr.load_dataset(build("korea", files) / "forecasts/korea.nc", decode_timedelta=True)
    np.testing.assert_allclose(archive["forecast"].sel(issue_time="2011-01-31"), [[30], [40]])
    assert archive["observed"].sel(time="2011-01-02") == pytest.approx(1)


@pytest.mark.parametrize(
    ("places", "words"), [((), "no 00000007.dly"), (("a", "b"), "move one away")]
)
def test_an_absent_or_doubled_file_is_named_and_nothing_is_written(build, capsys, places, words):
    data = build("rivers", {f"{place}/00000007.dly": "" for place in places}, status=1)
    assert words in capsys.readouterr().err
    assert not data.exists()


@pytest.mark.parametrize(
    ("name", "file"), [("rivers", "rivers/01608500.csv"), ("minam", "sisters/minam.csv")]
)
def test_original_files_give_the_tables_of_the_benchmarks(build, shared, name, file):
    data = build(name, {}, downloads=shared / "data/as-found", gauge="01608500")
    pd.testing.assert_frame_equal(pd.read_csv(data / file), pd.read_csv(shared / "data" / file))
