"""Each sister's moments over time, by which one that is unlike the others is noticed."""

import numpy as np

from sistercube.kernels.jit import kernel

#: The columns of `sister_moments`. The last two place the longest run of equal values.
COUNT, MEAN, DEVIATION, ROUGHNESS, CORRELATION, RUN_START, RUN_LENGTH = range(7)
N_MOMENTS = 7
#: Shorter runs of equal values may go unseen.
SHORTEST_RUN = 10


@kernel(fastmath={"reassoc"})
def sister_moments(sisters: np.ndarray, observed: np.ndarray, result: np.ndarray) -> None:
    """Fill a zeroed ``result`` (sister, moment), from the steps where ``observed`` is not NaN.

    The roughness is the mean absolute change between steps. ``observed`` must be centred.
    """
    for k in range(sisters.shape[0]):
        sister, origin = sisters[k], 0.0
        for t in range(sister.size):  # Sums about a value of its own keep their digits.
            if not (np.isnan(sister[t]) or np.isnan(observed[t])):
                origin = sister[t]
                break
        count = total = squares = products = observed_squares = 0.0
        for t in range(sister.size):
            x, y = sister[t] - origin, observed[t]
            present = (x == x) & (y == y)
            x, y = x if present else 0.0, y if present else 0.0
            count += 1.0 if present else 0.0
            total += x
            squares += x * x
            products += x * y
            observed_squares += y * y
        changes = pairs = repeats = 0.0
        earlier, later, seen = sister[:-1], sister[1:], observed[1:]
        for t in range(later.size):
            change = abs(later[t] - earlier[t])
            present = (change == change) & (seen[t] == seen[t])
            changes += change if present else 0.0
            pairs += 1.0 if present else 0.0
            repeats += 1.0 if change == 0 else 0.0
        variation = max(squares - total * total / max(count, 1.0), 0.0)
        result[k, COUNT] = count
        result[k, MEAN] = origin + total / count
        result[k, DEVIATION] = np.sqrt(variation / count)
        result[k, ROUGHNESS] = changes / pairs
        result[k, CORRELATION] = products / np.sqrt(variation * observed_squares)
        run = 1
        for t in range(later.size if repeats >= SHORTEST_RUN - 1 else 0):
            run = run + 1 if later[t] == earlier[t] and seen[t] == seen[t] else 1
            if run > result[k, RUN_LENGTH]:
                result[k, RUN_START], result[k, RUN_LENGTH] = t + 2 - run, run
