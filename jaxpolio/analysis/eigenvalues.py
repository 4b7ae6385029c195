"""The dominant eigenvalue of a non-negative matrix, in pure JAX.

`spectral_radius` is for the small matrices of models without strata. `perron_root` is for a linear map of any size, and
also gives the eigenvectors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.numerics.arrays import Scalar
from jaxpolio.numerics.linalg import small_matmul
from jaxpolio.numerics.transforms import vary_alike

MAX_DENSE_ROWS = 256  # rows. A larger matrix is never formed.
KRYLOV_DIMENSION, MAX_RESTARTS = 60, 200
TIE_SQUARINGS = 24  # which tell apart eigenvalues that differ by 1 part in 10⁷
_MatVec = Callable[[jax.Array], jax.Array]


def spectral_radius(matrix: jax.Array) -> Scalar:
    """The spectral radius of a small non-negative matrix. It is differentiable, and the native kernel can run it."""
    return matrix[0, 0] if len(matrix) == 1 else _radius_by_squaring(matrix)


def _trace(matrix: jax.Array) -> Scalar:
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0))


class _SquaringState(NamedTuple):
    power: jax.Array
    remaining: Scalar


def _square(carry: _SquaringState) -> _SquaringState:
    power = small_matmul(carry.power, carry.power)
    return _SquaringState(power * (1 / _trace(power)), carry.remaining - 1)


def _elementwise_projector(matrix: jax.Array) -> jax.Array:
    """The projector on the dominant eigenspace of a non-negative matrix, with trace 1, by repeated squaring.

    A shift keeps the powers of a cyclic matrix (host to vector and back) from going round. The first pass finds
    the size that the shift should have. Nothing is subtracted, so repeated eigenvalues do no harm.
    Unlike `_dense_projector`, it is elementwise and takes a fixed number of steps, as suits the native kernel.
    """
    limits = jnp.finfo(matrix.dtype)
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    shift = largest = jnp.max(jnp.abs(matrix)) + float(limits.tiny) ** 0.5
    for squarings in (limits.nmant // 2, limits.nmant - 6):
        shifted = matrix / jax.lax.stop_gradient(shift) + identity
        start = _SquaringState(shifted, remaining=jnp.asarray(squarings, matrix.dtype))
        power = jax.lax.while_loop(lambda carry: carry.remaining > 0, _square, vary_alike(start)).power
        shift = jnp.sum(power * matrix.T) + float(limits.eps) ** 0.5 * largest
    return power


@jax.custom_jvp
def _radius_by_squaring(matrix: jax.Array) -> Scalar:
    return jnp.sum(_elementwise_projector(matrix) * matrix.T)


@_radius_by_squaring.defjvp
def _radius_by_squaring_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Scalar, Scalar]:
    """At a repeated eigenvalue the radius has a kink, and this is the mean of the slopes that meet there."""
    projector = _elementwise_projector(primals[0])
    return jnp.sum(projector * primals[0].T), jnp.sum(projector * tangents[0].T)


# Linear maps of any size


class PerronRoot(NamedTuple):
    """The dominant eigenvalue of a non-negative matrix, with its right and left eigenvectors."""

    value: Scalar
    right: jax.Array
    left: jax.Array
    repeated: Scalar  # whether another eigenvalue equals it. Under `jit`, it is computed only if it is read.


def perron_root(matvec: _MatVec, size: int, dtype: np.dtype) -> PerronRoot:
    """The Perron root of the non-negative map `matvec` on vectors of length `size`. Its value is NaN if not found.

    A small matrix is formed and squared repeatedly. A large one is left to Arnoldi's method.
    """
    if size <= MAX_DENSE_ROWS:
        return _perron_by_squaring(jax.vmap(matvec, out_axes=1)(jnp.eye(size, dtype=dtype)))
    ones = jnp.ones(size, dtype)
    transposed = jax.linear_transpose(matvec, ones)
    value, right = _arnoldi(matvec, ones)
    left = _arnoldi(lambda vector: transposed(vector)[0], ones)[1]
    return PerronRoot(value, right, left, _has_second_eigenvector(matvec, value, right))


def _perron_by_squaring(matrix: jax.Array) -> PerronRoot:
    projector = _dense_projector(matrix)
    value = jnp.sum(projector * matrix.T)
    return PerronRoot(value, projector.sum(axis=1), projector.sum(axis=0), _is_repeated(matrix, value))


def _is_repeated(matrix: jax.Array, value: Scalar) -> Scalar:
    """Whether the dominant eigenvalue `value` is repeated.

    Scaled and shifted, the dominant eigenvalues are 1 and the rest smaller. So a high power's trace counts them.
    """
    shifted = (matrix / value + np.eye(len(matrix), dtype=matrix.dtype)) / 2
    count = jnp.trace(jax.lax.fori_loop(0, TIE_SQUARINGS, lambda _, power: power @ power, shifted))
    return (value > 0) & ~(count < 1.5)  # a long chain of equal eigenvalues overflows


def _has_second_eigenvector(matvec: _MatVec, value: Scalar, vector: jax.Array) -> Scalar:
    """Whether another start leads to another eigenvector. Equal eigenvalues that share their only one are missed."""
    start = jnp.asarray(np.random.default_rng(0).normal(size=len(vector)), vector.dtype)
    other_value, other = _arnoldi(matvec, start)
    return (value > 0) & (jnp.abs(other_value - value) < 1e-7 * value) & (jnp.abs(other @ vector) < 1 - 1e-6)


def _dense_projector(matrix: jax.Array) -> jax.Array:
    """The projector on the dominant eigenspace, with trace 1, as the limit of the shifted matrix's powers.

    Unlike `_elementwise_projector`, it accepts Arnoldi's negative entries, and stops once the powers have converged.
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


class _RitzPair(NamedTuple):
    value: Scalar
    vector: jax.Array
    residual: Scalar
    restarts: Scalar


def _arnoldi(matvec: _MatVec, start: jax.Array) -> tuple[Scalar, jax.Array]:
    """The dominant eigenvalue (NaN if not converged) and its vector, by Arnoldi's method with restarts from `start`."""
    eps = float(jnp.finfo(start.dtype).eps)

    def extend(index: jax.Array, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        basis, hessenberg = carry
        vector, column = matvec(basis[index]), jnp.zeros(KRYLOV_DIMENSION + 1, start.dtype)
        for _ in range(2):  # once more, for what rounding left
            overlaps = basis @ vector
            vector, column = vector - overlaps @ basis, column + overlaps
        length = jnp.linalg.norm(vector)
        spent = length <= 100 * eps * jnp.linalg.norm(column)
        basis = basis.at[index + 1].set(jnp.where(spent, 0, vector / jnp.where(spent, 1, length)))
        return basis, hessenberg.at[:, index].set(column.at[index + 1].set(jnp.where(spent, 0, length)))

    def restart(last: _RitzPair) -> _RitzPair:
        basis = (
            jnp.zeros((KRYLOV_DIMENSION + 1, len(start)), start.dtype)
            .at[0]
            .set(last.vector / jnp.linalg.norm(last.vector))
        )
        basis, hessenberg = jax.lax.fori_loop(
            0, KRYLOV_DIMENSION, extend, (basis, jnp.zeros((KRYLOV_DIMENSION + 1, KRYLOV_DIMENSION), start.dtype))
        )
        weights = _dense_projector(hessenberg[:-1])[:, 0]
        weights /= jnp.linalg.norm(weights)
        image = hessenberg @ weights
        value = weights @ image[:-1]
        vector, residual = weights @ basis[:-1], jnp.linalg.norm(image - value * jnp.append(weights, 0))
        return _RitzPair(value, vector * jnp.where(vector.sum() < 0, -1, 1), residual, last.restarts + 1)

    def unfinished(ritz: _RitzPair) -> Scalar:
        return ritz.residual > eps**0.66 * jnp.abs(ritz.value)

    first = _RitzPair(jnp.zeros((), start.dtype), start, jnp.ones((), start.dtype), jnp.asarray(0))
    last = jax.lax.while_loop(lambda ritz: unfinished(ritz) & (ritz.restarts < MAX_RESTARTS), restart, first)
    return jnp.where(unfinished(last) | jnp.isnan(last.residual), jnp.nan, last.value), last.vector
