"""Calendars of campaigns, from files and tables."""

import numpy as np
import pandas as pd
import pytest
from stratified import STRATA, in_cells

import jaxpolio as jp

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
        ("date,place,share\n01/02/2021,Kano,1", "whether its dates start with the day"),
        ("date,place,share\n5,Kano,1\n5,all,1", "reaches some cells twice at time 5"),
        ("date,place,share\n5,Kano,1\n6,,1", "row 3, column 'place' is empty"),
        ("date,place,share\n44268,Kano,1", "44268 may be a date's code"),
        ("date,place\n5,Kano", "needs one named share"),
    ],
)
def test_a_doubtful_calendar_is_refused(tmp_path, text, words):
    (tmp_path / "rounds.csv").write_text(text)
    with pytest.raises(jp.InputError, match=words):
        missed(campaigns=tmp_path / "rounds.csv")
