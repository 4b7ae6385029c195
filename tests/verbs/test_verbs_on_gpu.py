"""What each verb does with a GPU, with the CPU in its place: see emulator.py."""

import threading

import jax
import pandas as pd
import pytest
from emulator import emulated_gpu, on_host
from gpu_runs import DECAYING, refusing
from helpers import DECAY

import jaxpolio as jp
from jaxpolio.support.threads import run_in_thread, thread_map

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error", "ignore:.*still rising", "ignore:float32")
CASES = {"time": [1, 2, 3, 4], "cases": [390, 240, 150, 85]}
COUNTED = jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, p.rate)}, {"A": 1000}, {"rate": 0.4})
POSTERIOR = {"observe": "out", "likelihood": "poisson", "prior": {"rate": "lognormal(0.5,0.5)"}, "draws": 400}


@pytest.mark.parametrize(("launch", "kernel"), [(on_host, "native"), (refusing, "xla")])
def test_sensitivity(launch, kernel):
    options = {"vary": {"rate": "50%", "A": "20%"}, "outcome": "final_A", "members": 512}
    with emulated_gpu(launch) as launched:
        found = jp.sensitivity(DECAY, device="gpu", **options)
    assert launched
    assert f"{kernel} kernel on the GPU" in " ".join(repr(found).split())
    assert ("xla kernel ran" in repr(found)) == (kernel == "xla")
    pd.testing.assert_frame_equal(found.indices, jp.sensitivity(DECAY, **options).indices, rtol=1e-7)


@pytest.mark.parametrize("launch", [on_host, refusing])
def test_a_posterior(launch):
    with emulated_gpu(launch) as launched:
        found = jp.fit(COUNTED, CASES, free=["rate"], device="gpu", **POSTERIOR)
    assert launched
    assert "ran on the GPU" in repr(found)
    assert ("xla kernel ran" in repr(found)) == (launch is refusing)
    pd.testing.assert_frame_equal(found.draws, jp.fit(COUNTED, CASES, free=["rate"], **POSTERIOR).draws, rtol=1e-6)


def test_a_forecast_says_what_ran_and_needs_the_gpu_that_is_asked_for():
    with emulated_gpu(refusing):
        found = jp.forecast(COUNTED, CASES, free=["rate"], device="gpu", **POSTERIOR)
    assert "xla kernel ran" in " ".join(repr(found).split())
    with pytest.raises(jp.InputError, match="JAX finds no GPU"):
        jp.forecast(found.posterior, device="gpu")


def test_a_maximum_refuses_a_gpu_and_a_posterior_needs_one_that_is_there():
    with pytest.raises(jp.InputError, match="a maximum is found on the CPU"):
        jp.fit(COUNTED, CASES, observe="out", device="gpu")
    with pytest.raises(jp.InputError, match="JAX finds no GPU"):
        jp.fit(COUNTED, CASES, device="gpu", **POSTERIOR)


def test_a_study_that_asks_for_a_gpu_insists_on_it_only_for_its_ensemble(tmp_path):
    (study := tmp_path / "study.toml").write_text('model = "sir"\ndevice = "gpu"\n[vary]\nrecovery = "10%"\n')
    assert jp.sensitivity(study, members=64).indices["total"].iloc[0] == pytest.approx(1, abs=0.1)
    with pytest.raises(jp.InputError, match="JAX finds no GPU"):
        jp.ensemble(study)


def test_where_jax_has_a_gpu_the_verbs_and_their_threads_compute_on_the_cpu(monkeypatch):
    seen, cpu = set(), jax.devices("cpu")[0]

    def flows(t, y, p):
        seen.add(jax.config.jax_default_device)
        return {"out": jp.Flow("A", None, p.rate)}

    model = jp.Model(flows, {"A": 1}, {"rate": 1}, until=1)
    seen.clear()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    jp.simulate(model)
    jp.ensemble(model, device="cpu", **DECAYING)
    seen.update(thread_map(lambda _: jax.config.jax_default_device, range(4), threading.Event(), 2))
    seen.add(run_in_thread(lambda: jax.config.jax_default_device))
    assert (seen, jax.config.jax_default_device) == ({cpu}, None)
