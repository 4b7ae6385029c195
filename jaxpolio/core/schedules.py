"""Parameters that change in time (steps, straight lines between knots, and seasons), and the parsing of their text."""

import dataclasses
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from jaxpolio.numerics.arrays import Scalar
from jaxpolio.support.errors import InputError, listing, number

MOST_KNOTS = 1000
Clock = Callable[[str, object], float]  # (what it is, a time as the user wrote it) to model time
Time = TypeVar("Time", bound=float)  # as a key: a dict[int, float] is no Mapping[float, float]


@dataclasses.dataclass(frozen=True)
class Schedule:
    """A parameter's course in time. Make one with `steps`, `linear` or `seasonal`."""

    kind: str
    times: tuple[float, ...]
    values: tuple[float, ...]

    def __str__(self) -> str:
        if self.kind == "seasonal":
            return f"seasonal({', '.join(map(exact_text, self.values))})"
        knots = zip(self.times, self.values, strict=True)
        return f"{self.kind}({', '.join(f'{exact_text(time)}:{exact_text(value)}' for time, value in knots)})"


def extremes(value: float | Schedule) -> tuple[float, float]:
    """The least and the greatest value that a number or a schedule ever has."""
    if not isinstance(value, Schedule):
        return value, value
    reached = value.values
    if value.kind == "seasonal":
        reached = tuple(value.values[0] * (1 + side * value.values[1]) for side in (-1, 1))
    return min(reached), max(reached)


def exact_text(value: float) -> str:
    """The shortest text that is read back as the same number."""
    return repr(value).removesuffix(".0")


def steps(knots: Mapping[Time, float]) -> Schedule:
    """Each value holds from its time until the next. The first also holds before its time."""
    return _from_dict("steps", knots)


def linear(knots: Mapping[Time, float]) -> Schedule:
    """Straight lines between the knots, and constant before the first and after the last."""
    return _from_dict("linear", knots)


def seasonal(mean: float, amplitude: float, peak: float, period: float) -> Schedule:
    """mean · (1 + amplitude · cos(2π (t − peak) / period))."""
    return Schedule("seasonal", (), tuple(number("A value of seasonal()", v) for v in (mean, amplitude, peak, period)))


def _from_dict(kind: str, knots: Mapping[Time, float]) -> Schedule:
    if not hasattr(knots, "items"):
        raise InputError(f"{kind}() was given {knots!r:.40}. Give a dict from time to value, such as {{0: 1, 10: 2}}.")
    return from_knots(kind, list(knots.items()))


def from_knots(kind: str, knots: Sequence[Sequence[object]], clock: Clock = number) -> Schedule:
    """A "steps" or "linear" schedule from pairs of a time and a value. `clock` turns each time into model time."""
    if not 0 < len(knots) <= MOST_KNOTS:
        raise InputError(f"{kind}() has {len(knots)} knots. Give 1 to {MOST_KNOTS}.")
    times = tuple(clock(f"A time of {kind}()", time) for time, _ in knots)
    for earlier, later in itertools.pairwise(times):
        if later <= earlier:
            raise InputError(f"In {kind}(), time {later:g} follows {earlier:g}. List each time once, in rising order.")
    return Schedule(kind, times, tuple(number(f"A value of {kind}()", value) for _, value in knots))


def split_call(text: str) -> tuple[str, list[str]] | None:
    """The name and arguments in text of the form `name(a, b)`. Nothing is evaluated."""
    match = re.fullmatch(r"\s*([A-Za-z]+)\s*\((.*)\)\s*", text, re.DOTALL)
    if not match:
        return None
    return match[1].lower(), [part.strip() for part in match[2].split(",")]


def parse_value(name: str, value: object, clock: Clock = number) -> float | Schedule:
    """A number or a schedule, from itself or from its text."""
    if isinstance(value, Schedule):
        return value
    call = split_call(value) if isinstance(value, str) else None
    if call is None:
        return number(name, value)
    kind, parts = call
    if kind == "seasonal" and (len(parts) == 4 or "=" in str(value)):
        keywords = [["mean"], ["amplitude"], ["peak"], ["period"]]
        usage = "Give seasonal(mean, amplitude, peak, period)."
        parts = [text for _, text in bind_arguments(parts, keywords, f"{name} is {value!r}.", usage)]
        mean, amplitude, period = (number(f"A value of {name}", parts[index]) for index in (0, 1, 3))
        return seasonal(mean, amplitude, clock(f"The peak of {name}", parts[2]), period)
    knots = [[side.strip() for side in part.split(":")] for part in parts]
    if kind in ("steps", "linear") and all(len(knot) == 2 for knot in knots):
        return from_knots(kind, knots, clock)
    raise InputError(
        f"{name} is {value!r}. Give a number, steps(0:0.5, 365:0.8), linear(0:1, 10:2) "
        "or seasonal(MEAN, RELATIVE_AMPLITUDE, PEAK_TIME, PERIOD)."
    )


def value_at(kind: str, times: Sequence[float], values: Sequence[Scalar], time: Scalar, piece: Scalar) -> Scalar:
    """A schedule's value at `time`. `piece` is a time inside the current step: it settles the side of a jump."""
    if kind == "seasonal":
        mean, amplitude, peak, period = values
        return mean * (1 + amplitude * jnp.cos(2 * math.pi * (time - peak) / period))
    knots = np.asarray(times, jnp.result_type(time))
    if kind == "steps":
        passed = (piece >= knots[1:]).astype(knots.dtype)
    else:
        passed = jnp.clip((time - knots[:-1]) / np.diff(knots), 0, 1)
    # Weights that depend on time alone, which a kernel computes once for all members.
    weights = -jnp.diff(jnp.concatenate([np.ones(1, knots.dtype), passed, np.zeros(1, knots.dtype)]))
    return jnp.sum(weights * jnp.stack(values))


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
