"""Dense linear algebra without LAPACK: small matrices, and block-diagonal maps on stacked compartments."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.numerics.arrays import Array

PANEL = 64  # pivots that a large matrix takes at once, so that its work is in matrix products
LinearMap = Callable[[jax.Array], jax.Array]  # from [compartment, *strata] to the same


def small_matmul(a: Array, b: jax.Array) -> jax.Array:
    """`a @ b` as products and sums, which fuse under vmap and keep full precision on a GPU."""
    return jnp.sum(a * b, axis=-1) if b.ndim == 1 else jnp.sum(a[:, :, None] * b[None], axis=1)


def _eliminate_pivot(index: int | jax.Array, work: jax.Array) -> jax.Array:
    row = work[index] * (1 / work[index, index])
    return jnp.where(np.arange(len(work))[:, None] == index, row[None], work - work[:, index, None] * row[None])


def _beside_identity(matrix: jax.Array) -> jax.Array:
    return jnp.concatenate([matrix, np.eye(len(matrix), dtype=matrix.dtype)], axis=1)


@jax.jit  # so that it is traced once for each size
def invert_unrolled(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A small matrix's inverse and its least pivot, by Gauss–Jordan, unrolled so that the native kernel can run it.

    The matrices of flows need no exchange of rows, which would mix a large compartment's rounding into a small one.
    """
    work = _beside_identity(matrix)
    pivots = []
    for index in range(len(matrix)):
        pivots.append(work[index, index])
        work = _eliminate_pivot(index, work)
    return work[:, len(matrix) :], jnp.min(jnp.stack(pivots))


def invert_in_loop(matrix: jax.Array) -> jax.Array:
    """A matrix's inverse by Gauss–Jordan in a loop, which XLA compiles quickly at any size."""
    return jax.lax.fori_loop(0, len(matrix), _eliminate_pivot, _beside_identity(matrix))[:, len(matrix) :]


class Blocks(NamedTuple):
    """The layout of a block-diagonal linear map on arrays of the shape [compartment, *strata].

    There is one dense block for each group of cells that nothing couples to the others.
    """

    shape: tuple[int, ...]  # [compartment, *strata]
    coupled: tuple[int, ...]  # the strata along which cells act on each other

    @property
    def _order(self) -> list[int]:
        inner = [0, *(axis + 1 for axis in self.coupled)]
        return [axis for axis in range(len(self.shape)) if axis not in inner] + inner

    @property
    def size(self) -> int:
        """The number of rows in one block."""
        return self.shape[0] * math.prod(self.shape[axis + 1] for axis in self.coupled)

    @property
    def entries(self) -> int:
        """The number of entries in all blocks' matrices together."""
        return math.prod(self.shape) * self.size

    def gathered(self, values: jax.Array) -> jax.Array:
        """Rearrange [compartment, *strata] as [block, row]."""
        return values.transpose(self._order).reshape(-1, self.size)

    def _scatter(self, rows: jax.Array) -> jax.Array:
        """Rearrange [block, row] as [compartment, *strata]."""
        return rows.reshape([self.shape[axis] for axis in self._order]).transpose(np.argsort(self._order).tolist())

    def matrices(self, linear: LinearMap, dtype: np.dtype) -> jax.Array:
        """The map's matrices [block, row, column]. One call of it gives the same column of every block."""

        def column(unit: jax.Array) -> jax.Array:
            count = math.prod(self.shape) // self.size
            return self.gathered(linear(self._scatter(jnp.broadcast_to(unit, (count, self.size)))))

        return jax.vmap(column, out_axes=2)(jnp.eye(self.size, dtype=dtype))

    def inverse(self, linear: LinearMap, dtype: np.dtype) -> LinearMap:
        """The inverse of a linear map that has these blocks."""
        inverses = invert_blocks(self.matrices(linear, dtype))
        return lambda values: self._scatter(jnp.einsum("brc,bc->br", inverses, self.gathered(values)))


def _eliminate_panel(work: jax.Array, first: jax.Array, width: int, inverse_of: LinearMap) -> jax.Array:
    """One round of Gauss–Jordan in place, on `width` pivots at once."""
    rows = jax.lax.dynamic_slice_in_dim(work, first, width, axis=1)
    columns = jax.lax.dynamic_slice_in_dim(work, first, width, axis=2)
    inverse = inverse_of(jax.lax.dynamic_slice_in_dim(rows, first, width, axis=2))
    times = jnp.multiply if width == 1 else jnp.matmul
    rows = jax.lax.dynamic_update_slice_in_dim(times(inverse, rows), inverse, first, axis=2)
    work = jax.lax.dynamic_update_slice_in_dim(work, jnp.zeros_like(columns), first, axis=2) - times(columns, rows)
    return jax.lax.dynamic_update_slice_in_dim(work, rows, first, axis=1)


@jax.custom_jvp
def invert_blocks(matrices: jax.Array) -> jax.Array:
    """The inverses of matrices [block, row, column], with no exchange of rows, which matrices of flows do not need.

    LAPACK is avoided: its batched calls can hang on a CPU, probably where two wait for each other's threads.
    """
    size = matrices.shape[-1]
    if size <= PANEL:
        return jax.lax.fori_loop(
            0, size, lambda index, work: _eliminate_panel(work, index, 1, jnp.reciprocal), matrices
        )
    spare = -size % PANEL
    padding = jnp.diag(jnp.arange(size + spare) >= size)
    padded = jnp.pad(matrices, ((0, 0), (0, spare), (0, spare))) + padding
    rounds = (size + spare) // PANEL
    return jax.lax.fori_loop(
        0, rounds, lambda i, work: _eliminate_panel(work, i * PANEL, PANEL, invert_blocks), padded
    )[:, :size, :size]


@invert_blocks.defjvp
def _invert_all_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    inverses = invert_blocks(*primals)
    return inverses, -inverses @ tangents[0] @ inverses


def couples_labels(linear: LinearMap, shape: tuple[int, ...], axis: int) -> jax.Array:
    """Whether a linear map on arrays of this `shape` couples any two labels of the stratum `axis`.

    Any two labels differ in some binary digit, so it is enough to try the two halves that each digit gives.
    """
    size = shape[axis + 1]
    digits = np.arange(size) >> np.arange(max(size - 1, 1).bit_length())[:, None] & 1
    halves = np.vstack([digits, 1 - digits]).reshape(-1, size, *(1,) * (len(shape) - axis - 2))
    weights = np.random.default_rng(0).uniform(1, 2, shape)
    return jax.vmap(lambda half: ((linear(half * weights) != 0) & (half == 0)).any())(halves).any()
