"""Tables as they are published, and matrices whose headers say which side is which."""

import io
import math

import openpyxl
import pandas as pd
import pytest
from helpers import codes_of, warns

import jaxpolio as jp
from jaxpolio.core.labelled import cell_array
from jaxpolio.core.strata import Strata

PLACES, AGES = Strata(("place",), (("A", "B"),)), Strata(("age",), (("0-4", "5-14", "15+"),))
A_TO_B = [[0, 0.1], [0, 0]]
CONTACTS = [[3, 3.4, 6.6], [1.9, 10.1, 7], [1.2, 2.2, 11]]
ROWS = "3,3.4,6.6 / 1.9,10.1,7 / 1.2,2.2,11"
UN = [
    ["United Nations"],
    ["Population by five-year age group (thousands)"],
    ["Index", "Variant", "Region, subregion, country or area *", "Notes", "Country code", "Year",
     "0-4", "5-9", "10-14", "15-99", "100+"],
    [1, "Estimates", "Chad", None, 148, 2015, 1, 2, 3, 4, 5],
    [2, "Estimates", "Chad", None, 148, 2020, 2.5, 3, 4, 5, 0.5],
    [2020, "Estimates", "Niger", "a", 562, 2020, 9, 9, 9, 9, "..."],
]  # fmt: skip


@pytest.fixture
def file(tmp_path):
    def write(text):
        (tmp_path / "t.csv").write_text(text.replace(" / ", "\n"))
        return f"{tmp_path}/t.csv"

    return write


def frame(text, **keywords):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")), **keywords)


def numbers(strata, value, **keywords):
    return cell_array(strata, "x", value, **keywords).numbers.tolist()


def test_migration_follows_the_names_of_its_columns(file):
    model = jp.Model(
        lambda t, y, p: {"travel": jp.Migration("place", p.travel)},
        {"S": 1000},
        {"travel": file("to,from,rate / A,A,0 / B,A,0.1 / A,B,0 / B,B,0")},
        strata={"place": ["A", "B"]},
    )
    assert jp.solve(model, times=[10], dt=0.1).states["S"][0, 0] == pytest.approx(1000 / math.e, rel=1e-5)


@pytest.mark.parametrize(
    "sides",
    ["from,to", "origin,destination", "participant,contact", "age_from,age_to", "Source,Target", "i,j",
     "age_contactor,age_cotactee", "age.group,contact.age.group", "fromPlace,other"],
)  # fmt: skip
def test_a_long_matrix_is_read_in_either_order(file, sides):
    table = frame(f"{sides},rate / A,A,0 / A,B,0.1 / B,A,0 / B,B,0")
    for each in (table, table.iloc[:, [1, 0, 2]], table.iloc[:, ::-1]):
        indexed = each.set_index([name for name in each if name != "rate"])["rate"]
        for value in (each, indexed, file(each.to_csv(index=False))):
            assert numbers(PLACES, value) == A_TO_B


def test_sides_with_unknown_names_are_taken_in_order_with_a_warning():
    rows = " / A,A,0 / A,B,0.1 / B,A,0 / B,B,0"
    assert numbers(PLACES, frame(f"place1,place2,rate{rows}")) == A_TO_B
    with warns("matrix_sides_assumed", row="de", column="vers"):
        assert numbers(PLACES, frame(f"de,vers,rate{rows}")) == A_TO_B
    with pytest.raises(jp.InputError, match="labels under 'from' and 'origin'"):
        numbers(PLACES, frame(f"from,origin,rate{rows}"))


def test_a_first_row_with_a_mistyped_number_is_not_taken_for_the_header(file):
    with pytest.raises(jp.InputError, match="row 2, column 'rate': 'none yet' is not a number"):
        numbers(PLACES, file("to,from,rate / A,A,none yet / B,A,0.1 / A,B,0 / B,B,0"))


def test_a_wide_matrix_whose_rows_are_destinations_is_turned_with_a_warning(file):
    named = pd.DataFrame(A_TO_B, pd.Index(["A", "B"], name="from"), pd.Index(["A", "B"], name="to"))
    for corner in ("from", "from/to", "contact rates", "place"):
        assert numbers(PLACES, file(f"{corner},A,B / A,0,0.1 / B,0,0")) == numbers(PLACES, named) == A_TO_B
    for value in (named.T, named.T.rename_axis(index=None), file("to\\from,A,B / A,0,0 / B,0.1,0")):
        with warns("matrix_transposed_on_reading") as found:
            assert numbers(PLACES, value) == A_TO_B
        assert found[0].data["name"].startswith("x")


@pytest.mark.parametrize("header", ["0-4,5-14,15+ / ", "X1,X2,X3 / ", ""])
def test_a_matrix_needs_no_labels_for_its_rows(file, tmp_path, header):
    table = frame(header + ROWS, header=0 if header else None)
    table.to_excel(tmp_path / "book.xlsx", sheet_name="Chad", index=False, header=bool(header))
    for value in (file(header + ROWS), table, f"{tmp_path}/book.xlsx:Chad"):
        assert numbers(AGES, value) == CONTACTS


def test_rows_with_no_labels_follow_the_order_of_the_columns(file):
    with warns("matrix_row_order_assumed"):
        assert numbers(PLACES, file("B,A / 0,0 / 0.1,0")) == A_TO_B
    assert numbers(Strata(("age",), (("0", "5"),)), file("age,5,0 / 0,0.1,0 / 5,0,0")) == A_TO_B
    with pytest.raises(jp.InputError, match="has 2 rows, and x needs one. Choose it, as in 't.csv:country=Chad'"):
        numbers(PLACES, file("country,A,B / Chad,1,2 / Niger,3,4"))


def test_one_row_of_the_uns_table_is_chosen_and_its_age_bands_are_summed(tmp_path):
    book = openpyxl.Workbook()
    for row in UN:
        book.active.append(row)
    book.save(tmp_path / "un.xlsx")

    def people(choices):
        flows = lambda t, y, p: {"death": jp.Flow("S", None, 0)}  # noqa: E731
        return (
            jp.Model(flows, {"S": f"{tmp_path}/un.xlsx{choices}"}, strata={"age": AGES.labels[0]}).initial["S"].tolist()
        )

    assert (
        people(":Sheet:Chad:2020:scale=1000") == people(":Country code=148:Year=2020:scale=1000") == [2500, 7000, 5500]
    )
    with warns("scale_not_given", scale=1000):
        assert people(":Sheet:chad:2015") == [1, 5, 9]
    for choices, words in [
        ("", "has 3 rows, and S needs one. Choose it, as in 'un.xlsx:.*=Chad:Year=2015'"),
        (":Sheet:Chadd", "Did you mean 'Chad'"),
        (":Sheet:Niger", r"no number for 15\+"),
    ]:
        with pytest.raises(jp.InputError, match=words):
            people(choices)


def test_rows_of_a_long_table_are_chosen_too(file):
    path = file(
        "country,age,n / Chad,0-4,1 / Chad,5-9,2 / Chad,10-14,3 / Chad,15+,4 / Mali,0-4,5 / Mali,5-9,6 / Mali,15+,7"
    )
    assert numbers(AGES, f"{path}:Chad", is_count=True) == [1, 5, 4]
    for value, is_count, words in [
        (path, True, "2 rows for 0-4. Keep one, or choose it as in 't.csv:country=Chad'"),
        (f"{path}:Mali", True, "has 5-9 for 5-14.*no gap and no overlap"),
        (f"{path}:Chad", False, "Unknown label of age '5-9'"),  # rates do not add up
    ]:
        with pytest.raises(jp.InputError, match=words):
            numbers(AGES, value, is_count=is_count)


def test_coverage_by_place_is_capped_but_percentages_are_not(file):
    with warns("share_capped", share=1.04) as found:
        assert numbers(PLACES, file("place,coverage / A,80 / B,104") + ":scale=0.01", is_share=True) == [0.8, 1]
    assert "@B" in found[0].message
    with pytest.raises(jp.InputError, match="per cent, write 't.csv:scale=0.01'"):
        numbers(PLACES, file("place,coverage / A,80 / B,104"), is_share=True)


def test_an_unused_column_is_named_in_the_results(file):
    with warns("unused_label_column", column="sex"):
        model = jp.Model(
            lambda t, y, p: {"death": jp.Flow("S", None, 1)},
            {"S": file("place,code,sex,people / A,NG01,male,1 / B,NG02,male,2")},
            strata={"place": ["A", "B"]},
        )
        assert codes_of(jp.simulate(model, until=1))[0] == "unused_label_column"


def test_rates_of_movement_need_the_labels_of_their_own_stratum():
    def flows(t, y, p):
        return {"ageing": jp.Ageing("age", {"A": 1, "B": 2})}

    with pytest.raises(jp.InputError, match="have no labels of age"):
        jp.Model(flows, {"S": 1}, strata={"age": ["young", "old"], "place": ["A", "B"]})


@pytest.mark.parametrize(
    "header", ["destination_name,A,B", "to_id,A,B", ",from,from / ,A,B", "Sum of rate,origin, / Row Labels,A,B"]
)
def test_a_wide_matrix_is_turned_by_any_name_of_its_sides(file, header):
    with warns("matrix_transposed_on_reading"):
        assert numbers(PLACES, file(f"{header} / A,0,0 / B,0.1,0")) == A_TO_B


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("place,area,population (see notes) / A,119,1000 / B,122,2000", "Say which has x"),
        ("place\tpopulation / A\t280.500 / B\t970", "may mark decimals or thousands"),
        ("place,coverage / A,80% / B,60%", "Write each percentage as a share"),
    ],
)
def test_a_doubtful_population_is_refused(file, text, words):
    with pytest.raises(jp.InputError, match=words):
        numbers(PLACES, file(text), is_count=True)


@pytest.mark.parametrize(
    ("text", "choice", "code", "data"),
    [
        ("place,population (millions) / A,1 / B,2", "", "scale_not_given", {"scale": 1000000}),
        ("place,population / A,1 / B,2 / Figures in thousands", "", "scale_not_given", {"scale": 1000}),
        ("place,population,unit / A,1,thousands / B,2,thousands", ":population", "scale_not_given", {"scale": 1000}),
        ("place,prevalence (%) / A,1 / B,2", "", "scale_not_given", {"scale": 0.01}),
        (
            "place,year,sex,n / A,2020,F,1 / B,2020,M,2 / A,2021,F,3 / B,2021,M,4",
            ":2020",
            "unused_label_column",
            {"column": "sex"},
        ),
    ],
)
def test_what_changes_the_meaning_of_the_numbers_is_named(file, text, choice, code, data):
    with warns(code, **data):
        assert numbers(PLACES, file(text) + choice) == [1, 2]
