"""Deep troughs, stiffness, jumps, constants in float32, fixed numbers of doses, and peaks beyond the run's end."""

import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from helpers import CLOSED_SIR, codes_of, warns
from scipy.integrate import solve_ivp

import jaxpolio as jp
from jaxpolio.core.values import system_of
from jaxpolio.engine import solve
from jaxpolio.engine.model_traits import may_jump
from jaxpolio.engine.step_size import JUMP_ADVICE
from jaxpolio.support import progress as waiting

DEATH, YEARS_36 = 1 / 27375, np.arange(5) * 3300.0


def vital_flows(t, y, p):
    return {
        "infection": jp.Infection("S", "I", p.beta * y.I / (y.S + y.I + y.R)),
        "recovery": jp.Flow("I", "R", p.gamma),
        "birth": jp.Inflow("S", DEATH * (y.S + y.I + y.R)),
        **{f"death_{name}": jp.Flow(name, None, DEATH) for name in "SIR"},
    }


VITAL_SIR = jp.Model(
    vital_flows,
    {"S": 999, "I": 1, "R": 0},
    {"beta": 0.6, "gamma": 0.125},
    ["I"],
    until=13200,
)
SEIR = jp.Model(
    lambda t, y, p: {
        "infection": jp.Infection("S", "E", p.beta * y.I / (y.S + y.E + y.I + y.R)),
        "onset": jp.Flow("E", "I", p.onset),
        "recovery": jp.Flow("I", "R", 0.1),
    },
    {"S": 9990, "E": 0, "I": 10, "R": 0},
    {"beta": 0.3, "onset": 1e5},
    ["E", "I"],
    until=100,
)
ADAPTIVE = ["tsit5", "kvaerno5"]


def susceptible(beta, gamma, times):
    """S of VITAL_SIR, solved with the logarithm of I, which no trough can lose."""

    def slopes(t, y):
        return [DEATH * (1000 - y[0]) - beta * y[0] * np.exp(y[1]) / 1000, beta * y[0] / 1000 - gamma - DEATH]

    return solve_ivp(slopes, (0, times[-1]), [999, 0], "DOP853", times, rtol=1e-12, atol=1e-11, max_step=10).y[0]


@pytest.mark.parametrize("scheme", ["tsit5", pytest.param("kvaerno5", marks=pytest.mark.slow)])
def test_the_pure_solver_follows_a_trough_of_1e_165_at_any_scale(x64, scheme):
    right = susceptible(0.6, 0.125, YEARS_36)
    np.testing.assert_allclose(right[-2:], [308.581, 108.819], rtol=3e-6)
    for scale in (1e-3, 1, 1e6):
        solution = jp.solve(VITAL_SIR.replace(S=999 * scale, I=scale), times=YEARS_36, scheme=scheme)
        np.testing.assert_allclose(solution.states["S"] / scale, right, rtol=0, atol=1e-3)
        assert solution.status == 0


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rk4", *ADAPTIVE])
def test_every_scheme_and_the_check_follow_that_trough(scheme):
    result = jp.simulate(VITAL_SIR, every=3300, scheme=scheme, check=scheme == "rk4")
    np.testing.assert_allclose(result.states["S"], susceptible(0.6, 0.125, YEARS_36), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{}, {"dt": 0.1}, *(pytest.param({"scheme": name}, marks=pytest.mark.slow) for name in ADAPTIVE)]
)
def test_a_trough_below_the_smallest_float_is_flagged(options):
    assert susceptible(3, 0.8, [0, 20_000])[-1] < 400  # with no second epidemic it would be 533
    with warns("infection_underflow"):
        result = jp.simulate(VITAL_SIR.replace(beta=3, gamma=0.8), until=20_000, **options)
    assert result.status == "inaccurate"


def test_a_lost_infection_is_flagged_in_ensembles_and_in_float32_but_not_if_it_cannot_return():
    with warns("infection_underflow", lost=1, checked=2) as found:
        jp.ensemble(VITAL_SIR, table={"beta": [3, 0.5], "gamma": [0.8, 0.8]}, until=20_000, outcomes=["final_S"])
    assert "(0)" in found[0].message  # the member, which the data do not give
    statuses = [jp.solve(VITAL_SIR, {"beta": beta}, times=YEARS_36, dt=1).status for beta in (0.6, 0.1)]
    assert statuses == [3, 0]
    assert jp.simulate(CLOSED_SIR, until=20_000).status == "ok"


def test_a_lost_infection_is_found_beyond_the_pilot_and_between_saved_times():
    table = {"beta": np.full(6001, 0.6), "gamma": np.full(6001, 0.125)}
    table["beta"][3000], table["gamma"][3000] = 1.5, 0.3
    with warns("infection_underflow", lost=1, checked=6001) as found:
        jp.ensemble(VITAL_SIR, table=table, until=16_000, outcomes=["final_S"])
    assert "(3000)" in found[0].message
    # The campaign leaves too few susceptible at the end, and the last day is in the low season.
    deep = jp.Model(vital_flows, {"S": 999, "I": 1, "R": 0}, {"beta": 1.5, "gamma": 0.3}, ["I"], campaign={"S": "R"})
    with warns("infection_underflow"):
        jp.simulate(deep, campaign={15_900: 0.9}, until=16_000, every=16_000)
    assert jp.solve(deep.with_campaigns({15_900: 0.9}), times=np.arange(17) * 1000, dt=1).status == 3
    assert jp.solve(VITAL_SIR.replace(beta=jp.seasonal(0.6, 0.6, 180, 365)), times=[13_140], dt=1).status == 3


@pytest.mark.slow
def test_a_lost_infection_is_found_at_the_end_of_a_long_sorted_table():
    table = {"beta": np.repeat([0.6, 1.5], [16_500, 500]), "gamma": np.repeat([0.125, 0.3], [16_500, 500])}
    with pytest.warns(jp.JaxpolioWarning, match="In 500 of 17,000 members"):
        jp.ensemble(VITAL_SIR, table=table, until=16_000, outcomes=["final_S"])


def test_a_mildly_stiff_model_needs_no_luck_with_its_saved_times():
    result = jp.simulate(SEIR.replace(onset=1000), every=50)
    assert result.states["S"].iloc[-1] == pytest.approx(radau_seir(1000), rel=1e-5)


def radau_seir(onset, beta=0.3):
    def slopes(t, y):
        new = beta * y[0] * y[2] / 10_000
        return [-new, new - onset * y[1], onset * y[1] - 0.1 * y[2]]

    return solve_ivp(slopes, (0, 100), [9990, 0, 10], "Radau", rtol=1e-9, atol=1e-9).y[0, -1]


def test_kvaerno5_solves_a_stiff_model_at_any_stiffness():
    for onset in (1, 1e5, 1e10):
        result = jp.simulate(SEIR.replace(onset=onset), scheme="kvaerno5")
        assert result.states["S"].iloc[-1] == pytest.approx(radau_seir(onset), rel=1e-6)
        assert result.flows["onset"].iloc[-1] == pytest.approx(result.states[["I", "R"]].iloc[-1].sum() - 10, rel=1e-8)
    assert radau_seir(1e5) == pytest.approx(603.426, abs=5e-4)


@pytest.mark.slow
def test_a_stiff_ensemble_has_the_right_peak_and_mean_of_its_fast_compartment():
    def by_radau(onset):
        def slopes(t, y):
            new = 0.3 * y[0] * y[2] / 10_000
            return [-new, new - onset * y[1], onset * y[1] - 0.1 * y[2], y[1] / 100]

        exact = solve_ivp(slopes, (0, 100), [9990, 0, 10, 0], "Radau", dense_output=True, rtol=1e-10, atol=1e-8 / onset)
        return exact.sol(np.linspace(0, 100, 100_001))[1].max(), exact.y[3, -1]

    options = {"table": {"onset": [1, 1e3, 1e5, 1e7]}, "scheme": "kvaerno5", "outcomes": ["peak_E", "mean_E"]}
    result = jp.ensemble(SEIR, **options)
    np.testing.assert_allclose(result.members[["peak_E", "mean_E"]], [*map(by_radau, result.members["onset"])], 2e-6)
    assert result.to_dict()["steps"] < 1000
    with warns("step_error_large"):
        jp.ensemble(SEIR, dt=1, **options)


@pytest.mark.slow
def test_kvaerno5_differentiates_a_stiff_model_in_both_modes(x64):
    right = (radau_seir(1e5, 0.3001) - radau_seir(1e5, 0.2999)) / 2e-4
    reverse = jax.grad(lambda beta: jp.solve(SEIR, {"beta": beta}, times=[100], scheme="kvaerno5").states["S"][0])(0.3)
    forward = jp.ensemble(SEIR, table={"beta": [0.3]}, scheme="kvaerno5", outcomes=["final_S"], derivatives=["final_S"])
    assert [reverse, forward.members["d_final_S/d_beta"][0]] == pytest.approx([right, right], rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["rk4", "tsit5"])
def test_an_explicit_scheme_gives_up_on_a_stiff_model_and_names_the_remedy(scheme):
    with pytest.warns(jp.JaxpolioWarning, match="kvaerno5"):
        assert jp.simulate(SEIR.replace(onset=1e9), scheme=scheme).status == "non-finite"


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ADAPTIVE)
def test_adaptive_schemes_fill_a_long_chain_of_empty_compartments(x64, scheme):
    chain = {f"move{i}": jp.Flow(f"X{i}", f"X{i + 1}", 1) for i in range(15)}
    model = jp.Model(lambda t, y, p: chain, {f"X{i}": int(i == 0) for i in range(16)})
    states = jp.solve(model, times=[10], scheme=scheme).states
    np.testing.assert_allclose([states[f"X{i}"][0] for i in range(15)], scipy.stats.poisson.pmf(range(15), 10), 1e-6)


def switched(rate):
    """A decay from 1, which leaves the exponential of minus the rate's integral."""
    return jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, rate(t, p))}, {"A": 1}, {"rate": 0.01}, until=60)


def left_after_jump(when):
    return np.exp(-0.01 * when - 2 * (11 - when))


def test_a_jump_inside_the_flows_is_named_and_both_remedies_work():
    model = switched(lambda t, p: jnp.where(t > 10.3, 2, p.rate))
    with pytest.raises(jp.ComputationError, match=r"misses tolerance.*If a rate jumps.*jp.steps.*small dt"):
        jp.simulate(model, tolerance=1e-10)
    scheduled = switched(lambda t, p: p.rate).replace(rate=jp.steps({0: 0.01, 10.3: 2}))
    assert jp.simulate(scheduled, every=1, tolerance=1e-10).states["A"][11] == pytest.approx(
        left_after_jump(10.3), 1e-9
    )
    for dt in (1e-3, 1e-4):
        assert jp.simulate(model, every=1, dt=dt).states["A"][11] == pytest.approx(left_after_jump(10.3), abs=dt)
    with warns("step_error_large") as found:
        jp.simulate(model, every=1, dt=0.25)
    assert found[0].message.endswith(JUMP_ADVICE)


def test_steps_that_only_seem_to_suit_a_jump_get_a_warning_and_the_wait_names_it(monkeypatch):
    advice = []
    monkeypatch.setattr(solve, "waiting", lambda *words: advice.append(words[1]) or waiting.silence_notices())
    model = switched(lambda t, p: jnp.where(t > p.rate, 2, 0.01))
    with warns("rate_may_jump"):
        found = jp.ensemble(model, table={"rate": np.linspace(10.1, 10.9, 16)}, until=11, outcomes=["final_A"]).members
    assert 1e-6 < np.abs(found["final_A"] - left_after_jump(found["rate"])).max() < 2e-5
    assert advice[0].startswith(JUMP_ADVICE)


@pytest.mark.parametrize(
    ("rate", "jumps"),
    [
        (lambda t, p: (2 * t > 5) * p.rate, True),
        (lambda t, p: t % 7, True),
        (lambda t, p: jnp.floor(t / 7), True),
        (lambda t, p: jnp.where(p.rate > 0, 1 + jnp.cos(t), 0), False),
        (lambda t, p: jnp.maximum(t - 5, 0), False),
    ],
)
def test_only_flows_that_switch_on_the_time_are_suspected_of_a_jump(rate, jumps):
    assert may_jump(system_of(switched(rate))) == jumps


def test_a_long_wait_is_not_silent(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "FIRST_NOTICE", 1e-4)
    jp.simulate(VITAL_SIR)
    assert "Still choosing steps" in capsys.readouterr().err


def test_only_the_innermost_wait_speaks(monkeypatch, capsys):
    monkeypatch.setattr(waiting, "FIRST_NOTICE", 0.01)
    with waiting.waiting("outside"), waiting.waiting("inside"):
        capsys.readouterr()
        said = ""
        while said.count("Still inside") < 4:
            time.sleep(0.01)
            said += capsys.readouterr().err
    assert "outside" not in said


CONTACTS = """
import jax.numpy as jnp
import numpy as np
import jaxpolio as jp

C = {}

def flows(t, y, p):
    force = C @ jnp.stack([y.I0, y.I1]) / 1000
    return {{f"infection{{i}}": jp.Infection(f"S{{i}}", f"I{{i}}", force[i]) for i in range(2)}}

model = jp.Model(flows, {{"S0": 999, "I0": 1, "S1": 1000, "I1": 0}}, until=20)
"""


@pytest.mark.filterwarnings("ignore:Explicitly requested dtype float64")
def test_a_model_files_constants_keep_every_digit(tmp_path):
    def states(library):
        (path := tmp_path / f"with_{library}.py").write_text(
            CONTACTS.format(f"{library}.array([[0.3, 0.1], [0.1, 0.2]])")
        )
        return jp.simulate(path, tolerance=1e-11).states, jp.solve(jp.load_model(path), times=[20], dt=0.1).states["I1"]

    (ours, single), (right, _) = states("jnp"), states("np")
    np.testing.assert_allclose(ours, right, rtol=1e-13)
    assert (single.dtype, single[0]) == (np.float32, pytest.approx(right["I1"].iloc[-1], rel=1e-4))
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("matrix", ["jnp.array([[0.3, 0.1], [0.1, 0.2]])", "np.float32([[3, 1], [1, 2]]) / 10"])
def test_constants_that_are_already_rounded_get_a_warning(matrix):
    exec(CONTACTS.format(matrix), names := {})
    with warns("float32_constants"):
        jp.simulate(names["model"])
    with jax.enable_x64(True), warns("float32_constants"):
        jp.solve(names["model"], times=[1], dt=1)
    exec(CONTACTS.format("jnp.array([[0.5, 1 / 1024], [0.25, 1]])"), names)
    assert not jp.simulate(names["model"]).warnings


@pytest.mark.slow
def test_every_verb_warns_of_rounded_constants(tmp_path):
    exec(CONTACTS.format("np.float32([[3, 1], [1, 2]]) / 10"), names := {})
    (cases := tmp_path / "cases.csv").write_text("day,cases\n1,0\n2,1\n3,1\n4,1\n")
    model = names["model"]
    for verb in (
        lambda: jp.ensemble(model, vary={"I0": "5%"}, members=4, outcomes=["final_I1"]),
        lambda: jp.sensitivity(model, vary={"I0": "5%", "S0": "5%"}, members=16, outcome="final_I1"),
        lambda: jp.compare(model, steps=[1], scheme="euler"),
        lambda: jp.fit(model, cases, observe="infection0", free=["I0"], likelihood="poisson", starts=2),
    ):
        with pytest.warns(jp.JaxpolioWarning) as caught:
            verb()
        assert sum(each.message.diagnostic.code == "float32_constants" for each in caught) == 1


def dosing(flow):
    return jp.Model(lambda t, y, p: {"doses": flow(y, p)}, {"S": 99_990, "V": 0}, {"doses": 1000}, until=200)


@pytest.mark.parametrize("scheme", ["rk4", "nsfd2"])
def test_a_fixed_number_of_doses_stops_when_nobody_is_left(scheme):
    model = dosing(lambda y, p: jp.Flow("S", "V", jnp.minimum(p.doses / jnp.maximum(y.S, 1), 10)))
    result = jp.simulate(model, every=1, scheme=scheme)
    np.testing.assert_allclose(
        result.states["V"].drop(100), np.minimum(1000 * result.time, 99_990)[result.time != 100], 1e-6
    )
    assert (result.status, result.states["S"].iloc[-1]) == ("ok", pytest.approx(0, abs=1e-6))
    assert jp.simulate(model.replace(doses=0, S=0)).status == "ok"


@pytest.mark.parametrize("flow", [lambda y, p: jp.Flow("S", "V", p.doses / y.S), lambda y, p: jp.Inflow("S", -p.doses)])
def test_a_flow_that_drains_an_empty_compartment_is_named_with_the_remedy(flow):
    with pytest.warns(jp.JaxpolioWarning) as caught:
        jp.simulate(dosing(flow))
    drain = caught[-1].message.diagnostic
    assert (drain.code, drain.data) == ("flow_drains_empty_compartment", {"flow": "doses", "compartment": "S"})
    assert "jnp.minimum(NUMBER / jnp.maximum(y.S, 1), 10)" in drain.message


@pytest.mark.parametrize("outcome", ["peak_I", "peak_time_I"])
@pytest.mark.parametrize("kernel", ["native", pytest.param("xla", marks=pytest.mark.slow)])
def test_members_that_are_still_rising_at_the_end_are_counted(outcome, kernel):
    options = {"vary": {"transmission": "uniform(0.05, 0.3)"}, "members": 500, "kernel": kernel}
    with warns("still_rising", runs=500) as found:
        result = jp.ensemble(CLOSED_SIR, outcomes=[outcome, "final_S"], **options)
    members = result.members
    # I rises while transmission · S / N is above the rate of recovery; here, by 1% in the span.
    rising = (members["transmission"] * members["final_S"] / 1000 - 0.1 > 1e-4).sum()
    assert 50 < rising < 450
    assert found[0].data["rising"] == {"I": rising}
    assert list(members) == ["transmission", outcome, "final_S", "status"]
    assert list(result.summary.index) == [outcome, "final_S"]


def test_every_verb_warns_of_a_peak_beyond_the_end(cli):
    vary = '--vary "reproduction_number=uniform(1.1,1.5)" --members 64'
    ran = cli(f"ensemble outbreak {vary} --outcomes peak_I,peak_time_I --derivatives peak_I --out result")
    assert "I in 64 of 64 members" in ran.err
    assert list(jp.load("result").members)[1:] == ["peak_I", "peak_time_I", "d_peak_I/d_reproduction_number", "status"]
    assert "I in 192 of 192 runs" in cli(f"sensitivity outbreak {vary} --outcome peak_I").err
    # Here I has not yet made up for its first dip.
    assert "still rising" in cli(f"ensemble outbreak {vary} --outcomes peak_I --until 15").err
    assert "still rising" in cli(f"ensemble outbreak {vary} --outcomes peak_I --stochastic --dt 1").err
    assert not cli(f"ensemble outbreak {vary} --outcomes peak_I,peak_time_I --until 5000").err.count("rising")


def test_a_compartment_that_levels_off_gets_a_note():
    flows = {"in": jp.Inflow("A", 1), "out": jp.Flow("A", None, 1)}
    result = jp.ensemble(
        jp.Model(lambda t, y, p: flows, {"A": 0}), table={"A": [0, 0.5, 2]}, until=90, outcomes=["peak_A"]
    )
    assert codes_of(result, "note")[-1] == "peak_on_plateau"
    assert result.diagnostics[-1].data == {"compartments": {"A": 2}, "members": 3}
