"""The options that say how to read a case file."""

import dataclasses
from collections.abc import Mapping

from jaxpolio.support.errors import choose
from jaxpolio.tables.cells import cell_text
from jaxpolio.tables.dates import MONDAY, SUNDAY

WEEK_STARTS = {"iso": MONDAY, "mmwr": SUNDAY, "cdc": SUNDAY}
CHOICES = {
    "dates": ("way to write dates", ("day-first", "month-first", "excel", "excel-1904", "r", "years", "plain")),
    "weeks": ("calendar of weeks", tuple(WEEK_STARTS)),
    "date_marks": ("end of a period", ("start", "end")),
}


@dataclasses.dataclass
class Reading:
    """The keywords of `read_cases`, and `fit`'s `by`."""

    time: str | None = None
    count: str | None = None
    where: Mapping[str, object] | None = None
    from_: object = None
    to: object = None
    cumulative: bool = False
    by: str | None = None
    dates: str | None = None
    weeks: str | None = None
    date_marks: str | None = None
    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        for name, (kind, choices) in CHOICES.items():
            if (value := getattr(self, name)) is not None:
                setattr(self, name, choose(kind, str(value).lower(), choices))

    @property
    def week_start(self) -> int | None:
        return WEEK_STARTS[self.weeks] if self.weeks else None

    def study(self) -> dict[str, object]:
        """The options that were given, as a study holds them."""
        given = {
            name.rstrip("_"): value for name, value in vars(self).items() if value is not None and value is not False
        }
        limits = {name: str(given[name]) for name in ("from", "to") if name in given}
        where = {"where": {name: cell_text(value) for name, value in self.where.items()}} if self.where else {}
        return given | limits | where
