import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CLOSED_SIR, paths_of, random_model

import jaxpolio as jp
from jaxpolio.kernels.build import build_kernel

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")


def assert_kernels_agree(model, **options):
    native, xla = (jp.ensemble(model, members=37, keep=37, kernel=kernel, **options) for kernel in ("native", "xla"))
    assert (native.kernel, xla.kernel) == ("native", "xla")
    np.testing.assert_allclose(paths_of(native), paths_of(xla), rtol=1e-10, atol=1e-13)
    np.testing.assert_allclose(native.members.iloc[:, :-1], xla.members.iloc[:, :-1], rtol=1e-9, atol=1e-12)
    np.testing.assert_allclose(native.bands[["mean", "sd"]], xla.bands[["mean", "sd"]], rtol=1e-7, atol=1e-11)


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


def test_the_native_exponential_and_logarithm_are_good_to_rounding():
    flows = lambda t, y, p: {"exp": jp.Inflow("A", jnp.exp(p.x)), "log": jp.Inflow("A", 800 + jnp.log(p.y))}  # noqa: E731
    model = jp.Model(flows, {"A": 0}, {"x": jp.Parameter(0, domain="real"), "y": 1})
    x = np.linspace(-700, 340, 3001)
    table, outcomes = {"x": x, "y": np.exp(x)}, ["total_exp", "total_log"]
    members = jp.ensemble(model, table=table, scheme="euler", dt=1, until=1, outcomes=outcomes, kernel="native").members
    np.testing.assert_allclose(members[outcomes], np.transpose([np.exp(x), 800 + x]), rtol=2e-15)


def test_an_operation_that_the_emitter_lacks_runs_on_xla_and_the_result_says_so():
    model = jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, jax.scipy.special.erf(p.x))}, {"A": 1}, {"x": 1})
    result = jp.ensemble(model, vary={"x": "10%"}, members=5, until=1, dt=0.1)
    assert (result.kernel, "'erf'" in repr(result)) == ("xla", True)
    with pytest.raises(jp.InputError, match="erf"):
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
