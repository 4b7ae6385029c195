"""What a column's name says of its role: a note, an identifier, a group of people, or one side of a matrix."""

import re

from jaxpolio.tables.names import words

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


def is_note(name: str) -> bool:
    return bool(words(name) & NOTES)


def is_unnamed(name: str) -> bool:
    """Whether it is a name that we, pandas or R give to a column with none."""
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
