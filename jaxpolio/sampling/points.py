"""Points in the unit cube. Point i is computed from i and the seed alone, with NumPy or on the device."""

import dataclasses
import functools
import importlib.util
from pathlib import Path

import numpy as np

from jaxpolio.numerics.arrays import Array, Namespace
from jaxpolio.numerics.hashing import GOLDEN_GAMMA, splitmix64

BITS, LOW_BITS = 32, 13
LARGEST_BLOCK = 2**LOW_BITS
SAMPLERS = ("sobol", "random")


def direction_numbers(dimensions: int) -> np.ndarray:
    """Sobol's direction numbers [dimension, bit], from Joe and Kuo's table as SciPy ships it.

    SciPy's own sampler cannot jump to point i, and importing it takes a second.
    """
    scipy = importlib.util.find_spec("scipy")
    assert scipy is not None and scipy.origin is not None
    with np.load(Path(scipy.origin).parent / "stats" / "_sobol_direction_numbers.npz") as table:
        polynomials, initial = table["poly"][:dimensions].tolist(), table["vinit"][:dimensions].tolist()
    rows = []
    for polynomial, first in zip(polynomials, initial, strict=True):
        degree = polynomial.bit_length() - 1
        row = first[:degree] if degree else [1] * BITS
        while len(row) < BITS:
            terms = [row[-back] << back for back in range(1, degree + 1) if polynomial >> (degree - back) & 1]
            row.append(functools.reduce(int.__xor__, terms, row[-degree]))
        rows.append([value << (BITS - 1 - bit) for bit, value in enumerate(row)])
    return np.array(rows, np.uint64).reshape(dimensions, BITS)


def _random_bits(xp: Namespace, keys: np.ndarray, counters: Array) -> Array:
    """64 random bits for each key and counter."""
    return splitmix64(keys + xp.asarray(counters).astype(np.uint64) * GOLDEN_GAMMA)


@dataclasses.dataclass(frozen=True)
class UnitCubeSampler:
    """Scrambled Sobol points or pseudo-random points, as `sampler` says, in a cube of so many dimensions."""

    sampler: str
    dimensions: int
    seed: int

    @functools.cached_property
    def _keys(self) -> np.ndarray:
        seed = np.asarray(splitmix64(np.array([self.seed], np.uint64)))
        return np.asarray(_random_bits(np, seed, 1 + np.arange(self.dimensions)))[:, None]

    @functools.cached_property
    def _scrambled(self) -> tuple[np.ndarray, np.ndarray]:
        """Matoušek's linear scramble with a digital shift: the direction numbers, and the first block of points."""
        random = np.asarray(_random_bits(np, self._keys, np.arange(BITS + 1))) >> np.uint64(BITS)
        plain = direction_numbers(self.dimensions)
        directions = np.zeros_like(plain)
        for bit in range(BITS):
            # Each digit is added to a random choice of the less significant ones.
            column = (random[:, bit, None] & np.uint64((1 << bit) - 1)) | np.uint64(1 << bit)
            directions ^= (plain >> np.uint64(bit) & np.uint64(1)) * column
        directions, block = directions.astype(np.uint32), random[:, BITS:].astype(np.uint32)
        for bit in range(LOW_BITS):
            block = np.hstack([block, block ^ directions[:, bit, None]])
        return directions, block

    def __call__(self, xp: Namespace, first: int | Array, count: int) -> Array:
        """Points [dimension, count] from `first`, which is a multiple of a power of 2 that is at least `count`."""
        if self.sampler == "random":
            return ((_random_bits(xp, self._keys, first + xp.arange(count)) >> np.uint64(BITS)) + 0.5) * 2.0**-BITS
        directions, block = self._scrambled
        chosen = xp.where(first >> xp.arange(BITS) & 1, directions, np.uint32(0))
        return ((block[:, :count] ^ xp.bitwise_xor.reduce(chosen, axis=1)[:, None]) + 0.5) * 2.0**-BITS
