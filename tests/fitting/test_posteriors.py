import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import DECAY, warns
from outbreaks import IN_BED, SCHOOL, STAN, WIDE, nigeria

import jaxpolio as jp
from jaxpolio.core.domains import DOMAINS
from jaxpolio.sampling.distributions import parse_distribution
from jaxpolio.support import threads

ARRIVALS = jp.Model(
    lambda t, y, p: {"a": jp.Inflow("A", p.first), "b": jp.Inflow("B", p.second), "a+b": jp.Inflow("B", 3 * p.first)},
    {"A": 0, "B": 0},
    {"first": jp.Parameter(2, prior="gamma(3,2)"), "second": 1, "idle": 1},
    time_unit="day",
)
COUNTS = {"day": [1, 2, 3, 4], "x": [4, 7, None, 5], "y": [0, 2, 1, 1]}
POISSON = {"likelihood": "poisson", "draws": 4000}


@pytest.fixture(scope="module")
def school():
    return jp.fit(SCHOOL, IN_BED, observe="I", prior=STAN)


def assert_gamma(draws, shape, rate):
    assert scipy.stats.kstest(draws, scipy.stats.gamma(shape, scale=1 / rate).cdf).statistic < 0.035


def test_the_school_matches_quadrature(school):
    right = {"transmission": (1.73493, 0.05285), "recovery": (0.54197, 0.04537), "r0": (3.2224, 0.2760)}
    document = school.to_dict()
    for name, (mean, sd) in right.items():
        found = document["estimates"][name]
        assert (found["mean"], found["sd"]) == (pytest.approx(mean, abs=0.05 * sd), pytest.approx(sd, rel=0.05))
        assert [found["interval"][0], found["value"]] == pytest.approx(
            school.draws[name].quantile([0.025, 0.5]).tolist()
        )
    assert (document["log_evidence"], document["converged"]) == (pytest.approx(-67.240, abs=0.1), True)


def test_a_declared_prior_gives_the_conjugate_posterior_and_evidence():
    found = jp.fit(ARRIVALS, COUNTS, observe="a=x", free=["first"], posterior=True, **POISSON)
    assert_gamma(found.draws["first"], 3 + 16, 0.5 + 3)
    evidence = scipy.stats.nbinom.logpmf(16, 3, 0.5 / 3.5) + scipy.stats.multinomial.logpmf([4, 7, 5], 16, [1 / 3] * 3)
    assert found.log_evidence == pytest.approx(evidence, abs=0.08)
    assert found.estimates["prior"]["first"] == "gamma(3,2)"


def test_several_series_each_have_their_own_reporting():
    options = {"observe": {"a": "x", "b": "y"}, "set": {"reporting.b": 0.25}, "likelihood": "poisson"}
    found = jp.fit(ARRIVALS, COUNTS, prior={"first": "gamma(3,2)", "second": "gamma(2,2)"}, draws=4000, **options)
    assert_gamma(found.draws["first"], 3 + 16, 0.5 + 3)
    assert_gamma(found.draws["second"], 2 + 4, 0.5 + 4 * 0.25)
    assert found.periods["series"].tolist() == ["a"] * 4 + ["b"] * 4
    maximum = jp.fit(ARRIVALS, COUNTS, free=["first", "second"], starts=2, **options)
    assert maximum.estimates["value"].tolist() == pytest.approx([16 / 3, 4], rel=1e-5)


def test_a_sum_is_observed_unless_a_flow_has_that_name(x64):
    def expected(observe):
        return jp.log_likelihood(ARRIVALS, times=[1], counts=[2], observe=observe, likelihood="poisson", dt=1)

    assert [expected("b + a"), expected("a+b")] == pytest.approx(scipy.stats.poisson.logpmf(2, [3, 6]).tolist())
    found = jp.fit(ARRIVALS.replace(second=0), COUNTS, observe="b+a=x", free=["first"], posterior=True, **POISSON)
    assert_gamma(found.draws["first"], 3 + 16, 0.5 + 3)


def test_the_lognormal_is_scipys_and_its_maximum_is_a_regression_of_logarithms(x64):
    model, times, seen = DECAY.replace(rate=0.5, feed=0, A=9), np.arange(1, 7), np.array([6, 3.9, 1.7, 1.4, 0.6, 0.5])
    value = jp.log_likelihood(
        model, {"dispersion": 0.2}, times=times, counts=seen, observe="A", likelihood="lognormal", dt=0.05
    )
    assert value == pytest.approx(scipy.stats.lognorm.logpdf(seen, 0.2, scale=9 * np.exp(-times / 2)).sum(), rel=1e-6)
    found = jp.fit(model, {"time": times, "n": seen}, observe="A", free=["rate", "A"], likelihood="lognormal", starts=2)
    slope, intercept = np.polyfit(times, np.log(seen), 1)
    assert found.estimates["value"][:2].tolist() == pytest.approx([-slope, np.exp(intercept)], rel=1e-4)


def test_it_says_when_a_prior_fixes_a_value_or_holds_it_back():
    priors = {"first": "uniform(0,0.5)", "idle": "lognormal(1,1)"}
    with warns("prior_data_conflict", "fixed_by_prior", "misfit", name="first", side="upper") as said:
        found = jp.fit(ARRIVALS, COUNTS | {"x": [400, 700, 600, 500]}, observe="a=x", prior=priors, **POISSON)
    assert found.estimates["fixed_by"].tolist() == ["conflict", "prior"]
    assert said[-1].data["names"] == ["idle"]


@pytest.mark.parametrize(
    ("spec", "law"),
    [
        ("invgamma(3,5)", scipy.stats.invgamma(3, scale=5)),
        ("normal(0.4,0.5)", scipy.stats.truncnorm(-0.8, np.inf, 0.4, 0.5)),
        ("lognormal(2,0.3)", scipy.stats.lognorm(0.3, scale=2)),
    ],
)
def test_a_prior_is_right_far_into_its_tail(spec, law):
    distribution = parse_distribution("x", spec, 1, DOMAINS["non-negative"])
    scores = np.array([-3, 0, 2, min(12, distribution.reach - 1)])
    np.testing.assert_allclose(law.sf(distribution.from_normal_score(scores)), scipy.stats.norm.sf(scores), rtol=1e-4)


def test_the_draws_depend_on_the_seed_and_not_on_the_threads(school, monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 1)
    pd.testing.assert_frame_equal(jp.fit(SCHOOL, IN_BED, observe="I", prior=STAN).draws, school.draws, check_exact=True)
    assert not jp.fit(SCHOOL, IN_BED, observe="I", prior=STAN, seed=1).draws.equals(school.draws)


def test_draws_are_saved_as_parquet_and_for_arviz(school, tmp_path):
    school.save(tmp_path / "draws.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "draws.parquet"), school.draws)
    with pytest.raises(jp.InputError, match="already exists"):
        school.save(tmp_path / "draws.parquet")
    arviz = pytest.importorskip("arviz")
    school.save(tmp_path / "draws.nc")
    opened = arviz.from_netcdf(tmp_path / "draws.nc")
    np.testing.assert_array_equal(np.sort(opened.posterior["r0"].values.ravel()), np.sort(school.draws["r0"]))
    assert opened.observed_data["I"].values.tolist() == IN_BED["in_bed"]


def test_an_ensemble_takes_whole_draws_and_a_damaged_posterior_is_refused(school, tmp_path):
    members = jp.ensemble(school, members=8192, outcomes=["r0"]).members
    drawn = members.merge(school.draws.drop_duplicates(), on=["transmission", "recovery"], suffixes=("", "_drawn"))
    assert len(drawn) == 8192
    np.testing.assert_allclose(drawn["r0"], drawn["r0_drawn"])
    assert members["r0"].mean() == pytest.approx(school.draws["r0"].mean(), abs=0.005)
    document = school.to_dict()
    document["draws"]["recovery"].pop()
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(jp.InputError, match="damaged"):
        jp.ensemble(SCHOOL, fit=tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"prior": {"first": "cauchy(0,1)"}}, "The prior of first is 'cauchy"),
        ({"prior": {"first": "uniform(2,2)"}}, "which is one number"),
        ({"prior": {"frist": "uniform(1,2)"}}, "Did you mean 'first'"),
        ({"prior": {"dispersion.c": "uniform(1,2)"}}, "Unknown value of a series"),
        ({"posterior": True, "profile": True}, "Leave out --profile"),
        ({"draws": 1000}, "a maximum has none"),
        ({"posterior": True, "draws": 10}, "draws is 10"),
        ({"observe": ["a=x", "b"]}, "give each as NAME=COLUMN"),
        ({"observe": ["a=x", "a=y"]}, "names one thing twice"),
        ({"observe": "a+A=x"}, "a sum of different flows"),
        ({"observe": "b=y", "likelihood": "lognormal"}, "y is 0 in the period that ends at day 1"),
        ({"scale": {"first": 2}}, "takes no scale"),
        ({"out": "draws.parquet"}, "Give a .json file"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(jp.InputError, match=words):
        jp.fit(ARRIVALS, COUNTS, **{"observe": "a=x", "free": ["first"]} | options)


def test_counts_that_no_draw_can_give_are_an_error():
    with pytest.raises(jp.ComputationError, match="Almost no values within the priors"):
        jp.fit(ARRIVALS.replace(first=0), COUNTS, observe="a=x", prior={"idle": "10%"}, **POISSON)


@pytest.mark.slow
def test_lynx_and_hare_match_posteriordb(public_data):
    def flows(t, y, p):
        return {
            "births": jp.Inflow("u", p.alpha * y.u),
            "kills": jp.Flow("u", None, p.beta * y.v),
            "growth": jp.Inflow("v", p.delta * y.u * y.v),
            "deaths": jp.Flow("v", None, p.gamma),
        }

    model = jp.Model(flows, {"u": 10, "v": 10}, {"alpha": 1, "beta": 0.05, "gamma": 1, "delta": 0.05})
    priors = dict.fromkeys(["alpha", "gamma"], "normal(1,0.5)") | dict.fromkeys(["beta", "delta"], "normal(0.05,0.05)")
    priors |= dict.fromkeys("uv", "lognormal(10,1)") | {"dispersion": "lognormal(0.3679,1)"}
    found = jp.fit(
        model, public_data / "lynx_hare.csv", observe=["u=hare", "v=lynx"], likelihood="lognormal", prior=priors
    )
    right = {"alpha": (0.5469, 0.0631), "beta": (0.02775, 0.00415), "gamma": (0.8001, 0.0894)}
    right |= {"delta": (0.02409, 0.00353), "u": (34.04, 2.92), "v": (5.936, 0.531)}
    for name, (mean, sd) in right.items():
        assert found.estimates["mean"][name] == pytest.approx(mean, abs=0.1 * sd)
        assert found.estimates["sd"][name] == pytest.approx(sd, rel=0.07)
    assert found.estimates["mean"][["dispersion.u", "dispersion.v"]].tolist() == pytest.approx(
        [0.248, 0.251], abs=0.004
    )
    assert found.plot().axes[1].get_ylabel() == "Lynx per period"


@pytest.mark.slow
def test_a_posterior_for_each_group_and_a_report(cli):
    table = pd.concat([pd.DataFrame(nigeria(9)).assign(place=name) for name in "AB"])
    found = jp.fit("outbreak", table, by="place", prior=WIDE)
    assert found.summary["log_evidence"].tolist() == pytest.approx([-38.2, -38.2], abs=0.25)
    said = cli("report nigeria-2021 --posterior --members 64 --out page.html").out
    assert "R0 is 2.1" in said
    assert "Log evidence" in Path("page.html").read_text()
