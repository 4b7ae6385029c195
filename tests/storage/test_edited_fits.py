"""An edited fit or forecast is refused by the name of its field."""

import functools
import json
import operator
import shutil
from pathlib import Path

import pytest

import jaxpolio as jp
from jaxpolio.storage.saved_fits import fit_of_document

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = FIXTURES / "release-0.2.0" / "stored"
DELETED = object()


def edited(source, place, value):
    document = json.loads(source.read_text("utf-8"))
    owner = functools.reduce(operator.getitem, place[:-1], document)
    if value is DELETED:
        del owner[place[-1]]
    else:
        owner[place[-1]] = value
    return document


@pytest.mark.parametrize(
    ("name", "place", "value", "field"),
    [
        ("posterior.json", ["draws", "reproduction_number", 3], "many", "draws.reproduction_number[3]"),
        ("posterior.json", ["draws", "reproduction_number", 3], None, "draws.reproduction_number"),
        ("posterior.json", ["draws", "reproduction_number", 3], float("inf"), "draws.reproduction_number[3]"),
        ("posterior.json", ["draws", "reproduction_number", 3], -2, "draws.reproduction_number"),
        ("posterior.json", ["draws", "r0", 3], DELETED, "draws.r0"),
        ("posterior.json", ["central_draw"], 10**6, "central_draw"),
        ("posterior.json", ["estimates", "r0", "interval"], [1], "estimates.r0.interval"),
        ("posterior.json", ["periods", 1, "end"], "soon", "periods"),
        ("posterior.json", ["periods", 1, "observed"], -1, "periods[1].observed"),
        ("posterior.json", ["fixed"], {}, "fixed.reporting"),
        ("posterior.json", ["study", "start"], None, "study.start"),
        ("stochastic-fit.json", ["stochastic", "dt"], 0, "stochastic.dt"),
        ("forecast.json", ["fit", "likelihood"], 3, "likelihood"),
        ("forecast.json", ["periods", 0, "quantiles", "0.5"], DELETED, "periods[0].quantiles.0.5"),
        ("stochastic-forecast.json", ["elimination", 0], DELETED, "elimination"),
    ],
)
def test_the_command_exits_with_2_and_names_the_field(cli, tmp_path, name, place, value, field):
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    Path("edited.json").write_text(json.dumps(edited(STORED / name, place, value)))
    ran = cli("report edited.json --out page.html")
    assert (ran.code, f"`{field}`" in ran.err) == (2, True), ran.err


@pytest.mark.parametrize("source", [FIXTURES / "format-1" / "fit.json", STORED / "posterior.json"])
def test_no_field_can_have_another_type(source):
    for key in json.loads(source.read_text("utf-8")):
        with pytest.raises(jp.InputError, match=key):
            fit_of_document(edited(source, [key], [[]]), source)
