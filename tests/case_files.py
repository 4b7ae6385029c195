"""What the tests of case files share."""

import numpy as np

from jaxpolio.data.cases import read_periods
from jaxpolio.options.declaring import checked_keywords
from jaxpolio.options.groups import CaseFileSettings

MONTHS = "2022-11-01/2022-11-30 2022-12-01/2022-12-31 2023-01-01/2023-01-31"


def write(folder, text, name="cases.csv"):
    """Writes a file whose lines are parted by ' | '."""
    (folder / name).write_text(text.replace(" | ", "\n") + "\n", encoding="utf-8")
    return folder / name


def read_groups(source, by=None, **options):
    return read_periods(source, CaseFileSettings(**checked_keywords(CaseFileSettings, options)), by)


def read(source, **options):
    return read_groups(source, **options)[""]


def rows(periods):
    return [(a, b, None if np.isnan(count) else count) for a, b, count in periods.table().itertuples(index=False)]


def spans(periods):
    """The periods as '2021-01-01/2021-01-31 2021-02-01/2021-02-28'."""
    return " ".join(f"{start}/{end}" for start, end, _ in rows(periods))


def has(diagnostics, code, **data):
    """Whether one of the diagnostics has this code, and this among its data."""
    return any(each.code == code and data.items() <= each.data.items() for each in diagnostics)


def counts(periods):
    return [count for _, _, count in rows(periods)]
