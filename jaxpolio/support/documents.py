"""Results as text that other programs read: strict JSON, and CSV that is safe in a spreadsheet."""

import json
import math
from typing import TYPE_CHECKING, Any, TypeAlias

if TYPE_CHECKING:
    import pandas as pd

# What `json.loads` gives. A reader knows the shape that it expects, so the values are left open.
Json: TypeAlias = Any
Document: TypeAlias = dict[str, Json]


def plain(value: object) -> Json:
    """Convert arrays and containers to JSON's built-in types, with None for a number that is not finite."""
    if isinstance(value, dict):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return None if isinstance(value, float) and not math.isfinite(value) else value


def json_text(document: object) -> str:
    return json.dumps(plain(document), indent=2, allow_nan=False) + "\n"


def csv_text(table: "pd.DataFrame") -> str:
    """A table as CSV in which no text can start a spreadsheet formula."""

    def escape_formula(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and cell.startswith(("=", "+", "-", "@", "\t", "\r")) else cell

    table = table.reset_index(drop=table.index.names == [None]).rename(columns=escape_formula)
    for name in table.select_dtypes(exclude=["number", "bool"]):
        table[name] = table[name].map(escape_formula)
    return str(table.to_csv(index=False, lineterminator="\n"))
