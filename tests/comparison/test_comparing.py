"""What `compare` means by bounded and converged, and the options that it and `analyze` cannot use."""

import jax.numpy as jnp
import pytest
from helpers import CLOSED_SIR, warns

import jaxpolio as jp


def vital(t, y, p):
    return {
        "birth": jp.Inflow("S", p.births),
        "infection": jp.Infection("S", "I", 0.002 * y.I),
        "recovery": jp.Flow("I", "R", 0.1),
        "fatality": jp.Flow("I", None, 0.3),
        **{f"death_{name}": jp.Flow(name, None, 0.01) for name in "SIR"},
    }


PEOPLE = {"S": 400, "I": 0.01, "R": 0}
VITAL = jp.Model(vital, PEOPLE, {"births": 10}, ["I"], campaign={"S": "R"})


def bound_of(model, **more):
    return jp.compare(model, scheme="nsfd", steps=[1], until=50, **more).to_dict()["bound"]


def test_an_exact_scheme_is_bounded_by_births_over_deaths():
    result = jp.compare(VITAL, scheme="euler,rk4", steps=[0.01, 300], until=500)
    runs = result.runs.set_index(["step", "scheme"])
    assert result.to_dict()["bound"] == pytest.approx(10 / 0.01)
    assert runs.loc[0.01, ["bounded", "converged"]].all(axis=None)
    assert not runs.loc[300, ["bounded", "converged"]].any(axis=None)


def test_the_bound_is_the_initial_total_if_that_is_more():
    assert bound_of(VITAL.replace(S=1500)) == pytest.approx(1500.01)
    assert bound_of(CLOSED_SIR) == pytest.approx(1000)


def test_the_bound_of_seasonal_births_is_that_of_their_peak():
    assert bound_of(VITAL.replace(births=jp.seasonal(10, 0.5, 3, 20))) == pytest.approx(1500, rel=1e-4)


def test_a_reservoir_is_bounded_by_what_the_hosts_could_shed():
    def flows(t, y, p):
        return vital(t, y, p) | {"shedding": jp.Inflow("W", 3 * y.I), "decay": jp.Flow("W", None, 0.5)}

    model = jp.Model(flows, PEOPLE | {"W": 0}, {"births": 10}, ["I", "W"])
    assert bound_of(model) == pytest.approx(1000 + 3 * 1000 / 0.5)


def test_logistic_births_have_their_bound_inside_the_simplex():
    def flows(t, y, p):
        return vital(t, y, p) | {"birth": jp.Inflow("S", 0.1 * y.S * (1 - y.S / 900))}

    # Births are at most 0.1 × 900 / 4, at S = 450.
    assert bound_of(jp.Model(flows, PEOPLE, infected=["I"], parameters={"births": 0})) == pytest.approx(2250, rel=1e-4)


def test_a_total_with_no_invariant_region_is_held_to_the_reference():
    def flows(t, y, p):
        return {"birth": jp.Inflow("A", 1 + jnp.sin(t)), "move": jp.Flow("A", "B", 1)}

    result = jp.compare(jp.Model(flows, {"A": 1, "B": 0}), scheme="euler", steps=[0.1, 5], until=20)
    assert result.runs["bounded"].tolist() == [True, False]
    assert result.runs["converged"].isna().all()
    assert "no invariant region" in " ".join(repr(result).split())


def test_people_are_bounded_apart_from_a_tally():
    runs = jp.compare("outbreak", scheme="nsfd,nsfd-simultaneous", steps=[10]).runs
    assert runs["bounded"].tolist() == (runs["largest_total"] < 1.001e6).tolist() == [True, False]


def test_options_that_nothing_uses_get_a_warning():
    with warns("late_campaign"):
        bound_of(VITAL, campaign={60: 0.5})
    with warns("unused_option", options=["every", "dt", "scheme", "campaign"]):
        jp.analyze(VITAL, dt=1, scheme="euler", every=2, campaign={60: 0.5})
