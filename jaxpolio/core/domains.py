"""A declared value: what it means, and the domain that it must lie in."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar, overload

import numpy as np

from jaxpolio.numerics.arrays import Array, Namespace
from jaxpolio.support.errors import InputError, number
from jaxpolio.support.pickling import picklable

Points = TypeVar("Points", bound=Array)


class Domain(NamedTuple):
    """A closed interval of allowed values, with its description for error messages."""

    low: float
    high: float
    words: str

    @overload
    def holds(self, value: float) -> bool: ...
    @overload
    def holds(self, value: np.ndarray) -> np.ndarray: ...
    def holds(self, value: float | np.ndarray) -> bool | np.ndarray:
        return (value >= self.low) & (value <= self.high)


DOMAINS = {
    "non-negative": Domain(0.0, math.inf, "0 or more"),
    "positive": Domain(1e-300, math.inf, "above 0"),
    "fraction": Domain(0.0, 1.0, "from 0 to 1"),
    "real": Domain(-math.inf, math.inf, "finite"),
}


@dataclasses.dataclass(frozen=True)
class Parameter:
    """A value declared in full. `domain` is "non-negative", "positive", "fraction" or "real".

    `prior` is its default in a posterior, such as "lognormal(2,0.3)". It may be a function from the model's values,
    by name, to such a text.

    In a model with strata, `value` may be an array, a labelled table or a file's path. `along` names the strata of
    an array's dimensions, such as "age" or ("age", "age"), so that it broadcasts along the right one.
    """

    value: object
    meaning: str = ""
    symbol: str = ""
    unit: str = ""
    domain: str = "non-negative"
    prior: str | Callable[[Mapping[str, float]], str] | None = None
    along: str | Sequence[str] | None = None

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | ({"prior": picklable(self.prior)} if callable(self.prior) else {})

    def __copy__(self) -> "Parameter":
        return dataclasses.replace(self)  # and not from the state, which is for pickles


def check_in_domain(name: str, value: object, domain: Domain) -> float:
    """`value` as a float. It is an error, which mentions `name`, if that lies outside the domain."""
    result = number(name, value)
    if not domain.holds(result):
        raise InputError(f"{name} is {result:g}. Give a value that is {domain.words}.")
    return result


def to_unconstrained(domain: Domain, value: float) -> float:
    """Map a value to the whole real line, where fits work: by the logit, the logarithm or the identity."""
    if domain.high < math.inf:
        return math.log(value / (domain.high - value))
    return math.log(value) if domain.low >= 0 else value


def from_unconstrained(xp: Namespace, domain: Domain, point: Points) -> Points:
    """Map points of the real line back into the domain. It is the inverse of `to_unconstrained`."""
    if domain.high < math.inf:
        return domain.high / (1 + xp.exp(-point))
    return xp.exp(point) if domain.low >= 0 else point
