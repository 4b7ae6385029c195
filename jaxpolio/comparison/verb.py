"""`compare`: how each scheme behaves at each step length."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxpolio.analysis.vector_field import compartment_totals
from jaxpolio.comparison.diagnostics import REFERENCE_FAILED, trial_cut_short
from jaxpolio.comparison.result import Comparison, ComparisonData
from jaxpolio.comparison.trials import (
    MAX_TRIAL_STEPS,
    ReferenceSolution,
    SchemeTrial,
    population_limits,
    run_trials,
    solve_reference,
)
from jaxpolio.core.checks import model_warnings
from jaxpolio.core.values import network_of, system_of
from jaxpolio.engine.model_traits import FEW_CELLS
from jaxpolio.options.signatures import CompareOptions
from jaxpolio.schemes.registry import FIXED
from jaxpolio.studies.configuration import configure, late_campaign_warnings
from jaxpolio.support.diagnostics import Diagnostic
from jaxpolio.support.errors import InputError, choose, positive
from jaxpolio.verbs.calling import verb

MOST_LENGTHS = 30
COLUMNS = ["scheme", "step", "positive", "bounded", "converged", "error", "spectral_radius", "largest_total"]


@verb(CompareOptions)
def compare(options: CompareOptions) -> Comparison:
    """Run each fixed-step scheme at each step length, beside a reference solution from diffrax.

    Returns:
        The `runs`: for each scheme and step, its error, and whether it stays `positive`, stays `bounded` by the
        model's invariant region, and has `converged` to the equilibrium that the reference solution approaches.

    Example:
        >>> runs = jp.compare("seiv", scheme="euler,nsfd", steps=[10]).runs
        >>> runs["positive"].tolist()
        [False, True]
    """
    configured = configure(options.model, options)
    model, span = configured.model, configured.times(options.until, None, None)[-1]
    if (cells := network_of(model).cells) > FEW_CELLS:
        raise InputError(
            f"compare needs the equilibria, whose limit is {FEW_CELLS} cells, and {model.name} has {cells:,}. Try "
            "one scheme and step with `simulate --scheme NAME --dt H --check`."
        )
    schemes, lengths = _schemes(options.scheme), _lengths(options.steps, span)
    reference = solve_reference(model, span, lengths)
    trials = [trial for scheme in schemes for trial in run_trials(model, scheme, lengths, reference)]
    drawn = (network_of(model).invaders or range(len(model.compartments)))[-1]
    totals = functools.partial(compartment_totals, network_of(model))
    curves: dict[str, dict[str, pd.Series]] = {}
    for trial in trials:
        curves.setdefault(f"Step {trial.step:g}", {})[trial.scheme] = pd.Series(
            totals(trial.states)[:, drawn], trial.times
        )
    data = ComparisonData(
        runs=pd.DataFrame([[getattr(trial, name) for name in COLUMNS] for trial in trials], columns=COLUMNS),
        diagnostics=model_warnings(system_of(model))
        + _warnings(trials, reference)
        + late_campaign_warnings(configured, span),
        target=totals(reference.target.state) if reference.target else None,
        bound=float(population_limits(model, reference).sum()),
        region=reference.bounds,
        curves=curves,
        reference=pd.Series(totals(reference.states)[:, drawn], reference.times, name=model.compartments[drawn]),
        configured=configured,
    )
    return Comparison(data)


def _schemes(names: str | None) -> list[str]:
    return [choose("fixed-step scheme", name.strip(), FIXED) for name in names.split(",")] if names else list(FIXED)


def _lengths(steps: Sequence[float], span: float) -> list[float]:
    lengths = [positive("A step", step) for step in steps]
    if not 0 < len(lengths) <= MOST_LENGTHS or span / min(lengths) > MAX_TRIAL_STEPS:
        raise InputError(f"steps is {lengths}. Give 1 to {MOST_LENGTHS} steps, none below {span / MAX_TRIAL_STEPS:g}.")
    return lengths


def _warnings(trials: Sequence[SchemeTrial], reference: ReferenceSolution) -> list[Diagnostic]:
    cut_short = [trial_cut_short(trial.scheme, trial.step, MAX_TRIAL_STEPS) for trial in trials if trial.cut_short]
    return cut_short + ([] if np.isfinite(reference.states).all() else [REFERENCE_FAILED])
