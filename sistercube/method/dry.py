"""The probability that an intermittent river is dry.

Zero flow is a point mass, which a few quantiles of the error cannot place: a hydrological model
never quite runs dry, so a band's median may be 0.001 on a day that is surely dry. The probability
is therefore learnt apart from the bands, by a logistic regression on the mean sister's rank and
the season. With ``update``, a second regression also knows the latest observation. Each
quantile that this probability reaches is then lowered to zero.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from sistercube.cube.problems import Output
from sistercube.error_models.protocol import State
from sistercube.error_models.updating import autocorrelation, updating_weight

#: The mean sister is ranked among its quantiles in training at these probabilities.
_RANKS = np.array([0.002, 0.01, 0.03, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.97, 0.99, 0.998])
_PLAIN_TERMS, _UPDATED_TERMS = 4, 6
#: Dry spells are long, so rows say less than their number: the ridge penalty grows with them.
_ROWS_PER_PENALTY = 150

#: What `learn_dry` gives. It stays NaN for a river that never ran dry.
DRY_LAYOUT: Mapping[str, Output] = {
    "dry_sister_quantile": Output({"dry_rank": len(_RANKS)}),
    "dry_coefficient": Output({"dry_term": _PLAIN_TERMS}),
    "dry_updated_coefficient": Output({"dry_updated_term": _UPDATED_TERMS}),
    "dry_low_flow": Output(),
    "dry_persistence": Output(),
}


@dataclass(frozen=True)
class DryPredictors:
    """Series over time: the mean sister in the data's units, and the fraction of the year.

    With ``update``, ``latest`` is the latest observation known at each step, and ``overdue`` is by
    how many steps it is late.
    """

    mean_sister: np.ndarray
    season: np.ndarray
    latest: np.ndarray | None = None
    overdue: np.ndarray | None = None


def learn_dry(predictors: DryPredictors, observed: np.ndarray) -> State:
    """Learn when the flow is zero. ``observed`` is NaN at the steps to leave out."""
    usable = ~np.isnan(observed + predictors.mean_sister)
    dry = observed == 0
    if not dry[usable].any():
        return {}
    state = {
        "dry_sister_quantile": np.quantile(predictors.mean_sister[usable], _RANKS),
        "dry_low_flow": 0.01 * np.abs(observed[usable]).mean() or 1.0,
    }
    terms = _terms(state, predictors)
    state["dry_coefficient"] = _logistic_regression(terms[usable, :_PLAIN_TERMS], dry[usable])
    if predictors.overdue is not None and (fresh := usable & (predictors.overdue == 0)).any():
        state["dry_updated_coefficient"] = _logistic_regression(terms[fresh], dry[fresh])
        state["dry_persistence"] = autocorrelation(np.where(usable, dry, np.nan)[None])[0]
    return state


def dry_probability(state: State, predictors: DryPredictors) -> np.ndarray:
    """The probability of zero flow at each step; NaN where there is no sister.

    It is zero throughout if ``state`` is blank or empty.
    """
    if np.isnan(state.get("dry_low_flow", np.nan)):
        return np.where(np.isnan(predictors.mean_sister), np.nan, 0.0)
    terms = _terms(state, predictors)
    plain = _logistic(terms[:, :_PLAIN_TERMS], state["dry_coefficient"])
    if predictors.overdue is None or np.isnan(state["dry_persistence"]):
        return plain
    weight = updating_weight(state["dry_persistence"], predictors.overdue)
    return plain + weight * (_logistic(terms, state["dry_updated_coefficient"]) - plain)


def _terms(state: State, predictors: DryPredictors) -> np.ndarray:
    """The regression's table (time, term), whose columns all vary by about one."""
    from scipy.special import ndtri

    score = np.interp(predictors.mean_sister, state["dry_sister_quantile"], ndtri(_RANKS))
    angle = 2 * np.pi * predictors.season
    terms = [np.ones(len(score)), score, np.sin(angle), np.cos(angle)]
    if predictors.latest is not None:
        latest = np.fmax(predictors.latest, 0)
        terms += [2.0 * (latest == 0), np.log1p(latest / state["dry_low_flow"])]
    return np.column_stack(terms)


def _logistic(terms: np.ndarray, coefficient: np.ndarray) -> np.ndarray:
    from scipy.special import expit

    return expit((terms * coefficient).sum(axis=1))


def _logistic_regression(terms: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """Ridge regression by Newton's method. The intercept comes first, and is all but free."""
    penalty = np.full(terms.shape[1], 1 + len(outcome) / _ROWS_PER_PENALTY)
    penalty[0] = 0.01
    coefficient = np.zeros(terms.shape[1])
    for _ in range(100):
        fitted = _logistic(terms, coefficient)
        curvature = (terms.T * (fitted * (1 - fitted))) @ terms + np.diag(penalty)
        step = np.linalg.solve(curvature, terms.T @ (outcome - fitted) - penalty * coefficient)
        coefficient += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < 1e-10:
            break
    return coefficient
