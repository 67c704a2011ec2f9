"""Train once; then each morning turn the day's weather into a band. The river is synthetic.

On the command line, each morning is

    sistercube predict yesterday/ weather.csv --out today/
"""

import tempfile
from pathlib import Path

import pandas as pd

import sistercube as sc


def main() -> None:
    """Three mornings, each of which starts from the folder that the one before it saved."""
    river = sc.synthetic_river(years=13)
    past = river.sel(time=slice(None, "2012"))

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        trained = sc.run(past, model="gr4j", n_sisters=100, error_model="blend", update=1)
        trained.save(folder, report=False)

        for today in pd.date_range("2013-01-01", periods=3):
            # Yesterday's flow has been measured by now. Of today there is only the weather.
            new = river.sel(time=slice(today - pd.Timedelta(days=1), today))
            new["observed"] = new["observed"].where(new["time"] < today)

            forecast = sc.load_run(folder).predict(new)
            forecast.save(folder, report=False, overwrite=True)

            bands = forecast.prediction["predictive_quantile"].sel(time=today)
            low, high = bands.sel(quantile=[0.05, 0.95]).values
            came = float(river["observed"].sel(time=today))
            print(f"{today:%Y-%m-%d}: {low:.2f} to {high:.2f} mm/d at 90 %; {came:.2f} came")


if __name__ == "__main__":
    main()
