"""The moves of the Metropolis chains, learnt from an archive of their past positions."""

from dataclasses import dataclass

import numpy as np

from sistercube.kernels.runoff.sampler import TAIL_FREEDOM, Plan

_MOST_COMPONENTS = 8
_ITERATIONS = 8
_FITTED_POINTS = 2500
_WIDE_SHARE = 0.03


@dataclass(frozen=True)
class Mixture:
    """Student-t components, each with a weight, a centre and a Cholesky factor of its scale."""

    weights: np.ndarray
    centres: np.ndarray
    factors: np.ndarray

    def draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        component = rng.choice(len(self.weights), size=shape, p=self.weights)
        normal = rng.standard_normal((*shape, self.centres.shape[1]))
        normal /= np.sqrt(rng.chisquare(TAIL_FREEDOM, (*shape, 1)) / TAIL_FREEDOM)
        return self.centres[component] + np.einsum(
            "...ij,...j->...i", self.factors[component], normal
        )

    def arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each component's height, centre and inverse factor: what its density takes."""
        height = np.log(self.weights) - np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)
        whiteners = np.ascontiguousarray(np.linalg.inv(self.factors))
        return np.exp(height - height.max()), np.ascontiguousarray(self.centres), whiteners


def fit_mixture(points: np.ndarray, rng: np.random.Generator) -> Mixture:
    """Cover the points (point, free parameter), by a few steps of expectation-maximisation.

    A poor fit costs speed, never correctness. One wide component reaches what the others miss.
    """
    count, free = points.shape
    centre = points.mean(axis=0)
    covariance = np.atleast_2d(np.cov(points.T))
    whole = np.linalg.cholesky(covariance + np.diag(1e-9 * np.diag(covariance) + 1e-16))
    white = np.ascontiguousarray(np.linalg.solve(whole, (points - centre).T))

    components = int(np.clip(len(np.unique(points[:, 0])) // (25 * free), 1, _MOST_COMPONENTS))
    seeds = _far_apart(white, components, rng)
    mixture = Mixture(np.ones(components), seeds, np.tile(np.eye(free), (components, 1, 1)))
    # Densities and moments are both linear in the products of pairs among 1 and the coordinates.
    extended, pairs = np.vstack([np.ones(count), white]), np.triu_indices(1 + free)
    products = extended[pairs[0]] * extended[pairs[1]]
    for _ in range(_ITERATIONS):
        mixture = _improve(mixture, products, pairs)
    return Mixture(
        np.append(mixture.weights * (1 - _WIDE_SHARE), _WIDE_SHARE),
        np.vstack([centre + mixture.centres @ whole.T, centre]),
        np.concatenate([whole @ mixture.factors, [2 * whole]]),
    )


def _far_apart(points: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Seeds as in k-means++, so that a remote mode gets a component, and its chains a way out."""
    seeds, distance = [], np.full(points.shape[1], 1e6)
    for chance in rng.random(count):
        cumulative = np.cumsum(distance)
        seeds.append(points[:, np.searchsorted(cumulative, chance * cumulative[-1])])
        distance = np.minimum(distance, np.sum((points - seeds[-1][:, None]) ** 2, axis=0))
    return np.array(seeds)


def _row_by_row(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The matrix product, in parts too small for BLAS's threads, which would move its last bits."""
    return (left[:, None] @ right)[:, 0]


def _improve(
    mixture: Mixture, products: np.ndarray, pairs: tuple[np.ndarray, np.ndarray]
) -> Mixture:
    """One step, on the products (pair, point) of points whose covariance is the identity."""
    heights, centres, whiteners = mixture.arrays()
    free = centres.shape[1]
    affine = np.concatenate([-whiteners @ centres[:, :, None], whiteners], axis=2)
    form = (affine.transpose(0, 2, 1) @ affine)[:, *pairs] * (2 - (pairs[0] == pairs[1]))
    nearness = 1 / (1 + np.maximum(_row_by_row(form, products), 0) / TAIL_FREEDOM)
    # Single precision is three times as quick with powers; a share needs no more.
    shares = heights[:, None] * nearness.astype(np.float32) ** np.float32((TAIL_FREEDOM + free) / 2)
    shares += 1e-100
    moments = np.empty((len(heights), 1 + free, 1 + free))
    shares /= shares.sum(axis=0)
    moments[:, *pairs] = moments[:, *pairs[::-1]] = _row_by_row(shares, products.T)
    mass, centres = moments[:, 0, 0], moments[:, 0, 1:] / moments[:, 0, :1]
    scatter = moments[:, 1:, 1:] - centres[:, :, None] * moments[:, None, 0, 1:]
    # A few imaginary points of the mean shape keep a component from collapsing on a stuck chain.
    typical = scatter.sum(axis=0) / mass.sum() + 1e-6 * np.eye(free)
    covariance = (scatter + 2 * free * typical) / (mass + 2 * free)[:, None, None]
    scale = covariance * (TAIL_FREEDOM - 1) / TAIL_FREEDOM
    return Mixture((mass + 1) / (mass + 1).sum(), centres, np.linalg.cholesky(scale))


def plan_moves(archive: np.ndarray, shape: tuple[int, int], rng: np.random.Generator) -> Plan:
    """All that is random in a round of (generation, chain).

    One generation in three jumps along the difference of two archived positions (ter Braak and
    Vrugt 2008), which finds its way in a posterior of any shape. The others draw afresh from a
    mixture fitted to the archive, which crosses the whole posterior in one move.
    """
    free = archive.shape[1]
    mixture = fit_mixture(archive[rng.permutation(len(archive))[:_FITTED_POINTS]], rng)
    independent = np.arange(shape[0]) % 3 > 0
    moves = np.empty((*shape, free))
    moves[independent] = mixture.draw((int(independent.sum()), shape[1]), rng)

    jumping = (int((~independent).sum()), shape[1])
    first, second = archive[rng.integers(len(archive), size=(2, *jumping))]
    # Short jumps follow narrow, curved ridges; whole differences hop between modes.
    length = 2.38 / np.sqrt(2 * free) * np.exp(rng.uniform(-1.5, 0.2, (*jumping, 1)))
    length[rng.random(jumping) < 0.05] = 1
    jitter = (1e-3 * archive.std(axis=0) + 1e-8) * rng.standard_normal(first.shape)
    moves[~independent] = length * (first - second) + jitter
    return Plan(moves, independent, -rng.standard_exponential(shape), *mixture.arrays())
