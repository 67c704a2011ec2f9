"""A regression of centre and variance whose coefficients vary smoothly with the lead time.

response = Σ b(lead) · centre term + Student's t · √(Σ exp(θ(lead)) · variance term)

The coefficients run straight between a few nodes in log lead time. Penalties tie each node to its
neighbours and pull it toward no correction, so a lead time borrows the cases of those around it.
"""

from dataclasses import dataclass

import numpy as np

DEGREES_OF_FREEDOM = 7
MOST_NODES = 16
#: Nodes lie at least so far apart in log lead time.
_NODE_GAP = 0.4
#: The precisions of the priors on each node's coefficients, and on their change to the next.
_CENTRE_PRIOR, _VARIANCE_PRIOR = (10.0, 100.0), (2.0, 2.0)
_ROUNDS = 12
_TINY = 1e-14


def choose_nodes(log_lead: np.ndarray) -> np.ndarray:
    """Two or more ascending nodes that span some log lead times."""
    distinct = np.unique(log_lead)
    gap, nodes = max(_NODE_GAP, np.ptp(distinct) / (MOST_NODES - 1.01)), [distinct[0]]
    for value in distinct:
        if value - nodes[-1] >= gap:
            nodes.append(value)
    return np.array([*nodes[: max(len(nodes) - 1, 1)], max(distinct[-1], nodes[0] + gap)])


def node_shares(log_lead: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Each node's share (row, node) in each row's coefficients. At most two are not zero."""
    return np.column_stack([np.interp(log_lead, nodes, one) for one in np.eye(len(nodes))])


@dataclass(frozen=True)
class Terms:
    """Some rows' `node_shares`, and their terms (row, term) in the response's units."""

    shares: np.ndarray
    centre: np.ndarray
    variance: np.ndarray

    def select(self, rows: np.ndarray) -> "Terms":
        """The same for some of the rows."""
        return Terms(self.shares[rows], self.centre[rows], self.variance[rows])


@dataclass(frozen=True)
class LeadRegression:
    """The coefficients b and θ, each over (node, term)."""

    centre: np.ndarray
    log_variance: np.ndarray

    def predict(self, terms: Terms) -> tuple[np.ndarray, np.ndarray]:
        """Each row's centre and scale."""
        centre = (terms.shares @ self.centre * terms.centre).sum(axis=1)
        return centre, np.sqrt(self._variances(terms).sum(axis=1))

    def _variances(self, terms: Terms) -> np.ndarray:
        return np.exp(terms.shares @ self.log_variance) * terms.variance

    @classmethod
    def fit(cls, terms: Terms, response: np.ndarray, weight: np.ndarray) -> "LeadRegression":
        """Maximise the penalised likelihood by Fisher scoring, of centre and variance in turn."""
        shares, freedom = terms.shares, DEGREES_OF_FREEDOM
        prior = _equal_variances(terms, response)
        centre_penalty = _penalty(len(prior), terms.centre.shape[1], *_CENTRE_PRIOR)
        variance_penalty = _penalty(len(prior), terms.variance.shape[1], *_VARIANCE_PRIOR)
        left = np.minimum((shares > 0).argmax(axis=1), len(prior) - 2)
        stretches = [np.flatnonzero(left == node) for node in range(len(prior) - 1)]
        found, residual = cls(np.zeros(0), prior), response
        for _ in range(_ROUNDS):
            parts = found._variances(terms)
            variance = parts.sum(axis=1)
            precision = weight * (freedom + 1) / (freedom * variance + residual**2)
            curvature = _curvature(shares, terms.centre, precision, stretches) + centre_penalty
            slope = shares.T @ (terms.centre * (precision * response)[:, None])
            centre = np.linalg.solve(curvature, slope.ravel()).reshape(slope.shape)

            residual = response - (shares @ centre * terms.centre).sum(axis=1)
            surprise = (freedom + 1) * residual**2 / (freedom * variance + residual**2) - 1
            parts /= variance[:, None]
            curvature = _curvature(shares, parts, weight * freedom / (2 * freedom + 6), stretches)
            slope = (shares.T @ (parts * (weight * surprise / 2)[:, None])).ravel()
            slope -= variance_penalty @ (found.log_variance - prior).ravel()
            step = np.linalg.solve(curvature + variance_penalty, slope).reshape(prior.shape)
            found = cls(centre, found.log_variance + np.clip(step, -1.5, 1.5))
        return found


def _equal_variances(terms: Terms, response: np.ndarray) -> np.ndarray:
    """The θ with which each term makes an equal part of the uncorrected response's variance."""
    averages = terms.shares.T / np.maximum(terms.shares.sum(axis=0), _TINY)[:, None]
    part = np.maximum((averages @ np.abs(response)) ** 2, _TINY) / terms.variance.shape[1]
    usual = averages @ terms.variance
    # A term that is zero throughout, as the spread of one member is, must not get a vast weight.
    return np.log(part[:, None] / np.where(usual > _TINY, usual, 1))


def _penalty(nodes: int, terms: int, on_size: float, on_change: float) -> np.ndarray:
    change = np.diff(np.eye(nodes), axis=0)
    return np.kron(on_size * np.eye(nodes) + on_change * change.T @ change, np.eye(terms))


def _curvature(
    shares: np.ndarray, terms: np.ndarray, weight: np.ndarray, stretches: list[np.ndarray]
) -> np.ndarray:
    """The weighted products of all coefficients' columns, from the rows between each two nodes."""
    width = terms.shape[1]
    total = np.zeros((shares.shape[1] * width,) * 2)
    for node, rows in enumerate(stretches):
        columns = (shares[rows, node : node + 2, None] * terms[rows, None]).reshape(-1, 2 * width)
        block = slice(node * width, (node + 2) * width)
        total[block, block] += (columns.T * weight[rows]) @ columns
    return total
