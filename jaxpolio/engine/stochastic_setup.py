"""Setting up a stochastic run: checks that the model counts whole people, and the choice of its step."""

import math
from collections.abc import Mapping

import numpy as np

from jaxpolio.core.flows import Network
from jaxpolio.core.model import Model
from jaxpolio.core.structure import populations
from jaxpolio.core.values import network_of, strata_of, with_keys
from jaxpolio.engine.diagnostics import INITIAL_VALUES_ROUNDED, shares_counted
from jaxpolio.engine.kernel_choice import build_kernel
from jaxpolio.engine.methods import Method, build_spec, fixed_values, modest_step
from jaxpolio.engine.model_traits import trim_pilot
from jaxpolio.engine.step_size import estimate_error
from jaxpolio.options.groups import StepSettings
from jaxpolio.schemes.grid import make_grid
from jaxpolio.schemes.registry import MULTINOMIAL
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError

FEWEST_PEOPLE, MOST_PEOPLE = 20, 2**50  # fewer, unless they are whole, are shares of a population
AIMED_BIAS, LARGE_BIAS = 0.01, 0.1
FEWEST_STEPS, AFFORDABLE_STEPS = 500, 5000


def check_whole_people(model: Model, varied: Mapping[str, np.ndarray]) -> None:
    """Raise `InputError` if the initial values are fractions of a population, or too large to count exactly."""
    initial, counts = _initial_values(model, varied), _counted_compartments(model)
    if _in_fractions(initial[counts]) or initial[counts].sum(axis=(0, 1)).max() > MOST_PEOPLE:
        raise _not_people_error({model.compartments[index]: initial[index, :, 0].sum() for index in counts})


def rounding_notes(model: Model, varied: Mapping[str, np.ndarray]) -> list[Diagnostic]:
    people = _initial_values(model, varied)[_counted_compartments(model)]
    return [INITIAL_VALUES_ROUNDED] if (people % 1).any() else []


def share_warnings(model: Model, varied: Mapping[str, np.ndarray]) -> list[Diagnostic]:
    groups = _hosts_in_shares(network_of(model), _initial_values(model, varied), _counted_compartments(model))
    return [shares_counted([model.compartments[index] for index in group]) for group in groups]


def _counted_compartments(model: Model) -> list[int]:
    """The compartments that count people."""
    return [index for index in range(len(model.compartments)) if index not in network_of(model).continuous]


def _initial_values(model: Model, varied: Mapping[str, np.ndarray]) -> np.ndarray:
    """[compartment, cell, member]. With strata, the members are the first and the last of the sample."""
    if not strata_of(model):
        rows = [varied.get(name, [value]) for name, value in model.initial.items()]
        return np.array(np.broadcast_arrays(*rows))[:, None]
    members = [with_keys(model, {key: each[member] for key, each in varied.items()}) for member in (0, -1)]
    return np.stack([[cells.ravel() for cells in each.initial.values()] for each in members], axis=-1)


def _in_fractions(initial: np.ndarray) -> bool:
    """Whether, for any member, these compartments hold few people and not all of them whole."""
    broken = (initial % 1 != 0).any(axis=(0, 1))
    few = initial.sum(axis=(0, 1)) < FEWEST_PEOPLE
    return bool((broken & few).any())


def _hosts_in_shares(network: Network, initial: np.ndarray, counts: list[int]) -> list[list[int]]:
    """The populations that can be infected and are counted, but whose initial values look like shares."""
    hosts = {link.source for link in network.links if link.infection}
    groups = populations(network.links, range(len(initial)))

    def in_shares(values: np.ndarray) -> bool:
        sums_to_one = bool((values.sum(axis=(0, 1)) == 1).any())
        return _in_fractions(values) or (len(groups) > 1 and sums_to_one)

    counted_hosts = [group for group in groups if hosts & set(group) and set(counts) & set(group)]
    return [group for group in counted_hosts if in_shares(initial[group])]


def _not_people_error(initial: Mapping[str, float]) -> InputError:
    values = ", ".join(f"{name} = {value:g}" for name, value in initial.items())
    return InputError(
        f"A stochastic run counts whole people, at most {MOST_PEOPLE:.0e}, not fractions of a population "
        f"({values}). Set the compartments in people, with rates to match, or choose such a preset. List any "
        "that are no counts in the model's `continuous`."
    )


def stochastic_method(
    model: Model, times: np.ndarray, varied: Mapping[str, np.ndarray], stepping: StepSettings
) -> Method:
    """The step, and its bias: the estimated error of the same scheme when every draw is replaced by its mean."""
    dt, tolerance = stepping.dt, stepping.tolerance
    if stepping.scheme != "rk4":
        raise InputError(f"scheme is {stepping.scheme!r}, but a stochastic run has its own. Leave the option out.")
    # `build_solver` would make this scheme draw at random, and here it has to follow the means.
    spec = build_spec(model, Method(MULTINOMIAL, 1.0, 1.0), tuple(varied))
    span = times[-1]
    pilot = trim_pilot(spec.system, np.array(list(varied.values())) if varied else np.zeros((0, 1)))

    def bias(step: float) -> float:
        kernel, _ = build_kernel(spec)
        return estimate_error(spec, kernel, fixed_values(spec, model, span), pilot, make_grid(model, times, step))

    if dt is None:
        dt = modest_step(model, span, FEWEST_STEPS)
        dt /= _refinement(bias(dt), dt, span, tolerance)
    return Method(MULTINOMIAL, dt, tolerance or LARGE_BIAS, bias=bias(dt))


def _refinement(bias: float, dt: float, span: float, tolerance: float | None) -> int:
    """The power of two by which to divide `dt`, and so its bias. A tolerance that a user gave is worth more steps."""
    needed = float(np.fmax(bias / (tolerance or AIMED_BIAS), 1))
    most_steps = 100 * AFFORDABLE_STEPS if tolerance else AFFORDABLE_STEPS
    affordable = max(most_steps * dt / span, 1)
    return 2 ** math.ceil(math.log2(min(needed, affordable)))
