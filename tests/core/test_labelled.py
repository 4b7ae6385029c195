"""Populations and matrices from tables and files, matched by label."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import codes_of, warns
from stratified import AGES, ARRAYS, CONTACTS, PEOPLE, PLACES, TRAVEL

import jaxpolio as jp

WIDE = pd.DataFrame(PEOPLE, pd.Index(AGES, name="age"), pd.Index(PLACES, name="place"))
LONG = WIDE.stack().rename("population").reset_index()
MATRIX = pd.DataFrame(CONTACTS, AGES, AGES)


def shuffled(table, axis=0):
    return table.sample(frac=1, random_state=1, axis=axis)


@pytest.mark.parametrize("table", [shuffled(WIDE), WIDE.T, shuffled(LONG), shuffled(WIDE.stack()), WIDE.to_dict()])
def test_populations_are_matched_in_any_order_and_layout(table):
    np.testing.assert_array_equal(ARRAYS.replace(S=table).initial["S"], PEOPLE)


def test_files_are_matched_too(tmp_path):
    shuffled(LONG).to_csv(tmp_path / "long.csv", sep=";", decimal=",", index=False)
    LONG.to_csv(tmp_path / "numbered.csv")
    shuffled(shuffled(MATRIX), 1).to_csv(tmp_path / "contacts.csv")
    (tmp_path / "travel.csv").write_text(
        "from,to,rate\njigawa,Kano,0.03\nKano,Jigawa,0.01\nKano,Kano,0\nJigawa,Jigawa,0"
    )
    (tmp_path / "states.csv").write_text('state,children,rate\nJigawa,"1,200",0.25\nKano,"2,800",0.5\n')
    with pd.ExcelWriter(tmp_path / "inputs.xlsx") as book:
        MATRIX.to_excel(book, sheet_name="contacts")
        WIDE.T.to_excel(book, sheet_name="people")
    for people, contacts in [
        ("long.csv", "contacts.csv"),
        ("numbered.csv", "contacts.csv"),
        ("inputs.xlsx:people", "inputs.xlsx:contacts"),
    ]:
        model = ARRAYS.replace(S=tmp_path / people, contacts=f"{tmp_path}/{contacts}", travel=tmp_path / "travel.csv")
        np.testing.assert_array_equal(model.initial["S"], PEOPLE)
        np.testing.assert_allclose(model.parameters["contacts"], CONTACTS, rtol=1e-14)
        np.testing.assert_array_equal(model.parameters["travel"], TRAVEL)
    found = ARRAYS.replace(births=tmp_path / "states.csv:children", recovery=tmp_path / "states.csv:rate").parameters
    assert found["births"].tolist() == [2800, 1200] and found["recovery"].tolist() == [0.5, 0.25]
    with pytest.raises(jp.InputError, match="Say which has R, as in 'states.csv:children'"):
        ARRAYS.replace(R=tmp_path / "states.csv")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (WIDE.rename(columns={"Jigawa": "Jigwa"}), "'Jigwa'. Did you mean 'Jigawa'"),
        (WIDE.drop(index="15+"), r"S lacks '15\+', of the stratum age"),
        (LONG[1:], "S has no number for 0-4 × Kano"),
        (pd.concat([LONG, LONG[:1]]), "S has several numbers for 0-4 × Kano"),
        (WIDE.where(WIDE != 2000), "S has no number for 5-14 × Jigawa"),
        (pd.Series([1, 2], ["x", "y"]), "the model has none of them"),
        (WIDE.sum(), "Share it out by age"),
        (MATRIX, r"S has the shape \(3, 3\)"),
    ],
)
def test_a_fault_in_the_labels_is_named(table, words):
    with pytest.raises(jp.InputError, match=words):
        ARRAYS.replace(S=table)


def test_nigerias_contacts_give_their_r0_and_a_warning_if_transposed(public_data):
    def flows(t, y, p):
        force = p.beta * jp.mix(p.contacts, y.I / (y.S + y.I + y.R), "age")
        return {"infection": jp.Infection("S", "I", force), "recovery": jp.Flow("I", "R", 0.5)}

    def model(contacts):
        initial = {"S": public_data / "nigeria_ages.csv", "I": 0, "R": 0}
        return jp.Model(flows, initial, {"beta": 0.1, "contacts": contacts}, ["I"], strata={"age": table.index})

    table = pd.read_csv(public_data / "nigeria_contacts.csv", index_col=0)
    assert jp.analyze(model(public_data / "nigeria_contacts.csv")).r0 == pytest.approx(15.81668 * 0.2, abs=2e-6)
    with warns("matrix_looks_transposed", name="contacts") as found:
        assert codes_of(jp.simulate(model(table.T), until=1))[0] == "matrix_looks_transposed"
    assert [round(found[0].data[key], 2) for key in ("asymmetry", "asymmetry_if_transposed")] == [0.44, 0.12]


def test_gravity_shares_the_rest_by_size_and_distance():
    # On the equator, distances are in proportion to longitudes.
    people = pd.Series({"a": 10, "b": 20, "c": 90})
    found = jp.gravity(people, 0 * people, pd.Series({"c": 3, "a": 0, "b": 1}), stay=0.7)
    assert found.loc["a"].tolist() == pytest.approx([0.7, 0.2, 0.1])
    assert found.loc["b", "a"] == pytest.approx(0.3 * 10 / (10 + 90 / 4))
    with pytest.raises(jp.InputError, match="a and b have the same coordinates"):
        jp.gravity(people, [0, 0, 1], [0, 0, 1], stay=0.7)


def test_strata_of_one_size_are_never_confused(x64):
    strata, rates = {"age": ["young", "old"], "place": PLACES}, {"young": 1, "old": 2}
    by_place = pd.DataFrame(np.eye(2), PLACES, PLACES)

    def model(along):
        flows = lambda t, y, p: {"in": jp.Inflow("A", jp.mix(p.matrix, p.rate, along))}  # noqa: E731
        return jp.Model(flows, {"A": 0}, {"rate": rates, "matrix": by_place}, strata=strata)

    final = jax.jit(lambda rate: jp.solve(model("place"), {"rate": rate}, times=[1], dt=1).states["A"][0])
    np.testing.assert_allclose(final(np.array([3.0, 4.0])), [[3, 3], [4, 4]])
    with pytest.raises(jp.InputError, match="jp.mix is along age, but matrix is a matrix along place"):
        model("age")
    with pytest.raises(jp.InputError, match="matrix is a matrix along place, but this table has other labels"):
        model("place").replace(matrix=pd.DataFrame(np.eye(2), strata["age"], strata["age"]))
