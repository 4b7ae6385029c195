"""A compartment is compared with the model on the day of each sample."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.stats
from helpers import warns

import jaxpolio as jp

FIRST = pd.Timestamp("2023-01-02")
GROWTH = jp.Model(
    lambda t, y, p: {"infection": jp.Inflow("I", p.growth * y.I)}, {"I": 1000}, {"growth": 0.08}, time_unit="day"
)
MAXIMUM = {"free": ["growth"], "likelihood": "poisson", "starts": 2}
POSTERIOR = {"prior": {"growth": "uniform(0.05,0.15)"}, "likelihood": "poisson", "draws": 400}
BOTH = {"infection": "cases", "I": "value"}
MODEL_FILE = """
import jaxpolio as jp
model = jp.Model(
    lambda t, y, p: {"infection": jp.Inflow("I", p.growth * y.I)}, {"I": 1000}, {"growth": 0.08}, time_unit="day"
)
"""


def size(days):
    return 1000 * np.exp(0.1 * np.asarray(days))


def dates(days):
    return list((FIRST + pd.to_timedelta(list(days), "D")).strftime("%Y-%m-%d"))


def samples(days, column="date"):
    return {column: dates(days), "value": size(days).round()}


def side_by_side(days):
    return samples(days) | {"cases": (size(np.add(days, 7)) - size(days)).round()}


def growth_of(fit):
    return fit.estimates["value"]["growth"]


@pytest.mark.parametrize(
    ("column", "days"),
    [("sample_date", [0, 7, 14]), ("date", [0, 1, 9, 20]), ("when", [0, 7, 21]), ("collected", [0, 1, 2, 3, 4])],
)
def test_each_value_is_compared_with_the_model_on_its_day(column, days):
    fit = jp.fit(GROWTH, samples(days, column), observe="I", **MAXIMUM)
    np.testing.assert_allclose(fit.periods["expected"], size(days), rtol=1e-3)
    assert list(fit.periods["start"]) == list(fit.periods["end"]) == dates(days)


def test_the_frequency_of_an_index_makes_no_periods_of_samples():
    series = pd.Series(size([0, 7, 14]).round(), pd.date_range(FIRST, periods=3, freq="7D"))
    assert growth_of(jp.fit(GROWTH, series, observe="I", **MAXIMUM)) == pytest.approx(0.1, rel=1e-3)


def test_a_start_and_limits_leave_each_sample_on_its_day():
    options = {"observe": "I", "start": "2023-01-02", "from_": "2023-01-05", "to": "2023-01-20"}
    fit = jp.fit(GROWTH, samples([0, 7, 14, 21]), **options, **MAXIMUM)
    np.testing.assert_allclose(fit.periods["expected"], size([7, 14]), rtol=1e-3)


@pytest.mark.parametrize(
    ("column", "days", "options", "times"),
    [
        ("week_start", [0, 7, 14], {}, [7, 14, 21]),
        ("week_ending", [6, 13, 20], {}, [7, 14, 21]),
        ("date", [0, 7, 14], {"date_marks": "start"}, [7, 14, 21]),
        ("date", [0, 1, 2, 3], {"date_marks": "end"}, [1, 2, 3, 4]),
    ],
)
def test_a_period_or_a_day_of_a_daily_series_is_read_at_its_end(column, days, options, times):
    fit = jp.fit(GROWTH, {column: dates(days), "value": size(times).round()}, observe="I", **options, **MAXIMUM)
    assert growth_of(fit) == pytest.approx(0.1, rel=1e-3)


def test_a_daily_series_that_may_be_of_samples_gets_a_warning():
    with warns("level_at_end_of_period", unit="day"):
        fit = jp.fit(GROWTH, {"date": dates([0, 1, 2]), "value": size([1, 2, 3]).round()}, observe="I", **MAXIMUM)
    assert growth_of(fit) == pytest.approx(0.1, rel=1e-2)


def test_samples_that_are_saved_as_periods_get_a_warning(tmp_path):
    with warns("samples_saved_as_periods"):
        jp.read_cases({"sample_date": dates([0, 7, 14]), "value": [1, 2, 4]}, out=tmp_path / "periods.csv")


def test_a_date_that_stands_for_a_week_gets_a_warning():
    with warns("level_at_end_of_period", unit="week"):
        jp.fit(GROWTH, {"week": dates([0, 7, 14]), "value": size([7, 14, 21]).round()}, observe="I", **MAXIMUM)


def test_rises_beside_the_level_of_a_compartment_get_a_warning():
    with warns("rises_compared_with_level", "misfit"):
        jp.fit(GROWTH, samples([0, 7, 14, 21]), observe="I", cumulative=True, **MAXIMUM)


def test_one_sample_at_time_0_is_refused():
    with pytest.raises(jp.InputError, match="only sample is at time 0"):
        jp.fit(GROWTH, samples([0]), observe="I", **MAXIMUM)


@pytest.mark.parametrize("order", [1, -1])
def test_beside_a_sample_a_flow_is_summed_over_its_week(order):
    table = side_by_side([0, 7, 14])
    fit = jp.fit(GROWTH, table, observe=dict(list(BOTH.items())[::order]), **MAXIMUM)
    np.testing.assert_allclose(fit.periods["expected"], fit.periods["observed"], rtol=1e-3)


def test_each_place_may_have_its_own_days():
    model = jp.Model(
        lambda t, y, p: {"infection": jp.Inflow("I", p.growth * y.I)},
        {"I": 1000},
        {"growth": 0.08},
        time_unit="day",
        strata={"place": ["A", "B"]},
    ).replace(**{"I@A": 1000, "I@B": 1000})
    table = samples([0, 3, 7, 12]) | {"place": ["A", "B", "A", "B"]}
    fit = jp.fit(model, table, observe="I@place", **MAXIMUM)
    np.testing.assert_allclose(fit.periods["expected"], np.tile(size([0, 3, 7, 12]), 2), rtol=1e-3)


def test_a_filter_weighs_each_sample_on_its_day():
    # Deaths alone: the living on a Monday fix the number who died before it, so the likelihood has a closed form.
    model = jp.Model(lambda t, y, p: {"death": jp.Flow("I", None, 0.1)}, {"I": 20}, time_unit="day", infected=["I"])
    table = {"date": dates([0, 7]), "cases": [9, 6], "value": [18, 12]}
    options = {"likelihood": "poisson", "particles": 20_000, "dt": 1}
    survival, alive, poisson = np.exp(-0.7), np.arange(21), scipy.stats.poisson.pmf
    first = poisson(18, 20) * scipy.stats.binom.pmf(alive, 20, survival) * poisson(12, alive)
    second = scipy.stats.binom.pmf(alive, alive[:, None], 1 - survival) @ poisson(6, alive)

    alone = jp.particle_filter(model, table, observe="I=value", **options)
    both = jp.particle_filter(model, table, observe={"death": "cases", "I": "value"}, **options)
    assert alone.log_likelihood == pytest.approx(np.log(first.sum()), abs=0.03)
    assert both.log_likelihood == pytest.approx(np.log((first * poisson(9, 20 - alive) * second).sum()), abs=0.03)
    assert list(alone.states["end"]) == dates([0, 7])


def test_a_filter_reads_a_sample_after_that_mornings_campaign():
    flows = {"death": jp.Flow("S", None, 0.0)}
    model = jp.Model(lambda t, y, p: flows, {"S": 1000, "V": 0}, time_unit="day", campaign={"S": "V"})
    table = {"date": dates([0, 7]), "cases": [0, 0], "value": [500, 250]}
    options = {"campaign": {0: 0.5, 7: 0.5}, "likelihood": "poisson", "particles": 2000, "dt": 1}
    found = jp.particle_filter(model, table, observe={"death": "cases", "S": "value"}, **options)
    np.testing.assert_allclose(found.periods["expected"][2:], [500, 250], rtol=0.01)


@pytest.mark.parametrize(("observe", "table"), [("I=value", samples), (BOTH, side_by_side)])
def test_a_saved_posterior_forecasts_the_next_samples(tmp_path, observe, table):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    jp.fit(tmp_path / "model.py", table([0, 7, 14]), observe=observe, **POSTERIOR, out=tmp_path / "fit.json")
    ahead = jp.forecast(tmp_path / "fit.json", ahead=2).to_dict()["periods"][-2:]
    assert [row["start"] for row in ahead] == dates([21, 28])
    np.testing.assert_allclose([row["quantiles"]["0.5"] for row in ahead], size([21, 28]), rtol=0.01)


def test_a_fit_that_was_saved_with_periods_keeps_them(tmp_path):
    (tmp_path / "model.py").write_text(MODEL_FILE)
    table = {"date": dates([0, 7, 14]), "value": size([7, 14, 21]).round()}
    saved = jp.fit(tmp_path / "model.py", table, observe="I", date_marks="start", **POSTERIOR).to_dict()
    del saved["study"]["date_marks"]  # as an earlier release saved it
    (tmp_path / "fit.json").write_text(json.dumps(saved))
    (ahead,) = jp.forecast(tmp_path / "fit.json", ahead=1).to_dict()["periods"]
    assert (ahead["end"], ahead["quantiles"]["0.5"]) == (*dates([27]), pytest.approx(size(28), rel=0.01))


def test_samples_at_the_end_of_each_month_go_on_so():
    days = [0, 28, 59]
    table = {"date": ["2023-01-31", "2023-02-28", "2023-03-31"], "value": size(days).round()}
    ahead = jp.forecast(GROWTH, table, observe="I", ahead=2, **POSTERIOR).to_dict()["periods"]
    assert [row["end"] for row in ahead] == ["2023-04-30", "2023-05-31"]
