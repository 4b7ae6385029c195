"""From a jaxpr to scalar expressions. An array becomes a NumPy array of nodes, so NumPy does the shape work."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxpolio.kernels.graph import BOOL, MEMBER, NUMPY, Graph, Node, Unsupported

SHARED = "shared_binomial"  # a model draws dozens a step, and a copy for each would be slow to compile
Array = Any  # a NumPy array of nodes


def each(function: Callable[..., Node], *arrays: Any) -> Array:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def inputs_like(graph: Graph, like: Any, depends: int = MEMBER) -> Array:
    return each(lambda _: graph.input(like.dtype, depends), np.zeros(like.shape))


def nodes_of(arrays: Sequence[Array]) -> list[Node]:
    return [node for array in arrays for node in array.flat]


def flatten(graph: Graph, closed: Any, arguments: Sequence[Array]) -> list[Array]:
    """Apply a jaxpr to arrays of nodes."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = _constants(graph, value, variable.aval.dtype)

    def read(atom: Any) -> Array:
        kind = atom.aval.dtype
        return _constants(graph, atom.val, kind) if isinstance(atom, Literal) else known[atom]

    for equation in jaxpr.eqns:
        results = _equation(graph, equation, [read(atom) for atom in equation.invars])
        results = results if equation.primitive.multiple_results else [results]
        for variable, result in zip(equation.outvars, results, strict=True):
            known[variable] = np.asarray(result, object).reshape(variable.aval.shape)
    return [read(atom) for atom in jaxpr.outvars]


def _constants(graph: Graph, value: Any, dtype: Any) -> Array:
    if np.dtype(dtype).kind not in "biuf" or np.dtype(dtype) == np.float16:
        raise Unsupported(f"the model uses the type {dtype}")
    return each(lambda number: graph.constant(number, dtype), np.asarray(value))


def _equation(graph: Graph, equation: Any, arrays: list[Array]) -> Any:
    name, options = equation.primitive.name, equation.params
    like = equation.outvars[0].aval if equation.outvars else None
    whole = like is not None and getattr(like.dtype, "kind", "") in "iu"
    if name == "jit" and options["name"] == SHARED:
        jaxpr = options["jaxpr"]
        return [
            graph.call(
                SHARED,
                nodes_of(arrays),
                lambda inputs: flatten(graph, jaxpr, [np.asarray(n, object) for n in inputs])[0].item(),
            )
        ]
    if name in ("jit", "pjit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"):
        return flatten(graph, options.get("jaxpr") or options["call_jaxpr"], arrays)
    if name in COMPOSED:
        return each(functools.partial(COMPOSED[name], options), *arrays)
    if name in NUMPY and not (whole and name in ("div", "rem", "pow")):
        return each(functools.partial(graph.apply, name), *arrays)
    if name in SHAPED:
        return SHAPED[name](options, like, *arrays)
    if name in REDUCTIONS and like is not None and arrays[0].size:
        rows = np.moveaxis(arrays[0], options["axes"], range(len(options["axes"]))).reshape(-1, *like.shape)
        return functools.reduce(lambda a, b: each(lambda x, y: x(REDUCTIONS[name], y), a, b), rows)
    if name == "iota" and like is not None:
        return _constants(graph, np.indices(like.shape)[options["dimension"]], like.dtype)
    if name == "cond" and len(options["branches"]) == 2:
        chosen = arrays[0].item()("ne", 0)
        usual, rare = (flatten(graph, branch, arrays[1:]) for branch in options["branches"])
        return [each(lambda a, b: chosen("rare_select", a, b), *pair) for pair in zip(rare, usual, strict=True)]
    if name == "while":
        return _while(graph, options, arrays)
    if name in INDEXED and all(node.operation == "constant" for node in nodes_of(arrays[INDEXED[name]])):
        return _rearranged(equation, arrays)
    raise Unsupported(f"the model uses the operation {name!r}")


def _while(graph: Graph, options: Any, arrays: list[Array]) -> list[Array]:
    first, second = options["cond_nconsts"], options["cond_nconsts"] + options["body_nconsts"]
    initial = arrays[second:]
    carried = [each(lambda node: graph.input(node.dtype, MEMBER), array) for array in initial]
    condition = flatten(graph, options["cond_jaxpr"], [*arrays[:first], *carried])[0].item()
    body = flatten(graph, options["body_jaxpr"], [*arrays[first:second], *carried])
    items = iter(graph.loop(nodes_of(carried), nodes_of(initial), condition, nodes_of(body)))
    return [each(lambda _: next(items), array) for array in initial]


def _rearranged(equation: Any, arrays: list[Array]) -> Array:
    """Indexing with constant indices only moves values about, so let JAX do it to their serial numbers."""
    indices, operands = range(len(arrays))[INDEXED[equation.primitive.name]], []
    pool: list[Node] = []
    for place, (array, variable) in enumerate(zip(arrays, equation.invars, strict=True)):
        if place in indices:
            operands.append(np.array([node.detail for node in array.flat], variable.aval.dtype).reshape(array.shape))
        else:
            operands.append((len(pool) + np.arange(array.size)).astype(variable.aval.dtype).reshape(array.shape))
            pool += list(array.flat)
    serials = np.asarray(equation.primitive.bind(*map(jax.numpy.asarray, operands), **equation.params))
    if serials.dtype.kind != "f" or np.isnan(serials).any():
        raise Unsupported("the model indexes an array of whole numbers, or past an array's end")
    return each(lambda serial: pool[int(serial)], serials)


def _power(x: Node, exponent: int) -> Node:
    if exponent <= 0:
        one = x.graph.constant(1, x.dtype)
        return one / _power(x, -exponent) if exponent else one
    half = _power(x * x, exponent // 2)
    return half * x if exponent % 2 else half


def _select(_: Any, which: Node, *cases: Node) -> Node:
    if which.dtype == BOOL:
        return which("select", cases[-1], cases[0])
    return functools.reduce(lambda rest, i: which("eq", i)("select", cases[i], rest), range(1, len(cases)), cases[0])


def _round(options: Any, x: Node) -> Node:
    if options["rounding_method"] != jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        raise Unsupported("the model rounds away from zero")
    return x("round")


def _shift_right(_: Any, x: Node, places: Node) -> Node:
    return x.to(f"u{x.dtype.itemsize}")("shift_right", places.to(f"u{x.dtype.itemsize}")).to(x.dtype)


def _broadcast(options: Any, like: Any, x: Array) -> Array:
    sizes = dict(zip(options["broadcast_dimensions"], x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(like.ndim)]), like.shape)


def _slice(options: Any, _: Any, x: Array) -> Array:
    strides = options["strides"] or [1] * x.ndim
    return x[tuple(map(slice, options["start_indices"], options["limit_indices"], strides))]


def _dot(options: Any, like: Any, a: Array, b: Array) -> Array:
    contracted, batched = options["dimension_numbers"]
    if batched[0]:
        raise Unsupported("the model uses a batched matrix product")
    left, right = (each(lambda node: node.to(like.dtype), array) for array in (a, b))
    return np.tensordot(left, right, contracted)


COMPOSED: dict[str, Callable[..., Node]] = {
    "add_any": lambda _, a, b: a + b,
    "bitcast_convert_type": lambda options, x: x.to(options["new_dtype"], "bitcast"),
    "clamp": lambda _, low, x, high: x("max", low)("min", high),
    "convert_element_type": lambda options, x: (
        x("ne", 0) if options["new_dtype"] == BOOL else x.to(options["new_dtype"])
    ),
    "copy": lambda _, x: x,
    "integer_pow": lambda options, x: _power(x, options["y"]),
    "is_finite": lambda _, x: x("abs")("lt", np.inf),
    "logistic": lambda _, x: _power(x("neg")("exp") + 1, -1),
    "pow": lambda _, x, y: x("pow", y.to(x.dtype)),
    "round": _round,
    "rsqrt": lambda _, x: _power(x("sqrt"), -1),
    "select_n": _select,
    "shift_right_logical": _shift_right,
    "sign": lambda _, x: x("gt", 0)("select", 1, x("lt", 0)("select", -1, x)),
    "square": lambda _, x: x * x,
    "stop_gradient": lambda _, x: x,
}
SHAPED: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda options, _, *arrays: np.concatenate(arrays, options["dimension"]),
    "dot_general": _dot,
    "reshape": lambda options, _, x: x.transpose(options["dimensions"] or range(x.ndim)),
    "rev": lambda options, _, x: np.flip(x, options["dimensions"]),
    "slice": _slice,
    "split": lambda options, _, x: np.split(x, np.cumsum(options["sizes"])[:-1], options["axis"]),
    "squeeze": lambda _, like, x: x,
    "stack": lambda options, _, *arrays: np.stack(arrays, options["axis"]),
    "transpose": lambda options, _, x: x.transpose(options["permutation"]),
    "unstack": lambda options, _, x: list(np.moveaxis(x, options["axis"], 0)),
}
REDUCTIONS = {"reduce_sum": "add", "reduce_prod": "mul"} | {f"reduce_{op}": op for op in ("max", "min", "and", "or")}
# Which operands are indices.
INDEXED = {"gather": slice(1, 2), "scatter": slice(1, 2), "dynamic_slice": slice(1, None), "pad": slice(0)}
