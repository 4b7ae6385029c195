"""Whether the keys that a run varies each reach some cell, and in an order that is beyond doubt."""

from collections.abc import Collection

import numpy as np

from jaxpolio.core.cell_arrays import mask_in
from jaxpolio.core.definition import Definition
from jaxpolio.core.patches import FACTOR, Key, covers, is_patch, new_patches
from jaxpolio.support.errors import InputError


def _layers(definition: Definition, name: str, keys: Collection[str]) -> list[tuple[str, np.ndarray]]:
    """A value itself and then its patches, each with its entries, in the order in which they are laid."""
    strata, array = definition.strata, definition.arrays.get(name)
    own = [entry for entry in definition.patches if Key.of(entry).name == name]
    added = {Key.of(key).entry for key in keys if is_patch(key) and Key.of(key).name == name} - set(own)
    entries = [name, *own, *new_patches(strata, definition.arrays, added)]
    masks = np.broadcast_arrays(*(mask_in(strata, array, entry) for entry in entries))
    return list(zip(entries, masks, strict=True))


def _patched_names(definition: Definition, keys: Collection[str]) -> set[str]:
    names = {Key.of(key).name for key in keys}
    return (
        {Key.of(key).name for key in (*keys, *definition.patches) if is_patch(key)} & names & set(definition.declared)
    )


def hidden_keys(definition: Definition, keys: Collection[str]) -> list[str]:
    """Those whose cells all get their numbers from later patches."""
    hidden = set()
    for name in _patched_names(definition, keys):
        taken = np.zeros((), bool)
        for entry, mask in reversed(_layers(definition, name, keys)):
            hidden |= set() if (mask & ~taken).any() else {entry}
            taken = taken | (mask & (Key.of(entry).part != FACTOR))
    return [key for key in keys if Key.of(key).entry in hidden]


def check_ties(definition: Definition, keys: Collection[str]) -> None:
    """A run's keys have no order, so of two that share a cell one must be the narrower."""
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


def check_reach(definition: Definition, keys: Collection[str]) -> None:
    check_ties(definition, keys)
    for key in hidden_keys(definition, keys):
        name = Key.of(key).name
        raise InputError(
            f"{key} would have no effect, since each of its cells has a value of its own. Leave it out, and name "
            f"those cells, as in {name}@{definition.strata.axes[-1]}."
        )
