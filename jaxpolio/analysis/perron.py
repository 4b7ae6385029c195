"""The dominant eigenvalue of a non-negative linear map, with its eigenvectors."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.numeric import Scalar

MOST_SQUARED = 256  # rows. A larger matrix is never formed.
KRYLOV, MOST_RESTARTS = 60, 200
TIE_SQUARINGS = 24  # which tell apart eigenvalues that differ by 1 part in 10⁷
Product = Callable[[jax.Array], jax.Array]


class Perron(NamedTuple):
    value: Scalar
    right: jax.Array
    left: jax.Array
    repeated: Scalar  # whether another eigenvalue equals it. Under `jit`, it is computed only if it is read.


def perron(times: Product, size: int, dtype: np.dtype) -> Perron:
    """NaN if it is not found."""
    if size <= MOST_SQUARED:
        return _by_squaring(jax.vmap(times, out_axes=1)(jnp.eye(size, dtype=dtype)))
    ones = jnp.ones(size, dtype)
    transposed = jax.linear_transpose(times, ones)
    value, right = _by_arnoldi(times, ones)
    left = _by_arnoldi(lambda vector: transposed(vector)[0], ones)[1]
    return Perron(value, right, left, _has_other_vector(times, value, right))


def _by_squaring(matrix: jax.Array) -> Perron:
    projector = _projector(matrix)
    value = jnp.sum(projector * matrix.T)
    return Perron(value, projector.sum(axis=1), projector.sum(axis=0), _is_tied(matrix, value))


def _is_tied(matrix: jax.Array, value: Scalar) -> Scalar:
    """Scaled and shifted, the dominant eigenvalues are 1 and the rest smaller. So a high power's trace counts them."""
    shifted = (matrix / value + np.eye(len(matrix), dtype=matrix.dtype)) / 2
    count = jnp.trace(jax.lax.fori_loop(0, TIE_SQUARINGS, lambda _, power: power @ power, shifted))
    return (value > 0) & ~(count < 1.5)  # a long chain of equal eigenvalues overflows


def _has_other_vector(times: Product, value: Scalar, vector: jax.Array) -> Scalar:
    """Whether another start leads to another eigenvector. Equal eigenvalues that share their only one are missed."""
    start = jnp.asarray(np.random.default_rng(0).normal(size=len(vector)), vector.dtype)
    other_value, other = _by_arnoldi(times, start)
    return (value > 0) & (jnp.abs(other_value - value) < 1e-7 * value) & (jnp.abs(other @ vector) < 1 - 1e-6)


def _projector(matrix: jax.Array) -> jax.Array:
    """On the dominant eigenspace, with trace 1. It is the limit of the shifted matrix's powers.

    Unlike that of reproduction.py, it takes Arnoldi's negative entries, and stops once the powers have settled.
    """
    limits = jnp.finfo(matrix.dtype)
    # A fourth power's trace is near the radius's, even if the matrix is cyclic or its rows differ in scale.
    largest = jnp.abs(matrix).max() + float(limits.tiny) ** 0.5
    square = (matrix / largest) @ (matrix / largest)
    shift = largest * jnp.maximum(jnp.abs(jnp.sum(square * square.T) / len(matrix)) ** 0.25, float(limits.eps) ** 0.5)

    def squared(carry: tuple[jax.Array, Scalar, Scalar]) -> tuple[jax.Array, Scalar, Scalar]:
        power, _, count = carry
        new = power @ power
        new /= jnp.abs(new).max()
        return new, jnp.any(jnp.abs(new - power) > 100 * limits.eps), count + 1

    shifted = matrix / jax.lax.stop_gradient(shift) + np.eye(len(matrix), dtype=matrix.dtype)
    start = shifted, jnp.asarray(True), jnp.asarray(0)
    power, _, _ = jax.lax.while_loop(lambda carry: carry[1] & (carry[2] < limits.nmant - 6), squared, start)
    return power / jnp.trace(power)


class _Ritz(NamedTuple):
    value: Scalar
    vector: jax.Array
    residual: Scalar
    restarts: Scalar


def _by_arnoldi(times: Product, start: jax.Array) -> tuple[Scalar, jax.Array]:
    """Arnoldi's method, restarted from its best vector."""
    eps = float(jnp.finfo(start.dtype).eps)

    def extend(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        basis, hessenberg = carry
        vector, column = times(basis[index]), jnp.zeros(KRYLOV + 1, start.dtype)
        for _ in range(2):  # once more, for what rounding left
            overlaps = basis @ vector
            vector, column = vector - overlaps @ basis, column + overlaps
        length = jnp.linalg.norm(vector)
        spent = length <= 100 * eps * jnp.linalg.norm(column)
        basis = basis.at[index + 1].set(jnp.where(spent, 0, vector / jnp.where(spent, 1, length)))
        return basis, hessenberg.at[:, index].set(column.at[index + 1].set(jnp.where(spent, 0, length)))

    def restart(last: _Ritz) -> _Ritz:
        basis = jnp.zeros((KRYLOV + 1, len(start)), start.dtype).at[0].set(last.vector / jnp.linalg.norm(last.vector))
        basis, hessenberg = jax.lax.fori_loop(0, KRYLOV, extend, (basis, jnp.zeros((KRYLOV + 1, KRYLOV), start.dtype)))
        weights = _projector(hessenberg[:-1])[:, 0]
        weights /= jnp.linalg.norm(weights)
        image = hessenberg @ weights
        value = weights @ image[:-1]
        vector, residual = weights @ basis[:-1], jnp.linalg.norm(image - value * jnp.append(weights, 0))
        return _Ritz(value, vector * jnp.where(vector.sum() < 0, -1, 1), residual, last.restarts + 1)

    def unfinished(ritz: _Ritz) -> Scalar:
        return ritz.residual > eps**0.66 * jnp.abs(ritz.value)

    first = _Ritz(jnp.zeros((), start.dtype), start, jnp.ones((), start.dtype), jnp.asarray(0))
    last = jax.lax.while_loop(lambda ritz: unfinished(ritz) & (ritz.restarts < MOST_RESTARTS), restart, first)
    return jnp.where(unfinished(last) | jnp.isnan(last.residual), jnp.nan, last.value), last.vector
