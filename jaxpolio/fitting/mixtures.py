"""A mixture of normal distributions, fitted to particles so that it can propose their moves.

Points are [coordinate, particle]. A normal's log-density is linear in a point's terms (1, its coordinates and their
products), and so are the moments. So each step of the fit is two products of matrices.
"""

import math
from typing import NamedTuple

import numpy as np

MOST_COMPONENTS, NESTED_COMPONENTS, EM_STEPS = 8, 4, 5
GUARD_WEIGHT, GUARD_WIDTH = 0.05, 2.0  # of one wide component, so that no particle is stranded in a tail


class Components(NamedTuple):
    weights: np.ndarray  # [component]
    means: np.ndarray  # [component, coordinate]
    factors: np.ndarray  # [component, coordinate, coordinate]: Cholesky's, of the covariances

    def coefficients(self) -> np.ndarray:
        """[component, term]: of each one's weighted log-density, but for a constant."""
        count, size = self.means.shape
        inverses = np.linalg.inv(self.factors)
        scores = np.concatenate([-inverses @ self.means[..., None], inverses], axis=2)  # from (1, point)
        forms = -0.5 * scores.transpose(0, 2, 1) @ scores
        forms[:, 0, 0] += np.log(self.weights) - np.log(self.factors.diagonal(axis1=1, axis2=2)).sum(axis=1)
        return forms.reshape(count, (size + 1) ** 2)


class Mixture(NamedTuple):
    """Its components live on whitened points, so that their moments lose nothing to cancellation."""

    centre: np.ndarray  # [coordinate, 1]
    factor: np.ndarray
    inverse: np.ndarray
    components: Components
    coefficients: np.ndarray

    def proposal(self, random: np.random.Generator, points: np.ndarray, memory: float) -> tuple[np.ndarray, np.ndarray]:
        """A move that is reversible for the mixture, and the log of its density before over its density after.

        With no memory it is a fresh draw. Else it is Crank and Nicolson's step, within a component of the point's own.
        """
        weights, means, factors = self.components
        white, count = self.inverse @ (points - self.centre), points.shape[1]
        parts = self.coefficients @ _terms(white)
        ladder = np.cumsum(_shares(parts) if memory else weights[:, None], axis=0)
        chosen = (ladder[:-1] < random.random(count)).sum(axis=0)
        noise = np.einsum("pcd,pd->cp", factors[chosen], random.standard_normal((count, len(white))))
        moved = memory * white + (1 - memory) * means[chosen].T + math.sqrt(1 - memory**2) * noise
        return self.centre + self.factor @ moved, log_sum_exp(parts) - log_sum_exp(self.coefficients @ _terms(moved))

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Less the constant that a standard normal's has too."""
        parts = self.coefficients @ _terms(self.inverse @ (points - self.centre))
        return log_sum_exp(parts) - np.log(self.factor.diagonal()).sum()


def _terms(points: np.ndarray) -> np.ndarray:
    extended = np.vstack([np.ones(points.shape[1]), points])
    return (extended[:, None] * extended).reshape(-1, points.shape[1])


def _scaled(parts: np.ndarray, top: np.ndarray) -> np.ndarray:
    """exp is slow where it underflows."""
    return np.exp(np.maximum(parts - top, -300))


def log_sum_exp(parts: np.ndarray) -> np.ndarray:
    """log Σ exp, along the first axis."""
    top = parts.max(axis=0)
    return top + np.log(_scaled(parts, top).sum(axis=0))


def _shares(parts: np.ndarray) -> np.ndarray:
    scaled = _scaled(parts, parts.max(axis=0))
    return scaled / scaled.sum(axis=0)


def fit_mixture(random: np.random.Generator, points: np.ndarray, heights: np.ndarray | None = None) -> Mixture:
    """By a few steps of EM. A poor fit only slows the moves: Metropolis's rule keeps them exact.

    The components start as clusters of nearby points, which suit separate modes. With `heights`, such as the points'
    log-likelihoods, they start as groups of like height. Those suit a narrow peak within a wide one.
    """
    # More points than this would fit it little better.
    stride = max(points.shape[1] // max(1000, 25 * len(points) ** 2), 1)
    points = points[:, ::stride]
    size, count = points.shape
    centre = points.mean(axis=1, keepdims=True)
    offsets = points - centre
    covariance = offsets @ offsets.T / count
    # Copies of one particle have no spread of their own.
    factor = np.linalg.cholesky(covariance + np.diag(1e-10 * covariance.diagonal() + 1e-24))
    inverse = np.linalg.inv(factor)
    white = inverse @ offsets
    terms = _terms(white)
    # Each component needs several points for each of its numbers.
    wanted = min(max(count // (3 * size * (size + 3)), 1 + (count > 40 * size)), MOST_COMPONENTS)
    if heights is not None and wanted > 1:
        levels = heights[::stride].argsort().argsort() * NESTED_COMPONENTS // count
        found = _components(terms, (levels == np.arange(NESTED_COMPONENTS)[:, None]).astype(float))
    else:
        found = _components(terms, _clusters(random, white, wanted))
    for _ in range(EM_STEPS if wanted > 1 else 0):
        found = _components(terms, _shares(found.coefficients() @ terms))
    guarded = Components(
        np.append((1 - GUARD_WEIGHT) * found.weights, GUARD_WEIGHT),
        np.vstack([found.means, np.zeros(size)]),
        np.concatenate([found.factors, GUARD_WIDTH * np.eye(size)[None]]),
    )
    return Mixture(centre, factor, inverse, guarded, guarded.coefficients())


def _clusters(random: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """[cluster, particle]: 1 for the nearest of some centres that are chosen far apart, as in k-means++."""
    squares, distances = (points**2).sum(axis=0), []
    nearest = np.full(len(squares), 1e12)
    for chance in random.random(count):
        ladder = np.cumsum(nearest)
        centre = np.searchsorted(ladder, chance * ladder[-1])
        distances.append(np.abs(squares - 2 * points[:, centre] @ points + squares[centre]))
        nearest = np.minimum(nearest, distances[-1])
    return (np.array(distances) == nearest).astype(float)


def _components(terms: np.ndarray, memberships: np.ndarray) -> Components:
    """Of points that belong to each in these shares. One with too few of them is dropped."""
    size = math.isqrt(len(terms)) - 1
    sums = (memberships @ terms.T).reshape(-1, size + 1, size + 1)
    sums = sums[sums[:, 0, 0] >= min(2 * size + 2, sums[:, 0, 0].max())]
    totals, moments = sums[:, 0, 0], sums / sums[:, :1, :1]
    means = moments[:, 0, 1:]
    covariances = moments[:, 1:, 1:] - means[:, :, None] * means[:, None, :]
    return Components(totals / totals.sum(), means, np.linalg.cholesky(covariances + 1e-9 * np.eye(size)))
