"""R0 and the equilibria of models with strata."""

import jax
import numpy as np
import pytest
from helpers import codes_of, warns
from stratified import ARRAYS, CONTACTS, PEOPLE, SCALARS, STRATA, coupled_places

import jaxpolio as jp


def sir(force, people, **parameters):
    def flows(t, y, p):
        return {"infection": jp.Infection("S", "I", force(y, p)), "recovery": jp.Flow("I", "R", 1)}

    strata = {"group": [f"g{index}" for index in range(len(people))]}
    return jp.Model(flows, {"S": people, "I": 0, "R": 0}, parameters, ["I"], strata=strata)


def test_the_finalsize_packages_example(x64):
    people = np.array([14_799_290, 16_526_302, 28_961_159])
    upper = 1e-8 * np.array([[4.514575, 1.600071, 0.896577], [0, 2.489595, 1.346051], [0, 0, 1.464763]])
    model = sir(lambda y, p: 1.5 * p.s * (p.M @ y.I), people, s=[1, 0.5, 0.5], M=upper + np.triu(upper, 1).T)
    assert jp.r0(model) == pytest.approx(1.171758, abs=1e-6)
    cells = jp.simulate(model, set={"I": 1e-3}, until=600, tolerance=1e-8).by_stratum
    np.testing.assert_allclose(cells["R"][-3:] / people, [0.328500, 0.105325, 0.069952], atol=2e-6)


def test_keeling_and_rohanis_two_risk_groups():
    beta = np.array([[10, 0.1], [0.1, 1]])
    found = jp.analyze(sir(lambda y, p: p.beta @ y.I, [0.2, 0.8], beta=beta), threshold="beta")
    assert found.r0 == pytest.approx(2.001331855, abs=1e-9)
    assert found.threshold["value"] == pytest.approx(1 / 2.001331855)
    # A group's share is R0's elasticity to its row.
    nudged = np.abs(np.linalg.eigvals(np.c_[[0.2 * (1 + 1e-6), 0.8]] * beta)).max()
    assert found.groups["share_of_r0"][0] == pytest.approx((nudged / found.r0 - 1) / 1e-6, rel=1e-5)
    assert found.sensitivity["elasticity"]["beta.factor"] == pytest.approx(1)


@pytest.mark.slow
def test_the_analysis_equals_that_of_the_scalars():
    ours, theirs = jp.analyze(ARRAYS), jp.analyze(SCALARS)
    assert ours.r0 == pytest.approx(theirs.r0, rel=1e-9)
    for name, row in theirs.sensitivity.iterrows():
        assert ours.sensitivity["elasticity"][name] == pytest.approx(row["elasticity"], abs=1e-7)
    assert ours.equilibria["verdict"].tolist() == theirs.equilibria["verdict"].tolist() == ["unstable", "stable"]
    cells = ours.by_stratum.query("equilibrium == 2")[list("SIR")].to_numpy().T.ravel()
    np.testing.assert_allclose(cells, theirs.equilibria.iloc[1, 2:].astype(float), rtol=1e-8)
    np.testing.assert_allclose(ours.effective, theirs.effective, rtol=1e-5)


def test_r0_has_gradients_through_the_disease_free_state(x64):
    def r0(births):
        return jp.r0(ARRAYS, {"births@Kano": births})

    assert jax.grad(r0)(30.0) == pytest.approx(float(r0(30.001) - r0(29.999)) / 0.002, rel=1e-5)


def test_with_ageing_and_no_births_r0_is_of_the_initial_population():
    def flows(t, y, p):
        force = 0.3 * jp.mix(CONTACTS, y.I / (y.S + y.I + y.R), "age")
        ageing = jp.Ageing("age", [1e-3, 1e-3, 0], compartments=["S", "R"])
        return {"infection": jp.Infection("S", "I", force), "recovery": jp.Flow("I", "R", 0.1), "ageing": ageing}

    with warns("r0_repeated_eigenvalue"):  # the two places have the same contacts
        found = jp.analyze(jp.Model(flows, {"S": PEOPLE, "I": 0, "R": 0}, {}, ["I"], strata=STRATA))
    assert codes_of(found.to_dict(), "note").count("r0_of_initial_population") == 1
    assert found.r0 == pytest.approx(3 * np.abs(np.linalg.eigvals(CONTACTS)).max())


@pytest.mark.parametrize("count", [60, pytest.param(774, marks=pytest.mark.slow)])
def test_many_places_give_r0_and_state_the_limit_of_the_search(count):
    model, matrix = coupled_places(count)
    found = jp.analyze(model)
    values, right = np.linalg.eig(matrix)
    best = values.real.argmax()
    assert found.r0 == pytest.approx(0.15 * 28 * values[best].real, rel=1e-9)
    # On infections per head, the matrix is similar to that on infections, and has the same elasticities.
    shares = (right[:, best] * np.linalg.inv(right)[best]).real
    np.testing.assert_allclose(found.groups["share_of_r0"], shares, atol=1e-6)
    assert found.sensitivity["elasticity"]["recovery"] == pytest.approx(-1, abs=1e-7)
    assert found.equilibria["verdict"].tolist() == ["unstable"] and "limit of 200 cells" in repr(found)
    assert max(map(len, repr(found).splitlines())) <= 110 and len(repr(found).splitlines()) < 70


@pytest.mark.slow
def test_compare_takes_strata():
    ours, theirs = (jp.compare(each, scheme="euler,nsfd", steps=[2, 30]).runs for each in (ARRAYS, SCALARS))
    assert ours["converged"].tolist() == theirs["converged"].tolist()
    np.testing.assert_allclose(ours["spectral_radius"], theirs["spectral_radius"], rtol=1e-7)


@pytest.mark.parametrize("strata", [None, {"place": ["a", "b"]}])
def test_the_wild_viruss_reservoir_is_no_live_vaccine(strata, x64):
    def flows(t, y, p):
        return {
            "infection": jp.Infection("S", "I", (0.05 * y.I + y.W) / 1000),
            "recovery": jp.Flow("I", "R", 0.1),
            "shedding": jp.Inflow("W", 0.1 * y.I),
            "decay": jp.Flow("W", None, 0.5),
            "take": jp.Flow("O", "R", 0.1),
        }

    initial = {"S": 1000, "I": 0, "O": 0, "W": 0, "R": 0}
    model = jp.Model(flows, initial, {}, list("IOW"), strata=strata, continuous="W", eliminate="I", campaign={"S": "O"})
    assert jp.r0(model) == pytest.approx(0.05 / 0.1 + 0.1 / (0.1 * 0.5))


DENSE = np.random.default_rng(1).uniform(size=(150, 150)) / 75


@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
@pytest.mark.parametrize(
    "beta",
    [
        pytest.param(2 * np.eye(2), id="alike"),
        pytest.param(np.diag([2, 2 - 1e-5]), id="nearly alike"),
        pytest.param(np.array([[2, 0], [0.3, 2]]), id="one way"),
        pytest.param(np.array([[0, 2], [2, 0]]), id="cyclic"),
        pytest.param(np.kron(np.eye(2), DENSE), id="many alike"),
        pytest.param(np.kron(np.diag([1, 1 - 1e-5]), DENSE), id="many nearly alike"),
    ],
)
def test_a_repeated_eigenvalue_is_warned_of_as_without_strata(beta):
    found = jp.analyze(sir(lambda y, p: p.beta @ y.I, np.ones(len(beta)), beta=beta))
    second, first = np.sort(np.linalg.eigvals(beta).real)[-2:]
    assert found.r0 == pytest.approx(first, rel=1e-9)
    assert ("r0_repeated_eigenvalue" in codes_of(found)) == (first - second < 1e-12)
