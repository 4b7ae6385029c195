"""The arguments in text such as `gamma(2, scale=3)`, which may be given by position or by keyword."""

from collections.abc import Sequence

from jaxpolio.support.errors import InputError, listing


def bind_arguments(
    parts: Sequence[str], keywords: Sequence[Sequence[str]], subject: str, usage: str
) -> list[tuple[str, str]]:
    """Put the `parts` of a call in the order of its parameters, each as its keyword and its text.

    `keywords` has the keywords that each parameter accepts. An argument given by position gets the first of them.
    An error starts with `subject`, a sentence that quotes the call, and ends with `usage`.
    """
    places = {keyword: place for place, own in enumerate(keywords) for keyword in own}
    bound: dict[int, tuple[str, str]] = {}
    named = False
    for position, part in enumerate(parts):
        keyword, equals, text = (each.strip() for each in part.rpartition("="))
        named, keyword = named or bool(equals), keyword.lower()
        if equals and keyword not in places:
            raise InputError(f"{subject} It has no argument {keyword!r}, only {listing(places)}. {usage}")
        if not equals and (named or position >= len(keywords)):
            problem = "follows a named argument, but has no name" if named else "is one argument too many"
            raise InputError(f"{subject} {part!r} {problem}. {usage}")
        place = places[keyword] if equals else position
        if place in bound:
            raise InputError(f"{subject} It gives both {bound[place][0]} and {keyword}. Keep one of them.")
        bound[place] = keyword or keywords[place][0], text
    if missing := [own[0] for place, own in enumerate(keywords) if place not in bound]:
        raise InputError(f"{subject} It lacks {listing(missing)}. {usage}")
    return [bound[place] for place in range(len(keywords))]
