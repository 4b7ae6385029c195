"""A calendar of campaigns: a table with a row for each date, choice of cells and share."""

import itertools
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxpolio.core.strata import Strata
from jaxpolio.data.frames import TIME_TYPES
from jaxpolio.data.records import source_table
from jaxpolio.data.time_units import in_model_time
from jaxpolio.options.groups import Reading
from jaxpolio.options.kinds import Campaign, parse_campaigns
from jaxpolio.support.errors import InputError, listing, unknown
from jaxpolio.tables.column_roles import AGES, IDENTIFIERS, PLACES, is_note, is_unnamed
from jaxpolio.tables.dates import Calendar, is_time, parse_span
from jaxpolio.tables.names import unit_of, words
from jaxpolio.tables.number_columns import read_numbers
from jaxpolio.tables.numbers import is_number
from jaxpolio.tables.percentages import capped_shares, names_per_cent, read_marked_numbers
from jaxpolio.tables.table import Table

MOST_ROWS = 100_000
TIMES, SHARES = {"date", "when", "time", "day", "start"}, {"share", "coverage", "fraction", "proportion"}
CHOICES = {"cells", "cell", "labels", "label", "where", "target"}
NOT_CHOICES = {"except", "exclude", "excluded", "excluding", "not", "without", "min", "max", "from", "to"}
# A column with one of these words may be left unused. With only those of the second set, it names a campaign.
DETAILS = {"round", "name", "id", "source", "vaccine", "end", "doses"}
TITLES = {"round", "campaign", "sia", "activity", "source", "data", "of", *IDENTIFIERS}
SERIAL = re.compile(r"[34]\d{4}|(19|20)\d{6}")  # as a spreadsheet counts days, or 20210313
PERIOD_CODE = re.compile(r"(19|20)\d{4}")  # 202103
YEAR = re.compile(r"(18|19|20|21)\d\d(\.\d+)?")
EVERYWHERE = ("all", "*")


def read_calendar(source: object, strata: Strata, calendar: Calendar) -> tuple[list[Campaign], list[str]]:
    """The campaigns and any warnings. Each campaign is a date or a model time, and a share with its aim."""
    if isinstance(source, list | tuple) and all(isinstance(row, str) for row in source):
        return parse_campaigns(source), []
    # A campaign is on its own date, even if an index's frequency says that the date ends a period.
    table = source_table(_with_named_index(source), Reading(date_marks="start"))[0]
    if len(table) > MOST_ROWS:
        raise InputError(f"{table.path} has {len(table):,} campaigns. The limit is {MOST_ROWS:,}. Give fewer.")
    for doubt in table.warnings:
        raise InputError(f"{doubt} Or delete the row.")
    time = _column(table, "date", lambda name: bool(words(name) & TIMES or unit_of(name)) and "end" not in words(name))
    share = _column(table, "share", lambda name: bool(words(name) & SHARES))
    others = [name for name in table.columns if name not in (time, share)]
    choices = [name for name in others if _chooses(table, name, strata)]
    unused = [name for name in others if name not in choices and _may_matter(table, name, strata, bool(choices))]
    aims = [[_aim(table, row, name, strata) for row in range(len(table))] for name in choices]
    times, time_warnings = _times(table, time, calendar)
    shares, share_warnings = _shares(table, share)
    campaigns: list[Campaign] = [
        (when, f"{reached!r}{''.join(aim)}") for when, reached, *aim in zip(times, shares, *aims, strict=True)
    ]
    column_warnings = _column_warnings(table, choices, unused)
    return campaigns, [*column_warnings, *time_warnings, *share_warnings, *table.hidden_row_warnings()]


def _with_named_index(source: object) -> object:
    """An index of text is a column like any other, even if it has no name."""
    if isinstance(source, dict) and any(isinstance(each, dict | pd.Series) for each in source.values()):
        source = pd.DataFrame(source)
    if not isinstance(source, pd.DataFrame | pd.Series):
        return source
    levels = [source.index.get_level_values(level) for level in range(source.index.nlevels)]
    kept = [each.name is not None or each.inferred_type in ("integer", *TIME_TYPES) for each in levels]
    names = [each.name if own else f"level_{level}" for level, (each, own) in enumerate(zip(levels, kept, strict=True))]
    return source.rename_axis(index=names)


def _column(table: Table, kind: str, fits: Callable[[str], bool]) -> str:
    found = [name for name in table.columns if name.lower() == kind] or list(filter(fits, table.columns))
    if len(found) != 1:
        raise InputError(
            f"{table.path} has the columns {listing(table.columns)}. A calendar of campaigns needs one named {kind}."
        )
    return found[0]


def _stratum_named(name: str, strata: Strata) -> str | None:
    """The stratum that a column is named after, as in district, district_id or age_group."""
    if strata.word(name) in strata.axes:
        return strata.word(name)
    own = words(name)
    return next((axis for axis in strata.axes if words(axis) <= own <= words(axis) | IDENTIFIERS | {"group"}), None)


def _chooses(table: Table, name: str, strata: Strata) -> bool:
    """Whether a column aims the campaigns at some cells."""
    if _stratum_named(name, strata) or (strata and words(name) & CHOICES):
        return True
    values = table.distinct(name).values
    labelled = any(strata.place(part) for value in values for part in _parts(value, strata) if not part.isdecimal())
    if labelled and words(name) & NOT_CHOICES:
        raise InputError(
            f"{table.path} has a column {name!r}, but a calendar takes no ranges or exceptions. List every label that "
            f"a campaign reaches, with ; between them, in a column named after its stratum ({listing(strata.axes)})."
        )
    return labelled


def _may_matter(table: Table, name: str, strata: Strata, aimed: bool) -> bool:
    """Whether an unused column needs a warning. One that could be places or ages is refused.

    `aimed` says whether any other column chooses cells.
    """
    values, own = table.distinct(name).values, words(name)
    if not any(values) or is_note(name) or (is_unnamed(name) and _are_row_numbers(table.cells(name))):
        return False
    groups = own & AGES.union(PLACES, *map(words, strata.axes)) or ("country" in own and len(values) > 1)
    titles_only = own <= TITLES or is_unnamed(name)
    # woreda_id or hq_name: an identifier of something that we do not know.
    foreign = strata and own & {"id", "name"} and not (titles_only or own & {"vaccine", "country"})
    if groups or (foreign and not aimed) or not (own & DETAILS or titles_only):
        remedy = (
            f"Name it after a stratum ({listing(strata.axes)})" if strata else "The model has no strata, so remove it"
        )
        raise InputError(f"{table.path} has a column {name!r}, with {listing(values, 3)}. {remedy}, or call it `note`.")
    if titles_only:
        return bool(strata) and not aimed and (own <= IDENTIFIERS or is_unnamed(name))
    return "vaccine" not in own or "doses" in own or len(values) > 1


def _are_row_numbers(cells: list[str]) -> bool:
    return cells in ([str(first + row) for row in range(len(cells))] for first in (0, 1))


def _column_warnings(table: Table, choices: list[str], unused: list[str]) -> list[str]:
    warnings = [
        f"{table.path.name}: the column {name!r} has labels of the model, so it chooses the cells that each campaign "
        "reaches. Name it after its stratum if that is meant, and remove it if not."
        for name in choices
        if is_note(name) or words(name) & {"round", "vaccine", "source"}
    ]
    return warnings + [
        f"{table.path.name}: the column {name!r}, with {listing(table.distinct(name).values, 3)}, is not used. Each "
        f"row is a campaign of the same kind, which reaches its share of {'its' if choices else 'all'} cells at one "
        "time. If that is right, remove the column or call it `note`."
        for name in unused
    ]


def _parts(cell: str, strata: Strata) -> list[str]:
    return [cell] if strata.place(cell) else [part.strip() for part in re.split(r"[@;|]|,(?![^,\[(]*[\])])", cell)]


def _aim(table: Table, row: int, name: str, strata: Strata) -> str:
    cell = table.cell(row, name)
    if cell.lower() in EVERYWHERE and not strata.place(cell):
        return ""
    if not cell:
        # A spreadsheet often leaves out a label that repeats the one above.
        raise InputError(f"{table.place(row, name)} is empty. Give a label, or `all`.")
    axis = _stratum_named(name, strata)
    known = dict.fromkeys(strata.labels[strata.axis(axis)] if axis else itertools.chain(*strata.labels))
    parts = list(filter(None, _parts(cell, strata)))
    for part in parts or [cell]:
        if strata.word(part) not in known:
            raise InputError(f"{table.place(row, name)}: {unknown('label', part, known)}")
    return "".join(f"@{strata.word(part)}" for part in parts)


def _shares(table: Table, name: str) -> tuple[list[float], list[str]]:
    def describe(row: int) -> str:
        return f"{table.place(row, name)}: the share is {table.cell(row, name)!r}"

    remedy = "Give one such as 0.8 or 80%, or put % in the column's name if all of it is in per cent."
    values, marked = read_marked_numbers(table, name)
    for row in np.flatnonzero(~(values >= 0))[:1]:
        raise InputError(f"{describe(int(row))}. Give one such as 0.8 or 80%.")
    in_per_cent = marked | names_per_cent(name)
    shares, warnings = capped_shares(np.where(in_per_cent, values / 100, values), in_per_cent, describe, remedy)
    if names_per_cent(name) and not marked.any() and 0 < values.max() <= 1:
        # A spreadsheet that shows 80% holds 0.8.
        warnings.append(
            f"{table.path.name}: the column {name!r} is in per cent by its name, so its largest share is "
            f"{values.max():g}%. If that means {100 * values.max():g}%, name the column `share`."
        )
    return shares.tolist(), warnings


def _times(table: Table, name: str, calendar: Calendar) -> tuple[list[str], list[str]]:
    """Each row's date or model time, and any warnings. Numbers are in the unit that the column's name gives."""
    cells = table.cells(name)
    days = _dates(table, name)
    numbered = np.flatnonzero([cell not in days for cell in cells])
    if not numbered.size:
        return [days[cell] for cell in cells], []
    unit = unit_of(name)
    code = SERIAL if "date" in words(name) else PERIOD_CODE if unit in ("week", "month") else None
    for cell in filter(code.fullmatch, cells) if code else ():
        raise InputError(
            f"{table.place(cells.index(cell), name)}: {cell} may be a date's code. Write it as 2021-03-13."
        )
    # A model in years with no start may count its time by the calendar's own years.
    counts_years = calendar.start is None and calendar.unit in ("year", "")
    if unit == "year" and not counts_years and all(YEAR.fullmatch(cells[row]) for row in numbered):
        for cell in (cells[row] for row in numbered if float(cells[row]) % 1):
            raise InputError(f"{table.place(cells.index(cell), name)}: {cell} is within a year. Give it as a date.")
        return [days.get(cell) or f"{cell[:4]}-01-01" for cell in cells], []
    times, warnings = in_model_time(read_numbers(table.take(numbered), name), table.path, name, calendar)
    numbers = iter(times.tolist())
    return [days.get(cell) or repr(next(numbers)).removesuffix(".0") for cell in cells], warnings


def _dates(table: Table, name: str) -> dict[str, str]:
    """The first day of each time that is no number. The order of day and month must be shown by some date."""
    column = table.distinct(name)
    dated = [cell for cell in column.values if not is_number(cell)]
    for cell in dated:
        if not is_time(cell):
            raise InputError(
                f"{table.place(column.first_row(cell), name)}: {cell!r} is no time. Give a date or a number."
            )
    readings = [[parse_span(cell, day_first) for cell in dated] for day_first in (True, False)]
    possible = {tuple(spans) for spans in readings if all(spans)}
    if len(possible) != 1:
        raise InputError(f"{table.path} does not show whether its dates start with the day. Write them as 2021-03-13.")
    return {cell: span.first.isoformat() for cell, span in zip(dated, possible.pop(), strict=True) if span}
