"""Where members come from: distributions, or the user's own table."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxpolio.core.domains import Domain, from_line
from jaxpolio.core.errors import InputError
from jaxpolio.core.model import Model
from jaxpolio.core.values import domain_of, resolve, values_of
from jaxpolio.data.numbers import read_numbers
from jaxpolio.data.tables import read_table
from jaxpolio.ensembles.distributions import Distribution, special
from jaxpolio.ensembles.points import Points

PILOT = 256
MOST_TABLE_BYTES = 4_000_000_000


class Joint(NamedTuple):
    """Values that are jointly normal on the real line, as a fit's estimates are."""

    names: tuple[str, ...]
    domains: tuple[Domain, ...]
    mean: np.ndarray
    factor: np.ndarray  # of the covariance

    def at(self, xp: Any, units: Any) -> list[Any]:
        scores = special(xp).ndtri(units)
        # Summed term by term: a matrix product could round differently for another number of members.
        points = self.mean[:, None] + sum(
            column[:, None] * row for column, row in zip(self.factor.T, scores, strict=True)
        )
        return [from_line(xp, domain, point) for domain, point in zip(self.domains, points, strict=True)]


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    distributions: Mapping[str, Distribution]
    points: Points
    joint: Joint | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.distributions, *(self.joint.names if self.joint else ()))

    def at(self, xp: Any, units: Any) -> Any:
        rows = [each.quantile(xp, unit) for each, unit in zip(self.distributions.values(), units, strict=False)]
        rows += self.joint.at(xp, units[len(rows) :]) if self.joint else []
        return xp.stack(rows) if rows else units

    def draw(self, xp: Any, first: Any, count: int) -> Any:
        """Values [name, member]."""
        return self.at(xp, self.points(xp, first, count))

    def pilot(self) -> np.ndarray:
        return np.asarray(self.draw(np, 0, PILOT))


@dataclasses.dataclass(frozen=True, eq=False)
class Listed:
    names: tuple[str, ...]
    values: np.ndarray

    def draw(self, xp: Any, first: Any, count: int) -> Any:
        return self.values[:, first : first + count]

    def pilot(self) -> np.ndarray:
        """Rows from all over the table, which may be sorted or periodic."""
        members = self.values.shape[1]
        return self.values[:, np.random.default_rng(0).choice(members, min(members, PILOT), replace=False)]


def listed(model: Model, table: Any, reading: Mapping[str, Any]) -> Listed:
    """The members in a file, a DataFrame or a dict of arrays."""
    columns, lines = _read(table, **reading) if isinstance(table, Path) else (table, None)
    where = str(table) if isinstance(table, Path) else "table"
    if not isinstance(columns, Mapping | pd.DataFrame) or not len(list(columns)):
        raise InputError(f"{where} has no columns. Give a file, a DataFrame or a dict of arrays, with a column a name.")
    arrays = {}
    for name in columns:
        try:
            arrays[resolve(model, name)] = values = np.asarray(columns[name], float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{where}, column {name!r}: {error}") from error
        first = next(iter(arrays))
        if values.ndim != 1 or not values.size or values.shape != arrays[first].shape:
            raise InputError(
                f"{where}: column {name!r} has shape {values.shape}. Give each name one column, all of one length."
            )
        domain = domain_of(model, name)
        for row in np.flatnonzero(~(np.isfinite(values) & domain.holds(values)))[:1]:
            value = "missing" if np.isnan(values[row]) else f"{values[row]:g}"
            line = row + 1 if lines is None else lines[row]
            raise InputError(f"{where}, row {line}: {name} is {value}. Give a value that is {domain.words}.")
    names = tuple(name for name in values_of(model) if name in arrays)
    return Listed(names, np.stack([arrays[name] for name in names]))


def _read(path: Path, decimal: str | None, sheet: str | None, encoding: str | None) -> tuple[Any, Any]:
    """Columns, and each row's line in the file."""
    import pyarrow.csv

    if path.is_file() and path.stat().st_size > MOST_TABLE_BYTES:
        raise InputError(f"{path} is larger than the limit of {MOST_TABLE_BYTES / 1e9:g} GB. Split it.")
    if path.suffix == ".parquet":
        try:
            return pd.read_parquet(path), None
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path} as Parquet: {error}") from error
    if path.is_file() and path.stat().st_size > 1_000_000 and not (decimal or encoding):
        # The careful reader takes a second for each 5 MB, and a large file from a program is usually clean.
        try:
            clean = pyarrow.csv.read_csv(path).to_pandas()
            if all(kind.kind in "if" for kind in clean.dtypes) and all(name[:1].isalpha() for name in clean):
                return clean.rename(columns=str.strip), range(2, len(clean) + 2)
        except ValueError:
            pass
    table = read_table(path, sheet, encoding)
    names = table.columns[1:] if table.columns[0] == "column1" and table.columns[1:2] != ["column2"] else table.columns
    if not names or names[0] == "column1":
        raise InputError(f"{path} has no header. Add a first row that names each column's parameter.")
    return {name: read_numbers(table, name, decimal) for name in names}, [line for line, _ in table.rows]
