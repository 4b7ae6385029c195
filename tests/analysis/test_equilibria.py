"""R0, equilibria and thresholds at any scale, with a live vaccine, and past a backward bifurcation."""

import jax
import numpy as np
import pytest
from helpers import CLOSED_SIR, warns
from scipy.optimize import brentq, minimize_scalar

import jaxpolio as jp

HOST_AND_VECTOR = jp.Model(
    lambda t, y, p: {
        "bite": jp.Infection("S", "I", p.a * y.W),
        "meal": jp.Infection("M", "W", p.b * y.I),
        "recovery": jp.Flow("I", "S", 0.1),
        "turnover": jp.Flow("W", "M", 0.2),
    },
    {"S": 99, "I": 1, "M": 995, "W": 5},
    {"a": 0.1, "b": 1e-4},
    ["I", "W"],
)
LEAKY = jp.Model(
    lambda t, y, p: {
        "infection": jp.Infection("S", "I", p.beta * y.I / (y.S + y.I + y.V)),
        "breakthrough": jp.Infection("V", "I", p.leak * p.beta * y.I / (y.S + y.I + y.V)),
        "recovery": jp.Flow("I", "S", 0.306),
        "vaccination": jp.Flow("S", "V", p.vaccination),
        "waning": jp.Flow("V", "S", 0.01),
    },
    {"S": 990, "I": 10, "V": 0},
    {"beta": 3.27, "leak": 0.02, "vaccination": 0.1},
    ["I"],
)


def endemic(result, name):
    return result.equilibria.query("kind == 'endemic'")[name].tolist()


@pytest.mark.parametrize("counts", [10, pytest.param(91, marks=pytest.mark.slow)])
def test_the_endemic_state_is_found_for_any_number_of_vectors(counts):
    for count in np.geomspace(1e3, 1e12, counts):
        result = jp.analyze(HOST_AND_VECTOR.replace(M=count - 5, a=100 / count))
        assert (result.r0, endemic(result, "I")) == (pytest.approx(50**0.5), [pytest.approx(4900 / 50.05)]), count


@pytest.mark.parametrize("hosts", [1e-6, 1, 1e9])
def test_populations_of_any_size_keep_their_own_totals(hosts):
    for count in np.geomspace(1e-9, 1e18, 10):
        model = HOST_AND_VECTOR.replace(S=0.99 * hosts, I=0.01 * hosts, M=count, W=0, a=100 / count, b=0.01 / hosts)
        result = jp.analyze(model)
        assert endemic(result, "I") == [pytest.approx(hosts * 49 / 50.05, rel=1e-9, abs=0)], count
        assert list(result.equilibria["verdict"]) == ["unstable", "stable"]


def test_a_reservoir_may_be_in_any_unit_beside_births_that_balance_deaths():
    def flows(t, y, p):
        return {
            "infection": jp.Infection("S", "I", 3e-6 * y.W / p.unit),
            "recovery": jp.Flow("I", "R", 0.1),
            "shedding": jp.Inflow("W", p.unit * y.I),
            "decay": jp.Flow("W", None, 0.1),
            "birth": jp.Inflow("S", 1e-4 * (y.S + y.I + y.R)),
            **{f"death_{name}": jp.Flow(name, None, 1e-4) for name in "SIR"},
        }

    model, r0 = jp.Model(flows, {"S": 9999, "I": 1, "R": 0, "W": 0}, {"unit": 1}, ["I", "W"]), 0.3 / 0.1001
    for unit in np.geomspace(1e-24, 1e24, 25):
        result = jp.analyze(model.replace(unit=unit))
        assert (result.r0, endemic(result, "S")) == (pytest.approx(r0), [pytest.approx(1e4 / r0)]), unit


def test_fast_exchange_does_not_move_a_closed_total(x64):
    def flows(t, y, p):
        exchange = {"out": jp.Flow("S", "T", p.speed), "back": jp.Flow("T", "S", 3 * p.speed)}
        slow = {"vaccination": jp.Flow("S", "V", 1e-4), "waning": jp.Flow("V", "S", 1e-4)}
        return exchange | slow | {"infection": jp.Infection("S", "I", y.I / 100), "recovery": jp.Flow("I", "S", 1)}

    model = jp.Model(flows, {"S": 699, "T": 0, "V": 0, "I": 1}, {"speed": 1}, ["I"])
    np.testing.assert_allclose(jax.vmap(lambda v: jp.r0(model, {"speed": v}))(np.geomspace(1e-4, 1e5, 28)), 3, 1e-6)


def test_a_total_that_is_no_population_is_conserved_too():
    def flows(t, y, p):
        sis = {"infection": jp.Infection("S", "I", y.I / 50), "recovery": jp.Flow("I", "S", 1)}
        return sis | {"filling": jp.Inflow("D", 7 * y.S * y.I / 50), "emptying": jp.Inflow("D", -7 * y.I)}

    # D less 7 I stays at 3.
    result = jp.analyze(jp.Model(flows, {"S": 99, "I": 1, "D": 10}, infected=["I"]))
    assert endemic(result, "D") == [pytest.approx(353)]


def test_r0_above_1_with_no_endemic_state_is_explained():
    assert "nothing refills S" in repr(jp.analyze(CLOSED_SIR))

    def flows(t, y, p):
        force = 2 * y.I / (y.S + y.I)
        return {
            "infection": jp.Infection("S", "I", force),
            "end": jp.Flow("I", "S", 1),
            "death": jp.Flow("I", None, 0.1),
        }

    with warns("no_endemic_equilibrium"):
        jp.analyze(jp.Model(flows, {"S": 99, "I": 1}, infected=["I"]))


def leaky_fold(leak, beta=3.27):
    """The highest vaccination rate that has an endemic state, from the rate that goes with each prevalence."""

    def vaccination(prevalence):
        susceptible = (0.306 / beta - leak * (1 - prevalence)) / (1 - leak)
        return (0.01 + leak * beta * prevalence) * (1 - prevalence - susceptible) / susceptible

    return -minimize_scalar(lambda x: -vaccination(x), bounds=(0, 1), options={"xatol": 1e-12}).fun


@pytest.mark.parametrize(("people", "present"), [(1, 0.1), (1e3, 0.2), (1e10, 5), (1e3, 0)])
def test_a_threshold_gives_the_fold_up_to_which_infection_persists(people, present):
    result = jp.analyze(LEAKY.replace(S=0.99 * people, I=0.01 * people, vaccination=present), threshold="vaccination")
    crossing = brentq(lambda v: 3.27 * (0.01 + 0.02 * v) / (0.01 + v) - 0.306, 0, 1)
    assert result.threshold["values"] == [pytest.approx(crossing)]
    assert result.threshold["folds"] == [pytest.approx(leaky_fold(0.02), rel=1e-7)] == [pytest.approx(0.22717, 1e-5)]
    assert result.threshold["persists"] == [(pytest.approx(crossing), result.threshold["folds"][0])]
    assert "0.2271" in repr(result)
    assert ("already established can persist" in " ".join(repr(result).split())) == (present == 0.2)


@pytest.mark.slow
def test_folds_are_found_below_a_threshold_and_close_to_it_but_not_where_there_are_none():
    threshold = jp.analyze(LEAKY, threshold="beta").threshold
    assert threshold["folds"] == [pytest.approx(brentq(lambda beta: leaky_fold(0.02, beta) - 0.1, 1, 3))]
    close = jp.analyze(LEAKY.replace(leak=0.004), threshold="vaccination").threshold
    assert close["folds"] == [pytest.approx(leaky_fold(0.004))]
    assert close["value"] < close["folds"][0] < 1.02 * close["value"]
    assert jp.analyze(LEAKY.replace(leak=0), threshold="vaccination").threshold["persists"] == []


def live_vaccine(t, y, p):
    people = y.S + y.I + y.O + y.R
    return {
        "birth": jp.Inflow("S", 1 - p.coverage),
        "dose": jp.Inflow("O", p.coverage),
        "infection": jp.Infection("S", "I", 0.8 * y.I / people),
        "spread": jp.Infection("S", "O", p.spread * y.O / people),
        "recovery": jp.Flow("I", "R", 0.1),
        "clearance": jp.Flow("O", "R", 0.1 * (1 - p.reversion)),
        "reversion": jp.Flow("O", "I", 0.1 * p.reversion),
        **{f"death_{name}": jp.Flow(name, None, 1e-4) for name in "SIOR"},
    }


LIVE = {
    "initial": {"S": 9000, "I": 1, "O": 0, "R": 999},
    "parameters": {"coverage": 0.5, "spread": 0.2, "reversion": 0},
    "infected": ["I", "O"],
}


def test_r0_is_that_of_the_wild_virus_among_the_vaccinated(x64):
    random, model = np.random.default_rng(0), jp.Model(live_vaccine, **LIVE, eliminate=["I"])
    table = {"coverage": 10 ** random.uniform(-6, 0, 300), "spread": 10 ** random.uniform(-3, 0, 300)}
    table["reversion"] = random.choice([0, 1e-6, 0.5, 1], 300)
    # The susceptible share s is the lower root of R s² − (1 + R) s + 1 − coverage, with the vaccine's own R.
    own = table["spread"] / 0.1001
    susceptible = (1 + own - np.sqrt((1 + own) ** 2 - 4 * own * (1 - table["coverage"]))) / (2 * own)
    right = 0.8 / 0.1001 * susceptible
    np.testing.assert_allclose(jax.vmap(lambda values: jp.r0(model, values))(table), right, rtol=1e-8)
    members = jp.ensemble(model, table=table, outcomes=["r0"], until=1).members
    np.testing.assert_allclose(members["r0"], right, rtol=1e-8)


def test_a_live_vaccine_that_is_not_declared_gets_a_warning():
    with warns("r0_omits_seeding") as found:
        jp.analyze(jp.Model(live_vaccine, **LIVE))
    assert "50%" in found[0].message  # of all arrivals


def routine_doses(spread, reversion=0, **more):
    def flows(t, y, p):
        vaccine = {"spread": spread("S", "V", 0.1 * y.V / 1e5)} if spread else {}
        return vaccine | {
            "birth": jp.Inflow("S", 10),
            "dose": jp.Flow("S", "V", 0.002),
            "infection": jp.Infection("S", "I", (0.4 * y.I + reversion * y.V) / 1e5),
            **{f"recovery_{name}": jp.Flow(name, "R", 0.04) for name in "IV"},
            **{f"death_{name}": jp.Flow(name, None, 1e-4) for name in "SIVR"},
        }

    return jp.Model(flows, {"S": 20_000, "I": 10, "V": 0, "R": 79_990}, infected=["I", "V"], **more)


@pytest.mark.parametrize(("spread", "reversion"), [(None, 0), (jp.Flow, 0), (jp.Infection, 0), (jp.Infection, 1e-7)])
def test_a_live_vaccine_counts_however_it_is_written(spread, reversion, x64):
    # V = (10 − 1e-4 S) / 0.0401, and S · (0.0021 + k V) = 10.
    k = 1e-6 / 0.0401 if spread else 0
    susceptible = min(np.roots([-1e-4 * k, 0.0021 + 10 * k, -10]))
    model = routine_doses(spread, reversion, eliminate=["I"])
    assert jp.r0(model) == pytest.approx(0.4 / 0.0401 * susceptible / 1e5, rel=1e-6)


@pytest.mark.parametrize("spread", [None, pytest.param(jp.Infection, marks=pytest.mark.slow)])
def test_doses_from_a_compartment_that_are_not_declared_get_a_warning(spread):
    with warns("r0_omits_seeding", flows=["dose"]):
        jp.analyze(routine_doses(spread))


def test_a_vaccine_virus_that_is_absent_stays_so():
    result = jp.analyze(jp.Model(live_vaccine, **LIVE, eliminate=["I"]).replace(coverage=0))
    assert result.r0 == pytest.approx(0.8 / 0.1001)
    assert np.isnan(result.sensitivity["derivative"]["coverage"])
    assert "would spread by itself" in repr(result)


def test_carriers_who_infect_are_part_of_r0_whatever_is_to_be_eliminated():
    def flows(t, y, p):
        infections = {name: jp.Infection("S", name, (y.I + y.A) / 100) for name in "IA"}
        others = {f"end_{name}": jp.Flow(name, "S", 1) for name in "IA"} | {"import": jp.Flow("S", "A", 1e-9)}
        return {f"to_{name}": flow for name, flow in (infections | others).items()}

    model = jp.Model(flows, {"S": 100, "I": 0, "A": 0}, infected=["I", "A"], eliminate=["I"])
    assert jp.analyze(model).r0 == pytest.approx(2)


@pytest.mark.slow
def test_the_report_says_that_the_wild_virus_dies_out_among_vaccinees():
    values = {"opv_coverage": 1, "take": 1, "under_reach": 1, "reversion": 0}
    report = jp.write_report("endgame", set=values)
    assert "dies out" in report.findings[0]
    assert "persist" not in " ".join(report.findings)
    assert report.results["analysis"].equilibria[["kind", "verdict"]].to_numpy().tolist() == [
        ["disease-free", "stable"]
    ]
    seeded = jp.write_report("endgame", set=values | {"opv_coverage": 0.99, "reversion": 1e-6})
    assert "keeps being seeded (reversion" in " ".join(seeded.findings)


@pytest.mark.slow
def test_endgames_r0_falls_with_coverage_and_says_whether_the_wild_virus_invades():
    coverages = np.linspace(0, 1, 101)
    numbers = jp.ensemble("endgame", table={"opv_coverage": coverages}, outcomes=["r0"], until=1).members["r0"]
    assert (np.diff(numbers) < 0).all()
    values = {"reversion": 0, "season.1": 0, "take": 1, "under_reach": 1}
    threshold = jp.analyze("endgame", set=values, threshold="opv_coverage", until=1).threshold["value"]
    for change in (-0.01, 0.01):
        settled = values | {"opv_coverage": threshold + change, "I_under": 0}
        state = jp.simulate("endgame", set=settled, until=400_000).states.iloc[-1].to_dict()
        wild = jp.simulate("endgame", set=settled | state | {"I_under": 1e-6}, until=2000).states["I"]
        assert (wild.iloc[-1] > wild.iloc[-2]) == (change < 0)
