"""The method of stepping that follows from a user's options, and the kernel spec of a model and a method."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxpolio.core.model import Model
from jaxpolio.core.values import system_of, values_of
from jaxpolio.engine.kernel import KEY, SPAN, KernelSpec, Outcome
from jaxpolio.options.groups import StepSettings
from jaxpolio.schemes.registry import FIXED, SCHEMES
from jaxpolio.support.errors import InputError, choose

TOLERANCES = {"float64": (1e-6, 1e-13), "float32": (1e-4, 1e-5)}  # the default, and the least that rounding allows
LARGE_ERROR = 1e-3  # reaches the third digit


class Method(NamedTuple):
    """How to step. With no `dt`, every member is held to `tolerance`; with one, an error above it is large."""

    scheme: str
    dt: float | None
    tolerance: float
    precision: str = "float64"
    bias: float | None = None  # of a stochastic run's step


def method_of(model: Model, span: float, stepping: StepSettings, precision: str = "float64") -> Method:
    """Check the user's scheme, step and tolerance, and fill in their defaults for a run of length `span`."""
    scheme, dt, tolerance = stepping.scheme, stepping.dt, stepping.tolerance
    default, least = TOLERANCES[choose("precision", precision, TOLERANCES)]
    if tolerance is not None and not least <= tolerance < 1:
        raise InputError(f"tolerance is {tolerance:g}. In {precision}, give one from {least:g} up to 1.")
    first_order = choose("scheme", scheme, SCHEMES) in FIXED and FIXED[scheme].order == 1
    if first_order and dt is None and tolerance is None:
        dt = modest_step(model, span, 2000)
    if dt is not None and scheme in FIXED:
        default = LARGE_ERROR
    return Method(scheme, dt, float(tolerance or default), precision)


def modest_step(model: Model, span: float, steps: int) -> float:
    """A step that is short against the span and against the fastest rate at the start."""
    return float(span / np.clip(10 * fastest_rate(model) * span, steps, 100 * steps))


def exit_rates(model: Model) -> np.ndarray:
    """For each compartment, the rate at which people leave it at time 0. With strata, it is the highest of any cell."""
    system = system_of(model)
    with jax.enable_x64(True):
        values = {name: np.float64(value) for name, value in values_of(model).items()}
        with np.errstate(all="ignore"):
            rates = system.network.rates(np.float64(0), system.initial(values), system.baseline(values))  # type: ignore[arg-type]
        return np.array([np.max(np.asarray(loss)) for loss in system.network.losses(rates)], float)


def fastest_rate(model: Model) -> float:
    """The highest of the `exit_rates`, or 0 if one of them is NaN."""
    return float(np.nan_to_num(exit_rates(model).max(), posinf=np.inf))


def build_spec(
    model: Model,
    method: Method,
    varied: Sequence[str] = (),
    *,
    saved: tuple[str, ...] | None = None,
    outcomes: tuple[Outcome, ...] = (),
    controlled: bool | None = None,
    stochastic: bool = False,
    by: tuple[str, ...] = (),
    differentiated: tuple[str, ...] = (),
    observed: tuple[str, ...] = (),
) -> KernelSpec:
    """The spec of the kernel that solves this model by this method, for members that differ in `varied`.

    By default it saves the compartments, and controls the error if the method has no `dt`.
    """
    varied = (*varied, KEY) if stochastic else tuple(varied)
    return KernelSpec(
        system=system_of(model),
        names=tuple(dict.fromkeys([*values_of(model), SPAN, *varied])),
        varied=varied,
        scheme=method.scheme,
        tolerance=method.tolerance,
        controlled=method.dt is None if controlled is None else controlled,
        saved=model.compartments if saved is None else saved,
        outcomes=outcomes,
        dtype=method.precision,
        by=by,
        differentiated=differentiated,
        stochastic=stochastic,
        observed=observed,
    )


def fixed_values(spec: KernelSpec, model: Model, span: float) -> np.ndarray:
    """The inputs that all members share, in the order of `spec.fixed`."""
    values = values_of(model) | {SPAN: span}
    return np.array([values[name] for name in spec.fixed])
