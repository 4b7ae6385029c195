"""Short years, half-months, the file that `data` itself writes, and options that have nothing to act on."""

import pandas as pd
import pytest
from case_files import has, read, rows, spans, write
from helpers import codes_of

import jaxpolio as jp

HALF_MONTHS = "2024-01-16/2024-01-31 2024-02-01/2024-02-15 2024-02-16/2024-02-29"


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ("year,week,n | 22,52,1 | 23,1,2", "year,week,n | 2022,52,1 | 2023,1,2"),
        ("yr,month,n | 99,12,1 | 00,1,2", "yr,month,n | 1999,12,1 | 2000,1,2"),
        ("year,month,n | 9,12,1 | 10,1,2", "year,month,n | 2009,12,1 | 2010,1,2"),
        ("year,month,n | 49,12,1 | 50,1,2", "year,month,n | 1949,12,1 | 1950,1,2"),
        ("year,quarter,n | '22,4,1 | '23,1,2", "year,quarter,n | 2022,4,1 | 2023,1,2"),
        ("year,month,day,n | 23,1,2,1 | 23,1,3,2", "date,n | 2023-01-02,1 | 2023-01-03,2"),
        ("year,Jan,Feb | 22,1,2 | 23,3,4", "year,Jan,Feb | 2022,1,2 | 2023,3,4"),
        ("week,n | 22-W52,1 | 23W01,2", "week,n | 2022-W52,1 | 2023-W01,2"),
        ("quarter,n | Q4 22,1 | 23Q1,2", "quarter,n | 2022-Q4,1 | 2023-Q1,2"),
    ],
)
def test_a_year_may_have_two_digits(tmp_path, short, full):
    assert rows(read(write(tmp_path, short))) == rows(read(write(tmp_path, full)))


def test_short_years_can_be_named_and_say_their_century(tmp_path):
    path = write(tmp_path, "year,week,cases | 22,52,1 | 23,1,2")
    periods = read(path, time="year,week", weeks="mmwr", from_="2023-W01")
    assert spans(periods) == "2023-01-01/2023-01-07"
    assert codes_of(periods) == ["century_assumed"]
    assert has(periods.diagnostics, "century_assumed", column="year", example="22", taken_as=2022)
    assert has(read(write(tmp_path, "year,cases | 21,1 | 22,2")).diagnostics, "model_time_assumed", example="21")


@pytest.mark.parametrize(
    "text",
    [
        "date | 2024-01-16 | 2024-02-01 | 2024-02-16",
        "date | 2024-01-31 | 2024-02-15 | 2024-02-29",
        "period | 16-31 Jan 2024 | 1–15 February 2024 | 16th to 29th Feb 2024",
        'period | Jan 16-31 2024 | "Feb 1-15, 2024" | 16 Feb - 29 Feb 2024',
        "period | 2024-01-16/31 | 01/02/2024 - 15/02/2024 | 16 Feb 2024 to 29 Feb 2024",
        "period | 2024-01-H2 | H1 Feb 2024 | 2nd half of February 2024",
        "year,month,half | 2024,1,2 | 2024,2,1 | 2024,2,2",
        "month,half | 2024-01,second | 2024-02,first | 2024-02,second",
        "year,half_month | 2024,2 | 2024,3 | 2024,4",
        "year | 2024.0417 | 2024.0833 | 2024.125",
    ],
)
def test_half_months_are_read_and_go_on(tmp_path, text):
    header, *times = text.split(" | ")
    periods = read(write(tmp_path, " | ".join([f"{header},cases", *(f"{time},3" for time in times)])))
    assert spans(periods.continued(2)) == f"{HALF_MONTHS} 2024-03-01/2024-03-15 2024-03-16/2024-03-31"
    assert not periods.diagnostics


def test_a_half_month_with_no_row_is_missing(tmp_path):
    path = write(tmp_path, "date,cases | 2024-01-01,1 | 2024-01-16,2 | 2024-02-16,4")
    assert rows(read(path))[2:] == [("2024-02-01", "2024-02-15", None), ("2024-02-16", "2024-02-29", 4)]


def test_halves_may_be_those_of_a_year(tmp_path):
    path = write(tmp_path, "year,half,cases | 2023,H2,1 | 2024,H1,2")
    assert spans(read(path)) == spans(read(path, time="year,half")) == "2023-07-01/2023-12-31 2024-01-01/2024-06-30"
    months = write(tmp_path, "year,half,month,cases | 2023,1,6,1 | 2023,2,7,2")
    assert spans(read(months)) == "2023-06-01/2023-06-30 2023-07-01/2023-07-31"


@pytest.mark.filterwarnings("ignore::jaxpolio.JaxpolioWarning")
@pytest.mark.parametrize(
    ("table", "options"),
    [
        ({"day": [0, 1, 2], "cases": [3, None, 1]}, {}),
        ({"day": [0], "cases": [3]}, {}),
        ({"week": [1, 2, 4], "cases": [3, 2, 1]}, {}),
        ({"time": [0.5, 1.125, 4], "cases": [2.125, 2, 1]}, {"decimal": "."}),
        ({"day": [0, 1, 2, 5], "total": [1, 2, 4, 9]}, {"cumulative": True}),
        ({"day": [1900, 1901], "cases": [3, 2]}, {}),
        ({"day": [44000, 44007], "cases": [3, 2]}, {}),
        ({"date": ["2023-01-01", "2023-01-03", "2023-01-04"], "cases": [3, 2, 1]}, {}),
        ({"date": ["2023-01-01", "2023-01-04", "2023-01-09"], "cases": [3, 2, 1]}, {}),
        ({"week": ["2023-W01", "2023-W03"], "cases": [3, 2]}, {}),
        ({"year": [2020, 2021], "cases": [3, 2]}, {}),
        ({"month": ["2023-04", "2023-05"]}, {"count": "rows", "from_": "2023-04-30", "to": "2023-05-01"}),
    ],
)
def test_the_file_that_data_writes_gives_the_same_periods(tmp_path, table, options):
    before = jp.read_cases(table, **options, out=tmp_path / "periods.csv")
    after = jp.read_cases(tmp_path / "periods.csv")
    pd.testing.assert_frame_equal(after.periods, before.periods)
    assert (after.to_dict()["unit"], after.warnings) == (before.to_dict()["unit"], [])


def test_plain_starts_and_ends_need_a_unit_and_must_meet(tmp_path):
    unitless = read(write(tmp_path, "start,end,count | 0,7,1 | 7,14,2"), from_=14)
    assert (rows(unitless), unitless.unit) == ([(7, 14, 2)], None)
    assert has(unitless.diagnostics, "times_without_unit", columns=["start", "end"])
    assert read(write(tmp_path, "start_week,end_week,count | 0,2,1 | 2,4,2")).unit == "week"
    with pytest.raises(jp.InputError, match="row 3.*from 8 to 14"):
        read(write(tmp_path, "start_day,end_day,count | 1,7,1 | 8,14,2"))


@pytest.mark.parametrize(
    ("text", "option", "is_used"),
    [
        ("month,cases | 2023-01,1", {"weeks": "iso"}, False),
        ("week,cases | 1,1 | 2,2", {"weeks": "mmwr"}, False),
        ("week_start,cases | 2023-01-04,1 | 2023-01-11,2", {"weeks": "iso"}, False),
        ("date,cases | 2023-01-07,1 | 2023-01-14,2", {"weeks": "mmwr"}, True),
        ("month,cases | 2023-01,1", {"date_marks": "end"}, False),
        ("start,end,cases | 2023-01-01,2023-01-07,1", {"date_marks": "end"}, False),
        ("quarter,cases | Mar 2023,1 | Jun 2023,2", {"date_marks": "end"}, True),
        ("day,cases | 1,1 | 2,2", {"date_marks": "end"}, True),
        ("month,cases | 2023-01,1", {"dates": "day-first"}, False),
        ("month,cases | 2023-01,1", {"dates": "excel"}, False),
        ("month,cases | 2023-01,1", {"dates": "plain"}, False),
        ("day,cases | 1,1 | 2,2", {"dates": "years"}, False),
        ("date,cases | 30/01/2023,1 | 31/01/2023,2", {"dates": "day-first"}, True),
        ("date,cases | 19000,1 | 19001,2", {"dates": "r"}, True),
        ("onset | 2023-01-01 | 2023-01-01", {"decimal": ","}, False),
    ],
)
def test_an_option_is_used_or_named_in_a_warning(tmp_path, text, option, is_used):
    unused = [each.data for each in read(write(tmp_path, text), **option).diagnostics if each.code == "unused_option"]
    assert unused == [{"options": list(option)}] * (not is_used)


def test_the_options_of_a_file_are_not_for_a_table_in_memory():
    warnings = read({"month": ["2023-01"], "cases": [1]}, sheet="AFP", encoding="cp1251").diagnostics
    assert [(each.code, *each.data["options"]) for each in warnings] == [
        ("unused_option", "sheet"),
        ("unused_option", "encoding"),
    ]


@pytest.mark.parametrize("time", ["year,month,place", "first,place,last"])
def test_no_column_of_the_time_is_passed_over(tmp_path, time):
    path = write(tmp_path, "year,month,place,first,last,cases | 2023,1,A,2023-01-01,2023-01-31,4")
    with pytest.raises(jp.InputError, match="--time names the columns"):
        read(path, time=time)
