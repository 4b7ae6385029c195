"""Small dense algebra, written out so that it fuses under vmap and the native kernel can run it."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.numeric import Array


def product(a: Array, b: jax.Array) -> jax.Array:
    """a @ b, in full precision on a GPU too."""
    return jnp.sum(a * b, axis=-1) if b.ndim == 1 else jnp.sum(a[:, :, None] * b[None], axis=1)


def _eliminated(index: int | jax.Array, work: jax.Array) -> jax.Array:
    row = work[index] * (1 / work[index, index])
    return jnp.where(np.arange(len(work))[:, None] == index, row[None], work - work[:, index, None] * row[None])


def _beside_identity(matrix: jax.Array) -> jax.Array:
    return jnp.concatenate([matrix, np.eye(len(matrix), dtype=matrix.dtype)], axis=1)


@jax.jit  # so that it is traced once for each size
def invert(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The inverse and the least pivot, by Gauss–Jordan.

    The matrices of flows need no exchange of rows, which would mix a large compartment's rounding into a small one.
    """
    work = _beside_identity(matrix)
    pivots = []
    for index in range(len(matrix)):
        pivots.append(work[index, index])
        work = _eliminated(index, work)
    return work[:, len(matrix) :], jnp.min(jnp.stack(pivots))


def invert_in_loop(matrix: jax.Array) -> jax.Array:
    """The same inverse, in a form that XLA compiles quickly at any size."""
    return jax.lax.fori_loop(0, len(matrix), _eliminated, _beside_identity(matrix))[:, len(matrix) :]
