"""A calendar of campaigns: a table with a row for each date, choice of cells and share."""

import itertools
import re
from collections.abc import Callable

from jaxpolio.core.strata import Strata
from jaxpolio.data.records import source_table
from jaxpolio.options.groups import Reading
from jaxpolio.options.kinds import Campaign, parse_campaigns
from jaxpolio.support.errors import InputError, listing, unknown
from jaxpolio.tables.dates import is_time, parse_span
from jaxpolio.tables.names import unit_of, words
from jaxpolio.tables.number_columns import read_numbers
from jaxpolio.tables.numbers import is_number
from jaxpolio.tables.table import Table

MOST_ROWS = 100_000
TIMES, SHARES = {"date", "when", "time", "day", "start"}, {"share", "coverage", "fraction", "proportion"}
CHOICES = {"cells", "cell", "labels", "label", "where", "target"}
REMARKS = {
    "note",
    "notes",
    "comment",
    "comments",
    "remark",
    "remarks",
    "round",
    "name",
    "id",
    "source",
    "vaccine",
    "description",
    "end",
}
SERIAL = re.compile(r"[34]\d{4}|(19|20)\d{6}")  # as a spreadsheet counts days, or 20210313
EVERYWHERE = ("all", "*")


def read_calendar(source: object, strata: Strata) -> list[Campaign]:
    """Each row's time as it is written, and its share with its aim."""
    if isinstance(source, list | tuple) and all(isinstance(row, str) for row in source):
        return parse_campaigns(source)
    table = source_table(source, Reading())[0]
    if len(table) > MOST_ROWS:
        raise InputError(f"{table.path} has {len(table):,} campaigns. The limit is {MOST_ROWS:,}. Give fewer.")
    for doubt in table.warnings:
        raise InputError(f"{doubt} Or delete the row.")
    time = _column(table, "date", lambda name: bool(words(name) & TIMES or unit_of(name)) and "end" not in words(name))
    share = _column(table, "share", lambda name: bool(words(name) & SHARES))
    choices = [name for name in table.columns if name not in (time, share) and _chooses(table, name, strata)]
    aims = [[_aim(table, row, name, strata) for row in range(len(table))] for name in choices]
    rows = zip(_times(table, time), _shares(table, share), *aims, strict=True)
    return [(when, f"{reached!r}{''.join(aim)}") for when, reached, *aim in rows]


def _column(table: Table, kind: str, fits: Callable[[str], bool]) -> str:
    found = [name for name in table.columns if name.lower() == kind] or list(filter(fits, table.columns))
    if len(found) != 1:
        raise InputError(
            f"{table.path} has the columns {listing(table.columns)}. A calendar of campaigns needs one named {kind}."
        )
    return found[0]


def _chooses(table: Table, name: str, strata: Strata) -> bool:
    """A column that is not understood may be meant to aim the campaigns, so it is never skipped."""
    values = table.distinct(name).values
    if strata.word(name) in strata.axes or (strata and words(name) & CHOICES):
        return True
    if any(strata.place(part) for value in values for part in _parts(value, strata) if not part.isdecimal()):
        return True
    if words(name) & REMARKS or name == "column1" or not any(values):
        return False
    own = f"Name it after a stratum ({listing(strata.axes)})" if strata else "The model has no strata, so remove it"
    raise InputError(f"{table.path} has a column {name!r}, with {listing(values, 3)}. {own}, or call it `note`.")


def _parts(cell: str, strata: Strata) -> list[str]:
    return [cell] if strata.place(cell) else [part.strip() for part in re.split(r"[@;|]|,(?![^,\[(]*[\])])", cell)]


def _aim(table: Table, row: int, name: str, strata: Strata) -> str:
    cell = table.cell(row, name)
    if cell.lower() in EVERYWHERE and not strata.place(cell):
        return ""
    if not cell:
        # A spreadsheet often leaves out a label that repeats the one above.
        raise InputError(f"{table.place(row, name)} is empty. Give a label, or `all`.")
    own = strata.labels[strata.axis(name)] if strata.word(name) in strata.axes else itertools.chain(*strata.labels)
    known, parts = dict.fromkeys(own), list(filter(None, _parts(cell, strata)))
    for part in parts or [cell]:
        if strata.word(part) not in known:
            raise InputError(f"{table.place(row, name)}: {unknown('label', part, known)}")
    return "".join(f"@{strata.word(part)}" for part in parts)


def _shares(table: Table, name: str) -> list[float]:
    cells = table.cells(name)
    bare = table.with_cells(name, [cell.removesuffix("%").strip() for cell in cells])
    in_per_cent = "%" in name or bool(words(name) & {"percent", "pct"})
    shares = []
    for row, (cell, value) in enumerate(zip(cells, read_numbers(bare, name).tolist(), strict=True)):
        shares.append(value / 100 if in_per_cent or cell.endswith("%") else value)
        if not 0 <= shares[-1] <= 1:
            raise InputError(f"{table.place(row, name)}: the share is {cell!r}. Give one such as 0.8 or 80%.")
    return shares


def _times(table: Table, name: str) -> list[str]:
    """Numbers are model time. The order of day and month must be shown by some date."""
    cells = table.cells(name)
    dated = [cell for cell in dict.fromkeys(cells) if not is_number(cell)]
    for cell in dated:
        if not is_time(cell):
            raise InputError(f"{table.place(cells.index(cell), name)}: {cell!r} is no time. Give a date or a number.")
    if "date" in words(name) and (serial := next((cell for cell in cells if SERIAL.fullmatch(cell)), None)):
        raise InputError(
            f"{table.place(cells.index(serial), name)}: {serial} may be a date's code. Write it as 2021-03-13."
        )
    readings = [[parse_span(cell, day_first) for cell in dated] for day_first in (True, False)]
    possible = {tuple(spans) for spans in readings if all(spans)}
    if len(possible) != 1:
        raise InputError(f"{table.path} does not show whether its dates start with the day. Write them as 2021-03-13.")
    days = {cell: span.first.isoformat() for cell, span in zip(dated, possible.pop(), strict=True) if span}
    return [days.get(cell, cell) for cell in cells]
