import jax
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import CLOSED_SIR, DECAY, paths_of

import jaxpolio as jp
from jaxpolio.schemes.binomial import LARGE_MEAN_IN_FILTERS, POISSON_TRIALS, _draw_by_inversion, rough_excess

pytestmark = pytest.mark.filterwarnings("ignore:The estimated error")
CHANCE = {"stochastic": True, "members": 20_000}


def assert_follows(draws, law):
    edges = np.unique(law.ppf(np.linspace(0.002, 0.998, 60)))
    expected = np.diff(law.cdf(edges), prepend=0, append=1) * len(draws)
    observed = np.bincount(np.searchsorted(edges, draws), minlength=len(expected))
    assert scipy.stats.chisquare(observed[expected > 0], expected[expected > 0]).pvalue > 1e-4


@pytest.mark.parametrize(
    ("people", "chance"), [(1, 0.3), (19, 0.5), (21, 0.5), (400, 0.03), (50, 0.97), (1e9, 0.2), (1e12, 3e-12)]
)
def test_exits_are_binomial_and_inflows_poisson(people, chance):
    model = DECAY.replace(A=people, rate=-np.log1p(-chance), feed=people * chance)
    members = jp.ensemble(model, stochastic=True, members=200_000, dt=1, outcomes=["total_move", "total_feed"]).members
    assert_follows(members["total_move"], scipy.stats.binom(int(people), chance))
    assert_follows(members["total_feed"], scipy.stats.poisson(people * chance))
    assert abs(members.iloc[:, :2].corr().iloc[0, 1]) < 0.01


def test_competing_exits_and_campaigns_are_multinomial():
    flows = {name: jp.Flow("A", "B", rate) for name, rate in zip("xyz", (0.1, 0.3, 0.6), strict=True)}
    model = jp.Model(lambda t, y, p: flows, {"A": 100, "B": 0}, campaign={"A": "B"}, until=1)
    members = jp.ensemble(
        model, campaign={0: 0.5}, dt=0.25, outcomes=["total_x", "total_y", "total_z"], **CHANCE
    ).members
    for name, flow in flows.items():
        assert_follows(members[f"total_{name}"], scipy.stats.binom(100, 0.5 * flow.rate * (1 - np.exp(-1))))


@pytest.mark.filterwarnings("ignore:.*still rising")
@pytest.mark.parametrize("first", [1, 3])
def test_the_chance_of_early_extinction_is_that_of_a_branching_process(first):
    result = jp.ensemble(CLOSED_SIR.replace(S=10**8, I=first, transmission=0.2), until=60, **CHANCE)
    low, high = result.to_dict()["outcomes"]["extinct"]["interval"]
    assert low - 0.005 < 0.5**first < high + 0.005 < low + 0.02
    assert (result.members["extinction_time"].notna() == (result.members["final_I"] == 0)).all()
    if first == 1:  # Kendall (1948): the chance of dying out by time t.
        assert (result.members["extinction_time"] <= 10).mean() == pytest.approx((np.e - 1) / (2 * np.e - 1), abs=0.012)


def test_final_sizes_match_gillespies_exact_simulation():
    random, sizes = np.random.default_rng(0), []
    for _ in range(10_000):
        S, I = 28, 2
        while I:
            # The order of events is all that the final size depends on.
            S, I = (S - 1, I + 1) if random.random() < 0.2 * S / (0.2 * S + 0.1 * 30) else (S, I - 1)
        sizes.append(S)
    result = jp.ensemble(
        CLOSED_SIR.replace(S=28, I=2, transmission=0.2), until=300, dt=0.1, stochastic=True, members=10_000, keep=50
    )
    assert scipy.stats.ks_2samp(result.members["final_S"], sizes).pvalue > 0.01
    paths = paths_of(result)
    assert ((paths >= 0) & (paths % 1 == 0)).all()
    assert (paths.sum(axis=1) == 30).all()


def test_the_mean_of_a_large_population_follows_the_ode_with_the_default_step():
    model = CLOSED_SIR.replace(S=10**7, I=10**4)
    result, ode = jp.ensemble(model, stochastic=True, members=200), jp.simulate(model).states
    gap = np.abs(result.bands["mean"].to_numpy().reshape(ode.shape) - ode).max() / ode.max()
    assert gap.max() < 0.012
    assert result.to_dict()["estimated_error"] == pytest.approx(gap.max(), rel=0.25)


def test_a_member_depends_only_on_the_seed_and_its_index_on_either_kernel():
    options = {"stochastic": True, "dt": 0.3, "seed": 4, "outcomes": ["final_R", "extinction_time"]}
    many, few = (
        jp.ensemble(CLOSED_SIR, members=9000, **options),
        jp.ensemble(CLOSED_SIR, members=30, kernel="xla", **options),
    )
    pd.testing.assert_frame_equal(many.members[:30], few.members)
    assert jp.simulate(CLOSED_SIR, stochastic=True, dt=0.3, seed=4).states["R"].iloc[-1] == few.members["final_R"][0]
    assert few.members["final_R"].nunique() > 5


def test_fractions_of_a_population_and_negative_rates_are_caught(cli):
    code, _, err = cli("ensemble seiv --stochastic")
    assert (code, "whole people" in err) == (2, True)
    model = jp.Model(lambda t, y, p: {"drain": jp.Flow("A", None, 0.5 - t)}, {"A": 50}, until=1)
    with pytest.warns(jp.JaxpolioWarning, match="negative rate"):
        assert jp.simulate(model, stochastic=True, dt=0.1).status == "negative"


def test_scenarios_are_paired_and_their_folder_opens(cli, tmp_path):
    (tmp_path / "study.toml").write_text(
        'model = "sir"\nmembers = 256\noutcomes = ["total_birth"]\nvary = { births = "50%" }\n'
        '[scenarios.none]\n[scenarios."=half"]\nset = { coverage = 0.5 }\n'
    )
    change = cli("ensemble study.toml --out result --plot figure.png --json").json["differences"]["=half"][
        "total_birth"
    ]
    mean = -29 * 54.38 / 2
    assert change["mean"] == pytest.approx(mean, rel=1e-4)
    assert change["interval"][1] - change["mean"] == pytest.approx(1.96 * -mean / 12**0.5 / 16, rel=0.01)
    assert jp.load_result("result").differences["mean"].item() == change["mean"]
    assert "\n'=half," in (tmp_path / "result" / "differences.csv").read_text()
    assert "also drawn" in cli("ensemble study.toml --vary 'coverage=beta(2,2)'").err


ONE_GROUP = {"under_share": 0, "reversion": 0, "ipv_coverage": 0, "season.1": 0, "P": 0, "I": 10}
ONE_GROUP |= {f"{name}_under": 0 for name in "SPIR"}
DEATH, ONSET, END = 1 / (50 * 365), 1 / 3, 1 / 28
R0 = 8 * ONSET / (ONSET + DEATH) * END / (END + DEATH)


@pytest.mark.slow
def test_endgame_without_vaccines_is_the_seir_model():
    result = jp.analyze("endgame", set=ONE_GROUP | {"opv_coverage": 0}, until=1)
    stable = result.equilibria.query("verdict == 'stable'")
    assert (result.r0, "seeding" in result.rule) == (pytest.approx(R0, rel=1e-10), False)
    right = [1e6 / R0, 1e6 * DEATH * (R0 - 1) * 28 / 8]
    np.testing.assert_allclose(stable[["S", "I"]].to_numpy(float), [right], rtol=1e-8)


def test_endgame_has_the_critical_coverage_of_a_vaccine_that_does_not_spread():
    values = ONE_GROUP | {"vaccine_transmission": 0, "take": 1}
    for coverage, shedding in [(0.5, 1e6 * DEATH * (0.5 * R0 - 1) * 28 / 8), (0.9, 0)]:
        result = jp.analyze("endgame", set=values | {"opv_coverage": coverage}, until=1)
        assert result.equilibria.query("verdict == 'stable'")["I"].tolist() == [pytest.approx(shedding)]
        assert result.r0 == pytest.approx(R0 * (1 - coverage))


def test_endgames_r0_with_ipv_is_that_of_its_mixing_matrix():
    shares, susceptible = np.array([0.9, 0.1]), 1 - np.array([0.8, 0.4]) * 0.28
    right = R0 * np.linalg.eigvals(np.diag(susceptible) @ (0.8 * np.eye(2) + 0.2 * shares[:, None])).max()
    result = jp.ensemble("endgame", preset="type-2", table={"latent_period": [3.0]}, outcomes=["r0"], until=1)
    assert (result.kernel, result.members["r0"][0]) == ("native", pytest.approx(right, rel=1e-9))


@pytest.mark.slow
def test_ipv_stops_paralysis_in_endgame_but_not_infection():
    only_ipv = {"S": 0, "S_under": 0, "P_under": 35_000, "ipv_coverage": 1, "under_reach": 1, "opv_coverage": 0}
    flows = jp.simulate("endgame", set=only_ipv).flows.iloc[-1]
    assert (flows["paralysis"], flows["ipv_infection_under"] > 10_000) == (0, True)
    vary = {"paralysis_share": "50%", "reversion": "1%"}
    indices = jp.sensitivity("endgame", vary=vary, outcome="total_paralysis", members=256, until=100).indices
    np.testing.assert_allclose(indices["total"], [1, 0], atol=0.03)


@pytest.mark.parametrize(
    ("options", "change"),
    [
        ({"set": {"recovery": "steps(0:1, 5:1)"}, "vary": {"recovery": "uniform(1,2)"}}, {"set": {"recovery.1": 3}}),
        ({"campaign": {5: 0.5}, "vary": {"campaign.0": "beta(2,2)"}}, {"campaign": {5: 0.9}}),
        ({"vary": {"coverage": "beta(2,2)"}}, {"preset": "vaccinated"}),
        ({"table": {"births": [1.0]}}, {"set": {"births": 2}}),
    ],
)
def test_a_scenario_whose_change_the_sampling_would_overwrite_is_refused(options, change):
    with pytest.raises(jp.InputError, match="also drawn"):
        jp.ensemble("sir", scenarios={"a": {}, "b": change}, **options)


@pytest.mark.usefixtures("x64")
def test_counting_up_is_the_binomials_quantile_and_ends_where_rounding_leaves_a_trace():
    random, count = np.random.default_rng(0), 20_000
    mean = LARGE_MEAN_IN_FILTERS * 10 ** -random.exponential(0.5, count)
    trials = np.ceil(2 * mean * 10 ** random.exponential(1.5, count).clip(0, 8))
    uniform, quantile = random.random(count), jax.jit(jax.vmap(_draw_by_inversion))
    np.testing.assert_array_equal(
        quantile(uniform, trials, mean / trials), scipy.stats.binom.ppf(uniform, trials, mean / trials)
    )
    np.testing.assert_array_equal(
        quantile(uniform, POISSON_TRIALS + 0 * mean, mean / POISSON_TRIALS), scipy.stats.poisson.ppf(uniform, mean)
    )
    highest = np.asarray(quantile(np.ones(count), trials, mean / trials))
    assert (
        (scipy.stats.binom.isf(1e-12, trials, mean / trials) <= highest) & (highest <= np.minimum(trials, 160))
    ).all()


@pytest.mark.usefixtures("x64")
def test_where_the_rough_test_of_a_draw_is_certain_it_agrees_with_the_binomials_density():
    random, count = np.random.default_rng(0), 200_000
    mean, chance = 10 ** random.uniform(1, 5, count), 0.5 * 10 ** random.uniform(-5, 0, count)
    trials = np.ceil(mean / chance)
    draws = np.floor(mean + np.sqrt(mean * (1 - chance)) * random.normal(0, 2, count)).clip(0, trials)
    law = scipy.stats.binom(trials, chance)
    density = np.log(law.pmf(draws) / law.pmf(np.floor((trials + 1) * chance)))
    gaps = random.choice([-1, 1], count) * 10 ** random.uniform(-6, 0.5, count)
    excess, is_certain = map(np.asarray, jax.jit(rough_excess)(np.exp(density + gaps), draws, trials, chance))
    assert (np.sign(excess) == np.sign(gaps))[is_certain].all()
    assert is_certain[np.abs(gaps) > 0.1].mean() > 0.9
