"""Schedules whose knots come from a file."""

import numpy as np
import openpyxl
import pytest
from case_files import has
from helpers import warns

import jaxpolio as jp
from jaxpolio.core.schedules import parse_value
from jaxpolio.data.schedule_files import file_schedule
from jaxpolio.tables.dates import Calendar, parse_date
from jaxpolio.tables.table import read_table

WORLD_BANK = (
    '\ufeff"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    '"Country Name","Country Code","Indicator Name","Indicator Code","2019","2020","2021","2022",\n'
    '"Aruba","ABW","Immunization (% of children)","SH.IMM","","","","",\n'
    '"Chad","TCD","Immunization (% of children)","SH.IMM","","52","58","104",\n'
    '"Congo, Dem. Rep.","COD","Immunization (% of children)","SH.IMM","73","70","65","",\n'
)


@pytest.fixture
def read(tmp_path):
    def knots(text, settings="", unit="day", is_share=False):
        (tmp_path / "s.csv").write_text(text.replace(" / ", "\n"), encoding="utf-8")
        calendar = Calendar(parse_date("start", "2020-01-01"), unit, "model")
        schedule, warnings = file_schedule(f"steps(file={tmp_path}/s.csv{settings})").read(calendar, is_share)
        return dict(zip(schedule.times, schedule.values, strict=True)), warnings

    return knots


def test_weeks_are_converted_and_a_capped_share_is_in_the_results_warnings(tmp_path):
    (tmp_path / "s.csv").write_text("week,value\n0,50\n2,104\n")
    model = jp.Model(
        lambda t, y, p: {"doses": jp.Inflow("V", p.coverage)},
        {"V": 0},
        {"coverage": jp.Parameter(0, domain="fraction")},
        time_unit="day",
    )
    with warns("share_capped", share=1.04):
        result = jp.simulate(model, set={"coverage": f"steps(file={tmp_path}/s.csv, scale=0.01)"}, until=20)
    assert result.states["V"].iloc[-1] == pytest.approx(14 * 0.5 + 6)
    assert len(result.warnings) == 1


@pytest.mark.parametrize(
    ("column", "unit", "time"),
    [
        ("week", "day", 14),
        ("Time (weeks)", "day", 14),
        ("time (semaines)", "day", 14),
        ("weeks since start date", "day", 14),
        ("months from day 0", "year", 1 / 6),
        ("day", "week", 2 / 7),
        ("month", "year", 1 / 6),
        ("year", "month", 24),
        ("week", "week", 2),
        ("time", "year", 2),
        ("day", "", 2),
    ],
)
def test_times_are_in_the_unit_of_their_column(read, column, unit, time):
    knots, warnings = read(f"{column},value / 0,1 / 2,3", unit=unit)
    assert list(knots) == pytest.approx([0, time]) and not warnings


@pytest.mark.parametrize(
    ("text", "unit", "code", "data"),
    [
        ("week,value / 0,1 / 2,3", "", "times_not_converted", {"unit": "week"}),
        ("time (hours),value / 0,1 / 2,3", "day", "times_without_unit", {}),
        ("quarter,value / 0,1 / 2,3", "day", "times_without_unit", {}),
        ("day,place,value / 0,Kano,1 / 2,Jigawa,3", "day", "schedule_rows_differ", {"columns": ["place"]}),
        ("day,population,value / 0,10,1 / 2,20,3", "day", "schedule_rows_differ", {"columns": ["population"]}),
        ("day,value / 0,1 / #1,2 / 2,3", "day", "rows_read_as_comments", {"rows": [3]}),
    ],
)
def test_what_is_not_used_is_named(read, text, unit, code, data):
    knots, warnings = read(text, unit=unit)
    assert knots == {0: 1, 2: 3}
    assert has(warnings, code, **data) and not any("--dates" in each.message for each in warnings)


@pytest.mark.parametrize(("text", "time"), [("day,value / 0,1 / 1, / 2,3", 1), ("day,value / 0,1 / 2,3 / 4,NA", 4)])
def test_a_missing_value_is_named(read, text, time):
    knots, warnings = read(text)
    assert knots == {0: 1, 2: 3} and has(warnings, "schedule_values_missing", missing=1)
    assert f"at {time}" in warnings[0].message


def test_a_column_may_state_the_unit(read):
    assert read("time,unit,value / 0,week,1 / 2,week,3") == ({0: 1, 14: 3}, [])


def test_a_knot_is_the_first_day_of_its_period(read):
    assert read("year,change / 2022,-0.5 / 2020,2 / 2019,") == ({0: 2, 731: -0.5}, [])
    assert has(read("year,change / 2020, / 2021,2")[1], "schedule_values_missing", missing=1)
    knots, warnings = read("date,value / 2020-01-31,1 / 2020-02-29,2 / 2020-03-31,3")
    assert knots == {0: 1, 31: 2, 60: 3} and has(warnings, "date_marks_assumed", date_marks="end")
    assert read("start,value / 2020-01-31,1 / 2020-02-29,2 / 2020-03-31,3") == ({30: 1, 59: 2, 90: 3}, [])


@pytest.mark.parametrize(
    "text",
    [
        WORLD_BANK,
        WORLD_BANK.replace('Indicators",', 'Indicators",,,,,,,'),  # saved again by a spreadsheet
        WORLD_BANK.replace('"Chad"', '"Nowhere","NOW","Immunization","SH.IMM","","","","",\n' * 99 + '"Chad"'),
    ],
    ids=["published", "padded", "sparse"],
)
def test_the_world_banks_layout(read, text):
    knots, warnings = read(text, ", Country Name=Congo, Dem. Rep., scale=0.01", is_share=True)
    assert knots == pytest.approx({-365: 0.73, 0: 0.7, 366: 0.65}) and not warnings
    knots, warnings = read(text, ", Country Code=TCD, scale=0.01", is_share=True)
    assert knots == pytest.approx({0: 0.52, 366: 0.58, 731: 1}) and has(warnings, "share_capped", share=1.04)
    assert "at 2022" in warnings[0].message
    with pytest.raises(jp.InputError, match="choose one, as with Country Name=Aruba"):
        read(text)


@pytest.mark.parametrize(
    "text", ["day,coverage / 0,85 / 9,104", "day,coverage / 0,0.5 / 9,3", "day,coverage (%) / 0,0.5 / 9,1.5"]
)
def test_percentages_are_never_capped_as_if_they_were_shares(read, text):
    with pytest.raises(jp.InputError, match="per cent, add scale=0.01"):
        read(text, is_share=True)


def test_only_a_share_is_capped(read):
    assert read("day,value / 0,0.5 / 9,1.04") == ({0: 0.5, 9: 1.04}, [])
    for text in ("day,value / 0,0.5 / 9,1.04", "day,value / 0,50% / 9,104%"):
        knots, warnings = read(text, is_share=True)
        assert knots == {0: 0.5, 9: 1} and has(warnings, "share_capped", share=1.04)


def test_our_world_in_datas_coverage(public_data):
    text = f"steps(file={public_data}/owid_pol3_1980-2024.csv, Entity=Nigeria, scale=0.01)"
    schedule, _ = file_schedule(text).read(Calendar(parse_date("start", "2021-01-01"), "day", "model"), True)
    assert np.interp(0, schedule.times, schedule.values) == pytest.approx(0.59)


def test_a_season_takes_keywords():
    assert parse_value("b", "seasonal(2, 0.5, period=365, peak=10)") == jp.seasonal(2, 0.5, 10, 365)


def test_a_sheet_of_a_text_file_gets_a_warning(tmp_path):
    (tmp_path / "s.csv").write_text("day,value\n0,1")
    assert has(read_table(tmp_path / "s.csv", "Chad").diagnostics, "unused_option", options=["sheet"])


def test_ends_that_leave_a_gap_are_named_in_a_warning(read):
    _, warnings = read("start_day,end_day,v / 0,10,0.01 / 30,35,0.02")
    assert has(warnings, "schedule_ends_unused", column="end_day")
    _, warnings = read("start,end,v / 2020-01-01,2020-01-10,1 / 2020-02-01,2020-02-05,2")
    assert has(warnings, "schedule_ends_unused", column="end")
    assert read("start,end,v / 2020-01-01,2020-01-31,1 / 2020-02-01,2020-02-29,2") == ({0: 1, 31: 2}, [])


def test_a_value_that_chooses_rows_may_be_in_quotes(read):
    knots, _ = read(WORLD_BANK, ', Country Name="Congo, Dem. Rep.", scale=0.01')
    assert list(knots.values()) == pytest.approx([0.73, 0.7, 0.65])


@pytest.mark.parametrize("column", ["units", "time_unit"])
def test_the_column_of_the_unit_has_several_names(read, column):
    assert read(f"time,{column},value / 0,weeks,1 / 2,weeks,3") == ({0: 1, 14: 3}, [])


def test_a_value_that_holds_until_a_time_starts_at_the_time_before(read):
    assert read("until_day,value / 30,1 / 60,3") == ({0: 1, 30: 3}, [])


def test_times_that_may_be_years_or_days_get_a_warning(read):
    assert has(read("time,value / 1825,1 / 2000,3")[1], "calendar_time_assumed", example="1825")
    assert read("day,value / 1825,1 / 2000,3")[0] == {1825: 1, 2000: 3}


def test_a_column_with_no_name_may_part_the_rows(read):
    assert has(read(",day,value / Kano,0,1 / Jigawa,10,3")[1], "schedule_rows_differ", columns=["column1"])
    assert read(",day,value / 0,0,1 / 1,10,3") == ({0: 1, 10: 3}, [])


def test_a_workbooks_percentages_need_no_scale(tmp_path):
    book = openpyxl.Workbook()
    for row in (["day", "coverage"], [0, 0.8], [9, 0.9]):
        book.active.append(row)
    book.save(tmp_path / "s.xlsx")
    schedule = file_schedule(f"steps(file={tmp_path}/s.xlsx, scale=0.01)")
    (warning,) = schedule.read(Calendar(None, "day", "model"), is_share=True)[1]
    assert has([warning], "percentages_scaled_twice", largest=0.9)
