"""What lies behind R0: its parts, its derivatives, the seeding that it leaves out and the stays that it assumes."""

import functools
from collections.abc import Collection, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.disease_free import disease_free_state, stratified_disease_free_state
from jaxpolio.analysis.reproduction import (
    LinearisationPoint,
    eigenvalue_perturbation,
    next_generation_at,
    next_generation_eigensystem,
    stratified_shares,
)
from jaxpolio.analysis.vector_field import VectorField, initial_without_infection
from jaxpolio.core.flows import Values, unflatten_state
from jaxpolio.core.model import Model
from jaxpolio.core.structure import invasion_network
from jaxpolio.core.system import System
from jaxpolio.core.values import strata_of, system_of, values_of
from jaxpolio.engine.elementwise import elementwise, uncompiled
from jaxpolio.numerics.arrays import Scalar
from jaxpolio.numerics.linalg import small_matmul


def r0_details(model: Model, changes: Mapping[str, float | np.ndarray] | None = None) -> dict[str, np.ndarray]:
    """R0 and what comes with it, as arrays whose first axis runs over the members that `changes` gives.

    There is always `r0` and the disease-free `state` [member, cell]. With no `changes` there is one member, which also
    has R0's `parts` by infected compartment, its derivatives by the parameters (`slopes`), and those of the residents'
    total (`resident_slopes`).

    A model without strata has its next-generation `matrix`. One with strata has instead whether R0 is a `repeated`
    eigenvalue, whether the state is `held` at the initial population, and the results of `stratified_shares`.
    """
    values = {**values_of(model), **(changes or {})}
    run = elementwise if changes else uncompiled
    return run(_stratified_r0_details if strata_of(model) else _r0_details, system_of(model), values, not changes)


def _r0_details(system: System, values: Values, with_slopes: bool) -> dict[str, jax.Array]:
    network = system.network
    keys = [key for shape in system.shapes for key in shape.keys] if with_slopes else []

    def evaluate(numbers: list[Scalar]) -> tuple[tuple[Scalar, Scalar], dict[str, jax.Array]]:
        """R0 and the residents' total, which are differentiated, and the findings that are not."""
        parameters = system.baseline({**values, **dict(zip(keys, numbers, strict=True))})
        state = disease_free_state(network, parameters, system.initial(values))
        r0, rates, sojourns = next_generation_at(network, state, parameters)
        residents = sum((state[index] for index in network.residents), jnp.zeros(()))
        return (r0, residents), {"r0": r0, "state": jnp.stack(state), "rates": rates, "sojourns": sojourns}

    if keys:
        (slopes, resident_slopes), found = jax.jacfwd(evaluate, has_aux=True)([values[key] for key in keys])
    else:
        slopes = resident_slopes = []
        _, found = evaluate([])
    rates, sojourns = found.pop("rates"), found.pop("sojourns")
    found |= {"matrix": small_matmul(rates, sojourns), "parts": jnp.sum(rates * sojourns.T, axis=0)}
    return {**found, "slopes": jnp.array(slopes), "resident_slopes": jnp.array(resident_slopes)}


def _stratified_r0_details(system: System, values: Values, with_slopes: bool) -> dict[str, jax.Array]:
    invaded_network = invasion_network(system.network)
    keys = [key for shape in system.shapes for key in shape.keys] if with_slopes else []

    def background(numbers: jax.Array) -> tuple[LinearisationPoint, Scalar]:
        parameters = system.baseline({**values, **dict(zip(keys, numbers, strict=True))})
        state, held = stratified_disease_free_state(system.network, parameters, system.initial(values))
        return LinearisationPoint(jnp.zeros(()), state, parameters), held

    about, along, held = jax.linearize(background, jnp.array([values[key] for key in keys]), has_aux=True)
    found = next_generation_eigensystem(invaded_network, about)
    results = {"r0": found.number, "state": jnp.stack(about.state).ravel(), "held": held}
    if not with_slopes:
        return results

    def slopes(direction: jax.Array) -> tuple[Scalar, Scalar]:
        change = along(direction)
        residents = sum((change.state[index].sum() for index in system.network.residents), jnp.zeros(()))
        return jax.jvp(functools.partial(eigenvalue_perturbation, invaded_network, found), (about,), (change,))[
            1
        ], residents

    # One at a time, since each has a copy of every matrix.
    r0_slopes, resident_slopes = jax.lax.map(slopes, jnp.eye(len(keys))) if keys else (jnp.zeros(0),) * 2
    results |= {"slopes": r0_slopes, "resident_slopes": resident_slopes, "repeated": found.repeated}
    return results | stratified_shares(invaded_network, about, found)


def seeding_flows(field: VectorField, state: np.ndarray) -> list[str]:
    """The names of the flows that bring infection into this disease-free state."""
    network = field.network
    pairs = zip(network.links, field(state[None])["fluxes"][0], strict=True)
    seeds = [link for link, flux in pairs if link.target in network.invaders and flux > 0]
    return list(dict.fromkeys(link.name for link in seeds if link.source not in network.invaders))


def _mean_stays(model: Model, values: dict[str, float], cells: np.ndarray) -> dict[str, np.ndarray]:
    """The mean stay in each infected compartment, in each cell of this state. Ageing and travel end no infection."""
    system = system_of(model)
    network, numbers = system.network, {name: np.float64(value) for name, value in values.items()}
    with jax.enable_x64(True), np.errstate(all="ignore"):
        rates = network.rates(np.float64(0), unflatten_state(network, cells), system.baseline(numbers))  # type: ignore[arg-type]
        leaving = [(link.source, np.asarray(rate)) for link, rate in zip(network.links, rates, strict=False)]
        return {
            model.compartments[index]: 1 / np.asarray(sum(rate for source, rate in leaving if source == index), float)
            for index in network.invaders
        }


def assumed_stays(model: Model, uncertain: Collection[str]) -> dict[str, tuple[float, float]]:
    """The shortest and longest mean stay among the cells, for each infected compartment that `uncertain` leaves fixed.

    Counts fix a growth rate, and R0 then follows from these stays. They are taken where R0 is: at the disease-free
    state, or at the start if there is none.
    """
    cells = r0_details(model)["state"][0]
    cells = cells if np.isfinite(cells).all() else initial_without_infection(system_of(model), values_of(model))
    values = values_of(model, uncertain)
    nudged = values | {key: 0.9 * values[key] or 0.1 for key in uncertain}
    stays, others = _mean_stays(model, values, cells), _mean_stays(model, nudged, cells)
    return {
        name: (float(each.min()), float(each.max()))
        for name, each in stays.items()
        if np.isfinite(each).all() and np.allclose(each, others[name], rtol=0.003, atol=0)
    }
