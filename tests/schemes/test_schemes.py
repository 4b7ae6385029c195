import functools

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CLOSED_SIR, DECAY, random_model, warns

import jaxpolio as jp
from jaxpolio.results.base import tables_of

ORDERS = {"euler": 1, "nsfd": 1, "nsfd-simultaneous": 1, "nsfd2": 2, "rk4": 4}
SPANS = {"sir": 20, "seiv": 2, "seiv-logistic": 3, "seiv-immigration": 3}


@functools.cache
def by_diffrax(name):
    model = jp.load_model(name)
    with jax.enable_x64(True):
        term, control = diffrax.ODETerm(model.vector_field), diffrax.PIDController(1e-13, 1e-13)
        end = diffrax.diffeqsolve(
            term, diffrax.Tsit5(), 0, SPANS[name], 0.01, model.initial, stepsize_controller=control
        )
    return np.array([np.asarray(end.ys[each])[0] for each in model.compartments])


@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize("scheme", ORDERS)
@pytest.mark.parametrize("name", SPANS)
def test_every_scheme_converges_to_diffrax_at_its_order(name, scheme):
    span, counts = SPANS[name], np.array([1, 2, 4]) * (20 if scheme == "rk4" else 400)
    ends = [jp.simulate(name, until=span, every=span, dt=span / n, scheme=scheme).states.iloc[-1] for n in counts]
    errors = np.abs(np.array(ends) / by_diffrax(name) - 1).max(axis=1)
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(ORDERS[scheme], abs=0.15)


@pytest.mark.parametrize("scheme", ["tsit5", "kvaerno5"])
@pytest.mark.slow
def test_adaptive_schemes_meet_the_tolerance(scheme):
    result = jp.simulate(DECAY, scheme=scheme, every=0.25)
    np.testing.assert_allclose(result.flows["move"], 1 - np.exp(-3 * result.time), atol=1e-7)


@pytest.mark.filterwarnings("ignore:The estimated error")
@pytest.mark.parametrize("scheme", ["nsfd", "nsfd2"])
@pytest.mark.parametrize("seed", range(4))
def test_patankar_schemes_stay_positive_and_conserve_people_at_any_step(seed, scheme):
    model = random_model(seed, closed=seed % 2 == 0)
    change = np.array([[(b == name) - (a == name) for name in model.compartments] for a, b in ends_of(model)])
    for dt in (0.001, 0.7, 30, 1000):
        result = jp.simulate(model, scheme=scheme, dt=dt, every=dt, until=20 * dt)
        total = result.states.iloc[0].sum() + result.flows @ change.sum(axis=1)
        assert (result.states >= 0).all(axis=None)
        np.testing.assert_allclose(
            result.states.sum(axis=1), total, rtol=0, atol=1e-13 * total.max() * (1 + seed % 2 * dt)
        )
        moved = result.flows.to_numpy() @ change
        np.testing.assert_allclose(
            result.states - result.states.iloc[0], moved, atol=1e-13 * result.flows.max(axis=None) + 1e-11
        )


def ends_of(model):
    return tables_of(jp.describe(model))["flows"][["from", "to"]].itertuples(index=False)


@pytest.mark.filterwarnings("ignore:The estimated error")
def test_the_nsfd_schemes_are_the_papers_formulas():
    (A, beta, r, mu, v, b, v1, alpha), (S, E, I, V), h = (
        jp.load_model("seiv").parameters.values(),
        (0.5, 0.2, 0.2, 0.1),
        7,
    )
    for scheme in ("nsfd", "nsfd-simultaneous"):
        S1 = (S + h * A) / (1 + h * (beta * (I + r * E) + mu + v))
        source = S1 if scheme == "nsfd" else S
        E1 = (E + h * beta * source * (I + r * E)) / (1 + h * (b + mu + v1))
        I1 = (I + h * (b + v1) * (E1 if scheme == "nsfd" else E)) / (1 + h * (mu + alpha))
        end = jp.simulate("seiv", scheme=scheme, dt=h, until=h).states.iloc[-1]
        np.testing.assert_allclose(end, [S1, E1, I1, (V + h * v * source) / (1 + h * mu)], rtol=1e-14)


def test_a_negative_compartment_is_reported_and_never_clipped(x64):
    with warns("trajectory_invalid", status="negative"):
        result = jp.simulate(DECAY, dt=1)
    assert (result.states["B"].iloc[-1], result.status) == (-0.375, "negative")
    assert jp.solve(DECAY, times=[1], dt=1).status == 1
    assert jp.simulate(DECAY).states["B"].iloc[-1] == pytest.approx(1 - np.exp(-3), abs=1e-6)


def test_float32_warns_where_it_would_lose_the_first_case():
    model = CLOSED_SIR.replace(S=199_999_999)
    assert jp.simulate(model, until=1).states["S"].iloc[0] == 199_999_999
    with warns("float32_loss"):
        jax.eval_shape(lambda: jp.solve(model, times=[1], dt=1))
    with warns("float32_loss"):
        jp.ensemble(model, vary={"recovery": "5%"}, members=10, precision="float32", dt=0.5, outcomes=["final_I"])


def test_two_flows_with_the_same_ends_each_have_their_own_total():
    flows = {"near": jp.Flow("S", "E", 0.3), "far": jp.Flow("S", "E", 0.1)}
    result = jp.simulate(jp.Model(lambda t, y, p: flows, {"S": 100, "E": 0}), until=2)
    np.testing.assert_allclose(result.flows.iloc[-1], np.array([75, 25]) * (1 - np.exp(-0.8)), rtol=1e-6)
    np.testing.assert_allclose(result.flows.sum(axis=1), result.states["E"], rtol=1e-13)


def test_the_estimated_error_of_a_given_step_is_the_true_one():
    with warns("step_error_large"):
        result = jp.simulate(DECAY, scheme="euler", dt=0.02)
    true = np.abs(result.states["B"] - 1 + np.exp(-3 * result.time)).max() / (1 - np.exp(-3))
    assert result.to_dict()["estimated_error"] == pytest.approx(true, rel=0.05)
    assert 0 < jp.simulate(DECAY, scheme="nsfd").to_dict()["estimated_error"] < 1e-3


def test_solve_works_under_jit_vmap_and_grad_with_strict_types(x64):
    times, rates = np.array([0.0, 0.13, 1.0, 1.7]), jnp.array([0.5, 2.0])

    def left(rate):
        return jp.solve(DECAY, {"rate": rate}, initial={"A": 2}, times=times, dt=0.001).states["A"].sum()

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        value, slope = jax.jit(jax.vmap(jax.value_and_grad(left)))(rates)
    curve = 2 * np.exp(-np.outer(rates, times))
    np.testing.assert_allclose([value, slope], [curve.sum(axis=1), -curve @ times], rtol=1e-11)


def test_intervals_take_the_stated_number_of_equal_steps(x64):
    solution = jp.solve(DECAY, {"rate": 1}, times=[0.3, 1.0], dt=0.3, scheme="euler")
    np.testing.assert_allclose(solution.states["A"], [0.7, 0.7 * (1 - 0.7 / 3) ** 3])
    assert jp.solve(DECAY, times=[0], dt=1).states["A"].tolist() == [1]


def test_chosen_steps_do_not_mistake_a_short_cycle_for_a_constant():
    model = jp.Model(lambda t, y, p: {"in": jp.Inflow("A", 1 + jnp.cos(2 * np.pi * t / 7))}, {"A": 0})
    assert jp.simulate(model, until=3640, every=28).states["A"].iloc[-1] == pytest.approx(3640, rel=1e-6)


def test_a_campaign_after_the_end_gets_a_warning():
    with warns("late_campaign"):
        jp.simulate(DECAY, campaign={9: 0.5})


def test_a_large_batch_gives_what_numpy_gives(x64):
    contacts = np.random.default_rng(0).uniform(0.1, 1, (3, 3))

    def force(xp, b, I):
        return b * (contacts @ I) / (1 + xp.sum((contacts @ I) ** 2, axis=0))

    # JAX 0.10.2 gets the last 3,617 of these wrong.
    states = np.random.default_rng(1).uniform(size=(20_001, 3))
    squares = jax.jit(jax.vmap(lambda I: jnp.sum((contacts @ I) ** 2)))(states)
    np.testing.assert_allclose(squares, ((states @ contacts.T) ** 2).sum(axis=1), rtol=1e-12)

    def flows(t, y, p):
        forces = force(jnp, p.b, jnp.stack([y[f"I{i}"] for i in range(3)]))
        return {f"infection{i}": jp.Infection(f"S{i}", f"I{i}", forces[i]) for i in range(3)}

    model = jp.Model(flows, {f"{name}{i}": size for name, size in (("S", 0.9), ("I", 0.1)) for i in range(3)}, {"b": 1})
    rates = np.linspace(0.1, 1, 20_001)
    ours = jax.jit(jax.vmap(lambda b: jp.solve(model, {"b": b}, times=[2], dt=0.1, scheme="euler").states))(rates)
    I = np.full((3, len(rates)), 0.1)
    for _ in range(20):
        I = I + 0.1 * force(np, rates, I) * (1 - I)
    np.testing.assert_allclose([ours[f"I{i}"][:, 0] for i in range(3)], I, rtol=1e-12)
