"""A use of every operation, option and type that the native kernel accepts, with shapes and options drawn by seed."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

FLOATS, SIGNED, UNSIGNED = ("float32", "float64"), ("int32", "int64"), ("uint32", "uint64")
WHOLE = SIGNED + UNSIGNED
NUMBERS, LOGICAL = FLOATS + WHOLE, ("bool", *WHOLE)
TYPES, INDICES = ("bool", *NUMBERS), (*SIGNED, "uint32")
MODES = ("clip", "fill", "promise_in_bounds")


class Case(NamedTuple):
    name: str
    function: Callable
    operands: list[tuple[str, tuple[int, ...]]]  # the type and shape of each
    ulps: int = 0  # that rounding may move a float
    degree: int = 0  # of its terms, if it is a sum or a product, which may be formed in any order
    signed: bool = True  # whether JAX settles the sign of a zero


def scalars(*types):
    return [(dtype, ()) for dtype in types]


def elementwise_cases(random):
    def family(names, types, count, ulps=0, degree=0):
        for name, dtype in itertools.product(names.split(), types):
            if function := getattr(lax, name, None):  # some are only in newer releases of JAX
                yield Case(name, function, scalars(*[dtype] * count), ulps, degree)

    yield from family("eq ne lt le gt ge max min", TYPES, 2)
    yield from family("add sub", NUMBERS, 2, 4, 1)
    yield from family("mul div rem", NUMBERS, 2, 2)
    yield from family("neg sign square", NUMBERS, 1)
    yield from family("abs", FLOATS + SIGNED, 1)
    yield from family("clamp", NUMBERS, 3)
    yield from family("bitwise_and bitwise_or bitwise_xor", LOGICAL, 2)
    yield from family("bitwise_not", LOGICAL, 1)
    yield from family("shift_left shift_right_logical shift_right_arithmetic", WHOLE, 2)
    yield from family("floor ceil is_finite stop_gradient", FLOATS, 1)
    yield from family("sqrt rsqrt cbrt exp expm1 log log2 logistic sin cos tan tanh", FLOATS, 1, 16)
    yield from family("asin acos atan asinh acosh erf one_minus_square", FLOATS, 1, 16)
    # XLA's own error, as where it rounds the argument of an exponential.
    yield from family("exp2 sinh cosh log1p atanh erfc", FLOATS, 1, 1000)
    yield from family("pow atan2", FLOATS, 2, 16)
    for dtype in FLOATS:
        one = scalars(dtype)
        yield Case("exp, highest", partial(lax.exp, accuracy=lax.AccuracyMode.HIGHEST), one, 16)
        yield from (Case("whole power", lax.pow, scalars(dtype, whole), 16) for whole in WHOLE)
        yield Case("tangent of a sum", lambda x: jax.jvp(lambda y: y * y, (jnp.ones_like(x),), (x,))[1], one)
        yield from (Case("round", partial(lax.round, rounding_method=way), one) for way in lax.RoundingMethod)
        if hasattr(lax, "polynomial"):
            yield Case("polynomial", lambda x, *terms: lax.polynomial(x, terms), one * 4, 8, 3)
    for dtype in NUMBERS:
        exponent = int(random.integers(-5 if dtype in FLOATS else 0, 8))
        yield Case(f"power {exponent}", partial(lax.integer_pow, y=exponent), scalars(dtype), 8)
        for other in NUMBERS:
            if other != dtype and other[-2:] == dtype[-2:]:
                yield Case("bitcast", partial(lax.bitcast_convert_type, new_dtype=other), scalars(dtype))
    for source in TYPES:
        yield Case("convert", lambda x: [x.astype(target) for target in TYPES], scalars(source))
        yield Case("select", lax.select_n, scalars("bool", source, source))
        yield Case("select", lax.select_n, scalars(random.choice(WHOLE), *[source] * random.integers(1, 5)))


def _moved(random):
    """Functions of an array of the shape (2, 3) and a scalar."""
    axis, order = int(random.integers(2)), tuple(map(int, random.permutation(2)))
    padding = [tuple(map(int, (*random.integers(-1, 2, 2), random.integers(2)))) for _ in range(2)]
    start, stride = int(random.integers(3)), int(random.integers(1, 3))
    return [
        lambda x, _: lax.broadcast_in_dim(x[:1], (1, 1, 3) if axis else (1, 2, 3), (axis, 2)),
        lambda x, _: lax.concatenate([x[:, :1], x[:, 2:]], axis),
        lambda x, _: jnp.copy(x[0]),
        lambda x, filler: lax.pad(x[:, :2], filler, padding),
        lambda x, _: lax.reshape(x, (3, 2), order),
        lambda x, _: lax.rev(x, order[: 1 + axis]),
        lambda x, _: lax.slice(x, (0, start), (2, 3), (1, stride)),
        lambda x, _: lax.split(x, (start, 3 - start), 1)[axis],
        lambda x, _: lax.squeeze(x[:1], [0]),
        lambda x, _: jnp.stack(jnp.unstack(x, axis=axis), axis=order[0]),
        lambda x, _: jnp.tile(x[:1, :2], (stride, 2)),
        lambda x, _: lax.transpose(x, (1, 0)),
    ]


def moving_cases(random):
    for dtype in TYPES:
        functions = _moved(random)

        def moved(*operands, functions=functions):
            return jnp.concatenate([function(*operands).ravel() for function in functions])

        yield Case("moves", moved, [(dtype, (2, 3)), (dtype, ())])
        if dtype != "bool":
            yield Case("iota", partial(lambda d, x: lax.broadcasted_iota(x.dtype, (2, 2), d), 1), scalars(dtype))


def _indexing(random, name, dtype, mode, flagged):
    """Rows, columns, elements, windows or batches of an array of the shape (2, 3), at two indices each."""
    forms = [
        # The window's axes in the result, the collapsed axes, the indexed axes, batches, and the window.
        ((1,), (0,), (0,), (), (1, 3)),
        ((0,), (1,), (1,), (), (2, 1)),
        ((), (0, 1), (1, 0), (), (1, 1)),
        ((0, 2), (), (0, 1), (), (1, 2)),
        ((), (1,), (1,), (0,), (1, 1)),
    ]
    offsets, collapsed, indexed, batched, sizes = forms[random.integers(len(forms))]
    count = 1 if flagged and not batched else 2  # the flags' promises hold for one index
    options = {"mode": mode, "unique_indices": flagged, "indices_are_sorted": flagged}
    numbers, indices = (offsets, collapsed, indexed, batched, batched), (random.choice(INDICES), (count, len(indexed)))
    read = partial(lax.gather, dimension_numbers=lax.GatherDimensionNumbers(*numbers), slice_sizes=sizes, **options)
    if name == "gather":
        filler = [None, 0, 1][random.integers(3)]
        return Case(f"gather, {mode}", partial(read, fill_value=filler), [(dtype, (2, 3)), indices])
    updates = jax.eval_shape(read, np.zeros((2, 3), dtype), np.zeros(indices[1], int)).shape
    write = partial(getattr(lax, name), dimension_numbers=lax.ScatterDimensionNumbers(*numbers), **options)
    degree = {"scatter_add": 1, "scatter_sub": 1, "scatter_mul": 3}.get(name, 0)
    return Case(f"{name}, {mode}", write, [(dtype, (2, 3)), indices, (dtype, updates)], 4 * degree, degree)


def indexing_cases(random):
    for name in ("gather", "scatter", "scatter_add", "scatter_sub", "scatter_mul", "scatter_min", "scatter_max"):
        for place, dtype in enumerate(random.permutation(TYPES if "_" not in name else NUMBERS)):
            yield _indexing(random, name, dtype, MODES[place % 3], place == 0)
    for dtype in TYPES:
        starts, sizes = scalars(*[random.choice(INDICES)] * 2), (int(random.integers(1, 3)), int(random.integers(1, 3)))
        yield Case(
            "dynamic_slice", lambda x, *at, sizes=sizes: lax.dynamic_slice(x, at, sizes), [(dtype, (2, 3)), *starts]
        )
        yield Case(
            "dynamic_update_slice",
            lambda x, new, *at: lax.dynamic_update_slice(x, new, at),
            [(dtype, (2, 3)), (dtype, sizes), *starts],
        )
    for dtype in NUMBERS:
        # Sorted knots and a total order make every way of searching agree.
        knots = np.array([0, 1, 1, 3], dtype)
        yield Case(
            "searchsorted",
            lambda x, knots=knots: [jnp.searchsorted(knots, x, side) for side in ("left", "right")],
            scalars(dtype),
        )


def combining_cases(random):
    for name, types, degree in [
        *[("sum", NUMBERS, 1), ("prod", NUMBERS, 4), ("max", TYPES, 0), ("min", TYPES, 0)],
        *[(name, LOGICAL, 0) for name in ("and", "or", "xor")],
    ]:
        for dtype in types:
            reduce, axes = getattr(lax, f"reduce_{name}"), [(0,), (1,), (0, 1), (1, 0)][random.integers(4)]

            def with_empty(x, reduce=reduce, axes=axes, name=name):
                return [reduce(x, axes), *([] if name in ("max", "min") else [reduce(x[:0], (0, 1))])]

            yield Case(f"reduce_{name}", with_empty, [(dtype, (2, 2))], 4 * degree, degree, signed=False)
    for name, degree in {"cumsum": 1, "cumprod": 3, "cummax": 0, "cummin": 0}.items():
        for place, dtype in enumerate(random.permutation(NUMBERS)):
            axis, shape = [(0, (3,)), (1, (2, 2)), (0, (2, 2))][random.integers(3)]
            function = partial(getattr(lax, name), axis=axis, reverse=bool(place % 2))
            yield Case(name, function, [(dtype, shape)], 4 * degree, degree, signed=False)
    for name, dtype in itertools.product(("argmax", "argmin"), TYPES):
        function = partial(getattr(lax, name), axis=int(random.integers(2)), index_dtype=random.choice(WHOLE))
        yield Case(name, function, [(dtype, (2, 3))])
    forms = [
        ((2, 2), (2,), (((1,), (0,)), ((), ()))),
        ((2, 2), (2, 1), (((0,), (0,)), ((), ()))),
        ((2, 2), (2, 2), (((0,), (1,)), ((1,), (0,)))),
        ((2, 2), (2, 2), (((0, 1), (1, 0)), ((), ()))),
        ((2,), (2,), (((), ()), ((), ()))),
        ((2, 0), (0,), (((1,), (0,)), ((), ()))),
    ]
    types = [(dtype, dtype, random.choice([None, dtype])) for dtype in TYPES]
    types += [("float32", "float32", "float64"), ("int32", "int32", "int64"), ("uint32", "uint32", "uint64")]
    types += [(a, b, jnp.result_type(a, b).name) for a, b in (random.choice(TYPES, 2) for _ in range(4))]
    types += [("float64", "float32", "float32"), ("bool", "float64", "float64"), ("int64", "float32", "float32")]
    for place, (left, right, result) in enumerate(types):
        first, second, numbers = forms[random.integers(len(forms))]
        precision = [None, *lax.Precision][place % 4]
        dot = partial(lax.dot_general, dimension_numbers=numbers, precision=precision, preferred_element_type=result)
        yield Case(f"dot in {result}", dot, [(left, first), (right, second)], 8, 2)


def _swapped_until_even(count, a, b):
    """Loops within a loop, with a branch between them. The innermost ends only for the members that reach it."""

    def round_of(carry):
        left, a, b = carry

        def swapped():
            odd = (left & 1) + 1
            return lax.while_loop(lambda c: c[0] != 0, lambda c: (c[0] - 1, c[2], c[1]), (odd - 1, a, b))[1:]

        return left - 1, *lax.cond(left > 1, swapped, lambda: (a, b))

    return lax.while_loop(lambda carry: carry[0] > 0, round_of, (count & 7, a, b))[1:]


def _looped(counts, x):
    """A loop under `vmap`, whose condition is an array."""

    def flipped(count, x):
        return lax.while_loop(lambda c: c[1] > 0, lambda c: (c[0][::-1], c[1] - 1), (x, count & 3))[0]

    return jax.vmap(flipped, (0, None))(counts, x)


def control_cases(random):
    with_jvp, with_vjp = jax.custom_jvp(lambda a, b: (b, a)), jax.custom_vjp(lambda a, b: (b, a))
    with_jvp.defjvp(lambda primals, tangents: (primals, tangents))
    with_vjp.defvjp(lambda a, b: ((a, b), None), lambda _, tangents: tangents)

    def shared_binomial(a, b):
        """Its name is that of a function which the kernel treats apart."""
        return with_vjp(*with_jvp(*jax.checkpoint(lambda a, b: (b, a))(a, b)))

    def branches(count):
        return [lambda x, place=place: (x[place], x[place - 1]) for place in range(count)]

    def conds_in_a_row(which, a, b):
        first = lax.cond(which, lambda: b, lambda: a)
        return lax.cond(which, lambda: lax.max(first, a), lambda: first)

    def scanned(reverse, start, row):
        return lax.scan(lambda carry, x: (lax.max(x, start), carry), start, row, reverse=reverse)

    for place, dtype in enumerate(random.permutation(TYPES)):
        count = int(random.integers(2, 5))
        yield Case("calls", jax.jit(shared_binomial), scalars(dtype, dtype))
        yield Case(
            "switch", lambda which, x, n=count: lax.switch(which, branches(n), x), [("int32", ()), (dtype, (4,))]
        )
        yield Case("cond", conds_in_a_row, scalars("bool", dtype, dtype))
        yield Case("while", lambda *given: _swapped_until_even(*given), scalars("int32", dtype, dtype))
        yield Case("batched while", _looped, [("int32", (2,)), (dtype, (2,))])
        yield Case("scan", partial(scanned, bool(place % 2)), [(dtype, ()), (dtype, (3,))])


FAMILIES = {
    "elementwise": elementwise_cases,
    "moving": moving_cases,
    "indexing": indexing_cases,
    "combining": combining_cases,
    "control": control_cases,
}


def cases_of(family, seed):
    return list(FAMILIES[family](np.random.default_rng(seed)))
