"""From predictors and errors to the table that the learners see, and back.

error = unit · (trend + growth · response)

The *trend* is a median line. The *size* is a line that follows the errors' distance from it, and
that never falls as a predictor rises. Learners cannot extrapolate, so they see predictors held
within their usual range, and the *growth* is the size over the size at those limits. That is how a
band keeps growing in a flood beyond anything in training.

Standardised values are rounded to a fine grid. A tree's branch or a network's descent then does
not depend on the units, nor on the last digits of the mean sister, which vary with the chunking.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sistercube.cube.folds import number_years, year_folds
from sistercube.cube.problems import Output
from sistercube.error_models.protocol import Sample, State
from sistercube.error_models.updating import is_error_predictor
from sistercube.kernels.quantile.regression import solve_pooled

#: The probabilities that are learnt, whichever are asked for.
KNOTS = np.array([0.005, 0.0125, 0.025, 0.05, 0.1, 0.25, 0.5])
KNOTS = np.concatenate([KNOTS, 1 - KNOTS[-2::-1]])
MEDIAN = len(KNOTS) // 2
#: More rows are thinned. At a short time step, neighbours say much the same.
MOST_ROWS = 12_000
MOST_YEARS = 32
_FEWEST_YEARS = 4
_BLOCKS = 6
_RESOLUTION = 2.0**20
_CONSTANT = 1e-9
_COLLINEAR = 1e-3
_USUAL = 0.99
#: The last row counts so many times as much as the first, since rivers change.
_RECENCY = 3.0
# The sister's advance since the latest observation, and its distance from that observation.
_DERIVED = ("error:advance", "error:advance:abs", "error:distance")


@dataclass(frozen=True)
class Inputs:
    """Standardised predictors (row, predictor) within their limits, and the size there."""

    values: np.ndarray
    size: np.ndarray


@dataclass(frozen=True)
class Table:
    """Training rows in the order of time.

    ``year`` counts from 0, and ``linear`` lists the predictors that suit a linear model.
    ``unexplained_share`` is the share of the errors' spread that the latest error leaves open.
    """

    inputs: Inputs
    response: np.ndarray
    year: np.ndarray
    importance: np.ndarray
    linear: np.ndarray
    unexplained_share: float

    def folds(self, count: int) -> list[np.ndarray]:
        """Masks that hold out whole years. With too few years, some masks repeat."""
        fold = year_folds(self.year, count)
        return [fold == number % (fold.max() + 1) for number in range(count)]

    def draw_half(self, rng: np.random.Generator) -> np.ndarray:
        """A random half of the years, as a mask over `MOST_YEARS`."""
        count = self.year.max() + 1
        return np.isin(np.arange(MOST_YEARS), rng.permutation(count)[: count // 2])


def column_names(predictors: Sequence[str]) -> tuple[str, ...]:
    """The predictors, and those that the table derives from them."""
    return (*predictors, *(_DERIVED if {"error", "observed"} <= set(predictors) else ()))


def layout(width: int) -> Mapping[str, Output]:
    """The state of a table of so many columns."""
    return {
        **{name: Output({"column": width}) for name in ("centre", "scale", "lowest", "highest")},
        **{name: Output({"term": width + 1}) for name in ("trend", "size")},
        "unit": Output(),
    }


def build_table(sample: Sample, rng: np.random.Generator) -> tuple[State, Table]:
    """The table of a sample, and the state with which `standardise` treats new rows alike."""
    predictors, error, year = sample.rows()
    if len(error) > MOST_ROWS:
        kept = np.sort(rng.choice(len(error), MOST_ROWS, replace=False))
        predictors, error, year = predictors[kept], error[kept], year[kept]
    names = column_names(sample.design.predictors)
    raw = _add_derived_columns(predictors, sample.design.predictors)
    state: dict[str, Any] = _standardisation(raw, names)
    values = _round((raw - state["centre"]) * state["scale"])
    state["unit"] = max(error.std(), _CONSTANT * np.abs(raw[:, 0]).max()) or 1.0
    error = _round(error / state["unit"])

    in_trend = np.array([_is_in_trend(name, names) for name in names])
    in_size = np.array([_is_in_size(name) for name in names])
    state["lowest"] = values.min(axis=0)
    state["highest"] = np.where(in_size, np.quantile(values, _USUAL, axis=0), values.max(axis=0))
    state["trend"] = fit_lines(
        values, error, _independent_columns(values, in_trend), KNOTS[[MEDIAN]]
    )[0]
    distance = np.abs(error - on_line(state["trend"], values))
    state["size"] = _fit_size(
        values - state["lowest"], distance, _independent_columns(values, in_size)
    )

    inputs, trend, growth = standardise(state, predictors, sample.design.predictors)
    importance = _RECENCY ** np.linspace(0, 1, len(error))
    linear = _independent_columns(values, in_trend | in_size)
    share = _unexplained_share(error, values[:, names.index("error")]) if "error" in names else 1.0
    response = (error - trend) / growth
    return state, Table(inputs, response, years_or_blocks(year), importance, linear, share)


def standardise(
    state: State, predictors: np.ndarray, names: Sequence[str]
) -> tuple[Inputs, np.ndarray, np.ndarray]:
    """The learners' inputs for some rows, and those rows' trend and growth."""
    values = _round((_add_derived_columns(predictors, names) - state["centre"]) * state["scale"])
    lowest, held = state["lowest"], np.clip(values, state["lowest"], state["highest"])
    size = on_line(state["size"], held - lowest)
    growth = on_line(state["size"], np.maximum(values, lowest) - lowest) / size
    return Inputs(held, size), on_line(state["trend"], values), growth


def fit_lines(
    values: np.ndarray, response: np.ndarray, columns: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """Quantile lines (probability, term) on some of the columns. The intercept comes first."""
    lines = np.zeros((len(probabilities), 1 + values.shape[1]))
    found = solve_pooled(values.T[None, columns], response[None], probabilities)
    lines[:, np.append(0, 1 + columns)] = found
    return lines


def on_line(line: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A line (term) at each row, with digits that do not depend on the other rows."""
    result = np.full(len(values), line[0])
    for column in np.flatnonzero(line[1:]):
        result += line[1 + column] * values[:, column]
    return result


def on_lines(lines: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Lines (knot, term) at each row, as (row, knot)."""
    return np.column_stack([on_line(line, values) for line in lines])


def _add_derived_columns(predictors: np.ndarray, names: Sequence[str]) -> np.ndarray:
    if len(column_names(names)) == len(names):
        return predictors
    distance = predictors[:, 0] - predictors[:, names.index("observed")]
    advance = distance - predictors[:, names.index("error")]
    return np.column_stack([predictors, advance, np.abs(advance), distance])


def _round(values: np.ndarray) -> np.ndarray:
    return np.rint(values * _RESOLUTION) / _RESOLUTION


def _standardisation(raw: np.ndarray, names: Sequence[str]) -> dict[str, np.ndarray]:
    """What standardises each column. One that varies only by rounding becomes zero."""
    largest, deviation = np.abs(raw).max(axis=0), raw.std(axis=0)
    of_flow = [name.split(":")[0] == "sister" or is_error_predictor(name) for name in names]
    varies = deviation > _CONSTANT * np.where(of_flow, largest[of_flow].max(), largest)
    return {"centre": raw.mean(axis=0), "scale": varies / np.where(varies, deviation, 1)}


def _is_in_trend(name: str, names: Sequence[str]) -> bool:
    if name == "sister:change":
        return "error" in names
    return name in ("sister", "error", "error:change", "observed:change", "error:advance")


def _is_in_size(name: str) -> bool:
    sizes = ("sister", "observed", "precipitation:sqrt", "ensemble:spread")
    return name in sizes or "abs" in name.split(":")[1:]


def _independent_columns(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The first column, and each wanted one that is not nearly a mix of those before it."""
    kept, basis = [], np.empty((len(values), 0))
    for column in np.flatnonzero(wanted):
        rest = values[:, column] - basis @ (values[:, column] @ basis)
        apart = rest.std() > _COLLINEAR
        if apart:
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
        if apart or column == 0:
            kept.append(column)
    return np.array(kept)


def _fit_size(values: np.ndarray, distance: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """A line without negative terms, by least squares reweighted as for a gamma response."""
    from scipy.optimize import nnls

    terms = np.column_stack([np.ones(len(values)), values[:, columns]])
    typical = max(distance.mean(), 1 / _RESOLUTION)
    found = np.append(typical, np.zeros(len(columns)))
    for _ in range(6):
        size = terms @ found
        found = (found + nnls(terms / size[:, None], distance / size)[0]) / 2
        found[0] = max(found[0], 0.02 * typical)
    line = np.zeros(1 + values.shape[1])
    line[np.append(0, 1 + columns)] = found
    return line


def _unexplained_share(error: np.ndarray, latest: np.ndarray) -> float:
    """√(1 − ρ²), for the rank correlation ρ."""
    ranks = [np.searchsorted(np.sort(values), values) for values in (error, latest)]
    if not all(rank.any() for rank in ranks):
        return 1.0
    return float(np.sqrt(1 - np.corrcoef(ranks[0], ranks[1])[0, 1] ** 2))


def years_or_blocks(year: np.ndarray) -> np.ndarray:
    """Number the rows' years from 0. A record with too few is cut into equal blocks instead."""
    number = number_years(year)
    if number.max() + 1 < _FEWEST_YEARS:
        return np.arange(len(year)) * _BLOCKS // len(year)
    return year_folds(number, MOST_YEARS)
