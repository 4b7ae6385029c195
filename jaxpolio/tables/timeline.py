"""Model time as a reader is told it: by its date where there is a calendar, and else with its unit."""

import datetime
import re
from typing import NamedTuple

from jaxpolio.tables.dates import DAYS


class Timeline(NamedTuple):
    start: datetime.date | None  # of time 0
    unit: str  # "" if the model states none

    @property
    def label(self) -> str:
        unit = f"{self.unit}s" if self.unit else "model units"
        return f"Time ({unit} from {self.start})" if self.start else f"Time ({unit})"

    @classmethod
    def of_label(cls, label: str) -> "Timeline":
        """The label is all that a stored result has of its calendar."""
        found = re.fullmatch(r"Time \((.*?)s(?: from (\d{4}-\d\d-\d\d))?\)", label)
        if not found:
            return cls(None, "")
        return cls(datetime.date.fromisoformat(found[2]) if found[2] else None, found[1].removeprefix("model unit"))

    def date(self, time: float) -> datetime.date | None:
        """Of the morning that is nearest. None if there is no calendar, or the time lies outside it."""
        if not (self.start and self.unit in DAYS):
            return None
        try:
            return self.start + datetime.timedelta(round(time * DAYS[self.unit]))
        except (OverflowError, ValueError):
            return None

    def when(self, time: float) -> str:
        return str(self.date(time) or f"{self.unit or 'time'} {time:g}")

    def stamp(self, time: float) -> str:
        """For a warning, whose remedy may take either."""
        return f"time {time:g}" + (f" ({date})" if (date := self.date(time)) else "")

    def until(self, end: float) -> str:
        return f"{'before' if self.date(end) else 'by'} {self.when(end)}"
