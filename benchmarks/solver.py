"""Time the solver on one core beside R's quantreg and statsmodels, on 1,000 GR4J sisters a river.

Times are processor seconds. Like the peers, the solver is timed on its calls alone, from plain
arrays. sc.fit is timed whole, from labelled sisters in memory, with all its checks. Each is the
median of five calls after a first one. rq.fit.br and statsmodels fit a share of the sisters, and
their time is scaled up to all; pfn fits all rows, which takes minutes.
"""

import os
import shutil
import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import dask
import numpy as np
import pandas as pd
from common import River, parser, rivers
from statsmodels.regression.quantile_regression import QuantReg
from threadpoolctl import threadpool_limits

import sistercube as sc
from sistercube.kernels.pinball import pinball_loss
from sistercube.kernels.quantile.regression import solve_each, solve_pooled

RIVERS = ["01608500", "K134181001", "11224500"]
#: Seconds, and coefficients over (model, quantile, term).
Timing = tuple[float, np.ndarray]


def median_seconds(call: Callable[[], object]) -> float:
    seconds = []
    for _ in range(6):
        started = time.process_time()
        call()
        seconds.append(time.process_time() - started)
    return float(np.median(seconds[1:]))


def time_quantreg(
    method: str, sisters: np.ndarray, errors: np.ndarray, probabilities: np.ndarray
) -> Timing:
    """One model for each row of ``sisters`` and ``errors``."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sisters.tofile(folder / "sisters")
        errors.tofile(folder / "errors")
        arguments = [
            Path(__file__).with_suffix(".R"),
            folder,
            method,
            *errors.shape,
            *probabilities,
        ]
        one_core = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
        subprocess.run(["Rscript", *map(str, arguments)], check=True, env=one_core)
        result = np.fromfile(folder / "result")
    return float(result[0]), result[1:].reshape(len(errors), probabilities.size, 2)


def time_statsmodels(sisters: np.ndarray, errors: np.ndarray, probabilities: np.ndarray) -> Timing:
    models = [
        QuantReg(error, np.column_stack([np.ones_like(sister), sister]))
        for sister, error in zip(sisters, errors, strict=True)
    ]
    started = time.process_time()
    coefficients = [[model.fit(q=p).params for p in probabilities] for model in models]
    return time.process_time() - started, np.array(coefficients)


def pinball_losses(
    sisters: np.ndarray, errors: np.ndarray, probabilities: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    losses = np.empty(coefficients.shape[:2])
    for model, q in np.ndindex(losses.shape):
        intercept, slope = coefficients[model, q]
        residual = errors[model] - intercept - slope * sisters[model]
        losses[model, q] = pinball_loss(residual, probabilities[q]).sum()
    return losses


def compare(
    river: River, cache: Path | None, shares: dict[str, int]
) -> Iterator[dict[str, object]]:
    """A row of the table for each peer. ``shares`` is how many sisters it fits; 0 leaves it out."""
    sisters, observed = river.sisters("gr4j", cache), river.record("gr4j")["observed"]
    training = observed.sel(time=slice(*river.train.split(":"))).dropna("time")
    values = np.ascontiguousarray(sisters.sel(time=training["time"]).transpose("sister", "time"))
    errors = values - training.to_numpy()
    for peer, variant, run in (
        ("rq.fit.br", 1, partial(time_quantreg, "br")),
        ("statsmodels", 1, time_statsmodels),
        ("rq.fit.pfn", 2, partial(time_quantreg, "pfn")),
    ):
        if not (timed := min(shares[peer], len(values))):
            continue
        fit = partial(sc.fit, sisters, observed, period=river.train, variant=variant)
        lines = fit().dataset["coefficient"]
        probabilities, models = lines["quantile"].to_numpy(), timed if variant == 1 else 1
        solve = solve_each if variant == 1 else solve_pooled
        own = {
            "solver": median_seconds(partial(solve, values[:, None], errors, probabilities)),
            "sc.fit": median_seconds(lambda fit=fit: fit().compute()),
        }
        rows = values[:timed].reshape(models, -1), errors[:timed].reshape(models, -1), probabilities
        seconds, theirs = run(*rows)
        seconds *= len(values) / timed
        lines = (
            lines.transpose(..., "quantile", "term").to_numpy().reshape(-1, len(probabilities), 2)
        )
        excess = pinball_losses(*rows, lines[:models]) / pinball_losses(*rows, theirs) - 1
        yield {
            "river": river.name,
            "days": training.size,
            "variant": variant,
            "peer": peer,
            "peer (s)": f"{seconds:.1f}",
            **{f"{name} (s)": f"{taken:.3f}" for name, taken in own.items()},
            **{f"{name}, times as fast": f"{seconds / taken:.0f}" for name, taken in own.items()},
            "our loss / peer's - 1": f"{excess.min():.0e} to {excess.max():.0e}",
        }


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--br", type=int, default=50, help="sisters that rq.fit.br fits")
    options.add_argument("--statsmodels", type=int, default=3, help="sisters that it fits")
    options.add_argument("--pfn", action="store_true", help="also time variant 2, against pfn")
    arguments = options.parse_args()
    if shutil.which("Rscript") is None:
        raise SystemExit("this needs R and its package quantreg (on Debian: r-cran-quantreg)")
    shares = {"rq.fit.br": arguments.br, "statsmodels": arguments.statsmodels}
    shares["rq.fit.pfn"] = 10**9 * arguments.pfn
    warnings.simplefilter("ignore")
    with threadpool_limits(1), dask.config.set(scheduler="synchronous"):
        table = [
            row
            for river in rivers(arguments.data, arguments.rivers or RIVERS)
            for row in compare(river, arguments.cache, shares)
        ]
    print(pd.DataFrame(table).to_string(index=False))


if __name__ == "__main__":
    main()
