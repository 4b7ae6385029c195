import datetime
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from case_files import has, read_groups

import jaxpolio as jp

MONTHS = [("2021-01-01", "2021-01-31", 3), ("2021-02-01", "2021-02-28", 1250), ("2021-03-01", "2021-03-31", 7)]
WEEKS = [("2020-12-28", "2021-01-03", 3), ("2021-01-04", "2021-01-10", 1250), ("2021-01-11", "2021-01-17", 7)]
YEARS = [("2019-01-01", "2019-12-31", 3), ("2020-01-01", "2020-12-31", 1250), ("2021-01-01", "2021-12-31", 7)]


def rows(periods):
    return [(a, b, None if np.isnan(count) else count) for a, b, count in periods.table().itertuples(index=False)]


@pytest.fixture
def file(tmp_path):
    """Writes a file whose lines are parted by ' | '."""

    def write(text, encoding="utf-8"):
        (tmp_path / "cases.csv").write_text(text.replace(" | ", "\n") + "\n", encoding=encoding)
        return tmp_path / "cases.csv"

    return write


@pytest.fixture
def read(file):
    return lambda text, **options: read_groups(file(text), **options)[""]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("month,cases | 2021-03,7 | 2021-01,3 | 2021-02,1250", MONTHS),
        ('date,cases,deaths | 2021-01-01,3,0 | 2021-02-01,"1,250",1 | 2021-03-01,7,0 | Total,1260,1', MONTHS),
        ("date;n | 31.01.2021;3 | 28.02.2021;1 250 | 31.03.2021;7", MONTHS),
        ("Polio in 2021 |  | # provisional | Month\tCases | Jan-21\t3 | Feb-21\t1250 | Mar-21\t7 | Source: us", MONTHS),
        ('"year" "month" "cases" | "1" 2021 1 3 | "2" 2021 2 1250 | "3" 2021 3 7', MONTHS),
        ("year,month,cases | 2021,January,3 | 2021,February,1250 | 2021,March,7", MONTHS),
        ("year,Jan,Feb,Mar,Total | 2021,3,1250,7,1260", MONTHS),
        ("place,2021-01,2021-02,2021-03 | Chad,3,1250,7 | Total,3,1250,7", MONTHS),
        ("month,cases | 202101,3 | 202102,1250 | 202103,7", MONTHS),
        ("month,cases | 2021-01,3 | 2021-02,1.250E+03 | 2021-03,7", MONTHS),
        ("date,cases | 44197,3 | 44228,1250 | 44256,7", MONTHS),
        ("2021-01,3 | 2021-02,1250 | 2021-03,7", MONTHS),
        ("start,end,n | 2021-01-01,2021-02-01,3 | 2021-02-01,2021-03-01,1250 | 2021-03-01,2021-04-01,7", MONTHS),
        ("week,cases | 2020-W53,3 | 2021-W01,1250 | 2021-W02,7", WEEKS),
        ("week,cases | 202053,3 | 202101,1250 | 202102,7", WEEKS),
        ("epi_week,cases | 2020-53,3 | 2021-01,1250 | 2021-02,7", WEEKS),
        ("year,week,cases | 2020,53,3 | 2021,1,1250 | 2021,2,7", WEEKS),
        ("date,cases | 12/28/2020,3 | 1/4/2021,1250 | 1/11/2021,7", WEEKS),
        ("WeekEnding,cases | 2021-01-03,3 | 2021-01-10,1250 | 2021-01-17,7", WEEKS),
        ("Année,cas | 2019,3 | 2020,1250 | 2021,7", YEARS),
        ("year,cases per year | 2019,3 | 2020,1250 | 2021,7", YEARS),
        (",2021,2020,2019,source | Chad,7,1250,3,WHO", YEARS),
        ("country,X2019,X2020,X2021 | Chad,3,1250,7", YEARS),
        ("year,cases | 2019,2001 | 2020,2002", [(*YEARS[0][:2], 2001), (*YEARS[1][:2], 2002)]),
        ("day,cases | 7,1 | 14,2.5 | 28,3", [(0, 7, 1), (7, 14, 2.5), (14, 21, None), (21, 28, 3)]),
        ("time,cases | 10,1 | 11,2", [(9, 10, 1), (10, 11, 2)]),
        ("t,cases | 2,1 | 5,2 | 10,3", [(0, 2, 1), (2, 5, 2), (5, 10, 3)]),
        ("t,cases | 0.1,1 | 0.2,2 | 0.3,3", [(0, 0.1, 1), (0.1, 0.2, 2), (0.2, 0.3, 3)]),
        ("week,daily_new | 1,4 | 2,5", [(0, 1, 4), (1, 2, 5)]),
        ("date,onset | 2021-01-01,3 | 2021-02-01,1250 | 2021-03-01,7", MONTHS),
        ("n,month,cases | (id),-,(people) | #DIV/0!,2021-01,3 | 2,2021-02,1250 | 3,2021-03,7", MONTHS),
        ("Place,Cases,, | country,2019,2020,2021 | Chad,3,1250,7", YEARS),
    ],
)
def test_every_shape_and_spelling_gives_the_same_periods(read, text, expected):
    assert rows(read(text)) == expected


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_the_encoding_does_not_matter(file, encoding):
    path = file("pays,mois,cas | Côte,2021-01,3 | Mali,2021-01,4", encoding)
    assert rows(read_groups(path, where={"Pays": "côte"})[""]) == MONTHS[:1]


def test_workbooks_and_data_frames_read_like_files(tmp_path):
    days, book = [datetime.datetime(2021, month, 1) for month in (1, 2, 3)], openpyxl.Workbook()
    for row in [("date", "cases"), *zip(days, (3, 1250, 7), strict=True)]:
        book.active.append(row)
    book.save(tmp_path / "cases.xlsx")
    counts = {"cases": [3.0, 1250.0, 7.0]}
    for source in (tmp_path / "cases.xlsx", counts | {"date": days}, pd.DataFrame(counts, index=days)):
        assert rows(read_groups(source)[""]) == MONTHS
    weekly = pd.DataFrame(counts, index=pd.period_range("2020-12-28", periods=3, freq="W"))
    assert rows(read_groups(weekly)[""]) == WEEKS


def test_a_missing_count_or_period_is_never_zero(read):
    periods = read("month,cases | 2021-01,3 | 2021-02,NA | 2021-04,0")
    np.testing.assert_array_equal(periods.counts, [3, np.nan, np.nan, 0])
    assert (periods.starts.tolist(), periods.ends[-1], periods.unit) == ([0, 31, 59, 90], 120, "day")
    assert has(periods.diagnostics, "periods_without_rows", absent=1, periods=4)
    weekly = read("date,cases | 2021-01-04,1 | 2021-01-11,2 | 2021-01-25,3 | 2021-02-08,4")
    np.testing.assert_array_equal(weekly.counts, [1, 2, np.nan, 3, np.nan, 4])


def test_uneven_dates_get_a_warning(read):
    periods = read("date,cases | 2021-01-04,3 | 2021-01-11,1 | 2021-01-21,2")
    assert periods.starts.tolist() == [0, 7, 17]
    assert has(periods.diagnostics, "uneven_times")


def test_a_line_list_is_counted_with_true_zeros(read):
    text = "id,age,onset | 1,2,2021-01-04 | 2,3,2021-01-02 | 3,1,2021-01-04 | 4,1,"
    periods = read(text)
    assert periods.counts.tolist() == [1, 0, 2]
    assert has(periods.diagnostics, "line_list_assumed")
    assert has(periods.diagnostics, "cases_without_time", cases=1)
    # The rows are named only in the message.
    assert "row 5" in periods.diagnostics[1].message
    assert "row 2" in read("name,onset | a,NA | b,2021-01-04 | c,2021-01-04").diagnostics[1].message
    assert read("month,doses | 2021-01,2 | 2021-03,0 | 2021-03,1", count="rows").counts.tolist() == [1, 0, 2]


def test_running_totals_are_differenced_before_they_are_cut(read):
    text = "year,cases | 2018,374 | 2019,429 | 2020,483 | 2021,630"
    np.testing.assert_array_equal(read(text, cumulative=True).counts, [np.nan, 55, 54, 147])
    later = read(text, cumulative=True, from_=2019, to="2020")
    assert (later.counts.tolist(), later.starts[0], later.first_day) == ([55, 54], 0, datetime.date(2019, 1, 1))


@pytest.mark.parametrize(("counts", "hinted"), [(range(10), True), ([0] * 9 + [1], False), ([1, 2, 3], False)])
def test_a_long_series_that_never_falls_gets_a_hint(counts, hinted):
    periods = read_groups({"day": range(1, len(counts) + 1), "cases": counts})[""]
    assert has(periods.diagnostics, "counts_may_be_cumulative") == hinted


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("c,year,cases | A,2020,1 | B,2020,2", {}, "row 3.*'2020' repeats row 2.*--where c=A"),
        (",2020,2021 | A,1,2 | B,3,4", {}, "--where column1=A"),
        ("c,year,cases | Nigeria,2020,1", {"where": {"c": "Nigera"}}, "Did you mean 'Nigeria'"),
        ("period,cases | 2021,3 | 2021-02,1", {}, "row 3.*overlaps"),
        ("date,cases | 01/02/2021,1 | 01/03/2021,2", {}, "row 2.*01/02/2021.*--dates"),
        ("date,cases | 13/02/2021,1 | 02/14/2021,2", {}, "row 3.*02/14/2021"),
        ("date,cases | 2021-02-27,1 | 2021-02-28,1 | 2021-02-30,2", {}, "row 4.*2021-02-30"),
        ("date,cases | Jan 22,1 | Jan 23,2", {}, "year in full"),
        ("year,cases | 2019,1 | 2020,1 | 202,2", {}, "row 4.*202"),
        ("year,month,cases | 2020,12,1 | ,1,2", {}, "row 3.*no time"),
        ("year,cases | 2020,1 | 2021,-2", {}, "row 3.*-2 is negative"),
        ("year,cases | 2020,1 | 2021,<5", {}, "row 3.*'<5' is not a number"),
        ("year,cases | 2020,5 | 2021,NA | 2022,4", {"cumulative": True}, "row 4.*falls from 5 to 4"),
        ("year,cases,wild_cases | 2020,5,1", {}, "cases, wild_cases.*--count"),
        ("onset,notified | 2021-01-01,2021-01-05", {}, "onset, notified.*--time"),
        ("year,cases | 2020,5", {"from_": 2021}, "No period.*2020-01-01 to 2020-12-31"),
        ("month | 2021-01 | 2021-02 | 2021-03", {}, "no counts.*--count rows"),
        ("week,cases | 51,1 | 52,2 | 1,0 | 2,5", {}, "row 4.*column of years"),
        ("month,2020,2021 | Dec,1,2 | Jan,3,4", {}, "run into a new year"),
        (",2020,, | c,Nov,Dec,Jan | A,1,2,3", {}, "run into a new year"),
        ("day,2020,2021 | 1,1,2 | 2,3,4", {}, "days down and years across"),
        ("id,onset | #1,2023-05-01 | #2,2023-05-03", {}, "no # before it"),
        ("c,year,cases | A,2020,1 | ,2021,2 | B,2020,9 | ,2021,4", {"by": "c"}, "Neither has a c.*repeat that label"),
        ("day,cases | 1,5 | 2,5 | 1e9,1", {}, "limit of 100,000"),
    ],
)
def test_what_cannot_be_read_safely_is_refused_with_a_remedy(read, text, options, message):
    with pytest.raises(jp.InputError, match=message):
        read(text, **options)


PIVOT = (
    "country,month,cases | A,2021-01,1 | ,2021-02,2 | ,2021-03,3 | ,Total,6 | B,2021-01,9 | ,2021-04,4 | C,2021-01,5"
)


def test_rows_with_no_label_under_the_chosen_one_are_told_of(read, file):
    chosen = read(PIVOT, where={"country": "A"})
    assert chosen.counts.tolist() == [1]
    assert has(chosen.diagnostics, "rows_without_label", label_column="country", left_out=True)
    assert "rows 3, 4:" in chosen.diagnostics[0].message
    assert not read(PIVOT, where={"country": "C"}).diagnostics
    assert not read(PIVOT, where={"country": "A", "month": "2021-01"}).diagnostics
    grouped = read_groups(file(PIVOT), by="country")["A"].diagnostics
    assert has(grouped, "rows_without_label", label_column="country", left_out=False)
    assert "rows 3, 4, 7:" in grouped[0].message


def test_a_comment_that_looks_like_data_is_told_of(read):
    periods = read("id,onset | #1,2023-05-01 | 2,2023-05-03 | #3,2023-05-03", count="rows")
    assert periods.counts.tolist() == [1]
    assert has(periods.diagnostics, "rows_read_as_comments", rows=[2, 4])
    assert not read("# Polio | # made,2021-05-01 | year,cases | 2019,1 | # 2020 is provisional | 2020,4").diagnostics


@pytest.mark.parametrize(
    "text",
    [
        "month,2022,2023 | Jan,1,2 | Feb,3,4",
        ",2022,2023 | Jan,1,2 | Feb,3,4",
        "month,2022,2023,Total | 1,1,2,3 | 2,3,4,7 | Total,4,6,10",
        "c,2022,,2023, | ,Jan,Feb,Jan,Feb | A,1,3,2,4",
        ",2022,,2022 Total,2023, | c,Jan,Feb,,Jan,Feb | A,1,3,4,2,4",
    ],
)
def test_years_across_are_divided_by_their_months(read, text):
    known = [(start, end[5:], count) for start, end, count in rows(read(text)) if count]
    assert known == [
        ("2022-01-01", "01-31", 1),
        ("2022-02-01", "02-28", 3),
        ("2023-01-01", "01-31", 2),
        ("2023-02-01", "02-28", 4),
    ]


def test_only_times_divide_the_years_across(read):
    january = read("month,2022,2023 | Jan,1,2 | Feb,3,4 | Mar,1,1", where={"month": "Jan"})
    assert rows(january)[0] == ("2022-01-01", "2022-01-31", 1)
    assert rows(read("week,2020,2021 | 52,1,2 | 53,3,"))[1] == WEEKS[0]
    assert rows(read(",2019,2020,2021 | MAR,3,1250,7 | DZA,0,0,0", where={"column1": "MAR"})) == YEARS
    assert rows(read("ward,2019,2020,2021 | W1,3,1250,7 | W2,0,0,0", where={"ward": "W1"})) == YEARS


def test_the_order_of_day_and_month_can_be_given(read):
    text = "date,cases | 01/01/2021,3 | 01/02/2021,1250 | 01/03/2021,7"
    assert rows(read(text, dates="day-first")) == MONTHS
    assert read(text, dates="month-first").ends.tolist() == [1, 2, 3]


def test_the_command_prints_saves_and_plots_periods(cli, file, tmp_path):
    file("month,cases | 2020-12,9 | 2021-01,3 | 2021-02,")
    ran = cli("data cases.csv --from 2021 --json --out out.csv --plot cases.svg")
    assert ran.json["periods"] == [
        {"start": "2021-01-01", "end": "2021-01-31", "count": 3},
        {"start": "2021-02-01", "end": "2021-02-28", "count": None},
    ]
    assert (tmp_path / "out.csv").read_text() == "start,end,count\n2021-01-01,2021-01-31,3\n2021-02-01,2021-02-28,\n"
    assert "The sum is 12" in cli("data cases.csv").out


def test_reading_cases_does_not_import_jax():
    code = "import sys, jaxpolio; jaxpolio.read_cases({'day': [1], 'cases': [2]}); sys.exit('jax' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_publishers_files_give_their_known_figures(public_data):
    def groups(name, **options):
        return {key: each.counts for key, each in read_groups(public_data / f"{name}.csv", **options).items()}

    africa = groups("africa_2021_monthly", by="country")
    assert (len(africa), africa["Nigeria"].tolist()) == (49, [3, 1, 3, 7, 20, 65, 84, 90, 74, 49, 13, 10])
    reported = groups("owid_reported_2022-06-15", by="Entity", from_=2021)
    assert [reported[name].item() for name in ("World", "Nigeria", "Tajikistan")] == [649, 415, 32]
    for count, total in (("wild_poliovirus_cases", 140), ("c_vdpv_cases", 1113)):
        countries = groups("who_extranet_2022-05-30", count=count, by="country_territory_region", where={"year": 2020})
        assert np.nansum(list(countries.values())) == total
    assert groups("who_wide_years_descending", where={"column1": "Tajikistan"}, from_=2010, to=2010)[""] == [460]
    assert groups("tajikistan_2010_weekly")[""].sum() == 458
    assert groups("influenza_england_1978_school", count="in_bed")[""].max() == 298
