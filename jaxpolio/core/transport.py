"""Ageing and migration: flows that keep people in their compartment, and move them to another cell."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.core.labelled import cell_array, has_labels
from jaxpolio.core.strata import Strata
from jaxpolio.support.errors import InputError, choose


@dataclasses.dataclass(frozen=True)
class Movement:
    """What `Ageing` and `Migration` have in common."""

    along: str
    rates: object
    compartments: Sequence[str] | None = None


class Ageing(Movement):
    """People move `along` a stratum to its next label, and out of the model from its last.

    `rates` has one for each label, per capita. Every compartment ages, unless `compartments` lists some.
    """


class Migration(Movement):
    """People move `along` a stratum: `rates[i, j]` is the rate per capita from label i to label j.

    The diagonal is ignored. Every compartment migrates, unless `compartments` lists some.
    """


class Transport(NamedTuple):
    """Ageing or migration without its rates."""

    name: str
    axis: int
    ageing: bool
    compartments: tuple[int, ...]


def transport_of(name: str, movement: Movement, strata: Strata, compartments: Sequence[str]) -> Transport:
    """Check a user's `Ageing` or `Migration`, and return it without its rates."""
    chosen = compartments if movement.compartments is None else movement.compartments
    chosen = [chosen] if isinstance(chosen, str) else chosen
    places = {compartments.index(choose(f"compartment of {name!r}", each, compartments)) for each in chosen}
    if not places:
        raise InputError(f"Flow {name!r} moves no compartments. List some, or leave `compartments` out.")
    transport = Transport(name, strata.axis(movement.along), isinstance(movement, Ageing), tuple(sorted(places)))
    transport_rate(transport, strata, movement.rates, np.dtype(np.float32))
    return transport


def transport_rate(transport: Transport, strata: Strata, given: object, dtype: np.dtype) -> jax.Array:
    """The `given` rates as an array: in a compartment's shape for ageing, or a matrix with no diagonal."""
    axis, size = strata.axes[transport.axis], strata.shape[transport.axis]
    if hasattr(given, "iloc") or isinstance(given, dict):
        array = cell_array(strata, f"The rates of {transport.name!r}", given)
        if has_labels(strata, given) and transport.axis not in array.axes:
            raise InputError(
                f"The rates of {transport.name!r} have no labels of {axis}. Give a rate for each of those."
            )
        given = array.numbers
    rate = jnp.asarray(given, dtype)
    if not transport.ageing:
        if rate.shape != (size, size):
            raise InputError(
                f"The rates of {transport.name!r} have the shape {rate.shape}. Give a matrix of {size} × {size}, "
                f"with a row for each {axis} that people leave and a column for each that they reach."
            )
        return jnp.where(np.eye(size, dtype=bool), 0, rate)
    rate = rate.reshape(strata.broadcast_shape_along(transport.axis)) if rate.shape == (size,) else rate
    if rate.ndim and rate.shape not in (strata.shape, strata.broadcast_shape_along(transport.axis)):
        raise InputError(
            f"The rates of {transport.name!r} have the shape {rate.shape}. Give one for each of the {size} labels of "
            f"{axis}. The last is the rate of leaving the model, and may be 0."
        )
    return jnp.broadcast_to(rate, strata.shape)


def departure_rate(transport: Transport, strata: Strata, rate: jax.Array) -> jax.Array:
    """Each cell's rate of leaving, per capita."""
    if transport.ageing:
        return rate
    return jnp.broadcast_to(rate.sum(axis=1).reshape(strata.broadcast_shape_along(transport.axis)), strata.shape)


def shift_to_next_label(transport: Transport, people: jax.Array) -> jax.Array:
    """Move each cell's people to the next label. Those of the last label leave."""
    edges = [(1, -1, 0) if axis == transport.axis else (0, 0, 0) for axis in range(people.ndim)]
    return jax.lax.pad(people, jnp.zeros((), people.dtype), edges)


def arrival_flux(transport: Transport, rate: jax.Array, people: jax.Array) -> jax.Array:
    """The number of people who arrive in each cell in a unit of time."""
    if transport.ageing:
        return shift_to_next_label(transport, rate * people)
    return jnp.moveaxis(jnp.tensordot(people, rate, (transport.axis, 0)), -1, transport.axis)
