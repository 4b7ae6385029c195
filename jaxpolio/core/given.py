"""A value as a modeller gives it, as the number, the schedule or the array that a model holds."""

import dataclasses

import numpy as np

from jaxpolio.core.cell_arrays import CellArray
from jaxpolio.core.domains import Parameter
from jaxpolio.core.labelled import cell_array, has_labels, is_array, numbers_of
from jaxpolio.core.schedules import Schedule, parse_value
from jaxpolio.core.strata import Strata
from jaxpolio.support.errors import InputError, listing


def parsed_value(
    strata: Strata, name: str, value: object, declared: Parameter, is_compartment: bool, before: CellArray | None = None
) -> float | Schedule | CellArray:
    """One number for what was an array fills every cell, so that the flows still see the same shape."""
    if isinstance(value, CellArray):
        return value
    if not (strata and is_array(value)):
        parsed = parse_value(name, value)
        if before is None or is_compartment:
            return parsed
        if isinstance(parsed, Schedule):
            raise InputError(
                f"{name} is an array, so it cannot follow {parsed}. Multiply it in the flows by a parameter that does."
            )
        return CellArray(np.full(before.numbers.shape, parsed), before.axes)
    along = declared.along or (None if is_compartment else _axes_before(strata, name, value, before))
    array = cell_array(strata, name, value, along, is_count=is_compartment, is_share=declared.domain == "fraction")
    if is_compartment:
        return _for_compartment(strata, name, array, spreads=declared.along is not None)
    if before is None:
        return array
    if before.is_matrix and array.axes != before.axes and has_labels(strata, value):
        axis = strata.axes[before.axes[0] or 0]
        raise InputError(f"{name} is a matrix along {axis}, but this table has other labels. Give it those of {axis}.")
    return _as_before(array, before) if not array.is_matrix and before.numbers.size == array.numbers.size else array


def _axes_before(strata: Strata, name: str, value: object, before: CellArray | None) -> list[str] | None:
    """A bare array with a number for each label of the one that it replaces lies along the same strata."""
    axes = [axis for axis in before.axes if axis is not None] if before else []
    if (
        not axes
        or has_labels(strata, value)
        or numbers_of(name, value).shape != tuple(strata.shape[axis] for axis in axes)
    ):
        return None
    return [strata.axes[axis] for axis in axes]


def _for_compartment(strata: Strata, name: str, array: CellArray, spreads: bool) -> CellArray:
    """A population that lacks a stratum would be counted once for each of its labels, so that has to be asked for."""
    if array.numbers.shape == strata.shape and not array.is_matrix:
        return dataclasses.replace(array, axes=tuple(range(len(strata.axes))))
    if array.broadcasts(strata) and (spreads or array.numbers.size == strata.size):
        return array
    lacking = [axis for place, axis in enumerate(strata.axes) if place not in array.axes]
    remedy = "Give a number for each cell."
    if array.numbers.shape == strata.shape[::-1] and not array.is_matrix:
        remedy = "Transpose it."
    elif array.broadcasts(strata) and len(lacking) < len(strata.axes):
        remedy = f"Share it out by {listing(lacking)}. Or, to repeat each number in every one, declare it with `along`."
    raise InputError(f"{name} has the shape {array.numbers.shape}, but a compartment has {strata.shape_text}. {remedy}")


def _as_before(array: CellArray, before: CellArray) -> CellArray:
    """A labelled table in the place of a bare array along the same strata takes that one's shape."""
    ours, theirs = ([axis for axis in each.axes if axis is not None] for each in (array, before))
    alike = ours == theirs if ours else array.numbers.shape == before.numbers.shape
    return CellArray(array.numbers.reshape(before.numbers.shape), before.axes, array.diagnostics) if alike else array
