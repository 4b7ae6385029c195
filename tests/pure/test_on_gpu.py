"""`jp.solve` on a GPU, with the CPU in its place: see emulator.py."""

import contextlib
import functools
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulator import emulated_gpu, on_host
from gpu_runs import SEASONAL, needs_cuda_tools, refusing, slightly_wrong
from helpers import DECAY, warns

import jaxpolio as jp
from jaxpolio.compiler.gpu_loop import TABLE_ARRAYS
from jaxpolio.compiler.ptx import BLOCK


@contextlib.contextmanager
def warns_of_fallback(reason):
    with warns("gpu_kernel_replaced") as found:
        yield
    assert any(reason in each.data["reason"] for each in found)


def infected(values, **options):
    return jp.solve(SEASONAL, values, times=[0, 7.5, 30], dt=0.25, **options).states["I"] @ jnp.arange(1.0, 4)


@needs_cuda_tools
@pytest.mark.parametrize("double", [True, pytest.param(False, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("transform", "members"), [(lambda f: f, BLOCK + 3), (jax.grad, BLOCK + 3), (jax.grad, 3), (jax.grad, ())]
)
def test_the_pure_solver_and_its_gradients(transform, members, double):
    random = np.random.default_rng(0)
    values = {"recovery": random.uniform(0.1, 0.2, members), "transmission.2": random.uniform(5, 15, members)}
    mapped = jax.vmap if members else lambda f: f
    with jax.enable_x64(double):
        with emulated_gpu() as launched:
            found = jax.jit(mapped(transform(functools.partial(infected, kernel="native"))))(values)
        right = jax.jit(mapped(transform(functools.partial(infected, kernel="xla"))))(values)
    assert len(set(launched)) == 2  # the tables' and the loop's
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(right), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=np.abs(theirs).max() * (1e-11 if double else 1e-4))


@pytest.mark.parametrize(("launch", "reason"), [(refusing, "INVALID_PTX"), (slightly_wrong, "differed")])
def test_the_pure_solver_warns_when_the_scan_takes_over(launch, reason, x64):
    def left(rate, kernel="auto"):
        return jp.solve(DECAY, {"rate": rate}, times=[1], dt=0.01, kernel=kernel).states["A"][0]

    rates = np.linspace(0.5, 2, 5)
    with emulated_gpu(launch):
        with warns_of_fallback(reason):
            np.testing.assert_allclose(jax.jit(jax.vmap(left))(rates), np.exp(-rates), rtol=1e-8)
        with pytest.raises(jp.InputError, match=reason):
            jax.jit(jax.vmap(functools.partial(left, kernel="native")))(rates)


def all_alike(thread, blocks, operands, results):
    """Every member gets the first one's results."""
    found = on_host(thread, blocks, operands, results)
    return (
        found if thread.arrays == len(TABLE_ARRAYS) else [jnp.broadcast_to(each[..., :1], each.shape) for each in found]
    )


def test_the_pure_solvers_trial_tells_members_apart_where_a_value_is_0_and_comes_again_for_other_times(x64):
    def fed(feed, times):
        return jp.solve(DECAY, {"feed": feed}, {"A": 0.0}, times=times, dt=0.01).states["A"][0]

    feeds = np.linspace(0.5, 2, 5)
    with emulated_gpu(all_alike):
        np.testing.assert_array_equal(jax.vmap(functools.partial(fed, times=[0]))(feeds), 0)
        with warns_of_fallback("differed"):
            found = jax.vmap(functools.partial(fed, times=[1]))(feeds)
    np.testing.assert_allclose(found, feeds * -np.expm1(-3) / 3, rtol=1e-7)


def test_with_no_cpu_to_try_it_beside_the_pure_solver_takes_the_scan(monkeypatch, x64):
    monkeypatch.setattr("jaxpolio.pure.calls.host_device", lambda: SimpleNamespace(platform="gpu"))
    with emulated_gpu() as launched, warns_of_fallback("JAX_PLATFORMS"):
        assert jp.solve(DECAY, times=[1], dt=0.01).states["A"][0] == pytest.approx(np.exp(-3))
    assert not launched
