"""A mixture of normal distributions, fitted to particles so that it can propose their moves."""

import math
from typing import NamedTuple

import numpy as np

MOST_COMPONENTS, EM_STEPS = 8, 6
GUARD_WEIGHT, GUARD_WIDTH = 0.05, 2.0  # of one wide component, so that no particle is stranded in a tail


class Mixture(NamedTuple):
    weights: np.ndarray  # [component]
    means: np.ndarray  # [component, coordinate]
    factors: np.ndarray  # [component, coordinate, coordinate]: Cholesky's, of the covariances
    inverses: np.ndarray  # of the factors

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """[component, point]: each one's weighted log-density, but for a constant."""
        scores = (points[None] - self.means[:, None]) @ self.inverses.transpose(0, 2, 1)
        volumes = np.log(np.einsum("kcc->kc", self.factors)).sum(axis=1)
        return (np.log(self.weights) - volumes)[:, None] - np.einsum("kpc,kpc->kp", scores, scores) / 2

    def proposal(self, random: np.random.Generator, points: np.ndarray, parts: np.ndarray, memory: float) -> np.ndarray:
        """A move that is reversible for the mixture, from points that have these `log_parts`.

        With no memory it is a fresh draw. Else it is Crank and Nicolson's step, within a component of the point's own.
        """
        chances = shares(parts) if memory else np.broadcast_to(self.weights[:, None], parts.shape)
        chosen = (chances.cumsum(axis=0)[:-1] < random.random(len(points))).sum(axis=0)
        noise = math.sqrt(1 - memory**2) * random.standard_normal(points.shape)
        moved = memory * points + (1 - memory) * self.means[chosen]
        for component, factor in enumerate(self.factors):
            own = chosen == component
            moved[own] += noise[own] @ factor.T
        return moved


def log_sum(parts: np.ndarray) -> np.ndarray:
    """log Σ exp, along the first axis."""
    top = parts.max(axis=0)
    return top + np.log(np.exp(parts - top).sum(axis=0))


def shares(parts: np.ndarray) -> np.ndarray:
    scaled = np.exp(parts - parts.max(axis=0))
    return scaled / scaled.sum(axis=0)


def fit_mixture(random: np.random.Generator, points: np.ndarray) -> Mixture:
    """By a few steps of EM. A poor fit only slows the moves: Metropolis's rule keeps them exact."""
    count, size = points.shape
    # Each component needs several points for each of its numbers.
    components = int(np.clip(count // (3 * size * (size + 3)), 1 + (count > 40 * size), MOST_COMPONENTS))
    whole = _weighted(points, np.ones((1, count)))
    mixture = _weighted(points, _clusters(random, (points - whole.means) @ whole.inverses[0].T, components))
    for _ in range(EM_STEPS if components > 1 else 0):
        mixture = _weighted(points, shares(mixture.log_parts(points)))
    return Mixture(
        np.append((1 - GUARD_WEIGHT) * mixture.weights, GUARD_WEIGHT),
        np.concatenate([mixture.means, whole.means]),
        np.concatenate([mixture.factors, whole.factors * GUARD_WIDTH]),
        np.concatenate([mixture.inverses, whole.inverses / GUARD_WIDTH]),
    )


def _clusters(random: np.random.Generator, points: np.ndarray, count: int) -> np.ndarray:
    """[cluster, point]: 1 for the nearest of some centres that are chosen far apart, as in k-means++."""
    distances = [((points - points[random.integers(len(points))]) ** 2).sum(axis=1)]
    for _ in range(count - 1):
        nearest = np.min(distances, axis=0) + 1e-300
        centre = points[random.choice(len(points), p=nearest / nearest.sum())]
        distances.append(((points - centre) ** 2).sum(axis=1))
    return np.eye(count)[:, np.argmin(distances, axis=0)]


def _weighted(points: np.ndarray, memberships: np.ndarray) -> Mixture:
    """The components of points that belong to each in these shares. One with too few of them is dropped."""
    size, totals = points.shape[1], memberships.sum(axis=1)
    kept = totals >= min(2 * size + 2, totals.max())
    memberships, totals = memberships[kept], totals[kept]
    means = memberships @ points / totals[:, None]
    offsets = points[None] - means[:, None]
    covariances = (offsets * memberships[..., None]).transpose(0, 2, 1) @ offsets / totals[:, None, None]
    # Copies of one particle have no spread of their own.
    floor = 1e-8 * np.einsum("kcc->kc", covariances) + 1e-10 * points.var(axis=0) + 1e-24
    factors = np.linalg.cholesky(covariances + floor[:, :, None] * np.eye(size))
    return Mixture(totals / totals.sum(), means, factors, np.linalg.inv(factors))
