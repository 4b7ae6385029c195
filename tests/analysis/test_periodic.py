"""R0 of models whose rates repeat, and the verdicts that follow it, against Floquet multipliers from SciPy."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import CLOSED_SIR, codes_of, warns
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxpolio as jp
from jaxpolio.analysis import periodic


def seir(forcing=lambda t: 1, **more):
    def flows(t, y, p):
        return {
            "birth": jp.Inflow("S", p.births),
            "infection": jp.Infection("S", "E", p.beta * forcing(t) * y.I),
            "onset": jp.Flow("E", "I", p.onset),
            "recovery": jp.Flow("I", "R", p.recovery),
            "vaccination": jp.Flow("S", "R", p.vaccination),
            **{f"death_{name}": jp.Flow(name, None, 0.02) for name in "SEIR"},
        }

    values = {"births": 0.02, "beta": 10, "onset": 26, "recovery": 13, "vaccination": 0}
    return jp.Model(flows, {"S": 0.999, "E": 0, "I": 0.001, "R": 0}, values, ["E", "I"], **more)


SEIR = seir()
SEASONAL = SEIR.replace(beta=jp.seasonal(13.3, 0.8, 0, 1))
WITH_COSINE = seir(lambda t: 1 + 0.8 * jnp.cos(2 * np.pi * t))


def wave(mean, amplitude, peak=0, period=1):
    return lambda t: mean * (1 + amplitude * np.cos(2 * np.pi * (t - peak) / period))


def solved(slopes, span, start, **more):
    return solve_ivp(slopes, span, start, "LSODA", rtol=1e-10, atol=1e-13, **more)


def floquet_r0(new, transitions, breaks, near):
    """Follows the shares of a solution and the logarithm of its size, over the last of three periods."""

    def exponent(r0):
        def slopes(t, y):
            change = (new(t) / r0 - transitions(t)) @ y[:-1]
            growth = change.sum() / y[:-1].sum()
            return [*(change - growth * y[:-1]), growth]

        y = np.ones(len(transitions(0)) + 1)
        for _ in range(3):
            y[-1] = 0
            for span in itertools.pairwise(breaks):
                y = solved(slopes, span, y).y[:, -1]
        return y[-1]

    return brentq(exponent, 0.99 * near, 1.01 * near, rtol=1e-8)


def seir_r0(force, breaks, near, recovery=lambda t: 13):
    return floquet_r0(
        lambda t: np.array([[0, force(t)], [0, 0]]),
        lambda t: np.array([[26.02, 0], [-26, recovery(t) + 0.02]]),
        breaks,
        near,
    )


def text_of(result):
    return " ".join(repr(result).split())


def test_a_cosine_in_the_flows_needs_its_period():
    result = jp.analyze(WITH_COSINE, period=1)
    assert (result.to_dict()["periodic_r0"], result.r0) == pytest.approx((0.707270, 1.8 * 0.76746), abs=5e-6)
    assert result.periodic_r0 == pytest.approx(seir_r0(wave(10, 0.8), [0, 1], 0.707), rel=1e-6)
    assert result.equilibria["verdict"].tolist() == ["stable"]
    assert jp.analyze(WITH_COSINE, period=3).periodic_r0 == pytest.approx(0.707270, abs=1e-6)
    with warns("r0_at_time_0"):
        assert jp.analyze(WITH_COSINE).to_dict()["periodic_r0"] is None


def test_every_verdict_follows_the_periodic_r0():
    result = jp.analyze(SEASONAL, threshold="beta.0", sweep="beta.0=12:16")
    assert (result.periodic_r0, result.r0, result.period) == pytest.approx((0.940669, 1.02072, 1), abs=5e-6)
    assert result.equilibria[["kind", "verdict"]].to_numpy().tolist() == [["disease-free", "stable"]]
    assert result.threshold["values"] == [pytest.approx(13.3 / 0.940669, rel=1e-6)]
    assert "die out" in text_of(result)
    assert "can persist" not in text_of(result)
    sweep = result.sweep
    np.testing.assert_allclose(sweep["periodic_r0"], sweep["beta.0"] * 0.940669 / 13.3, rtol=1e-6)
    free = sweep.query("kind == 'disease-free'")
    assert ((free["verdict"] == "stable") == (free["periodic_r0"] < 1)).all()
    assert sweep.query("kind == 'endemic'")["periodic_r0"].min() > 1


def test_the_amplitude_that_stops_an_invasion_is_found():
    amplitude = jp.analyze(SEASONAL, threshold="beta.1").threshold["value"]
    assert seir_r0(wave(13.3, amplitude), [0, 1], 1) == pytest.approx(1, abs=1e-6)


def test_with_one_infected_compartment_it_is_the_ratio_of_the_means():
    seasons = {"transmission": jp.seasonal(0.5, 1, 3, 7), "recovery": jp.seasonal(0.1, 0.5, 90, 365)}
    result = jp.analyze(CLOSED_SIR.replace(S=599, R=400, **seasons), until=1)
    assert (result.periodic_r0, result.period) == pytest.approx((5 * 0.6, 7 * 365), rel=1e-6)


def test_seasonal_births_and_vaccination_make_the_disease_free_state_periodic():
    births, vaccination = wave(0.02, 1, 0.1, 0.5), wave(2, 1, 0.3)
    # The equation is linear, so two solutions give the periodic one.
    both = solved(lambda t, s: births(t) - (0.02 + vaccination(t)) * s, (0, 1), [0, 1], dense_output=True)
    start = both.y[0, -1] / (1 - both.y[1, -1] + both.y[0, -1])
    seasons = {"births": jp.seasonal(0.02, 1, 0.1, 0.5), "vaccination": jp.seasonal(2, 1, 0.3, 1)}
    found = jp.analyze(SEASONAL.replace(**seasons)).periodic_r0
    right = seir_r0(lambda t: wave(13.3, 0.8)(t) * (both.sol(t) @ [1 - start, start]), [0, 1], found)
    assert found == pytest.approx(right, rel=1e-6)


def test_a_population_that_only_balances_over_the_year_keeps_its_initial_size():
    def flows(t, y, p):
        return {
            "birth": jp.Inflow("S", 0.5 * (1 + jnp.cos(2 * np.pi * t)) * (y.S + y.I)),
            "infection": jp.Infection("S", "I", 0.03 * y.I),
            "recovery": jp.Flow("I", "S", 1.5),
            **{f"death_{name}": jp.Flow(name, None, 0.5) for name in "SI"},
        }

    # N is 100 exp(sin(2πt) / 4π), whose mean has a Bessel function.
    result = jp.analyze(jp.Model(flows, {"S": 99, "I": 1}, infected=["I"]), period=1)
    assert result.periodic_r0 == pytest.approx(1.5 * np.i0(1 / (4 * np.pi)), rel=1e-6)


def test_a_closed_population_keeps_its_total():
    def flows(t, y, p):
        moves = {"dose": jp.Flow("S", "V", p.dose), "waning": jp.Flow("V", "S", 2)}
        return moves | {"infection": jp.Infection("S", "I", y.I / 100), "recovery": jp.Flow("I", "V", 4)}

    model = jp.Model(flows, {"S": 690, "V": 300, "I": 10}, {"dose": jp.seasonal(6, 1, 0, 1)}, ["I"])
    ends = solved(lambda t, y: [2 * (1000 - y[0]) - wave(6, 1)(t) * y[0], y[0]], (0, 5), [0, 0], t_eval=[4, 5]).y[1]
    assert jp.analyze(model).periodic_r0 == pytest.approx((ends[1] - ends[0]) / 400, rel=1e-6)


def test_a_vaccine_virus_has_its_own_seasons():
    def flows(t, y, p):
        return {
            "birth": jp.Inflow("S", 0.9),
            "dose": jp.Inflow("O", 0.1),
            "infection": jp.Infection("S", "I", 30 * p.season * y.I),
            "spread": jp.Infection("S", "O", 20 * p.season * y.O),
            **{f"end_{name}": jp.Flow(name, None, rate) for name, rate in {"S": 1, "I": 10, "O": 10}.items()},
        }

    def slopes(t, y):
        contacts = wave(1, 0.5)(t) * y[0]
        return [0.9 - y[0] - 20 * contacts * y[1], 0.1 + (20 * contacts - 10) * y[1], 3 * contacts]

    season = {"season": jp.seasonal(1, 0.5, 0, 1)}
    model = jp.Model(flows, {"S": 1, "I": 0, "O": 0}, season, ["I", "O"], eliminate=["I"])
    ends = solved(slopes, (0, 20), [0.5, 0.05, 0], t_eval=[19, 20]).y[2]
    assert jp.analyze(model).periodic_r0 == pytest.approx(ends[1] - ends[0], rel=1e-6)


def test_rates_so_fast_that_the_monodromy_matrix_would_overflow():
    found = jp.analyze(SEIR.replace(beta=jp.seasonal(13.3, 1, 0, 365))).periodic_r0
    assert found == pytest.approx(seir_r0(wave(13.3, 1, 0, 365), [0, 365], found), rel=2e-6)


@pytest.mark.parametrize(("opens", "closes", "high"), [(0.1, 0.47, 3), (0.613, 0.615, 400)])
def test_jumps_and_short_pulses_are_resolved(opens, closes, high):
    model = seir(lambda t: jnp.where((t % 1 > opens) & (t % 1 < closes), high, 0.1))
    found = jp.analyze(model, period=1).periodic_r0
    right = seir_r0(lambda t: 10 * (high if opens < t < closes else 0.1), [0, opens, closes, 1], found)
    assert found == pytest.approx(right, rel=1e-6)


def test_other_schedules_stand_at_time_0():
    others = {"onset": jp.linear({0: 26, 0.5: 2}), "recovery": jp.steps({0: 13, 0.5: 1})}
    assert jp.analyze(SEASONAL.replace(**others)).periodic_r0 == pytest.approx(0.940669, abs=1e-6)


def places(mixing):
    def flows(t, y, p):
        season = 1 + jnp.cos(2 * np.pi * (t / 10 - np.array([0, 0.5, 0.2])))
        return {
            "infection": jp.Infection("S", "I", 2 * season * jp.mix(p.mixing, y.I, "place")),
            "recovery": jp.Flow("I", "S", np.array([1, 1.5, 2])),
        }

    return jp.Model(flows, {"S": 1, "I": 0}, {"mixing": np.array(mixing)}, ["I"], strata={"place": ["a", "b", "c"]})


@pytest.mark.parametrize("most_dense", [periodic.MAX_DENSE_CELLS, 0])
def test_places_in_opposite_seasons_with_and_without_matrices(most_dense, monkeypatch):
    monkeypatch.setattr(periodic, "MAX_DENSE_CELLS", most_dense)
    mixing = 0.25 + 0.25 * np.eye(3)
    found = periodic.periodic_r0(places(mixing), 10).value
    seasons = wave(2, 1, np.array([[0], [5], [2]]), 10)
    right = floquet_r0(lambda t: seasons(t) * mixing, lambda t: np.diag([1, 1.5, 2]), [0, 10], found)
    assert found == pytest.approx(right, rel=1e-6)


def test_a_period_that_the_model_lacks_is_refused():
    for model, period in ((WITH_COSINE, 0.5), (WITH_COSINE, 365.25 / 365), (seir(lambda t: 1 + (t > 50)), 1)):
        with pytest.raises(jp.InputError, match="infection does not repeat"):
            jp.analyze(model, period=period)
    with pytest.raises(jp.InputError, match="a season has the period 1"):
        jp.analyze(SEASONAL, period=1.5)


@pytest.mark.parametrize(
    "forcing", [lambda t: 1 + (t % 5 >= 4), lambda t: 1 + (t % 6 >= 5), lambda t: 1 + (t > 70) * (t < 72)]
)
def test_a_period_is_refused_although_only_some_cycles_differ(forcing):
    with pytest.raises(jp.InputError, match="infection does not repeat"):
        jp.analyze(seir(forcing, until=80), period=1)


def test_a_period_that_changes_nothing_gets_a_warning():
    with warns("model_not_periodic", period=1):
        assert jp.analyze(SEIR, period=1).periodic_r0 == pytest.approx(0.76746, abs=1e-5)
    with warns("model_not_periodic", period=2):
        assert jp.analyze(SEIR.replace(beta=jp.steps({0: 10, 1: 20})), period=2).periodic_r0 is None


def test_seasons_with_no_common_period_get_a_warning():
    with warns("periodic_r0_not_found") as found:
        result = jp.analyze(SEASONAL.replace(recovery=jp.seasonal(13, 0.1, 0, 2**0.5)))
    assert "no common multiple" in found[0].message  # the obstacles share one code
    assert result.to_dict()["periodic_r0"] is None


def test_r0_of_flows_that_use_the_time_has_a_warning_elsewhere_too():
    with warns("r0_at_time_0"):
        jp.r0(WITH_COSINE)
    with warns("r0_at_time_0"):
        jp.ensemble(WITH_COSINE, table={"beta": [10.0]}, outcomes=["r0"], until=0.1)
    runs = jp.ensemble(SEASONAL, table={"onset": [26.0]}, outcomes=["r0"], until=0.1)
    assert "r0_at_seasons_mean" in codes_of(runs, "note")


@pytest.mark.slow
def test_the_report_follows_the_periodic_r0():
    findings = " ".join(jp.write_report(SEASONAL, until=1).findings)
    assert "periodic R0 is 0.941, so an infection brought into the disease-free population dies out" in findings
    assert "persist" not in findings
    # R0 at the mean is above 1 in every run, and the periodic R0 in those above 13.3 / 0.940669.
    varied = jp.write_report(SEASONAL, until=1, vary={"beta.0": "uniform(13.139,15.139)"}, members=1024)
    assert "can spread, in 50% of the runs" in " ".join(varied.findings)
    with warns("r0_at_time_0"):
        assert "does not say whether" in jp.write_report(WITH_COSINE, until=1).findings[0]
    assert "periodic R0 is 0.707" in jp.write_report(WITH_COSINE, until=1, period=1).findings[0]
