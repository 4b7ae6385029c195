"""Models with strata follow the same equations as the same models written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import warns
from stratified import AGEING, ARRAYS, CONTACTS, COUPLING, PEOPLE, SCALARS, STRATA, TRAVEL, in_cells

import jaxpolio as jp
from jaxpolio.models import outbreak

SLOW = pytest.mark.slow
SCHEMES = [
    "rk4",
    "euler",
    "nsfd",
    "nsfd-simultaneous",
    *(pytest.param(s, marks=SLOW) for s in ("nsfd2", "tsit5", "kvaerno5")),
]
TIMES = np.arange(0, 61.0, 20)
pytestmark = pytest.mark.usefixtures("x64")


def stepping(scheme):
    return {"scheme": scheme, "every": 20} | ({} if scheme[-1] == "5" else {"dt": 1, "tolerance": 0.9})


@pytest.mark.parametrize("scheme", SCHEMES)
def test_ageing_migration_and_an_aimed_campaign_equal_the_scalars(scheme):
    ours = jp.simulate(ARRAYS, campaign=["30:0.8@Kano@0-4"], **stepping(scheme))
    theirs = jp.simulate(SCALARS, campaign=["30:0.8"], **stepping(scheme))
    close = {"rtol": 1e-6 if scheme[-1] == "5" else 1e-11, "atol": 1e-9}
    for name in "SIR":
        np.testing.assert_allclose(in_cells(ours.by_stratum, name), in_cells(theirs.states, name), **close)
        np.testing.assert_allclose(ours.states[name], in_cells(theirs.states, name).sum(axis=(1, 2)), **close)
    for name in ("infection", "travel"):
        np.testing.assert_allclose(ours.flows[name], theirs.flows.filter(like=name).sum(axis=1), **close)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_identical_groups_equal_the_plain_model(scheme):
    plain = outbreak.model
    groups = jp.Model(
        outbreak.flows, plain.initial, plain.parameters, plain.infected, strata=STRATA, campaign={"S": "R"}
    )
    ours, theirs = (jp.simulate(each, until=60, campaign={30: 0.4}, **stepping(scheme)) for each in (groups, plain))
    np.testing.assert_allclose(ours.states, 6 * theirs.states, rtol=1e-6 if scheme[-1] == "5" else 1e-11)


@pytest.mark.parametrize("options", [{}, {"scheme": "nsfd", "dt": 50, "tolerance": 0.9}, {"stochastic": True, "dt": 1}])
def test_ageing_and_migration_conserve_people(options):
    random = np.random.default_rng(3)
    travel, people = random.uniform(0, 0.01, (5, 5)), random.integers(0, 1000, (5, 3))
    model = jp.Model(
        lambda t, y, p: {"ageing": jp.Ageing("age", [0.02, 0.01, 0]), "travel": jp.Migration("place", travel)},
        {"A": people},
        strata={"place": list("vwxyz"), "age": STRATA["age"]},
    )
    run = jp.simulate(model, until=200, **options)
    np.testing.assert_allclose(run.states["A"], people.sum(), rtol=1e-12)
    assert run.by_stratum["A"].min() >= 0 and run.flows["travel"].iloc[-1] > people.sum()


def test_solve_gives_arrays_and_gradients_by_any_value():
    def final(values, model=ARRAYS):
        return jp.solve(model, values, times=TIMES, dt=1).states["R"][-1].sum()

    assert jp.solve(ARRAYS, times=TIMES, dt=1).flows["infection"].shape == (4, 3, 2)
    slopes = jax.jit(jax.grad(final))({"transmission": 0.3, "contacts": CONTACTS, "I@Jigawa": 0.0})
    # The force is the product of the two, so their elasticities are equal.
    assert np.sum(slopes["contacts"] * CONTACTS) == pytest.approx(0.3 * float(slopes["transmission"]), rel=1e-10)
    nudged = final({}, ARRAYS.replace(**{"I@Jigawa": 1e-5}))
    assert slopes["I@Jigawa"] == pytest.approx(float(nudged - final({})) / 1e-5, rel=1e-4)
    many = jax.vmap(lambda people: final({"S": people}))(jnp.stack([PEOPLE, 2 * PEOPLE]))
    assert many[1] == pytest.approx(float(final({}, ARRAYS.replace(S=2 * PEOPLE))), rel=1e-12)


def test_mix_and_total_find_their_axis_by_name():
    def flows(t, y, p):
        mixed = jp.mix(p.coupling, jp.mix(p.contacts, y.A, "age"), "place")
        return {"in": jp.Inflow("B", mixed + jp.total(y.A, "age") + jp.total(y.A) + y["A@Kano@15+"] + p.by_age)}

    values = {"contacts": CONTACTS, "coupling": COUPLING, "by_age": jp.Parameter(AGEING, along="age")}
    model = jp.Model(flows, {"A": PEOPLE.T, "B": 0}, values, strata=dict(reversed(STRATA.items())))
    right = CONTACTS @ PEOPLE @ COUPLING.T + PEOPLE.sum(axis=0) + PEOPLE.sum() + 7000 + np.c_[AGEING]
    np.testing.assert_allclose(model.vector_field(0, model.initial)["B"], right.T)


def test_labels_choose_cells_and_the_narrower_choice_wins():
    model = ARRAYS.replace(**{"I@Jigawa@15+": 7, "I@jigawa": 2, "recovery@0-4": 0.5, "contacts@0-4@15+": 9})
    np.testing.assert_array_equal(model.initial["I"], [[10, 2], [0, 2], [0, 7]])
    np.testing.assert_array_equal(model.parameters["recovery"], [[0.5], [0.1], [0.1]])
    assert model.parameters["contacts"][0, 2] == 9 and model.parameters["contacts"][2, 0] == CONTACTS[2, 0]
    np.testing.assert_array_equal(model.replace(**{"I@Jigawa": 1}).initial["I"][:, 1], [1, 1, 7])
    np.testing.assert_array_equal(model.replace(I=3).initial["I"], np.full((3, 2), 3))
    np.testing.assert_array_equal(model.replace(travel=0).parameters["travel"], 0 * TRAVEL)


def test_a_schedule_and_a_scale_can_act_in_some_cells():
    model = jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, p.rate)}, {"A": 1}, {"rate": 0.1}, strata=STRATA)
    run = jp.simulate(model, until=4, set={"rate@Kano": "steps(0:0.2, 1:0.4)"}, scale={"rate@15+": 2, "A@0-4": 3})
    right = np.c_[[3, 1, 1]] * np.exp(-np.outer([1, 1, 2], [0.2 + 3 * 0.4, 0.4]))
    np.testing.assert_allclose(in_cells(run.by_stratum, "A")[-1], right, rtol=1e-5)


def test_an_infection_that_is_lost_in_one_cell_is_flagged():
    flows = lambda t, y, p: {"growth": jp.Inflow("I", p.gain * y.I), "loss": jp.Flow("I", None, 10)}  # noqa: E731
    model = jp.Model(flows, {"I": 1}, {"gain": 10}, ["I"], strata={"place": ["a", "b"]})
    assert jp.solve(model, times=TIMES * 3, dt=0.02).status == 0
    trough = model.replace(**{"gain@b": jp.steps({0: 0, 100: 15})})
    assert jp.solve(trough, times=TIMES * 3, dt=0.02).status == 3
    with warns("infection_underflow"):
        jp.simulate(trough, until=180, dt=0.02)


def built(flows=lambda t, y, p: {"out": jp.Flow("A", None, p.rate)}, initial=1, rate=0.1, strata=STRATA):
    return jp.Model(flows, {"A": initial}, {"rate": rate}, strata=strata)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"strata": {"place": range(10**12)}}, "The limit is 50,000"),
        ({"strata": {"age": ["a"], "place": ["a"]}}, "'a' is in place, and also in age"),
        ({"strata": {"age": "abc"}}, "a list of labels"),
        ({"strata": {"A": ["x"]}}, "'A' is a stratum, and also a compartment"),
        ({"initial": PEOPLE.T}, r"A has the shape \(2, 3\).* Transpose it"),
        ({"initial": [1, 2]}, r"A has the shape \(2,\)"),
        ({"initial": -PEOPLE}, "A@0-4@Kano is -2800"),
        ({"rate": [1, 2, 3, 4]}, r"rate has the shape \(4,\)"),
        ({"rate": [1, 2, 3]}, "The rate of 'out' has the shape .* along="),
        ({"rate": [1, 2], "strata": None}, "or give the model strata"),
        ({"flows": lambda t, y, p: {"x": jp.Flow("A", None, p.rate @ y.A)}, "rate": COUPLING}, r"rate has \(2, 2\)"),
        ({"flows": lambda t, y, p: {"x": jp.Ageing("ages", [1, 1, 1])}}, "Did you mean 'age'"),
        ({"flows": lambda t, y, p: {"x": jp.Ageing("age", [1, 1])}}, "each of the 3 labels of age"),
        ({"flows": lambda t, y, p: {"x": jp.Migration("place", CONTACTS)}}, "a matrix of 2 × 2"),
        ({"flows": lambda t, y, p: {"x": jp.Flow("A@Kano", "A@Jigawa", 1)}}, "use jp.Ageing or jp.Migration"),
    ],
)
def test_a_mistaken_model_is_refused(arguments, words):
    with pytest.raises(jp.InputError, match=words):
        built(**arguments)


def test_limits_name_a_way_out():
    large = built(lambda t, y, p: {"x": jp.Migration("place", p.rate)}, 9, np.eye(800), {"place": range(800)})
    for options, words in [({"scheme": "nsfd"}, "nsfd-simultaneous"), ({"stochastic": True}, "640,000 routes")]:
        with pytest.raises(jp.InputError, match=words):
            jp.simulate(large, until=1, **options)
    with pytest.raises(jp.InputError, match="Did you mean 'Kano'"):
        jp.simulate(ARRAYS, set={"I@Kanno": 1})


def test_another_solver_can_follow_the_vector_field_below_zero():
    slopes = ARRAYS.vector_field(0, ARRAYS.initial | {"R": np.full((3, 2), -1e-9)})
    assert slopes["R"][0, 0] == pytest.approx(0.1 * 10)
    with pytest.raises(jp.InputError, match="R@0-4@Kano is -1e-09"):
        jp.solve(ARRAYS, {"R": np.full((3, 2), -1e-9)}, times=[1], dt=1)


def test_no_line_runs_past_a_narrow_terminal(monkeypatch):
    run = jp.simulate(SCALARS, dt=1)
    monkeypatch.setenv("COLUMNS", "70")
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    assert max(map(len, repr(run).splitlines())) <= 70
    assert all(name in repr(run) for name in SCALARS.compartments)
