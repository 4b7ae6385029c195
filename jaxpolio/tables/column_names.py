"""What a column's name says about its contents.

For times, that is the unit, which end of a period is given, and the calendar of weeks. Other names mark a note, an
identifier, a group of people, or the rows or columns of a matrix.
"""

import functools
import re
import unicodedata

from jaxpolio.tables.dates import MONDAY, SUNDAY

COUNT_WORDS = {"cases", "count", "counts", "incidence", "cas", "casos", "falle"}
UNITS = {
    "date": {"date", "dates", "datum", "fecha", "onset", "timestamp"},
    "day": {"day", "days", "jour", "jours", "dia", "dias", "tag", "tage"},
    "week": {
        *("week", "weeks", "wk", "wks", "yw", "yyyyww", "ew", "kw"),
        *("semaine", "semaines", "semana", "semanas", "woche", "wochen"),
    },
    "month": {"month", "months", "mth", "mths", "yearmon", "ym", "yyyymm", "mois", "mes", "meses", "monat", "monate"},
    "quarter": {"quarter", "qtr"},
    "year": {"year", "years", "yr", "yrs", "annee", "annees", "ano", "anos", "jahr", "jahre"},
    "time": {"time", "times", "t", "period", "periode", "periodo", "pe"},
}
STARTS = {"start", "starts", "starting", "begin", "beginning", "commencing", "from", "debut", "inicio"}
ENDS = {"end", "ends", "ending", "ended", "to", "until", "through", "thru", "fin"}
WEEK_STARTS = {"iso": MONDAY, "mmwr": SUNDAY, "cdc": SUNDAY}
# The other words that a column of times may have in its name.
QUALIFIERS = {"epi", "calendar", "number", "num", "no", "of", "id", "code", "name", "description", *WEEK_STARTS}
NOT_TIMES = COUNT_WORDS | {"age", "per", "olds", "rate", "total"}

# What follows the unit in `weeks since onset`, `months from day 0` and `week (7 days)`.
AFTER_UNIT = re.compile(r"(?i)[\W_](since|after|post|from)[\W_].*|[(\[]\s*\d.*")

PIECES = {"week", "wk", "yw", "month", "quarter", "qtr", "year", "yr", "period", "date", "onset", "report"}
PIECE = re.compile("|".join(sorted(PIECES | QUALIFIERS | STARTS | ENDS, key=lambda piece: (-len(piece), piece))))
ABBREVIATIONS = {
    r"w[/.]e\.?": "week ending",
    r"w[/.][cb]\.?": "week commencing",
    "sdate": "start date",
    "edate": "end date",
}

NOTES = {"note", "notes", "comment", "comments", "remark", "remarks", "description"}
IDENTIFIERS = {"id", "name", "code", "index", "iso", "no", "number"}
AGES = {"age", "ages", "aged", "agegroup", "agegrp", "cohort", "sex", "gender", "group", "stratum"}
PLACES = {
    *("place", "location", "area", "region", "state", "province", "district", "county", "zone", "lga", "ward"),
    *("city", "town", "village", "settlement", "site", "facility", "patch", "node", "admin", "adm", "geo", "org"),
    *("department", "prefecture", "governorate", "municipality", "commune", "division", "tehsil", "woreda", "uc"),
}
# Row i of a matrix is where people come from, or the person whose contacts are counted.
ROW_SIDE = {
    *("from", "origin", "orig", "source", "src", "home", "residence", "departure", "i", "row"),
    *("participant", "part", "respondent", "individual", "ego", "contactor", "contacter", "infectee"),
}
COLUMN_SIDE = {
    *("to", "into", "destination", "dest", "dst", "target", "arrival", "j", "col"),
    # "cotactee" is the spelling in the long table that Prem et al. (2021) published.
    *("contact", "cnt", "contacted", "contactee", "cotactee", "alter", "infector"),
}


@functools.lru_cache(4096)
def words(name: str) -> frozenset[str]:
    """Split a name such as week_start, WeekStart, WEEKSTARTDATE or Année into lower-case words without accents."""
    name = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    name = "".join(letter for letter in name if not unicodedata.combining(letter)).lower()
    for short, full in ABBREVIATIONS.items():
        name = re.sub(rf"(?<![a-z]){short}(?![a-z])", full, name)
    name = re.sub(r"(?=(week|month|period)(end|start|begin|commenc))", " ", name)
    return frozenset(piece for word in re.findall(r"[^\W\d_]+", name) for piece in _split_compound(word))


def _split_compound(word: str) -> list[str]:
    """A word is split only if all of it is made of known words, so that `attendance` has no end."""
    pieces = PIECE.findall(word)
    return pieces if "".join(pieces) == word else [word]


def time_unit_of(name: str) -> str | None:
    """The key of `UNITS` that a column's name refers to, or None if the column holds no times.

    Names such as `cases per week` and `age in months` give None.
    """
    if words(name) & NOT_TIMES:
        return None
    head = words(AFTER_UNIT.sub("", name))
    units = [unit for own in (head - UNITS["time"], words(name)) for unit, names in UNITS.items() if own & names]
    return next(iter(units), None)


def has_unknown_unit(name: str) -> bool:
    """Whether a column's name has a unit in brackets that we do not know, as `time (generations)` has."""
    bracketed = words(" ".join(re.findall(r"[(\[](.*?)[)\]]", name)))
    return time_unit_of(name) == "time" and bool(bracketed) and "model" not in bracketed


def period_unit_of(name: str) -> str | None:
    """The period that each of a column's dates stands for, such as "week" for week_ending_date, or None."""
    return next((unit for unit in ("week", "month", "quarter", "year") if words(name) & UNITS[unit]), None)


def named_side(name: str) -> str | None:
    """Whether a column that is known to hold times gives each period's "start" or its "end". None if unclear."""
    starts = bool(words(name) & STARTS)
    ends = bool(words(name) & ENDS)
    if starts == ends:
        return None
    return "start" if starts else "end"


def side_of(name: str) -> str | None:
    """Like `named_side`, for a column that may hold anything. A name such as cases_to_date gives None."""
    return None if words(name) & NOT_TIMES else named_side(name)


def week_start_of(name: str) -> int | None:
    """The first weekday (Monday is 0) of the calendar in a column's name, such as ISO or MMWR, or None."""
    return next((day for word, day in WEEK_STARTS.items() if word in words(name)), None) if time_unit_of(name) else None


def has_only_time_words(name: str) -> bool:
    """Whether a name refers to a time and nothing else, as epi_week does. infections_this_week and onset do not."""
    return words(name) <= QUALIFIERS.union(STARTS, ENDS, *UNITS.values()) - {"onset"}


def is_note(name: str) -> bool:
    return bool(words(name) & NOTES)


def is_unnamed(name: str) -> bool:
    """Whether this is a name that jaxpolio, pandas or R gives to a column that has none."""
    return bool(re.fullmatch(r"column\d+|Unnamed: \d+|level_\d+|X|\.\.\.\d+", name))


def matrix_side(name: object) -> int | None:
    """0 if labels under this name are a matrix's rows, 1 if they are its columns, and None if it does not say."""
    own = words(str(name or ""))
    rows, columns = bool(own & ROW_SIDE), bool(own & COLUMN_SIDE) or str(name).lower() == "column"
    return None if rows == columns else int(columns)


def corner_names(corner: str) -> tuple[str, str]:
    """The names of a wide table's rows and columns, from its first cell: `to`, or `to/from`. A title names neither."""
    parts = [part.strip() for part in re.split(r"[/\\|]", corner)]
    if len(parts) == 2 and None not in map(matrix_side, parts):
        return parts[0], parts[1]
    return corner if names_side(corner) else "", ""


def names_side(cell: str) -> bool:
    """Whether a cell says what a wide table's rows or columns are, as `destination_id` does and a title does not."""
    known = ROW_SIDE.union(COLUMN_SIDE, AGES, PLACES, IDENTIFIERS, {"country", "of", "s"})
    return matrix_side(cell) is not None and cell.lower() != "contact" and words(cell) <= known
