"""`jp.log_likelihood`: the log-likelihood of counts as a pure function, for the user's own JAX code."""

import contextlib
import functools
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxpolio.core.checks import warn_of_rounded_constants
from jaxpolio.core.flows import Overrides
from jaxpolio.core.model import Model
from jaxpolio.core.schedules import Schedule
from jaxpolio.core.values import checked_values, network_of, strata_of, system_of
from jaxpolio.engine.methods import exit_rates
from jaxpolio.numerics.arrays import Numbers
from jaxpolio.numerics.transforms import on_any_mesh
from jaxpolio.observation.diagnostics import likelihood_underflow, long_silence_in_float32, unused_dispersion
from jaxpolio.observation.likelihoods import LIKELIHOODS, likelihood_name
from jaxpolio.observation.model import ObservationModel
from jaxpolio.observation.reporting import averaging_warnings, checked_reporting, level_weights, levels
from jaxpolio.observation.series import Observed, observed_of
from jaxpolio.pure.solve import Solution, integrate
from jaxpolio.schemes.grid import check_times
from jaxpolio.schemes.scan import path_of_cells
from jaxpolio.schemes.underflow import SMALLEST_EXPECTED, underflow_threshold
from jaxpolio.support.diagnostics import warn
from jaxpolio.support.errors import InputError
from jaxpolio.support.threads import run_in_thread

SMALL_IN_FLOAT32 = 1e-20  # an expected count below this may come from products that have underflowed
FLOAT32_DECAY = 80  # an infection that falls by e to this power is lost in float32


@on_any_mesh
def log_likelihood(
    model: Model,
    parameters: Overrides | None = None,
    initial: Overrides | None = None,
    *,
    times: ArrayLike,
    counts: ArrayLike,
    observe: str | None = None,
    likelihood: str = "negative-binomial",
    dt: float | None = None,
    scheme: str | None = None,
    kernel: str = "auto",
) -> jax.Array:
    """The log-likelihood of counts, as a pure function.

    It is −∞, with a gradient of 0, where the trajectory fails, where the model cannot give a count, or where it
    expects too little of one for a float to hold. A negative count, reporting or dispersion is an error, or gives NaN
    if it is traced.

    Args:
        parameters: As for `solve`, with "reporting" (a number or a schedule; 1 unless given) and "dispersion", which
            is the negative binomial's k, the normal's standard deviation, or that of the lognormal's logarithm.
        times: Each period's end. The first period starts at 0, and each other at the end before it.
        counts: One for each period, NaN or masked where it is missing.
        observe: A flow, summed over each period, or a compartment, at the period's end; or a sum, as in "a+b".
            With a stratum, as in "infection@place", `counts` has a further axis for its labels.
        dt, scheme, kernel: As for `solve`.
    """
    name, observed, ends = likelihood_name(likelihood), observed_of(model, observe), check_times(times)
    counts = np.ma.filled(counts.astype(float), np.nan) if isinstance(counts, np.ma.MaskedArray) else counts
    shape = _checked_shape(model, observed, ends, jnp.asarray(counts, float).shape)
    observation = ObservationModel((observed,), (name,), (("reporting",),), ("dispersion",), (False,))
    signed, values = observation.likelihood.is_signed, dict(parameters or {})
    reporting = _reporting(values.pop("reporting", 1.0), observed, ends, shape)
    dispersion = _dispersion(values.pop("dispersion", None), name)
    _check_broadcast(shape, reporting=reporting, dispersion=dispersion)
    valid = _validity(signed, counts, reporting, dispersion)

    def computed() -> tuple[jax.Array, jax.Array, Solution]:
        """In the present precision: the log-likelihood, each period's flow or compartment, and the solution."""
        checked = checked_values(model, values, initial)
        solution = integrate(model, checked, ends, dt, scheme, kernel=kernel, by_period=True)
        paths, seen = solution.flows if observed.summed else solution.states, jnp.asarray(counts, float)
        happened = observed.total(functools.partial(path_of_cells, strata_of(model), paths)).reshape(shape)
        densities = observation.log_densities(seen, reporting * jnp.where(happened < 0, 0, happened), dispersion)
        # A compartment stalls just above the smallest float, so what is expected below that is not to be trusted.
        least = underflow_threshold(jnp, [path[0].sum() for path in solution.states.values()])
        lost = not signed and ((seen > 0) & (happened < least)).any()
        total = jnp.where((solution.status == 0) & ~jnp.asarray(lost), jnp.sum(densities), -jnp.inf)
        return jnp.where(valid, total, jnp.nan), happened, solution

    total, happened, solution = computed()
    dtype = happened.dtype
    warn_of_rounded_constants(system_of(model), dtype)
    seen, known = _concrete(counts), _concrete(happened)
    if signed or seen is None:
        return total
    if known is None or _concrete(total) is None:
        if dtype == np.float32:
            _warn_of_long_silence(model, ends, seen)
        return total
    if dtype == np.float32 and (known[seen > 0] < SMALL_IN_FLOAT32).any():
        with jax.enable_x64(True):
            total, happened, solution = computed()
            total = total.astype(dtype)
    _warn_of_underflow(model, solution, (seen > 0) & (np.asarray(happened, float) < SMALLEST_EXPECTED))
    return total


def _concrete(numbers: object) -> np.ndarray | None:
    """The numbers, or None if they are traced."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(numbers))
    return None if traced else np.asarray(cast(Any, numbers), float)


def _checked_shape(model: Model, observed: Observed, ends: np.ndarray, shape: tuple[int, ...]) -> tuple[int, ...]:
    strata = strata_of(model)
    labels = tuple(strata.shape[axis] for axis in strata.cells(observed.terms[0]).split)
    if shape != ends.shape + labels:
        each = f"each time and label, in the shape {ends.shape + labels}" if labels else "each time"
        raise InputError(f"counts has shape {shape}, and times {ends.shape}. Give a count for {each}.")
    return shape


def _check_broadcast(shape: tuple[int, ...], **arrays: Numbers) -> None:
    """An array with an axis of its own would have each count taken several times."""
    for name, array in arrays.items():
        own = np.shape(array)
        if len(own) > len(shape) or any(
            size not in (1, whole) for size, whole in zip(own[::-1], shape[::-1], strict=False)
        ):
            raise InputError(f"{name} has shape {own}, and counts {shape}. Give one number, or one for each count.")


def _reporting(given: object, observed: Observed, ends: np.ndarray, shape: tuple[int, ...]) -> Numbers:
    """In a shape that broadcasts against the counts."""
    if not isinstance(given, Schedule):
        return cast(Numbers, given)
    schedule, starts = checked_reporting("reporting", given), np.append(0, ends[:-1]) if observed.summed else ends
    warn(*averaging_warnings("reporting", schedule, starts, ends))
    return (levels(schedule) @ level_weights(schedule, starts, ends)).reshape(-1, *[1] * (len(shape) - 1))


def _dispersion(given: object, likelihood: str) -> Numbers:
    if given is None and LIKELIHOODS[likelihood].initial_dispersion:
        raise InputError(
            f"The {likelihood} likelihood needs a dispersion. Add one to the parameters, or use 'poisson'."
        )
    if given is not None and not LIKELIHOODS[likelihood].initial_dispersion:
        warn(unused_dispersion(likelihood))
        return 1.0
    if isinstance(given, Schedule):
        raise InputError(f"dispersion is {given}. Give a number.")
    if isinstance(given, float):
        return min(given, LIKELIHOODS[likelihood].largest_dispersion)
    return 1.0 if given is None else cast(Numbers, given)


def _validity(signed: bool, counts: ArrayLike, reporting: Numbers, dispersion: Numbers) -> jax.Array | bool:
    """Whether the traced inputs are in their ranges. One that is not traced raises InputError if it is not."""
    valid = cast(jax.Array | bool, True)
    usable = f"finite counts{'' if signed else ' from 0 up'}, with NaN for one that is missing"
    for name, numbers, is_wrong, remedy in (
        ("counts", counts, lambda x: (abs(x) == np.inf) | ((x < 0) & (not signed)), usable),
        ("reporting", reporting, lambda x: ~(x >= 0), "the share that is reported"),
        ("dispersion", dispersion, lambda x: ~(x > 0), "a number above 0"),
    ):
        if (known := _concrete(numbers)) is None:
            valid &= ~is_wrong(jnp.asarray(numbers, float)).any()
        elif len(places := np.argwhere(is_wrong(known))):
            place = places[0].tolist()
            raise InputError(f"{name}{place or ''} is {known[tuple(place)]:g}. Give {remedy}.")
    return valid


def _warn_of_underflow(model: Model, solution: Solution, unexpected: np.ndarray) -> None:
    """`unexpected` [period, ...] marks the counts above 0 of which nothing is expected."""
    if not (unexpected.any() and model.infected):
        return
    period, network = np.argwhere(unexpected)[0, 0], network_of(model)
    paths = [np.asarray(solution.states[network.compartments[index]]) for index in network.infected]
    infected = np.sum([path.reshape(len(path), -1).sum(axis=1) for path in paths], axis=0)
    if infected[period] < SMALLEST_EXPECTED**0.9 and infected[: period + 1].any():
        warn(likelihood_underflow(np.asarray(solution.time)[period]))


def _warn_of_long_silence(model: Model, ends: np.ndarray, counts: np.ndarray) -> None:
    """For a traced call in float32, whose own numbers cannot be looked at. It goes by the model's own rates."""
    cases = ends[(counts > 0).reshape(len(ends), -1).any(axis=1)]
    if not (model.infected and cases.size):
        return
    silences = np.diff(cases, prepend=0)
    with contextlib.suppress(jax.errors.TracerArrayConversionError, jax.errors.UnexpectedTracerError):
        rates = run_in_thread(lambda: exit_rates(model))[list(network_of(model).infected)]
        if rates.min() * silences.max() > FLOAT32_DECAY:
            warn(long_silence_in_float32(cases[silences.argmax()], silences.max()))
