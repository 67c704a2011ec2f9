"""From a SPOTPY calibration to uncertainty bands, on a synthetic river (`pip install spotpy`).

SPOTPY's results become a DataFrame with a column for each parameter, which `simulate` takes.
"""

import contextlib
import io

import numpy as np
import pandas as pd
import spotpy
import xarray as xr
from own_model import bucket, print_scores, synthetic_river

import sistercube as sc

WARMUP = 365


class Setup:
    """An ordinary SPOTPY setup. Nothing in it knows of sistercube."""

    share = spotpy.parameter.Uniform(low=0.2, high=0.8)
    recession = spotpy.parameter.Uniform(low=0.6, high=0.99)

    def __init__(self, record: xr.Dataset) -> None:
        self.rain, self.flow = record["precipitation"].values, record["observed"].values

    def simulation(self, values: spotpy.parameter.ParameterSet) -> np.ndarray:
        return bucket(self.rain, values.share, values.recession)[WARMUP:]

    def evaluation(self) -> np.ndarray:
        return self.flow[WARMUP:]

    def objectivefunction(self, simulation: np.ndarray, evaluation: np.ndarray) -> float:
        return spotpy.objectivefunctions.nashsutcliffe(evaluation, simulation)


def calibrate(record: xr.Dataset) -> np.ndarray:
    """SPOTPY's table of 2,000 Latin hypercube runs."""
    with contextlib.redirect_stdout(io.StringIO()):
        sampler = spotpy.algorithms.lhs(
            Setup(record), dbformat="ram", save_sim=False, random_state=0
        )
        sampler.sample(2000)
    return sampler.getdata()


def main() -> None:
    river = synthetic_river()
    results = pd.DataFrame(calibrate(river.sel(time=slice("2001", "2004"))))

    # SPOTPY calls its columns "parshare" and "parrecession". The best twentieth are the sisters.
    sets = results.nlargest(100, "like1").rename(columns=lambda name: name.removeprefix("par"))
    model = sc.Model(
        bucket, bounds={"share": (0, 1), "recession": (0, 1)}, inputs=["precipitation"]
    )
    print_scores(sc.simulate(model, sets, river), river)


if __name__ == "__main__":
    main()
