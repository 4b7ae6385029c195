"""Files that other programs read: a posterior's draws for ArviZ, and a forecast's quantiles for the hubs."""

import importlib.util
import io

import numpy as np

from jaxpolio.storage.forecast_records import ForecastRecord
from jaxpolio.storage.saved_fits import FitRecord
from jaxpolio.support.errors import InputError

HUB_COLUMNS = [
    "reference_date",
    "target",
    "horizon",
    "target_end_date",
    "location",
    "output_type",
    "output_type_id",
    "value",
]


def check_netcdf() -> None:
    if not all(map(importlib.util.find_spec, ("h5netcdf", "h5py"))):
        raise InputError("A netCDF file needs the `arviz` extra: pip install '.[arviz]'. Or give a .parquet file.")


def netcdf_bytes(record: FitRecord) -> bytes:
    """InferenceData, with the groups `posterior` and `observed_data`. The draws are shuffled, so they are cut in 4."""
    check_netcdf()
    import h5netcdf

    draws = {name: np.reshape(values, (4, -1)) for name, values in (record.draws or {}).items()}
    counts = {
        name: np.array([row.observed for row in record.periods if row.series in (None, name)]) for name in record.series
    }
    content = io.BytesIO()
    with h5netcdf.File(content, "w") as file:
        for title, dimensions, arrays in (
            ("posterior", ("chain", "draw"), draws),
            ("observed_data", ("period",), counts),
        ):
            part = file.create_group(title)
            part.attrs["inference_library"] = "jaxpolio"
            part.dimensions = dict(zip(dimensions, next(iter(arrays.values())).shape, strict=True))
            for name, size in zip(dimensions, next(iter(arrays.values())).shape, strict=True):
                part.create_variable(name, (name,), data=np.arange(size))
            for name, values in arrays.items():
                # A slash would open a group, and a value cannot share its name with an axis.
                own = name.replace("/", "_") + "_" * (name in dimensions)
                part.create_variable(own, dimensions, data=values)
    return content.getvalue()


def _labels_of(fit: FitRecord, series: str | None) -> str:
    """In a joint fit, those that stand for its strata."""
    name = series or fit.observe
    words = zip(name.split("@"), (fit.joint or {}).get(name, name).split("@"), strict=True)
    return " ".join(dict.fromkeys(label for label, stratum in words if label != stratum))


def hub_rows(forecast: ForecastRecord, location: str) -> list[tuple[object, ...]]:
    """The reference date is the last day of the data."""
    last = forecast.fit.periods[-1].end
    return [
        (
            last,
            forecast.targets[row.series or forecast.fit.observe],
            row.horizon,
            row.end,
            _labels_of(forecast.fit, row.series) or location,
            "quantile",
            level,
            value,
        )
        for row in forecast.periods
        for level, value in row.quantiles.items()
    ]
