"""Typed records, against the documents that release 0.1.0 wrote."""

import dataclasses
import json
import math
from pathlib import Path

import pytest

from jaxpolio.storage.codec import decoded, encoded
from jaxpolio.storage.ensemble_records import CheckRecord, OutcomeRecord, ScenariosRecord
from jaxpolio.storage.finished_folders import SummaryFile
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.studies.accounts import account_text

STORED = Path(__file__).parents[1] / "fixtures" / "format-1"
DOCUMENTS = {
    "fit.json": FitRecord,
    "scenarios/scenarios.json": ScenariosRecord,
    **{f"{name}/summary.json": SummaryFile for name in ("result", "stochastic", "table", "forecast")},
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_a_record_loses_nothing_of_its_document(name):
    document = json.loads((STORED / name).read_bytes())
    written = encoded(decoded(DOCUMENTS[name], document))
    assert {key: written[key] for key in document} == document


def test_null_is_a_number_that_is_not_finite_and_an_absent_key_is_none():
    document = {"mean": None, "sd": 1.0, "quantiles": {"0.5": None}, "count": 0, "share_above_1": None}
    record = decoded(OutcomeRecord, document)
    assert all(map(math.isnan, (record.mean, record.quantiles["0.5"], record.share_above_1)))
    assert record.interval is None
    assert encoded(record) == document


@pytest.mark.parametrize("document", [[], {"mean": 1}, {"mean": 1, "sd": 1, "quantiles": [], "count": 1}])
def test_a_document_of_another_shape_is_refused(document):
    with pytest.raises(TypeError):
        decoded(OutcomeRecord, document)


def test_an_infinite_difference_from_diffrax_is_not_shown_as_none():
    summary = decoded(SummaryFile, json.loads((STORED / "result" / "summary.json").read_bytes()))
    check = decoded(CheckRecord, encoded(CheckRecord(32, math.inf)))
    assert "from diffrax inf;" in account_text(dataclasses.replace(summary.record.account, check=check))
