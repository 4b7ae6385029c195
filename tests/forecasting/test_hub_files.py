"""A hub file is one round, by the rules that the hubverse's validation applies."""

import numpy as np
import pandas as pd
import pytest
from helpers import codes_of, warns
from steady import IN_PLACES, QUICK, STEADY, monthly

import jaxpolio as jp
from jaxpolio.forecasting import forecast

CHAD = monthly([31, 28, 31, 30], country="Chad")
WEEKS = pd.DataFrame({"location": "06", "week_ending": pd.date_range("2024-01-06", periods=4, freq="7D"), "cases": 7})


def written(tmp_path, cases, model=STEADY, **options):
    """The forecast and its hub file, which must pass the checks that every hub makes."""
    found = jp.forecast(model, cases, hub=tmp_path / "hub.csv", overwrite=True, **QUICK | options)
    hub = pd.read_csv(tmp_path / "hub.csv", dtype={"location": str, "value": str})
    assert hub["reference_date"].nunique() == 1
    assert hub["value"].str.fullmatch(r"\d+").all()
    for _, task in hub.groupby(["target", "location", "horizon"]):
        assert task["output_type_id"].is_unique and len(task) == 23
        assert task["value"].astype(int).is_monotonic_increasing
    return found, hub


def targets(hub):
    return hub[["location", "horizon", "target_end_date"]].drop_duplicates().to_numpy().tolist()


def test_groups_that_end_in_different_months_share_one_round(tmp_path):
    cases = pd.concat([CHAD, monthly([62, 56, 62], country="Mali")])
    with warns("hub_groups_end_early", groups=["Mali"]):
        found, hub = written(tmp_path, cases, by="country", ahead=2)
    assert hub["reference_date"][0] == "2021-04-30"
    assert targets(hub) == [
        [name, *each] for name in ("Chad", "Mali") for each in ([1, "2021-05-31"], [2, "2021-06-30"])
    ]
    medians = hub.query("location == 'Mali' and output_type_id == 0.5")["value"].astype(int).tolist()
    assert medians == found.forecasts["Mali"].periods["q0.5"].tolist()[1:] == pytest.approx([62, 60], abs=2)


def test_horizons_count_whole_periods_from_the_reference_date(tmp_path):
    _, hub = written(tmp_path, WEEKS, reference_date="2024-02-03")
    assert targets(hub) == [["06", 0, "2024-02-03"], ["06", 1, "2024-02-10"], ["06", 2, "2024-02-17"]]
    with warns("hub_uses_later_counts", reference_date="2021-02-28"):
        _, hub = written(tmp_path, CHAD, reference_date="2021-02-28", ahead=1)
    assert targets(hub) == [["Chad", 3, "2021-05-31"]]


def test_the_normal_likelihood_gives_whole_counts_from_0_on(tmp_path):
    with pytest.warns(jp.JaxpolioWarning):
        found, hub = written(tmp_path, monthly([9, 0, 1, 12], country="Chad"), likelihood="normal")
    assert "hub_values_rounded" in codes_of(found)
    quantiles = found.periods.filter(like="q").to_numpy().ravel()
    assert quantiles.min() < 0
    assert hub["value"].astype(int).tolist() == np.maximum(quantiles, 0).round().tolist()


def test_a_location_is_a_place_and_not_any_value_that_chose_the_rows(tmp_path):
    _, hub = written(tmp_path, CHAD.assign(virus="cVDPV2"), where={"virus": "cVDPV2", "country": "Chad"})
    assert set(hub["location"]) == {"Chad"}
    with warns("hub_location"):
        _, hub = written(tmp_path, monthly([31, 28, 31], virus="cVDPV2"), where={"virus": "cVDPV2"})
    assert set(hub["location"]) == {"all"}
    states = pd.concat([monthly([31, 28, 31], state=name) for name in ("Kano", "Jigawa")])
    _, hub = written(tmp_path, states, IN_PLACES, observe="arrival@state")
    assert hub["location"].unique().tolist() == ["Kano", "Jigawa"]


@pytest.mark.parametrize(
    ("cases", "options", "words"),
    [
        ({"day": [1, 2, 3], "cases": [1, 1, 1]}, {}, "needs dates, but the counts end at day 3"),
        (CHAD, {"reference_date": "2021-05-15"}, "such as 2021-04-30 or 2021-05-31"),
        (CHAD, {"reference_date": "2022-05-31"}, "the forecast ends on 2021-07-31"),
        (CHAD, {"reference_date": "soon"}, "reference_date is 'soon'"),
        (CHAD, {"reference_date": "2021-04-30", "hub": None}, "only a hub file has one"),
        (CHAD, {"out": "hub.csv"}, "hub and out are both"),
        (
            {"start": ["2021-01-01", "2021-02-01", "2021-03-01"], "end": ["2021-01-31", "2021-02-28", "2021-03-10"]}
            | {"cases": [31, 28, 10]},
            {},
            "horizons count equal periods",
        ),
    ],
)
def test_what_no_hub_would_accept_is_refused_before_any_work(cases, options, words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(forecast, "fit_posterior", None)
    with pytest.raises(jp.InputError, match=words):
        jp.forecast(STEADY, cases, **{"hub": "hub.csv"} | QUICK | options)
    assert not list(tmp_path.iterdir())


def test_samples_at_the_starts_of_periods_are_no_targets(tmp_path):
    cases = {"date": ["2024-01-01", "2024-01-08", "2024-01-15"], "new": [7, 7, 7], "level": [0, 7, 14]}
    observe = {STEADY.flows[0]: "new", STEADY.compartments[0]: "level"}
    with pytest.raises(jp.InputError, match="sampled on the days that start them"):
        written(tmp_path, cases, observe=observe)
