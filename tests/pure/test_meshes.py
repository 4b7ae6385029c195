"""The pure functions on a mesh from `jax.make_mesh` with its defaults, beside closed forms."""

import sys

import pytest
from shell import output_of

PROGRAM = """
import jax, numpy as np, pytest
from jax.sharding import NamedSharding, PartitionSpec as P
from scipy.stats import poisson
import jaxpolio as jp

jax.config.update("jax_enable_x64", True)

def flows(t, y, p):
    return {"infection": jp.Infection("S", "I", p.b * y.I), "recovery": jp.Flow("I", None, p.rate)}

model = jp.Model(flows, {"S": 100, "I": 10}, {"b": 0, "rate": 1}, ["I"])
mesh, rates = jax.make_mesh((2,), ("x",)), np.linspace(0.5, 2, 4)
sharded, left = jax.device_put(rates, NamedSharding(mesh, P("x"))), 10 * np.exp(-rates)

def solve(rate, dt=0.01):
    return jp.solve(model, {"rate": rate}, times=[1], dt=dt).states["I"][0]

def log_likelihood(rate):
    return jp.log_likelihood(model, {"rate": rate}, times=[1], counts=[3], observe="I", likelihood="poisson", dt=0.01)

def r0(rate):
    return jp.r0(model, {"rate": rate, "b": 0.02})

def on_each_device(function, **options):
    return jax.shard_map(jax.vmap(function), mesh=mesh, in_specs=P("x"), out_specs=P("x"), **options)

def check(function, values, slopes):
    for mapped in (on_each_device, jax.vmap):
        found = jax.jit(mapped(jax.value_and_grad(function)))(sharded)
        np.testing.assert_allclose(found, [values, slopes], rtol=1e-7)
    total = jax.grad(lambda rates: on_each_device(function)(rates).sum())
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(jax.jit(total)(sharded), slopes, rtol=1e-7)

check(solve, left, -left)
check(log_likelihood, poisson.logpmf(3, left), left - 3)
check(r0, 2.2 / rates, -2.2 / rates**2)  # b N / rate, among all 110 people

with pytest.raises(jp.InputError, match="check_vma=False"):
    jax.jit(on_each_device(lambda rate: solve(rate, None)))(sharded)
found = jax.jit(on_each_device(lambda rate: solve(rate, None), check_vma=False))(sharded)
np.testing.assert_allclose(found, left, rtol=1e-6)
"""


@pytest.mark.slow
def test_values_and_gradients_in_shard_map_and_with_sharded_inputs(tmp_path):
    output_of(sys.executable, "-c", PROGRAM, folder=tmp_path, JAX_NUM_CPU_DEVICES=2)
