"""R0 with its parts, its derivatives and its thresholds."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from jaxpolio.analysis.cell_equilibrium import disease_free_cells
from jaxpolio.analysis.cell_reproduction import Background, first_order_number, generation_in_cells, shares_in_cells
from jaxpolio.analysis.disease_free import disease_free
from jaxpolio.analysis.field import Field
from jaxpolio.analysis.reproduction import generation_at
from jaxpolio.core.flows import Values
from jaxpolio.core.matrices import product
from jaxpolio.core.model import Model
from jaxpolio.core.numeric import Scalar
from jaxpolio.core.structure import invaded
from jaxpolio.core.system import System
from jaxpolio.core.values import domain_of, strata_of, system_of, values_of
from jaxpolio.engine.elementwise import elementwise, uncompiled
from jaxpolio.engine.sizing import is_large

AlongValue = Callable[[np.ndarray], np.ndarray]  # from many settings of one value to a reproduction number at each


def _invasion(system: System, values: Values, with_slopes: bool) -> dict[str, jax.Array]:
    network = system.network
    keys = [key for shape in system.shapes for key in shape.keys] if with_slopes else []

    def evaluate(numbers: list[Scalar]) -> tuple[tuple[Scalar, Scalar], dict[str, jax.Array]]:
        """R0 and the residents' total, which are differentiated, and the findings that are not."""
        parameters = system.baseline({**values, **dict(zip(keys, numbers, strict=True))})
        state = disease_free(network, parameters, system.initial(values))
        r0, rates, sojourns = generation_at(network, state, parameters)
        residents = sum((state[index] for index in network.residents), jnp.zeros(()))
        return (r0, residents), {"r0": r0, "state": jnp.stack(state), "rates": rates, "sojourns": sojourns}

    if keys:
        (slopes, resident_slopes), found = jax.jacfwd(evaluate, has_aux=True)([values[key] for key in keys])
    else:
        slopes = resident_slopes = []
        _, found = evaluate([])
    rates, sojourns = found.pop("rates"), found.pop("sojourns")
    found |= {"matrix": product(rates, sojourns), "parts": jnp.sum(rates * sojourns.T, axis=0)}
    return {**found, "slopes": jnp.array(slopes), "resident_slopes": jnp.array(resident_slopes)}


def _invasion_in_cells(system: System, values: Values, with_slopes: bool) -> dict[str, jax.Array]:
    seen = invaded(system.network)
    keys = [key for shape in system.shapes for key in shape.keys] if with_slopes else []

    def background(numbers: jax.Array) -> tuple[Background, Scalar]:
        parameters = system.baseline({**values, **dict(zip(keys, numbers, strict=True))})
        state, held = disease_free_cells(system.network, parameters, system.initial(values))
        return Background(jnp.zeros(()), state, parameters), held

    about, along, held = jax.linearize(background, jnp.array([values[key] for key in keys]), has_aux=True)
    found = generation_in_cells(seen, about)
    results = {"r0": found.number, "state": jnp.stack(about.state).ravel(), "held": held}
    if not with_slopes:
        return results

    def slopes(direction: jax.Array) -> tuple[Scalar, Scalar]:
        change = along(direction)
        residents = sum((change.state[index].sum() for index in system.network.residents), jnp.zeros(()))
        return jax.jvp(functools.partial(first_order_number, seen, found), (about,), (change,))[1], residents

    # One at a time, since each has a copy of every matrix.
    r0_slopes, resident_slopes = jax.lax.map(slopes, jnp.eye(len(keys))) if keys else (jnp.zeros(0),) * 2
    results |= {"slopes": r0_slopes, "resident_slopes": resident_slopes, "repeated": found.repeated}
    return results | shares_in_cells(seen, about, found)


def invasion(model: Model, changes: Mapping[str, float | np.ndarray] | None = None) -> dict[str, np.ndarray]:
    """For each member: `r0` and the disease-free `state`. With no `changes`, also R0's `parts` and `slopes`.

    A plain model has its next-generation `matrix`. One with strata says instead whether R0 is `repeated` in it.
    """
    values = {**values_of(model), **(changes or {})}
    run = elementwise if changes else uncompiled
    return run(_invasion_in_cells if strata_of(model) else _invasion, system_of(model), values, not changes)


def _search_points(model: Model, name: str, present: float) -> np.ndarray:
    """Values of every size in the domain, and more closely spaced ones near the present value and from 0 to 1."""
    sizes = np.union1d(np.geomspace(1e-15, 1e15, 1201), (abs(present) or 1) * np.linspace(0, 4, 401))
    points = np.union1d(np.append(sizes, -sizes), np.linspace(0, 1, 201))
    if is_large(system_of(model)):
        sizes = (abs(present) or 1) * np.geomspace(1e-3, 1e3, 19)
        points = np.unique([*sizes, *-sizes, 0, 1])
    return points[domain_of(model, name).holds(points)]


def _brackets(numbers: AlongValue, points: np.ndarray) -> list[tuple[float, float]]:
    """The neighbours among the points that have R0 on either side of 1."""
    gaps = numbers(points) - 1
    defined = ~np.isnan(gaps)
    points = points[defined]
    above = gaps[defined] > 0
    return [(points[index], points[index + 1]) for index in np.flatnonzero(above[:-1] != above[1:])]


def _narrowed(numbers: AlongValue, low: float, high: float, is_cheap: bool) -> tuple[float, float]:
    """Where R0 `is_cheap`, many points at once cost little more than one. Otherwise few are tried."""
    if not is_cheap:
        from scipy.optimize import brentq

        def gap(value: float) -> float:
            return float(np.nan_to_num(numbers(np.array([value]))[0]) - 1)

        root = brentq(gap, low, high, xtol=1e-300, rtol=1e-12, disp=False)
        return root, root
    for _ in range(11):
        if narrower := _brackets(numbers, np.linspace(low, high, 33)):
            low, high = narrower[0]
    return low, high


def crossings_among(numbers: AlongValue, points: np.ndarray, present: float, is_cheap: bool) -> list[float]:
    """The values between these rising `points` at which the `numbers` cross 1, the nearest to `present` first."""
    found = []
    for low, high in _brackets(numbers, points)[:20]:
        low, high = _narrowed(numbers, low, high, is_cheap)
        # R0 may also jump past 1, as where a death rate leaves 0.
        if (np.abs(numbers(np.unique([low, high])) - 1) < 1e-6).all():
            found.append(float(low + high) / 2)
    return sorted(found, key=lambda value: abs(value - present))


def crossings(model: Model, name: str) -> list[float]:
    """Every value of `name` in its domain at which R0 crosses 1, the nearest to the present value first."""
    present = values_of(model, [name])[name]
    points = _search_points(model, name, present)
    return crossings_among(lambda each: invasion(model, {name: each})["r0"], points, present, not strata_of(model))


def seeding_flows(field: Field, state: np.ndarray) -> list[str]:
    """The flows that bring infection into this disease-free state."""
    network = field.network
    pairs = zip(network.links, field(state[None])["fluxes"][0], strict=True)
    seeds = [link for link, flux in pairs if link.target in network.invaders and flux > 0]
    return list(dict.fromkeys(link.name for link in seeds if link.source not in network.invaders))
