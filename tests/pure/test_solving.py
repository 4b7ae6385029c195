"""`jp.solve` on the native kernel: against closed forms, SciPy and the scan, under each of JAX's transformations."""

import functools
import os
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from helpers import CLOSED_SIR, DECAY, exact_seiv, random_model
from stratified import ARRAYS, SCALARS

import jaxpolio as jp
from jaxpolio.compiler import ffi
from jaxpolio.schemes.registry import FIXED

pytestmark = pytest.mark.usefixtures("x64")
RATES = np.linspace(0.5, 2, 7)


def left(rate, start=1.0, kernel="auto", model=DECAY):
    """It is start · exp(−rate)."""
    return jp.solve(model, {"rate": rate}, {"A": start}, times=[0.5, 1], dt=0.002, kernel=kernel).states["A"][-1]


def is_native(function, *arguments):
    return "@jaxpolio_" in jax.jit(function).lower(*arguments).as_text()


def assert_close(ours, theirs, slack=1e-10):
    assert jax.tree.structure(ours) == jax.tree.structure(theirs)
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert (a.shape, a.dtype) == (b.shape, b.dtype)
        np.testing.assert_allclose(a, b, rtol=slack, atol=slack * np.abs(b).max(initial=0))


def assert_kernels_agree(transformed, *arguments, slack=1e-10):
    """`transformed` takes a kernel's name."""
    assert_close(*(jax.jit(transformed(kernel))(*arguments) for kernel in ("native", "xla")), slack)


def decay_by(rate):
    return jp.Model(lambda t, y, p: {"move": jp.Flow("A", "B", rate(p.rate))}, {"A": 1, "B": 0}, {"rate": 1})


@pytest.mark.parametrize("members", [1, 5, 1001])
def test_members_match_scipy(members):
    model, times, random = jp.load_model("seiv"), np.array([0, 0.3, 7, 20]), np.random.default_rng(members)
    values = {name: value * random.uniform(0.8, 1.2, members) for name, value in model.parameters.items()}
    solve = jax.vmap(lambda values: jnp.stack([*jp.solve(model, values, times=times, dt=0.01).states.values()], 1))
    assert is_native(solve, values)
    np.testing.assert_allclose(solve(values).transpose(1, 2, 0), exact_seiv(pd.DataFrame(values), times), atol=1e-9)


TRANSFORMED = {
    "vmap": (jax.vmap, 0),
    "grad": (lambda f: jax.vmap(jax.grad(f)), 1),
    "grad of vmap": (lambda f: jax.grad(lambda rates: jax.vmap(f)(rates).sum()), 1),
    "jacfwd of vmap": (lambda f: lambda rates: jnp.diag(jax.jacfwd(jax.vmap(f))(rates)), 1),
    "linearize": (lambda f: lambda rates: jax.linearize(jax.vmap(f), rates)[1](jnp.ones(len(rates))), 1),
    "checkpoint": (lambda f: jax.vmap(jax.grad(jax.checkpoint(f))), 1),
    "in a scan": (lambda f: functools.partial(jax.lax.map, jax.grad(f)), 1),
    "hessian": (lambda f: jax.vmap(jax.hessian(f)), 2),
    "grad of grad": (lambda f: jax.vmap(jax.grad(jax.grad(f))), 2),
    "third": (lambda f: jax.vmap(jax.jacfwd(jax.hessian(f))), 3),
}


def slow_for(names, *slow):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in slow)) for name in names]


@pytest.mark.parametrize("name", slow_for(TRANSFORMED, "grad of grad", "third"))
def test_every_transformation_gives_the_closed_form_and_only_higher_derivatives_need_the_scan(name):
    transform, order = TRANSFORMED[name]
    np.testing.assert_allclose(transform(left)(RATES), (-1) ** order * np.exp(-RATES), rtol=1e-9)
    assert is_native(transform(left), RATES) or order > 1


@pytest.mark.parametrize("count", [3, 70])
def test_nested_maps_share_some_values_and_not_others(count):
    starts, both = np.linspace(1, 2, count), jax.value_and_grad(left, (0, 1))
    values, (by_rate, by_start) = jax.vmap(jax.vmap(both, (0, None)), (None, 0))(RATES, starts)
    right = np.outer(starts, np.exp(-RATES))
    np.testing.assert_allclose([values, -by_rate, by_start * starts[:, None]], [right] * 3, rtol=1e-9)
    grid = np.outer(RATES, starts)
    np.testing.assert_allclose(jax.vmap(jax.vmap(left), 1, 1)(grid), np.exp(-grid), rtol=1e-9)


def test_no_members_and_no_steps():
    assert jax.vmap(left)(np.zeros(0)).shape == (0,)
    assert jax.grad(lambda start: jp.solve(DECAY, None, {"A": start}, times=[0], dt=1).states["A"][0])(2.0) == 1


@pytest.mark.parametrize("scheme", FIXED)
def test_every_scheme_agrees_with_the_scan_on_a_random_model(scheme):
    model = random_model(len(scheme), closed=False)
    factors = np.random.default_rng(0).uniform(0.5, 1, (9, 2))

    def solve(kernel, pair):
        values = {"k0": pair[0], "k1": pair[1]}
        solution = jp.solve(model, values, times=[0, 0.13, 1], dt=0.02, scheme=scheme, kernel=kernel)
        return (solution.states, solution.flows), solution

    assert_kernels_agree(lambda kernel: jax.vmap(jax.jacfwd(functools.partial(solve, kernel), has_aux=True)), factors)


@pytest.mark.parametrize("members", [2, 65])
def test_seasons_schedules_and_campaigns_agree_with_the_scan(members):
    model = CLOSED_SIR.replace(transmission=jp.seasonal(0.5, 0.3, 10, 30), recovery=jp.steps({0: 0.1, 12.3: 0.2}))
    model = model.with_campaigns({0: 0.1, 7.7: 0.3, 20: 0.2})
    names = ["transmission.0", "transmission.2", "recovery.1"]

    def solve(kernel, numbers):
        values = dict(zip(names, numbers, strict=False))
        solution = jp.solve(model, values, {"I": numbers[3]}, times=[0, 5, 20, 41], dt=0.3, kernel=kernel)
        return solution.states, solution.flows

    numbers = np.random.default_rng(0).uniform(0.9, 1.1, (members, 4)) * [0.5, 10, 0.2, 2]
    assert_kernels_agree(lambda kernel: jax.vmap(jax.jacfwd(functools.partial(solve, kernel))), numbers)


def test_strata_agree_with_the_same_model_written_out_on_the_scan():
    def infected(transmission, model, kernel):
        states = jp.solve(model, {"transmission": transmission}, times=[10, 30], dt=1, kernel=kernel).states
        cells = jnp.stack([path for name, path in states.items() if name.startswith("I")], axis=1).reshape(2, 3, 2)
        return cells, cells

    def by(model, kernel):
        return jax.vmap(lambda value: jax.jacfwd(infected, has_aux=True)(value, model, kernel))(RATES / 4)

    assert_close(by(ARRAYS, "native"), by(SCALARS, "xla"))


def test_float32_stays_float32():
    with jax.enable_x64(False):
        values, slopes = jax.vmap(jax.value_and_grad(functools.partial(left, kernel="native")))(RATES)
    assert values.dtype == slopes.dtype == np.float32
    np.testing.assert_allclose([values, -slopes], [np.exp(-RATES)] * 2, rtol=1e-5)


def test_each_member_has_its_own_status():
    def status(kernel):
        return jax.vmap(lambda rate: jp.solve(DECAY, {"rate": rate}, times=[3], dt=1, scheme="euler", kernel=kernel))

    for kernel in ("native", "xla"):
        assert status(kernel)(np.array([0.5, 3, np.nan, 1e200])).status.tolist() == [0, 1, 2, 2]


def test_the_likelihoods_gradient_agrees_with_the_scans():
    def gradient(kernel):
        data = {"times": [5, 10, 20], "counts": [9, np.nan, 700], "dt": 0.5, "kernel": kernel}
        return jax.value_and_grad(lambda values: jp.log_likelihood(CLOSED_SIR, values, **data))

    values = {"transmission": 0.5, "recovery": 0.12, "reporting": 0.9, "dispersion": 4.0}
    assert is_native(gradient("auto"), values)
    assert_kernels_agree(gradient, values)


def test_callers_on_many_threads_do_not_disturb_each_other():
    solve, rates = jax.jit(jax.vmap(left)), np.random.default_rng(0).uniform(0, 2, (40, 500))

    def call(row):
        with jax.enable_x64(True):
            return np.asarray(solve(row))

    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_allclose(list(pool.map(call, rates)), np.exp(-rates), rtol=1e-9)


@jax.custom_vjp
def doubled_slope(x):
    return x


doubled_slope.defvjp(lambda x: (x, None), lambda _, change: (2 * change,))


def test_a_models_own_rule_for_reverse_mode_is_kept():
    slope = jax.grad(functools.partial(left, model=decay_by(doubled_slope)))(1.0)
    assert slope == pytest.approx(-2 * np.exp(-1))
    with pytest.raises(jp.InputError, match="custom_vjp"):
        jax.grad(functools.partial(left, model=decay_by(doubled_slope), kernel="native"))(1.0)


STEEP = {  # factors whose slope is infinite at the start, where I and z are 0
    "power": lambda y, p: y.I**0.9,
    "root": lambda y, p: y.I * (1 + jnp.sqrt(y.I)) / 9,
    "logarithm": lambda y, p: jnp.exp(0.9 * jnp.log(y.I)),
    "quotient": lambda y, p: 500 / (1 + 500 / y.I),
    "parameter": lambda y, p: y.I * (1 + jnp.sqrt(p.z)),
}


def steep_model(name):
    def flows(t, y, p):
        infection = jp.Infection("S", "E", p.b * STEEP[name](y, p) / 1000)
        return {"infection": infection, "onset": jp.Flow("E", "I", 0.3), "recovery": jp.Flow("I", None, p.g)}

    return jp.Model(flows, {"S": 990, "E": 10, "I": 0}, {"b": 0.4, "g": 0.1, "z": 0}, ["E", "I"], until=20)


@pytest.mark.parametrize("name", slow_for(STEEP, "root", "logarithm"))
def test_an_infinite_slope_at_an_empty_compartment_spoils_no_derivative(name):
    model, values = steep_model(name), {"b": 0.4, "g": 0.1, "z": 0.0}

    def spared(values, kernel="xla"):
        return jp.solve(model, values, times=[20], dt=0.5, kernel=kernel).states["S"][0]

    right = float(spared(values | {"b": 0.4 + 1e-6}) - spared(values | {"b": 0.4 - 1e-6})) / 2e-6
    for kernel in ("auto", "native"):
        gradient = jax.grad(functools.partial(spared, kernel=kernel))
        many = jax.vmap(gradient)(jax.tree.map(functools.partial(np.full, 64), values))
        np.testing.assert_allclose([gradient(values)["b"], many["b"][0]], right, rtol=1e-7)
    options = {"table": {"b": [0.4]}, "dt": 0.5, "every": 20, "outcomes": ["final_S"], "derivatives": ["final_S"]}
    with warnings.catch_warnings(action="ignore", category=jp.JaxpolioWarning):
        assert jp.ensemble(model, **options).members["d_final_S/d_b"][0] == pytest.approx(right, rel=1e-7)


def test_a_power_law_keeps_its_gradient_where_it_is_exported():
    model = steep_model("power")
    gradient = jax.grad(lambda b: jp.solve(model, {"b": b}, times=[20], dt=0.5).states["S"][0])
    np.testing.assert_allclose(jax.export.export(jax.jit(gradient))(0.4).call(0.4), gradient(0.4))
    assert gradient(0.4) < -100


def test_a_traced_value_that_is_no_parameter_is_differentiated():
    slope = jax.grad(lambda factor: left(1.0, model=decay_by(lambda rate: factor * rate)))(0.5)
    assert slope == pytest.approx(-np.exp(-0.5))


def test_an_operation_that_the_kernel_lacks_goes_to_the_scan_unless_the_caller_insists():
    model = decay_by(jax.scipy.special.i0e)
    assert left(1.0, model=model) == pytest.approx(np.exp(-scipy.special.i0e(1)))
    with pytest.raises(jp.InputError, match=r"bessel_i0e.*Use kernel 'auto' or 'xla'"):
        left(1.0, model=model, kernel="native")


def test_what_else_the_kernel_cannot_do_is_named_to_a_caller_who_insists():
    with pytest.raises(jp.InputError, match="second derivatives"):
        jax.hessian(functools.partial(left, kernel="native"))(1.0)
    with pytest.raises(jp.InputError, match="tsit5 is adaptive"):
        jp.solve(DECAY, times=[1], kernel="native")
    with pytest.raises(jp.InputError, match="contacts is given as an array"):
        jp.solve(ARRAYS, {"contacts": np.ones((3, 3))}, times=[1], dt=1, kernel="native")
    with pytest.raises(jp.InputError, match="kernel"):
        left(1.0, kernel="fast")
    assert not is_native(functools.partial(left, kernel="xla"), 1.0)


def test_many_inputs_go_to_reverse_mode():
    names = [f"k{index}" for index in range(30)]
    flows = lambda t, y, p: {"out": jp.Flow("A", None, sum(p[name] for name in names))}  # noqa: E731
    model = jp.Model(flows, {"A": 1}, dict.fromkeys(names, 0.01))
    gradient = jax.grad(lambda values: jp.solve(model, values, times=[1], dt=0.01).states["A"][0])
    assert not is_native(gradient, dict(model.parameters))
    np.testing.assert_allclose(list(gradient(dict(model.parameters)).values()), -np.exp(-0.3), rtol=1e-9)


def test_a_branch_under_vmap_and_a_call_without_jit():
    either = jax.vmap(lambda rate: jax.lax.cond(rate > 1, left, jnp.zeros_like, rate))
    np.testing.assert_allclose(either(RATES), np.exp(-RATES) * (RATES > 1), rtol=1e-9)
    with jax.disable_jit():
        assert jp.solve(DECAY, times=[1], dt=0.5, scheme="euler").states["A"][0] == 0.25


@pytest.mark.parametrize("platform", ["cpu", "cuda"])
def test_an_exported_function_needs_none_of_our_code(platform):
    exported = jax.export.export(jax.jit(jax.vmap(jax.grad(left))), platforms=[platform])(RATES)
    assert "@jaxpolio_" not in exported.mlir_module()
    if platform == "cpu":
        np.testing.assert_allclose(exported.call(RATES), -np.exp(-RATES), rtol=1e-9)


def test_an_unknown_version_of_xlas_interface_is_not_used(monkeypatch):
    monkeypatch.setattr(ffi, "KNOWN_VERSIONS", ())
    monkeypatch.setattr(ffi, "known_version", ffi.known_version.__wrapped__)
    solve = functools.partial(left, model=decay_by(lambda rate: rate))
    assert not is_native(solve, 1.0)
    assert solve(1.0) == pytest.approx(np.exp(-1))
    with pytest.raises(jp.InputError, match="does not know version"):
        solve(1.0, kernel="native")


ON_DEVICES = """
import jax, numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
from test_solving import left

jax.config.update("jax_enable_x64", True)
rates, slopes = np.linspace(0.5, 2, 6), jax.vmap(jax.grad(left))
mesh = jax.make_mesh((2,), ("x",), (AxisType.Auto,))
for found in [
    jax.pmap(slopes)(rates.reshape(2, 3)).ravel(),
    jax.jit(slopes)(jax.device_put(rates, NamedSharding(mesh, P("x")))),
    jax.jit(jax.shard_map(slopes, mesh=mesh, in_specs=P("x"), out_specs=P("x"), check_vma=False))(rates),
    jax.jit(slopes)(jax.device_put(rates, jax.devices()[1])),
]:
    np.testing.assert_allclose(found, -np.exp(-rates), rtol=1e-9)
"""


@pytest.mark.slow
def test_several_devices():
    paths = os.pathsep.join(os.path.dirname(path) for path in (__file__, sys.modules["helpers"].__file__))  # noqa: PTH120
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths}
    ran = subprocess.run([sys.executable, "-c", ON_DEVICES], env=environment, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
