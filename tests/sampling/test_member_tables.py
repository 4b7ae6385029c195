"""A user's own table of members, in each form that it can have."""

import pandas as pd
import pytest
from helpers import CLOSED_SIR

import jaxpolio as jp
from jaxpolio.options.groups import FileFormat
from jaxpolio.sampling import member_tables

UNTOLD = FileFormat()


def told(diagnostics):
    return [(each.code, each.data) for each in diagnostics if each.severity == "note"]


@pytest.fixture(params=["frame", "dict", "csv", "large csv", "xlsx", "PARQUET"])
def as_table(request, tmp_path, monkeypatch):
    def table(columns):
        frame, path = pd.DataFrame(columns), tmp_path / f"sets.{request.param.split()[-1]}"
        if request.param in ("frame", "dict"):
            return frame if request.param == "frame" else columns
        if request.param == "large csv":
            monkeypatch.setattr(member_tables, "LARGE_BYTES", 0)
        write = {".csv": frame.to_csv, ".xlsx": frame.to_excel, ".PARQUET": frame.to_parquet}[path.suffix]
        write(path, index=False)
        return path

    return table


def test_a_tables_headers_are_read_and_its_text_is_skipped_with_a_note(as_table):
    table = as_table(
        {
            "Source": ["Kano, 2019", "guess", "WHO"],
            "TRANSMISSION": [0.5, 0.6, 0.9],
            " Recovery": [0.1, 0.2, 0.1],
            "remarks": ["high", None, "see 3"],
            "i": [1, 2, 3],
        }
    )
    result = jp.ensemble(CLOSED_SIR, table=table, outcomes=["r0"], until=1)
    assert list(result.members) == ["transmission", "recovery", "I", "r0", "status"]
    assert result.members["r0"].tolist() == pytest.approx([5, 3, 9])
    assert told(result.diagnostics)[0] == ("member_columns_skipped", {"columns": ["Source", "remarks"]})


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ({"transmision": [1, 2, 3]}, "Did you mean 'transmission'"),
        ({"transmision": ["1", "2x", "3"]}, "Did you mean 'transmission'"),
        ({"id": [1, 2, 3]}, "Rename the column, or remove it"),
        ({"uptake": ["10%", "20%", "30%"]}, "Unknown name 'uptake'"),
        ({"Transmission": ["1", "2x", "3"]}, "2x"),
        ({"transmission": ["low", "mid", "high"]}, "low"),
        ({"v": [0.1, 0.2, 0.3]}, "Did you mean 'vaccination'"),
        ({"beta": ["low", "mid", "high"]}, "Did you mean 'transmission'"),
        ({"Exposed infectiousness": [0.1, 2, 0.3]}, "exposed_infectiousness is 2"),
        ({"MORTALITY": [1, 2, 3]}, "two columns for mortality"),
    ],
)
def test_a_column_that_may_be_a_slip_is_never_skipped(as_table, column, words):
    with pytest.raises(jp.InputError, match=words):
        jp.ensemble("seiv", table=as_table({"mortality": [0.5, 0.6, 0.7]} | column))


def test_pandas_row_numbers_are_no_value(as_table):
    members, notes = member_tables.read_member_table(
        CLOSED_SIR, as_table({"Unnamed: 0": [0, 1], "recovery": [2, 3]}), UNTOLD
    )
    assert (members.values.tolist(), notes) == ([[2, 3]], [])


def test_a_member_that_looks_like_a_comment_is_told_of(tmp_path):
    (tmp_path / "sets.csv").write_text("remarks,recovery\n#1 low,2\nmid,3\nTotal lockdown,4\n")
    members, notes = member_tables.read_member_table(CLOSED_SIR, tmp_path / "sets.csv", UNTOLD)
    assert members.values.tolist() == [[3, 4]]
    assert told(notes)[0] == (
        "member_file_reading",
        {"cause": "rows_read_as_comments", "file": "sets.csv", "rows": [2]},
    )


def test_a_large_table_with_remarks_takes_the_fast_reader(tmp_path, monkeypatch):
    pd.DataFrame({"Recovery": range(1, 60_001), "note": "a remark, of sorts"}).to_csv(tmp_path / "sets.csv")
    monkeypatch.setattr(member_tables, "read_table", None)
    members = jp.ensemble(CLOSED_SIR, table=tmp_path / "sets.csv", outcomes=["r0"], until=1e-6).members
    assert (members["r0"] * members["recovery"]).agg(["min", "max"]).tolist() == pytest.approx([0.5, 0.5])


def test_an_index_that_is_named_after_a_parameter_is_a_column():
    table = pd.DataFrame({"run": [7, 8], "transmission": [0.5, 0.6], "recovery": [0.1, 0.2]})
    members, notes = member_tables.read_member_table(CLOSED_SIR, table.set_index(["run", "recovery"]), UNTOLD)
    assert members.values[members.names.index("recovery")].tolist() == [0.1, 0.2]
    assert told(notes) == [("member_columns_skipped", {"columns": ["run"]})]
    series = {"transmission": table["transmission"], "recovery": table["recovery"][::-1]}
    assert member_tables.read_member_table(CLOSED_SIR, series, UNTOLD)[1][0].code == "member_series_paired_by_order"
