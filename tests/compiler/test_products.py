"""Matrix products in the native kernel's loop, and with the instances on the last axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import jaxpolio as jp
from jaxpolio.compiler.graph import reachable
from jaxpolio.compiler.last_axis import map_last
from jaxpolio.engine.kernel_choice import build_program
from jaxpolio.engine.methods import Method, build_spec
from jaxpolio.engine.native import trace_program


@pytest.mark.parametrize(
    ("size", "precision", "close"), [(12, "float64", 1e-9), (29, "float64", 1e-9), (17, "float32", 1e-5)]
)
@pytest.mark.parametrize("kernel", ["native", "xla"])
def test_a_linear_system_follows_its_matrix_exponential(size, precision, close, kernel, x64):
    random = np.random.default_rng(size)
    matrix, start = random.uniform(0, 2 / size, (size, size)) * (1 - np.eye(size)), random.uniform(1, 2, (2, size))
    strata = {"age": ["young", "old"], "place": [f"p{index}" for index in range(size)]}
    model = jp.Model(
        lambda t, y, p: {"in": jp.Inflow("A", y.A @ p.matrix.T)}, {"A": 1}, {"matrix": np.eye(size)}, strata=strata
    )
    model = model.replace(matrix=matrix, A=start)
    options = {"until": 1, "dt": 0.01, "members": 9, "kernel": kernel, "precision": precision}
    members = jp.ensemble(model, vary={"matrix": "50%"}, outcomes=["final_A@old@place"], **options).members
    right = [scipy.linalg.expm(factor * matrix) @ start[1] for factor in members["matrix.factor"]]
    np.testing.assert_allclose(members.filter(like="final"), right, rtol=close)
    spec = build_spec(model, Method("rk4", 1, 1), ["matrix.factor"])
    step = trace_program(spec, build_program(spec, native=True)).step
    assert sum(node.operation == "product" for node in reachable(step.results)) == 8


MATRIX = np.random.default_rng(0).normal(size=(3, 3))
FUNCTIONS = [
    lambda s, x, m: (s * m) @ x,
    lambda s, x, m: x.T @ (m * s * s).T + s,
    lambda s, x, m: (s * m).sum(axis=0)[:, None] * jnp.where(x > 0, x, s),
    lambda s, x, m: x @ x.T @ (s * m),
    lambda s, x, m: jax.lax.cond(s > 0, lambda: jnp.exp(x), lambda: m @ x)[1:].max(),
    lambda s, x, m: jnp.einsum("ij,jk,kl->li", m, x, m[:2]) + jax.nn.relu(s),
    lambda s, x, m: (m * 2, s * m),
]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_the_last_axis_gives_what_vmap_does(function, x64):
    random = np.random.default_rng(1)
    arguments = jnp.asarray(random.normal(size=5)), jnp.asarray(random.normal(size=(3, 2, 5))), jnp.asarray(MATRIX)
    ours, theirs = map_last(function, (True, True, False), 5), jax.vmap(function, (-1, -1, None), -1)
    for found, right in zip(*(jax.tree.leaves(each(*arguments)) for each in (ours, theirs)), strict=True):
        np.testing.assert_allclose(found, right, rtol=1e-12, strict=True)
