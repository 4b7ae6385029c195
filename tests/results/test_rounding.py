"""Numbers as a reader is told them, and the dates on time axes."""

import datetime
import math

import numpy as np
import pytest
from helpers import CLOSED_SIR
from outbreaks import nigeria

import jaxpolio as jp
from jaxpolio.results.rounding import round_estimate, round_to_interval, with_interval

pytestmark = pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")


@pytest.mark.parametrize(
    ("numbers", "said"),
    [
        ((2.120524, 2.003503, 2.244381), "2.12 (2.00 to 2.24)"),
        ((1039347.1, 936639.1, 1153317.7), "1,040,000 (940,000 to 1,150,000)"),
        ((0.99512, 0.98771, 1.00258), "0.995 (0.988 to 1.003)"),
        ((3.21, 0.01234, 911.0), "3.2 (0.012 to 910)"),
        ((-286.4, -491.0, 12.3), "-290 (-490 to 12)"),
        ((2.5e-7, 1.1e-7, 6.3e-7), "2.5e-07 (1.1e-07 to 6.3e-07)"),
        ((41.2345, 41.2345, 41.2345), "41.2"),
        ((720048993373.9, 16.415, math.nan), "infinity (16 or more)"),
        ((1.4e-11, 0.0, 0.0321), "0 (0 to 0.032)"),
        ((1 - 1e-11, 0.612, 1.0), "1.00 (0.61 to 1.00)"),
    ],
)
def test_an_estimate_has_the_digits_that_its_interval_allows(numbers, said):
    assert with_interval(round_estimate(*numbers), "") == said


def test_rounding_moves_no_number_by_more_than_an_eighth_of_its_interval_or_a_twentieth_of_itself():
    random = np.random.default_rng(0)
    for _ in range(2000):
        value = random.normal() * 10 ** random.uniform(-7, 14)
        below, above = abs(value) * 10 ** random.uniform(-5, 2, 2)
        numbers = np.array([value, value - below, value + above])
        read = np.array([float(text.replace(",", "")) for text in round_to_interval(*numbers)])
        assert (np.abs(read - numbers) <= np.minimum((below + above) / 8, np.abs(numbers) / 20)).all(), numbers


def test_people_have_no_needless_fractions():
    assert round_to_interval(45.0, 0.004, 115.3, counted=True) == ("45", "0", "120")
    assert round_to_interval(0.0, 0.0, 5.0, counted=True) == ("0", "0", "5")


def test_a_fit_shows_a_limit_as_what_it_stands_for():
    fit = jp.fit("outbreak", nigeria(12), starts=4)
    assert fit.estimates["value"]["dispersion"] > 1e9
    assert ["dispersion", "infinity", "16", "infinity", "profile"] in [line.split() for line in repr(fit).splitlines()]


def ticks(figure):
    axes = figure.axes[0]
    return dict(zip((each.get_text() for each in axes.get_xticklabels()), axes.get_xticks(), strict=True))


@pytest.mark.parametrize(("unit", "days"), [("day", 1), ("week", 7)])
def test_time_axes_have_dates_at_their_model_times_also_from_a_folder(unit, days, tmp_path):
    model = CLOSED_SIR.replace()
    model.time_unit, start = unit, datetime.date(2020, 11, 20)
    options = {"start": start, "until": 140 / days}
    jp.ensemble(model, vary={"recovery": "10%"}, members=16, out=tmp_path / "runs", **options)
    for result in (jp.simulate(model, **options), jp.load_result(tmp_path / "runs")):
        found = ticks(result.plot())
        assert found["2021"] * days == pytest.approx((datetime.date(2021, 1, 1) - start).days)
        assert found["Mar"] * days == pytest.approx((datetime.date(2021, 3, 1) - start).days)
    assert jp.simulate(model).plot().axes[0].get_xlabel() == f"Time ({unit}s)"
