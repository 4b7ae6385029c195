"""Calendars of campaigns, from files and tables."""

import datetime
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest
from case_files import has
from stratified import STRATA, in_cells

import jaxpolio as jp
from jaxpolio.core.strata import Strata
from jaxpolio.data.campaign_calendars import read_calendar
from jaxpolio.tables.dates import Calendar

STILL = jp.Model(
    lambda t, y, p: {"waning": jp.Flow("R", "S", 0)},
    {"S": 1, "R": 0},
    strata=STRATA,
    campaign={"S": "R"},
    time_unit="day",
)
RUN = {"start": "2021-01-01", "until": "2021-03-01", "dt": 10}


def missed(**options):
    return in_cells(jp.simulate(STILL, **RUN, **options).by_stratum, "S")[-1]


def test_rows_are_aimed_and_the_effect_multiplies_every_share(tmp_path):
    path = tmp_path / "rounds.csv"
    path.write_text(
        "Date;State;age;coverage;note\n"
        "13/01/2021;kano;0-4, 5-14;80%;x\n13/01/2021;Jigawa;all;0,4;\n01/02/2021;all;15+;1;"
    )
    found = missed(campaigns=path, campaign=["5:0.2@Kano"], campaign_effect="take", set={"take": 0.5})
    np.testing.assert_allclose(found, [[0.6 * 0.9, 0.8], [0.6 * 0.9, 0.8], [0.5 * 0.9, 0.8 * 0.5]])
    table = pd.DataFrame({"date": pd.to_datetime(["2021-01-13"]), "cells": ["Kano@0-4"], "share": [0.25]})
    np.testing.assert_allclose(missed(campaigns=table, campaign_effect=0.4), [[0.9, 1], [1, 1], [1, 1]])


def test_a_plain_model_takes_a_calendar():
    ours = jp.simulate("outbreak", campaigns={"day": [30, 60], "share": [0.5, 0.2]}, campaign_effect=0.5)
    np.testing.assert_allclose(ours.states, jp.simulate("outbreak", campaign={30: 0.25, 60: 0.1}).states, rtol=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,place,share\n5,Kanno,1", "row 2, column 'place': Unknown label 'Kanno'"),
        ("date,state,share\n5,Kanno,1", "has a column 'state', with Kanno"),
        ("date,place,share\n5,Kano,80", "the share is '80'. Give one such as 0.8 or 80%"),
        ("date,place,share\n5,Kano,", "the share is ''"),
        ("date,place,share\n01/02/2021,Kano,1", "may start with its day or its month. Write it as 2021-03-13"),
        ("date,place,share\n5,Kano,1\n5,all,1", "reaches some cells twice at time 5"),
        ("date,place,share\n5,Kano,1\n6,,1", "row 3, column 'place' is empty"),
        ("date,place,share\n44268,Kano,1", "44268 may be a date's code"),
        ("date,place,share\n5,Kano,1\n,Jigawa,", "ends with a row that has only Jigawa"),
        ("date,place\n5,Kano", "needs one named share"),
    ],
)
def test_a_doubtful_calendar_is_refused(tmp_path, text, words):
    (tmp_path / "rounds.csv").write_text(text)
    with pytest.raises(jp.InputError, match=words):
        missed(campaigns=tmp_path / "rounds.csv")


DISTRICTS = Strata(("district",), (("A", "B", "C"),))


def read(table, strata=DISTRICTS, unit="day", start=None):
    if isinstance(table, str):
        table = pd.read_csv(io.StringIO(table.replace(" / ", "\n")), dtype=str)
    return read_calendar(table, strata, Calendar(start, unit, "model"))


def test_week_4_is_day_28():
    states = jp.simulate(STILL, campaigns={"week": [4], "share": [0.5]}, until=30, every=1).states
    assert states["R"].iloc[[5, 27, 29]].tolist() == [0, 0, 3]


@pytest.mark.parametrize(
    ("column", "unit", "time"),
    [("start_week", "day", 42), ("time (wks)", "day", 42), ("day", "week", 6 / 7), ("month", "year", 0.5),
     ("years", "day", 2191.5), ("time", "week", 6), ("day", "", 6), ("weeks after onset", "day", 42),
     ("week (7 days)", "day", 42), ("months from day 0", "year", 0.5), ("time (jours)", "week", 6 / 7)],
)  # fmt: skip
def test_times_are_in_the_unit_of_their_column(column, unit, time):
    [(when, _)], warnings = read({column: [6], "share": [0.5]}, unit=unit)
    assert float(when) == pytest.approx(time) and not warnings


def test_a_year_of_the_calendar_is_a_date_unless_the_model_counts_by_those():
    assert read("year,share / 2021,0.5", start=datetime.date(2020, 1, 1)) == ([("2021-01-01", "0.5")], [])
    assert read("year,share / 2021,0.5", unit="year") == ([("2021", "0.5")], [])
    assert has(read("week,share / 4,0.5", unit="")[1], "times_not_converted", unit="week")


@pytest.mark.parametrize(
    "column",
    ["district_id", "DistrictName", "lga_name", "woreda id", "hq_id", "source_state", "age_end", "vaccine_age"],
)
def test_a_column_that_may_be_places_or_ages_is_refused(column):
    with pytest.raises(jp.InputError, match=f"column '{column}'"):
        read(f"day,{column},share / 5,17,0.5")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("day,except,share / 5,A,0.5", "no ranges or exceptions"),
        ("day,district,team_base,share / 5,A,B,0.5", "labels of district in both 'district' and 'team_base'"),
        ("day,share missed / 5,0.1", "needs the `share` that is reached"),
        ("month,share / 202103,0.5", "202103 may be a date's code"),
        ("day,coverage / 5,104 / 6,1", "the share is '104'.* put % in the column's name"),
        ("day,coverage (%) / 5,8000", "That is 8000%"),
    ],
)
def test_other_doubtful_columns_are_refused(text, words):
    with pytest.raises(jp.InputError, match=words):
        read(text)


@pytest.mark.parametrize("strata", [DISTRICTS, Strata()])
@pytest.mark.parametrize(
    ("column", "cells", "warned"),
    [("notes", ["x", "y"], False), ("round_id", [7, 8], False), ("vaccine", ["nOPV2", "nOPV2"], False),
     ("vaccine", ["bOPV", "nOPV2"], True), ("doses", [100, 200], True), ("end", [8, 12], True),
     ("vaccine_efficacy", [0.6, 0.6], True), ("district description", ["x", "x"], True),
     ("country_name", ["Chad", "Chad"], True)],
)  # fmt: skip
def test_a_harmless_column_is_named_if_it_could_matter(strata, column, cells, warned):
    campaigns, warnings = read({"day": [5, 9], column: cells, "share": [0.5, 0.2]}, strata)
    assert campaigns == [("5", "0.5"), ("9", "0.2")]
    assert has(warnings, "unused_calendar_column", column=column) == warned


def test_places_may_be_numbers_or_an_index_with_no_name():
    numbered = Strata(("district",), (("16", "17"),))
    assert read("day,district_id,share / 5,17,0.5", numbered) == ([("5", "0.5@17")], [])
    assert read(pd.DataFrame({"day": [5], "share": [0.5]}, ["B"])) == ([("5", "0.5@B")], [])
    assert has(read("day,id,share / 5,17,0.5", numbered)[1], "unused_calendar_column", column="id")


@pytest.mark.parametrize("column", ["id", "name", "iso3", "Unnamed: 1"])
def test_an_identifier_is_named_while_any_stratum_has_no_column(column):
    strata = Strata(("age", "district"), (("0-4", "5+"), ("A", "B")))
    assert has(read(f"day,{column},age,share / 5,17,0-4,0.5", strata)[1], "unused_calendar_column", column=column)
    assert read(f"day,{column},age,district,share / 5,17,0-4,A,0.5", strata) == ([("5", "0.5@0-4@A")], [])


def test_a_note_never_chooses_cells():
    assert read('day,district,share,note / 5,A,0.5,"B, postponed"') == ([("5", "0.5@A")], [])
    campaigns, warnings = read("day,share,note / 5,0.5,B")
    assert campaigns == [("5", "0.5")] and has(warnings, "unused_calendar_column", column="note")


@pytest.mark.parametrize(
    ("column", "cell", "first_day"),
    [("week", "2021-09", datetime.date.fromisocalendar(2021, 9, 1)), ("month", "2021-09", "2021-09-01"),
     ("mmwr_week", "2026-W09", "2026-03-01"), ("date", "2026-W09", datetime.date.fromisocalendar(2026, 9, 1))],
)  # fmt: skip
def test_a_code_is_a_week_or_a_month_by_its_columns_name(column, cell, first_day):
    assert read(f"{column},share / {cell},0.5")[0] == [(str(first_day), "0.5")]


def test_a_unit_that_is_not_known_gets_a_warning():
    assert has(read("time (generations),share / 4,0.5")[1], "times_without_unit")


def test_nothing_in_a_workbook_is_passed_over(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "rounds.xlsx"
    for row in (["date", "share"], [datetime.date(2021, 3, 25), 0.5]):
        book.active.append(row)
    book.active["A2"].number_format = "mmm-yy"
    book.save(path)
    assert has(read(path)[1], "hidden_day_dropped", date="2021-03-25")
    book.copy_worksheet(book.active)
    book.save(path)
    with pytest.raises(jp.InputError, match="has data on the sheets .* in a file of its own"):
        read(path)


def test_a_campaign_keeps_its_date_whatever_the_indexs_frequency():
    table = pd.DataFrame({"share": 0.5}, pd.date_range("2021-01-31", periods=2, freq="ME"))
    assert read(table)[0] == [("2021-01-31", "0.5"), ("2021-02-28", "0.5")]


@pytest.mark.parametrize("text", ["share / 5,104% / 9,0.8", "share / 5,1.04 / 9,0.8", "coverage (%) / 5,104 / 9,80"])
def test_coverage_above_100_per_cent_is_capped(text):
    campaigns, warnings = read(f"day,{text}")
    assert campaigns == [("5", "1.0"), ("9", "0.8")] and has(warnings, "share_capped", share=1.04)


def test_the_command_line_prints_a_calendars_warnings(cli, tmp_path):
    (tmp_path / "rounds.csv").write_text("day,coverage (%)\n5,0.8")
    assert "its largest share is 0.8%" in cli(f"simulate outbreak --campaigns {tmp_path}/rounds.csv").err
