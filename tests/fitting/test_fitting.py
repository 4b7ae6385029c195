import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
from helpers import CLOSED_SIR, DECAY, codes_of, warns

import jaxpolio as jp
from jaxpolio.observation.likelihoods import negative_binomial

EXAMPLES = Path(__file__).parents[2] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore:No overdispersion")
SCHOOL = CLOSED_SIR.replace(S=762, transmission=1.7, recovery=0.5)
# BMJ (1978): boys in bed on each day.
IN_BED = {"time": range(1, 15), "in_bed": [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]}
RATES = ["transmission", "recovery"]


@pytest.mark.parametrize("k", [0.3, 12, 99.9, 100.1, 1e4])
def test_the_negative_binomial_is_scipys(x64, k):
    counts, means = np.array([0, 1, 7, 300.0]), np.array([0.4, 2, 5, 260])
    np.testing.assert_allclose(
        negative_binomial(counts, means, k), scipy.stats.nbinom.logpmf(counts, k, k / (k + means)), rtol=1e-10
    )
    np.testing.assert_allclose(
        negative_binomial(counts, means, k * 1e15), scipy.stats.poisson.logpmf(counts, means), rtol=1e-11
    )


@pytest.mark.slow
def test_the_likelihood_at_zero_is_0_or_minus_infinity_and_a_fit_recovers(x64):
    def likelihood(values, counts):
        return jp.log_likelihood(CLOSED_SIR, values, times=[1, 2], counts=counts, dt=0.5)

    values = {"I": 0.0, "transmission": 0.5, "dispersion": 3.0}
    value, slopes = jax.value_and_grad(likelihood)(values, [0, np.nan])
    assert (value, likelihood(values, [0, 1])) == (0, -np.inf)
    assert np.isfinite(list(slopes.values())).all()
    fit = jp.fit(SCHOOL.replace(I=0), IN_BED, observe="I", free=[*RATES, "I"])
    assert fit.converged
    assert fit.log_likelihood > -60.84


def test_the_school_fit_matches_scipys_to_four_digits(x64):
    fit = jp.fit(SCHOOL.replace(transmission=0.01, recovery=20), IN_BED, observe="I", free=RATES, profile=True)
    np.testing.assert_allclose(fit.estimates["value"], [1.72664, 0.54105, 11.974, 1.72664 / 0.54105], rtol=5e-5)
    np.testing.assert_allclose(
        fit.estimates.loc["transmission", ["low", "high"]].astype(float), [1.6416, 1.8215], atol=1e-4
    )
    assert (fit.log_likelihood, fit.aic, fit.converged) == (
        pytest.approx(-60.8350, abs=1e-4),
        pytest.approx(127.67, abs=1e-3),
        True,
    )

    def loss(point):
        values = dict(zip(fit.free, jax.numpy.exp(point), strict=True))
        return -jp.log_likelihood(
            SCHOOL, values, times=list(IN_BED["time"]), counts=IN_BED["in_bed"], observe="I", dt=0.02
        )

    point, laplace = np.log(fit.estimates["value"][:3].to_numpy()), jp.fit(SCHOOL, IN_BED, observe="I", free=RATES)
    value, hessian = jax.jit(lambda point: (loss(point), jax.jacfwd(jax.jacfwd(loss))(point)))(point)
    directions = np.vstack([np.eye(3), [1, -1, 0]])
    spreads = np.sqrt(np.diag(directions @ np.linalg.inv(hessian) @ directions.T))
    assert -value == pytest.approx(fit.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(
        laplace.estimates["high"], np.exp(directions @ point + scipy.stats.t.ppf(0.975, 12) * spreads), rtol=1e-4
    )
    np.testing.assert_allclose(
        fit.estimates.loc["r0", ["low", "high"]].astype(float),
        laplace.estimates.loc["r0", ["low", "high"]].astype(float),
        rtol=0.04,
    )


@pytest.mark.parametrize("likelihood", ["poisson", "negative-binomial"])
def test_both_nigeria_references(cli, likelihood):
    document = cli(f"fit nigeria-2021 --likelihood {likelihood} --json").json
    values = [document["estimates"][name]["value"] for name in ("r0", "S", "I")]
    np.testing.assert_allclose([*values, document["log_likelihood"]], [2.1196, 1.039e6, 461.5, -36.5474], rtol=5e-4)
    assert ("no_overdispersion" in codes_of(document)) == (likelihood != "poisson")
    counts = pd.DataFrame(document["periods"])[["start", "observed"]]
    start = {"reporting": 1 / 2000, "recovery": 0.16667}
    sir = jp.fit(CLOSED_SIR, counts, set=start, free=["transmission", "S", "I"], likelihood=likelihood)
    values = [*sir.estimates["value"][["r0", "S", "I"]], sir.log_likelihood]
    np.testing.assert_allclose(values, [1.19233, 2.795e6, 118.3, -35.4061], rtol=5e-4)


@pytest.mark.slow
def test_the_world_fit_holds_the_649_of_2021(cli):
    document = cli("fit world-2021 --json").json
    low, high = document["periods"][-1]["interval"]
    assert (document["converged"], len(document["free"]), low < 649 < high) == (True, 8, True)
    assert document["log_likelihood"] == pytest.approx(-157.78, abs=0.02)


@pytest.mark.slow
def test_tajikistan_with_its_campaigns(cli, public_data):
    document = cli(f"fit {EXAMPLES / 'tajikistan-2010.toml'} {public_data / 'tajikistan_2010_weekly.csv'} --json").json
    assert document["log_likelihood"] == pytest.approx(-55.57, abs=0.02)
    assert document["estimates"]["r0"]["value"] == pytest.approx(1.781, abs=0.005)


@pytest.mark.slow
def test_early_growth_alone_cannot_tell_the_two_rates_apart():
    growth = {"time": range(1, 13), "infected": np.round(10 * np.exp(0.4 * np.arange(1, 13)))}
    with warns("not_identifiable", "counts_may_be_cumulative", names=RATES):
        fit = jp.fit(CLOSED_SIR.replace(S=1e9, I=10), growth, observe="I", free=RATES, likelihood="poisson")
    assert (fit.estimates["low"][RATES] < [0.5, 0.1]).all()
    assert (fit.estimates["high"][RATES] > [0.9, 0.5]).all()


def test_a_value_on_its_boundary_is_named_and_has_a_one_sided_interval():
    counts = {"time": range(1, 7), "left": [606, 368, 223, 135, 80, 47]}
    model = DECAY.replace(A=1000, rate=0.5, feed=1)
    with warns("estimate_on_boundary", name="feed"):
        low, high = jp.fit(model, counts, observe="A", free=["feed"], likelihood="poisson").estimates.loc[
            "feed", ["low", "high"]
        ]

    def likelihood(feed):
        return scipy.stats.poisson.logpmf(
            counts["left"], 2 * feed + (1000 - 2 * feed) * np.exp(-0.5 * np.arange(1, 7))
        ).sum()

    assert (low, high) == (
        0,
        pytest.approx(scipy.optimize.brentq(lambda x: likelihood(0) - likelihood(x) - 1.92073, 0, 50), rel=2e-3),
    )


def test_starts_that_end_at_different_optima_are_reported():
    model = jp.Model(lambda t, y, p: {"in": jp.Inflow("A", 50 * (p.x - 2) ** 2)}, {"A": 0}, {"x": 1.5})
    with warns("rival_optimum") as found:
        jp.fit(model, {"time": [1, 2, 3], "count": [48, 50, 52]}, observe="in", free=["x"], likelihood="poisson")
    assert list(found[0].data["values"]) == ["x"]


def test_the_normal_likelihood_is_least_squares_and_skips_missing_counts():
    times, values = np.arange(1.0, 7), np.array([0.62, 0.35, np.nan, 0.15, 0.07, 0.06])
    fit = jp.fit(DECAY, {"time": times, "value": values}, observe="A", free=["rate"], likelihood="normal")
    (rate,), _ = scipy.optimize.curve_fit(lambda t, k: np.exp(-k * t), times, values, nan_policy="omit")
    np.testing.assert_allclose(
        fit.estimates["value"], [rate, np.sqrt(np.nanmean((values - np.exp(-rate * times)) ** 2))], rtol=1e-4
    )


def test_groups_are_fitted_together_or_named_as_unfit():
    series = {"school": IN_BED["in_bed"], "empty": [0] * 14, "sparse": [0] * 13 + [2]}
    rows = [(name, day + 1, count) for name, counts in series.items() for day, count in enumerate(counts)]
    result = jp.fit(SCHOOL, pd.DataFrame(rows, columns=["place", "time", "cases"]), by="place", observe="I", free=RATES)
    assert list(result.summary["status"]) == ["fitted", "no cases", "too few cases"]
    assert result.to_dict()["groups"]["school"]["log_likelihood"] == pytest.approx(-60.8350, abs=1e-4)


def test_a_saved_fit_gives_a_forecast_with_its_correlations(cli):
    assert cli("fit nigeria-2021 --out fit.json --plot fit.pdf").code == 0
    posterior = json.loads(Path("fit.json").read_text())["posterior"]
    forecast = cli("ensemble fit.json --members 4096 --out forecast --json").json
    points = np.log(jp.load_result("forecast").members[posterior["names"]])
    np.testing.assert_allclose(points.cov(), posterior["covariance"], rtol=0.02)
    low, _, middle, _, high = forecast["outcomes"]["total_paralysis"]["quantiles"].values()
    # A Poisson fit puts its total at the observed 419, give or take twice the root of that.
    assert (middle, high - low) == (pytest.approx(419, rel=0.01), pytest.approx(3.92 * 419**0.5, rel=0.1))
    assert cli("ensemble forecast/study.toml --json").json["outcomes"] == forecast["outcomes"]
    assert cli("ensemble fit.json --campaign 2021-05-01:0.5 --json").json["outcomes"]["total_paralysis"]["mean"] < 200


def test_a_short_pulse_is_not_stepped_over(x64):
    model = DECAY.replace(rate=1, feed="steps(0:0, 1:20, 1.05:0)")
    right = np.exp(-2) + 20 * (np.exp(-0.95) - np.exp(-1))
    ends = [jp.simulate(model, until=2, every=2, dt=dt).states["A"].iloc[-1] for dt in (0.1, None)]
    np.testing.assert_allclose([*ends, jp.solve(model, times=[2], dt=0.1).states["A"][0]], right, rtol=3e-6)
    assert round(right, 4) == 0.5126


def test_schedules_and_campaigns_match_closed_forms(x64):
    times = np.arange(5.0)
    seasonal = jp.simulate(DECAY, set={"rate": "seasonal(0.5, 0.8, 1, 3)"}, until=4, every=1).states["A"]
    phase = 2 * np.pi / 3
    np.testing.assert_allclose(
        seasonal, np.exp(-0.5 * (times + 0.8 / phase * (np.sin(phase * (times - 1)) + np.sin(phase)))), atol=1e-6
    )
    linear = jp.simulate(DECAY, set={"rate": "linear(1:0, 3:1)"}, until=4, every=1).states["A"]
    np.testing.assert_allclose(linear, np.exp(-np.array([0, 0, 0.25, 1, 2])), atol=1e-6)
    model = DECAY.replace(rate=0).with_campaigns([(0, 0.5), (0.3, 0.5), (0.3, 0.2), (0.35, 0.25)])
    right = [0.5, 0.5, 0.5, 0.2, 0.15]
    np.testing.assert_allclose(jp.simulate(model, until=0.4, every=0.1).states["A"], right)
    np.testing.assert_allclose(jp.solve(model, times=0.1 * times, dt=1).states["A"], right)


def test_dates_and_a_schedule_from_a_files_column(cli, tmp_path):
    (tmp_path / "doses.csv").write_text("Country,Year,Share\nA,2020,50\nA,2021,80\nB,2020,1\nB,2021,2\n")
    schedule = "'coverage=steps(file=doses.csv, Country=A, scale=0.01)'"
    document = cli(f"simulate sir --start 2020-12-22 --until 2021-01-11 --set {schedule} --json").json
    assert document["time"][-1] == 20
    assert document["flows"]["vaccinated_birth"][-1] == pytest.approx(54.38 * 10 * 1.3)
    assert "2020-01-01" in cli("simulate sir --start 2020-01-01 --set 'coverage=steps(2020:0.5, 2021:0.8)'").err


@pytest.mark.slow
def test_a_fit_stands_in_for_its_model_and_a_value_that_is_set_is_held(cli):
    fixture = Path(__file__).parents[1] / "fixtures" / "format-1" / "fit.json"
    assert cli(f"analyze nigeria-2021 --fit {fixture} --json").json["r0"] == pytest.approx(2.1205, abs=1e-4)
    assert cli(f"simulate {fixture} --json").json["flows"]["paralysis"][-1] == pytest.approx(419, abs=0.01)
    assert "starting values" in cli("simulate nigeria-2021").err
    held = jp.ensemble(fixture, set={"reproduction_number": 0.5}, members=64)
    assert (held.summary["mean"]["r0"], list(held.members)[:2]) == (pytest.approx(0.5), ["S", "I"])
    assert held.bands.query("variable == 'paralysis'")["mean"].iloc[-1] == pytest.approx(
        held.summary["mean"]["total_paralysis"]
    )


@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
def test_a_fit_that_misses_the_size_of_the_counts_says_so():
    fit = jp.fit(
        DECAY.replace(A=1e5, rate=1),
        {"time": range(1, 7), "count": [60, 25, 9, 3, 1, 1]},
        observe="move",
        free=["feed"],
    )
    assert any(each.code == "misfit" and each.data["check"] == "total" for each in fit.diagnostics)
