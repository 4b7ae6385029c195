"""The operations, options and types that the compiler accepts. A test compares each entry with JAX."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.lax import AccuracyMode, GatherScatterMode, Precision, RoundingMethod

from jaxpolio.compiler import arrays, indexing, scalars
from jaxpolio.compiler.arrays import Site
from jaxpolio.compiler.elementary import SERIES, elementary, polynomial
from jaxpolio.compiler.graph import Node, Nodes, Unsupported, each
from jaxpolio.compiler.instructions import COMPARISONS, LIBRARY

FLOATS, SIGNED, UNSIGNED = ("float32", "float64"), ("int32", "int64"), ("uint32", "uint64")
WHOLE = SIGNED + UNSIGNED
NUMBERS, LOGICAL = FLOATS + WHOLE, ("bool", *WHOLE)
TYPES = ("bool", *NUMBERS)
CALLS = ("jit", "custom_jvp_call", "custom_vjp_call", "remat2")  # the operations that only apply a jaxpr

# An option's entry lists the values that are accepted, or is one of these.
FREE = None  # the rule takes any value, as of an axis, or none can change the result, as of a sharding
UNSET, EITHER = (None,), (False, True)

Accepted: TypeAlias = tuple[object, ...] | None  # the values are only compared
Rule: TypeAlias = Callable[..., Nodes | list[Nodes]]  # from a site and arrays of nodes to the result, or a list of them


class Operation(NamedTuple):
    rule: Rule
    types: tuple[str, ...] = TYPES  # of the first result; with `by_operand`, of the first operand
    options: Mapping[str, Accepted] = {}
    by_operand: bool = False


def callee(options: Mapping[str, Any]) -> ClosedJaxpr | Jaxpr:
    """The jaxpr that one of `CALLS` applies."""
    jaxpr: ClosedJaxpr | Jaxpr = options.get("jaxpr") or options["call_jaxpr"]
    return jaxpr


def elementwise(function: str | Callable[..., Node], types: tuple[str, ...], **options: Accepted) -> Operation:
    """From an instruction's name, or a function of nodes."""

    def rule(site: Site, *operands: Nodes) -> Nodes:
        return each(partial(site.graph.apply, function) if isinstance(function, str) else function, *operands)

    return Operation(rule, types, options, by_operand=True)


def _convert(site: Site, x: Nodes) -> Nodes:
    return each(lambda node: scalars.convert(node, site.dtype), x)


def _bitcast(site: Site, x: Nodes) -> Nodes:
    if site.shape != x.shape:
        raise Unsupported("the model reads a number's bits as a type of another size")
    return each(lambda node: node.to(site.dtype, "bitcast"), x)


def _integer_pow(site: Site, x: Nodes) -> Nodes:
    return each(lambda node: scalars.power(node, site.options["y"]), x)


def _round(site: Site, x: Nodes) -> Nodes:
    away = site.options["rounding_method"] == RoundingMethod.AWAY_FROM_ZERO
    return each(scalars.round_away if away else lambda node: node("round"), x)


def _select(_: Site, which: Nodes, *cases: Nodes) -> Nodes:
    result = np.empty(cases[0].shape, object)
    which = np.broadcast_to(which, result.shape)
    for index in np.ndindex(result.shape):
        result[index] = scalars.choose(which.item(index), [case.item(index) for case in cases])
    return result


def _polynomial(_: Site, *operands: Nodes) -> Nodes:
    x, *coefficients = np.broadcast_arrays(*operands)
    values = [polynomial(x.item(i), [array.item(i) for array in coefficients]) for i in np.ndindex(x.shape)]
    return np.array(values, object)


def _split(site: Site, x: Nodes) -> list[Nodes]:
    return np.split(x, np.cumsum(site.options["sizes"])[:-1], site.options["axis"])


def _moving(rule: Rule, *free: str, **options: Accepted) -> Operation:
    """An operation that takes values of any type, and only moves them."""
    return Operation(rule, TYPES, dict.fromkeys(free, FREE) | options)


# A CPU computes these in full, whatever is asked.
PRECISIONS = (None, *((precision, precision) for precision in Precision))
ROUNDED = {"accuracy": UNSET}
MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS
INDEXED: dict[str, Accepted] = {
    "dimension_numbers": FREE,
    "mode": MODES,
    "indices_are_sorted": EITHER,
    "unique_indices": EITHER,
    "out_sharding": FREE,
}
REDUCED = {"axes": FREE, "out_sharding": FREE}

ELEMENTWISE = {
    **{name: elementwise(name, TYPES) for name in (*COMPARISONS, "max", "min")},
    **{name: elementwise(name, NUMBERS) for name in ("add", "sub", "neg")},
    **{name: elementwise(name, LOGICAL) for name in ("and", "or", "xor", "not")},
    **{name: elementwise(name, FLOATS) for name in ("floor", "ceil")},
    **{name: elementwise(name, FLOATS, **ROUNDED) for name in (*LIBRARY, "sqrt", "sin", "cos")},
    **{name: elementwise(partial(elementary, name), FLOATS, **ROUNDED) for name in SERIES},
    "exp": elementwise(partial(elementary, "exp"), FLOATS, accuracy=(None, AccuracyMode.HIGHEST)),
    "abs": elementwise("abs", FLOATS + SIGNED),
    "add_any": elementwise("add", FLOATS),
    "bitcast_convert_type": Operation(_bitcast, NUMBERS, {"new_dtype": FREE}),
    "clamp": elementwise(lambda low, x, high: x("max", low)("min", high), NUMBERS),
    "convert_element_type": Operation(_convert, TYPES, {"new_dtype": FREE, "weak_type": FREE, "sharding": FREE}),
    "div": elementwise(scalars.divide, NUMBERS),
    "integer_pow": Operation(_integer_pow, NUMBERS, {"y": FREE}),
    "is_finite": elementwise(lambda x: x("abs")("lt", np.inf), FLOATS),
    "le_to": elementwise(lambda a, b: scalars.rank(a)("le", scalars.rank(b)), NUMBERS),
    "logistic": elementwise(scalars.logistic, FLOATS, **ROUNDED),
    "lt_to": elementwise(lambda a, b: scalars.rank(a)("lt", scalars.rank(b)), NUMBERS),
    "mul": elementwise("mul", NUMBERS, out_dtype=UNSET),
    "one_minus_square": elementwise(lambda x: (x + 1) * (x("neg") + 1), FLOATS),
    "polynomial": Operation(_polynomial, FLOATS, {"unroll": FREE}),
    "pow": elementwise(lambda x, y: x("pow", y.to(x.dtype)), FLOATS),
    "rem": elementwise(scalars.remainder, NUMBERS),
    "round": Operation(_round, FLOATS, {"rounding_method": tuple(RoundingMethod)}),
    "rsqrt": elementwise(lambda x: scalars.power(x("sqrt"), -1), FLOATS, **ROUNDED),
    "select_n": Operation(_select),
    "shift_left": elementwise(scalars.shift_left, WHOLE),
    "shift_right_arithmetic": elementwise(scalars.shift_right_arithmetic, WHOLE),
    "shift_right_logical": elementwise(scalars.shift_right_logical, WHOLE),
    "sign": elementwise(scalars.sign, NUMBERS),
    "square": elementwise(lambda x: x * x, NUMBERS),
}
# A result is reshaped to the shape that JAX gives it, which is all that some of these need.
MOVING = {
    "broadcast_in_dim": _moving(arrays.broadcast, "shape", "broadcast_dimensions", sharding=FREE),
    "concatenate": _moving(lambda site, *parts: np.concatenate(parts, site.options["dimension"]), "dimension"),
    "copy": _moving(lambda _, x: x),
    "dynamic_slice": _moving(indexing.dynamic_slice, "slice_sizes"),
    "dynamic_update_slice": _moving(indexing.dynamic_update_slice),
    "gather": _moving(indexing.gather, "slice_sizes", "fill_value", **INDEXED),
    "pad": _moving(arrays.pad, "padding_config"),
    "reshape": _moving(
        lambda site, x: x.transpose(site.options["dimensions"] or range(x.ndim)),
        "new_sizes",
        "dimensions",
        sharding=FREE,
    ),
    "rev": _moving(lambda site, x: np.flip(x, site.options["dimensions"]), "dimensions"),
    "scatter": _moving(partial(indexing.scatter, None), update_jaxpr=UNSET, update_consts=((),), **INDEXED),
    "slice": _moving(arrays.sliced, "start_indices", "limit_indices", "strides"),
    "split": _moving(_split, "sizes", "axis"),
    "squeeze": _moving(lambda _, x: x, "dimensions"),
    "stack": _moving(lambda site, *parts: np.stack(parts, site.options["axis"]), "axis"),
    "stop_gradient": Operation(lambda _, x: x, FLOATS),
    "tile": _moving(lambda site, x: np.tile(x, site.options["reps"]), "reps"),
    "transpose": _moving(lambda site, x: x.transpose(site.options["permutation"]), "permutation"),
    "unstack": _moving(lambda site, x: list(np.moveaxis(x, site.options["axis"], 0)), "axis"),
}
COMBINING = {
    **{
        f"reduce_{name}": Operation(partial(arrays.reduce, instruction), types, REDUCED)
        for name, instruction, types in [
            *[("sum", "add", NUMBERS), ("prod", "mul", NUMBERS), ("max", "max", TYPES), ("min", "min", TYPES)],
            *[(name, name, LOGICAL) for name in ("and", "or", "xor")],
        ]
    },
    **{
        f"cum{name}": Operation(partial(arrays.accumulate, instruction), NUMBERS, {"axis": FREE, "reverse": EITHER})
        for name, instruction in {"sum": "add", "prod": "mul", "max": "max", "min": "min"}.items()
    },
    **{
        name: Operation(partial(arrays.place_of_best, comparison), TYPES, {"axes": FREE, "index_dtype": FREE}, True)
        for name, comparison in {"argmax": "gt", "argmin": "lt"}.items()
    },
    **{
        f"scatter-{name}": Operation(
            partial(indexing.scatter, name), NUMBERS, {"update_jaxpr": FREE, "update_consts": ((),), **INDEXED}
        )
        for name in ("add", "sub", "mul", "min", "max")
    },
    "dot_general": Operation(
        arrays.dot,
        TYPES,
        {"dimension_numbers": FREE, "precision": PRECISIONS, "preferred_element_type": FREE, "out_sharding": FREE},
    ),
    "iota": Operation(arrays.iota, NUMBERS, {"dtype": FREE, "shape": FREE, "dimension": FREE, "sharding": FREE}),
}
