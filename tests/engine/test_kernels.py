import logging
import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CLOSED_SIR, DECAY, paths_of, random_model
from processors import with_other_width

import jaxpolio as jp
from jaxpolio.analysis.outcomes import parse_outcomes
from jaxpolio.compiler import machine
from jaxpolio.compiler.cpu_loop import Group, write_module
from jaxpolio.engine.kernel_choice import build_kernel, build_program
from jaxpolio.engine.methods import Method, build_spec
from jaxpolio.engine.native import MOST_UNOPTIMISED_STEPS, trace_program

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")


def assert_kernels_agree(model, **options):
    native, xla = (jp.ensemble(model, members=37, keep=37, kernel=kernel, **options) for kernel in ("native", "xla"))
    assert (native.kernel, xla.kernel) == ("native", "xla")
    np.testing.assert_allclose(paths_of(native), paths_of(xla), rtol=1e-10, atol=1e-13)
    np.testing.assert_allclose(native.members.iloc[:, :-1], xla.members.iloc[:, :-1], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(native.bands[["mean", "sd"]], xla.bands[["mean", "sd"]], rtol=1e-7, atol=1e-11)


@pytest.mark.filterwarnings("ignore:.*still rising")
@pytest.mark.parametrize(
    ("seed", "scheme", "dt"),
    [
        (0, "nsfd", 1000),
        (1, "nsfd", 3),
        (2, "nsfd2", 40),
        (3, "nsfd-simultaneous", 1),
        (4, "rk4", 0.02),
        (5, "euler", 0.01),
    ],
)
def test_the_kernels_agree_on_random_flow_graphs(seed, scheme, dt):
    outcomes = ["final_X0", "mean_X1", "peak_X1", "total_flow0"]
    model = random_model(seed, closed=seed % 2 == 0)
    assert_kernels_agree(
        model, vary={"all": "50%"}, scheme=scheme, dt=dt, until=12 * dt, every=3 * dt, outcomes=outcomes
    )


@pytest.mark.slow
def test_the_kernels_agree_with_schedules_campaigns_and_chosen_steps():
    model = CLOSED_SIR.replace(transmission=jp.seasonal(0.5, 0.3, 10, 40), recovery=jp.linear({0: 0.1, 33.3: 0.2}))
    vary = {"all": "20%", "transmission.2": "normal(10,2)", "campaign.0": "beta(2,5)"}
    assert_kernels_agree(model, vary=vary, campaign={12.5: 0.3, 20: 0.2})


def odd_flows(t, y, p):
    x, both = p.x, jnp.stack([y.A, y.B])
    rates = [
        *(jnp.exp(-x), jnp.log(x) ** 2, jnp.log1p(x), jnp.expm1(x / 9), jnp.sqrt(x), x**y.A, x**-2, jnp.tanh(x)),
        *(1 + jnp.sin(x * t), jax.nn.sigmoid(x), jnp.clip(x, 0.5, 2), jnp.abs(1 - x), jnp.floor(x), (x + t) % 0.7),
        jnp.where((t > 0.3) & ~(x > 1), 2, 1) * jnp.exp(-t),
        (jnp.array([[1.0, 2], [3, 4]]) @ both)[1] / jnp.sum(both.at[0].set(x)),
        jax.lax.cond(x > 1, lambda: x / 2, lambda: y.A),
    ]
    return {f"f{index}": jp.Flow("A", "B", rate / 100) for index, rate in enumerate(rates)}


def test_the_native_kernel_computes_every_operation_as_xla_does():
    model = jp.Model(odd_flows, {"A": 1, "B": 0.5}, {"x": 1})
    outcomes = [f"total_{name}" for name in model.flows]
    assert_kernels_agree(model, vary={"x": "loguniform(0.1,20)"}, dt=0.25, until=1, scheme="euler", outcomes=outcomes)


@pytest.mark.parametrize("steps", [MOST_UNOPTIMISED_STEPS, MOST_UNOPTIMISED_STEPS + 1])
def test_one_member_is_right_with_and_without_optimisation(steps):
    model = jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, 1 + jnp.sin(t) * y.A / y.A)}, {"A": 1}, until=2)
    states = jp.simulate(model, dt=2 / steps, every=2).states
    assert states["A"].iloc[-1] == pytest.approx(np.exp(np.cos(2) - 3), rel=1e-11)


def test_the_native_exponential_and_logarithm_are_good_to_rounding():
    flows = lambda t, y, p: {"exp": jp.Inflow("A", jnp.exp(p.x)), "log": jp.Inflow("A", 800 + jnp.log(p.y))}  # noqa: E731
    model = jp.Model(flows, {"A": 0}, {"x": jp.Parameter(0, domain="real"), "y": 1})
    x = np.linspace(-700, 340, 3001)
    table, outcomes = {"x": x, "y": np.exp(x)}, ["total_exp", "total_log"]
    members = jp.ensemble(model, table=table, scheme="euler", dt=1, until=1, outcomes=outcomes, kernel="native").members
    np.testing.assert_allclose(members[outcomes], np.transpose([np.exp(x), 800 + x]), rtol=2e-15)


def test_an_operation_that_the_emitter_lacks_runs_on_xla_and_the_result_says_so():
    model = jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, jax.scipy.special.i0e(p.x))}, {"A": 1}, {"x": 1})
    result = jp.ensemble(model, vary={"x": "10%"}, members=5, until=1, dt=0.1)
    assert (result.kernel, "'bessel_i0e'" in repr(result)) == ("xla", True)
    assert "'bessel_i0e'" in repr(jp.simulate(model, until=1, dt=0.1))
    with pytest.raises(jp.InputError, match="bessel_i0e"):
        jp.ensemble(model, vary={"x": "10%"}, members=5, until=1, kernel="native")


@pytest.mark.parametrize("kernel", ["native", "xla"])
def test_new_values_and_member_counts_compile_nothing(kernel, caplog):
    options = {"vary": {"recovery": "10%"}, "kernel": kernel, "dt": 0.5, "outcomes": ["final_I"]}
    jp.ensemble(CLOSED_SIR.replace(transmission=0.3), members=1000, **options)
    jp.solve(CLOSED_SIR, {"transmission": 0.3}, times=[1, 2], dt=1)
    built = build_kernel.cache_info().misses
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        for value, members in [(0.31, 1000), (1, 1001)]:
            jp.ensemble(CLOSED_SIR.replace(transmission=value), members=members, **options)
            jp.solve(CLOSED_SIR, {"transmission": value}, times=[1, 2], dt=1)
    assert build_kernel.cache_info().misses == built
    assert "Compiling" not in caplog.text


def test_the_other_vector_width_gives_the_same_numbers(monkeypatch):
    options = {"vary": {"all": "20%"}, "members": 50, "every": 10, "kernel": "native"}
    usual, other = jp.ensemble("seiv", **options), with_other_width(machine.host())
    monkeypatch.setattr(machine, "host", lambda: other)
    build_kernel.cache_clear()
    members = jp.ensemble("seiv", **options).members
    build_kernel.cache_clear()
    np.testing.assert_allclose(members.iloc[:, :-1], usual.members.iloc[:, :-1], rtol=1e-9)


def test_without_avx512_the_code_keeps_to_avx2():
    code = assembly(with_other_width(machine.Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f", 64)))
    assert ("ymm" in code, "zmm" in code) == (True, False)


def assembly(processor):
    model = jp.load_model("seiv")
    spec = build_spec(
        model, Method("rk4", None, 1e-6), ["transmission"], outcomes=parse_outcomes(model, ["r0", "peak_I"])
    )
    with jax.enable_x64(True):
        text = write_module(
            trace_program(spec, build_program(spec, native=True)),
            processor,
            Group(processor.lanes_for(np.dtype(float)), 2),
        )
    module, target = machine.parsed(processor, text, level=2)
    machine.optimise(module, target)
    assert target.emit_object(module)
    return target.emit_assembly(module)


def test_the_native_kernel_compiles_for_apple_silicon():
    code = assembly(machine.Processor("arm64-apple-darwin", "apple-m1", "+neon"))
    assert "fmla.2d" in code
    assert "FPCR" in code


def test_without_llvmlite_the_xla_kernel_runs_and_the_result_says_so(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    machine._llvm.cache_clear()
    result = jp.ensemble(random_model(9), vary={"k0": "5%"}, members=3, until=1, dt=0.1, scheme="nsfd")
    assert (result.kernel, "llvmlite cannot run" in result.to_dict()["notes"][0]) == ("xla", True)


@pytest.mark.parametrize("kernel", ["native", "xla"])
def test_each_members_derivatives_match_the_closed_form(kernel):
    vary, wanted = {"rate": "50%", "A": "50%"}, ["final_A", "mean_A"]
    members = jp.ensemble(DECAY, vary=vary, members=40, outcomes=wanted[:1], derivatives=wanted, kernel=kernel).members
    rate, start, left = members["rate"], members["A"], np.exp(-members["rate"])
    right = [-start * left, left, start * (left * (1 + rate) - 1) / rate**2, (1 - left) / rate]
    names = [f"d_{outcome}/d_{name}" for outcome in wanted for name in vary]
    np.testing.assert_allclose(members[names].T, right, atol=1e-6)


def test_the_peaks_derivative_matches_the_closed_form():
    members = jp.ensemble(CLOSED_SIR, vary={"transmission": "20%"}, members=20, derivatives=["peak_I", "r0"]).members
    pool = 100 / members["transmission"]
    np.testing.assert_allclose(members["d_peak_I/d_transmission"], np.log(999 / pool) * pool**2 / 100, rtol=5e-4)
    np.testing.assert_allclose(members["d_r0/d_transmission"], 10)


@pytest.mark.slow
def test_the_scans_reverse_mode_keeps_the_square_root_of_the_steps(x64):
    def kept(steps):
        def function(rate):
            solution = jp.solve(CLOSED_SIR, {"recovery": rate}, times=[50, 100], dt=100 / steps, kernel="xla")
            return solution.states["I"][-1]

        return jax.jit(jax.grad(function)).lower(0.1).compile().memory_analysis().temp_size_in_bytes

    assert kept(160_000) < 5 * kept(10_000) < 160_000 * 3 * 8


def test_asking_for_a_gpu_that_is_not_there_is_an_error(cli):
    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    code, _, err = cli("ensemble sir --vary all=5% --device gpu")
    assert (code, "[cuda]" in err) == (2, True)


DEVICES = """
import jax, numpy as np, pandas as pd, jaxpolio as jp
from helpers import DECAY
from jaxpolio.ensembles.devices import Accelerators
vary = {"rate": "lognormal(1,0.7)", "feed": "beta(2,3)", "A": "20%"}
options = {"vary": vary, "members": 90_001, "every": 0.5, "outcomes": ["final_A"]}
call, used = Accelerators._call, set()

def scarce(self, device, indices, size, rows):
    if size > 2:
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    used.add(device)
    return call(self, device, indices, size, rows)

Accelerators._call = scarce
devices, host = jp.ensemble(DECAY, kernel="xla", **options), jp.ensemble(DECAY, **options)
assert len(used) == 2 and devices.failed == 0
pd.testing.assert_frame_equal(devices.members, host.members, rtol=1e-10)
pd.testing.assert_frame_equal(devices.bands.iloc[:, :4], host.bands.iloc[:, :4], rtol=1e-9)
for row in (devices.summary.iloc[0], devices.bands.iloc[-2]):
    ranks = np.searchsorted(np.sort(host.members["final_A"]), row.iloc[-5:].astype(float)) / 90_001
    np.testing.assert_allclose(ranks, [0.025, 0.25, 0.5, 0.75, 0.975], atol=0.002)
"""


@pytest.mark.slow
def test_every_device_samples_steps_and_summarises_and_calls_shrink_to_fit():
    flags = f"{os.environ['XLA_FLAGS']} --xla_force_host_platform_device_count=2"
    ran = subprocess.run(
        [sys.executable, "-c", DEVICES],
        env=os.environ | {"XLA_FLAGS": flags},
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert ran.returncode == 0, ran.stderr
