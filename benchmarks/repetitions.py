"""The 500 repetitions of the experiment `short`: the cube against a plain loop.

Both do all nine schemes with 1,000 sisters, and both use the package's kernels. The loop has no
labels, checks or Dask. Each runs in a process of its own, so that its peak memory is its own.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np

import sistercube as sc
from sistercube.cube.probabilities import intervals, probabilities_for
from sistercube.error_models import Design, ErrorModel, Sample, resolve_error_model
from sistercube.kernels.runoff.sampler import gibbs_variances
from sistercube.kernels.sisters import accumulate
from sistercube.paper.experiments import ENSEMBLES, N_SISTERS, QUANTILES
from sistercube.scores.intervals import mean_scores

DESIGN = Design(("sister",), probabilities_for(quantiles=QUANTILES), steps_per_year=1)
BURN_IN = 50
#: Linear and quantile regression, and schemes 1 and 4, do not depend on the sisters drawn.
DETERMINED = [1, 2, 3, 6]


def posterior(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """Intercepts, slopes and standard deviations from the Gibbs sampler, each as a column."""
    table = np.column_stack([np.ones(len(x)), x])
    estimate, squares, *_ = np.linalg.lstsq(table, y)
    normal = rng.standard_normal((1, BURN_IN + N_SISTERS, 2))
    gamma = rng.standard_gamma(len(x) / 2, normal.shape[:2])
    deviation = np.sqrt(gibbs_variances(squares[0], (normal**2).sum(axis=2), gamma)[0, :, None])
    root = np.linalg.cholesky(np.linalg.inv(table.T @ table))
    draws = estimate + deviation[BURN_IN - 1 : -1] * (normal[0, BURN_IN:] @ root.T)
    return [draws[:, :1], draws[:, 1:], deviation[BURN_IN:]]


def bands(
    model: ErrorModel, past: np.ndarray, observed: np.ndarray, future: np.ndarray, each: bool
) -> np.ndarray:
    """Predictive quantiles (time, quantile), from sisters (sister, time)."""
    sample = Sample(DESIGN, past[:, None], past - observed, np.zeros(len(observed)), seed=0)
    state = model.train_each(sample) if each else model.train(sample)
    error = model.predict_sisters(state, future[:, None], DESIGN, each=each)
    total, count = np.zeros(error.shape[1:]), np.zeros(error.shape[2])
    accumulate(future, error, False, total, count)
    return (total / count).T


def schemes(x: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    """The bands of the three benchmarks and the six ensemble schemes."""
    intercept, slope, deviation = posterior(x[:200], y[:200], rng)
    draws = intercept + slope * x[200:] + deviation * rng.standard_normal((N_SISTERS, 100))
    yield np.quantile(np.sort(draws.T), DESIGN.probabilities, axis=1).T
    for name in ("linear", "quantile"):
        yield bands(resolve_error_model(name), x[None, :200], y[:200], x[None, 200:], True)
    intercept, slope, _ = posterior(x[:100], y[:100], rng)
    past, future = intercept + slope * x[100:200], intercept + slope * x[200:]
    chosen = past[rng.integers(N_SISTERS, size=1)]
    for name, variant in ENSEMBLES.values():
        trained_on = chosen if variant == 3 else past
        yield bands(resolve_error_model(name), trained_on, y[100:200], future, variant == 1)


def loop(repetitions: int) -> np.ndarray:
    """Interval scores (scheme, level, repetition), one repetition after another."""
    data = sc.toy.dataset(1, length=300, repetitions=repetitions).compute()
    settings = {"probabilities": DESIGN.probabilities, "ends": intervals(DESIGN.probabilities)}
    rng, scores = np.random.default_rng(0), []
    for x, y in zip(
        *(data[name].values.T.copy() for name in ("predictor", "observed")), strict=True
    ):
        each = [mean_scores(band, y[200:], **settings) for band in schemes(x, y, rng)]
        scores.append([one["interval_score"] for one in each])
    return np.moveaxis(scores, 0, -1)


def cube(repetitions: int) -> np.ndarray:
    """The same through the public functions."""
    return sc.paper.experiment("short", repetitions=repetitions)["interval_score"].values


def measure(way: Callable[[int], np.ndarray], repetitions: int) -> tuple[np.ndarray, float, str]:
    """The scores, the time with warm kernels, and a line that reports it."""
    way(2)
    start, start_cpu = time.perf_counter(), time.process_time()
    scores = way(repetitions)
    seconds, cpu = time.perf_counter() - start, time.process_time() - start_cpu
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak * (1 if sys.platform == "darwin" else 1024) / 1e6
    return (
        scores,
        seconds,
        f"{way.__name__}: {seconds:.1f} s ({cpu:.1f} s of CPU), {megabytes:.0f} MB",
    )


def main() -> None:
    """Time both ways, and check that they agree."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repetitions", type=int, default=500)
    repetitions = parser.parse_args().repetitions
    results = []
    for way in (loop, cube):
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            results.append(process.submit(measure, way, repetitions).result())
        print(results[-1][2])
    (plain, plain_seconds, _), (ours, seconds, _) = results
    print(f"the cube takes {seconds / plain_seconds:.2f} of the loop's time")
    np.testing.assert_allclose(ours[DETERMINED], plain[DETERMINED], rtol=1e-8)
    print("the scores of the four schemes that do not depend on random draws agree")


if __name__ == "__main__":
    main()
