"""The errors that users see, and the checks of names and numbers that raise them. Nothing heavy is imported here."""

import difflib
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Input that cannot be used. The message gives the name, the value and the remedy."""


class ComputationError(RuntimeError):
    """A computation that failed although its input was well formed."""


class JaxpolioWarning(UserWarning):
    """A result that needs care before it is quoted. `diagnostic` is its record."""

    # Users' filters of warnings may name this module, so the class stays here, below that of the records.
    diagnostic: Any


def listing(names: Iterable[object], most: int = 20) -> str:
    """Join names with commas. Past the first `most`, the rest are only counted."""
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def unknown_name(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, which suggests the nearest one that is."""
    choices = list(known)
    folded = {str(choice).lower(): choice for choice in choices}
    near = _equivalent_names(name, choices) or [
        folded[each] for each in difflib.get_close_matches(str(name).lower(), folded, n=1)
    ]
    hint = f" Did you mean {' or '.join(map(repr, near))}?" if near else ""
    remedy = f"Choose from: {listing(choices)}." if choices else "There are none to choose from."
    return InputError(f"Unknown {kind} {name!r}.{hint} {remedy}")


def normalise_name(name: object) -> str:
    """A name without its case, or the spaces, hyphens and underscores between its words."""
    joined = re.sub(r"(?<=[^\W_])[\s_-]+(?=[^\W_])", "_", str(name).strip()).casefold()
    return re.sub(r"(?<=\D)_(?=.)|(?<=.)_(?=\D)", "", joined)  # k_1_11 is not k_11_1


def _equivalent_names(name: object, choices: Iterable[str]) -> list[str]:
    return [choice for choice in choices if normalise_name(choice) == normalise_name(name)]


def match_name(name: str, known: Iterable[str]) -> str:
    """The one name in `known` that equals `name` after `normalise_name`, or `name` if there are none or several."""
    choices = set(known)
    if not isinstance(name, str) or name in choices:
        return name
    alike = _equivalent_names(name, choices)
    return alike[0] if len(alike) == 1 else name


def choose(kind: str, name: object, known: Iterable[str]) -> str:
    """Return `name` if it is in `known` exactly as it is spelled, and otherwise raise InputError."""
    choices = list(known)
    if name not in choices:
        raise unknown_name(kind, name, choices)
    return str(name)


def number(name: str, value: object) -> float:
    """Convert a number or its text to a finite float, or raise an InputError that mentions `name`."""
    try:
        result = math.nan if isinstance(value, bool) else float(value)  # type: ignore[arg-type]
    except (TypeError, ValueError, OverflowError):
        result = math.nan
    if not math.isfinite(result):
        raise InputError(f"{name} is {value!r}. Give a finite number, such as 0.5 or 2e-7.")
    return result


def positive(name: str, value: object) -> float:
    if (result := number(name, value)) <= 0:
        raise InputError(f"{name} is {value!r}. Give a number above 0.")
    return result


def whole(name: str, value: object, least: int, most: int) -> int:
    """Convert `value` to an integer from `least` to `most`, or raise InputError. 1e6 and "1_000_000" are accepted."""
    exact = isinstance(value, numbers.Integral) or (isinstance(value, str) and value.isdecimal())
    result = int(value) if exact and not isinstance(value, bool) else number(name, value)  # type: ignore[call-overload]
    if result != int(result) or not least <= result <= most:
        raise InputError(f"{name} is {value!r}. Give a whole number from {least:,} to {most:,}.")
    return int(result)
