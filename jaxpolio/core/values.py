"""A model as flat named numbers, which is how solvers, samplers and fits see it.

The names are those of the constant parameters, `NAME.0`, `NAME.1`, ... for a schedule's values,
`campaign.0`, ... for the campaigns' shares, and the compartments for their initial values.
"""

import difflib
import unicodedata
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.domains import DOMAINS, Domain, within
from jaxpolio.core.errors import InputError, listing, respelled, unknown, warn
from jaxpolio.core.flows import Scalar, Values
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.system import Shape, System

if TYPE_CHECKING:
    from jaxpolio.core.model import Model

USE_FLOAT64 = "Use float64: jax.config.update('jax_enable_x64', True)."
Value = TypeVar("Value")


def values_of(model: "Model") -> dict[str, float]:
    values: dict[str, float] = {}
    for name, value in model.parameters.items():
        values |= dict(zip(_keys(name, value), value.values if isinstance(value, Schedule) else [value], strict=True))
    values |= {f"campaign.{i}": share for i, (_, share) in enumerate(model._campaigns) if not isinstance(share, str)}
    return values | model.initial


def _keys(name: str, value: float | Schedule) -> tuple[str, ...]:
    return tuple(f"{name}.{index}" for index in range(len(value.values))) if isinstance(value, Schedule) else (name,)


def system_of(model: "Model") -> System:
    shapes = tuple(
        Shape(name, getattr(value, "kind", None), getattr(value, "times", ()), _keys(name, value))
        for name, value in model.parameters.items()
    )
    shares = tuple(s if isinstance(s, str) else f"campaign.{i}" for i, (_, s) in enumerate(model._campaigns))
    return System(model._network, shapes, model._moves, shares)


def levels_of(model: "Model", name: str) -> tuple[str, ...]:
    """The values that set a parameter's size: itself, a schedule's knots, or a season's mean."""
    if name not in model.parameters:
        return (resolve(model, name),)
    value = model.parameters[name]
    return _keys(name, value)[: 1 if getattr(value, "kind", None) == "seasonal" else None]


def domain_of(model: "Model", key: str) -> Domain:
    name, _, index = key.partition(".")
    if name not in model._declared:
        return DOMAINS["fraction"]
    if index and model._current[name].kind == "seasonal" and index != "0":
        return DOMAINS[{"1": "fraction", "2": "real", "3": "positive"}[index]]
    return DOMAINS[model._declared[name].domain]


def own_name(model: "Model", name: str, also: Iterable[str] = (), among: Iterable[str] | None = None) -> str:
    """The model's own spelling of a name that a user typed, if only one can be meant; or else `name` as it is.

    It is sought `among` the given names, or else among the model's values and parameters, and in `also`.
    """
    known = [*values_of(model), *model.parameters] if among is None else among
    found = respelled(name, [*known, *also])
    # With a compartment R and a parameter whose symbol is r, the name r is no way to write R.
    return found if found == name or symbol_owner(model, name.strip()) in (None, found) else name


def own_keys(model: "Model", given: Mapping[str, Value], also: Iterable[str] = ()) -> dict[str, Value]:
    """`given`, under the model's own spellings."""
    known = {*values_of(model), *model.parameters, *also}
    typed: dict[str, str] = {}
    for key in given:
        name = key if key in known else own_name(model, key, among=known)
        if name in typed:
            raise InputError(f"{name} is given twice, as {typed[name]!r} and as {key!r}. Keep one.")
        typed[name] = key
    return {name: given[key] for name, key in typed.items()}


def symbol_owner(model: "Model", name: str) -> str | None:
    """The value whose symbol `name` is, in that case if possible."""
    for exact in (True, False):
        for key, declared in model._declared.items():
            if declared.symbol and _spelled(declared.symbol, exact) == _spelled(name, exact):
                return key
    return None


def resolve(model: "Model", name: Any) -> str:
    """`name` if it is one of the model's values, or else the most helpful error."""
    values = values_of(model)
    if name in values:
        return str(name)
    if name in ("r0", "R0"):
        raise InputError(f"{name} is computed from the model's values. Name one of those: {listing(values)}.")
    if name in model.parameters:
        keys = listing(_keys(name, model.parameters[name]))
        raise InputError(f"{name} follows a schedule. Name one of its values: {keys}.")
    if owner := symbol_owner(model, str(name)):
        symbol = model._declared[owner].symbol
        raise InputError(f"Unknown name {name!r}. Did you mean {owner!r}, whose symbol is {symbol}?")
    if difflib.get_close_matches(str(name).lower(), model.parameters, cutoff=0.75):
        raise unknown("name", name, values)
    for key in model.compartments:
        # A one-letter compartment is never spelled like the word for it.
        word = model._declared[key].meaning.lower() or {"I": "infected", "S": "susceptible"}.get(key, "")
        if len(str(name)) > 3 and word.startswith(str(name).lower()[:5]):
            raise InputError(f"Unknown name {name!r}. Did you mean {key!r} ({word})? Choose from: {listing(values)}.")
    raise unknown("name", name, values)


def _spelled(symbol: str, exact: bool) -> str:
    """A symbol as it is typed on a plain keyboard: β₁ is beta1, and Γ is Gamma."""
    letters = []
    for letter in unicodedata.normalize("NFKC", symbol).replace("_", ""):
        name = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA")
        word = name.split()[-1] if name.startswith("GREEK") else letter
        letters.append(word.title() if letter.isupper() else word.lower())
    return "".join(letters) if exact else "".join(letters).lower()


def traced_values(model: "Model", *overrides: Values | None) -> dict[str, Scalar]:
    """The model's values in the caller's precision, after overrides that may be traced."""
    values: dict[str, Any] = values_of(model)
    for name, value in (pair for override in overrides if override is not None for pair in override.items()):
        values[resolve(model, name)] = value
        if np.shape(value) != ():
            raise InputError(f"{name} has shape {np.shape(value)}. Give one number, and use jax.vmap for many.")
    return {name: jnp.asarray(value, float) for name, value in values.items()}


def checked_values(model: "Model", *overrides: Values | None) -> dict[str, Scalar]:
    """As `traced_values`, but plain numbers are held to their domains and to the caller's precision."""
    values = traced_values(model, *overrides)
    given = {name: value for override in overrides if override is not None for name, value in override.items()}
    plain = {
        name: within(name, value, domain_of(model, name))
        for name, value in (values_of(model) | given).items()
        if not isinstance(value, jax.Array | jax.core.Tracer)
    }
    if values[model.compartments[0]].dtype == np.float32 and (loss := float32_loss(model, plain)):
        warn(f"{loss} {USE_FLOAT64}")
    return values


def float32_loss(model: "Model", values: dict[str, float]) -> str | None:
    """Why float32 cannot hold these values, if it cannot."""
    limits = np.finfo(np.float32)
    for name, value in values.items():
        if value and not float(limits.tiny) <= abs(value) <= float(limits.max):
            return f"float32 cannot hold {name} = {value:g}."
    sizes = {name: values[name] for name in model.compartments if values.get(name, 0) > 0}
    if sizes:
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        if sizes[small] < 8 * float(limits.eps) * sizes[large] or sizes[large] > 2**24:
            return (
                f"float32 keeps 7 digits, so it cannot hold {large} = {sizes[large]:,.10g} to the person, "
                f"and small flows from it are lost ({small} starts at {sizes[small]:,.10g})."
            )
    return None
