"""The warning for a contact matrix that looks transposed."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import warns

import jaxpolio as jp
from jaxpolio.core.checks import asymmetry, looks_transposed

AGES, PEOPLE = ["0-4", "5-14", "15+"], np.array([100.0, 300, 900])
CONTACTS = np.array([[300, 400, 600], [400, 3000, 2000], [600, 2000, 9000]]) / PEOPLE[:, None]


def model(force, **parameters):
    def flows(t, y, p):
        return {"infection": jp.Infection("S", "I", force(p, y.I / (y.S + y.I)))}

    return jp.Model(flows, {"S": PEOPLE, "I": 1}, {"beta": 0.1, **parameters}, ["I"], strata={"age": AGES})


@pytest.mark.parametrize(
    "form", [np.array, jnp.array, np.ndarray.tolist, lambda matrix: pd.DataFrame(matrix, AGES, AGES)]
)
def test_a_matrix_given_straight_to_mix_is_judged(form):
    right, turned = form(CONTACTS), form(CONTACTS.T)
    model(lambda p, share: jp.mix(right, share, "age"))
    with warns("matrix_looks_transposed", name="The matrix of jp.mix along age"):
        model(lambda p, share: jp.mix(turned, share, "age"))


def test_a_matrix_that_the_flows_compute_is_judged():
    model(lambda p, share: jp.mix(p.beta * jnp.asarray(CONTACTS), share, "age"))
    with warns("matrix_looks_transposed", name="The matrix of jp.mix along age"):
        model(lambda p, share: jp.mix(p.beta * jnp.asarray(CONTACTS.T), share, "age"))


def test_a_matrix_is_judged_as_the_flows_use_it():
    model(lambda p, share: jp.mix(p.contacts.T, share, "age"), contacts=CONTACTS.T)
    model(lambda p, share: jp.mix(CONTACTS, jp.mix(CONTACTS.T, share, "age"), "age"))
    for force, contacts in [
        (lambda p, share: jp.mix(p.contacts.T, share, "age"), CONTACTS),
        (lambda p, share: jp.mix(p.beta * p.contacts, share, "age"), CONTACTS.T),
        (lambda p, share: p.contacts.at[0, 0].set(3) @ share, CONTACTS.T),
    ]:
        with warns("matrix_looks_transposed") as caught:
            model(force, contacts=contacts)
        assert len(caught) == 1


def test_a_matrix_that_is_far_from_reciprocal_is_still_told_from_its_transpose(public_data):
    contacts = pd.read_csv(public_data / "nigeria_contacts.csv", index_col=0).to_numpy()
    people = pd.read_csv(public_data / "nigeria_ages.csv")["population"].to_numpy() ** 0.6  # an older population
    assert asymmetry(people, contacts.T) > asymmetry(people, contacts)
    assert looks_transposed(people, contacts.T) and not looks_transposed(people, contacts)


def test_noisy_surveys_are_judged_rightly():
    random, ages = np.random.default_rng(1), np.arange(16)
    verdicts = []
    for _ in range(100):
        people = np.exp(-0.04 * ages + random.normal(0, 0.1, 16))
        survey = (1 + 4 * np.exp(-np.abs(ages[:, None] - ages))) * people * random.lognormal(0, 0.2, (16, 16))
        verdicts.append([looks_transposed(people, survey.T), looks_transposed(people, survey)])
    hits, false_alarms = np.sum(verdicts, axis=0)
    assert hits >= 90 and false_alarms == 0
