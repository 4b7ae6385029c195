"""The wording of all the warnings about a model's own arrays, matrices and precision."""

from collections.abc import Iterable

from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing

USE_FLOAT64 = "Use float64: jax.config.update('jax_enable_x64', True)."
ROW_MEANING = "Row i is for the people who leave i, or for the contacts of one person in i."
FLOAT32_CONSTANTS = warning(
    "float32_constants",
    "The model's flows use numbers in float32, so results may be wrong from the seventh digit, whatever the "
    "tolerance. That is JAX's default for a jnp.array made outside the flows function. Make it with NumPy, or call "
    "jax.config.update('jax_enable_x64', True) first.",
)


def lost_in_float32(loss: str) -> Diagnostic:
    """`loss` is the sentence from `values.float32_loss`."""
    return warning("float32_loss", f"{loss} {USE_FLOAT64}")


def matrix_transposed_on_reading(name: str, side: str, header: str) -> Diagnostic:
    """`side` is "rows" or "columns", whichever has the `header` that belongs to the other."""
    message = (
        f"{name} is transposed as it is read, since its {side} are named {header!r}. {ROW_MEANING} "
        "To keep it as it is, remove its sides' names."
    )
    return warning("matrix_transposed_on_reading", message, name=name, side=side, header=header)


def matrix_sides_assumed(name: str, row: str, column: str) -> Diagnostic:
    message = (
        f"In {name}, {row!r} is taken as the matrix's row and {column!r} as its column, only by their order. "
        f"{ROW_MEANING} Name them `from` and `to`, or `participant` and `contact`."
    )
    return warning("matrix_sides_assumed", message, name=name, row=row, column=column)


def matrix_row_order_assumed(name: str, columns: Iterable[object]) -> Diagnostic:
    message = (
        f"{name} has no labels for its rows, so they are taken in the order of its columns, {listing(columns, 5)}, "
        "which is not the model's. Add a first column of labels."
    )
    return warning("matrix_row_order_assumed", message, name=name)


def matrix_looks_transposed(name: str, given: float, transposed: float, nearby: bool) -> Diagnostic:
    """`given` and `transposed` are the asymmetries of the contacts, between all groups or only `nearby` ones."""
    scope = "Between nearby groups they" if nearby else "They"
    message = (
        f"{name} looks transposed. Row i should be for one person in group i, so that the groups' sizes times their "
        f"rows are nearly symmetric. {scope} differ from that by {given:.0%}, and by only {transposed:.0%} if rows and "
        "columns change places. Check its source, and transpose it unless the flows already allow for that."
    )
    return warning("matrix_looks_transposed", message, name=name, asymmetry=given, asymmetry_if_transposed=transposed)
