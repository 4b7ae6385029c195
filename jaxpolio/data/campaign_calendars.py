"""A calendar of campaigns: a table with a row for each date, choice of cells and share."""

import itertools
import re

import numpy as np
import pandas as pd

from jaxpolio.core.strata import Strata
from jaxpolio.data.diagnostics import column_chooses_cells, shares_below_one_per_cent, unused_calendar_column
from jaxpolio.data.sources import TIME_TYPES, source_table, without_flags
from jaxpolio.data.times import read_times, to_model_time
from jaxpolio.options.groups import CaseFileSettings
from jaxpolio.options.kinds import Campaign, parse_campaigns
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, listing, unknown_name
from jaxpolio.tables.column_names import AGES, IDENTIFIERS, PLACES, is_note, is_unnamed, time_unit_of, words
from jaxpolio.tables.dates import Calendar, day_date
from jaxpolio.tables.formats import CHOOSE_SHEET
from jaxpolio.tables.number_columns import cap_shares, names_per_cent, read_numbers, read_percentages
from jaxpolio.tables.numbers import is_number
from jaxpolio.tables.table import Table

MOST_ROWS = 100_000
TIME_WORDS, SHARE_WORDS = {"date", "when", "time", "day", "start"}, {"share", "coverage", "fraction", "proportion"}
TARGET_WORDS = {"cells", "cell", "labels", "label", "where", "target"}
EXCLUSION_WORDS = {"except", "exclude", "excluded", "excluding", "not", "without", "min", "max", "from", "to"}
NOT_REACHED_WORDS = {
    "missed",
    "missing",
    "unvaccinated",
    "unreached",
    "unimmunised",
    "unimmunized",
    "refused",
    "not",
    "zero",
}
REMARK_WORDS = {"round", "vaccine", "source"}  # a column with one of these words may hold a label by chance
# A column with one of these words may be left unused. With only those of the second set, it names a campaign.
DETAIL_WORDS = {"name", "id", "end", "doses", *REMARK_WORDS}
TITLE_WORDS = {"round", "campaign", "sia", "activity", "source", "data", "of", *IDENTIFIERS}
DATE_CODE = re.compile(r"[34]\d{4}|(19|20)\d{6}")  # as a spreadsheet counts days, or 20210313
PERIOD_CODE = re.compile(r"(19|20)\d{4}")  # 202103
YEAR = re.compile(r"(18|19|20|21)\d\d(\.\d+)?")
EVERYWHERE = ("all", "*")


def read_calendar(source: object, strata: Strata, calendar: Calendar) -> tuple[list[Campaign], list[Diagnostic]]:
    """Read campaigns from a path, a table or a list of texts, with any warnings.

    Each campaign is a pair of texts: a date or a model time, and a share with the cells it reaches, as in 0.8@Kano.
    """
    if isinstance(source, list | tuple) and all(isinstance(row, str) for row in source):
        return parse_campaigns(source), []
    # A campaign is on its own date, even if an index's frequency says that the date ends a period.
    try:
        table = source_table(_with_named_index(source), CaseFileSettings(date_marks="start"))[0]
    except InputError as error:
        raise InputError(str(error).replace(CHOOSE_SHEET, "Save the calendar's sheet in a file of its own.")) from error
    if len(table) > MOST_ROWS:
        raise InputError(f"{table.path} has {len(table):,} campaigns. The limit is {MOST_ROWS:,}. Give fewer.")
    for diagnostic in table.diagnostics:
        raise InputError(f"{diagnostic} Or delete the row.")
    for label in filter(strata.place, table.below):
        raise InputError(
            f"{table.path} ends with a row that has only {label}. Give it a time and a share, or delete it."
        )
    timed = [
        name for name in table.columns if (words(name) & TIME_WORDS or time_unit_of(name)) and "end" not in words(name)
    ]
    time = _only_column(table, "date", timed)
    share = _only_column(table, "share", [name for name in table.columns if words(name) & SHARE_WORDS])
    others = [name for name in table.columns if name not in (time, share)]
    choices = _target_columns(table, others, strata)
    chosen = {axis for name in choices for axis in _axes_of(table, name, strata)}
    unused = [name for name in others if name not in choices and _check_unused_column(table, name, strata, chosen)]
    selectors = [[_cell_selector(table, row, name, strata) for row in range(len(table))] for name in choices]
    times, time_diagnostics = _read_campaign_times(table, time, calendar)
    shares, share_diagnostics = _read_shares(table, share)
    rows = zip(times, shares, *selectors, strict=True)
    campaigns: list[Campaign] = [(when, f"{reached!r}{''.join(cells)}") for when, reached, *cells in rows]
    diagnostics = [column_chooses_cells(table.path, name) for name in choices if words(name) & REMARK_WORDS]
    for name in unused:
        diagnostics.append(unused_calendar_column(table.path, name, table.distinct(name).values, bool(choices)))
    hidden = [*table.hidden_row_warnings(), *table.hidden_days]
    return campaigns, [*diagnostics, *time_diagnostics, *share_diagnostics, *hidden]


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


def _only_column(table: Table, kind: str, candidates: list[str]) -> str:
    """The column named `kind`, or else the only candidate."""
    found = [name for name in table.columns if name.lower() == kind] or candidates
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


def _axes_of(table: Table, name: str, strata: Strata) -> set[int]:
    """The strata that a column is named after, or whose labels it holds. A bare number is not taken for a label."""
    if axis := _stratum_named(name, strata):
        return {strata.axis(axis)}
    parts = (part for value in table.distinct(name).values for part in _split_labels(value, strata))
    return {place[0] for part in parts if not part.isdecimal() and (place := strata.place(part))}


def _target_columns(table: Table, columns: list[str], strata: Strata) -> list[str]:
    """The columns that choose cells: by their names, or by holding labels of a stratum with no other column."""
    choices = [name for name in columns if _stratum_named(name, strata) or (strata and words(name) & TARGET_WORDS)]
    for name in columns:
        if name in choices or is_note(name) or not (axes := _axes_of(table, name, strata)):
            continue
        if words(name) & EXCLUSION_WORDS:
            raise InputError(
                f"{table.path} has a column {name!r}, but a calendar takes no ranges or exceptions. List every label "
                "that a campaign reaches, with ; between them, in a column named after its stratum "
                f"({listing(strata.axes)})."
            )
        rival = next((each for each in choices if axes & _axes_of(table, each, strata)), None)
        if rival is None or table.cells(name) == table.cells(rival):
            choices.append(name)
        elif not words(name) & REMARK_WORDS:
            raise InputError(
                f"{table.path} has labels of {strata.axes[min(axes)]} in both {rival!r} and {name!r}. List all that a "
                "campaign reaches in one column, with ; between them. Remove the other, or call it `note`."
            )
    return [name for name in columns if name in choices]


def _check_unused_column(table: Table, name: str, strata: Strata, chosen: set[int]) -> bool:
    """Whether an unused column needs a warning. One that could be places or ages is refused.

    `chosen` has the strata whose labels other columns choose.
    """
    values, own = table.distinct(name).values, words(name)
    if not any(values) or (is_unnamed(name) and _are_row_numbers(table.cells(name))):
        return False
    groups = own & AGES.union(PLACES, *map(words, strata.axes)) or ("country" in own and len(values) > 1)
    if is_note(name):
        return bool(groups or _axes_of(table, name, strata) - chosen)
    titles_only = own <= TITLE_WORDS or is_unnamed(name)
    # woreda_id or hq_name: an identifier of something that we do not know.
    foreign = strata and own & {"id", "name"} and not (titles_only or own & {"vaccine", "country"})
    if groups or (foreign and not chosen) or not (own & DETAIL_WORDS or titles_only):
        if strata:
            remedy = f"Name it after a stratum ({listing(strata.axes)}), or call it `note`."
        elif groups and len(values) > 1:
            remedy = "The model has no strata, so keep only the rows that apply to it, and then remove the column."
        else:
            remedy = "The model has no strata, so remove it, or call it `note`."
        raise InputError(f"{table.path} has a column {name!r}, with {listing(values, 3)}. {remedy}")
    if titles_only:
        return len(chosen) < len(strata.axes) and (own <= IDENTIFIERS or is_unnamed(name))
    is_one_vaccine = "vaccine" in own and len(values) == 1 and not is_number(values[0].removesuffix("%"))
    return not is_one_vaccine


def _are_row_numbers(cells: list[str]) -> bool:
    return cells in ([str(first + row) for row in range(len(cells))] for first in (0, 1))


def _split_labels(cell: str, strata: Strata) -> list[str]:
    return [cell] if strata.place(cell) else [part.strip() for part in re.split(r"[@;|]|,(?![^,\[(]*[\])])", cell)]


def _cell_selector(table: Table, row: int, name: str, strata: Strata) -> str:
    """The cells that one row's entry in a column chooses, as in @Kano@Jigawa, or "" for all."""
    cell = table.cell(row, name)
    if cell.lower() in EVERYWHERE and not strata.place(cell):
        return ""
    if not cell:
        # A spreadsheet often leaves out a label that repeats the one above.
        raise InputError(f"{table.place(row, name)} is empty. Give a label, or `all`.")
    axis = _stratum_named(name, strata)
    known = dict.fromkeys(strata.labels[strata.axis(axis)] if axis else itertools.chain(*strata.labels))
    parts = list(filter(None, _split_labels(cell, strata)))
    for part in parts or [cell]:
        if strata.word(part) not in known:
            raise InputError(f"{table.place(row, name)}: {unknown_name('label', part, known)}")
    return "".join(f"@{strata.word(part)}" for part in parts)


def _read_shares(table: Table, name: str) -> tuple[list[float], list[Diagnostic]]:
    """Each row's share from 0 to 1, and any warnings. Percentages are converted, and capped at 100%."""

    def describe(row: int) -> str:
        return f"{table.place(row, name)}: the share is {table.cell(row, name)!r}"

    if words(name) & NOT_REACHED_WORDS:
        raise InputError(f"{table.path} has the column {name!r}, but a calendar needs the `share` that is reached.")
    remedy = "Give one such as 0.8 or 80%, or put % in the column's name if all of it is in per cent."
    values, marked = read_percentages(table, name)
    for row in np.flatnonzero(~(values >= 0))[:1]:
        raise InputError(f"{describe(int(row))}. Give one such as 0.8 or 80%.")
    in_per_cent = marked | names_per_cent(name)
    shares, diagnostics = cap_shares(np.where(in_per_cent, values / 100, values), in_per_cent, describe, remedy)
    if names_per_cent(name) and not marked.any() and 0 < values.max() <= 1:
        # A spreadsheet that shows 80% holds 0.8.
        diagnostics.append(shares_below_one_per_cent(table.path, name, values.max()))
    return shares.tolist(), diagnostics


def _read_campaign_times(table: Table, name: str, calendar: Calendar) -> tuple[list[str], list[Diagnostic]]:
    """Each row's date or model time, and any warnings. Numbers are in the unit that the column's name gives."""
    cells = table.cells(name)
    days, date_diagnostics = _read_dates(table, name)
    numbered = np.flatnonzero([cell not in days for cell in cells])
    if not numbered.size:
        return [days[cell] for cell in cells], date_diagnostics
    unit = time_unit_of(name)
    code = DATE_CODE if "date" in words(name) else PERIOD_CODE if unit in ("week", "month") else None
    for cell in filter(code.fullmatch, cells) if code else ():
        raise InputError(
            f"{table.place(cells.index(cell), name)}: {cell} may be a date's code. Write it as 2021-03-13."
        )
    # A model in years with no start may count its time by the calendar's own years.
    counts_years = calendar.start is None and calendar.unit in ("year", "")
    if unit == "year" and not counts_years and all(YEAR.fullmatch(cells[row]) for row in numbered):
        for cell in (cells[row] for row in numbered if float(cells[row]) % 1):
            raise InputError(f"{table.place(cells.index(cell), name)}: {cell} is within a year. Give it as a date.")
        return [days.get(cell) or f"{cell[:4]}-01-01" for cell in cells], date_diagnostics
    times, diagnostics = to_model_time(read_numbers(table.take(numbered), name), table.path, name, calendar)
    numbers = iter(times.tolist())
    return [days.get(cell) or repr(next(numbers)).removesuffix(".0") for cell in cells], date_diagnostics + diagnostics


def _read_dates(table: Table, name: str) -> tuple[dict[str, str], list[Diagnostic]]:
    """The first day of each time that is no number, read as in a case file; and any warnings."""
    dated = table.take(np.flatnonzero(table.distinct(name).where(lambda cell: not is_number(cell))))
    if not len(dated):
        return {}, []
    remedy = "Write it as 2021-03-13, or give a number."
    try:
        _, times = read_times(dated, [name], CaseFileSettings())
    except InputError as error:
        raise InputError(f"{without_flags(str(error))} {remedy}") from error
    if times.kind == "plain":
        raise InputError(f"{dated.place(0, name)}: {dated.cell(0, name)!r} is no time. {remedy}")
    days = {cell: str(day_date(day)) for cell, day in zip(dated.cells(name), times.starts, strict=True)}
    return days, [each.reworded(without_flags(each.message)) for each in times.diagnostics]
