"""`compare`: how each scheme behaves at each step length."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxpolio.analysis.equilibria import Equilibrium, find_equilibria, without_nearest
from jaxpolio.analysis.field import field_of
from jaxpolio.analysis.invasion import invasion
from jaxpolio.analysis.reproduction import has_r0
from jaxpolio.core.flows import Values
from jaxpolio.core.grid import make_grid
from jaxpolio.core.model import Model
from jaxpolio.core.precision import constant_warnings
from jaxpolio.core.schemes import FIXED
from jaxpolio.core.status import OK
from jaxpolio.core.system import System
from jaxpolio.core.values import network_of, system_of, values_of
from jaxpolio.engine.build import build_kernel, elementwise
from jaxpolio.engine.checks import reference_paths
from jaxpolio.engine.methods import Method, fixed_values, spec_of
from jaxpolio.engine.program import STATUS
from jaxpolio.engine.steps import relative_gap
from jaxpolio.results.base import Result, Section, show
from jaxpolio.studies.configuring import ConfiguredModel, Source
from jaxpolio.studies.fitted import setup_of
from jaxpolio.support.errors import InputError, choose, positive
from jaxpolio.verbs.calling import Common, verb

DEFAULT_STEPS = (0.01, 0.1, 1, 2, 10, 100, 1000)
LEAST_SHOWN, LEAST_RUN, MOST_RUN, MOST_LENGTHS = 20, 20_000, 5_000_000, 30


@dataclasses.dataclass(repr=False, eq=False)
class Comparison(Result):
    """`runs` has a row for each scheme and step. What needs an equilibrium is missing where none is approached."""

    runs: pd.DataFrame
    warnings: list[str]
    _target: np.ndarray | None
    _bound: float
    _curves: dict[str, dict[str, pd.Series]]
    _reference: pd.Series
    _configured: ConfiguredModel

    def _sections(self) -> list[Section]:
        target = "no equilibrium" if self._target is None else f"({', '.join(map(show, self._target.tolist()))})"
        table = self.runs.assign(**{name: self.runs[name].map(_rounded) for name in ("error", "largest_total")})
        return [
            f"{self._configured.title}. The reference solution approaches {target}, and its total never passes "
            f"{show(self._bound)}.",
            table,
            "The error is the largest difference from diffrax, relative to each compartment's largest value. "
            "A spectral "
            "radius below 1 means that the scheme's step draws nearby states to the equilibrium.",
        ]

    def _document(self) -> dict[str, Any]:
        return {
            "model": self._configured.model.name,
            "equilibrium": self._target,
            "bound": self._bound,
            "runs": self.runs.to_dict("records"),
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"runs": self.runs}

    def _figure(self) -> Any:
        from jaxpolio.plots.courses import side_by_side

        y = f"{self._reference.name} ({self._configured.model.unit})"
        return side_by_side(self._curves, self._reference, self._configured.time_label, y, self._configured.title)


def _rounded(value: float) -> float:
    return float(f"{value:.4g}")


@verb
def compare(
    model: Source,
    *,
    steps: Sequence[float] = DEFAULT_STEPS,
    scheme: str | None = None,
    until: Any = None,
    **common: Unpack[Common],
) -> Comparison:
    """Run each scheme at each step. `scheme` may name some, as in "euler,nsfd"."""
    configured = setup_of(model, common)
    model, span = configured.model, configured.times(until, None, None)[-1]
    schemes = (
        [choose("fixed-step scheme", name.strip(), FIXED) for name in scheme.split(",")] if scheme else list(FIXED)
    )
    lengths = [positive("A step", step) for step in steps]
    if not 0 < len(lengths) <= MOST_LENGTHS or span / min(lengths) > MOST_RUN:
        raise InputError(f"steps is {lengths}. Give 1 to {MOST_LENGTHS} steps, none below {span / MOST_RUN:g}.")
    stable = _attractors(model)
    # Long enough for the slowest mode to shrink by e^30.
    horizon = max([span, *(-30 / each.eigenvalues[0].real for each in stable if each.eigenvalues.size)])
    shown = {
        h: h * np.unique(np.linspace(0, max(math.ceil(span / h - 1e-9), LEAST_SHOWN), 201).round()) for h in lengths
    }
    dense = np.linspace(0, span, 401), span * np.geomspace(1, horizon / span, 200)
    times = np.unique(np.concatenate([*shown.values(), *dense]))
    reference = reference_paths(model, (), np.zeros((0, 1)), times)[..., 0]
    target = next((each for each in stable if _reached(reference[-1], each.state)), None)
    bound = float(max(np.nanmax(reference.sum(axis=1)), target.state.sum() if target else 0))

    watched = (network_of(model).invaders or range(len(model.compartments)))[-1]
    rows, warnings = [], constant_warnings(system_of(model))
    curves: dict[str, dict[str, pd.Series]] = {}
    for name in schemes:
        for length, radius in zip(lengths, _radii(model, name, lengths, target), strict=True):
            count = int(
                np.clip(
                    2 * max(horizon if target else 0, span) / length, LEAST_RUN if target else LEAST_SHOWN, MOST_RUN
                )
            )
            saved = np.union1d(shown[length], length * np.append(np.arange(min(count, LEAST_RUN)), count))
            states, sound = _run(model, name, length, saved)
            part, largest = (
                states[np.isin(saved, shown[length])],
                float(np.nan_to_num(np.abs(states).sum(axis=1), nan=np.inf, posinf=np.inf).max()),
            )
            reached = _reached(states[-1], target.state) if target else None
            if reached is False and sound and radius < 1 and count == MOST_RUN:
                warnings.append(
                    f"{name} at step {length:g} may only need more than {MOST_RUN:,} steps to reach the equilibrium."
                )
            error = relative_gap(part, reference[np.searchsorted(times, shown[length])])
            rows.append((name, length, sound, largest <= bound * (1 + 1e-5), reached, error, radius, largest))
            curves.setdefault(f"Step {length:g}", {})[name] = pd.Series(part[:, watched], shown[length])
    if not np.isfinite(reference).all():
        warnings.append("diffrax could not solve the model over the whole span, so some errors are infinite.")
    columns = ["scheme", "step", "positive", "bounded", "converged", "error", "spectral_radius", "largest_total"]
    curve = pd.Series(reference[:, watched], times, name=model.compartments[watched])
    return Comparison(
        pd.DataFrame(rows, columns=columns),
        warnings,
        target.state if target else None,
        bound,
        curves,
        curve,
        configured,
    )


def _attractors(model: Model) -> list[Equilibrium]:
    """A model that changes in time has none."""
    if not all(isinstance(value, float) for value in model.parameters.values()):
        return []
    state = invasion(model)["state"][0] if has_r0(model) else np.full(len(model.compartments), np.nan)
    return [each for each in find_equilibria(field_of(model), state) if each.stable]


def _reached(state: np.ndarray, target: np.ndarray) -> bool:
    return bool(np.allclose(state, target, rtol=1e-5, atol=1e-8 * (target.sum() or 1)))


def _run(model: Model, scheme: str, length: float, times: np.ndarray) -> tuple[np.ndarray, bool]:
    spec = spec_of(model, Method(scheme, length, 1))
    bound = build_kernel(spec, tile=1)[0].bind(fixed_values(spec, model, times[-1]), make_grid(model, times, length))
    batch = bound(np.zeros((0, 1)), keep=True)
    with np.errstate(invalid="ignore"):
        return np.where(np.abs(batch.paths[..., 0]) < 1e150, batch.paths[..., 0], np.nan), bool(
            batch.outputs[STATUS, 0] == OK
        )


def _step_map(system: System, values: Values, scheme: str) -> dict[str, Any]:
    def step(state: Any) -> Any:
        zero = jnp.zeros(())
        return jnp.stack(
            FIXED[scheme].advance(system.network, system.rates(values, zero), zero, tuple(state), values["time"]).state
        )

    return {"jacobian": jax.jacfwd(step)(jnp.stack(system.initial(values)))}


def _radii(model: Model, scheme: str, lengths: list[float], target: Equilibrium | None) -> list[float]:
    """The step map's spectral radius at the equilibrium, without the eigenvalue 1 of each conserved total."""
    if target is None:
        return [np.nan] * len(lengths)
    # Not quite empty: nsfd2 weighs each compartment by its own change, which at 0 would be 0/0.
    state = np.maximum(target.state, 1e-30 * target.state.sum())
    values = values_of(model) | dict(zip(model.compartments, state, strict=True)) | {"time": np.array(lengths)}
    matrices, neutral = (
        elementwise(_step_map, system_of(model), values, scheme)["jacobian"],
        len(state) - len(target.eigenvalues),
    )
    return [float(np.abs(without_nearest(np.linalg.eigvals(matrix), 1, neutral)).max(initial=0)) for matrix in matrices]
