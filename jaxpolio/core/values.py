"""A model as flat named numbers, which is how solvers, samplers and fits see it."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TypeVar

import jax
import numpy as np

from jaxpolio.core.diagnostics import lost_in_float32
from jaxpolio.core.domains import Domain, check_in_domain
from jaxpolio.core.flows import Network, Overrides
from jaxpolio.core.keys import check_overlaps, hidden_keys, known_key, override_values, symbol_owner
from jaxpolio.core.labelled import is_array
from jaxpolio.core.model import Model, definition_of, with_definition
from jaxpolio.core.patches import FACTOR, Key, is_patch, sort_new_patches
from jaxpolio.core.strata import CellArray, Strata
from jaxpolio.core.system import System
from jaxpolio.numerics.arrays import Scalar
from jaxpolio.numerics.transforms import vary_alike
from jaxpolio.support.diagnostics import warn
from jaxpolio.support.errors import InputError, match_name, number

Value = TypeVar("Value")


def values_of(model: Model, also: Iterable[str] = ()) -> dict[str, float]:
    """Every number of a model, by its key.

    Keys in `also` that choose cells are added: a factor at 1, and any other at the mean of its cells.
    """
    definition = definition_of(model)
    values = definition.values
    added = [key for key in also if is_patch(key) and key not in values and Key.of(key).name in definition.declared]
    return values | {key: 1.0 if Key.of(key).part == FACTOR else float(definition.chosen(key).mean()) for key in added}


def with_keys(model: Model, values: Mapping[str, float]) -> Model:
    """The model with these numbers by key, which is what an ensemble's member with these values runs."""
    definition = definition_of(model)
    added = [
        key for key in values if is_patch(key) and key not in definition.current and Key.of(key).part in ("", FACTOR)
    ]
    # Not by `replace`, for which a whole value wipes its patches.
    for key, value in values.items():
        if key in definition.current and key not in definition.schedules:
            definition = dataclasses.replace(definition, current={**definition.current, key: number(key, value)})
        elif key not in added:
            definition = definition.with_part(key, value)
    for key in sort_new_patches(definition.strata, definition.arrays, added):
        definition = definition.with_patch(key, values[key])
    return with_definition(model, definition)


def strata_of(model: Model) -> Strata:
    return definition_of(model).strata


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


def resolve_key(model: Model, name: str) -> str:
    """The key that `name` is in this model. Any other name raises a helpful error."""
    return known_key(definition_of(model), name)


def level_keys(model: Model, name: str) -> tuple[str, ...]:
    """The keys that set a parameter's size: its own, a schedule's knots, a season's mean, or an array's factor."""
    definition, key = definition_of(model), Key.of(name)
    if definition.strata and key.name in definition.declared and key.aim:
        return tuple(level for each in definition.strata.expanded(name) for level in _level_keys_of_cells(model, each))
    if name not in definition.declared:
        return (resolve_key(model, name),)
    # Cells that were set apart keep their numbers, unless the others are 0 or there are none.
    value = definition.current[name]
    by_factor = isinstance(value, CellArray) or (
        definition.differs_by_cell(name) and (value == 0 or hidden_keys(definition, [name]))
    )
    return (f"{name}.{FACTOR}",) if by_factor else _knot_keys(model, name)


def _knot_keys(model: Model, entry: str) -> tuple[str, ...]:
    keys = definition_of(model).keys(entry)
    return keys[:1] if getattr(definition_of(model).current[entry], "kind", None) == "seasonal" else keys


def _level_keys_of_cells(model: Model, name: str) -> tuple[str, ...]:
    """The keys that set the size of chosen cells.

    Cells that have one number are given another. Those that differ, or change in time, get a factor.
    """
    definition, key = definition_of(model), Key.of(name)
    if name in definition.current:
        return _knot_keys(model, name)
    name = resolve_key(model, name)
    timed = any(Key.of(entry).name == key.name for entry in definition.schedules)
    if key.part or not (timed or np.ptp(definition.chosen(name))):
        return (name,)
    return (str(Key.of(name)._replace(part=FACTOR)),)


def own_name(model: Model, name: str, also: Iterable[str] = (), among: Iterable[str] | None = None) -> str:
    """The model's own spelling of a name that a user typed, if only one can be meant; or else `name` as it is.

    It is sought `among` the given names, or else among the model's values and parameters, and in `also`.
    """
    definition = definition_of(model)
    known = [*values_of(model), *definition.declared] if among is None else among
    if isinstance(name, str) and name not in known and _is_label(definition.strata, name.partition(".")[2]):
        name = name.replace(".", "@", 1)  # as from a table of labels in TOML, or a dict of them
    head, aim = definition.strata.cut(name) if isinstance(name, str) else (name, "")
    found = match_name(head, [*known, *also])
    # With a compartment R and a parameter whose symbol is r, the name r is no way to write R.
    found = found if found == head or symbol_owner(definition, head.strip()) in (None, found) else head
    return found + definition.strata.aim(name) if aim else found


def _is_label(strata: Strata, text: str) -> bool:
    return bool(strata and text != FACTOR and strata.place(text))


def own_keys(model: Model, given: Mapping[str, Value], also: Iterable[str] = ()) -> dict[str, Value]:
    """`given`, under the model's own spellings."""
    known = {*values_of(model), *definition_of(model).declared, *also}
    typed: dict[str, str] = {}
    for key in given:
        name = key if key in known else own_name(model, key, among=known)
        if name in typed:
            raise InputError(f"{name} is given twice, as {typed[name]!r} and as {key!r}. Keep one.")
        typed[name] = key
    return {name: given[key] for name, key in typed.items()}


def checked_values(model: Model, *overrides: Overrides | None) -> dict[str, Scalar]:
    """As `override_values`, but a plain number must lie in its domain, and one that float32 loses gets a warning."""
    values = override_values(definition_of(model), *overrides, checked=True)
    given = {name: value for override in overrides if override is not None for name, value in override.items()}
    check_overlaps(definition_of(model), [resolve_key(model, name) for name in given if is_patch(name)])
    plain = {
        name: check_in_domain(name, value, domain_of(model, name))
        for name, value in (values_of(model) | given).items()
        if not isinstance(value, jax.Array | jax.core.Tracer) and not is_array(value)
    }
    if next(iter(values.values())).dtype == np.float32 and (loss := float32_loss(model, plain)):
        warn(lost_in_float32(loss))
    return dict(zip(values, vary_alike(list(values.values())), strict=True))


def float32_loss(model: Model, values: dict[str, float]) -> str | None:
    """A sentence on why float32 cannot hold these values, or None if it can."""
    limits = np.finfo(np.float32)
    for name, value in values.items():
        if value and not float(limits.tiny) <= abs(value) <= float(limits.max):
            return f"float32 cannot hold {name} = {value:g}."
    sizes = {name: value for name, value in _largest_cells(model, values).items() if value > 0}
    if sizes:
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        if sizes[small] < 8 * float(limits.eps) * sizes[large] or sizes[large] > 2**24:
            return (
                f"float32 keeps 7 digits, so it cannot hold {large} = {sizes[large]:,.10g} to the person, "
                f"and small flows from it are lost ({small} starts at {sizes[small]:,.10g})."
            )
    return None


def _largest_cells(model: Model, values: Mapping[str, float]) -> dict[str, float]:
    """Each compartment's initial value or, where its cells differ, its largest."""
    definition = definition_of(model)
    return {
        name: definition.in_cells(name).max() if definition.differs_by_cell(name) else values.get(name, 0)
        for name in model.compartments
    }
