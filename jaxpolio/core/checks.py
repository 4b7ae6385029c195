"""Checks of a model that end in warnings: constants in float32, and contact matrices that look transposed."""

import contextlib
import functools
import math
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from numpy.typing import DTypeLike

from jaxpolio.core.diagnostics import FLOAT32_CONSTANTS, matrix_looks_transposed
from jaxpolio.core.flows import State, Values, call_flows
from jaxpolio.core.mixing import recording_matrices
from jaxpolio.core.patches import FACTOR
from jaxpolio.core.strata import Cells
from jaxpolio.core.system import System
from jaxpolio.numerics.arrays import Scalar
from jaxpolio.numerics.transforms import inner_jaxprs
from jaxpolio.support.diagnostics import Diagnostic, warn

DOUBLE = np.float64(0)
ROUNDING = {"add", "sub", "mul", "div", "pow", "exp", "log", "sqrt", "sin", "cos", "dot_general"}

LEAST_ASYMMETRY = 0.05  # the least asymmetry that gets a warning
# How many times better the transposed matrix must fit. Many groups give more evidence, so less is needed.
FAR_BETTER, BETTER, MANY_GROUPS = 2, 1.4, 6
FEW_CONTACTS = 0.01  # of the mean over the groups
NEARBY = 3  # groups that are at most so far apart in their order

Matrix = tuple[str, int, np.ndarray]  # its name, its stratum and its numbers


def _is_short_float(value: object) -> bool:
    return str(getattr(value, "dtype", "")) in ("float32", "float16", "bfloat16")


def _is_rounded(constant: object) -> bool:
    """Whether a constant has lost digits in a short float. 0.5 and 300 are the same in every precision; 0.3 is not."""
    if isinstance(constant, jax.core.Tracer) or not _is_short_float(constant):
        return False
    numbers = np.unique(np.asarray(constant)).tolist()
    return not all(float(f"{number:.6g}") == number or _has_few_bits(number) for number in numbers)


def _has_few_bits(number: float) -> bool:
    """Whether it is a count, or a fraction of few bits such as 1/1024."""
    return (number % 1 == 0 and abs(number) < 2**24) or (math.frexp(number)[0] * 2**8) % 1 == 0


def _roundings(traced: ClosedJaxpr | Jaxpr) -> Iterator[bool]:
    """For each constant and operation at any depth of a jaxpr, whether it is rounded to a short float."""
    yield from map(_is_rounded, getattr(traced, "consts", ()))
    for equation in getattr(traced, "jaxpr", traced).eqns:
        yield from (_is_rounded(atom.val) for atom in equation.invars if isinstance(atom, Literal))
        yield equation.primitive.name in ROUNDING and _is_short_float(equation.outvars[0].aval)
        for inner in inner_jaxprs(equation):
            yield from _roundings(inner)


@functools.lru_cache(maxsize=64)
def _uses_float32(system: System) -> bool:
    return any(_roundings(traced_rates(system)))


def abstract_inputs(system: System, number: float = DOUBLE) -> tuple[State, Values]:
    """The shapes of the state and of the parameters, as the flows function sees them."""
    network, zero = system.network, cast(Scalar, number)
    if not network.strata:
        return (zero,) * len(network.compartments), dict.fromkeys((shape.name for shape in system.shapes), zero)
    keys = [*network.compartments, *(f"{name}.{FACTOR}" for name, _ in system.arrays), *system.patches]
    values = dict.fromkeys([*keys, *(key for shape in system.shapes for key in shape.keys)], zero)
    return jax.eval_shape(lambda each: (system.state(each), system.baseline(each)), values)


def traced_rates(system: System, number: float = DOUBLE) -> ClosedJaxpr:
    """The jaxpr of the flows' rates, on inputs of this number's type."""
    with jax.enable_x64(True):
        return jax.make_jaxpr(system.network.rates)(number, *abstract_inputs(system, number))


def model_warnings(system: System, dtype: DTypeLike = "float64") -> list[Diagnostic]:
    """The warnings that every run repeats: about the model's tables, float32 constants and transposed matrices."""
    rounded = [FLOAT32_CONSTANTS] if np.dtype(dtype) == np.float64 and _uses_float32(system) else []
    return [*system.diagnostics, *rounded, *transposition_warnings(system)]


def warn_of_rounded_constants(system: System, dtype: np.dtype) -> None:
    """Warn if a run in float64 uses numbers that the model holds in float32, and so cannot make exact again."""
    if dtype == np.float64 and _uses_float32(system):
        warn(FLOAT32_CONSTANTS)


def asymmetry(people: np.ndarray, matrix: np.ndarray) -> float:
    """The share of contacts between groups, or within one, that the other side does not report."""
    contacts = people[:, None] * matrix
    return float(np.abs(contacts - contacts.T).sum() / (2 * np.abs(contacts).sum() or 1))


def _nearby_asymmetry(people: np.ndarray, matrix: np.ndarray) -> float:
    """The mean of |Tᵢⱼ − Tⱼᵢ| / (Tᵢⱼ + Tⱼᵢ) over pairs of nearby groups, for Tᵢⱼ = NᵢCᵢⱼ.

    Surveys and projections are least reciprocal between distant ages, and for the last, open-ended group, whose size
    depends on where it is cut off. Those pairs are left out.
    """
    contacts = (people[:, None] * matrix)[:-1, :-1]
    there, back = (np.concatenate([contacts.diagonal(side * gap) for gap in range(1, NEARBY + 1)]) for side in (1, -1))
    both = there + back
    return float(np.mean(np.abs(there - back)[both > 0] / both[both > 0])) if both.any() else 0.0


def _unevenness(matrix: np.ndarray) -> float:
    """The coefficient of variation of the rows' sums."""
    sums = matrix.sum(axis=1)
    return float(sums.std() / sums.mean())


def looks_transposed(people: np.ndarray, matrix: np.ndarray) -> bool:
    """Whether the transposed contact matrix fits the groups' sizes clearly better than the matrix itself.

    Contacts are mutual, so Nᵢ·Cᵢⱼ is nearly symmetric if row i is one person's. But published matrices are far from
    reciprocal where the population's pyramid is flat, so with many groups a second sign counts too: the contacts of one
    person, which are a row's sum, vary less between groups than a column's sum.
    """
    given, turned = asymmetry(people, matrix), asymmetry(people, matrix.T)
    if given <= LEAST_ASYMMETRY or (matrix < 0).any():
        return False
    if len(people) < MANY_GROUPS or not matrix.diagonal().any():  # with no diagonal, it is migration
        return given > FAR_BETTER * turned
    tiny = 1e-9
    reciprocity = (_nearby_asymmetry(people, matrix) + tiny) / (_nearby_asymmetry(people, matrix.T) + tiny)
    evenness = np.clip((_unevenness(matrix) + tiny) / (_unevenness(matrix.T) + tiny), 1 / 2, 2)
    if min(matrix.sum(axis=1).min(), matrix.sum(axis=0).min()) < FEW_CONTACTS * matrix.sum() / len(matrix):
        evenness = 1  # in one setting, such as work, some ages have hardly any contacts
    return bool(reciprocity > 1 and reciprocity * evenness > BETTER)


@functools.lru_cache(maxsize=64)
def transposition_warnings(system: System) -> tuple[Diagnostic, ...]:
    """A warning for each matrix, among the parameters or given to `jp.mix`, that looks transposed."""
    strata, arrays = system.network.strata, dict(system.arrays)
    counts = [name for index, name in enumerate(system.network.compartments) if index not in system.network.continuous]
    people = sum((arrays[name].numbers for name in counts if name in arrays), np.zeros(strata.shape))
    if not people.any():
        return ()
    warnings = []
    for name, axis, matrix in _matrices(system):
        sizes = strata.summed(people, Cells(split=(axis,)))
        filled = sizes > 0
        sizes, matrix = sizes[filled], matrix[np.ix_(filled, filled)]
        warnings += [_transposition_warning(name, sizes, matrix)] if looks_transposed(sizes, matrix) else []
    return tuple(dict.fromkeys(warnings))


def _matrices(system: System) -> list[Matrix]:
    """The matrices to judge, each the way round in which `jp.mix` gets it, where that is known."""
    mixed = _mixed_matrices(system)

    def is_mixed(matrix: np.ndarray) -> bool:
        return any(_proportional(matrix, other) for _, _, other in mixed)

    declared = [(name, each.axes[0] or 0, each.numbers) for name, each in system.arrays if each.is_matrix]
    undeclared = [each for each in mixed if not any(_proportional(each[2], other) for _, _, other in declared)]
    # Flows that use a matrix's transpose, alone or beside the matrix as for commuters, already allow for its layout.
    return [each for each in (*declared, *undeclared) if not is_mixed(each[2].T)]


def _proportional(first: np.ndarray, second: np.ndarray) -> bool:
    return first.shape == second.shape and np.allclose(first * second.sum(), second * first.sum(), rtol=1e-5, atol=0)


def _mixed_matrices(system: System) -> list[Matrix]:
    """The matrices that reach `jp.mix` at time 0, and do not depend on the state."""
    strata, found = system.network.strata, _given_to_mix(system)
    if any(_is_traced(matrix) for _, matrix in found):
        # Computing a matrix that jax.numpy builds takes longer, so it is done only where there is one.
        found = _given_to_mix(system, eagerly=True)
    return [
        (f"The matrix of jp.mix along {strata.axes[axis]}", axis, np.asarray(matrix, float))
        for axis, matrix in found
        if not _is_traced(matrix)
    ]


def _is_traced(matrix: object) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(matrix))


def _given_to_mix(system: System, eagerly: bool = False) -> list[tuple[int, object]]:
    """The axis and matrix of each call of `jp.mix`, with the state traced. If `eagerly`, all else is computed."""
    network, strata = system.network, system.network.strata
    ones = {shape.name: np.float64(1) for shape in system.shapes}
    parameters = ones | {name: each.numbers for name, each in system.arrays if name not in network.compartments}
    found: list[tuple[int, object]] = []

    def probe(time: Scalar, cells: Scalar) -> None:
        state = dict.fromkeys(network.compartments, cells)
        with jax.ensure_compile_time_eval() if eagerly else contextlib.nullcontext():
            call_flows(network.flows, strata, np.float64(0) if eagerly else time, state, parameters)  # type: ignore[arg-type]

    # The flows may treat a parameter in a way that only JAX's arrays allow. What was found by then still counts.
    with (
        recording_matrices(found),
        np.errstate(all="ignore"),
        contextlib.suppress(AttributeError, LookupError, TypeError, ValueError),
    ):
        jax.eval_shape(probe, 0.0, np.zeros(strata.shape))
    return found


def _transposition_warning(name: str, people: np.ndarray, matrix: np.ndarray) -> Diagnostic:
    """The warning, with the asymmetry between nearby groups where that of all groups shows too little."""
    given, turned = asymmetry(people, matrix), asymmetry(people, matrix.T)
    if nearby := given < BETTER * turned:
        given, turned = _nearby_asymmetry(people, matrix), _nearby_asymmetry(people, matrix.T)
    return matrix_looks_transposed(name, given, turned, nearby)
