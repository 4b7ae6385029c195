"""`filter` beside the exact forward algorithm, and what it tells its reader."""

import forward
import numpy as np
import pandas as pd
import pytest
from forward import NEW, SMALL_SIR, I, S, counted, gone, next_period, opening, stepped, vaccinated
from helpers import CLOSED_SIR, MODEL_FILE, warns
from scipy import stats

import jaxpolio as jp
from jaxpolio.compiler import selection
from jaxpolio.engine import model_traits
from jaxpolio.filtering.particles import resample

pytestmark = pytest.mark.filterwarnings("ignore:Steps of")
COUNTS = [1, 0, 2, 1, np.nan, 1, 0, 0, 0, 0, 0, 0]
CASES = {"time": np.arange(1, 13), "cases": COUNTS}
POISSON = {"likelihood": "poisson", "set": {"reporting": 0.5}, "dt": 1}


def assert_exact(found, chances):
    assert found.standard_error < 0.02
    assert found.log_likelihood == pytest.approx(np.log(chances.sum()), abs=4 * found.standard_error)
    assert found.extinct == pytest.approx(gone(chances), abs=0.008)


def test_the_likelihood_the_states_and_the_chance_of_extinction_are_the_forward_algorithms():
    found = jp.particle_filter(SMALL_SIR, CASES, particles=200_000, **POISSON)
    assert_exact(found, counted(opening(), COUNTS, 0.6, 0.3))
    assert 0.2 < found.extinct < 0.9
    exact = [counted(opening(), COUNTS[:periods], 0.6, 0.3) for periods in range(13)]
    np.testing.assert_allclose(found.periods["extinct"], list(map(gone, exact[1:])), atol=0.008)
    means = found.states.set_index("compartment").loc["I", "mean"]
    np.testing.assert_allclose(means, [(each * I).sum() / each.sum() for each in exact[1:]], atol=0.2)
    foreseen = [counted(each / each.sum(), [np.nan], 0.6, 0.3) for each in exact[:-1]]
    np.testing.assert_allclose(found.periods["expected"], [(each * NEW).sum() / 2 for each in foreseen], atol=0.06)


def test_two_series_with_a_schedule_campaigns_several_steps_and_a_late_start():
    data = {
        "day": pd.date_range("2021-01-03", periods=4, freq="2D").strftime("%Y-%m-%d"),
        "last": pd.date_range("2021-01-04", periods=4, freq="2D").strftime("%Y-%m-%d"),
        "cases": [2, np.nan, 1, 0],
        "sewage": [3, 2, np.nan, 0],
    }
    found = jp.particle_filter(
        SMALL_SIR,
        data,
        time="day,last",
        start="2021-01-01",
        time_unit="day",
        observe={"infection": "cases", "I": "sewage"},
        set={
            "transmission": "steps(0:0.8, 5:0.4)",
            "reporting.infection": 0.5,
            "dispersion.infection": 3,
            "dispersion.I": 20,
        },
        campaign={0: 0.1, 4: 0.3, 7: 0.2},
        dt=0.5,
        particles=200_000,
    )
    chances = opening()
    for step, time in enumerate(np.arange(0, 10, 0.5)):
        chances = vaccinated(chances, {0: 0.1, 4: 0.3, 7: 0.2}.get(time, 0))
        chances = stepped(chances if step % 4 else next_period(chances), 0.8 if time < 5 else 0.4, 0.3, 0.5)
        if step % 4 == 3 and step > 4:
            for name, mean, k in [("cases", NEW / 2, 3), ("sewage", I, 20)]:
                count = data[name][step // 4 - 1]
                chances = chances if np.isnan(count) else chances * stats.nbinom.pmf(count, k, k / (k + mean))
    assert_exact(found, chances)


def test_a_campaign_comes_before_the_reading_of_a_compartment_that_it_moves_as_in_the_ode():
    options = {"observe": "S", "likelihood": "normal", "set": {"dispersion": 2}, "campaign": {0: 0.1, 2: 0.5}, "dt": 1}
    found = jp.particle_filter(SMALL_SIR, {"time": [0, 1, 2, 3], "S": [17, 15, 7, 6]}, particles=100_000, **options)
    chances = vaccinated(opening(), 0.1) * stats.norm.pdf(17, S, 2)
    for count, share in [(15, 0), (7, 0.5), (6, 0)]:
        chances = vaccinated(stepped(next_period(chances), 0.6, 0.3), share) * stats.norm.pdf(count, S, 2)
    assert_exact(found, chances)


@pytest.mark.parametrize("kernel", ["native", "xla"])
def test_two_places_that_do_not_meet_have_the_product_of_their_likelihoods(kernel, monkeypatch):
    monkeypatch.setattr(model_traits, "NATIVE_OPERATIONS", model_traits.NATIVE_OPERATIONS * (kernel == "native"))

    def flows(t, y, p):
        return {
            "infection": jp.Infection("S", "I", p.transmission * y.I / forward.PEOPLE),
            "recovery": jp.Flow("I", "R", 0.3),
        }

    values = {"transmission": 0.6, "transmission@b": 0.4}
    model = jp.Model(flows, {"S": 18, "I": 2, "R": 0}, values, ["I"], strata={"place": ["a", "b"]})
    counts = {"a": [1, 0, 1, 0, 0, 0], "b": [0, 1, np.nan, 0, 0, 0]}
    data = {"time": [*range(1, 7)] * 2, "place": np.repeat(["a", "b"], 6), "cases": counts["a"] + counts["b"]}
    found = jp.particle_filter(model, data, observe="infection@place", particles=30_000, **POISSON)
    a, b = counted(opening(), counts["a"], 0.6, 0.3), counted(opening(), counts["b"], 0.4, 0.3)
    assert found.to_dict()["account"]["kernel"] == kernel
    assert found.log_likelihood == pytest.approx(np.log(a.sum() * b.sum()), abs=4 * found.standard_error)
    assert found.extinct == pytest.approx(gone(a) * gone(b), abs=0.015)
    means = [(each * I).sum() / each.sum() for each in (a, b)]
    np.testing.assert_allclose(found.by_stratum["I"][-2:], means, atol=0.17)


@pytest.mark.parametrize(
    ("likelihood", "density"),
    [
        ("poisson", lambda count: stats.poisson.logpmf(count, 40)),
        ("negative-binomial", lambda count: stats.nbinom.logpmf(count, 0.7, 0.7 / 40.7)),
        ("normal", lambda count: stats.norm.logpdf(count, 40, 0.7)),
        ("lognormal", lambda count: stats.lognorm.logpdf(count, 0.7, scale=40)),
    ],
)
@pytest.mark.filterwarnings("ignore:The weights collapse")
def test_with_no_chance_the_likelihood_is_the_densitys_own_however_small(likelihood, density):
    model, counts = jp.Model(lambda t, y, p: {"out": jp.Flow("A", None, 0)}, {"A": 80}), np.array([39, 1, 900])
    values = {"reporting": 0.5} | ({} if likelihood == "poisson" else {"dispersion": 0.7})
    data = {"time": [1, 2, 3], "A": counts}
    found = jp.particle_filter(model, data, observe="A", likelihood=likelihood, set=values, particles=16)
    assert (found.log_likelihood, found.standard_error) == (pytest.approx(density(counts).sum(), rel=1e-12), 0)
    assert found.to_dict()["extinct"] is None


def test_the_result_follows_from_the_seed_alone(monkeypatch):
    def run(**more):
        return jp.particle_filter(SMALL_SIR, CASES, particles=20_000, **POISSON, **more).to_dict()

    assert run(threads=1) == run(threads=3) == run()
    usual = run()
    monkeypatch.setattr(selection, "_compiled", lambda _: None)
    assert run() == usual
    assert run(seed=1)["log_likelihood"] != run()["log_likelihood"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The weights collapse")
def test_the_likelihood_has_no_bias_and_its_standard_error_is_the_spread_between_seeds():
    runs = [jp.particle_filter(SMALL_SIR, CASES, particles=300, seed=seed, **POISSON) for seed in range(300)]
    logs, errors = np.transpose([(each.log_likelihood, each.standard_error) for each in runs])
    ratios = np.exp(logs) / counted(opening(), COUNTS, 0.6, 0.3).sum()
    assert ratios.mean() == pytest.approx(1, abs=4 * stats.sem(ratios))
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(logs.std(), rel=0.2)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("compiled", [True, False])
def test_resampling_gives_each_particle_its_share_of_children_to_within_one(seed, compiled, monkeypatch):
    if not compiled:
        monkeypatch.setattr(selection, "_compiled", lambda _: None)
    random = np.random.default_rng(seed)
    logs = np.where(random.random((4, 50)) < 0.3, -np.inf, random.normal([[0], [-900], [0], [-460]], 3, (4, 50)))
    logs[2] = np.where(random.random(50) < 0.5, np.nan, -np.inf)
    parents = np.full(201, -1)
    found = resample(logs, np.nan_to_num(np.exp(logs)), np.array([0, 1, *random.random(2)]), parents)
    logs[2] = 0
    totals = np.logaddexp.reduce(logs, axis=1)
    np.testing.assert_allclose(found.log_means, np.where([1, 1, 0, 1], totals - np.log(50), -np.inf))
    children = np.bincount(parents[:-1], minlength=200).reshape(4, 50)
    assert (np.abs(children - 50 * np.exp(logs - totals[:, None])) < 1).all()
    np.testing.assert_array_equal(parents[:-1] // 50, np.repeat(range(4), 50))


def test_odin2s_likelihood(public_data):
    model = CLOSED_SIR.replace(S=995, I=5, transmission=0.2, recovery=0.1)
    found = jp.particle_filter(model, public_data / "odin2_incidence.csv", likelihood="poisson", dt=1)
    assert found.standard_error < 0.06
    assert found.log_likelihood == pytest.approx(-245.80, abs=0.15)


def test_a_collapse_names_its_period_and_a_remedy_that_works():
    data = {"time": range(1, 6), "cases": [1, 0, 11, 1, 0]}
    with warns("weights_collapsed", "biased_filter_steps", end="time 3") as caught:
        jp.particle_filter(SMALL_SIR, data, particles=300, **POISSON)
    advised = int(caught[0].message.split("--particles ")[1].split(".")[0])
    found = jp.particle_filter(SMALL_SIR, data, particles=4 * advised, **POISSON)
    exact = np.log(counted(opening(), data["cases"], 0.6, 0.3).sum())
    assert found.log_likelihood == pytest.approx(exact, abs=4 * found.standard_error)


def test_counts_that_no_particle_can_give_fail_and_leave_later_states_unknown(cli, tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "cases.csv").write_text("time,cases\n1,0\n2,3\n3,0\n")
    ran = cli("filter model.py cases.csv --set I=0 --likelihood poisson --particles 100 --dt 1 --json --plot f.png")
    document = ran._replace(code=0).json
    assert (ran.code, document["log_likelihood"], document["extinct"]) == (1, None, None)
    assert "ends at time 2, whose count is 3: none of 100 particles" in ran.err
    assert [row["extinct"] for row in document["periods"]] == [1, None, None]


def test_particles_whose_rates_fail_are_left_out_with_a_warning():
    def flows(t, y, p):
        return {"out": jp.Flow("A", None, (y.A - p.least) / 100)}

    model, data = jp.Model(flows, {"A": 30}, {"least": 0}), {"time": [9, 18], "out": [np.nan, 1]}
    with warns("particles_failed", "biased_filter_steps"):
        assert np.isfinite(
            jp.particle_filter(model, data, observe="out", **POISSON | {"set": {"least": 10.5}, "dt": 3}).log_likelihood
        )
    with warns("all_particles_failed", "biased_filter_steps"):
        jp.particle_filter(model, data, observe="out", **POISSON | {"set": {"least": 40}, "dt": 3})


def test_a_reservoir_that_outlasts_the_infected_is_a_warning():
    def flows(t, y, p):
        water = {"shed": jp.Inflow("W", y.I), "decay": jp.Flow("W", None, 0.1)}
        return water | {"infection": jp.Infection("S", "I", 0.01 * y.W), "recovery": jp.Flow("I", None, 1)}

    model = jp.Model(flows, {"S": 50, "I": 2, "W": 1}, infected=["I", "W"], continuous=["W"])
    with warns("reservoir_outlasts_extinction", "biased_filter_steps", compartments=["W"]):
        jp.particle_filter(model, CASES, particles=2000, **POISSON)


def test_an_assumed_dispersion_and_long_steps_are_warnings():
    with warns("dispersion_assumed", "biased_filter_steps", values={"dispersion": 10}):
        jp.particle_filter(SMALL_SIR, CASES, dt=1, particles=1000)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (SMALL_SIR, {"particles": 3}, "give 16 to 10,000,000"),
        (SMALL_SIR, {"particles": 10**8}, "give 16 to 10,000,000"),
        (SMALL_SIR, {"likelihood": "poisson", "set": {"dispersion": 2}}, "has no dispersion"),
        (SMALL_SIR, {"file": None}, "No case file"),
        (SMALL_SIR, {"file": {"time": np.arange(1, 10_002), "cases": np.zeros(10_001)}, "dt": 1}, "limit is 10,000"),
        ("seiv", {}, "whole people"),
    ],
)
def test_bad_input(model, options, message):
    with pytest.raises(jp.InputError, match=message):
        jp.particle_filter(model, **{"file": CASES} | options)
