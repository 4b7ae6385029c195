"""The distributions of `--vary` and `--prior`, each truncated to its value's domain. No text is evaluated."""

import dataclasses
import functools
import importlib
import math
import re
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from jaxpolio.core.domains import Domain
from jaxpolio.core.keys import check_varied_keys, hidden_keys
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.patches import widest_first
from jaxpolio.core.schedules import bind_arguments, split_call
from jaxpolio.core.values import domain_of, level_keys, own_keys, values_of
from jaxpolio.numerics.arrays import Array, Namespace
from jaxpolio.support.errors import InputError, number, unknown_name


class Family(NamedTuple):
    """How a family of distributions is written, and the constraint on its arguments."""

    arguments: str
    admits: Callable[..., bool]  # the rule that they must meet
    rule: str  # in words
    synonyms: tuple[str, ...]  # the other keywords of each argument

    @property
    def keywords(self) -> list[list[str]]:
        return [[name, *others.split()] for name, others in zip(self.arguments.split(","), self.synonyms, strict=True)]


def _are_positive(a: float, b: float) -> bool:
    return a > 0 and b > 0


LOW, HIGH = "low lower min", "high upper max"
# A keyword that libraries use in different senses is left out, such as `beta` for a gamma's rate or its scale.
FAMILIES = {
    "uniform": Family("a,b", lambda a, b: a <= b, "a ≤ b", (LOW, HIGH)),
    "loguniform": Family("a,b", lambda a, b: 0 < a <= b, "0 < a ≤ b", (LOW, HIGH)),
    "normal": Family("m,s", lambda m, s: s > 0, "s > 0", ("mean mu loc", "sd std sigma scale")),
    "lognormal": Family("median,sigma", _are_positive, "both above 0", ("meanlog mu", "sdlog")),
    "beta": Family("a,b", _are_positive, "both above 0", ("alpha shape1", "beta shape2")),
    "gamma": Family("shape,scale", _are_positive, "both above 0", ("alpha k a", "theta rate")),
    "invgamma": Family("shape,scale", _are_positive, "both above 0", ("alpha a", "")),
    "triangular": Family(
        "a,mode,b", lambda a, mode, b: a <= mode <= b and a < b, "a ≤ mode ≤ b and a < b", (LOW, "", HIGH)
    ),
}
MAX_VARIED = 2000
TABLE_POINTS, TABLE_MAX_LOGIT = 2**15, 24.0  # in logits; the most extreme point of a sampler is at 22.9


def special_functions(xp: Namespace) -> ModuleType:
    """SciPy's special functions for NumPy, and JAX's for the device."""
    return importlib.import_module("scipy.special" if xp is np else "jax.scipy.special")


@dataclasses.dataclass(frozen=True)
class Distribution:
    """A distribution of one of the `FAMILIES`, truncated to `domain`."""

    kind: str
    arguments: tuple[float, ...]
    domain: Domain

    def cdf(self, x: float) -> float:
        """The cumulative distribution function before truncation."""
        a, b = self.arguments[0], self.arguments[-1]
        if math.isinf(x) or (x <= 0 and self.kind in ("loguniform", "lognormal", "beta", "gamma", "invgamma")):
            return float(x > 0)
        if self.kind in ("uniform", "loguniform", "triangular") and not a < x < b:
            return float(x > a)
        mode = self.arguments[1]
        return float(
            {
                "uniform": lambda: (x - a) / (b - a),
                "loguniform": lambda: math.log(x / a) / math.log(b / a),
                "normal": lambda: math.erfc((a - x) / b / math.sqrt(2)) / 2,
                "lognormal": lambda: math.erfc(math.log(a / x) / b / math.sqrt(2)) / 2,
                "beta": lambda: special_functions(np).betainc(a, b, min(x, 1)),
                "gamma": lambda: special_functions(np).gammainc(a, x / b),
                "invgamma": lambda: special_functions(np).gammaincc(a, b / x),
                "triangular": lambda: (
                    (x - a) ** 2 / ((b - a) * (mode - a)) if x <= mode else 1 - (b - x) ** 2 / ((b - a) * (b - mode))
                ),
            }[self.kind]()
        )

    @functools.cached_property
    def domain_mass(self) -> tuple[float, float]:
        """The probability below the domain and the probability inside it, before truncation."""
        if self.kind in ("uniform", "loguniform") and self.arguments[0] == self.arguments[1]:
            return 0.0, float(self.domain.holds(self.arguments[0]))
        return self.cdf(self.domain.low), self.cdf(self.domain.high) - self.cdf(self.domain.low)

    def truncated_cdf(self, x: float) -> float:
        """The cumulative distribution function after truncation."""
        lower_tail, inside = self.domain_mass
        return min(max((self.cdf(x) - lower_tail) / inside, 0.0), 1.0)

    @functools.cached_property
    def _table(self) -> np.ndarray:
        """Log quantiles at evenly spaced logits. JAX has no inverse for these three, and SciPy's is slow."""
        functions = special_functions(np)
        a, b = self.arguments
        lower_tail, inside = self.domain_mass
        chances = lower_tail + inside * functions.expit(
            np.linspace(-TABLE_MAX_LOGIT, TABLE_MAX_LOGIT, TABLE_POINTS + 1)
        )
        if self.kind == "invgamma":
            values = b / np.maximum(functions.gammainccinv(a, chances), 1e-290)
        else:
            values = (
                functions.betaincinv(a, b, chances) if self.kind == "beta" else b * functions.gammaincinv(a, chances)
            )
        return np.log(np.maximum(values, 1e-300))

    @property
    def reach(self) -> float:
        """The largest normal score that `from_normal_score` tells from a larger one."""
        return 6.4 if self.kind in ("beta", "gamma", "invgamma") else 30.0

    def from_normal_score(self, scores: np.ndarray) -> np.ndarray:
        """Map standard normal scores to the values with the same quantiles. Both tails keep their digits."""
        normal, scores = special_functions(np), np.clip(scores, -self.reach, self.reach)
        if self.kind not in ("normal", "lognormal"):
            return np.asarray(self.quantile(np, normal.ndtr(scores)))
        (a, b), (lower_tail, inside) = self.arguments, self.domain_mass
        if inside < 1:
            above, tail = max(1 - lower_tail - inside, 0), inside * normal.ndtr(-np.abs(scores))
            scores = np.where(scores < 0, 1, -1) * normal.ndtri(np.where(scores < 0, lower_tail, above) + tail)
        values = a + b * scores if self.kind == "normal" else a * np.exp(b * scores)
        return np.clip(values, self.domain.low, self.domain.high)

    def quantile(self, xp: Namespace, unit: Array) -> Array:
        """The truncated distribution's inverse CDF at points in (0, 1), with NumPy or jax.numpy as `xp`."""
        lower_tail, inside = self.domain_mass
        a, b = self.arguments[0], self.arguments[-1]
        if self.kind == "uniform":
            low, high = max(a, self.domain.low), min(b, self.domain.high)
            return low + (high - low) * unit
        chance, mode = lower_tail + inside * unit, self.arguments[1]
        if self.kind == "loguniform":
            values = a * xp.exp(math.log(b / a) * chance)
        elif self.kind in ("normal", "lognormal"):
            score = b * special_functions(xp).ndtri(xp.minimum(chance, 1 - 1e-16))
            values = a + score if self.kind == "normal" else a * xp.exp(score)
        elif self.kind == "triangular":
            rising, falling = xp.sqrt(chance * (b - a) * (mode - a)), xp.sqrt((1 - chance) * (b - a) * (b - mode))
            values = xp.where(chance < (mode - a) / (b - a), a + rising, b - falling)
        else:
            place = (xp.log(unit / (1 - unit)) / TABLE_MAX_LOGIT + 1) * (TABLE_POINTS / 2)
            index, table = place.astype(int), xp.asarray(self._table)
            values = xp.exp(table[index] + (place - index) * (table[index + 1] - table[index]))
        return xp.clip(values, self.domain.low, self.domain.high)  # against rounding only


def _canonical_argument(kind: str, keyword: str, value: float) -> float:
    """Convert a gamma's rate to its scale, and the mean of a lognormal's logarithm to its median."""
    if keyword == "rate":
        return 1 / value if value else math.inf
    if kind == "lognormal" and keyword in ("meanlog", "mu"):
        return math.exp(value) if value < 700 else math.inf
    return value


def parse_distribution(name: str, spec: object, value: float, domain: Domain, as_prior: bool = False) -> Distribution:
    """Parse a text such as "gamma(2, 0.5)", or "20%" for a uniform distribution about `value`.

    `name` and `as_prior` only choose the words of an error.
    """
    refusal = f"The prior of {name} is {spec!r}." if as_prior else f"Cannot vary {name} by {spec!r}."
    text = spec if isinstance(spec, str) else repr(spec)
    if percent := re.fullmatch(r"\s*±?\s*([\d.]+(?:[eE][-+]?\d+)?)\s*%\s*", text):
        spread = abs(value) * number(f"The percentage of {name}", percent[1]) / 100
        return Distribution("uniform", (value - spread, value + spread), domain)
    kind, parts = split_call(text) or ("", [])
    if not kind:
        forms = ", ".join(f"{each}({family.arguments})" for each, family in FAMILIES.items())
        raise InputError(f"{refusal} Give a percentage such as 20%, or one of {forms}.")
    if kind not in FAMILIES:
        raise InputError(f"{refusal} {unknown_name('distribution', kind, FAMILIES)}")
    family = FAMILIES[kind]
    usage = f"Give {kind}({family.arguments}) with {family.rule}."
    arguments = tuple(
        _canonical_argument(kind, keyword, number(f"An argument of {name}={text}", part))
        for keyword, part in bind_arguments(parts, family.keywords, refusal, usage)
    )
    if not all(map(math.isfinite, arguments)) or not family.admits(*arguments):
        raise InputError(f"{refusal} {usage}")
    distribution = Distribution(kind, arguments, domain)
    if distribution.domain_mass[1] < 1e-4:
        raise InputError(f"{name}={text} lies outside the domain of {name}. Give values that are {domain.words}.")
    return distribution


def parse_vary(model: Model, vary: Mapping[str, object]) -> dict[str, Distribution]:
    """A distribution for each varied value, in the model's own order. A name of its own overrides `all`."""
    specs: dict[str, object] = {}
    for name, spec in widest_first(own_keys(model, vary)):
        for each in definition_of(model).parameter_names if name == "all" else [name]:
            specs |= dict.fromkeys(level_keys(model, each), spec)
    if len(specs) > MAX_VARIED:
        raise InputError(
            f"{len(specs):,} values would vary. The limit is {MAX_VARIED:,}. Vary a common factor instead."
        )
    named = {key for name in own_keys(model, vary) if name != "all" for key in level_keys(model, name)}
    for key in set(hidden_keys(definition_of(model), specs)) - named:
        del specs[key]
    check_varied_keys(definition_of(model), specs)
    values = values_of(model, specs)
    return {
        key: parse_distribution(key, specs[key], values[key], domain_of(model, key)) for key in values if key in specs
    }
