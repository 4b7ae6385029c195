"""What the options for reading a case file mean."""

import re

from jaxpolio.options.groups import Reading
from jaxpolio.support.errors import choose
from jaxpolio.tables.cells import cell_text
from jaxpolio.tables.names import WEEK_STARTS

CHOICES = {
    "dates": ("way to write dates", ("day-first", "month-first", "excel", "excel-1904", "r", "years", "plain")),
    "weeks": ("calendar of weeks", tuple(WEEK_STARTS)),
    "date_marks": ("end of a period", ("start", "end")),
    "decimal": ("decimal mark", (".", ",")),
}


def check_choices(reading: Reading) -> None:
    for name, (kind, choices) in CHOICES.items():
        if (value := getattr(reading, name)) is not None:
            choose(kind, value, choices)


def stated_week_start(reading: Reading) -> int | None:
    return WEEK_STARTS[reading.weeks] if reading.weeks else None


def without_flags(message: str) -> str:
    """A message about a case file, less the sentences about flags, which a calendar and a schedule do not have."""
    return " ".join(each for each in re.split(r"(?<=\.) ", message) if " --" not in each)


def reading_keywords(reading: Reading) -> dict[str, object]:
    """The options that were given, in a form that a study can hold."""
    keywords = reading.keywords(Reading)
    keywords |= {name: str(keywords[name]) for name in ("from_", "to") if name in keywords}
    if reading.where:
        keywords["where"] = {name: cell_text(value) for name, value in reading.where.items()}
    return keywords
