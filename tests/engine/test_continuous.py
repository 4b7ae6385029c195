"""Compartments that are no counts, in a stochastic run."""

import numpy as np
import pytest
import scipy.stats
from helpers import paths_of, warns

import jaxpolio as jp

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")
WATER = {"initial": {"S": 9995, "I": 5, "R": 0, "W": 0}, "parameters": {"unit": 1e-4}, "infected": ["I", "W"]}


def waterborne(t, y, p):
    return {
        "infection": jp.Infection("S", "I", 3e-6 * y.W / p.unit),
        "recovery": jp.Flow("I", "R", 0.1),
        "shedding": jp.Inflow("W", p.unit * y.I),
        "decay": jp.Flow("W", None, 0.1),
    }


def test_a_reservoir_follows_its_ode_in_any_unit():
    model = jp.Model(waterborne, **WATER, continuous=["W"], until=700)
    for unit in (1e-12, 1e-4, 1e6):
        result = jp.ensemble(model.replace(unit=unit), stochastic=True, members=1000, dt=0.25)
        # The final size for R0 = 3, in the 1 − (1/3)^5 of runs that take off.
        assert result.summary["mean"]["total_infection"] == pytest.approx(9370, rel=0.01)
        assert result.summary["mean"]["extinct"] == 1
        assert {each.code: each.data for each in result.diagnostics}["extinction_ignores_reservoirs"] == {
            "reservoirs": ["W"]
        }


def test_a_reservoir_that_is_counted_gets_a_warning_unless_that_is_meant_or_harmless():
    options = {"stochastic": True, "until": 10, "dt": 1}
    with warns("concentration_rounded", compartment="W"):
        jp.simulate(model := jp.Model(waterborne, **WATER), **options)
    with warns("concentration_rounded", compartment="W"):
        jp.ensemble(model, members=10, outcomes=["final_S"], **options)
    assert not jp.simulate(model.replace(unit=1e6), **options).warnings
    assert not jp.simulate(jp.Model(waterborne, **WATER, continuous=[]), **options).warnings


@pytest.mark.parametrize("kernel", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_a_continuous_compartment_is_exact_and_gives_whole_people_to_a_count(kernel):
    flows = {"in": jp.Inflow("W", 1.5), "out": jp.Flow("W", None, 0.5), "hatch": jp.Flow("W", "A", 0.25)}
    model = jp.Model(lambda t, y, p: flows, {"W": 0.3, "A": 0}, continuous=["W"], until=6)
    result = jp.ensemble(model, stochastic=True, members=20_000, dt=2, keep=5, kernel=kernel, outcomes=["final_A"])
    np.testing.assert_allclose(paths_of(result)[:, 0].T, [2 - 1.7 * np.exp(-0.75 * np.arange(0, 7, 2))] * 5, 1e-12)
    law = scipy.stats.poisson(0.25 * (12 - 1.7 * (1 - np.exp(-4.5)) / 0.75))
    shares = [np.mean(result.members["final_A"] == count) for count in range(8)]
    np.testing.assert_allclose(shares, law.pmf(range(8)), atol=0.012)


def test_vectors_in_shares_beside_people_get_a_warning():
    def flows(t, y, p):
        return {"bite": jp.Infection("S", "I", y.W), "meal": jp.Infection("M", "W", y.I / 100)}

    initial = {"S": 100, "I": 0, "M": 0.99, "W": 0.01}
    for start, continuous in [(initial, None), (initial | {"M": 1, "W": 0}, None), (initial, ["W"])]:
        with pytest.warns(jp.JaxpolioWarning) as caught:
            jp.simulate(jp.Model(flows, start, continuous=continuous), stochastic=True, until=1)
        shares = caught[-1].message.diagnostic
        assert (shares.code, shares.data) == ("shares_counted_as_people", {"compartments": ["M", "W"]})
    states = jp.simulate(jp.Model(flows, initial, continuous=["M", "W"]), stochastic=True, until=30).states
    np.testing.assert_allclose(states["M"] + states["W"], 1)
    assert (states["I"] % 1 == 0).all()
    assert states["I"].iloc[-1] == 100


@pytest.mark.parametrize(
    ("more", "words"),
    [
        ({"continuous": ["w2"]}, "Unknown continuous compartment"),
        ({"continuous": ["W"], "eliminate": ["I", "W"]}, "never empties"),
        ({"continuous": ["W"], "campaign": {"W": "R"}}, "Make both continuous"),
    ],
)
def test_what_a_continuous_compartment_cannot_do_is_refused(more, words):
    with pytest.raises(jp.InputError, match=words):
        jp.Model(waterborne, **WATER, **more)
