"""Ensembles on GPUs and their clusters, with the CPU in a GPU's place: see emulator.py."""

import os
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from emulator import emulated_gpu, on_host
from gpu_runs import DECAYING, assert_same, both, slightly_wrong
from helpers import DECAY, paths_of, warns

import jaxpolio as jp
from jaxpolio.ensembles.cluster import connect_client
from jaxpolio.ensembles.devices import Accelerators

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error", "ignore:.*still rising", "ignore:float32")


def test_members_that_miss_the_tolerance_run_again_whatever_is_kept():
    rates = np.random.default_rng(0).uniform(0.5, 1, 30_001)
    rates[[8200, 8201, 20_000, 30_000]] = 30, 9, 14, 20  # which the pilot does not see
    options = {"table": {"rate": rates}, "outcomes": ["final_A", "mean_A"], "every": 0.5}
    on_gpu, on_cpu = both(DECAY, **options)
    assert_same(on_gpu, on_cpu)
    np.testing.assert_allclose(on_gpu.members["mean_A"], -np.expm1(-rates) / rates, atol=2e-6)
    np.testing.assert_allclose(on_gpu.bands.iloc[:, -5:], on_cpu.bands.iloc[:, -5:], atol=2e-3)
    kept, right = both(DECAY, keep=8201, **options)
    pd.testing.assert_frame_equal(kept.members, on_gpu.members, check_exact=True)
    np.testing.assert_allclose(paths_of(kept), paths_of(right), rtol=1e-12)


def test_members_that_fail_on_any_steps_are_counted_and_left_out():
    model = jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, jnp.sqrt(p.x - 1))}, {"A": 1}, {"x": 2}, until=1)
    with warns("members_failed", members=20_000):
        on_gpu, on_cpu = both(model, vary={"x": "uniform(0,1.5)"}, members=20_000, every=0.5, outcomes=["final_A"])
    assert on_gpu.failed == (on_gpu.members["x"] < 1).sum() > 13_000
    assert_same(on_gpu, on_cpu)


@pytest.mark.parametrize("kernel", ["auto", "xla"])
def test_r0_and_its_derivative_with_strata_which_no_kernel_computes(kernel):
    def flows(t, y, p):
        return {"infection": jp.Infection("S", "I", p.contact * y.I / 100), "recovery": jp.Flow("I", "R", 0.25)}

    initial = {"S": np.array([100, 50]), "I": 0.5, "R": 0}
    model = jp.Model(flows, initial, {"contact": 0.4}, ["I"], strata={"place": ["a", "b"]}, until=5)
    options = {"vary": {"contact": "20%"}, "members": 50, "dt": 0.5, "outcomes": ["final_I@place"], "kernel": kernel}
    with emulated_gpu():
        members = jp.ensemble(model, derivatives=["r0"], device="gpu", **options).members
    pd.testing.assert_frame_equal(members, jp.ensemble(model, derivatives=["r0"], **options).members, rtol=1e-9)
    np.testing.assert_allclose(members["r0"], members["contact"] * members["d_r0/d_contact"])
    np.testing.assert_allclose(members["d_r0/d_contact"], 4, rtol=0.01)


@pytest.mark.parametrize("error", [jax.errors.JaxRuntimeError, ValueError])
def test_calls_halve_when_memory_runs_out_however_jax_says_so(error, monkeypatch):
    call, sizes, most = Accelerators._call, [], 2

    def scarce(self, device, indices, size, rows):
        sizes.append(size)
        if size > most:
            raise error("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 1 bytes.")
        return call(self, device, indices, size, rows)

    monkeypatch.setattr(Accelerators, "_call", scarce)
    assert_same(*both(DECAY, **DECAYING | {"members": 5 * 8192, "every": 1}))
    assert sizes == [5, 2, 2, 2]
    most = 0
    with pytest.raises(jp.ComputationError, match="too little memory"):
        both(DECAY, **DECAYING)


@pytest.mark.slow
@pytest.mark.parametrize(("launch", "kernel"), [(on_host, "native"), (slightly_wrong, "xla")])
def test_a_clusters_worker_tries_the_kernel_and_the_result_says_which_ran(launch, kernel):
    from distributed import Client

    settings = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    options = DECAYING | {"members": 17 * 8192 + 1, "every": 1}
    with (
        emulated_gpu(launch) as launched,
        Client(processes=False, protocol="tcp", set_as_default=False, **settings) as client,
    ):
        found = jp.ensemble(DECAY, device="gpu", cluster=client, **options)
    differed = any(each.code == "xla_kernel_used" and "differed" in each.data["reason"] for each in found.diagnostics)
    assert (found.kernel, bool(launched), differed) == (kernel, True, kernel == "xla")
    assert_same(found, jp.ensemble(DECAY, **options))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("on_gpus", "workers", "expected"),
    [(True, 8, [("5", ""), ("GPU-b", "")]), (True, 1, [("5", "")]), (False, 1, [("5, GPU-b", "cpu")])],
)
def test_a_local_cluster_has_a_worker_for_each_card_or_else_leaves_the_cards_alone(
    on_gpus, workers, expected, monkeypatch
):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "5, GPU-b")
    monkeypatch.setenv("JAX_PLATFORMS", "")
    psutil = pytest.importorskip("psutil")
    monkeypatch.setattr(
        "jaxpolio.ensembles.cluster.devices_of", lambda _: [SimpleNamespace(local_hardware_id=n) for n in (0, 1)]
    )
    with connect_client("local", workers, on_gpus) as client:
        # As each process began, before it could import a script that starts JAX.
        found = [psutil.Process(worker).environ() for worker in client.run(os.getpid).values()]
    assert sorted((each["CUDA_VISIBLE_DEVICES"], each.get("JAX_PLATFORMS")) for each in found) == expected
    assert {each["XLA_PYTHON_CLIENT_PREALLOCATE"] for each in found} == {"false"}
    assert "XLA_PYTHON_CLIENT_PREALLOCATE" not in os.environ
