"""Groups of labelled arrays as a netCDF file, which ArviZ and xarray read."""

import importlib.util
import io
import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxpolio.support.errors import InputError

DATE_ATTRIBUTES = {"units": "days since 1970-01-01", "calendar": "proleptic_gregorian"}
STACKED_DIMENSIONS = ("sample", "__sample__")  # the dimensions that ArviZ makes of chain and draw


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: np.ndarray


class Group(NamedTuple):
    coordinates: Mapping[str, np.ndarray]  # of each dimension: numbers, dates or texts
    variables: Mapping[str, Variable]
    attributes: Mapping[str, object]


def check_netcdf() -> None:
    """Raise an InputError if the optional libraries that write netCDF are not installed."""
    if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        raise InputError("A netCDF file needs the `arviz` extra: pip install '.[arviz]'. Or give a .parquet file.")


def netcdf_bytes(groups: Mapping[str, Group]) -> bytes:
    """Return the content of a netCDF file with these groups.

    A variable whose name the file cannot hold is renamed, and keeps its own name in the attribute `long_name`.
    """
    check_netcdf()
    import h5netcdf
    import h5py

    dimensions = {*STACKED_DIMENSIONS, *(name for group in groups.values() for name in group.coordinates)}
    names = _storable_names((name for group in groups.values() for name in group.variables), dimensions)
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for title, group in groups.items():
            part = file.create_group(title)
            part.attrs.update({"inference_library": "jaxpolio", **group.attributes})
            part.dimensions = {name: len(labels) for name, labels in group.coordinates.items()}
            for name, labels in group.coordinates.items():
                if labels.dtype.kind == "M":
                    part.create_variable(name, (name,), data=labels.astype(np.int64)).attrs.update(DATE_ATTRIBUTES)
                elif labels.dtype.kind == "U":
                    part.create_variable(name, (name,), h5py.string_dtype())[:] = labels.astype(object)
                else:
                    part.create_variable(name, (name,), data=labels)
            for name, variable in group.variables.items():
                stored = part.create_variable(names[name], variable.dimensions, data=variable.values)
                stored.attrs.update({"long_name": name} if names[name] != name else {})
    return content.getvalue()


def _storable_names(names: Iterable[str], dimensions: Collection[str]) -> dict[str, str]:
    """Map each name to a distinct one that can be stored.

    A slash would open a group, ArviZ reads a first ~ as "not", and no variable can have a dimension's name.
    """
    cleaned = {name: re.sub(r"[/\x00-\x1f]|^[.~]", "_", name) for name in names}
    storable = {name: name for name, clean in cleaned.items() if name == clean and name not in dimensions}
    for name, clean in cleaned.items():
        suffix = ""
        while name not in storable and (clean + suffix in dimensions or clean + suffix in storable.values()):
            suffix += "_"
        storable.setdefault(name, clean + suffix)
    return storable
