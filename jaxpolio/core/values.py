"""A model as flat named numbers, which is how solvers, samplers and fits see it."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

import jax
import numpy as np

from jaxpolio.core.domains import Domain, within
from jaxpolio.core.flows import Network, Overrides
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.spelling import known_key, overridden, symbol_owner
from jaxpolio.core.system import System
from jaxpolio.support.errors import InputError, respelled, warn

USE_FLOAT64 = "Use float64: jax.config.update('jax_enable_x64', True)."
Value = TypeVar("Value")


def values_of(model: Model) -> dict[str, float]:
    return definition_of(model).values


def system_of(model: Model) -> System:
    return definition_of(model).system


def network_of(model: Model) -> Network:
    return definition_of(model).network


def domain_of(model: Model, key: str) -> Domain:
    return definition_of(model).domain(key)


def prior_of(model: Model, name: str) -> str | None:
    """The prior that the model declares for a parameter or a compartment."""
    prior = definition_of(model).declared[name].prior
    return prior(values_of(model)) if callable(prior) else prior


def resolve(model: Model, name: str) -> str:
    return known_key(definition_of(model), name)


def levels_of(model: Model, name: str) -> tuple[str, ...]:
    """The values that set a parameter's size: itself, a schedule's knots, or a season's mean."""
    if name not in model.parameters:
        return (resolve(model, name),)
    keys = definition_of(model).keys(name)
    return keys[:1] if getattr(model.parameters[name], "kind", None) == "seasonal" else keys


def own_name(model: Model, name: str, also: Iterable[str] = (), among: Iterable[str] | None = None) -> str:
    """The model's own spelling of a name that a user typed, if only one can be meant; or else `name` as it is.

    It is sought `among` the given names, or else among the model's values and parameters, and in `also`.
    """
    known = [*values_of(model), *model.parameters] if among is None else among
    found = respelled(name, [*known, *also])
    # With a compartment R and a parameter whose symbol is r, the name r is no way to write R.
    return found if found == name or symbol_owner(definition_of(model), name.strip()) in (None, found) else name


def own_keys(model: Model, given: Mapping[str, Value], also: Iterable[str] = ()) -> dict[str, Value]:
    """`given`, under the model's own spellings."""
    known = {*values_of(model), *model.parameters, *also}
    typed: dict[str, str] = {}
    for key in given:
        name = key if key in known else own_name(model, key, among=known)
        if name in typed:
            raise InputError(f"{name} is given twice, as {typed[name]!r} and as {key!r}. Keep one.")
        typed[name] = key
    return {name: given[key] for name, key in typed.items()}


def checked_values(model: Model, *overrides: Overrides | None) -> dict[str, Scalar]:
    """As `overridden`, but plain numbers are held to their domains and to the caller's precision."""
    values = overridden(definition_of(model), *overrides)
    given = {name: value for override in overrides if override is not None for name, value in override.items()}
    plain = {
        name: within(name, value, domain_of(model, name))
        for name, value in (values_of(model) | given).items()
        if not isinstance(value, jax.Array | jax.core.Tracer)
    }
    if values[model.compartments[0]].dtype == np.float32 and (loss := float32_loss(model, plain)):
        warn(f"{loss} {USE_FLOAT64}")
    return values


def float32_loss(model: Model, values: dict[str, float]) -> str | None:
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
