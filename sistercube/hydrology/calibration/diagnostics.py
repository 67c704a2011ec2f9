"""Can a calibration be trusted? The chains' convergence, and the warnings that users get."""

import json
from functools import lru_cache

import numpy as np
import xarray as xr

from sistercube.cube.faults import problem_name
from sistercube.cube.names import listing

_R_HAT_LIMIT = 1.05
_LEAST_EFFECTIVE_DRAWS = 100
_WORSE_THAN_THE_MEAN = -0.005  # A model that is the mean flow scores zero, give or take noise.


def calibration_warnings(parameters: xr.Dataset) -> list[str]:
    """What deserves a look in computed parameters: one message for each kind of trouble.

    Parameters
    ----------
    parameters
        What `sample_parameters` returns, computed or loaded from a file.

    Examples
    --------
    >>> import xarray as xr
    >>> poor = xr.Dataset(coords={"calibration_nse": -0.4}, attrs={"model": "gr4j"})
    >>> calibration_warnings(poor)[0].split(":")[0]
    'gr4j fits worse than the mean flow'
    """
    messages, known = [], parameters.variables
    model = parameters.attrs.get("model", "the model")
    if "r_hat" in parameters.coords:
        r_hat, size = known["r_hat"], known["effective_sample_size"]
        unsettled = (r_hat >= _R_HAT_LIMIT) | (size < _LEAST_EFFECTIVE_DRAWS)
        if unsettled.any():
            messages.append(
                f"the sampler did not converge{_where(unsettled, parameters)}: R-hat is "
                f"{float(r_hat.max()):.2f} (it should be below {_R_HAT_LIMIT}) and the effective "
                f"sample size {float(size.min()):.0f}. Try a larger max_generations=, narrower "
                "bounds= (--bounds), or fixing a parameter that the data cannot tell"
            )
    for name, ends in json.loads(parameters.attrs.get("bounds", "{}")).items():
        for side, word, end in zip((-1, 1), ("lower", "upper"), ends, strict=True):
            flag = known.get(f"on_bound_{name}")
            if flag is not None and (flag.values == side).any():
                messages.append(
                    f"{name} is piled on its {word} bound, {end:g}"
                    f"{_where(flag == side, parameters)}. Try wider bounds= (--bounds "
                    f"{name}=LOW:HIGH); if it follows, it makes up for biased forcing or "
                    f"for a process that {model} lacks"
                )
    nse = known.get("calibration_nse")
    if nse is not None and (nse < _WORSE_THAN_THE_MEAN).any():
        where = _where(nse < _WORSE_THAN_THE_MEAN, parameters)
        remedy = {"gr4j": "cemaneige-gr4j if snow matters"}.get(model, "another model")
        if parameters.attrs.get("method") == "random":
            remedy = "keep= or another method= (--method)"
        messages.append(
            f"{model} fits worse than the mean flow{where}: the mean "
            f"sister's NSE in calibration is {float(nse.min()):.2f}. Check the units and dates of "
            f"forcing and discharge, and try {remedy}"
        )
    return messages


def _where(flagged: xr.Variable, parameters: xr.Dataset) -> str:
    if not flagged.dims:
        return ""
    places = (dict(zip(flagged.dims, at, strict=True)) for at in np.argwhere(flagged.values))
    return f" at {listing(problem_name(parameters, place) for place in places)}"


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's R-hat and effective sample size, from draws (parameter, chain, draw).

    They are the rank-normalised split R-hat and the bulk size of Vehtari et al. (2021).
    """
    half = draws.shape[2] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    bulk, tails = _normal_scores(split)
    # Chains that never moved have no variance within: they have not converged.
    with np.errstate(divide="ignore", invalid="ignore"):
        r_hat, size = np.maximum(_r_hat(bulk), _r_hat(tails)), _effective_size(bulk)
    return np.where(np.isnan(r_hat), np.inf, r_hat), np.where(np.isnan(size), 1, size)


@lru_cache(maxsize=8)
def _score_table(size: int) -> np.ndarray:
    """The normal score of every whole and half rank from 1 to ``size``."""
    from scipy.special import ndtri

    return ndtri((np.arange(2, 2 * size + 1) / 2 - 3 / 8) / (size + 1 / 4))


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal scores of each parameter's draws, and of their distances from its median."""
    size = draws[0].size
    scores = np.empty((2, len(draws), size))
    for values, bulk, tails in zip(draws.reshape(-1, size), *scores, strict=True):
        order = np.argsort(values)
        ranked = values[order]
        bulk[order] = _scores_of_sorted(ranked)
        # Outwards from the median the distances are two sorted runs, which need only be merged.
        outwards = np.r_[size // 2 - 1 : -1 : -1, size // 2 : size]
        distance = np.abs(ranked[outwards] - ranked[[(size - 1) // 2, size // 2]].mean())
        merged = np.argsort(distance, kind="stable")
        tails[order[outwards[merged]]] = _scores_of_sorted(distance[merged])
    return scores.reshape(2, *draws.shape)


def _scores_of_sorted(values: np.ndarray) -> np.ndarray:
    """Rejected proposals repeat a value, and ties share their mean rank."""
    edges = np.flatnonzero(np.concatenate([[True], values[1:] != values[:-1], [True]]))
    return np.repeat(_score_table(len(values))[edges[:-1] + edges[1:] - 1], np.diff(edges))


def _variances(chains: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean variance within chains, and the estimate of the whole posterior's."""
    length = chains.shape[2]
    within = chains.var(axis=2, ddof=1).mean(axis=1)
    return within, within * (length - 1) / length + chains.mean(axis=2).var(axis=1, ddof=1)


def _r_hat(chains: np.ndarray) -> np.ndarray:
    within, whole = _variances(chains)
    return np.sqrt(whole / within)


def _effective_size(chains: np.ndarray) -> np.ndarray:
    _, count, length = chains.shape
    padded = 1 << (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(chains - chains.mean(axis=2, keepdims=True), padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    covariance = np.fft.irfft(power, padded)[:, :length] / length
    within, whole = _variances(chains)
    correlation = 1 - (within[:, None] - covariance) / whole[:, None]
    correlation[:, 0] = 1
    # Geyer's rule: add up pairs of lags for as long as they are positive, and never let them rise.
    pairs = correlation[:, : length - 1 : 2] + correlation[:, 1::2]
    time = 2 * np.maximum(np.minimum.accumulate(pairs, axis=1), 0).sum(axis=1) - 1
    return count * length / np.maximum(time, 1 / np.log10(count * length))
