"""Workbooks, archives, and files of the wrong kind."""

import bz2
import csv
import datetime
import gzip
import io
import lzma
import pickle
import tarfile
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from case_files import counts, read, rows, spans, write
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import jaxpolio as jp
from jaxpolio.tables import cells, formats
from jaxpolio.tables.table import read_table

TEXT = b"month,cases\n2021-01,3\n2021-02,5\n"
FRAME = pd.DataFrame({"month": ["2021-01", "2021-02"], "cases": [3, 5]})
COUNTRIES = [
    ("country", "year", "month", "cases"),
    ("Chad", 2021, 1, 3),
    (None, None, 2, 5),
    (None, None, 3, 4),
    ("Mali", None, 1, 9),
]


def workbook(lines, *merged):
    book = openpyxl.Workbook()
    for line in lines:
        book.active.append(line)
    for each in merged:
        book.active.merge_cells(each)
    return book


def dated(name, shown, days):
    book = workbook([(name, "cases"), *((datetime.date.fromisoformat(day), 3) for day in days)])
    for cell in book.active["A"][1:]:
        cell.number_format = shown
    return book


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(content):
    with tarfile.open(fileobj=(buffer := io.BytesIO()), mode="w:gz") as archive:
        member = tarfile.TarInfo("./data/cases.csv")
        member.size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def saved(write_to):
    write_to(buffer := io.BytesIO())
    return buffer.getvalue()


def edited(book, old, new):
    """The workbook with a change that openpyxl cannot write."""
    archive = zipfile.ZipFile(io.BytesIO(saved(book.save)))
    members = {
        name: archive.read(name).replace(b"<v />", b"<v></v>").replace(b"<v/>", b"<v></v>")
        for name in archive.namelist()
    }
    assert any(old in content for content in members.values())
    return zipped({name: content.replace(old, new) for name, content in members.items()})


def first_diagnostic(periods):
    return periods.diagnostics[0].code, periods.diagnostics[0].data


@pytest.fixture
def load(tmp_path):
    def load(content, name="cases.xlsx", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else saved(content.save))
        return read(tmp_path / name, **options)

    return load


def test_a_merged_label_holds_for_all_its_rows(load):
    book = workbook([("Polio",), *COUNTRIES], "A1:D1", "A3:A5", "B3:B6")
    assert counts(load(book, where={"country": "Chad"})) == [3, 5, 4]
    assert rows(load(book, where={"country": "Mali"})) == [("2021-01-01", "2021-01-31", 9)]


def test_rows_that_are_merged_whole_are_one_row(load):
    book = workbook([("month", "cases"), ("2021-01", 3), (), ("2021-02", 5)], "A2:A3", "B2:B3")
    assert counts(load(book)) == [3, 5]


@pytest.mark.parametrize(
    ("lines", "merged", "options", "message"),
    [
        (COUNTRIES, ["A2:A4", "B2:B5", "D2:D4"], {"where": {"country": "Chad"}}, "D2:D4 are merged"),
        ([("country", 2020, 2021), ("Chad", 3)], ["B2:C2"], {}, "B2:C2 are merged"),
        ([("c", "2021-01", "2021-02", "2021-03"), ("B", 1, 2000)], ["C2:D2"], {}, "C2:D2 are merged"),
        ([(None, "cases"), ("month", "2021-01", "2021-02"), ("c",), ("A", 1, 2)], [], {}, "Name every column"),
        ([("month", "cases"), ("2021-01", 3), ("2021-02", "=B2*2")], [], {}, "cell B3 has no stored value"),
        ([("month", "n"), ("2021-01", "=1"), ("2021-02", "=2")], [], {}, "cell B2 has no stored value"),
        ([("year", "cases"), (2020, 3), ("=A2+1", 4), ("=A3+1", 4)], [], {}, "cell A3 has no stored value"),
        ([("year", "cases"), (2020, 3), (2021, 3), ("=A3+1", "=B3")], [], {}, "cell A4 has no stored value"),
        ([("country", 2020, 2021), ("Chad", 3, "=B2")], [], {}, "cell C2 has no stored value"),
        ([("country", 2020, "=B1+1"), ("Chad", 3, 4)], [], {}, "cell C1 has no stored value"),
        ([("c", "year", "n"), ("A", 2020, 1), ("=A2", 2021, 2)], [], {"where": {"c": "A"}}, "cell A3 has no stored"),
        ([("month", "n"), ("2021-01", "#REF!"), ("2021-02", "#DIV/0!")], [], {}, "row 2, column 'n'.*#REF!"),
    ],
)
def test_a_cell_with_no_value_of_its_own_is_named(load, lines, merged, options, message):
    with pytest.raises(jp.InputError, match=message):
        load(workbook(lines, *merged), **options)


def test_formulas_are_read_by_their_stored_values(load):
    book = workbook([("month", "cases"), ("2021-01", 3), ("2021-02", "=B2*2")])
    assert counts(load(edited(book, b"<v></v>", b"<v>6</v>"))) == [3, 6]
    assert counts(load(edited(book, b'<c r="B3">', b'<c r="B3" t="str">'))) == [3, None]
    assert counts(load(book, to="2021-01")) == [3]
    with pytest.raises(jp.InputError, match="B3 has no stored value"):
        load(edited(book, b"<v></v>", b"<v>0</v>"))  # as XlsxWriter leaves it


def test_formulas_that_are_not_used_do_no_harm(load):
    lines = [
        ("month", "cases", "share"),
        ("2021-01", 3, "=B2/8"),
        ("2021-02", "#N/A", "=B3/8"),
        ("Total", "=SUM(B2:B3)"),
    ]
    assert counts(load(workbook(lines))) == [3, None]
    unnamed = load(workbook([("month", "n", "share"), *lines[1:3]]))
    assert counts(unnamed) == [3, None]
    assert first_diagnostic(unnamed) == ("count_column_assumed", {"column": "n"})
    assert "share" in unnamed.diagnostics[0].message  # the column of formulas, which is not in the data
    assert counts(load(workbook([*lines[:3], (None, "=SUM(B2:B3)")]))) == [3, None]


def test_the_1904_date_system_is_followed(load, tmp_path):
    for days in ([43466, 43473], [datetime.datetime(2023, 1, 2), datetime.datetime(2023, 1, 9)]):
        book = workbook([("date", "cases"), *zip(days, (3, 5), strict=True)])
        book.epoch = CALENDAR_MAC_1904
        assert spans(load(book)) == "2023-01-02/2023-01-08 2023-01-09/2023-01-15"
    assert rows(read(write(tmp_path, "date,cases | 43466,3"), dates="excel-1904"))[0][0] == "2023-01-02"


@pytest.mark.parametrize(
    ("shown", "days", "expected"),
    [
        ("mmm-yy", ["2021-01-15", "2021-02-15"], "2021-01-01/2021-01-31 2021-02-01/2021-02-28"),
        ('[$-40C]mmmm "de" yyyy;@', ["2021-01-01"], "2021-01-01/2021-01-31"),
        ("yyyy", ["2020-12-31", "2021-12-31"], "2020-01-01/2020-12-31 2021-01-01/2021-12-31"),
        ("mmm-yy", ["2021-01-04", "2021-01-11"], "2021-01-04/2021-01-10 2021-01-11/2021-01-17"),
        ("d-mmm-yy", ["2021-01-01"], "2021-01-01/2021-01-01"),
    ],
)
def test_a_date_shown_as_a_month_is_that_month(load, shown, days, expected):
    assert spans(load(dated("date", shown, days))) == expected


@pytest.mark.parametrize(
    ("name", "shown", "days", "first"),
    [
        ("year_ending", "yyyy", "2020-06-30 2021-06-30 2022-06-30", "2019-07-01/2020-06-30"),
        ("quarter_ending", "mmm-yy", "2021-03-31 2021-06-30 2021-09-30 2021-12-31", "2021-01-01/2021-03-31"),
        ("quarter", "mmm-yy", "2021-01-01 2021-04-01 2021-07-01 2021-10-01", "2021-01-01/2021-03-31"),
        ("date", "mmm-yy", "2021-01-01 2021-04-01 2021-07-01", "2021-01-01/2021-03-31"),
        ("date", "mmm-yy", "2021-01-04 2021-02-01 2021-03-01", "2021-01-04/2021-01-31"),
    ],
)
def test_a_format_overrides_neither_name_nor_spacing(load, name, shown, days, first):
    periods = load(dated(name, shown, days.split()))
    assert (spans(periods).split()[0], counts(periods), periods.diagnostics) == (first, [3] * len(days.split()), [])


def test_a_day_that_a_year_hides_is_told_of(load):
    periods = load(dated("year", "yyyy", ["2020-07-01", "2021-07-01"]))
    assert spans(periods) == "2020-07-01/2021-06-30 2021-07-01/2022-06-30"
    assert first_diagnostic(periods) == ("hidden_day_used", {"cell": "A2", "date": "2020-07-01"})


def test_merged_rows_of_a_line_list_are_told_of(load):
    lines = [("id", "onset", "stool"), (1, "2023-05-01", "a"), (None, None, "b"), (2, "2023-05-03", "a")]
    book = workbook(lines, "A2:A3", "B2:B3")
    assert counts(load(book, count="rows")) == [2, 0, 1]
    assert load(book, count="rows").diagnostics[0].code == "merged_rows"
    first = load(book, count="rows", where={"stool": "a"})
    assert (counts(first), first.diagnostics) == ([1, 0, 1], [])


def test_a_year_merged_over_months_is_theirs(load):
    book = workbook([("country", 2022), (None, "Jan", "Feb"), ("A", 1, 2)], "B1:C1", "A1:A2")
    assert rows(load(book)) == [("2022-01-01", "2022-01-31", 1), ("2022-02-01", "2022-02-28", 2)]


def test_hidden_rows_are_told_of_and_hidden_sheets_passed_over(load):
    book = workbook([("month", "cases"), ("2021-01", 3), ("2021-02", 5)])
    old = book.copy_worksheet(book.active)
    old.title, old.sheet_state, old["B2"] = "old", "hidden", 1
    book.active.row_dimensions[3].hidden = True
    assert counts(load(book)) == [3, 5]
    hidden = load(book).diagnostics[0]
    assert (hidden.code, hidden.data["count"]) == ("hidden_rows", 1)
    assert "rows 3" in hidden.message  # the row, which is not in the data
    assert counts(load(book, sheet="old")) == [1, 5]


PACKERS = {
    "zip": lambda content: zipped({"cases.csv": content}),
    "zip with notes": lambda content: zipped(
        {"a/cases.csv": content, "README.txt": "Hi", "a.metadata.json": "{}", "__MACOSX/a/._cases.csv": "\0"}
    ),
    "gz": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "tar.gz": tarred,
}


@pytest.mark.parametrize("kind", PACKERS)
def test_an_archive_with_one_table_is_read_within_the_limit(load, monkeypatch, kind):
    assert counts(load(PACKERS[kind](TEXT), "download")) == [3, 5]
    with pytest.raises(jp.InputError, match="damaged"):
        load(PACKERS[kind](TEXT)[:-25], "download")
    monkeypatch.setattr(formats, "MOST_BYTES", 50_000)
    with pytest.raises(jp.InputError, match="unpacks to more than the limit of 0.05 MB"):
        load(PACKERS[kind](TEXT + b"\n" * 50_000), "download")


def test_one_of_an_archives_tables_can_be_chosen(load):
    archive = zipped({"a.csv": TEXT, "b.xlsx": saved(workbook([("year", "cases"), (2020, 8), (2021, 1)]).save)})
    with pytest.raises(jp.InputError, match="a.csv, b.xlsx.*--sheet"):
        load(archive, "cases.zip")
    assert [counts(load(archive, "cases.zip", sheet=name)) for name in ("a", "b.xlsx")] == [[3, 5], [8, 1]]


WRONG = {
    "R workspace.*write.csv": gzip.compress(b"RDX3\nX\n\0\0\0\3"),
    "R object.*readRDS": lzma.compress(b"X\n\0\0\0\3\0\4\3\1"),
    "JSON.*read_json": FRAME.to_json(orient="records").encode(),
    "JSON": FRAME.to_json(indent=2).encode("utf-16"),
    "JSON file": zipped({"cases.json": FRAME.to_json()}),
    "Parquet.*read_parquet": saved(FRAME.to_parquet),
    "Feather": saved(FRAME.to_feather),
    "Stata.*read_stata": saved(FRAME.to_stata),
    "Stata": saved(lambda file: FRAME.to_stata(file, version=118)),
    "pickle": pickle.dumps(FRAME),
    "NumPy": saved(lambda file: np.save(file, [1, 2])),
    "xls.*CSV or xlsx": b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + bytes(100),
    "ods.*CSV or xlsx": zipped({"mimetype": "application/vnd.oasis.opendocument.spreadsheet", "content.xml": ""}),
    "Word": zipped({"[Content_Types].xml": "", "word/document.xml": ""}),
    "SPSS": b"$FL2@(#) IBM SPSS",
    "SAS": bytes(12) + b"\xc2\xea\x81\x60\xb3\x14",
    "PDF": b"%PDF-1.7\n",
    "HTML": FRAME.to_html().encode(),
    "web page": b"\xef\xbb\xbf\n<!DOCTYPE html>\n<html>",
    "image": b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR",
    "an image": b"\xff\xd8\xff\xe0\0\x10JFIF",
    "binary file": np.random.default_rng(0).bytes(5000),
    "Git LFS": b"version https://git-lfs.github.com/spec/v1\n",
}


@pytest.mark.parametrize("message", WRONG)
def test_a_file_of_another_kind_is_named_for_what_it_is(load, message):
    with pytest.raises(jp.InputError, match=message):
        load(WRONG[message], "download.csv")


@pytest.mark.parametrize("start", ["PAR1,", "[place],", "<5,", "BZh9,", "{x},"])
def test_a_table_that_starts_like_another_kind_is_read(load, start):
    assert counts(load(f"{start}month,cases\na,2021-01,3\na,2021-02,5".encode(), "cases.csv")) == [3, 5]


def test_cells_and_lines_do_not_depend_on_how_a_file_is_cut_into_batches(tmp_path, monkeypatch):
    random = np.random.default_rng(0)
    texts = ["a", " b ", "c,d", 'e"f', "g\nh", "i  j", "\u00a0é\u200b", "'7", '="8"', "k\tl", ""]
    body = [[str(row), *random.choice(texts, 2)] for row in range(1, 500)]
    with (tmp_path / "cases.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([["id", "one", "two"], ["1000", "x", "y"], ["# a remark"], *body])
    for name, size in {"cells.BATCH": 50, "cells.CHUNK": 7, "table.BLOCK": 40}.items():
        monkeypatch.setattr(f"jaxpolio.tables.{name}", size)
    table = read_table(tmp_path / "cases.csv")
    assert [table.row(row) for row in range(1, len(table))] == [list(map(cells.tidy, row)) for row in body]
    assert table.lines[1:].tolist() == (3 + np.cumsum([1 + "".join(row).count("\n") for row in body])).tolist()
