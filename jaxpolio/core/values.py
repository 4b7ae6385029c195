"""A model as flat named numbers, which is how solvers, samplers and fits see it."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import TypeVar

import jax
import numpy as np

from jaxpolio.core.cell_arrays import CellArray
from jaxpolio.core.diagnostics import lost_in_float32
from jaxpolio.core.domains import Domain, within
from jaxpolio.core.flows import Network, Overrides
from jaxpolio.core.labelled import is_array
from jaxpolio.core.meshes import vary_alike
from jaxpolio.core.model import Model, definition_of, redefined
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.patches import FACTOR, Key, is_patch, new_patches
from jaxpolio.core.reach import check_ties, hidden_keys
from jaxpolio.core.spelling import known_key, overridden, symbol_owner
from jaxpolio.core.strata import Strata
from jaxpolio.core.system import System
from jaxpolio.support.diagnostics import warn
from jaxpolio.support.errors import InputError, number, respelled

Value = TypeVar("Value")


def values_of(model: Model, also: Iterable[str] = ()) -> dict[str, float]:
    """With those keys in `also` that choose cells, at the value that those cells have."""
    definition = definition_of(model)
    values = definition.values
    added = [key for key in also if is_patch(key) and key not in values and Key.of(key).name in definition.declared]
    return values | {key: 1.0 if Key.of(key).part == FACTOR else float(definition.chosen(key).mean()) for key in added}


def with_keys(model: Model, values: Mapping[str, float]) -> Model:
    """The model that a member with these values is."""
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
    for key in new_patches(definition.strata, definition.arrays, added):
        definition = definition.with_patch(key, values[key])
    return redefined(model, definition)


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


def resolve(model: Model, name: str) -> str:
    return known_key(definition_of(model), name)


def levels_of(model: Model, name: str) -> tuple[str, ...]:
    """The values that set a parameter's size: itself, a schedule's knots, a season's mean, or an array's factor."""
    definition, key = definition_of(model), Key.of(name)
    if definition.strata and key.name in definition.declared and key.aim:
        return tuple(level for each in definition.strata.expanded(name) for level in _levels_of_cells(model, each))
    if name not in definition.declared:
        return (resolve(model, name),)
    # Cells that were set apart keep their numbers, unless the others are 0 or there are none.
    value = definition.current[name]
    by_factor = isinstance(value, CellArray) or (
        definition.differs_by_cell(name) and (value == 0 or hidden_keys(definition, [name]))
    )
    return (f"{name}.{FACTOR}",) if by_factor else _knots(model, name)


def _knots(model: Model, entry: str) -> tuple[str, ...]:
    keys = definition_of(model).keys(entry)
    return keys[:1] if getattr(definition_of(model).current[entry], "kind", None) == "seasonal" else keys


def _levels_of_cells(model: Model, name: str) -> tuple[str, ...]:
    """Cells that have one number are given another. Those that differ, or change in time, keep their proportions."""
    definition, key = definition_of(model), Key.of(name)
    if name in definition.current:
        return _knots(model, name)
    name = resolve(model, name)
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
    found = respelled(head, [*known, *also])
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
    """As `overridden`, but plain numbers are held to their domains and to the caller's precision."""
    values = overridden(definition_of(model), *overrides, checked=True)
    given = {name: value for override in overrides if override is not None for name, value in override.items()}
    check_ties(definition_of(model), [resolve(model, name) for name in given if is_patch(name)])
    plain = {
        name: within(name, value, domain_of(model, name))
        for name, value in (values_of(model) | given).items()
        if not isinstance(value, jax.Array | jax.core.Tracer) and not is_array(value)
    }
    if next(iter(values.values())).dtype == np.float32 and (loss := float32_loss(model, plain)):
        warn(lost_in_float32(loss))
    return dict(zip(values, vary_alike(list(values.values())), strict=True))


def float32_loss(model: Model, values: dict[str, float]) -> str | None:
    """Why float32 cannot hold these values, if it cannot."""
    limits = np.finfo(np.float32)
    for name, value in values.items():
        if value and not float(limits.tiny) <= abs(value) <= float(limits.max):
            return f"float32 cannot hold {name} = {value:g}."
    sizes = {name: value for name, value in _extreme_cells(model, values).items() if value > 0}
    if sizes:
        small, large = min(sizes, key=sizes.__getitem__), max(sizes, key=sizes.__getitem__)
        if sizes[small] < 8 * float(limits.eps) * sizes[large] or sizes[large] > 2**24:
            return (
                f"float32 keeps 7 digits, so it cannot hold {large} = {sizes[large]:,.10g} to the person, "
                f"and small flows from it are lost ({small} starts at {sizes[small]:,.10g})."
            )
    return None


def _extreme_cells(model: Model, values: Mapping[str, float]) -> dict[str, float]:
    """Each compartment's initial value or, where its cells differ, its largest."""
    definition = definition_of(model)
    return {
        name: definition.in_cells(name).max() if definition.differs_by_cell(name) else values.get(name, 0)
        for name in model.compartments
    }
