"""A result shows users some of its record's fields, and no others."""

import pytest

import jaxpolio as jp
from jaxpolio.results.base import data_of


@pytest.fixture
def run():
    return jp.simulate("sir", until=2, every=1)


def test_the_record_has_more_than_users_see(run):
    names = {name for name in dir(run) if not name.startswith("_")}
    shared = {"diagnostics", "warnings", "plot", "save", "to_dict"}
    assert names - shared == {"states", "flows", "sensitivity", "by_stratum", "status", "time"}
    assert data_of(run).configured.model.name == "sir"


def test_an_assigned_field_reaches_the_document_and_a_derived_one_is_refused(run):
    run.states = run.states.iloc[:2]
    assert run.to_dict()["time"] == [0, 1]
    with pytest.raises(AttributeError, match="no setter"):
        run.time = []
