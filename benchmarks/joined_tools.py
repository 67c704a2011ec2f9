"""The whole job beside what a hydrologist would otherwise join up: SPOTPY, hydrogr and quantreg.

    python benchmarks/joined_tools.py

It needs `pip install spotpy hydrogr`, and R with quantreg. Both sides calibrate GR4J by a Markov
chain, run 1,000 sisters, regress each sister's errors at 11 probabilities and average the
quantiles, on one core. Ours is the whole command, with its start-up, files and report. The other
side is given every advantage: hydrogr's compiled function without its pandas interface, a chain
that is cut at ``--evaluations`` whether it has converged or not, and only the solver's time in R.
"""

import contextlib
import io
import subprocess
import tempfile
import time
from pathlib import Path

import common
import numpy as np
import pandas as pd
import spotpy
import xarray as xr
from hydrogr._hydrogr import gr4j
from processes import ONE_CORE, SISTERCUBE, measure

import sistercube as sc

N_SISTERS, WARMUP, CHAINS = 1000, 365, 7
PROBABILITIES = [0.005, 0.0125, 0.025, 0.05, 0.1, 0.5, 0.9, 0.95, 0.975, 0.9875, 0.995]


def run_model(values: list[float], table: pd.DataFrame) -> np.ndarray:
    """One sister."""
    stores = np.array([0.3 * values[0], 0.5 * values[2]])
    forcing = table["precipitation"].to_numpy(), table["pet"].to_numpy()
    return gr4j(values, *forcing, stores, np.zeros(20), np.zeros(40))[-1]


class Setup:
    """A SPOTPY setup, with a Gaussian likelihood on the square roots of flow."""

    x1 = spotpy.parameter.Uniform(low=10, high=3000)
    x2 = spotpy.parameter.Uniform(low=-10, high=10)
    x3 = spotpy.parameter.Uniform(low=1, high=1000)
    x4 = spotpy.parameter.Uniform(low=0.5, high=10)

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.used = table["observed"].notna().to_numpy() & (np.arange(len(table)) >= WARMUP)
        self.observed = np.sqrt(table["observed"].to_numpy()[self.used])

    def simulation(self, values: spotpy.parameter.ParameterSet) -> np.ndarray:
        return np.sqrt(run_model(list(map(float, values)), self.table)[self.used])

    def evaluation(self) -> np.ndarray:
        return self.observed

    def objectivefunction(self, simulation: np.ndarray, evaluation: np.ndarray) -> float:
        return -len(evaluation) / 2 * np.log(np.sum((simulation - evaluation) ** 2))


def draw_parameters(table: pd.DataFrame, evaluations: int) -> list[list[float]]:
    """Evenly spaced draws from the second half of DREAM's chains."""
    with contextlib.redirect_stdout(io.StringIO()):
        sampler = spotpy.algorithms.dream(
            Setup(table), dbformat="ram", save_sim=False, random_state=0
        )
        sampler.sample(evaluations, nChains=CHAINS, runs_after_convergence=2 * N_SISTERS // CHAINS)
    draws = pd.DataFrame(sampler.getdata()).filter(like="par").to_numpy(float)
    return draws[np.linspace(len(draws) // 2, len(draws) - 1, N_SISTERS).astype(int)].tolist()


def regress(sisters: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, float]:
    """R's lines over (sister, probability, coefficient), and its processor time."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.ascontiguousarray(sisters).tofile(folder / "sisters")
        np.ascontiguousarray(sisters - observed).tofile(folder / "errors")
        words = [Path(__file__).with_name("solver.R"), folder, "br", *sisters.shape, *PROBABILITIES]
        subprocess.run(["Rscript", *map(str, words)], check=True)
        seconds, *lines = np.fromfile(folder / "result")
    return np.reshape(lines, (len(sisters), -1, 2)), seconds


def joined_up(river: common.River, evaluations: int) -> tuple[dict[str, float], float]:
    """The processor time of each tool, and the interval score of the 90 % band."""
    table = pd.read_csv(river.path, index_col="date", parse_dates=True).rename_axis("time")
    calibrate, train, predict = (
        table.index.isin(table.loc[slice(*period.split(":"))].index)
        for period in (river.calibrate, river.train, river.predict)
    )
    start = time.process_time()
    sets = draw_parameters(table[calibrate], evaluations)
    drawn = time.process_time()
    sisters = np.array([run_model(values, table) for values in sets])
    seconds = {"SPOTPY": drawn - start, "hydrogr": time.process_time() - drawn}
    train &= table["observed"].notna().to_numpy()
    lines, seconds["quantreg"] = regress(sisters[:, train], table["observed"].to_numpy()[train])
    later = sisters[:, predict]
    error = lines[..., 0].mean(axis=0) + later.T @ lines[..., 1] / len(later)
    values = np.sort(np.maximum(later.mean(axis=0)[:, None] - error, 0), axis=1)
    bands = xr.DataArray(values, {"time": table.index[predict], "quantile": PROBABILITIES})
    return seconds, float(sc.score(bands, table["observed"])["interval_score"].sel(level=0.9))


def ours(river: common.River) -> tuple[float, float]:
    """The time of the command, and the interval score of its 90 % band."""
    periods = ["--calibrate", river.calibrate, "--train", river.train, "--predict", river.predict]
    with tempfile.TemporaryDirectory() as out:
        line = [*SISTERCUBE, "run", river.path, "--model", "gr4j", *periods, "--out", out]
        seconds = min(measure([*line, "--overwrite"], environment=ONE_CORE).seconds for _ in "ab")
        scores = xr.load_dataset(Path(out) / "scores.nc")
    return seconds, float(scores["interval_score"].sel(level=0.9))


def main() -> None:
    """Print a line for each river."""
    parser = common.parser(__doc__)
    parser.add_argument("--evaluations", type=int, default=10_000, help="the most that DREAM makes")
    options = parser.parse_args()
    for river in common.rivers(options.data, options.rivers or ["K134181001"]):
        (own, own_score), (seconds, score) = ours(river), joined_up(river, options.evaluations)
        each = " + ".join(f"{tool} {taken:.1f} s" for tool, taken in seconds.items())
        print(
            f"{river.name}: sistercube {own:.1f} s, interval score {own_score:.3f}; {each} = "
            f"{sum(seconds.values()) / own:.0f} times as long, interval score {score:.3f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
