"""From a jaxpr to scalar expressions: its calls, branches and loops, and the refusal of whatever is not listed."""

from collections.abc import Sequence
from typing import cast

import jax
import numpy as np
from jax.core import ShapedArray
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxpolio.compiler.arrays import Site
from jaxpolio.compiler.graph import BOOL, INSTANCE, Graph, Node, Nodes, Unsupported, constants, each, nodes_of
from jaxpolio.compiler.operations import COMBINING, EITHER, ELEMENTWISE, FREE, MOVING, TYPES, UNSET, Operation, callee

MOST_ROUNDS, MOST_UNROLLED = 1000, 20_000  # of a scan, and of the expressions that it becomes
MOST_ELEMENTS = 100_000  # of an array in a strict call
DTYPES = {np.dtype(name): name for name in TYPES}


def inputs_like(graph: Graph, like: jax.ShapeDtypeStruct, depends: int = INSTANCE) -> Nodes:
    return each(lambda _: graph.input(like.dtype, depends), np.zeros(like.shape))


def flatten(
    graph: Graph, closed: ClosedJaxpr | Jaxpr, arguments: Sequence[Nodes], reached: Node | None = None
) -> list[Nodes]:
    """Apply a jaxpr to arrays of nodes."""
    jaxpr = getattr(closed, "jaxpr", closed)
    known = dict(zip(jaxpr.invars, arguments, strict=True))
    for variable, value in zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True):
        known[variable] = constants(graph, value, _type_of(graph, variable))

    def read(atom: Var | Literal) -> Nodes:
        return constants(graph, atom.val, _type_of(graph, atom)) if isinstance(atom, Literal) else known[atom]

    masks: dict[Var, Nodes] = {}
    for equation in jaxpr.eqns:
        rule = _accepted(graph, equation).rule
        site = _site_of(graph, equation, reached)
        operands = [read(atom) for atom in equation.invars]
        masked = _masked(site, equation, operands, masks) if graph.strict else None
        result = rule(site, *operands) if masked is None else masked
        results = result if equation.primitive.multiple_results else [result]
        for variable, value in zip(equation.outvars, results, strict=True):
            known[variable] = np.asarray(value, object).reshape(_array_of(variable).shape)
    return [read(atom) for atom in jaxpr.outvars]


def _array_of(atom: Var | Literal) -> ShapedArray:
    """Its shape and type. `_type_of` refuses whatever is no array."""
    return cast(ShapedArray, atom.aval)


def _site_of(graph: Graph, equation: JaxprEqn, reached: Node | None) -> Site:
    if not equation.outvars:  # a call with no result may still hide a print
        return Site(graph, equation.params, (), BOOL, reached)
    like = _array_of(equation.outvars[0])
    return Site(graph, equation.params, like.shape, like.dtype, reached)


def _masked(site: Site, equation: JaxprEqn, operands: list[Nodes], masks: dict[Var, Nodes]) -> Nodes | None:
    """XLA reads `(n > 0) * x` as a choice, so it is 0 even where x is NaN. `masks` collects such factors."""
    if equation.primitive.name == "convert_element_type":
        if all(node.dtype == BOOL and node.depends for node in operands[0].flat):
            masks[equation.outvars[0]] = operands[0]
    elif equation.primitive.name == "mul":
        for factor, other in zip(equation.invars, operands[::-1], strict=True):
            if isinstance(factor, Var) and factor in masks and masks[factor].shape == site.shape:
                return each(lambda mask, x: mask("select", x, 0), masks[factor], other)
    return None


def _type_of(graph: Graph, atom: Var | Literal) -> str:
    dtype = getattr(atom.aval, "dtype", None)
    if dtype not in DTYPES:
        raise Unsupported(f"the model uses the type {atom.aval if dtype is None else dtype}")
    if graph.strict and (size := _array_of(atom).size) > MOST_ELEMENTS:
        raise Unsupported(f"the model uses an array of {size:,} values, and its limit is {MOST_ELEMENTS:,}")
    return DTYPES[dtype]


def _accepted(graph: Graph, equation: JaxprEqn) -> Operation:
    name = equation.primitive.name
    if name not in OPERATIONS:
        raise Unsupported(f"the model uses the operation {name!r}")
    operation = OPERATIONS[name]
    result_types = [_type_of(graph, atom) for atom in equation.outvars]
    # Every operand was checked where it was made.
    deciding_types = [_type_of(graph, equation.invars[0])] if operation.by_operand else result_types[:1]
    for dtype in deciding_types:
        if dtype not in operation.types:
            raise Unsupported(f"the model uses the operation {name!r} on the type {dtype}")
    for option, value in equation.params.items():
        accepted = operation.options.get(option, ())
        if accepted is not FREE and value not in accepted:
            shown = " ".join(str(value).split())[:60]
            raise Unsupported(f"the model uses the operation {name!r} with {option} = {shown}")
    return operation


def _call(site: Site, *arrays: Nodes) -> list[Nodes]:
    return flatten(site.graph, callee(site.options), arrays, site.reached)


def _jit(site: Site, *arrays: Nodes) -> list[Nodes]:
    graph, name = site.graph, site.options["name"]
    if not graph.strict and name in graph.calls.shared:
        return _shared_call(site, *arrays)
    if not graph.strict and name in graph.calls.strict:
        return _strict_call(site, *arrays)
    if not graph.strict and name in graph.calls.tangents:
        graph.tangents.update(node for node in nodes_of(arrays) if node.depends)
    return _call(site, *arrays)


def _shared_call(site: Site, *arrays: Nodes) -> list[Nodes]:
    def body(inputs: list[Node]) -> Node:
        return _call(site, *(np.asarray(node, object) for node in inputs))[0].item()

    return [np.asarray(site.graph.call(site.options["name"], nodes_of(arrays), body), object)]


def _strict_call(site: Site, *arrays: Nodes) -> list[Nodes]:
    """The zeros that go in stand for absent terms, and those that come out are plain constants again."""
    graph = site.graph
    marked = [each(lambda x: graph.absent(x.dtype) if x.equals(0) else x, array) for array in arrays]
    with graph.strictly():
        results = _call(site, *marked)
    return [each(lambda x: graph.constant(x.detail, x.dtype) if x.equals(0) else x, array) for array in results]


def _composite(site: Site, *arrays: Nodes) -> list[Nodes]:
    """Newer releases of JAX keep `searchsorted`, and so `interp`, as one operation that can spell itself out."""
    composite = site.options["_prim"]
    if (name := type(composite).__name__) != "SearchSorted":
        raise Unsupported(f"the model uses the operation {name!r}")
    likes = [jax.ShapeDtypeStruct(like.shape, like.dtype) for like in composite.in_avals]
    return flatten(site.graph, jax.make_jaxpr(composite.expand)(*likes), arrays, site.reached)


def _reached_if(site: Site, condition: Node) -> Node | None:
    """Every lane runs every branch, so a strict call's loop must not wait for an instance that never came to it."""
    if not site.graph.strict:
        return None
    return condition if site.reached is None else site.reached("and", condition)


def _cond(site: Site, index: Nodes, *arrays: Nodes) -> list[Nodes]:
    """The first branch is the usual one. An index out of range takes the last."""
    which = index.item()
    usual, *others = site.options["branches"]
    reached = _reached_if(site, which("eq", 0)) if others else site.reached
    results = flatten(site.graph, usual, arrays, reached)
    for number, branch in enumerate(others, 1):
        taken = which("eq", number)
        if number == len(others):
            taken = which("ne", 0) if number == 1 else which.to(np.uint32)("ge", number)
        pairs = zip(flatten(site.graph, branch, arrays, _reached_if(site, taken)), results, strict=True)
        results = [each(lambda a, b, taken=taken: taken("rare_select", a, b), *pair) for pair in pairs]
    return results


def _while(site: Site, *arrays: Nodes) -> list[Nodes]:
    graph, options = site.graph, site.options
    body_from = options["cond_nconsts"]
    carry_from = body_from + options["body_nconsts"]
    condition_constants, body_constants, initial = arrays[:body_from], arrays[body_from:carry_from], arrays[carry_from:]
    if not nodes_of(initial):
        return list(initial)
    carried = [each(lambda node: graph.input(node.dtype, INSTANCE), array) for array in initial]
    # Under `vmap` the condition is an array, and each of its elements governs its own part of the carry.
    (condition,) = flatten(graph, options["cond_jaxpr"], [*condition_constants, *carried], site.reached)
    going = graph.constant(False, BOOL)
    for node in condition.flat:
        going = going("select", going, node)
    reached = _reached_if(site, going)
    body = flatten(graph, options["body_jaxpr"], [*body_constants, *carried], reached)
    if condition.ndim:
        body = [
            each(lambda go, a, b: go("select", a, b), condition.T, new.T, old.T).T
            for new, old in zip(body, carried, strict=True)
        ]
    items = iter(graph.loop(nodes_of(carried), nodes_of(initial), reached or going, nodes_of(body)))
    return [each(lambda _: next(items), array) for array in initial]


def _scan(site: Site, *arrays: Nodes) -> list[Nodes]:
    """Written out in full. What is scanned or stacked has one more axis than the body sees."""
    graph, body, length = site.graph, site.options["jaxpr"], site.options["length"]
    if not 0 < length <= MOST_ROUNDS:
        raise Unsupported(f"the model has a loop of {length:,} rounds, and its limits are 1 and {MOST_ROUNDS:,}")
    whole = sum(array.ndim == like.ndim for array, like in zip(arrays, body.in_avals, strict=True))
    carried = site.options["num_carry"] if "num_carry" in site.options else len(site.options["ft_out"].unpack()[0])
    shared, carry, scanned = arrays[: whole - carried], arrays[whole - carried : whole], arrays[whole:]
    rounds = reversed(range(length)) if site.options["reverse"] else range(length)
    before = graph.size
    rows = {}
    for index in rounds:
        results = flatten(graph, body, [*shared, *carry, *(array[index, ...] for array in scanned)], site.reached)
        carry = tuple(results[:carried])
        rows[index] = results[carried:]
        if graph.size - before > MOST_UNROLLED:
            raise Unsupported(f"the model has a loop of more than {MOST_UNROLLED:,} operations")
    return [*carry, *map(np.stack, zip(*(rows[index] for index in range(length)), strict=True))]


def _free(*options: str) -> dict[str, None]:
    return dict.fromkeys(options, FREE)


PLACEMENT = _free("in_shardings", "out_shardings", "in_layouts", "out_layouts", "donated_invars", "ctx_mesh")
CONTROL = {
    "call_hi_primitive": Operation(_composite, ("int32",), _free("_prim")),
    "cond": Operation(_cond, options={"branches": FREE, "branches_platforms": UNSET}),
    "custom_jvp_call": Operation(_call, options=_free("call_jaxpr", "jvp_jaxpr_fun", "num_consts", "symbolic_zeros")),
    "custom_vjp_call": Operation(
        _call, options=_free("call_jaxpr", "fwd_jaxpr_thunk", "bwd", "num_consts", "out_trees", "symbolic_zeros")
    ),
    "jit": Operation(
        _jit, options={**_free("jaxpr", "name", "keep_unused", "inline"), **PLACEMENT, "compiler_options_kvs": ((),)}
    ),
    "remat2": Operation(_call, options=_free("jaxpr", "prevent_cse", "differentiated", "policy")),
    "scan": Operation(
        _scan,
        options={**_free("jaxpr", "length", "num_consts", "num_carry", "ft_in", "ft_out", "unroll"), "reverse": EITHER},
    ),
    "while": Operation(_while, options=_free("cond_jaxpr", "cond_nconsts", "body_jaxpr", "body_nconsts")),
}
OPERATIONS = ELEMENTWISE | MOVING | COMBINING | CONTROL
