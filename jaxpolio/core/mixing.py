"""Mixing and summing along a stratum by its name, and coupling places by their sizes and distances."""

import contextlib
import contextvars
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpolio.core.labelled import cell_array
from jaxpolio.core.strata import Strata
from jaxpolio.numerics.arrays import Numbers
from jaxpolio.support.errors import InputError, listing, number

if TYPE_CHECKING:
    import pandas as pd


MOST_PLACES = 5000
_strata: contextvars.ContextVar[Strata | None] = contextvars.ContextVar("strata", default=None)
_matrices: contextvars.ContextVar[Mapping[int, tuple[str, int]]] = contextvars.ContextVar("matrices")
_mixed: contextvars.ContextVar[list[tuple[int, object]]] = contextvars.ContextVar("mixed")
Held = TypeVar("Held")


@contextlib.contextmanager
def _set_variable(variable: contextvars.ContextVar[Held], value: Held) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def within_strata(strata: Strata) -> contextlib.AbstractContextManager[None]:
    """A context for a call of a flows function, in which `jp.mix` and `jp.total` know the strata."""
    return _set_variable(_strata, strata)


def checking_matrix_axes(
    parameters: Mapping[str, object], axes: Mapping[str, int]
) -> contextlib.AbstractContextManager[None]:
    """A context for a trial call, in which `jp.mix` checks that a parameter is used along its stratum in `axes`."""
    return _set_variable(_matrices, {id(parameters[name]): (name, axis) for name, axis in axes.items()})


def recording_matrices(found: list[tuple[int, object]]) -> contextlib.AbstractContextManager[None]:
    """For a trial call: `jp.mix` adds each matrix that it is given to `found`, after its axis."""
    return _set_variable(_mixed, found)


def _by_cell(function: str, values: Numbers) -> tuple[Strata, jax.Array]:
    if (strata := _strata.get()) is None:
        raise InputError(f"jp.{function} knows the strata only inside a flows function. Call it there.")
    return strata, jnp.broadcast_to(values, strata.shape)


def mix(matrix: "Numbers | pd.DataFrame", values: Numbers, along: str) -> jax.Array:
    """In a flows function: for each label i of the stratum `along`, the sum over j of matrix[i, j] · values[j].

    Row i of a contact matrix has the contacts of one person in i. So `jp.mix(p.contacts, y.I / N, "age")` is each
    age's contacts with the infectious, whatever other strata the model has.
    """
    strata, cells = _by_cell("mix", values)
    axis = strata.axis(along)
    name, own = _matrices.get({}).get(id(matrix), ("", axis))
    if own != axis:
        raise InputError(f"jp.mix is along {along}, but {name} is a matrix along {strata.axes[own]}. Mend one of them.")
    if hasattr(matrix, "iloc") or isinstance(matrix, Mapping):
        matrix = cell_array(strata, "The matrix of jp.mix", matrix, (along, along)).numbers
    weights, size = jnp.asarray(matrix), strata.shape[axis]
    if weights.shape != (size, size):
        raise InputError(
            f"jp.mix along {along} needs a matrix of {size} × {size}, but has one of shape {weights.shape}."
        )
    _mixed.get([]).append((axis, matrix))
    return jnp.moveaxis(jnp.tensordot(cells, weights, (axis, 1)), -1, axis)


def total(values: Numbers, along: str | None = None) -> jax.Array:
    """In a flows function: the sum along one stratum, in a shape that broadcasts; or the sum of all cells."""
    strata, cells = _by_cell("total", values)
    return cells.sum() if along is None else cells.sum(axis=strata.axis(along), keepdims=True)


def gravity(
    population: ArrayLike, latitude: ArrayLike, longitude: ArrayLike, *, stay: float, power: float = 2
) -> "pd.DataFrame | np.ndarray":
    """A matrix for `jp.mix`, whose row i shares out the contacts of someone in place i.

    The share `stay` is at home. The rest goes to each other place j in proportion to its population over its
    great-circle distance to the `power`. Coordinates are in degrees. pandas Series are matched by their labels, and
    give a labelled table.
    """
    given = {"population": population, "latitude": latitude, "longitude": longitude}
    labels = next((cast("pd.Series", each).index for each in given.values() if hasattr(each, "iloc")), None)
    people, north, east = (_column(name, each, labels) for name, each in given.items())
    names = list(map(str, range(len(people)) if labels is None else labels))
    _check_places(people, north, east, names)
    if not 0 <= number("stay", stay) <= 1:
        raise InputError(f"stay is {stay}. Give the share of contacts that are at home, from 0 to 1.")
    apart = _angles(np.radians(north), np.radians(east)) + np.eye(len(people))
    for first, second in np.argwhere(apart < 1e-12)[:1]:
        raise InputError(f"{names[first]} and {names[second]} have the same coordinates. Move one, or merge them.")
    pull = people / apart ** number("power", power) * (1 - np.eye(len(people)))
    matrix = stay * np.eye(len(people)) + (1 - stay) * pull / pull.sum(axis=1, keepdims=True)
    if labels is None:
        return matrix
    import pandas as pd

    return pd.DataFrame(matrix, labels, labels)


def _column(name: str, values: ArrayLike, labels: "pd.Index | None") -> np.ndarray:
    if labels is not None and hasattr(values, "iloc"):
        series = cast("pd.Series", values)
        if len(odd := [*labels.symmetric_difference(series.index), *series.index[series.index.duplicated()]]):
            raise InputError(f"{name} lacks, adds or repeats the places {listing(odd, 5)}. Give each of them once.")
        values = series[labels]
    try:
        return np.asarray(values, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is no list of numbers ({error}). Give one for each place.") from error


def _check_places(people: np.ndarray, north: np.ndarray, east: np.ndarray, names: list[str]) -> None:
    if not people.shape == north.shape == east.shape == (len(names),) or not 2 <= len(names) <= MOST_PLACES:
        raise InputError(
            f"population, latitude and longitude have the shapes {people.shape}, {north.shape} and {east.shape}. Give "
            f"each a number for every place, with 2 to {MOST_PLACES:,} places."
        )
    for name, values, good, words in (
        ("population", people, (people > 0) & np.isfinite(people), "above 0"),
        ("latitude", north, np.abs(north) <= 90, "from −90 to 90"),
        ("longitude", east, np.abs(east) <= 360, "from −360 to 360"),
    ):
        for place in np.flatnonzero(~good)[:1]:
            raise InputError(f"The {name} of {names[place]} is {values[place]:g}. Give one {words}.")


def _angles(north: np.ndarray, east: np.ndarray) -> np.ndarray:
    """The angle between each two points on a sphere, by the haversine formula. All are in radians."""
    across = np.outer(np.cos(north), np.cos(north)) * np.sin((east[:, None] - east) / 2) ** 2
    return np.asarray(2 * np.arcsin(np.sqrt(np.minimum(np.sin((north[:, None] - north) / 2) ** 2 + across, 1))))
