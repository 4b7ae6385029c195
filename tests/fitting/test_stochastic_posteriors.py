"""The stochastic model's posterior and forecast, beside the forward algorithm on a grid of values."""

import json
import threading

import numpy as np
import pytest
from forward import NEW, SMALL_SIR, counted, gone, opening, vaccinated
from helpers import CLOSED_SIR, MODEL_FILE, warns
from scipy import stats

import jaxpolio as jp
from jaxpolio.filtering import filters
from jaxpolio.fitting.pmmh import run_chains
from jaxpolio.fitting.pmmh_tuning import log_likelihood_variance, tune_pmmh
from jaxpolio.support.threads import thread_map

pytestmark = pytest.mark.filterwarnings("ignore:Steps of", "ignore:The prior, and not", "ignore:The total of")
COUNTS = [1, 0, 2, 1, np.nan, 1, 0, 0]
CASES = {"time": np.arange(1, 9), "cases": COUNTS}
OPTIONS = {"likelihood": "poisson", "set": {"reporting": 0.5}, "dt": 1, "stochastic": True}
OPTIONS |= {"prior": {"transmission": "uniform(0.1,2)"}, "free": ["transmission"]}
RATES = 0.1 + 1.9 * (np.arange(24) + 0.5) / 24
SCENARIOS = {
    "as it is": {},
    "a campaign at once": {"campaign": {8: 0.8}},
    "no more spread": {"set": {"transmission": 0}},
    "twice the spread": {"scale": {"transmission": 2}},
}


@pytest.fixture(scope="module")
def exact():
    """For each rate: the chance of each state together with the counts, times the prior's weight."""
    return [counted(opening(), COUNTS, rate, 0.3) / len(RATES) for rate in RATES]


@pytest.fixture(scope="module")
def forecast():
    with warns("biased_filter_steps", "total_omits_periods", "interval_end_fixed_by_prior", dt=1):
        return jp.forecast(SMALL_SIR, CASES, ahead=18, draws=20_000, scenarios=SCENARIOS, **OPTIONS)


def onward(exact, counts, factor=1, share=0):
    return sum(
        counted(vaccinated(each, share), counts, factor * rate, 0.3) for each, rate in zip(exact, RATES, strict=True)
    )


def test_the_posterior_its_evidence_and_its_chance_of_extinction(forecast, exact):
    posterior, weights = forecast.posterior, np.array([each.sum() for each in exact])
    mean = np.average(RATES, weights=weights)
    sd = np.sqrt(np.average((RATES - mean) ** 2, weights=weights))
    assert posterior.converged
    assert posterior.estimates.loc["transmission", ["mean", "sd"]].tolist() == pytest.approx([mean, sd], abs=0.04 * sd)
    assert posterior.log_evidence == pytest.approx(np.log(weights.sum()), abs=0.03)
    assert posterior.extinct == forecast.to_dict()["extinct"] == pytest.approx(gone(sum(exact)), abs=0.015)


def test_the_chance_of_elimination_by_period_and_with_each_period_of_silence(forecast, exact):
    table = forecast.elimination.set_index("horizon")
    for ahead in (1, 4, 18):
        unseen, silent = onward(exact, [np.nan] * ahead), onward(exact, [0] * ahead)
        right = [gone(unseen), gone(silent), silent.sum() / unseen.sum()]
        assert table.loc[ahead].iloc[1:].tolist() == pytest.approx(right, abs=0.018)
    sure = table.index[table["extinct_if_no_cases"] >= 0.95][0]
    assert f"If nothing is counted for {sure} more periods" in " ".join(repr(forecast).split())


def test_the_counts_to_come_go_on_from_the_hidden_states(forecast, exact):
    chances = onward(exact, [np.nan])
    ladder = np.array([(chances * stats.poisson.cdf(count, NEW / 2)).sum() for count in range(9)]) / chances.sum()
    for level in (0.5, 0.9, 0.99):
        assert forecast.periods[f"q{level}"][0] in np.searchsorted(ladder, [level - 0.005, level + 0.005])
    assert forecast.total["q0.01"] == forecast.total["seen"] == 5


def test_scenarios_branch_from_the_last_date(forecast, exact):
    table, unseen = forecast.scenarios, [np.nan] * 18
    right = [onward(exact, unseen, *change) for change in [(1, 0), (1, 0.8), (0, 0), (2, 0)]]
    np.testing.assert_allclose(table["extinct"], list(map(gone, right)), atol=0.012)
    assert table["extinct"].iloc[0] == forecast.elimination["extinct"].iloc[-1]
    assert table.loc["no more spread", ["q0.975", "averted"]].tolist() == [0, table["mean"].iloc[0]]
    assert table.loc["twice the spread", "averted"] < 0 < table.loc["a campaign at once", "averted"]
    assert len(forecast.plot().axes[-1].lines) == 2 + len(SCENARIOS)


@pytest.mark.parametrize(
    ("changes", "more", "message"),
    [
        ({"campaign": {7: 0.5}}, {}, "already seen"),
        ({"set": {"I": 5}}, {}, "starts from the hidden state"),
        ({"scale": {"S": 2}}, {}, "starts from the hidden state"),
        ({"preset": "other"}, {}, "has a preset"),
        ({}, {"stochastic": False, "particles": 100}, "needs no filter"),
        ({}, {"device": "gpu"}, "filters run on the CPU"),
        ({}, {"scheme": "euler"}, "has its own"),
        ({}, {"particles": 2}, "give 16 to"),
    ],
)
def test_bad_input(changes, more, message):
    with pytest.raises(jp.InputError, match=message):
        jp.forecast(SMALL_SIR, CASES, scenarios={"a": {}, "b": changes}, **OPTIONS | more)


@pytest.mark.filterwarnings("ignore:The forecast's own periods")
def test_a_scenarios_own_share_takes_the_place_of_one_that_is_free():
    scenarios = {
        name: {"keep_campaigns": False, "campaign": {8: share}} for name, share in {"none": 0, "all": 1}.items()
    }
    options = OPTIONS | {"campaign": {8: 0.5}, "free": ["transmission", "campaign.0"], "draws": 400}
    means = jp.forecast(SMALL_SIR, CASES, scenarios=scenarios, **options).scenarios["mean"]
    assert means["none"] > means["all"] == 0


def test_counts_that_no_values_can_give_are_an_error():
    with pytest.raises(jp.ComputationError, match="Almost no values"):
        jp.fit(SMALL_SIR.replace(I=0), CASES, **OPTIONS | {"particles": 16})


def test_the_draws_do_not_depend_on_the_threads_or_on_which_filters_run_together(monkeypatch):
    usual = jp.fit(SMALL_SIR, CASES, draws=400, **OPTIONS).to_dict()
    monkeypatch.setattr(filters, "CHUNK", 1000)
    monkeypatch.setattr(filters, "thread_map", lambda work, items, *_: thread_map(work, items, threading.Event(), 1))
    assert jp.fit(SMALL_SIR, CASES, draws=400, **OPTIONS).to_dict() == usual


def noisy_normal(random, points, particles):
    """A likelihood of mean 1 and sd 0.2 in each coordinate, whose noise grows along the first."""
    variance = 200 / particles * np.exp(2 * (points[:, 0] - 1))
    noise = np.sqrt(variance) * random.standard_normal(len(points)) - variance / 2
    return stats.norm.logpdf(points, 1, 0.2).sum(axis=1) + noise


@pytest.mark.parametrize("size", [2, 8])
def test_the_chains_are_exact_where_a_new_estimate_at_each_move_would_lean_to_less_noise(size):
    random = np.random.default_rng(size)
    found = tune_pmmh(lambda *given: noisy_normal(random, *given), random, size, None, 10_000)
    assert 0.5 < log_likelihood_variance(lambda *given: noisy_normal(random, *given), found.points, found.particles) < 2

    def estimator(points):
        return filters.LikelihoodEstimates(noisy_normal(random, points, found.particles), points.T)

    populations = run_chains(estimator, random, found.points, 40_000, 4).populations
    points = np.vstack([each.points for each in populations])
    np.testing.assert_allclose(points.mean(axis=0), 25 / 26, atol=0.012)
    np.testing.assert_allclose(points.std(axis=0), 26**-0.5, rtol=0.04)
    evidence = np.mean([each.log_evidence for each in populations])
    assert evidence == pytest.approx(size * stats.norm.logpdf(1, 0, 1.04**0.5), abs=0.05)
    np.testing.assert_array_equal(np.hstack([each.states for each in populations]).T, points)


def test_a_saved_fit_gives_the_same_forecast_serves_a_filter_and_notices_a_change_of_its_model(cli, tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "cases.csv").write_text("time,cases\n1,2\n2,3\n3,8\n4,\n")
    options = "--stochastic --dt 0.5 --likelihood poisson --prior transmission=lognormal(1.5,0.3) --draws 400 --json"
    options += " --free transmission"
    direct = cli(f"forecast model.py cases.csv {options}").json
    fit = cli(f"fit model.py cases.csv {options} --out fit.json --plot fit.png").json
    again = cli("forecast fit.json --json").json
    assert (again["periods"], again["elimination"]) == (direct["periods"], direct["elimination"])
    assert again["fit"]["draws"] == fit["draws"]
    changed = cli("forecast fit.json --set recovery=0.4 --draws 400 --json").json["fit"]
    assert (changed["stochastic"]["dt"], "drawn again" in changed["notes"][-1]) == (0.5, True)
    (tmp_path / "next.toml").write_text(
        'model = "model.py"\nfit = "fit.json"\n[scenarios.a]\n[scenarios.b.set]\nrecovery = 3\n'
    )
    branches = cli("forecast next.toml --json").json["scenarios"]
    assert branches["a"]["periods"] == again["periods"] != branches["b"]["periods"]

    central = fit["draws"]["transmission"][fit["central_draw"]]
    at_fit = cli("filter fit.json --particles 500 --json").json
    by_hand = cli(
        f"filter model.py cases.csv --set transmission={central!r} --likelihood poisson --dt 0.5 --particles 500 --json"
    )
    assert at_fit["log_likelihood"] == by_hand.json["log_likelihood"]
    assert "need not follow the counts" in cli("ensemble fit.json --members 50").err

    (tmp_path / "model.py").write_text(MODEL_FILE.replace("p.recovery)", "2 * p.recovery)"))
    assert "drawn again" in cli("forecast fit.json --draws 400").err
    del fit["stochastic"]["states"]["I"][0]
    (tmp_path / "damaged.json").write_text(json.dumps(fit))
    assert "is damaged" in cli("forecast damaged.json").err


def test_a_released_study_whose_ensemble_is_stochastic_still_fits_its_maximum(cli, tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    (tmp_path / "cases.csv").write_text("time,cases\n1,2\n2,3\n3,8\n4,30\n")
    study = (
        'model = "model.py"\nfile = "cases.csv"\nstochastic = true\nfree = ["transmission"]\nlikelihood = "poisson"\n'
    )
    (tmp_path / "study.toml").write_text(study)
    assert "aic" in cli("fit study.toml --starts 2 --json").json
    assert "stochastic" in cli("fit study.toml --posterior --dt 1 --draws 400 --json").json


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In the back-test")
def test_a_backtest_is_of_the_stochastic_forecast():
    rows = jp.forecast(SMALL_SIR, CASES, ahead=1, draws=2000, backtest=True, **OPTIONS).backtest
    alone = jp.forecast(SMALL_SIR, CASES, to=6, ahead=1, draws=2000, **OPTIONS).periods
    assert (
        rows.set_index("cut").loc[6, ["low", "median", "high"]].tolist()
        == alone[["q0.025", "q0.5", "q0.975"]].iloc[0].tolist()
    )


@pytest.mark.slow
def test_odin2s_posterior(public_data):
    priors = dict.fromkeys(["transmission", "recovery"], "uniform(0,1)")
    options = {"prior": priors, "free": list(priors), "likelihood": "poisson", "dt": 1, "stochastic": True}
    found = jp.fit(CLOSED_SIR.replace(S=995, I=5), public_data / "odin2_incidence.csv", **options)
    assert found.converged
    np.testing.assert_allclose(found.estimates["mean"][:2], [0.239, 0.132], atol=0.004)
    # By a grid of NumPy filters up to a recovery of 0.31. One that ends at 0.2 gives 0.032 and 0.024.
    np.testing.assert_allclose(found.estimates["sd"][:2], [0.0345, 0.0256], rtol=0.12)
    assert found.log_evidence == pytest.approx(-251.4, abs=0.15)


@pytest.mark.slow
def test_in_a_large_population_the_posterior_is_the_odes():
    model = CLOSED_SIR.replace(S=10**9, I=10**6, transmission=0.4, recovery=0.2)
    infections = np.diff(jp.simulate(model, until=60, every=6).flows["infection"])
    data = {"time": np.arange(6, 61, 6), "cases": np.random.default_rng(0).poisson(2e-7 * infections)}
    options = {"prior": {"transmission": "lognormal(0.4,0.3)", "recovery": "lognormal(0.2,0.3)"}, "draws": 4000}
    options |= {"free": ["transmission"], "likelihood": "poisson", "set": {"reporting": 2e-7}}
    ode, by_chance = jp.fit(model, data, **options), jp.fit(model, data, stochastic=True, **options)
    ours, theirs = (each.estimates.iloc[:2] for each in (by_chance, ode))
    np.testing.assert_allclose((ours["mean"] - theirs["mean"]) / theirs["sd"], 0, atol=0.15)
    np.testing.assert_allclose(ours["sd"], theirs["sd"], rtol=0.1)
    assert by_chance.log_evidence == pytest.approx(ode.log_evidence, abs=0.15)
