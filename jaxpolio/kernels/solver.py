"""A kernel on its grid: members in, accurate members out."""

import dataclasses
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpolio.core.errors import InputError, choose, positive
from jaxpolio.core.grid import MOST_STEPS, Grid, make_grid
from jaxpolio.core.model import Model
from jaxpolio.core.precision import constant_warnings
from jaxpolio.core.schemes import ADAPTIVE, FIXED, MULTINOMIAL, SCHEMES
from jaxpolio.core.status import INACCURATE, OK
from jaxpolio.core.values import system_of, values_of
from jaxpolio.core.waiting import waiting
from jaxpolio.kernels.program import KEY, OUTCOMES, SPAN, STATUS, Batch, Bound, Kernel, Recipe
from jaxpolio.kernels.steps import choose_grid, estimate_error, relative_gap
from jaxpolio.kernels.troughs import has_trough, lost_members, watched_grid

REFINEMENTS = (2, 4, 8, 16, 64, 256, 1024)
TOLERANCES = {"float64": (1e-6, 1e-13), "float32": (1e-4, 1e-5)}  # the default, and the least that rounding allows
LARGE_ERROR = 1e-3  # reaches the third digit
STIFF = "If some rates are far faster than others, the model is stiff, and scheme kvaerno5 will be quicker."


class Method(NamedTuple):
    """How to step. With no `dt`, every member is held to `tolerance`; with one, an error above it is large."""

    scheme: str
    dt: float | None
    tolerance: float
    precision: str = "float64"


def method_of(
    model: Model, span: float, scheme: str, dt: float | None, tolerance: float | None, precision: str = "float64"
) -> Method:
    default, least = TOLERANCES[choose("precision", precision, TOLERANCES)]
    if tolerance is not None and not least <= positive("tolerance", tolerance) < 1:
        raise InputError(f"tolerance is {tolerance:g}. In {precision}, give one from {least:g} up to 1.")
    if choose("scheme", scheme, SCHEMES) in FIXED and FIXED[scheme].order == 1 and dt is None and tolerance is None:
        dt = modest_step(model, span, 2000)
    if dt is not None and scheme in FIXED:
        default = LARGE_ERROR
    return Method(scheme, None if dt is None else positive("dt", dt), float(tolerance or default), precision)


def modest_step(model: Model, span: float, steps: int) -> float:
    """A step that is short against the span and against the fastest rate at the start."""
    system = system_of(model)
    with jax.enable_x64(True):
        values = {name: np.float64(value) for name, value in values_of(model).items()}
        with np.errstate(all="ignore"):
            rates = system.network.rates(np.float64(0), system.initial(values), system.baseline(values))
        fastest = np.nan_to_num(np.max([float(loss) for loss in system.network.losses(rates)]))
    return float(span / np.clip(10 * fastest * span, steps, 100 * steps))


def recipe_of(model: Model, method: Method, varied: Sequence[str] = (), **more: Any) -> Recipe:
    varied = (*varied, KEY) if more.get("stochastic") else varied
    names = tuple(dict.fromkeys([*values_of(model), SPAN, *varied]))
    settings: dict[str, Any] = {"saved": model.compartments, "controlled": method.dt is None} | more
    return Recipe(
        system_of(model), names, tuple(varied), method.scheme, method.tolerance, dtype=method.precision, **settings
    )


def fixed_values(recipe: Recipe, model: Model, span: float) -> np.ndarray:
    values = values_of(model) | {SPAN: span}
    return np.array([values[name] for name in recipe.fixed])


class Course(NamedTuple):
    """What the pilot settled. It is plain data, so that every worker can run the same."""

    fixed: np.ndarray
    grid: Grid
    doomed: bool  # whether some members fail on any grid, so that chasing every failure would be a waste
    error: float | None  # estimated on the pilot, where members are not watched


def plot_course(
    recipe: Recipe, kernel: Kernel, model: Model, times: np.ndarray, dt: float | None, pilot: Any
) -> Course:
    fixed, grid = fixed_values(recipe, model, times[-1]), make_grid(model, times, dt)
    if recipe.controlled:
        with waiting("choosing steps", STIFF if recipe.scheme != "kvaerno5" else ""):
            return Course(fixed, *choose_grid(recipe, kernel, fixed, pilot, grid), None)
    return Course(fixed, grid, False, None if recipe.stochastic else estimate_error(recipe, kernel, fixed, pilot, grid))


@dataclasses.dataclass
class Solver:
    recipe: Recipe
    kernel: Kernel
    course: Course
    cancelled: threading.Event = dataclasses.field(default_factory=threading.Event)
    _bound: dict[int, Bound] = dataclasses.field(default_factory=dict)

    @property
    def steps(self) -> int:
        return self.course.grid.size * (2 if self.recipe.controlled else 1)

    def on(self, factor: int) -> Bound:
        """The kernel on steps that are `factor` times as fine."""
        if factor not in self._bound:
            self._bound[factor] = self.kernel.bind(self.course.fixed, self.course.grid.refined(factor))
        return self._bound[factor]

    def __call__(self, varied: np.ndarray, keep: bool = False, centre: np.ndarray | None = None) -> Batch:
        return self.mended(self.on(1)(varied, keep, centre), varied, centre)

    def mended(self, batch: Batch, varied: np.ndarray, centre: np.ndarray | None) -> Batch:
        """Run the members that failed again, on ever finer steps. The batch is updated in place."""
        outputs, paths, sums = batch
        for factor in REFINEMENTS if self.recipe.controlled else ():
            futile = self.recipe.scheme in ADAPTIVE or (self.course.doomed and factor > 8)
            hopeful = outputs[STATUS] == INACCURATE if futile else outputs[STATUS] != OK
            again = np.flatnonzero(hopeful)
            if not again.size or factor * self.course.grid.size > MOST_STEPS or self.cancelled.is_set():
                break
            finer = self.on(factor)(varied[:, again], bool(paths.size), centre)
            outputs[:, again] = finer.outputs
            sums += finer.sums
            if paths.size:
                paths[..., again] = finer.paths
        return batch

    def derivative_warnings(self, pilot: np.ndarray) -> list[str]:
        """The steps are chosen for the states, so the pilot shows whether they suit the derivatives too."""
        if not self.recipe.differentiated:
            return []
        coarse, fine = (self.on(factor)(pilot).outputs for factor in (1, 2))
        sound, first = (coarse[STATUS] == OK) & (fine[STATUS] == OK), OUTCOMES.start + len(self.recipe.outcomes)
        # As changes of each outcome for a typical change of each input, so that a derivative of 0 is not all error.
        sizes = np.abs(pilot).mean(axis=1)[:, None]
        shape = len(self.recipe.differentiated), len(sizes), int(sound.sum())
        pair = [
            (each[first:, sound].reshape(shape) * sizes).reshape(shape[0], shape[1] * shape[2]).T
            for each in (coarse, fine)
        ]
        gap = relative_gap(*pair)
        message = f"The derivatives change by {gap:.2g} of their size on halving the steps. Give a smaller tolerance."
        return [message] if gap > min(1000 * self.recipe.tolerance, LARGE_ERROR) else []

    def lost(self, varied: np.ndarray, batch: Batch) -> np.ndarray:
        """Which members lost an infection that could have returned. `batch` has their paths."""
        found = has_trough(self.recipe, batch.paths) & (batch.outputs[STATUS] == OK)
        if found.any():
            # The saved times may be too few, or all in the low season, so these members run again.
            grid, suspects = watched_grid(self.course.grid), varied[:, found]
            paths = self.kernel.bind(self.course.fixed, grid)(suspects, keep=True).paths
            values = dict(zip((*self.recipe.fixed, *self.recipe.varied), (*self.course.fixed, *suspects), strict=False))
            found[found] = lost_members(self.recipe, values, grid.stops[grid.saved], paths)
        return found

    def error_warnings(self) -> list[str]:
        rounded = constant_warnings(self.recipe.system) if self.recipe.dtype == "float64" else []
        return rounded + self._step_warnings()

    def _step_warnings(self) -> list[str]:
        error, scheme = self.course.error, self.recipe.scheme
        if error is None or not error > self.recipe.tolerance:
            return []
        other = {"rk4": ", or leave dt out, so that steps are chosen", MULTINOMIAL: ""}.get(
            scheme, ", or use rk4 with no dt"
        )
        return [
            f"The estimated error of {scheme} with {self.steps:,} steps is large: {error:.2g} of a compartment's "
            f"largest value. Give a smaller dt{other}."
        ]

    def account(self) -> dict[str, Any]:
        """How the numbers were made, for a result's document."""
        recipe = self.recipe
        return {
            "scheme": recipe.scheme,
            "steps": self.steps,
            "tolerance": recipe.tolerance if recipe.controlled else None,
            "estimated_error": self.course.error,
            "kernel": self.kernel.name,
            "precision": recipe.dtype,
        }


def account_text(account: dict[str, Any]) -> str:
    text = f"Scheme {account['scheme']}" + (
        f", {account['steps']:,} steps" if account["scheme"] not in ADAPTIVE else ""
    )
    if account["tolerance"] is not None:
        text += f", tolerance {account['tolerance']:g}"
    if account["estimated_error"] is not None and not np.isnan(account["estimated_error"]):
        text += f", estimated error {account['estimated_error']:.1g}"
    if account.get("check") and account["check"]["members"]:
        text += f", largest difference from diffrax {account['check']['error'] or 0:.1g}"
    place = " on the GPU" if account.get("device") == "gpu" else ""
    return f"{text}; {account['kernel']} kernel{place}, {account['precision']}."


def remedy(recipe: Recipe) -> str:
    """What to do about members that go negative or non-finite."""
    if recipe.stochastic:
        return "Counts cannot do that by themselves: look for a negative rate or a division by 0."
    if recipe.scheme == "kvaerno5":
        return "Finer steps did not help: look for a negative rate or a division by 0."
    if recipe.controlled:
        return "If some rates are far faster than others, use kvaerno5. Else look for a negative rate or division by 0."
    return "Give a smaller step (dt), leave dt out, or use scheme nsfd or nsfd2, which stay positive."
