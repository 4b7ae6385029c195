import pytest
import released

import jaxpolio as jp

FIRST, SECOND = released.STORED["0.1.0"], released.STORED["0.2.0"]


def test_a_study_is_described_with_its_values_campaigns_scenarios_and_options(cli, tmp_path):
    study = SECOND / "places.toml"
    described = jp.describe(study, out=tmp_path / "tables")
    (document,) = described.to_dict().values()
    assert document["parameters"]["effect"]["value"] == 0.5
    assert document["campaigns"] == [
        {"time": 10, "date": "2021-01-11", "share": 0.8, "cells": "@North@young"},
        {"time": 20, "date": "2021-01-21", "share": 0.25, "cells": "all"},
    ]
    assert list(document["study"]["scenarios"]) == ["as planned", "less contact in the north", "no rounds"]
    assert document["study"]["vary"] == {"transmission": "10%", "effect": "uniform(0.4, 0.6)"}
    text = repr(described)
    assert text.startswith("Two ages in two places")
    assert all(words in text for words in ("2021-01-11", "multiplied by effect", "scale.transmission@North", "10%"))
    tables = {path.stem for path in (tmp_path / "tables").glob("*.csv")}
    assert tables == {"values", "flows", "campaigns", "scenarios", "options"}


@pytest.mark.parametrize("name", ["demo", "response", "nigeria-2021", "nigeria-2021-north", "world-2021"])
def test_each_built_in_study_is_described(name, cli):
    ran = cli(f"models {name} --json")
    (document,) = ran.json.values()
    assert ran.err == ""
    assert cli(f"models {name}").out.startswith(document["study"]["title"])


def test_a_study_with_a_case_file_takes_its_calendar_from_the_file(tmp_path):
    (tmp_path / "cases.csv").write_text("month,cases\n2021-03,4\n2021-04,9\n2021-05,2\n")
    study = tmp_path / "study.toml"
    study.write_text('model = "outbreak"\nfile = "cases.csv"\ncampaign = ["2021-04-01:0.5"]\nset = { reporting = 0.2 }')
    document = jp.describe(study).to_dict()["outbreak"]
    assert (document["start"], document["campaigns"][0]["time"]) == ("2021-03-01", 31)
    assert document["study"] == {"file": "cases.csv", "campaign": ["2021-04-01:0.5"], "set": {"reporting": 0.2}}


def test_a_saved_fit_is_described_with_its_estimates():
    text = " ".join(repr(jp.describe(FIRST / "fit.json")).split())
    assert text.startswith("A saved maximum-likelihood fit to paralysis in 12 periods.")
    assert "reproduction_number 2.12 2.00 2.24" in text
    posterior = jp.describe(SECOND / "posterior.json")
    document = posterior.to_dict()["outbreak"]
    assert "with 400 draws" in repr(posterior)
    assert document["estimates"][0]["prior"] == "lognormal(2,0.3)"
    assert document["campaigns"] == [{"time": 120, "date": "2021-05-01", "share": 0.2}]


def test_a_model_shows_the_campaigns_that_it_is_given_and_else_only_itself():
    assert jp.describe("sir", campaign={5: 0.5}).to_dict()["sir"]["campaigns"] == [
        {"time": 5, "date": None, "share": 0.5}
    ]
    assert jp.describe("sir").to_dict()["sir"] == jp.describe().to_dict()["sir"]
