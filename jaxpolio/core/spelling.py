"""Which of a model's values a name means, and what to say of a name that means none."""

import difflib
import unicodedata
from collections.abc import Mapping
from typing import cast

import jax.numpy as jnp
import numpy as np

from jaxpolio.core.definition import Definition
from jaxpolio.core.flows import Overrides
from jaxpolio.core.numeric import Numbers, Scalar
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
    if name in ("r0", "R0"):
        raise InputError(f"{name} is computed from the model's values. Name one of those: {listing(values)}.")
    if name in definition.parameters:
        keys = listing(definition.keys(name))
        raise InputError(f"{name} follows a schedule. Name one of its values: {keys}.")
    if owner := symbol_owner(definition, str(name)):
        symbol = definition.declared[owner].symbol
        raise InputError(f"Unknown name {name!r}. Did you mean {owner!r}, whose symbol is {symbol}?")
    if difflib.get_close_matches(str(name).lower(), definition.parameters, cutoff=0.75):
        raise unknown("name", name, values)
    for key in definition.initial:
        # A one-letter compartment is never spelled like the word for it.
        word = definition.declared[key].meaning.lower() or {"I": "infected", "S": "susceptible"}.get(key, "")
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


def overridden(definition: Definition, *overrides: Overrides | None) -> dict[str, Scalar]:
    """The values in the caller's precision, after overrides by name that may be traced."""
    values = cast(dict[str, Numbers], definition.values)
    for override in overrides:
        for name, value in () if override is None else cast(Mapping[str, Numbers], override).items():
            values[known_key(definition, name)] = value
            if np.shape(value) != ():
                raise InputError(f"{name} has shape {np.shape(value)}. Give one number, and use jax.vmap for many.")
    return {name: jnp.asarray(value, float) for name, value in values.items()}
