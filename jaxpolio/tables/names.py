"""What a column's name says: its unit of time, which end of a period it gives, and which calendar it follows."""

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


@functools.lru_cache(4096)
def words(name: str) -> frozenset[str]:
    """The words of week_start, WeekStart, WEEKSTARTDATE or Année, in small plain letters."""
    name = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))
    name = "".join(letter for letter in name if not unicodedata.combining(letter)).lower()
    for short, full in ABBREVIATIONS.items():
        name = re.sub(rf"(?<![a-z]){short}(?![a-z])", full, name)
    name = re.sub(r"(?=(week|month|period)(end|start|begin|commenc))", " ", name)
    return frozenset(piece for word in re.findall(r"[^\W\d_]+", name) for piece in _pieces(word))


def _pieces(word: str) -> list[str]:
    """A word is split only if all of it is made of known words, so that `attendance` has no end."""
    pieces = PIECE.findall(word)
    return pieces if "".join(pieces) == word else [word]


def unit_of(name: str) -> str | None:
    """What the column holds. Cases a week are no weeks, and nor is an age in months."""
    if words(name) & NOT_TIMES:
        return None
    head = words(AFTER_UNIT.sub("", name))
    units = [unit for own in (head - UNITS["time"], words(name)) for unit, names in UNITS.items() if own & names]
    return next(iter(units), None)


def has_unknown_unit(name: str) -> bool:
    """Whether a column's name has a unit in brackets that we do not know, as `time (generations)` has."""
    bracketed = words(" ".join(re.findall(r"[(\[](.*?)[)\]]", name)))
    return unit_of(name) == "time" and bool(bracketed) and "model" not in bracketed


def length_of(name: str) -> str | None:
    """The period that a column's dates stand for: a week, in week_ending_date."""
    return next((unit for unit in ("week", "month", "quarter", "year") if words(name) & UNITS[unit]), None)


def named_side(name: str) -> str | None:
    """Whether a column that is known to hold times gives each period's "start" or its "end"."""
    starts = bool(words(name) & STARTS)
    ends = bool(words(name) & ENDS)
    if starts == ends:
        return None
    return "start" if starts else "end"


def side_of(name: str) -> str | None:
    """As `named_side`, for a column that may hold anything: cases_to_date ends no period."""
    return None if words(name) & NOT_TIMES else named_side(name)


def week_start_of(name: str) -> int | None:
    """The weekday on which the calendar that a column of times names starts its weeks."""
    return next((day for word, day in WEEK_STARTS.items() if word in words(name)), None) if unit_of(name) else None


def only_tells_time(name: str) -> bool:
    """True of epi_week, and not of infections_this_week or onset."""
    return words(name) <= QUALIFIERS.union(STARTS, ENDS, *UNITS.values()) - {"onset"}
