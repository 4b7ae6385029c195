"""Random expressions on the native kernel, of which JAX checks each operation on the operands that it really had.

So no rounding is carried from one operation to the next, where `floor` or a cancellation would magnify it.
"""

import collections
import math
from typing import NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from cases import FLOATS, TYPES, Case
from jax import lax

from jaxpolio.compiler import cpu_loop, machine
from jaxpolio.compiler.program import Program
from jaxpolio.core.flows import model_rates
from jaxpolio.core.system import System
from jaxpolio.engine.gpu import GpuKernel
from jaxpolio.engine.kernel import KernelSpec
from jaxpolio.engine.native import NativeKernel
from jaxpolio.schemes.grid import Grid

SOURCES = ("member", "fixed", "time", "constant")
LEAVES = 8  # of each type from each source
ROUNDS, ROWS = 3, 128


def compiled(function, dtype, count, vectors=1):
    """`function(member, fixed, time)`, of `count` numbers each, as a model's code in a kernel.

    What is returned takes arrays [row, count], [count] and [stop, count], and gives one of [stop, row, result].
    With no `vectors` it is the unoptimised kernel, and with "gpu" that of a GPU.
    """

    def model(*arguments):
        return function(*arguments)

    def stop(values, carry, marks):
        given = (jnp.stack([values[name] for name in names]) for names in (varied, fixed))
        return carry, [jax.jit(model)(*given, marks[2:])]

    model.__name__ = model_rates.__name__
    varied, fixed = (tuple(f"{kind}{place}" for place in range(count)) for kind in ("varied", "fixed"))
    spec = KernelSpec(System(None, (), (), ("",) * count), varied + fixed, varied, "", 0, False, (), dtype=dtype)
    zero = np.zeros((), dtype)
    group = cpu_loop.Group(machine.host().lanes_for(zero.dtype), 1 if vectors == "gpu" else vectors)
    unoptimised = None if vectors in (1, 2) else group._replace(lanes=2, vectors=1)
    with mock.patch.multiple(cpu_loop, group_for=lambda *_: group, unoptimised_group_for=lambda *_: unoptimised):
        kernel = NativeKernel(spec, Program(lambda _: zero, lambda _, carry, *__: carry, stop, lambda *_: [zero]), 1)
    if vectors == "gpu":
        kernel = GpuKernel(kernel.expressions, jax.devices()[0])

    def run(members, shared, times):
        stops = np.arange(len(times))
        with np.errstate(all="ignore"):
            return kernel.bind(shared, Grid(stops, 0 * stops, stops, times))(members.T, keep=True).paths.swapaxes(1, 2)

    return run


def numbers(random, shape, dtype):
    """Floats that are special, small and whole, ordinary, or of any size."""
    limits = np.finfo(dtype)
    special = [0, 0, 1, 0.5, 1.5, 2.5, np.inf, np.nan, limits.max, limits.tiny, limits.tiny / 4, 1 - limits.epsneg]
    special += [
        0.5 - limits.epsneg / 2,
        31,
        32,
        63,
        64,
        88.5,
        708,
        709.7,
        2**24 + 1,
        2.0**31,
        2.0**32,
        2.0**63,
        2.0**64,
    ]
    kinds = [
        random.choice(np.array(special, float), shape),
        random.integers(0, 4, shape),
        random.lognormal(0, 1.5, shape),
        2 ** random.uniform(*np.array([[-70, 70], [limits.minexp, limits.maxexp]])[random.integers(2)], shape),
    ]
    sizes = np.choose(random.choice(4, shape, p=[0.3, 0.3, 0.3, 0.1]), kinds)
    return (sizes * random.choice([1, 1, -1], shape)).astype(dtype)


def _leaves(floats, dtype):
    """Of any type, from the run's floats. Some have more bits than those."""
    if dtype == "bool":
        return floats > 0.7
    if dtype in FLOATS:
        return floats.astype(dtype) * np.resize([1, 1, 1, 1 + 2**-30], LEAVES).astype(dtype)
    whole = floats.astype(dtype.removeprefix("u")).astype(dtype)
    return whole ^ np.resize([0, 0, 0, 1], LEAVES).astype(dtype)


def _words(values, run):
    """Every bit of the values, in the run's floats."""
    if values.dtype == bool:
        return values.astype(run)
    bits, word = lax.bitcast_convert_type(values, f"u{values.itemsize}"), f"u{np.dtype(run).itemsize}"
    parts = [bits, bits >> 32] if values.itemsize > np.dtype(run).itemsize else [bits]
    return lax.bitcast_convert_type(jnp.stack([part.astype(word) for part in parts], axis=1).ravel(), run)


def _unpacked(words, counts):
    """The inverse of `_words`, for each type in turn."""
    for dtype in map(np.dtype, TYPES):
        size = counts[dtype.name] * max(dtype.itemsize // words.itemsize, 1)
        own, words = np.ascontiguousarray(words[:, :size]), words[:, size:]
        if dtype.kind == "b":
            yield own != 0
        else:
            yield own.view(dtype) if dtype.itemsize >= own.itemsize else own.view("u8").astype("u4").view(dtype)


class Use(NamedTuple):
    """A case applied to values, each of which is a type and an array of places among all values of that type."""

    case: int
    source: str
    operands: list[tuple[str, np.ndarray]]
    results: list[tuple[str, np.ndarray]]


def _plan(random, cases, functions):
    """Each case is used on members' values, on time's, and once more; mostly on leaves, else on earlier results."""
    sources = {dtype: [source for source in SOURCES for _ in range(LEAVES)] for dtype in TYPES}
    wanted = [
        (place, source)
        for place in range(len(cases))
        for source in ("member", "time", random.choice(["fixed", "constant", "mixed", "mixed"]))
    ]
    rounds = []
    for share in np.array_split(random.permutation(len(wanted)), ROUNDS):
        pools = {
            (dtype, source): np.array([place for place, own in enumerate(sources[dtype]) if source in (own, "mixed")])
            for dtype in TYPES
            for source in (*SOURCES, "mixed")
        }
        rounds.append([])
        for place, source in (wanted[index] for index in share):
            operands, results = [], []
            for dtype, shape in cases[place].operands:
                pool = pools[dtype, source]
                leaves = pool[pool < len(SOURCES) * LEAVES]
                picks = np.where(random.random(shape) < 0.7, random.choice(leaves, shape), random.choice(pool, shape))
                operands.append((dtype, picks))
            for like in jax.tree.leaves(functions[place].eval_shape(*likes_of(cases[place]))):
                own = sources[like.dtype.name]
                results.append((like.dtype.name, len(own) + np.arange(like.size).reshape(like.shape)))
                own += [source] * like.size
            rounds[-1].append(Use(place, source, operands, results))
    return rounds, {dtype: len(own) for dtype, own in sources.items()}


def likes_of(case):
    return [jax.ShapeDtypeStruct(shape, dtype) for dtype, shape in case.operands]


def _advanced(values, uses, functions):
    """The values of each type, with the results of one round after them."""
    operands, results = {}, {dtype: [values[dtype]] for dtype in TYPES}
    for dtype in TYPES:
        picks = [places.ravel() for use in uses for own, places in use.operands if own == dtype]
        if picks:
            operands[dtype] = iter(lax.split(values[dtype][np.concatenate(picks)], [len(each) for each in picks]))
    for use in uses:
        given = [lax.reshape(next(operands[dtype]), places.shape) for dtype, places in use.operands]
        for result in jax.tree.leaves(functions[use.case](*given)):
            results[result.dtype.name].append(lax.reshape(result, (result.size,)))
    return {dtype: lax.concatenate(parts, 0) for dtype, parts in results.items()}


def _native_values(random, rounds, functions, counts, run, vectors):
    """Every value of each type, [row, place], on rows of members, of times, and of fixed values."""
    written = numbers(random, LEAVES, run)

    def everything(*given):
        floats = (*given, jnp.asarray(written))
        values = {dtype: jnp.concatenate([_leaves(each, dtype) for each in floats]) for dtype in TYPES}
        for uses in rounds:
            values = _advanced(values, uses, functions)
        return jnp.concatenate([_words(values[dtype], run) for dtype in TYPES])

    kernel, rows = compiled(everything, run, LEAVES, vectors), []
    for members, stops in [(2 * ROWS, 1), (1, 2 * ROWS), (8, 8)]:
        words = kernel(*(numbers(random, shape, run) for shape in [(members, LEAVES), LEAVES, (stops, LEAVES)]))
        rows.append(words.reshape(members * stops, -1))
    return dict(zip(TYPES, _unpacked(np.concatenate(rows), counts), strict=True))


def _flushed(array):
    return np.where(np.abs(array) < np.finfo(array.dtype).tiny, array * 0, array)


def _agree(case: Case, operands, ours, theirs, composed):
    """For each row. `composed` marks the operands that are results, not leaves."""
    if ours.dtype.kind != "f":
        return (ours == theirs).all(axis=1)
    limits, ours, theirs = np.finfo(ours.dtype), _flushed(ours), _flushed(theirs)
    same = (ours == theirs) & ((np.signbit(ours) == np.signbit(theirs)) | (not case.signed))
    same |= np.isnan(ours) & np.isnan(theirs)
    if not case.ulps:
        return same.all(axis=1)
    sizes = np.abs(np.concatenate([each.astype(float) for each in operands], axis=1))
    finite, scale, excused = np.where(np.isfinite(sizes), sizes, 0), np.abs(theirs), False
    if case.degree:
        floats = np.concatenate([np.full(each.shape[1], each.dtype.kind == "f") for each in operands])
        finite = finite if case.name.startswith("dot") else finite * floats
        largest = finite.max(axis=1, initial=0, keepdims=True)
        if "prod" not in case.name and "mul" not in case.name:
            scale = np.maximum(largest, largest**case.degree)
        # In another order, or with a product fused into it, a partial result need not overflow or underflow.
        extreme = (finite > (limits.max / 8) ** (1 / case.degree)) | np.isinf(sizes) & composed
        extreme |= (finite > 0) & (finite < limits.tiny ** (1 / case.degree))
        if any(each.dtype == bool for each in operands):
            extreme |= ~np.isfinite(sizes)  # False times NaN is 0 or NaN in XLA's dot, by its shape
        excused = extreme.any(axis=1)
    elif case.ulps > 2 or case.name == "rem":
        # The C library reads a denormal number's bits, and what it makes of them depends on its version.
        excused = ((finite > 0) & (finite < limits.tiny)).any(axis=1)
    close = np.isfinite(theirs) & (np.abs(ours - theirs) <= case.ulps * limits.eps * scale + 8 * limits.tiny)
    if not case.degree:
        close &= (ours != 0) | (theirs != 0)  # the sign of a zero counts
    return (same | close).all(axis=1) | excused


def differences(cases, seed, run, vectors=1):
    """A line for each use of a case in which the native kernel differs from JAX."""
    random, functions = np.random.default_rng(seed), [jax.jit(case.function) for case in cases]
    rounds, counts = _plan(random, cases, functions)
    values = _native_values(random, rounds, functions, counts, run, vectors)
    uses = collections.defaultdict(list)
    for use in (use for uses in rounds for use in uses):
        uses[use.case].append(use)

    def gathered(place, side):
        """Each operand or result of a case, with the rows of all its uses."""
        sides = zip(*(getattr(use, side) for use in uses[place]), strict=True)
        return [np.concatenate([values[dtype][:, places] for dtype, places in each]) for each in sides]

    operands = [gathered(place, "operands") for place in range(len(cases))]
    reference = jax.jit(lambda operands: [jax.vmap(f)(*given) for f, given in zip(functions, operands, strict=True)])
    lines, rows = [], len(values["bool"])
    for place, (case, expected) in enumerate(zip(cases, reference(operands), strict=True)):
        given = [_flat(each) for each in operands[place]]
        made = [np.concatenate([at.ravel() for _, at in use.operands]) >= len(SOURCES) * LEAVES for use in uses[place]]
        for ours, theirs in zip(gathered(place, "results"), jax.tree.leaves(expected), strict=True):
            with np.errstate(all="ignore"):
                agree = _agree(case, given, _flat(ours), _flat(np.asarray(theirs)), np.repeat(made, rows, axis=0))
            for row in np.flatnonzero(~agree)[:1]:
                shown = ", ".join(f"{each.dtype} {each[row].tolist()}" for each in given)
                lines.append(
                    f"{case.name}({shown}) from {uses[place][row // rows].source} values is {ours[row].tolist()}, "
                    f"and in JAX {np.asarray(theirs)[row].tolist()}"
                )
    return lines


def _flat(array):
    return array.reshape(len(array), math.prod(array.shape[1:]))
