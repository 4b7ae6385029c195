"""Estimators of global sensitivity. Responses are rows, so that one outcome and a whole time course are alike."""

import numpy as np
import pandas as pd

from jaxpolio.core.numeric import Z
from jaxpolio.sampling.distributions import Distribution, special


def saltelli_design(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Points [input, (A, B, and A with each input taken from B) × base sample]."""
    swapped = np.where(np.eye(len(first), dtype=bool)[:, :, None], second[:, None], first[:, None])
    return np.concatenate([first[:, None], second[:, None], swapped], axis=1).reshape(len(first), -1)


def sobol_sums(responses: np.ndarray) -> np.ndarray:
    """Sums that merge by addition, from centred responses [response, (A, B, swaps), base sample].

    The terms are those of Saltelli et al. (2010) for the first order, and of Jansen (1999) for the total.
    """
    a, b, change = responses[:, :1], responses[:, 1:2], responses[:, 2:] - responses[:, :1]
    spread, sums = (a * a + b * b) / 2, []
    for term in (b * change, change * change / 2):
        sums += [term.sum(axis=2), np.einsum("ris,ris->ri", term, term), np.einsum("ris,rs->ri", term, spread[:, 0])]
    shared = [(a + b).sum(axis=2) / 2, spread.sum(axis=2), (spread * spread).sum(axis=2)]
    return np.array(np.broadcast_arrays(*sums, *shared))


def sobol_indices(sums: np.ndarray, count: int) -> dict[str, np.ndarray]:
    """Indices [response, input] with 95% intervals by the delta method, which treats the points as independent."""
    *terms, mean, spread, spread_squared = sums / count
    variance = spread - mean * mean
    result = {"mean": mean, "variance": variance}
    for name, (term, squared, crossed) in (("first", terms[:3]), ("total", terms[3:])):
        index = term / variance
        scatter = squared - 2 * index * crossed + index * index * spread_squared - (term - index * spread) ** 2
        margin = Z * np.sqrt(np.maximum(scatter, 0) / count) / variance
        result |= {name: index, f"{name}_low": index - margin, f"{name}_high": index + margin}
    return result


def prcc(inputs: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Partial rank correlation coefficients [response, input], from one regression of the ranks."""
    ranks = pd.DataFrame(np.vstack([inputs, responses]).T).rank().to_numpy().T
    scores = (ranks - ranks.mean(axis=1, keepdims=True)) / ranks.std(axis=1, keepdims=True) / np.sqrt(ranks.shape[1])
    inverse, links = (
        np.linalg.pinv(scores[: len(inputs)] @ scores[: len(inputs)].T),
        scores[len(inputs) :] @ scores[: len(inputs)].T,
    )
    slopes = links @ inverse
    residual = np.maximum(1 - (slopes * links).sum(axis=1, keepdims=True), 1e-12)
    return np.asarray(slopes / np.sqrt(slopes * slopes + residual * np.diag(inverse)))


def poincare_weight(distribution: Distribution, units: np.ndarray) -> np.ndarray:
    """w such that the mean of (w · ∂f/∂x)², over f's variance, bounds the total index (Lamboni et al. 2013).

    The input is read as a function of a uniform variable, whose constant is 1/π², or else of a standard normal one.
    """
    step = 1e-3 * np.minimum(units, 1 - units)
    slope = (distribution.quantile(np, units + step) - distribution.quantile(np, units - step)) / (2 * step)
    if distribution.kind in ("uniform", "loguniform"):
        return np.asarray(slope / np.pi)
    return np.asarray(slope * np.exp(-(special(np).ndtri(units) ** 2) / 2) / np.sqrt(2 * np.pi))
