"""Linear algebra on stacked compartments, in one dense block for each group of cells that nothing couples to others."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

PANEL = 64  # pivots that a large matrix takes at once, so that its work is in matrix products
Linear = Callable[[jax.Array], jax.Array]  # from [compartment, *strata] to the same


class Blocks(NamedTuple):
    shape: tuple[int, ...]  # [compartment, *strata]
    coupled: tuple[int, ...]  # the strata along which cells act on each other

    @property
    def _order(self) -> list[int]:
        inner = [0, *(axis + 1 for axis in self.coupled)]
        return [axis for axis in range(len(self.shape)) if axis not in inner] + inner

    @property
    def size(self) -> int:
        """Of one block."""
        return self.shape[0] * math.prod(self.shape[axis + 1] for axis in self.coupled)

    @property
    def entries(self) -> int:
        """Of all blocks' matrices."""
        return math.prod(self.shape) * self.size

    def gathered(self, values: jax.Array) -> jax.Array:
        """[block, place in it]."""
        return values.transpose(self._order).reshape(-1, self.size)

    def scattered(self, rows: jax.Array) -> jax.Array:
        return rows.reshape([self.shape[axis] for axis in self._order]).transpose(np.argsort(self._order).tolist())

    def matrices(self, linear: Linear, dtype: np.dtype) -> jax.Array:
        """[block, row, column]. One product gives the same column of every block."""

        def column(unit: jax.Array) -> jax.Array:
            count = math.prod(self.shape) // self.size
            return self.gathered(linear(self.scattered(jnp.broadcast_to(unit, (count, self.size)))))

        return jax.vmap(column, out_axes=2)(jnp.eye(self.size, dtype=dtype))

    def inverse(self, linear: Linear, dtype: np.dtype) -> Linear:
        inverses = invert_all(self.matrices(linear, dtype))
        return lambda values: self.scattered(jnp.einsum("brc,bc->br", inverses, self.gathered(values)))


def _eliminated(work: jax.Array, first: jax.Array, width: int, inverse_of: Linear) -> jax.Array:
    """One round of Gauss–Jordan in place, on `width` pivots at once."""
    rows = jax.lax.dynamic_slice_in_dim(work, first, width, axis=1)
    columns = jax.lax.dynamic_slice_in_dim(work, first, width, axis=2)
    inverse = inverse_of(jax.lax.dynamic_slice_in_dim(rows, first, width, axis=2))
    times = jnp.multiply if width == 1 else jnp.matmul
    rows = jax.lax.dynamic_update_slice_in_dim(times(inverse, rows), inverse, first, axis=2)
    work = jax.lax.dynamic_update_slice_in_dim(work, jnp.zeros_like(columns), first, axis=2) - times(columns, rows)
    return jax.lax.dynamic_update_slice_in_dim(work, rows, first, axis=1)


@jax.custom_jvp
def invert_all(matrices: jax.Array) -> jax.Array:
    """[block, row, column], with no exchange of rows, which matrices of flows do not need.

    LAPACK is avoided: its batched calls can hang on a CPU, probably where two wait for each other's threads.
    """
    size = matrices.shape[-1]
    if size <= PANEL:
        return jax.lax.fori_loop(0, size, lambda index, work: _eliminated(work, index, 1, jnp.reciprocal), matrices)
    spare = -size % PANEL
    padding = jnp.diag(jnp.arange(size + spare) >= size)
    padded = jnp.pad(matrices, ((0, 0), (0, spare), (0, spare))) + padding
    rounds = (size + spare) // PANEL
    return jax.lax.fori_loop(0, rounds, lambda i, work: _eliminated(work, i * PANEL, PANEL, invert_all), padded)[
        :, :size, :size
    ]


@invert_all.defjvp
def _invert_all_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    inverses = invert_all(*primals)
    return inverses, -inverses @ tangents[0] @ inverses


def reaches_across(linear: Linear, shape: tuple[int, ...], axis: int) -> jax.Array:
    """Whether any label along this stratum acts on another. Any two labels differ in some binary digit."""
    size = shape[axis + 1]
    digits = np.arange(size) >> np.arange(max(size - 1, 1).bit_length())[:, None] & 1
    halves = np.vstack([digits, 1 - digits]).reshape(-1, size, *(1,) * (len(shape) - axis - 2))
    weights = np.random.default_rng(0).uniform(1, 2, shape)
    return jax.vmap(lambda half: ((linear(half * weights) != 0) & (half == 0)).any())(halves).any()
