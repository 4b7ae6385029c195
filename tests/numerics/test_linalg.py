"""Linear algebra on blocks of cells, against NumPy."""

import jax
import numpy as np
import pytest

from jaxpolio.analysis.eigenvalues import perron_root
from jaxpolio.numerics.linalg import invert_blocks


@pytest.mark.parametrize("size", [1, 7, 64, 150])
def test_the_inverse_of_a_matrix_of_flows_is_right_and_not_negative(size, x64):
    moves = np.random.default_rng(size).uniform(0, 100, (3, size, size)) * (1 - np.eye(size))
    matrices = np.eye(size) * (1 + moves.sum(axis=1, keepdims=True)) - moves
    found = invert_blocks(matrices)
    np.testing.assert_allclose(found, np.linalg.inv(matrices), rtol=1e-9)
    assert found.min() > 0


@pytest.mark.parametrize("size", [12, 300])
@pytest.mark.parametrize("kind", ["dense", "cyclic", "apart", "one way", "clustered"])
def test_the_dominant_eigenvalue_of_hard_matrices(size, kind, x64):
    random = np.random.default_rng(size)
    dense, sides = random.uniform(size=(size, size)), np.arange(size) % 2
    matrix = {
        "dense": dense,
        "cyclic": dense * (sides[:, None] != sides) * np.where(sides, 1e3, 1e-3),
        "apart": 2 * np.eye(size),
        "one way": np.diag(np.linspace(1, 2, size)) + np.tril(dense, -1) / size**2,
        "clustered": np.diag(random.uniform(0.99, 1, size)) + 1e-4 * dense / size,
    }[kind]
    found = jax.jit(lambda each: perron_root(lambda vector: each @ vector, size, each.dtype))(matrix)
    assert found.value == pytest.approx(np.linalg.eigvals(matrix).real.max(), rel=1e-8)
    np.testing.assert_allclose(
        found.left @ matrix, found.value * found.left, atol=1e-7 * found.left.max() * found.value
    )
