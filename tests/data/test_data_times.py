"""A time means what its publisher meant: which end of the period, which calendar, which coding."""

import datetime

import numpy as np
import pandas as pd
import pytest
from case_files import MONTHS, counts, has, read, rows, spans, write

import jaxpolio as jp
from jaxpolio.results.base import data_of
from jaxpolio.tables.dates import MONDAY, SUNDAY, week_span

MMWR = "2023-01-01/2023-01-07 2023-01-08/2023-01-14"
ISO = "2023-01-02/2023-01-08 2023-01-09/2023-01-15"
QUARTERS = "2022-10-01/2022-12-31 2023-01-01/2023-03-31"
SUMMER = "1952-06-01/1952-06-30 1952-07-01/1952-07-31 1952-08-01/1952-08-31"


def table(header, times):
    return f"{header},cases | " + " | ".join(f"{time},{9 - place}" for place, time in enumerate(times.split(";")))


@pytest.mark.parametrize(
    "name",
    [
        *("weekendingdate", "WEEKENDING", "week_ending", "WeekEnd", "weekend", "Week Ending Date", "W/E", "enddate"),
        *("MMWR_WEEKENDDATE", "collectionweekending", "wkend", "period_end", "mmwr_week", "EDATE"),
    ],
)
def test_a_name_that_says_end_ends_the_week(tmp_path, name):
    periods = read(write(tmp_path, table(name, "2023-01-07;2023-01-14")))
    assert (spans(periods), periods.diagnostics) == (MMWR, [])


@pytest.mark.parametrize(
    ("header", "times", "expected"),
    [
        # CDC
        ("mmwr_year,mmwr_week", "2025,53;2026,1", "2025-12-28/2026-01-03 2026-01-04/2026-01-10"),
        ("MMWRyear,MMWRweek", "2023,1;2023,2", MMWR),
        ("Current MMWR Year,MMWR WEEK", "2023,1;2023,2", MMWR),
        ("mmwr_year,week", "2023,1;2023,2", MMWR),
        ("cdcweek", "202301;202302", MMWR),
        ("mmwr_week", "2023-W01;2023-W02", MMWR),
        ("MMWR_WEEKSTARTDATE", "2023-01-01;2023-01-08", MMWR),
        ("week_ending", "2023-04-01", "2023-03-26/2023-04-01"),
        ("epiweek,weekendingdate", "202301,2023-01-07;202302,2023-01-14", MMWR),
        # WHO and ECDC
        ("ISO_YEAR,ISO_WEEK", "2023,1;2023,2", ISO),
        ("ISO_WEEKSTARTDATE,ISO_YEAR,ISO_WEEK,ISOYW", "2023-01-02,2023,1,202301;2023-01-09,2023,2,202302", ISO),
        ("yearweek", "2023-W01;2023-W02", ISO),
        ("iso_week", "20231;20232", ISO),
        ("year,week", "2026,53;2027,1", "2026-12-28/2027-01-03 2027-01-04/2027-01-10"),
        ("date", "2023-01-02;2023-01-09", ISO),
        ("date", "2023-W01-1;2023-W02-1", ISO),
        # DHIS2
        ("periodid", "202211;202212;202301", MONTHS),
        ("pe", "202211;202212;202301", MONTHS),
        ("periodid,periodname,periodcode", "202211,November 2022,202211;202212,December 2022,202212", MONTHS[:43]),
        ("period,lastupdated", "202211,2023-03-01;202212,2023-03-04", MONTHS[:43]),
        ("pe", "20221105;20221106", "2022-11-05/2022-11-05 2022-11-06/2022-11-06"),
        ("pe", "2023W1;2023W2", ISO),
        ("pe", "2015SunW1;2015SunW2", "2015-01-04/2015-01-10 2015-01-11/2015-01-17"),
        ("pe", "2022WedW5", "2022-01-26/2022-02-01"),
        ("pe", "2022ThuW1", "2021-12-30/2022-01-05"),
        ("pe", "2022SatW1", "2022-01-01/2022-01-07"),
        ("pe", "2022BiW3;2022BiW4", "2022-01-31/2022-02-13 2022-02-14/2022-02-27"),
        ("pe", "2020BiW27;2021BiW1", "2020-12-28/2021-01-03 2021-01-04/2021-01-17"),
        ("pe", "2022Q4;2023Q1", QUARTERS),
        ("pe", "2022S1;2022S2", "2022-01-01/2022-06-30 2022-07-01/2022-12-31"),
        ("pe", "2022AprilS1;2022AprilS2", "2022-04-01/2022-09-30 2022-10-01/2023-03-31"),
        ("pe", "202201B;202202B", "2022-01-01/2022-02-28 2022-03-01/2022-04-30"),
        ("pe", "2021April;2022April", "2021-04-01/2022-03-31 2022-04-01/2023-03-31"),
        ("pe", "2022July", "2022-07-01/2023-06-30"),
        ("periodid", "2022Oct", "2022-10-01/2023-09-30"),
        ("period", "2022Nov;2022Dec;2023Jan", MONTHS),
        ("periodname", "October - December 2022;January - March 2023", QUARTERS),
        ("periodname", "April 2022 - March 2023", "2022-04-01/2023-03-31"),
        ("periodname", "Week 1 2023-01-01 - 2023-01-07;Week 2 - 2023-01-08 - 2023-01-14", MMWR),
        ("periodname", "W1 2023;W2 2023", ISO),
        # R
        ("time", "1952.4167;1952.5;1952.5833", SUMMER),
        ("year", "1952.42;1952.50;1952.58", SUMMER),
        ("month", "1952.42;1952.5;1952.58", SUMMER),
        ("t", "1952.458;1952.542;1952.625", SUMMER),
        ("Index", "1952.41666666667;1952.5;1952.58333333333", SUMMER),
        ("yearqtr", "2022.75;2023", QUARTERS),
        ("year", "2021.5;2022.5", "2021-01-01/2021-12-31 2022-01-01/2022-12-31"),
        ("decimal_date", "2023.00273972603;2023.02191780822", ISO),
        ("year,month,time", "1952,6,1952.4167;1952,7,1952.5;1952,8,1952.5833", SUMMER),
        ("week", "2023 W01;2023 W02", ISO),
        ("month", "2022 Nov;2022 Dec;2023 Jan", MONTHS),
        ("quarter", "2022 Q4;2023 Q1", QUARTERS),
        ("timestamp", "1672617600;1673222400", ISO),
        # pandas' text
        ("date", "2023-01-01/2023-01-07;2023-01-08/2023-01-14", MMWR),
        ("bin", '"(2022-12-31, 2023-01-07]";"(2023-01-07, 2023-01-14]"', MMWR),
        ("bin", '"[2023-01-01 00:00:00, 2023-01-08 00:00:00)";"[2023-01-08 00:00:00, 2023-01-15 00:00:00)"', MMWR),
        ("bin", '"(0, 7]";"(7, 10]"', "0.0/7.0 7.0/10.0"),
        ("date", "2023-01-02 00:00:00+09:00;2023-01-09 00:00:00+09:00", ISO),
        ("date", "1672617600000;1673222400000", ISO),
        # Others
        ("yearmonth", "2022.11;2022.12;2023.01", MONTHS),
        ("month", "2022.09;2022.1", "2022-09-01/2022-09-30 2022-10-01/2022-10-31"),
        ("month", "11.2022;12.2022;01.2023", MONTHS),
        ("month", "2022-11-15;2022-12-15;2023-01-15", MONTHS),
        ("month", "2022-11-01", MONTHS[:21]),
        ("semaine_iso", "2023-S01;2023-S02", ISO),
        ("date", "44928;44935.25", ISO),
        ("periodid", "2.02211E+05;2.02212E+05;202 301", MONTHS),
        ("time", '"1,952.4167";"1,952.5";"1,952.5833"', SUMMER),
        ("time", '"1952,4167";"1952,5";"1952,5833"', SUMMER),
    ],
)
def test_a_clear_time_is_read_in_silence(tmp_path, header, times, expected):
    periods = read(write(tmp_path, table(header, times)))
    assert (spans(periods), periods.diagnostics) == (expected, [])


@pytest.mark.parametrize(
    ("header", "times", "taken", "option", "value", "other"),
    [
        ("year,week", "2023,1;2023,2", ISO, "weeks", "mmwr", MMWR),
        ("epi_week", "2023-01;2023-02", ISO, "weeks", "mmwr", MMWR),
        ("year_week", "2023-01;2023-02", ISO, "weeks", "mmwr", MMWR),
        ("epiweek", "202301;202302", MMWR, "weeks", "iso", ISO),
        ("epiyear,epiweek", "2023,1;2023,2", MMWR, "weeks", "iso", ISO),
        ("ISO_YEAR,ISO_WEEK,MMWR_YEAR,MMWR_WEEK", "2023,1,2023,1;2023,2,2023,2", ISO, "weeks", "mmwr", MMWR),
        (
            "ISO_WEEKSTARTDATE,MMWR_WEEKSTARTDATE",
            "2023-01-02,2023-01-01;2023-01-09,2023-01-08",
            ISO,
            "weeks",
            "mmwr",
            MMWR,
        ),
        ("date", "2023-01-07;2023-01-14", "2023-01-07/2023-01-13 2023-01-14/2023-01-20", "date_marks", "end", MMWR),
        ("date", "2023-01-08;2023-01-15", "2023-01-08/2023-01-14 2023-01-15/2023-01-21", "date_marks", "end", ISO),
        ("date", "19359;19366", "1952-12-31/1953-01-06 1953-01-07/1953-01-13", "dates", "r", ISO),
        ("time", "44928;44935", "44921.0/44928.0 44928.0/44935.0", "dates", "excel", ISO),
        ("time", "2022.75;2023", QUARTERS, "dates", "plain", "2022.5/2022.75 2022.75/2023.0"),
        (
            "t",
            "2021;2022",
            "2020.0/2021.0 2021.0/2022.0",
            "dates",
            "years",
            "2021-01-01/2021-12-31 2022-01-01/2022-12-31",
        ),
    ],
)
def test_a_doubtful_time_names_the_option_for_the_other_reading(tmp_path, header, times, taken, option, value, other):
    path = write(tmp_path, table(header, times))
    first, second = read(path), read(path, **{option: value.upper()})
    assert spans(first) == taken
    assert f"--{option.replace('_', '-')} {value}" in first.diagnostics[0].message
    assert (spans(second), second.diagnostics) == (other, [])


@pytest.mark.parametrize(
    ("header", "times", "options", "expected", "code"),
    [
        ("year,week", "2025,53", {}, "2025-12-28/2026-01-03", "week_calendar_assumed"),
        ("code", "202211;202212", {"time": "code"}, MONTHS[:43], "months_assumed"),
        ("period", "202251;202252", {}, "2022-12-19/2022-12-25 2022-12-26/2023-01-01", "week_calendar_assumed"),
        ("time", "2023;2023.01923", {}, ISO, "week_calendar_assumed"),
        ("date", "2023-01-01T23:00:00Z", {}, "2023-01-01/2023-01-01", "utc_dates"),
        ("time", "2021001;2021002", {}, "2021000.0/2021001.0 2021001.0/2021002.0", "model_time_assumed"),
        ("pe", "2021Nov", {}, "2021-11-01/2022-10-31", "financial_year_assumed"),
    ],
)
def test_other_doubts_are_told(tmp_path, header, times, options, expected, code):
    with pytest.warns(jp.JaxpolioWarning) as caught:
        cases = jp.read_cases(write(tmp_path, table(header, times)), **options)
    assert spans(data_of(cases).series) == expected
    assert has([each.message.diagnostic for each in caught], code)


@pytest.mark.parametrize(
    ("header", "times", "options", "message"),
    [
        ("iso_year,iso_week", "2025,52;2025,53", {}, "row 3.*'2025 53'.*--weeks mmwr"),
        ("year,week", "2026,53", {"weeks": "cdc"}, "row 2.*--weeks iso"),
        ("year,week", "2023,53", {}, "row 2.*'2023 53'"),
        ("periodid", "202211;202212;202213", {}, "row 4.*202213"),
        ("pe", "202206B;202207B", {}, "row 3.*202207B"),
        ("year,week", "2023,1", {"weeks": "who"}, "'who'.*iso, mmwr, cdc"),
        ("day", "1;2", {"date_marks": "start"}, "plain times"),
    ],
)
def test_a_time_that_cannot_be_is_refused(tmp_path, header, times, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(write(tmp_path, table(header, times)), **options)


def test_weeks_agree_with_the_definitions_of_iso_and_the_cdc():
    for day in pd.date_range("1990-01-01", "2040-01-01", freq="W-WED").date:
        assert week_span(*day.isocalendar()[:2], MONDAY).first == day - datetime.timedelta(2)
        # An MMWR week belongs to the year that has four of its days, and so its Wednesday.
        number = (day.timetuple().tm_yday - 1) // 7 + 1
        assert week_span(day.year, number, SUNDAY).first == day - datetime.timedelta(3)


@pytest.mark.parametrize(("frequency", "digits"), [("D", 4), ("7D", 4), ("7D", 12), ("MS", 5)])
def test_decimal_dates_give_back_their_days(frequency, digits):
    days = pd.date_range("1951-01-01", periods=800, freq=frequency)
    years = np.round(days.year + (days.day_of_year - 1) / (365 + days.is_leap_year), digits)
    assert read({"time": years, "cases": 1}).table().start.tolist() == list(days.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("header", "times", "limit", "expected"),
    [
        ("mmwr_year,mmwr_week", "2023,1;2023,2;2023,3", "2023-W02", MMWR[22:]),
        ("iso_year,iso_week", "2023,1;2023,2;2023,3", "2023-W02", ISO[22:]),
        ("epiweek", "202301;202302;202303", 202302, MMWR[22:]),
        ("weekendingdate", "2023-01-07;2023-01-14;2023-01-21", "2023-W02", MMWR[22:]),
        ("start,end", "2023-01-01,2023-01-07;2023-01-08,2023-01-14;2023-01-15,2023-01-21", "2023W2", MMWR[22:]),
        ("pe", "2022WedW4;2022WedW5;2022WedW6", "2022-W05", "2022-01-26/2022-02-01"),
        ("pe", "2021April;2022April;2023April", "2022April", "2022-04-01/2023-03-31"),
        ("time", "1953;1953.0833;1953.1667", 1953.0833, "1953-02-01/1953-02-28"),
    ],
)
def test_limits_follow_the_files_own_calendar_and_coding(tmp_path, header, times, limit, expected):
    assert spans(read(write(tmp_path, table(header, times)), from_=limit, to=limit)) == expected


def test_limits_in_a_daily_file_follow_the_option():
    daily = {"date": pd.date_range("2022-12-25", periods=30), "cases": 1}
    assert rows(read(daily, from_="2023-W01", weeks="MMWR"))[0][0] == "2023-01-01"
    assert rows(read(daily, from_="2023-W01"))[0][0] == "2023-01-02"


def test_the_command_and_a_study_take_the_calendar(cli, tmp_path):
    write(tmp_path, "year,week,cases | 2023,1,2 | 2023,2,9 | 2023,3,20 | 2023,4,12")
    assert cli("data cases.csv --weeks MMWR --json").json["periods"][0]["start"] == "2023-01-01"
    study = 'model = "outbreak" | file = "cases.csv" | weeks = "cdc" | from = "2023-W02" | free = ["I"] | starts = 1'
    write(tmp_path, study, "study.toml")
    fit = cli("fit study.toml --likelihood poisson --json").json
    assert fit["periods"][0]["start"] == fit["study"]["start"] == "2023-01-08"
    assert (fit["study"]["weeks"], fit["study"]["from"]) == ("cdc", "2023-W02")


WEEKS_APART = "2023-01-01/2023-01-07 2023-01-08/2023-01-14 2023-01-15/2023-01-21"
FIRST_HALF = "2021-01-01/2021-03-31 2021-04-01/2021-06-30"


@pytest.mark.parametrize(
    ("header", "times", "first", "expected"),
    [
        ("month", "2023-01-01;2023-05-01", "2023-01-01/2023-01-31", [9, None, None, None, 8]),
        ("quarter", "2023-01-01;2023-07-01", "2023-01-01/2023-03-31", [9, None, 8]),
        ("year_end", "2020-12-31;2022-12-31", "2020-01-01/2020-12-31", [9, None, 8]),
        ("week_ending", "2023-01-07;2023-01-21;2023-02-04", MMWR[:21], [9, None, 8, None, 7]),
    ],
)
def test_sparse_rows_keep_the_length_that_the_name_gives(tmp_path, header, times, first, expected):
    periods = read(write(tmp_path, table(header, times)))
    assert (spans(periods).split()[0], counts(periods)) == (first, expected)


def test_a_week_53_may_decide_the_calendar():
    periods = read({"year": [2025], "week": [53], "cases": 1})
    assert has(periods.diagnostics, "week_calendar_assumed", weeks="mmwr")


def test_model_times_that_resemble_codes_say_so():
    assert "codes" in read({"time": [2021001, 2021002], "cases": 1}).diagnostics[0].message


def test_a_guessed_length_gets_a_warning(tmp_path):
    periods = read({"week_ending": pd.date_range("2023-01-14", periods=6, freq="14D"), "cases": 1})
    assert spans(periods).startswith("2023-01-01/2023-01-14")
    assert has(periods.diagnostics, "period_length_assumed", length=2, unit="week")
    path = write(tmp_path, "district,date,cases | A,2023-01-02,1 | A,2023-01-09,1 | A,2023-01-16,1 | B,2023-01-09,2")
    assert has(read(path, where={"district": "B"}).diagnostics, "period_length_assumed", length=1, unit="day")


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        (table("period", "202301;202302;202303"), {"weeks": "mmwr"}, WEEKS_APART),
        (table("period", "2023-01;2023-02;2023-03"), {"weeks": "mmwr"}, WEEKS_APART),
        ("state,202301,202302,202303 | Ohio,1,2,3", {"weeks": "mmwr"}, WEEKS_APART),
        (table("month", "202211;202212;202301"), {"weeks": "mmwr"}, MONTHS),
        (table("date", "44928;44929"), {"weeks": "mmwr"}, "2023-01-02/2023-01-02 2023-01-03/2023-01-03"),
        (table("time", "1952.42;1952.50;1952.58"), {"weeks": "mmwr"}, SUMMER),
        (table("quarter", "2022-4;2023-1"), {}, QUARTERS),
        (table("quarter", "202204;202301"), {}, QUARTERS),
        (table("quarter", "2022.4;2023.1"), {}, QUARTERS),
        (table("quarter", "2021.1;2021.2;2021.3;2021.4"), {"to": "2021.2"}, FIRST_HALF),
        (table("quarter", "2022-10;2023-01"), {}, QUARTERS),
        (table("quarter_ending", "Mar 2021;Jun 2021;Sep 2021"), {}, f"{FIRST_HALF} 2021-07-01/2021-09-30"),
        (table("year_ending", "Jun 2021;Jun 2022"), {}, "2020-07-01/2021-06-30 2021-07-01/2022-06-30"),
        (table("time", "1952.5;1952.5833;1952.6667"), {"date_marks": "end"}, SUMMER),
        (table("year", "2023;2023.25"), {"date_marks": "end"}, QUARTERS),
        (table("week_ending_total", "2023-01-07;2023-01-14"), {}, MMWR),
        (table("date", "13/04/2023;01/05/2023;02/05/2023"), {"from_": "02/05/2023"}, "2023-05-02/2023-05-02"),
        (table("year,month,iso_week", "2023,1,1;2023,1,2"), {}, ISO),
        ("year,cases,SE | 2021,4,1 | 2022,9,2", {}, "2021-01-01/2021-12-31 2022-01-01/2022-12-31"),
    ],
)
def test_a_name_or_an_option_settles_a_code(tmp_path, text, options, expected):
    periods = read(write(tmp_path, text), **options)
    others = [each for each in periods.diagnostics if not has([each], "unused_option", options=["weeks"])]
    assert (spans(periods), others) == (expected, [])


@pytest.mark.parametrize(
    ("header", "times", "first", "code"),
    [
        *((name, "202301;202302", ISO, "week_calendar_assumed") for name in ("EW", "KW", "SE")),
        ("period", ";".join(map(str, range(202301, 202314))), ISO, "week_calendar_assumed"),
        ("month", "2211;2212;2301", MONTHS, "calendar_time_assumed"),
        ("iso_week", "2301;2302", ISO, "calendar_time_assumed"),
        ("time", "1944;1944.03846;1944.07692", "1944-01-01/1944-01-14 1944-01-15/1944-01-28", "decimal_years_inexact"),
        ("quarter", "Feb 2021;May 2021", FIRST_HALF, "date_marks_assumed"),
    ],
)
def test_a_likely_code_is_read_with_a_warning(header, times, first, code):
    periods = read({header: times.split(";"), "cases": 1})
    assert spans(periods).startswith(first)
    assert periods.diagnostics[0].code == code


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (table("year", "2009-10;2010-11;2011-12"), {}, "row 2.*runs into the next"),
        (table("season", "2019-20;2020-21"), {}, "row 2.*runs into the next"),
        (table("period", "202311;202312;202313"), {}, "row 4.*--weeks"),
        (table("year,month,week", "2023,3,1;2023,3,2"), {}, "row 2.*not in month 3"),
        (table("date", "2023-05-01;2023-05-02"), {"from_": "02/05/2023"}, "--dates"),
        (table("date", "01/01/2022;01/01/2023"), {"from_": "02/05/2022"}, "--dates"),
        (table("date", "2023-01-02;2023-01-02;2023-01-09;2023-01-16"), {"from_": "2023-01-04"}, "row 3.*repeats"),
        ("date,n | 2023-01-02,-1 | 2023-01-09,2 | 2023-01-16,2", {"from_": "2023-01-04"}, "row 2.*negative"),
        (
            "date,total | 2022-03-06,10 | 2022-03-13,30 | 2022-03-20,20",
            {"cumulative": True, "to": "2022-03-16"},
            "row 4.*falls",
        ),
        (
            "date,total | 2022-03-01,10 | 2022-03-02,30 | 2022-03-03,NA | 2022-03-13,20",
            {"cumulative": True, "to": "2022-03-03"},
            "row 5.*falls",
        ),
    ],
)
def test_an_unclear_time_or_a_fault_in_a_kept_period_is_refused(tmp_path, text, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(write(tmp_path, text), **options)


def test_a_calendars_first_weekday_starts_the_week_of_a_total(tmp_path):
    periods = read(write(tmp_path, "iso_week,total | 2022-01-03,1 | 2022-01-10,5 | 2022-01-17,9"), cumulative=True)
    assert (rows(periods)[1], periods.diagnostics) == (("2022-01-10", "2022-01-16", 4), [])


def test_months_that_start_and_end_a_quarter_are_not_widened(tmp_path):
    path = write(tmp_path, table("quarter_start,quarter_end", "Jan 2021,Mar 2021;Apr 2021,Jun 2021"))
    assert spans(read(path, date_marks="end")) == FIRST_HALF


@pytest.mark.parametrize("first", [1, 20])
@pytest.mark.parametrize("code", ["2023-{:02}", "2023{:02}"])
def test_a_wide_table_keeps_its_weeks_past_12(code, first, tmp_path):
    weeks = range(first, first + 20)
    text = f"state,{','.join(map(code.format, weeks))} | Kano,{','.join(map(str, weeks))}"
    periods = read(write(tmp_path, text), weeks="iso")
    assert counts(periods) == list(weeks)
    assert spans(periods).startswith(str(datetime.date.fromisocalendar(2023, first, 1)))


@pytest.mark.parametrize(("name", "doubted"), [("biweek", True), ("period", True), ("week", False), ("time", False)])
def test_numbers_under_a_name_with_no_unit_are_doubted(name, doubted):
    """Biweeks that are taken for days give an R0 of 39 in place of 1.8."""
    columns = {name: [1, 2, 3], "cases": [2, 7, 4]}
    assert has(read(columns, time=name).diagnostics, "times_without_unit") == doubted
    assert not read(columns, time=name, dates="plain").diagnostics
