"""R0 as the spectral radius of the next-generation matrix (van den Driessche and Watmough 2002), from the flows."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.cell_equilibrium import disease_free_cells
from jaxpolio.analysis.cell_reproduction import (
    MOST_BLOCK,
    Background,
    effective_in_cells,
    number_in_cells,
    oversized_block,
    present_scales,
    with_carriers,
)
from jaxpolio.analysis.diagnostics import time_warnings
from jaxpolio.analysis.disease_free import disease_free
from jaxpolio.core.flows import Network, Overrides, State, Values
from jaxpolio.core.jit_cache import bounded_jit
from jaxpolio.core.matrices import invert, product
from jaxpolio.core.meshes import on_any_mesh, refuse_varying, vary_alike
from jaxpolio.core.model import Model
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.precision import warn_of_rounded_constants
from jaxpolio.core.structure import invaded
from jaxpolio.core.system import System
from jaxpolio.core.values import checked_values, network_of, strata_of, system_of
from jaxpolio.support.diagnostics import warn
from jaxpolio.support.errors import InputError


def has_r0(model: Model) -> bool:
    """Also false for one that is too large to compute."""
    return _can_infect(model) and not r0_limit(model)


def r0_limit(model: Model) -> str:
    """Why a model with strata is too large for R0, if it is."""
    size = oversized_block(system_of(model)) if strata_of(model) and _can_infect(model) else None
    if size is None:
        return ""
    return (
        f"R0 of {model.name} would solve for {size:,} cells at once, which ageing, migration or births tie together. "
        f"The limit is {MOST_BLOCK:,}, or fewer if there are several such groups. Merge some groups, or couple the "
        "places through the force of infection, with jp.mix."
    )


def _can_infect(model: Model) -> bool:
    infections = any(link.infection for link in network_of(model).links)
    return infections and 0 < len(model.infected) < len(model.compartments)


def require_r0(model: Model) -> None:
    if limit := r0_limit(model):
        raise InputError(limit)
    if not has_r0(model):
        raise InputError(
            f"{model.name} has no R0. Make its new infections a jp.Infection flow from an uninfected compartment, "
            "and list the compartments that carry the infection, as in infected=['E', 'I']."
        )


@on_any_mesh
def r0(model: Model, parameters: Overrides | None = None, initial: Overrides | None = None) -> jax.Array:
    """The basic reproduction number, as a pure function.

    It is NaN where no disease-free state exists, or where float32 cannot resolve it: then use float64.
    It uses the parameters at time 0 (a season's mean) and no campaigns. Flows that seed infection
    from outside are switched off. The initial state matters only through conserved totals.
    With seasons it is not the threshold of invasion, which `analyze` gives as `periodic_r0`. Flows that use `t` are
    taken at t = 0, with a warning.
    In a model with a live vaccine, it is the wild virus's in the vaccinated population.
    With strata, if some cells would empty without infection, it is that of the initial population.
    """
    require_r0(model)
    system = system_of(model)
    values = checked_values(model, parameters, initial)
    if system.network.strata:
        refuse_varying(values, "R0 of a model with strata")
    warn_of_rounded_constants(system, next(iter(values.values())).dtype)
    warn(*time_warnings(model))
    return _compiled(system, values)


def basic_number(system: System, values: Values) -> Scalar:
    parameters = system.baseline(values)
    if system.network.strata:
        state = disease_free_cells(system.network, parameters, system.initial(values)).state
        return number_in_cells(invaded(system.network), Background(jnp.zeros((), state[0].dtype), state, parameters))
    state = disease_free(system.network, parameters, system.initial(values))
    return generation_at(system.network, state, parameters)[0]


def r0_of(system: System, values: Values) -> dict[str, Scalar]:
    """In the form that `elementwise` takes."""
    return {"r0": basic_number(system, values)}


_compiled = bounded_jit(1)(basic_number)


def generation_at(network: Network, state: State, parameters: Values) -> tuple[Scalar, jax.Array, jax.Array]:
    """At a disease-free state: R0, and the F and V⁻¹ of `generation`."""
    network = invaded(network)
    _, gradients = linearised(network, jnp.zeros_like(state[0]), state, parameters)
    rates, sojourns = generation(network, gradients)
    number = radius(product(rates, sojourns))
    # The next-generation matrix need not involve the compartment that fails to settle.
    return jnp.where(jnp.all(jnp.isfinite(jnp.stack(state))), number, jnp.nan), rates, sojourns


def effective_number(network: Network, time: Scalar, state: State, parameters: Values) -> Scalar:
    """The reproduction number in any state: R0·S/N in a simple model, and exactly 1 at an endemic equilibrium.

    Each flow's gradient is scaled to give the flow's present size, which puts the infected back into N.
    """
    network = invaded(network)
    if network.strata:
        return effective_in_cells(network, time, state, parameters)
    empty, gradients = linearised(network, time, state, parameters)
    linear = product(gradients, jnp.stack([state[index] for index in network.infected]))
    scales = present_scales(jnp.stack(network.fluxes(state, network.rates(time, state, parameters))), empty, linear)
    return radius(product(*generation(network, gradients * scales[:, None])))


def linearised(network: Network, time: Scalar, state: State, parameters: Values) -> tuple[jax.Array, jax.Array]:
    """With nobody infected: each flow's size, and its gradient [flow, infected compartment]."""

    def fluxes(carriers: jax.Array) -> tuple[jax.Array, jax.Array]:
        current = with_carriers(network, state, carriers)
        sizes = jnp.stack(network.fluxes(current, network.rates(time, current, parameters)))
        return sizes, sizes

    nobody = jnp.zeros(len(network.infected), jnp.result_type(*state))
    gradients, sizes = jax.jacfwd(fluxes, has_aux=True)(nobody)
    return sizes, gradients


def generation(network: Network, gradients: jax.Array) -> tuple[jax.Array, jax.Array]:
    """F and V⁻¹ of the next-generation matrix, cut to the compartments in which infections begin.

    F[i, j] is the rate at which someone in j causes infections in i, and V⁻¹[j, i] the time that one of those
    spends in j.
    """
    infected, links = network.infected, network.links
    entries = sorted({infected.index(link.target) for link in links if link.infection and link.target is not None})
    new = np.array([[link.infection and link.target == index for link in links] for index in infected], float)
    net = np.array([[(link.source == index) - (link.target == index) for link in links] for index in infected], float)
    sojourn, pivot = invert(product((net + new).astype(gradients.dtype), gradients))
    # A pivot of 0 or less means that an infection never ends.
    sojourn = jnp.where(pivot > 0, jnp.stack([sojourn[:, entry] for entry in entries], axis=1), jnp.nan)
    return product(new[entries].astype(gradients.dtype), gradients), sojourn


def radius(matrix: jax.Array) -> Scalar:
    return matrix[0, 0] if len(matrix) == 1 else spectral_radius(matrix)


def _trace(matrix: jax.Array) -> Scalar:
    return jnp.sum(jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0))


class _Squaring(NamedTuple):
    power: jax.Array
    left: Scalar


def _squared(carry: _Squaring) -> _Squaring:
    power = product(carry.power, carry.power)
    return _Squaring(power * (1 / _trace(power)), carry.left - 1)


def _projector(matrix: jax.Array) -> jax.Array:
    """The projector on the dominant eigenspace of a non-negative matrix, with trace 1, by repeated squaring.

    A shift keeps the powers of a cyclic matrix (host to vector and back) from going round. The first pass finds
    the size that the shift should have. Nothing is subtracted, so repeated eigenvalues do no harm.
    Unlike that of perron.py, it is elementwise and takes a fixed number of steps, as suits the native kernel.
    """
    limits = jnp.finfo(matrix.dtype)
    identity = np.eye(len(matrix), dtype=matrix.dtype)
    shift = largest = jnp.max(jnp.abs(matrix)) + float(limits.tiny) ** 0.5
    for squarings in (limits.nmant // 2, limits.nmant - 6):
        shifted = matrix / jax.lax.stop_gradient(shift) + identity
        start = _Squaring(shifted, left=jnp.asarray(squarings, matrix.dtype))
        power = jax.lax.while_loop(lambda carry: carry.left > 0, _squared, vary_alike(start)).power
        shift = jnp.sum(power * matrix.T) + float(limits.eps) ** 0.5 * largest
    return power


@jax.custom_jvp
def spectral_radius(matrix: jax.Array) -> Scalar:
    return jnp.sum(_projector(matrix) * matrix.T)


@spectral_radius.defjvp
def _spectral_radius_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[Scalar, Scalar]:
    """At a repeated eigenvalue the radius has a kink, and this is the mean of the slopes that meet there."""
    projector = _projector(primals[0])
    return jnp.sum(projector * primals[0].T), jnp.sum(projector * tangents[0].T)
