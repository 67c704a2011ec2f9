"""Gaussian series with the memory of the training's normal scores, in time and between places.

**In time.** The scores' autocorrelation is fitted as a mixture of first-order autoregressions, with
time scales from hours to years. Errors last much longer in a drought than in a flood, so low,
middle and high flows each get a memory, and a series moves between them with the mean sister.

**Between places.** A series is white noise filtered by the place's own training scores, reshaped to
the fitted spectrum. All places filter the same noise, so their series are correlated as their
scores were, at every lag and time scale. Each is drawn on its own, without a covariance matrix.
"""

from dataclasses import dataclass, replace

import numpy as np

#: The autoregressions' time scales, in days.
_TIME_SCALES = np.geomspace(0.3, 700, 12)
#: The autocorrelation is fitted in so many classes of lag, up to so many days.
_LAG_CLASSES, _LONGEST_LAG = 24, 1000
#: The classes of flow from low to high, each with how far drift counts in it.
_FLOW_CLASSES = (1.0, 0.3, 0.15)
#: With fewer scores in a class, all flows share one memory.
_FEWEST_IN_CLASS = 200
#: The periodogram is levelled over this share of a frequency to either side. Less would
#: weaken the correlation between places.
_LEVELLING = 0.6


@dataclass(frozen=True)
class Memory:
    """A correlation of ``lasting`` + Σ ``weights`` · exp(−lag / ``scales``), with lags in steps."""

    scales: np.ndarray
    weights: np.ndarray
    lasting: float

    @classmethod
    def fit(cls, scores: np.ndarray, steps_per_day: float) -> "Memory":
        """The memory of scores at regular steps, NaN where there is none."""
        from scipy.optimize import nnls

        # The first scale stands for independent steps.
        scales = np.append(1e-3, _TIME_SCALES * steps_per_day)
        held = np.flatnonzero(~np.isnan(scores))
        products, pairs = _lagged_sums(scores[held[0] : held[-1] + 1] - scores[held].mean())
        longest = int(min(len(pairs) / 2, max(_LONGEST_LAG * steps_per_day, 4)))
        starts = np.unique(np.append(0, np.geomspace(1, max(longest, 1), _LAG_CLASSES).astype(int)))
        starts, lags = starts[starts <= longest], np.arange(longest + 1)
        # The training's mean is uncertain. Taking it off lowers every covariance by its variance,
        # and its error comes back as a bias that lasts.
        decay = np.exp(-np.minimum(np.arange(len(pairs))[:, None] / scales, 50))
        of_mean = (2 * pairs @ decay - pairs[0]) / pairs[0] ** 2
        expected = np.add.reduceat(pairs[lags, None] * (decay[lags] - of_mean), starts)
        found, count = (np.add.reduceat(sums[lags], starts) for sums in (products, pairs))
        # Short lags are known best, and what matters there is their distance from 1.
        weight = np.where(count > 0, 1 + 10 / (1 + starts), 0) / np.maximum(count, 1)
        weights = nnls(expected * weight[:, None], found * weight, maxiter=1000)[0]
        weights[0] += not weights.any()
        lasting = weights @ of_mean
        total = weights.sum() + lasting
        return cls(scales, weights / total, lasting / total)

    def with_drift(self, variance: float, share: float) -> "Memory":
        """The memory of later years, if the training's scores had so much less variance than 1.

        A learner fits the drift in the years that it sees, and its band leaves room
        for that of other years. The room is given to the longest time scale, if errors persist.
        """
        persistence = self.lasting + self.weights @ np.exp(-1 / self.scales)
        drift = share * np.clip(1.5 - 2 * variance, 0, 0.85) * min(2 * persistence, 1)
        weights = (1 - drift) * self.weights
        weights[-1] += drift
        return replace(self, weights=weights, lasting=(1 - drift) * self.lasting)

    def spectrum(self, length: int) -> np.ndarray:
        """The power of a periodic series of that length, at the frequencies of `numpy.fft.rfft`."""
        cosine = np.cos(2 * np.pi * np.fft.rfftfreq(length))[:, None]
        rho = np.exp(-1 / self.scales)
        wrapped = np.tanh(length / (2 * self.scales))  # Keeps each part's variance at 1.
        power = (1 - rho**2) / (1 + rho**2 - 2 * rho * cosine) @ (self.weights * wrapped)
        power[0] += self.lasting * length
        return power


@dataclass(frozen=True)
class NoiseFilter:
    """Turns `white_noise` of its ``length`` into one place's standard normal series.

    Each class of flow has a row of ``responses`` over frequency, and of ``shares`` over the
    ``steps`` to predict.
    """

    length: int
    steps: np.ndarray
    responses: np.ndarray
    shares: np.ndarray

    @classmethod
    def fit(
        cls,
        scores: np.ndarray,
        ranks: np.ndarray,
        steps: np.ndarray,
        later_ranks: np.ndarray,
        steps_per_day: float,
    ) -> "NoiseFilter":
        """The filter of ``scores`` at regular steps, where the flow had the ``ranks`` from 0 to 1.

        ``later_ranks`` are those at the ``steps`` to predict, which count from 0.
        """
        length = _padded_length(len(scores), steps[-1] + 1, steps_per_day)
        memories = [Memory.fit(scores, steps_per_day)]
        shape = _whitened(scores, memories[0].spectrum(length), length)
        classes = np.where(np.isnan(scores), -1, np.floor(ranks * len(_FLOW_CLASSES)))
        members = [classes == k for k in range(len(_FLOW_CLASSES))]
        if min(map(np.count_nonzero, members)) >= _FEWEST_IN_CLASS:
            memories = []
            for own, share in zip(members, _FLOW_CLASSES, strict=True):
                memory = Memory.fit(np.where(own, scores, np.nan), steps_per_day)
                memories.append(memory.with_drift(scores[own].var(), share))
        responses = shape * np.sqrt([memory.spectrum(length) for memory in memories])
        # The inverse transform counts an inner frequency twice, and only the real part of the ends.
        responses[:, [0, -1]] *= np.sqrt(2)
        counted = np.concatenate([[1], np.full(length // 2 - 1, 4), [1]])
        covariance = ((responses * counted) @ responses.conj().T).real
        place = np.clip(np.nan_to_num(later_ranks) * len(memories) - 0.5, 0, len(memories) - 1)
        shares = np.maximum(1 - np.abs(place - np.arange(len(memories))[:, None]), 0)
        shares /= np.sqrt((shares * (covariance @ shares)).sum(axis=0))
        return cls(length, steps, responses.astype("complex64"), shares.astype("float32"))

    def __call__(self, noise: np.ndarray) -> np.ndarray:
        """Series (trace, step) from noise (trace, frequency)."""
        from scipy.fft import irfft

        series = np.zeros((len(noise), len(self.steps)), "float32")
        steps = slice(len(self.steps)) if self.steps[-1] < len(self.steps) else self.steps
        for response, share in zip(self.responses, self.shares, strict=True):
            if share.any():
                series += share * irfft(noise * response, norm="forward")[:, steps]
        return series


def white_noise(rng: np.random.Generator, length: int) -> np.ndarray:
    """White noise of an even length, as its Fourier coefficients."""
    return rng.standard_normal(length + 2, "float32").view("complex64")


def _padded_length(training_steps: int, steps: int, steps_per_day: float) -> int:
    """The period of series that hold the training, and whose two ends are not correlated."""
    from scipy.fft import next_fast_len

    margin = min(2 * _TIME_SCALES[-1] * steps_per_day, training_steps)
    return 2 * next_fast_len(int(max(training_steps, steps + margin)) // 2 + 1, real=True)


def _whitened(scores: np.ndarray, power: np.ndarray, length: int) -> np.ndarray:
    """The scores' Fourier coefficients at a mean power of 1 throughout: all that ties places."""
    from scipy.fft import rfft

    whitened = rfft(np.nan_to_num(scores - np.nanmean(scores)), length) / np.sqrt(power)
    whitened[0] = whitened[1]  # The mean was taken off, so the slowest wave speaks for it.
    ordinate, frequency = length / np.count_nonzero(~np.isnan(scores)), np.arange(len(power))
    half = np.maximum(_LEVELLING * frequency - ordinate, 0).astype(int)
    sums = np.append(0, np.cumsum(np.abs(whitened) ** 2))
    low, high = frequency - half, np.minimum(frequency + half + 1, len(power))
    level = (sums[high] - sums[low]) / (high - low)
    return np.where(level > 0, whitened / np.sqrt(np.where(level > 0, level, 1)), 1)


def _lagged_sums(anomaly: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At each lag, the sum of products of the pairs that are present, and their count."""
    from scipy.fft import irfft, next_fast_len, rfft

    length = next_fast_len(2 * len(anomaly), real=True)
    spectra = rfft([np.nan_to_num(anomaly), ~np.isnan(anomaly)], length)
    products, pairs = irfft(np.abs(spectra) ** 2, length)[:, : len(anomaly)]
    return products, np.rint(pairs)
