"""Which of a model's values a name means, and what to say of a name that means none."""

import difflib
import unicodedata
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.cell_arrays import CellArray, mask_in
from jaxpolio.core.definition import Definition
from jaxpolio.core.flows import Overrides
from jaxpolio.core.given import parsed_value
from jaxpolio.core.labelled import has_labels, is_array
from jaxpolio.core.numeric import Numbers, Scalar
from jaxpolio.core.patches import ALL_CELLS, FACTOR, Key, is_patch, new_patches, patched
from jaxpolio.core.schedules import Schedule
from jaxpolio.support.errors import InputError, listing, unknown


def symbol_owner(definition: Definition, name: str) -> str | None:
    """The value whose symbol `name` is, in that case if possible."""
    for exact in (True, False):
        for key, declared in definition.declared.items():
            if declared.symbol and _spelled(declared.symbol, exact) == _spelled(name, exact):
                return key
    return None


def known_key(definition: Definition, name: str) -> str:
    """`name` if it is the key of a value, or else the most helpful error."""
    values = definition.values
    if name in values:
        return str(name)
    if isinstance(name, str) and is_patch(name) and Key.of(name).name in definition.declared:
        return _known_patch(definition, name)
    if name in definition.arrays:
        raise InputError(f"{name} is an array. Name a cell with @LABEL, or its common factor, {name}.{FACTOR}.")
    if definition.strata and isinstance(name, str) and "@" in name:
        name = Key.of(name).name
    if name in ("r0", "R0"):
        raise InputError(f"{name} is computed from the model's values. Name one of those: {listing(values)}.")
    if name in definition.current:
        keys = listing(definition.keys(name))
        raise InputError(f"{name} follows a schedule. Name one of its values: {keys}.")
    if owner := symbol_owner(definition, str(name)):
        symbol = definition.declared[owner].symbol
        raise InputError(f"Unknown name {name!r}. Did you mean {owner!r}, whose symbol is {symbol}?")
    if difflib.get_close_matches(str(name).lower(), definition.parameter_names, cutoff=0.75):
        raise unknown("name", name, values)
    for key in definition.network.compartments:
        # A one-letter compartment is never spelled like the word for it.
        word = definition.declared[key].meaning.lower() or {"I": "infected", "S": "susceptible"}.get(key, "")
        if len(str(name)) > 3 and word.startswith(str(name).lower()[:5]):
            raise InputError(f"Unknown name {name!r}. Did you mean {key!r} ({word})? Choose from: {listing(values)}.")
    raise unknown("name", name, values)


def _known_patch(definition: Definition, name: str) -> str:
    strata, key = definition.strata, Key.of(name)
    if not strata:
        raise InputError(f"{name} chooses cells, but the model has no strata. Write {key.name}.")
    key = key._replace(aim=strata.aim(name))
    if key.part not in ("", FACTOR) and str(key) not in definition.values:
        raise unknown("name", name, definition.values)
    if strata.cells(name).split:
        raise InputError(f"{name} stands for a value for each label. Name one, such as {strata.expanded(name)[0]}.")
    if str(key) in definition.schedules:
        raise InputError(f"{key} follows a schedule. Name one of its values: {listing(definition.keys(str(key)))}.")
    mask_in(strata, definition.arrays.get(key.name), name)
    return str(key)


def _spelled(symbol: str, exact: bool) -> str:
    """A symbol as it is typed on a plain keyboard: β₁ is beta1, and Γ is Gamma."""
    letters = []
    for letter in unicodedata.normalize("NFKC", symbol).replace("_", ""):
        name = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA")
        word = name.split()[-1] if name.startswith("GREEK") else letter
        letters.append(word.title() if letter.isupper() else word.lower())
    return "".join(letters) if exact else "".join(letters).lower()


def overridden(definition: Definition, *overrides: Overrides | None, checked: bool = False) -> dict[str, Scalar]:
    """The values in the caller's precision, after overrides by name that may be traced.

    With `checked`, an array that is not traced is held to its domain.
    """
    given = {name: value for each in overrides if each is not None for name, value in each.items()}
    values, wholes = cast(dict[str, object], definition.values), {}
    for name, value in given.items():
        if isinstance(value, Schedule):
            raise InputError(f"{name} is {value}, but here it takes a number. Give a schedule to model.replace.")
        if definition.strata and name in definition.declared and (definition.differs_by_cell(name) or is_array(value)):
            wholes[name] = _whole(definition, name, value, checked)
            continue
        values[known_key(definition, name)] = value
        if shape := np.shape(cast(Numbers, value)):
            raise InputError(f"{name} has shape {shape}. Give one number, and use jax.vmap for many.")
    numbers = {name: jnp.asarray(value, float) for name, value in values.items()}
    strata, arrays = definition.strata, definition.arrays
    for name, whole in wholes.items():
        own = [known_key(definition, key) for key in given if is_patch(key) and Key.of(key).name == name]
        patches = [(key, numbers[key]) for key in new_patches(strata, arrays, own)]
        numbers[name + ALL_CELLS] = patched(jnp, strata, arrays.get(name), whole, patches)
    return numbers


def _whole(definition: Definition, name: str, value: object, checked: bool) -> Scalar:
    """In the place of all of a value's cells."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    if not is_traced and (checked or has_labels(definition.strata, value)):
        return jnp.asarray(definition.with_value(name, value).in_cells(name), float)
    traced = jnp.asarray(value, float)
    # A stand-in of the same shape finds out where each entry belongs.
    places = np.arange(traced.size).reshape(traced.shape)
    declared, is_compartment = definition.declared[name], name in definition.network.compartments
    placed = parsed_value(definition.strata, name, places, declared, is_compartment, definition.arrays.get(name))
    return traced.ravel()[placed.numbers.astype(int)] if isinstance(placed, CellArray) else traced
