"""`filter`: the stochastic model's likelihood and hidden states, at the values that are given."""

import numpy as np
import pandas as pd

from jaxpolio.core.model import definition_of
from jaxpolio.core.values import network_of, strata_of
from jaxpolio.engine.stochastic_setup import check_whole_people, rounding_notes, stochastic_method
from jaxpolio.filtering.diagnostics import (
    assumed_dispersion_warnings,
    bias_warnings,
    collapse_warnings,
    counting_warnings,
    failure_warnings,
)
from jaxpolio.filtering.filters import PeriodSummary, run_filter
from jaxpolio.filtering.particles import check_particles, most_particles
from jaxpolio.filtering.result import Filtered
from jaxpolio.observation.diagnostics import fraction_warnings
from jaxpolio.observation.parameters import keys_of, role
from jaxpolio.observation.problem import Problem, check_counts, problem_at_values
from jaxpolio.observation.saved_problem import problem_at_estimates
from jaxpolio.options.declaring import Unused
from jaxpolio.options.groups import FitSettings, StepSettings
from jaxpolio.options.signatures import FilterOptions
from jaxpolio.results.base import data_of
from jaxpolio.results.by_stratum import cells_table
from jaxpolio.schemes.registry import MULTINOMIAL
from jaxpolio.storage.records import FilterRecord, SolverRecord
from jaxpolio.storage.saved_fits import SavedFit
from jaxpolio.studies.configuration import saved_fit
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError
from jaxpolio.verbs.calling import verb

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
USUAL_PARTICLES, USUAL_WORK = 50_000, 1e9  # steps of cells, past which a filter has fewer, down to 1,000


def _unused(options: FilterOptions, result: Filtered) -> list[Unused]:
    calendar, end = data_of(result).problem.configured.calendar, data_of(result).problem.until
    if options.rounds and all(calendar.time("A campaign's time", when) > end for when, _ in options.rounds):
        return [Unused(["campaign"], "it comes after the last count. `forecast` shows what it does.")]
    return []


@verb(FilterOptions, unused=_unused)
def particle_filter(options: FilterOptions) -> Filtered:
    """Set the stochastic model beside counts, at the values that it has, by a particle filter.

    `set` may also hold "reporting" and "dispersion". A saved fit may stand as the model.

    Returns:
        The `log_likelihood` with its `standard_error`; `extinct`, the chance that the infection is gone at the data's
        end; the `periods`; and the hidden `states` at the end of each.

    Example:
        >>> cases = {"day": [30, 60, 90, 120, 150], "cases": [1, 0, 0, 0, 0]}
        >>> values = {"I": 10, "reproduction_number": 0.5, "paralysis_share": 0.2}
        >>> round(jp.particle_filter("outbreak", cases, set=values, likelihood="poisson", particles=5000).extinct, 1)
        0.8
    """
    saved = saved_fit(options.model, options)
    problem = _problem(options, saved)
    model, cells = problem.model, network_of(problem.model).cells
    check_counts(problem)
    check_whole_people(model, {})
    check_particles(options.particles or 1000, cells)
    stepping = StepSettings(dt=problem.options.dt)
    method = stochastic_method(model, problem.edges, {}, stepping)
    dt, bias = method.dt or problem.until, method.bias or 0.0
    affordable = int(np.clip(USUAL_WORK * dt / (problem.until * cells), 1000, USUAL_PARTICLES)) // 1000 * 1000
    particles = options.particles or min(affordable, most_particles(cells))
    found = run_filter(problem, dt, particles, options.threads)

    warnings = problem.diagnostics + collapse_warnings(problem, found, particles)
    warnings += _assumed_dispersions(problem, options, saved)
    warnings += failure_warnings(max(each.failed for each in found.summaries), "particles of a period")
    warnings += bias_warnings(dt, bias, estimated=False) + counting_warnings(model)
    warnings += fraction_warnings(problem.counts, problem.likelihood)
    record = FilterRecord(
        log_likelihood=found.log_likelihood,
        standard_error=found.standard_error,
        extinct=found.summaries[-1].gone,
        particles=particles,
        seed=options.seed,
        series={each.name: data.name for each, data in zip(problem.series, problem.data, strict=True)},
        likelihood=problem.likelihood,
        fixed=problem.fixed,
        dt=dt,
        account=SolverRecord(MULTINOMIAL, found.steps, None, bias, found.kernel, "float64"),
        periods=_periods_table(problem, found.summaries).to_dict("records"),
        states=_states_table(problem, found.summaries).to_dict("records"),
        diagnostics=warnings + rounding_notes(model, {}) + found.diagnostics,
    )
    return Filtered(record, problem, _cells_table(problem, found.summaries))


def _problem(options: FilterOptions, saved: SavedFit | None) -> Problem:
    fitting = options.narrowed(FitSettings, stochastic=True)
    if saved:
        problem = problem_at_estimates(options.model, options.file, options, fitting, saved)
    elif options.file is None:
        raise InputError(
            "No case file was given. Name one after the model, as in `jaxpolio filter outbreak cases.csv`."
        )
    else:
        problem = problem_at_values(options.model, options.file, options, fitting)
    if not problem.until > 0:
        raise InputError("The counts end at time 0, so there is nothing to filter. Give later ones.")
    return problem


def _assumed_dispersions(problem: Problem, options: FilterOptions, saved: SavedFit | None) -> list[Diagnostic]:
    if not problem.observation.likelihood.initial_dispersion or (
        saved and saved.record.likelihood == problem.likelihood
    ):
        return []
    names = [name for name in options.set or {} if role(name) == "dispersion"]
    given = {key for name in names for key in keys_of(problem.model, name, problem.space.series)}
    assumed = [name for name in problem.space.of_series("dispersion") if name not in given]
    return assumed_dispersion_warnings({name: problem.space.fixed[name] for name in assumed})


def _over_periods(problem: Problem, rows: list[np.ndarray] | list[float]) -> np.ndarray:
    """[period, ...], with NaN for those that the filter did not reach."""
    whole = np.full((problem.counts.shape[1], *np.shape(rows[0])), np.nan)
    whole[: len(rows)] = rows
    return whole


def _periods_table(problem: Problem, summaries: list[PeriodSummary]) -> pd.DataFrame:
    samples = _over_periods(problem, [each.expected for each in summaries]).swapaxes(0, 1)
    random = np.random.default_rng([problem.options.seed, 2, 3])
    expected, low, high = problem.observation.predictive_bands({}, samples, random)
    columns = {"effective": [each.effective for each in summaries]}
    columns |= {"extinct": [each.gone for each in summaries]} if definition_of(problem.model).eliminate else {}
    shared = {name: np.tile(_over_periods(problem, rows), len(problem.series)) for name, rows in columns.items()}
    return problem.table().assign(expected=expected, low=low, high=high, **shared)


def _states_table(problem: Problem, summaries: list[PeriodSummary]) -> pd.DataFrame:
    totals = np.sort(_over_periods(problem, [each.totals for each in summaries]))
    columns = {"mean": totals.mean(axis=2)} | {
        f"q{level}": totals[..., int(level * totals.shape[2])] for level in LEVELS
    }
    index = pd.MultiIndex.from_product(
        [problem.data[0].table()["end"], problem.model.compartments], names=["end", "compartment"]
    )
    return pd.DataFrame({name: each.ravel() for name, each in columns.items()}, index).reset_index()


def _cells_table(problem: Problem, summaries: list[PeriodSummary]) -> pd.DataFrame | None:
    model, strata = problem.model, strata_of(problem.model)
    if not strata:
        return None
    means = np.hsplit(_over_periods(problem, [each.means for each in summaries]), len(model.compartments))
    return cells_table(
        strata, pd.Index(problem.data[0].table()["end"]), dict(zip(model.compartments, means, strict=True))
    )
