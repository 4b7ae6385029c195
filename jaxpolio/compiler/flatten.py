"""Abstract interpretation of a jaxpr on arrays of scalar nodes, with the rules for calls and control flow.

Any primitive, parameter or dtype that `OPERATIONS` does not list raises `Unsupported`.
"""

from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxpolio.compiler.arrays import RuleContext
from jaxpolio.compiler.graph import BOOL, INSTANCE, Graph, Node, Nodes, Unsupported, constants, map_nodes, nodes_of
from jaxpolio.compiler.operations import (
    ANY,
    DATA_MOVEMENT,
    EITHER,
    ELEMENTWISE,
    REDUCING,
    TYPES,
    UNSET,
    Operation,
    callee,
)

MAX_SCAN_LENGTH, MAX_UNROLLED_NODES = 1000, 20_000  # of a scan, and of the expressions that it becomes
MAX_ELEMENTS = 100_000  # of an array in a strict call
DTYPES = {np.dtype(name): name for name in TYPES}


def inputs_like(graph: Graph, like: jax.ShapeDtypeStruct, depends: int = INSTANCE) -> Nodes:
    """Return an array of new input nodes, with the shape and dtype of `like`."""
    return map_nodes(lambda _: graph.input(like.dtype, depends), np.zeros(like.shape))


def flatten(
    graph: Graph, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Nodes], reached: Node | None = None
) -> list[Nodes]:
    """Apply a jaxpr to arrays of nodes, and return an array of nodes for each of its results.

    Inside a strict call's branch or loop, `reached` is the condition under which an instance gets here.
    """
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = constants(graph, value, _checked_dtype(graph, variable))

    def read(atom: Var | Literal) -> Nodes:
        return constants(graph, atom.val, _checked_dtype(graph, atom)) if isinstance(atom, Literal) else known[atom]

    masks: dict[Var, Nodes] = {}
    for equation in jaxpr.eqns:
        rule = _lookup_operation(graph, equation).rule
        context = _rule_context(graph, equation, reached)
        operands = [read(atom) for atom in equation.invars]
        masked = _mask_product_as_select(context, equation, operands, masks) if graph.strict else None
        result = rule(context, *operands) if masked is None else masked
        results = result if equation.primitive.multiple_results else [result]
        for variable, value in zip(equation.outvars, results, strict=True):
            known[variable] = np.asarray(value, object).reshape(_aval(variable).shape)
    return [read(atom) for atom in jaxpr.outvars]


def _aval(atom: Var | Literal) -> ShapedArray:
    """Return the atom's abstract value. `_checked_dtype` refuses whatever is no array."""
    return cast(ShapedArray, atom.aval)


def _rule_context(graph: Graph, equation: JaxprEqn, reached: Node | None) -> RuleContext:
    if not equation.outvars:  # a call with no result may still hide a print
        return RuleContext(graph, equation.params, (), BOOL, reached)
    like = _aval(equation.outvars[0])
    return RuleContext(graph, equation.params, like.shape, like.dtype, reached)


def _mask_product_as_select(
    context: RuleContext, equation: JaxprEqn, operands: list[Nodes], masks: dict[Var, Nodes]
) -> Nodes | None:
    """XLA reads `(n > 0) * x` as a choice, so it is 0 even where x is NaN. `masks` collects such factors."""
    if equation.primitive.name == "convert_element_type":
        if all(node.dtype == BOOL and node.depends for node in operands[0].flat):
            masks[equation.outvars[0]] = operands[0]
    elif equation.primitive.name == "mul":
        for factor, other in zip(equation.invars, operands[::-1], strict=True):
            if isinstance(factor, Var) and factor in masks and masks[factor].shape == context.shape:
                return map_nodes(lambda mask, x: mask("select", x, 0), masks[factor], other)
    return None


def _checked_dtype(graph: Graph, atom: Var | Literal) -> str:
    dtype = getattr(atom.aval, "dtype", None)
    if dtype not in DTYPES:
        raise Unsupported(f"the model uses the type {atom.aval if dtype is None else dtype}")
    if graph.strict and (size := _aval(atom).size) > MAX_ELEMENTS:
        raise Unsupported(f"the model uses an array of {size:,} values, and its limit is {MAX_ELEMENTS:,}")
    return DTYPES[dtype]


def _lookup_operation(graph: Graph, equation: JaxprEqn) -> Operation:
    """Return the equation's entry in `OPERATIONS`, or raise `Unsupported` for its primitive, types or options."""
    name = equation.primitive.name
    if name not in OPERATIONS:
        raise Unsupported(f"the model uses the operation {name!r}")
    operation = OPERATIONS[name]
    result_types = [_checked_dtype(graph, atom) for atom in equation.outvars]
    # Every operand was checked where it was made.
    deciding_types = [_checked_dtype(graph, equation.invars[0])] if operation.by_operand else result_types[:1]
    for dtype in deciding_types:
        if dtype not in operation.types:
            raise Unsupported(f"the model uses the operation {name!r} on the type {dtype}")
    for option, value in equation.params.items():
        accepted = operation.options.get(option, ())
        if accepted is not ANY and value not in accepted:
            shown = " ".join(str(value).split())[:60]
            raise Unsupported(f"the model uses the operation {name!r} with {option} = {shown}")
    return operation


def _call(context: RuleContext, *arrays: Nodes) -> list[Nodes]:
    return flatten(context.graph, callee(context.options), arrays, context.reached)


def _jit(context: RuleContext, *arrays: Nodes) -> list[Nodes]:
    graph, name = context.graph, context.options["name"]
    if not graph.strict and name in graph.calls.shared:
        return _shared_call(context, *arrays)
    if not graph.strict and name in graph.calls.strict:
        return _strict_call(context, *arrays)
    if not graph.strict and name in graph.calls.tangents:
        graph.tangents.update(node for node in nodes_of(arrays) if node.depends)
    return _call(context, *arrays)


def _shared_call(context: RuleContext, *arrays: Nodes) -> list[Nodes]:
    def body(inputs: list[Node]) -> Node:
        return _call(context, *(np.asarray(node, object) for node in inputs))[0].item()

    return [np.asarray(context.graph.call(context.options["name"], nodes_of(arrays), body), object)]


def _strict_call(context: RuleContext, *arrays: Nodes) -> list[Nodes]:
    """Inline a user's function. Zeros that go in stand for absent terms, and come out as plain constants again."""
    graph = context.graph
    marked = [map_nodes(lambda x: graph.absent(x.dtype) if x.equals(0) else x, array) for array in arrays]
    with graph.strict_mode():
        results = _call(context, *marked)
    return [map_nodes(lambda x: graph.constant(x.detail, x.dtype) if x.equals(0) else x, array) for array in results]


def _composite(context: RuleContext, *arrays: Nodes) -> list[Nodes]:
    """Newer releases of JAX keep `searchsorted`, and so `interp`, as one operation that can spell itself out."""
    composite = context.options["_prim"]
    if (name := type(composite).__name__) != "SearchSorted":
        raise Unsupported(f"the model uses the operation {name!r}")
    likes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in composite.in_avals]
    return flatten(context.graph, jax.make_jaxpr(composite.expand)(*likes), arrays, context.reached)


def _reached_if(context: RuleContext, condition: Node) -> Node | None:
    """Every lane runs every branch, so a strict call's loop must not wait for an instance that never came to it."""
    if not context.graph.strict:
        return None
    return condition if context.reached is None else context.reached("and", condition)


def _cond(context: RuleContext, index: Nodes, *arrays: Nodes) -> list[Nodes]:
    """Compute every branch and select among them. The first is the usual one. An index out of range takes the last."""
    which = index.item()
    usual, *others = context.options["branches"]
    reached = _reached_if(context, which("eq", 0)) if others else context.reached
    results = flatten(context.graph, usual, arrays, reached)
    for number, branch in enumerate(others, 1):
        taken = which("eq", number)
        if number == len(others):
            taken = which("ne", 0) if number == 1 else which.to(np.uint32)("ge", number)
        pairs = zip(flatten(context.graph, branch, arrays, _reached_if(context, taken)), results, strict=True)
        results = [map_nodes(lambda a, b, taken=taken: taken("rare_select", a, b), *pair) for pair in pairs]
    return results


def _while(context: RuleContext, *arrays: Nodes) -> list[Nodes]:
    graph, options = context.graph, context.options
    body_from = options["cond_nconsts"]
    carry_from = body_from + options["body_nconsts"]
    condition_constants, body_constants, initial = arrays[:body_from], arrays[body_from:carry_from], arrays[carry_from:]
    if not nodes_of(initial):
        return list(initial)
    carried = [map_nodes(lambda node: graph.input(node.dtype, INSTANCE), array) for array in initial]
    # Under `vmap` the condition is an array, and each of its elements governs its own part of the carry.
    (condition,) = flatten(graph, options["cond_jaxpr"], [*condition_constants, *carried], context.reached)
    going = graph.constant(False, BOOL)
    for node in condition.flat:
        going = going("select", going, node)
    reached = _reached_if(context, going)
    body = flatten(graph, options["body_jaxpr"], [*body_constants, *carried], reached)
    if condition.ndim:
        body = [
            map_nodes(lambda go, a, b: go("select", a, b), condition.T, new.T, old.T).T
            for new, old in zip(body, carried, strict=True)
        ]
    items = iter(graph.loop(nodes_of(carried), nodes_of(initial), reached or going, nodes_of(body)))
    return [map_nodes(lambda _: next(items), array) for array in initial]


def _scan(context: RuleContext, *arrays: Nodes) -> list[Nodes]:
    """Unroll a scan in full. What is scanned or stacked has one more axis than the body sees."""
    graph, body, length = context.graph, context.options["jaxpr"], context.options["length"]
    if not 0 < length <= MAX_SCAN_LENGTH:
        raise Unsupported(f"the model has a loop of {length:,} rounds, and its limits are 1 and {MAX_SCAN_LENGTH:,}")
    whole = sum(array.ndim == like.ndim for array, like in zip(arrays, body.in_avals, strict=True))
    carried = (
        context.options["num_carry"] if "num_carry" in context.options else len(context.options["ft_out"].unpack()[0])
    )
    shared, carry, scanned = arrays[: whole - carried], arrays[whole - carried : whole], arrays[whole:]
    rounds = reversed(range(length)) if context.options["reverse"] else range(length)
    before = graph.size
    rows = {}
    for index in rounds:
        results = flatten(graph, body, [*shared, *carry, *(array[index, ...] for array in scanned)], context.reached)
        carry = tuple(results[:carried])
        rows[index] = results[carried:]
        if graph.size - before > MAX_UNROLLED_NODES:
            raise Unsupported(f"the model has a loop of more than {MAX_UNROLLED_NODES:,} operations")
    return [*carry, *map(np.stack, zip(*(rows[index] for index in range(length)), strict=True))]


def _any_value(*options: str) -> dict[str, None]:
    return dict.fromkeys(options, ANY)


PLACEMENT = _any_value("in_shardings", "out_shardings", "in_layouts", "out_layouts", "donated_invars", "ctx_mesh")
CONTROL_FLOW = {
    "call_hi_primitive": Operation(_composite, ("int32",), _any_value("_prim")),
    "cond": Operation(_cond, options={"branches": ANY, "branches_platforms": UNSET}),
    "custom_jvp_call": Operation(
        _call, options=_any_value("call_jaxpr", "jvp_jaxpr_fun", "num_consts", "symbolic_zeros")
    ),
    "custom_vjp_call": Operation(
        _call, options=_any_value("call_jaxpr", "fwd_jaxpr_thunk", "bwd", "num_consts", "out_trees", "symbolic_zeros")
    ),
    "jit": Operation(
        _jit,
        options={**_any_value("jaxpr", "name", "keep_unused", "inline"), **PLACEMENT, "compiler_options_kvs": ((),)},
    ),
    "remat2": Operation(_call, options=_any_value("jaxpr", "prevent_cse", "differentiated", "policy")),
    "scan": Operation(
        _scan,
        options={
            **_any_value("jaxpr", "length", "num_consts", "num_carry", "ft_in", "ft_out", "unroll"),
            "reverse": EITHER,
        },
    ),
    "while": Operation(_while, options=_any_value("cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts")),
}
OPERATIONS = ELEMENTWISE | DATA_MOVEMENT | REDUCING | CONTROL_FLOW
