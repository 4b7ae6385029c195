"""Whether the output that a page shows is an excerpt of what was really printed.

Wrapping, column widths and rules of dashes do not count. Words and dates must be equal. Machines differ in sampled
results, so a number may be off by 15%, or by 2 units in its last shown digit. A time in seconds is not compared.
"""

import re
from decimal import Decimal

SHARE, UNITS = Decimal("0.15"), 2
MONTH = "(?:January|February|March|April|May|June|July|August|September|October|November|December)"
NUMBER = r"(?<![\w.])(?>[-+]?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?(?:e[-+]?\d+)?)"
TOKEN = re.compile(
    rf"""
      (?P<date> \d\d?\ {MONTH}(?:\ \d{{4}})?\b | {MONTH}\ \d{{4}}\b )
    | (?P<seconds> {NUMBER}\ s\b )
    | (?P<number> {NUMBER}(?![-.]?\d|-W|\w) )
    | (?P<word> \w+(?:[-.]W?\d\w*)* | \S )  # with 2021-10-01, 2025-W53, the ages 0-4, type-1 and R0
    """,
    re.VERBOSE,
)
RULE = re.compile(r"^[ |:─-]*[─-][ |:─-]*$", re.MULTILINE)
GAP = re.compile(r"^\s*…?\s*$", re.MULTILINE)


def tokens(text):
    return list(TOKEN.finditer(" ".join(RULE.sub("", text).split())))


def agree(shown, printed):
    if shown.lastgroup != printed.lastgroup:
        return False
    if shown.lastgroup != "number":
        return shown.lastgroup == "seconds" or shown[0] == printed[0]
    claimed, real = (Decimal(each[0].replace(",", "")) for each in (shown, printed))
    last_digit = Decimal(10) ** claimed.as_tuple().exponent
    return abs(real - claimed) <= max(SHARE * abs(claimed), UNITS * last_digit)


def occurs(paragraph, output):
    shown, printed = tokens(paragraph), tokens(output)
    starts = range(len(printed) - len(shown) + 1)
    return any(all(map(agree, shown, printed[start : start + len(shown)])) for start in starts)


def stale_paragraphs(excerpt, output):
    """Those that the output lacks. A blank line, or one that holds only "…", ends a paragraph."""
    return [paragraph.strip("\n") for paragraph in GAP.split(excerpt) if not occurs(paragraph, output)]
