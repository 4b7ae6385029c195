"""A share of a flow: an inflow to the ODE, and in a stochastic run a part of the very people who moved."""

import numpy as np
import pytest
from helpers import warns

import jaxpolio as jp

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error", "ignore:.*still rising")


def tallied(tally, continuous=()):
    def flows(t, y, p):
        moves = {"a": jp.Flow("A", "B", p.rate), "b": jp.Flow("A", None, 0.5), "feed": jp.Inflow("A", 20)}
        return moves | {"seen": tally(y, p), "told": jp.Flow("T", None, 1)}

    return jp.Model(flows, {"A": 100, "B": 0, "T": 0}, {"rate": 1, "share": 0.3}, until=2, continuous=continuous)


def totals(model, **options):
    outcomes = [f"total_{name}" for name in model.flows]
    members = jp.ensemble(model, stochastic=True, members=20_000, dt=0.25, outcomes=outcomes, **options).members
    return members.rename(columns=lambda name: name.removeprefix("total_"))


@pytest.mark.parametrize("scheme", ["rk4", "nsfd", "nsfd2", "nsfd-simultaneous", "tsit5"])
def test_the_ode_is_that_of_an_inflow(scheme):
    shared = tallied(lambda y, p: jp.Share(["a", "feed"], "T", p.share))
    written = tallied(lambda y, p: jp.Inflow("T", p.share * (p.rate * y.A + 20)))
    ours, theirs = (jp.simulate(each, scheme=scheme, dt=0.1).states for each in (shared, written))
    np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.mark.parametrize("kernel", ["native", "xla"])
def test_given_the_people_who_moved_a_share_is_binomial(kernel):
    members = totals(tallied(lambda y, p: jp.Share(["a", "feed"], "T", p.share)), kernel=kernel)
    moved = members["a"] + members["feed"]
    scores = (members["seen"] - 0.3 * moved) / np.sqrt(0.21 * moved)
    assert [scores.mean(), scores.var(), np.corrcoef(scores, moved)[0, 1]] == pytest.approx([0, 1, 0], abs=0.035)


def test_a_share_of_1_is_everyone_and_one_above_it_fails():
    model = tallied(lambda y, p: jp.Share("a", "T", p.share))
    members = totals(model.replace(share=1, rate=0.7))
    np.testing.assert_array_equal(members["seen"], members["a"])
    with warns("trajectory_invalid", status="non-finite"):
        jp.simulate(model.replace(share=1.01), stochastic=True, dt=0.5)


def test_a_concentration_takes_its_share_exactly_and_gives_counts_by_poisson():
    members = totals(tallied(lambda y, p: jp.Share("a", "T", p.share), continuous=["T"]))
    np.testing.assert_allclose(members["seen"], 0.3 * members["a"], rtol=1e-12)
    members = totals(tallied(lambda y, p: jp.Share("b", "T", p.share), continuous=["A"]))
    assert [members["seen"].mean(), members["seen"].var()] == pytest.approx([0.3 * members["b"][0]] * 2, rel=0.04)


@pytest.mark.parametrize(
    ("name", "infections"),
    [("outbreak", ["infection"]), ("endgame", ["infection", "infection_under"]), ("nigeria-north", ["infection"])],
)
def test_built_in_paralysis_is_of_the_infections_that_happened(name, infections):
    flows = jp.simulate(name, set={"paralysis_share": 1}, stochastic=True, dt=1, until=30).flows
    assert flows["future_case"].iloc[-1] > 10
    np.testing.assert_array_equal(flows["future_case"], flows[infections].sum(axis=1))


def test_a_share_may_differ_by_cell_and_be_of_another_share():
    def flows(t, y, p):
        shares = {"ill": jp.Share("out", "T", {"x": 1, "y": 0}), "told": jp.Share("ill", "U@x", 1)}
        return {"out": jp.Flow("A", None, 1)} | shares

    model = jp.Model(flows, {"A": 50, "T": 0, "U": 0}, strata={"place": ["x", "y"]}, until=1)
    last = jp.simulate(model, stochastic=True, dt=0.5).by_stratum.iloc[-2:]
    assert last["T"].tolist() == last["U"].tolist() == [50 - last["A"].iloc[0], 0]
    assert "a share of out" in repr(jp.describe(model))


@pytest.mark.parametrize("of", ["c", "seen", ["a", "a"], [], 3, "A"])
def test_a_share_of_what_is_no_earlier_flow_is_refused(of):
    with pytest.raises(jp.InputError, match="hare 'seen'"):
        tallied(lambda y, p: jp.Share(of, "T", 0.5))
