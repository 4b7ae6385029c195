"""The GPU's kernel and its trial, with the CPU in a GPU's place: see emulator.py."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from emulator import emulated_gpu, on_host
from gpu_runs import DECAYING, SEASONAL, assert_same, both, needs_cuda_tools, notes_of, refusing, slightly_wrong
from helpers import DECAY, random_model

import jaxpolio as jp
from jaxpolio.analysis.outcomes import parse_outcomes
from jaxpolio.compiler.ptx import BLOCK
from jaxpolio.engine.gpu import GpuKernel, gpu_disagreement
from jaxpolio.engine.kernel_choice import build_kernel
from jaxpolio.engine.methods import Method, build_spec, fixed_values
from jaxpolio.schemes.grid import make_grid
from jaxpolio.schemes.registry import FIXED

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error", "ignore:.*still rising", "ignore:float32")


@pytest.mark.parametrize(("seed", "scheme"), list(enumerate(FIXED)))
def test_each_scheme_gives_the_native_kernels_results_in_a_last_partial_block_too(seed, scheme, x64):
    model, members = random_model(seed, closed=seed % 2 == 0), BLOCK + 5
    outcomes = parse_outcomes(model, ["final_X0", "mean_X1", "peak_X1", "total_flow0"])
    spec = build_spec(model, Method(scheme, 0.02, 1e-3), ["k0", "X0"], outcomes=outcomes, controlled=seed % 2 == 1)
    native, grid = build_kernel(spec, "native")[0], make_grid(model, np.array([0, 0.1, 0.5]), 0.02).split(0.15)
    varied, fixed = np.random.default_rng(seed).uniform(0.5, 2, (2, members)), fixed_values(spec, model, 0.5)
    right = native.bind(fixed, grid)(varied, keep=True)
    with emulated_gpu():
        kernel = GpuKernel(native.expressions, jax.devices()[0])
        outputs, paths = kernel.traced(3, jnp.asarray(varied), kernel.common(fixed, grid))
        without_paths = kernel.bind(fixed, grid)(varied)
    np.testing.assert_allclose(paths, right.paths, rtol=1e-12)
    np.testing.assert_allclose(outputs, right.outputs, rtol=1e-12, atol=1e-14)
    np.testing.assert_array_equal(without_paths.outputs, outputs)


@needs_cuda_tools
def test_derivatives_with_a_season_whose_phase_varies():
    vary = {"recovery": "20%", "transmission.2": "normal(10,2)", "campaign.0": "beta(2,5)"}
    assert_same(*both(SEASONAL, vary=vary, members=200, outcomes=["final_R", "r0"], derivatives=["peak_I"]), rtol=1e-8)


def test_a_stochastic_run_has_the_same_people():
    on_gpu, on_cpu = both(SEASONAL, stochastic=True, dt=1, members=1000, every=10)
    pd.testing.assert_frame_equal(on_gpu.members, on_cpu.members, check_exact=True)
    assert on_gpu.members["final_R"].nunique() > 50


def test_float32():
    on_gpu, _ = both(DECAY, precision="float32", **DECAYING)
    np.testing.assert_allclose(on_gpu.members["final_A"], np.exp(-on_gpu.members["rate"]), rtol=1e-4)


@pytest.mark.parametrize(("launch", "reason"), [(refusing, "CUDA_ERROR_INVALID_PTX"), (slightly_wrong, "differed")])
def test_a_kernel_that_fails_its_trial_gives_way_to_xlas_loop(launch, reason):
    with emulated_gpu(launch):
        result = jp.ensemble(DECAY, device="gpu", **DECAYING)
        with pytest.raises(jp.InputError, match=f"{reason}.*Use kernel xla"):
            jp.ensemble(DECAY, device="gpu", kernel="native", **DECAYING)
    assert (result.kernel, reason in notes_of(result), "xla kernel ran" in repr(result)) == ("xla", True, True)
    np.testing.assert_allclose(result.members["final_A"], np.exp(-result.members["rate"]), rtol=2e-6)


def test_the_trial_forgives_only_what_rounding_decides():
    pilot = np.random.default_rng(0).uniform(1, 2, (1, 256))

    def results(values, shift=0.0):
        return np.vstack([np.exp(values), np.sin(1e18 * (values + shift)), np.where(values > 1.9, np.nan, 0)])

    def spoiled(row, members, value):
        found = results(pilot)
        found[row, :members] = value
        return gpu_disagreement(results, lambda _: found, pilot)

    assert gpu_disagreement(results, functools.partial(results, shift=1e-15), pilot) == ""
    assert "in 3 of 256" in spoiled(0, 3, np.exp(pilot[0, :3]) + 1e-7)
    assert spoiled(0, 3, np.nan)
    assert spoiled(2, 256, 0)
    assert not spoiled(2, 3, np.where(pilot[0, :3] > 1.9, np.nan, 1e-310))


def test_a_model_too_large_for_the_registers_stays_on_arrays():
    def flows(t, y, p):
        return {f"move{place}": jp.Flow(f"X{place}", f"X{place + 1}", p.rate) for place in range(129)}

    model = jp.Model(flows, {f"X{place}": 1 for place in range(130)}, {"rate": 1}, until=1)
    with emulated_gpu() as launched:
        options = {"vary": {"rate": "10%"}, "members": 9, "scheme": "euler", "dt": 0.5, "every": 1}
        result = jp.ensemble(model, device="gpu", outcomes=["final_X0"], **options)
    assert (result.kernel, launched, "registers" in notes_of(result)) == ("xla", [], True)
    np.testing.assert_allclose(result.members["final_X0"], (1 - result.members["rate"] / 2) ** 2)


def test_rounding_in_a_tiny_error_estimate_fails_no_trial():
    def rounded_otherwise(*call):
        paths, outputs = on_host(*call)
        return paths, outputs.at[1].add(1e-15)

    with emulated_gpu(rounded_otherwise):
        assert (
            jp.ensemble(DECAY, vary={"B": "uniform(0,1)"}, members=300, tolerance=1e-10, device="gpu").kernel
            == "native"
        )
