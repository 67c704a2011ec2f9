"""Rank-normalised split R-hat and bulk effective sample size (Vehtari et al. 2021)."""

from functools import lru_cache

import numpy as np


def convergence(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each parameter's R-hat and effective sample size, from draws (parameter, chain, draw)."""
    half = draws.shape[2] // 2
    split = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    bulk = _normal_scores(split)
    tails = _normal_scores(np.abs(split - np.median(split, axis=(1, 2), keepdims=True)))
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
    scores = np.empty((len(draws), draws[0].size))
    table = _score_table(draws[0].size)
    for values, result in zip(draws.reshape(scores.shape), scores, strict=True):
        order = np.argsort(values)
        ranked = values[order]
        # Rejected proposals repeat a value, and ties share their mean rank.
        edges = np.flatnonzero(np.concatenate([[True], ranked[1:] != ranked[:-1], [True]]))
        result[order] = np.repeat(table[edges[:-1] + edges[1:] - 1], edges[1:] - edges[:-1])
    return scores.reshape(draws.shape)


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
