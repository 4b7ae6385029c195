"""The document of `filter`."""

import dataclasses

from jaxpolio.storage.codec import WITH_NOTES
from jaxpolio.storage.ensemble_records import Account
from jaxpolio.storage.format_version import FORMAT_VERSION
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.documents import Document


@dataclasses.dataclass(frozen=True, kw_only=True)
class FilterRecord:
    format_version: int = FORMAT_VERSION
    log_likelihood: float
    standard_error: float
    extinct: float  # NaN if the model names no infection, or if no particle could give the counts
    particles: int
    seed: int
    series: dict[str, str]  # what was observed, each with its column
    likelihood: str
    fixed: dict[str, float]  # each reporting and dispersion
    dt: float
    account: Account
    periods: list[Document]
    states: list[Document]
    diagnostics: list[Diagnostic] = dataclasses.field(metadata=WITH_NOTES)
