"""Posterior draws by adaptive Metropolis chains, which run until they have converged.

The likelihood is Gaussian on transformed flows, tempered to their effective sample size, and the
prior is uniform on the parameters' scales. Moves are learnt between rounds and stay fixed within
one, so in each round the chains are independent Markov chains that keep the posterior.
"""

import math

import numpy as np

from sistercube.hydrology.calibration.diagnostics import convergence
from sistercube.hydrology.calibration.objective import Draws, Objective
from sistercube.hydrology.calibration.proposals import plan_moves
from sistercube.hydrology.calibration.search import PERFECT_FIT, Search, search
from sistercube.hydrology.calibration.settings import Settings
from sistercube.kernels.runoff.sampler import BLOCK, Chains, Plan, advance, decide, propose

CHAINS = BLOCK
_R_HAT_GOAL = 1.03  # Well inside the 1.05 at which we warn.
_LEAST_EFFECTIVE_DRAWS = 400
_LEAST_THINNING = 8
_FEWEST_BURN_IN_ROUNDS, _MOST_BURN_IN_ROUNDS = 4, 12
# The moves suit the posterior once the chains accept so many on average, and the slowest so many.
_MEAN_ACCEPTANCE, _LEAST_ACCEPTANCE = 0.45, 0.1
_NEGLIGIBLE_MODE = 15  # Log likelihood below the best: a millionth, and then some.


def sample_posterior(objective: Objective, settings: Settings, rng: np.random.Generator) -> Draws:
    """Find the best fit, burn in from wide around it, run to convergence and thin."""
    searches = search(objective, "nse", 2e-2, rng)
    autocorrelation = settings.autocorrelation
    if autocorrelation is None:
        autocorrelation = _error_autocorrelation(objective, searches[0].best)
    sample_size = _likelihood_size(objective, autocorrelation)
    archive, chains = _start(objective, searches, sample_size, rng)
    archive, spent = _burn_in(objective, chains, archive, settings.max_generations // 2, rng)
    draws, r_hat, effective, generations = _converge(
        objective, settings, chains, archive, spent, rng
    )

    # Even spacing along each chain in turn; shuffled, so that any share of the sisters is fair.
    by_chain = draws.transpose(1, 0, 2).reshape(-1, draws.shape[2])
    chosen = ((np.arange(settings.n_sisters) + 0.5) * len(by_chain) / settings.n_sisters).astype(
        int
    )
    diagnostics = {
        "r_hat": r_hat,
        "effective_sample_size": effective,
        "acceptance_rate": float(_acceptance(draws).mean()),
        "generations": generations,
        "error_autocorrelation": autocorrelation,
    }
    return Draws(objective.bounds.values(_unit(by_chain[rng.permutation(chosen)])), diagnostics)


def _burn_in(
    objective: Objective, chains: Chains, archive: np.ndarray, most: int, rng: np.random.Generator
) -> tuple[np.ndarray, int]:
    """Learn moves in short rounds until no chain sticks. Gives the archive, and the generations."""
    length = min(10 + 6 * len(objective.bounds.free), most // _FEWEST_BURN_IN_ROUNDS)
    rounds: list[np.ndarray] = []
    while len(rounds) < min(_MOST_BURN_IN_ROUNDS, most // length):
        rounds.append(_run_round(objective, chains, archive, length, rng))
        archive = rounds[-1][length // 4 :].reshape(-1, archive.shape[1])
        if len(rounds) >= _FEWEST_BURN_IN_ROUNDS:
            accepted = _acceptance(rounds[-1])
            archive = np.concatenate(rounds[-2:]).reshape(-1, archive.shape[1])
            if accepted.mean() > _MEAN_ACCEPTANCE and accepted.min() > _LEAST_ACCEPTANCE:
                break
    return archive, len(rounds) * length


def _acceptance(positions: np.ndarray) -> np.ndarray:
    """The share of moves that each chain took, from (generation, chain, free parameter)."""
    return np.diff(positions, axis=0).any(axis=2).mean(axis=0)


def _converge(
    objective: Objective,
    settings: Settings,
    chains: Chains,
    archive: np.ndarray,
    spent: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """The draws (generation, chain, free parameter), their diagnostics, and the generations run."""
    wanted = max(settings.n_sisters, _LEAST_EFFECTIVE_DRAWS)
    length = math.ceil(_LEAST_THINNING * wanted / CHAINS)
    history = np.empty((0, *chains.position.shape))
    while True:
        length = min(length, settings.max_generations - spent)
        # Each time that the chains fall short, more of their beginning counts as burn-in.
        kept = history[len(history) // 6 :]
        history = np.concatenate([kept, _run_round(objective, chains, archive, length, rng)])
        spent += length
        r_hat, effective = convergence(history.transpose(2, 1, 0))
        converged = r_hat.max() < _R_HAT_GOAL and effective.min() >= wanted
        if converged or spent >= settings.max_generations:
            return history, r_hat, effective, spent
        archive = history.reshape(-1, history.shape[2])
        length = max(len(history) // 2, 100)


def _unit(position: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-position))


def _position(unit: np.ndarray) -> np.ndarray:
    return np.log(unit / (1 - unit))


def _error_autocorrelation(objective: Objective, best: np.ndarray) -> float:
    """The lag-one autocorrelation of the best fit's errors, over steps that are neighbours."""
    error = objective.flows(best[None])[0] - objective.observed
    error -= error.mean()
    neighbours = np.diff(objective.used) == 1
    if not neighbours.any() or not error.any():
        return 0.0
    covariance = np.mean((error[1:] * error[:-1])[neighbours])
    return float(np.clip(covariance / np.mean(error**2), 0, 0.999))


def _likelihood_size(objective: Objective, autocorrelation: float) -> float:
    """n(1 - ρ)/(1 + ρ), but five for each parameter: with fewer, the prior would drown the data."""
    count = len(objective.used)
    effective = count * (1 - autocorrelation) / (1 + autocorrelation)
    return float(min(count, max(effective, 5 * len(objective.bounds.free))))


def _start(
    objective: Objective, searches: list[Search], sample_size: float, rng: np.random.Generator
) -> tuple[np.ndarray, Chains]:
    """A first archive, and chains spread wider than the posterior, as R-hat requires.

    A search shrinks its population from the whole unit cube to a point. The chains take over at the
    generation where it is still a few times as wide as the posterior, from every search that ended
    at a mode worth a look.
    """
    free = len(objective.bounds.free)
    least = max(searches[0].losses.min(), PERFECT_FIT)
    archives, starts = [], []
    for found in searches:
        deficit = sample_size / 2 * np.log(np.maximum(found.losses / least, 1))
        if deficit.min() > _NEGLIGIBLE_MODE:
            break
        middle = np.median(deficit, axis=1)
        near = int(np.argmax(middle <= max(deficit.min() + 3 * free, middle[-1])))
        archives.append(found.points[max(near - 2, 0) : near + 5].reshape(-1, free))
        members = rng.permutation(found.points[near, np.isfinite(deficit[near])])
        starts.append(np.resize(np.vstack([found.best, members]), (CHAINS, free)))
    archive = _position(np.vstack(archives))
    position = _position(np.stack(starts, axis=1).reshape(-1, free)[:CHAINS])
    # With no density yet, each chain accepts its own starting point and so gains one.
    densities = np.full(CHAINS, -np.inf), np.empty(CHAINS)
    chains = Chains(position, *densities, sample_size, PERFECT_FIT * objective.variation)
    mixture = np.ones(0), np.ones((0, free)), np.ones((0, free, free))
    stay = Plan(np.zeros((1, CHAINS, free)), np.array([False]), np.zeros((1, CHAINS)), *mixture)
    _advance(objective, chains, stay)
    return archive, chains


def _run_round(
    objective: Objective, chains: Chains, archive: np.ndarray, length: int, rng: np.random.Generator
) -> np.ndarray:
    """Advance the chains, and give their positions (generation, chain, free parameter)."""
    plan = plan_moves(archive, (length, CHAINS), rng)
    _advance(objective, chains, plan)
    return plan.moves


def _advance(objective: Objective, chains: Chains, plan: Plan) -> None:
    chains.mixture_density[:] = np.nan
    points = np.empty(chains.position.shape)
    if objective.in_kernel:
        arguments = chains, plan, points, np.empty(CHAINS)
        objective.kernel(advance, *arguments)(*arguments)
        return
    for generation, moves in enumerate(plan.moves):
        propose(chains.position, moves, plan.independent[generation], points)
        decide(chains, plan, generation, points, objective.squared_error(points))
