"""The table of JAX's primitives that the compiler accepts, with their rules, parameters and dtypes.

A test compares each entry with JAX. `flatten` adds the primitives of control flow.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.lax import AccuracyMode, GatherScatterMode, Precision, RoundingMethod

from jaxpolio.compiler import arrays, scalars
from jaxpolio.compiler.arrays import RuleContext
from jaxpolio.compiler.graph import Node, Nodes, Unsupported, map_nodes
from jaxpolio.compiler.instructions import COMPARISONS, LIBRARY

FLOATS, SIGNED, UNSIGNED = ("float32", "float64"), ("int32", "int64"), ("uint32", "uint64")
INTEGERS = SIGNED + UNSIGNED
NUMBERS, LOGICAL = FLOATS + INTEGERS, ("bool", *INTEGERS)
TYPES = ("bool", *NUMBERS)
CALLS = ("jit", "custom_jvp_call", "custom_vjp_call", "remat2")  # the operations that only apply a jaxpr

# An option's entry lists the values that are accepted, or is one of these.
ANY = None  # the rule takes any value, as of an axis, or none can change the result, as of a sharding
UNSET, EITHER = (None,), (False, True)

Accepted: TypeAlias = tuple[object, ...] | None  # the values are only compared
Rule: TypeAlias = Callable[
    ..., Nodes | list[Nodes]
]  # from a `RuleContext` and arrays of nodes to the result or results


class Operation(NamedTuple):
    """A primitive's rule, with the dtypes and the values of its parameters that the rule supports."""

    rule: Rule
    types: tuple[str, ...] = TYPES  # of the first result; with `by_operand`, of the first operand
    options: Mapping[str, Accepted] = {}
    by_operand: bool = False


def callee(options: Mapping[str, Any]) -> ClosedJaxpr | Jaxpr:
    """The jaxpr that one of `CALLS` applies."""
    jaxpr: ClosedJaxpr | Jaxpr = options.get("jaxpr") or options["call_jaxpr"]
    return jaxpr


def _elementwise(function: str | Callable[..., Node], types: tuple[str, ...], **options: Accepted) -> Operation:
    """Build an elementwise operation from an instruction's name, or from a function of nodes."""

    def rule(context: RuleContext, *operands: Nodes) -> Nodes:
        return map_nodes(partial(context.graph.apply, function) if isinstance(function, str) else function, *operands)

    return Operation(rule, types, options, by_operand=True)


def _convert(context: RuleContext, x: Nodes) -> Nodes:
    return map_nodes(lambda node: scalars.convert(node, context.dtype), x)


def _bitcast(context: RuleContext, x: Nodes) -> Nodes:
    if context.shape != x.shape:
        raise Unsupported("the model reads a number's bits as a type of another size")
    return map_nodes(lambda node: node.to(context.dtype, "bitcast"), x)


def _integer_pow(context: RuleContext, x: Nodes) -> Nodes:
    return map_nodes(lambda node: scalars.power(node, context.options["y"]), x)


def _round(context: RuleContext, x: Nodes) -> Nodes:
    away = context.options["rounding_method"] == RoundingMethod.AWAY_FROM_ZERO
    return map_nodes(scalars.round_away if away else lambda node: node("round"), x)


def _select(_: RuleContext, which: Nodes, *cases: Nodes) -> Nodes:
    result = np.empty(cases[0].shape, object)
    which = np.broadcast_to(which, result.shape)
    for index in np.ndindex(result.shape):
        result[index] = scalars.select_n(which.item(index), [case.item(index) for case in cases])
    return result


def _polynomial(_: RuleContext, *operands: Nodes) -> Nodes:
    x, *coefficients = np.broadcast_arrays(*operands)
    values = [scalars.polynomial(x.item(i), [array.item(i) for array in coefficients]) for i in np.ndindex(x.shape)]
    return np.array(values, object)


def _split(context: RuleContext, x: Nodes) -> list[Nodes]:
    return np.split(x, np.cumsum(context.options["sizes"])[:-1], context.options["axis"])


def _data_movement(rule: Rule, *free: str, **options: Accepted) -> Operation:
    """An operation that takes values of any type, and only moves them."""
    return Operation(rule, TYPES, dict.fromkeys(free, ANY) | options)


# A CPU computes these in full, whatever is asked.
PRECISIONS = (None, *((precision, precision) for precision in Precision))
DEFAULT_ACCURACY = {"accuracy": UNSET}
MODES = GatherScatterMode.CLIP, GatherScatterMode.FILL_OR_DROP, GatherScatterMode.PROMISE_IN_BOUNDS
INDEXING_OPTIONS: dict[str, Accepted] = {
    "dimension_numbers": ANY,
    "mode": MODES,
    "indices_are_sorted": EITHER,
    "unique_indices": EITHER,
    "out_sharding": ANY,
}
REDUCTION_OPTIONS = {"axes": ANY, "out_sharding": ANY}

ELEMENTWISE = {
    **{name: _elementwise(name, TYPES) for name in (*COMPARISONS, "max", "min")},
    **{name: _elementwise(name, NUMBERS) for name in ("add", "sub", "neg")},
    **{name: _elementwise(name, LOGICAL) for name in ("and", "or", "xor", "not")},
    **{name: _elementwise(name, FLOATS) for name in ("floor", "ceil")},
    **{name: _elementwise(name, FLOATS, **DEFAULT_ACCURACY) for name in (*LIBRARY, "sqrt", "sin", "cos")},
    **{name: _elementwise(partial(scalars.elementary, name), FLOATS, **DEFAULT_ACCURACY) for name in scalars.SERIES},
    "exp": _elementwise(partial(scalars.elementary, "exp"), FLOATS, accuracy=(None, AccuracyMode.HIGHEST)),
    "abs": _elementwise("abs", FLOATS + SIGNED),
    "add_any": _elementwise("add", FLOATS),
    "bitcast_convert_type": Operation(_bitcast, NUMBERS, {"new_dtype": ANY}),
    "clamp": _elementwise(lambda low, x, high: x("max", low)("min", high), NUMBERS),
    "convert_element_type": Operation(_convert, TYPES, {"new_dtype": ANY, "weak_type": ANY, "sharding": ANY}),
    "div": _elementwise(scalars.divide, NUMBERS),
    "integer_pow": Operation(_integer_pow, NUMBERS, {"y": ANY}),
    "is_finite": _elementwise(lambda x: x("abs")("lt", np.inf), FLOATS),
    "le_to": _elementwise(lambda a, b: scalars.total_order_key(a)("le", scalars.total_order_key(b)), NUMBERS),
    "logistic": _elementwise(scalars.logistic, FLOATS, **DEFAULT_ACCURACY),
    "lt_to": _elementwise(lambda a, b: scalars.total_order_key(a)("lt", scalars.total_order_key(b)), NUMBERS),
    "mul": _elementwise("mul", NUMBERS, out_dtype=UNSET),
    "one_minus_square": _elementwise(lambda x: (x + 1) * (x("neg") + 1), FLOATS),
    "polynomial": Operation(_polynomial, FLOATS, {"unroll": ANY}),
    "pow": _elementwise(lambda x, y: x("pow", y.to(x.dtype)), FLOATS),
    "rem": _elementwise(scalars.remainder, NUMBERS),
    "round": Operation(_round, FLOATS, {"rounding_method": tuple(RoundingMethod)}),
    "rsqrt": _elementwise(lambda x: scalars.power(x("sqrt"), -1), FLOATS, **DEFAULT_ACCURACY),
    "select_n": Operation(_select),
    "shift_left": _elementwise(scalars.shift_left, INTEGERS),
    "shift_right_arithmetic": _elementwise(scalars.shift_right_arithmetic, INTEGERS),
    "shift_right_logical": _elementwise(scalars.shift_right_logical, INTEGERS),
    "sign": _elementwise(scalars.sign, NUMBERS),
    "square": _elementwise(lambda x: x * x, NUMBERS),
}
# A result is reshaped to the shape that JAX gives it, which is all that some of these need.
DATA_MOVEMENT = {
    "broadcast_in_dim": _data_movement(arrays.broadcast, "shape", "broadcast_dimensions", sharding=ANY),
    "concatenate": _data_movement(
        lambda context, *parts: np.concatenate(parts, context.options["dimension"]), "dimension"
    ),
    "copy": _data_movement(lambda _, x: x),
    "dynamic_slice": _data_movement(arrays.dynamic_slice, "slice_sizes"),
    "dynamic_update_slice": _data_movement(arrays.dynamic_update_slice),
    "gather": _data_movement(arrays.gather, "slice_sizes", "fill_value", **INDEXING_OPTIONS),
    "pad": _data_movement(arrays.pad, "padding_config"),
    "reshape": _data_movement(
        lambda context, x: x.transpose(context.options["dimensions"] or range(x.ndim)),
        "new_sizes",
        "dimensions",
        sharding=ANY,
    ),
    "rev": _data_movement(lambda context, x: np.flip(x, context.options["dimensions"]), "dimensions"),
    "scatter": _data_movement(
        partial(arrays.scatter, None), update_jaxpr=UNSET, update_consts=((),), **INDEXING_OPTIONS
    ),
    "slice": _data_movement(arrays.static_slice, "start_indices", "limit_indices", "strides"),
    "split": _data_movement(_split, "sizes", "axis"),
    "squeeze": _data_movement(lambda _, x: x, "dimensions"),
    "stack": _data_movement(lambda context, *parts: np.stack(parts, context.options["axis"]), "axis"),
    "stop_gradient": Operation(lambda _, x: x, FLOATS),
    "tile": _data_movement(lambda context, x: np.tile(x, context.options["reps"]), "reps"),
    "transpose": _data_movement(lambda context, x: x.transpose(context.options["permutation"]), "permutation"),
    "unstack": _data_movement(lambda context, x: list(np.moveaxis(x, context.options["axis"], 0)), "axis"),
}
REDUCING = {
    **{
        f"reduce_{name}": Operation(partial(arrays.reduce, instruction), types, REDUCTION_OPTIONS)
        for name, instruction, types in [
            *[("sum", "add", NUMBERS), ("prod", "mul", NUMBERS), ("max", "max", TYPES), ("min", "min", TYPES)],
            *[(name, name, LOGICAL) for name in ("and", "or", "xor")],
        ]
    },
    **{
        f"cum{name}": Operation(partial(arrays.accumulate, instruction), NUMBERS, {"axis": ANY, "reverse": EITHER})
        for name, instruction in {"sum": "add", "prod": "mul", "max": "max", "min": "min"}.items()
    },
    **{
        name: Operation(partial(arrays.arg_extremum, comparison), TYPES, {"axes": ANY, "index_dtype": ANY}, True)
        for name, comparison in {"argmax": "gt", "argmin": "lt"}.items()
    },
    **{
        f"scatter-{name}": Operation(
            partial(arrays.scatter, name), NUMBERS, {"update_jaxpr": ANY, "update_consts": ((),), **INDEXING_OPTIONS}
        )
        for name in ("add", "sub", "mul", "min", "max")
    },
    "dot_general": Operation(
        arrays.dot,
        TYPES,
        {"dimension_numbers": ANY, "precision": PRECISIONS, "preferred_element_type": ANY, "out_sharding": ANY},
    ),
    "iota": Operation(arrays.iota, NUMBERS, {"dtype": ANY, "shape": ANY, "dimension": ANY, "sharding": ANY}),
}
