import pandas as pd
import xarray as xr

import sistercube as sc
from tests.samples import QUICK


def test_a_run_is_brought_up_to_date_and_forecast_in_one_command_that_can_be_repeated(cli, table):
    sc.run(table[:"2006"], **QUICK, levels=[0.9]).save("run", report=False)
    table.loc["2007-01"].to_csv("january.csv")
    line = "forecast run january.csv --horizon 3 --threshold 1 --no-report --out today"
    done = cli(line)
    assert done.status == 0, done.err
    assert "chance above 1" in done.out
    days = xr.load_dataset("today/prediction.nc")["time"].values.ravel()
    assert list(days) == list(pd.date_range("2007-02-01", periods=3))
    assert "nothing is left to do" in cli(line).out
    assert "2007-01-01" in cli("forecast run --horizon 1 --no-report --out plain").out
    assert "would replace the run" in cli("forecast run --out run --overwrite").err
