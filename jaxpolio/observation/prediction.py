"""The counts that a model expects, and their log-likelihood, for many sets of values at once."""

import copy
import dataclasses
import functools
from collections.abc import Mapping, Sequence

import numpy as np

from jaxpolio.engine.error_control import Solver
from jaxpolio.engine.kernel import STATUS
from jaxpolio.engine.methods import method_of
from jaxpolio.engine.solve import Placement, Save, build_solver
from jaxpolio.observation.diagnostics import ran_on_gpu
from jaxpolio.observation.parameters import OBSERVATION_DOMAINS, role
from jaxpolio.observation.problem import Problem
from jaxpolio.options.groups import StepSettings
from jaxpolio.sampling.sources import PILOT_SIZE
from jaxpolio.schemes.registry import order_of
from jaxpolio.schemes.step import OK
from jaxpolio.schemes.underflow import SMALLEST_EXPECTED

TOLERANCE = 1e-4  # unless one is given. It is far below the noise of counts, and of a posterior's draws.
LOOSEST_TOLERANCE = 1e-2  # tolerance, past which the estimate of an error is no longer sound
MANY_STEPS = 512  # below which looking for fewer costs more than it saves
MOST_BYTES = 2**25  # of paths in one call of the kernel


class Predictor:
    """Solves a problem's ODE for many sets of values at once, each of which is a member.

    Each member's error is under control, so what it expects depends on its own values alone.
    """

    def __init__(
        self,
        problem: Problem,
        pilot: Mapping[str, np.ndarray],
        platform: str | None = None,
        also_saved: Sequence[str] = (),
    ) -> None:
        """`pilot` has typical values of all that will vary, to choose the steps. `also_saved` adds rows to `paths`."""
        model, times = problem.model, problem.edges
        self._problem, self._places = problem, problem.places
        observation = self._observation = problem.observation
        self._log_likelihood = observation.log_likelihood_of(problem.counts)
        self._schedule_weights = problem.schedule_weights
        stepping = problem.options.narrowed(StepSettings)
        if stepping.dt is None and stepping.tolerance is None and order_of(stepping.scheme) > 1:
            stepping = dataclasses.replace(stepping, tolerance=TOLERANCE)
        method = method_of(model, times[-1], stepping)
        keys = [name for name in pilot if role(name) not in OBSERVATION_DOMAINS]
        observed = observation.saved_terms(model)
        saved = tuple(dict.fromkeys([*model.compartments, *observed, *also_saved]))
        flags = functools.partial(
            observation.relative_tolerance_flags, counts=problem.counts, places=self._places, times=len(times)
        )
        save = Save(times, saved, observed=observed, relative=flags)
        sample, placement = _rows(pilot, keys)[:, :PILOT_SIZE], Placement(platform=platform)
        self._solver = functools.cache(
            lambda even: build_solver(model, method, save, keys, sample, placement=placement, even=even)
        )
        self.solver = self._solver(False)
        self._saved = self.solver.spec.saved_rows
        self.diagnostics = [ran_on_gpu(self.solver.diagnostics)] if platform == "gpu" else []

    def suited_to(self, values: Mapping[str, np.ndarray], power: float) -> "Predictor":
        """One whose log-likelihood takes fewer steps, if these values need fewer than the first pilot did.

        The likelihood is to be raised to this `power`, which shrinks its errors, so the tolerance grows to match.
        """
        if self.solver.steps < MANY_STEPS:
            return self
        suited, spec = copy.copy(self), self.solver.spec
        suited.solver = self.solver.suited_to(
            _rows(values, spec.varied), min(spec.tolerance / power, LOOSEST_TOLERANCE)
        )
        return suited

    def expected(self, values: Mapping[str, np.ndarray], even: bool = True) -> np.ndarray:
        """The expected counts [series, period, member], after reporting. They are NaN where the trajectory fails.

        On `even` steps, the small counts after the last case are accurate too. The likelihood has no need of that.
        """
        return self._expected(self._solver(True) if even else self.solver, values)

    def paths(self, values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """[edge, member] for each compartment, each observed term and each name of `also_saved`."""
        batch = self.solver(_rows(values, self.solver.spec.varied), keep=True)
        return dict(zip(self._saved, batch.paths.swapaxes(0, 1), strict=True))

    def error_on_given_steps(self, values: Mapping[str, np.ndarray]) -> float:
        """The largest relative error in what is expected of a count above 0, from steps half as long as the given."""
        solver, ratio = self.solver, 2 ** order_of(self.solver.spec.scheme)
        halved = Solver(solver.spec, solver.kernel, solver.tuning._replace(grid=solver.tuning.grid.refined(2)))
        coarse, fine = (self._expected(each, values)[self._problem.counts > 0] for each in (solver, halved))
        return float(np.nanmax(np.abs(coarse - fine) / (fine + SMALLEST_EXPECTED), initial=0)) * ratio / (ratio - 1)

    def _expected(self, solver: Solver, values: Mapping[str, np.ndarray]) -> np.ndarray:
        spec = solver.spec
        varied = _rows(values, spec.varied)
        size = max(MOST_BYTES // (8 * len(solver.tuning.times) * spec.saved_count), 64)
        parts = []
        with np.errstate(all="ignore"):
            for first in range(0, varied.shape[1], size):
                batch = solver(varied[:, first : first + size], keep=True)
                found = self._observation.expected_before_reporting(self._saved, batch.paths, self._places)
                found[..., batch.outputs[STATUS] != OK] = np.nan
                parts.append(np.maximum(found, 0))
            return np.concatenate(parts, axis=-1) * self._observation.reported_shares(values, self._schedule_weights)

    def log_likelihood(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The log-likelihood of the counts for each member. It is NaN where the trajectory fails.

        No expected count is taken to be below `SMALLEST_EXPECTED`. Whoever uses the best members must check theirs.
        """
        expected = self._expected(self.solver, values)
        total = self._log_likelihood(expected, values)
        return np.where(np.isnan(expected[0, 0]), np.nan, np.nan_to_num(total, nan=-np.inf, neginf=-np.inf))


def _rows(values: Mapping[str, np.ndarray], keys: Sequence[str]) -> np.ndarray:
    members = len(next(iter(values.values())))
    return np.array([values[key] for key in keys]).reshape(len(keys), members)
