"""The keys by which a run names a model's values: finding them, checking them, and overriding their numbers."""

import difflib
import unicodedata
from collections.abc import Collection
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.definition import Definition
from jaxpolio.core.flows import Overrides
from jaxpolio.core.labelled import has_labels, is_array, parse_declared_value
from jaxpolio.core.patches import ALL_CELLS, FACTOR, Key, apply_patches, covers, is_patch, sort_new_patches
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.strata import CellArray, cell_mask
from jaxpolio.numerics.arrays import Numbers, Scalar
from jaxpolio.support.errors import InputError, listing, unknown_name


def symbol_owner(definition: Definition, name: str) -> str | None:
    """The name of the value whose symbol is `name`, such as beta for β, or None. A match in case is preferred."""
    for exact in (True, False):
        for key, declared in definition.declared.items():
            if declared.symbol and _ascii_symbol(declared.symbol, exact) == _ascii_symbol(name, exact):
                return key
    return None


def known_key(definition: Definition, name: str) -> str:
    """The key that `name` is, with its labels in the model's spelling. Any other name raises a helpful error."""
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
        raise unknown_name("name", name, values)
    for key in definition.network.compartments:
        # A one-letter compartment is never spelled like the word for it.
        word = definition.declared[key].meaning.lower() or {"I": "infected", "S": "susceptible"}.get(key, "")
        if len(str(name)) > 3 and word.startswith(str(name).lower()[:5]):
            raise InputError(f"Unknown name {name!r}. Did you mean {key!r} ({word})? Choose from: {listing(values)}.")
    raise unknown_name("name", name, values)


def _known_patch(definition: Definition, name: str) -> str:
    strata, key = definition.strata, Key.of(name)
    if not strata:
        raise InputError(f"{name} chooses cells, but the model has no strata. Write {key.name}.")
    key = key._replace(aim=strata.aim(name))
    if key.part not in ("", FACTOR) and str(key) not in definition.values:
        raise unknown_name("name", name, definition.values)
    if strata.cells(name).split:
        raise InputError(f"{name} stands for a value for each label. Name one, such as {strata.expanded(name)[0]}.")
    if str(key) in definition.schedules:
        raise InputError(f"{key} follows a schedule. Name one of its values: {listing(definition.keys(str(key)))}.")
    cell_mask(strata, definition.arrays.get(key.name), name)
    return str(key)


def _ascii_symbol(symbol: str, exact: bool) -> str:
    """A symbol as it is typed on a plain keyboard: β₁ is beta1, and Γ is Gamma."""
    letters = []
    for letter in unicodedata.normalize("NFKC", symbol).replace("_", ""):
        name = unicodedata.name(letter, "").replace("LAMDA", "LAMBDA")
        word = name.split()[-1] if name.startswith("GREEK") else letter
        letters.append(word.title() if letter.isupper() else word.lower())
    return "".join(letters) if exact else "".join(letters).lower()


def override_values(definition: Definition, *overrides: Overrides | None, checked: bool = False) -> dict[str, Scalar]:
    """All of a model's values as JAX arrays in the caller's precision, by key, after overrides that may be traced.

    With `checked`, an array that is not traced must lie in its domain.
    """
    given = {name: value for each in overrides if each is not None for name, value in each.items()}
    values, wholes = cast(dict[str, object], definition.values), {}
    for name, value in given.items():
        if isinstance(value, Schedule):
            raise InputError(f"{name} is {value}, but here it takes a number. Give a schedule to model.replace.")
        if definition.strata and name in definition.declared and (definition.differs_by_cell(name) or is_array(value)):
            wholes[name] = _whole_array(definition, name, value, checked)
            continue
        values[known_key(definition, name)] = value
        if shape := np.shape(cast(Numbers, value)):
            raise InputError(f"{name} has shape {shape}. Give one number, and use jax.vmap for many.")
    numbers = {name: jnp.asarray(value, float) for name, value in values.items()}
    strata, arrays = definition.strata, definition.arrays
    for name, whole in wholes.items():
        own = [known_key(definition, key) for key in given if is_patch(key) and Key.of(key).name == name]
        patches = [(key, numbers[key]) for key in sort_new_patches(strata, arrays, own)]
        numbers[name + ALL_CELLS] = apply_patches(jnp, strata, arrays.get(name), whole, patches)
    return numbers


def _whole_array(definition: Definition, name: str, value: object, checked: bool) -> Scalar:
    """An override of all of a value's cells, as an array in the layout that the flows function expects."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))
    if not is_traced and (checked or has_labels(definition.strata, value)):
        return jnp.asarray(definition.with_value(name, value).in_cells(name), float)
    traced = jnp.asarray(value, float)
    # A stand-in of the same shape finds out where each entry belongs.
    places = np.arange(traced.size).reshape(traced.shape)
    declared, is_compartment = definition.declared[name], name in definition.network.compartments
    placed = parse_declared_value(
        definition.strata, name, places, declared, is_compartment, definition.arrays.get(name)
    )
    return traced.ravel()[placed.numbers.astype(int)] if isinstance(placed, CellArray) else traced


def _layers(definition: Definition, name: str, keys: Collection[str]) -> list[tuple[str, np.ndarray]]:
    """A value itself and then its patches, each with a mask of its cells, in the order in which they are applied."""
    strata, array = definition.strata, definition.arrays.get(name)
    own = [entry for entry in definition.patches if Key.of(entry).name == name]
    added = {Key.of(key).entry for key in keys if is_patch(key) and Key.of(key).name == name} - set(own)
    entries = [name, *own, *sort_new_patches(strata, definition.arrays, added)]
    masks = np.broadcast_arrays(*(cell_mask(strata, array, entry) for entry in entries))
    return list(zip(entries, masks, strict=True))


def _patched_names(definition: Definition, keys: Collection[str]) -> set[str]:
    names = {Key.of(key).name for key in keys}
    return (
        {Key.of(key).name for key in (*keys, *definition.patches) if is_patch(key)} & names & set(definition.declared)
    )


def hidden_keys(definition: Definition, keys: Collection[str]) -> list[str]:
    """Those of `keys` that have no effect, since later patches overwrite all of their cells."""
    hidden = set()
    for name in _patched_names(definition, keys):
        taken = np.zeros((), bool)
        for entry, mask in reversed(_layers(definition, name, keys)):
            hidden |= set() if (mask & ~taken).any() else {entry}
            taken = taken | (mask & (Key.of(entry).part != FACTOR))
    return [key for key in keys if Key.of(key).entry in hidden]


def check_overlaps(definition: Definition, keys: Collection[str]) -> None:
    """Check that of two keys that share a cell one is the narrower, since a run's keys have no order."""
    for name in _patched_names(definition, keys):
        layers = [(entry, mask) for entry, mask in _layers(definition, name, keys)[1:] if entry in keys]
        layers = [(entry, mask) for entry, mask in layers if Key.of(entry).part != FACTOR]
        owners = np.full(layers[0][1].shape if layers else (), -1)
        for place, (entry, mask) in enumerate(layers):
            for earlier in (layers[owner][0] for owner in np.unique(owners[mask]) if owner >= 0):
                if not covers(definition.strata, definition.arrays.get(name), earlier, entry):
                    factors = " and ".join(str(Key.of(each)._replace(part=FACTOR)) for each in (earlier, entry))
                    raise InputError(
                        f"{earlier} and {entry} share some cells, and neither is the narrower. Choose cells that do "
                        f"not overlap, or use factors, which multiply: {factors}."
                    )
            owners[mask] = place


def check_varied_keys(definition: Definition, keys: Collection[str]) -> None:
    """Check that each of the keys that a run varies affects some cell, and that their order is beyond doubt."""
    check_overlaps(definition, keys)
    for key in hidden_keys(definition, keys):
        name = Key.of(key).name
        raise InputError(
            f"{key} would have no effect, since each of its cells has a value of its own. Leave it out, and name "
            f"those cells, as in {name}@{definition.strata.axes[-1]}."
        )
