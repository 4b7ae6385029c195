"""Fits of models with strata: to totals, and jointly by label."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from stratified import STRATA

import jaxpolio as jp

pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
ARRIVALS = jp.Model(
    lambda t, y, p: {"arrival": jp.Inflow("A", p.rate * p.size)},
    {"A": 0},
    {"rate": 1, "size": jp.Parameter([1, 2, 3], along="age")},
    strata=STRATA,
    observe="arrival",
    time_unit="day",
)
# Jigawa has no row for day 2.
COUNTS = pd.DataFrame(
    {"day": [1, 1, 2, 3, 3], "place": ["jigawa", "Kano", "Kano", "Kano", "Jigawa"], "cases": [20, 50, 70, 60, 28]}
)
JOINT = {"observe": "arrival@place", "likelihood": "poisson"}


def test_each_place_is_fitted_to_its_own_rows(x64):
    found = jp.fit(ARRIVALS, COUNTS, free=["rate@place"], starts=2, **JOINT)
    assert found.estimates["value"].to_dict() == pytest.approx({"rate@Kano": 10, "rate@Jigawa": 4}, rel=1e-5)
    right = scipy.stats.poisson.logpmf(COUNTS["cases"], [24, 60, 60, 60, 24]).sum()
    assert found.log_likelihood == pytest.approx(right)
    counts = [[50, 20], [70, np.nan], [60, 28]]
    assert jp.log_likelihood(found.model, times=[1, 2, 3], counts=counts, dt=1, **JOINT) == pytest.approx(right)


def test_labels_share_one_dispersion_and_a_sum_may_hold_a_plus():
    assert jp.fit(ARRIVALS, COUNTS, observe="arrival@place", free=["size"], starts=2).free == [
        "size.factor",
        "dispersion",
    ]
    kano = COUNTS[COUNTS["place"] == "Kano"].drop(columns="place")
    found = jp.fit(ARRIVALS, kano, observe="arrival@15++arrival@0-4", free=["rate"], likelihood="poisson", starts=2)
    assert found.estimates["value"]["rate"] == pytest.approx(60 / 8, rel=1e-5)


def test_one_label_is_fitted_to_its_own_rows_and_to_no_others():
    options = {"free": ["rate"], "likelihood": "poisson", "starts": 2}
    found = jp.fit(ARRIVALS, COUNTS, observe="arrival@Kano", **options)
    assert found.estimates["value"]["rate"] == pytest.approx(10, rel=1e-5)
    for wrong in (
        {},
        {"by": "place"},
        {"where": {"place": "Kano"}},
        {"observe": "arrival@Jigawa", "where": {"place": "Kano"}},
    ):
        with pytest.raises(jp.InputError, match="Observe arrival@place"):
            jp.fit(ARRIVALS, COUNTS, **options | wrong)


def test_in_a_line_list_a_cell_with_no_row_had_no_case():
    cases = pd.DataFrame({"day": [1, 2, 2, 4], "place": "Kano", "age": ["0-4", "15+", "15+", "0-4"]})
    found = jp.fit(ARRIVALS, cases, count="rows", free=["rate"], starts=2, **JOINT | {"observe": "arrival@place@age"})
    assert found.estimates["value"]["rate"] == pytest.approx(4 / (4 * 12), rel=1e-5)


@pytest.mark.parametrize(
    ("cases", "options", "cause"),
    [
        (COUNTS.drop(columns="cases"), {"count": "rows", "cumulative": True}, "no running totals"),
        (COUNTS.assign(cases=np.nan), {}, "every count in 'cases' is missing"),
        (COUNTS, {"from_": 9}, "No period is within --from 9"),
    ],
)
def test_a_joint_fit_refuses_a_file_in_the_words_of_a_single_series(cases, options, cause):
    with pytest.raises(jp.InputError, match=cause) as single:
        jp.read_cases(cases, where={"place": "Kano"}, **options)
    with pytest.raises(jp.InputError) as joint:
        jp.fit(ARRIVALS, cases, free=["rate"], **JOINT, **options)
    assert str(joint.value) == str(single.value)


def test_a_joint_forecast_has_its_conjugate_total_and_goes_on_from_a_saved_fit(tmp_path):
    jp.fit(ARRIVALS, COUNTS, prior={"rate": "gamma(2,5)"}, out=tmp_path / "fit.json", **JOINT)
    found = jp.forecast(ARRIVALS, fit=tmp_path / "fit.json", ahead=1)
    exposure = 1 / 5 + 5 * 6
    right = 228 + scipy.stats.nbinom.ppf([0.025, 0.5, 0.975], 2 + 228, exposure / (exposure + 12))
    np.testing.assert_allclose(found.total[["q0.025", "q0.5", "q0.975"]], right, atol=1)
    assert found.to_dict()["all_labels"][0]["quantiles"]["0.5"] == found.total["q0.5"] - 228
    assert "arrival@Jigawa" in repr(found) and len(found.plot().axes) == 2


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (COUNTS.replace("Kano", "Kanno"), "Unknown label 'Kanno'. Did you mean 'Kano'"),
        (COUNTS.rename(columns={"place": "state"}), "Unknown column 'place'"),
        (pd.concat([COUNTS, COUNTS[:1]]), "repeats"),
    ],
)
def test_a_doubtful_file_is_refused(table, words):
    with pytest.raises(jp.InputError, match=words):
        jp.fit(ARRIVALS, table, free=["rate"], **JOINT)


@pytest.mark.slow
def test_the_north_of_nigeria_matches_scipy(cli):
    found = cli("fit nigeria-2021-north --out fit.json --json").json
    estimates = [found["estimates"][name]["value"] for name in ("reproduction_number", "I@Jigawa", "effect")]
    assert estimates == pytest.approx([4.1957, 1039.0, 0.47271], rel=2e-4)
    assert found["log_likelihood"] == pytest.approx(-35.6110, abs=2e-4)
    totals = [jp.simulate("fit.json", keep_campaigns=keep).flows["paralysis"].iloc[-1] for keep in (True, False)]
    assert totals == pytest.approx([419, 3119], abs=1)
    said = cli("ensemble nigeria-2021-north --fit fit.json --members 512").out
    assert "Against “no rounds”, “as it was” averts 2,700 cases" in said
