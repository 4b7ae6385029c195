"""Vaccination campaigns: what one does, a single round, and the many rounds of a calendar as one table."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpolio.core.schedules import exact_text
from jaxpolio.core.strata import CellArray, Strata
from jaxpolio.support.errors import InputError

MOST_CAMPAIGNS = 500  # and as many dates in a calendar


class Move(NamedTuple):
    """A campaign moves its share of `source` to `target`, times any parameters in `factors`.

    Its repr is part of a result folder's identity, so neither it nor its fields may be renamed.
    """

    source: int
    target: int
    factors: tuple[str, ...]


class Round(NamedTuple):
    """One round of a vaccination campaign."""

    time: float
    share: float | str  # or a parameter's name
    aim: str = ""  # such as @Kano@0-4

    def __str__(self) -> str:
        return f"{exact_text(self.time)}:{self.share}{self.aim}"


class CalendarTable(NamedTuple):
    """The rounds of a campaign calendar, which are too many to each have a key."""

    times: tuple[float, ...]
    shares: CellArray  # [time, *strata]


def calendar_table(strata: Strata, calendar: Sequence[Round]) -> CalendarTable:
    """A calendar's rounds as one table of shares by date. No cell may be reached twice on one date."""
    times = sorted({each.time for each in calendar})
    shares = np.zeros((len(times), *strata.shape))
    reached = np.zeros(shares.shape, bool)
    for each in calendar:
        row, mask = times.index(each.time), strata.mask(strata.cells(each.aim))
        if (reached[row] & mask).any():
            raise InputError(
                f"The calendar reaches some cells twice at time {each.time:g}, the second time by {each}. Keep one row."
            )
        reached[row] |= mask
        shares[row] += mask * float(each.share)
    return CalendarTable(tuple(times), CellArray(shares, (None, *range(len(strata.axes)))))


def check_calendar(strata: Strata, calendar: Sequence[Round]) -> None:
    """Check that a calendar has numbers for its shares, not too many dates, and no cell twice on one date."""
    for each in calendar:
        if isinstance(each.share, str):
            raise InputError(f"A calendar's share is {each.share!r}. Give a number, and a name as campaign_effect.")
    if (dates := len({each.time for each in calendar})) > MOST_CAMPAIGNS:
        raise InputError(f"The calendar has {dates:,} dates. Give at most {MOST_CAMPAIGNS}.")
    calendar_table(strata, calendar)
