"""The Gibbs sampler of the paper's appendix C, for models that are linear in their parameters.

It alternates between the coefficients, which are normal around their least-squares estimate, and
the error variance, which is inverse gamma with shape n/2 and half the residual sum of squares as
its scale. (Equation C.7 is misprinted.)
"""

import math

import numpy as np

from sistercube.errors import InputError, Status
from sistercube.hydrology.calibration.diagnostics import convergence
from sistercube.hydrology.calibration.objective import Draws, Objective
from sistercube.hydrology.calibration.settings import Settings
from sistercube.hydrology.models.polynomial import Polynomial
from sistercube.kernels.runoff.sampler import gibbs_variances

_CHAINS = 4
_BURN_IN = 50
_LEAST_LENGTH = 250
_MOST_LENGTHENING = 256


def sample_gibbs(objective: Objective, settings: Settings, rng: np.random.Generator) -> Draws:
    """Draw coefficients and error variance. Bounds, where given, truncate the posterior."""
    bounds = objective.bounds
    regression = _least_squares(objective)
    low, high = bounds.low[bounds.rows], bounds.high[bounds.rows]
    least = length = max(math.ceil(settings.n_sisters / _CHAINS), _LEAST_LENGTH)
    while True:
        draws, variances = _chains(*regression, len(objective.used), length, rng)
        inside = np.flatnonzero(((draws >= low) & (draws <= high)).all(axis=2))
        if len(inside) >= settings.n_sisters:
            break
        if length >= least * _MOST_LENGTHENING:
            raise InputError(
                f"bounds= (--bounds) leave out nearly all of the posterior of "
                f"{objective.model.name}, which centres on {np.round(regression[0], 4).tolist()}; "
                "widen them",
                Status.FAILED,
            )
        length *= 4

    chosen = inside[: settings.n_sisters]
    values = np.repeat(bounds.low[:, None], settings.n_sisters, axis=1)
    values[bounds.rows] = draws.reshape(-1, len(low))[chosen].T
    r_hat, effective = convergence(draws.transpose(2, 0, 1))
    diagnostics = {
        "error_variance": variances.ravel()[chosen],
        "r_hat": r_hat,
        "effective_sample_size": effective,
        "acceptance_rate": len(inside) / variances.size,
        "generations": _BURN_IN + length,
    }
    return Draws(values, diagnostics)


def _least_squares(objective: Objective) -> tuple[np.ndarray, np.ndarray, float]:
    """The estimate, a square root of (X'X)⁻¹, and the residual sum of squares."""
    model, bounds = objective.model, objective.bounds
    assert isinstance(model, Polynomial)
    design = model.design(objective.forcing[objective.used])
    response = objective.observed - design @ np.where(bounds.low == bounds.high, bounds.low, 0)
    design = design[:, bounds.rows]
    size = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    left, singular, right = np.linalg.svd(design / size, full_matrices=False)
    if singular[-1] <= 1e-12 * singular[0]:
        raise InputError(
            f"the predictor takes too few different values in the calibration period to tell the "
            f"parameters of {model.name} apart; choose another period= (--calibrate)"
        )
    root = right.T / singular / size[:, None]
    estimate = root @ (left.T @ response)
    return estimate, root, float(np.sum((response - design @ estimate) ** 2))


def _chains(
    estimate: np.ndarray,
    root: np.ndarray,
    least_squares: float,
    count: int,
    length: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients (chain, draw, coefficient), and the variances (chain, draw) drawn from them."""
    normal = rng.standard_normal((_CHAINS, _BURN_IN + length, len(estimate)))
    gamma = rng.standard_gamma(count / 2, normal.shape[:2])
    variances = gibbs_variances(least_squares, np.sum(normal**2, axis=2), gamma)
    spread = np.sqrt(variances[:, _BURN_IN - 1 : -1, None])
    return estimate + spread * (normal[:, _BURN_IN:] @ root.T), variances[:, _BURN_IN:]
