"""`fit`: from a model, a case file and the options to estimates."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxpolio.bayes.by_filters import draw_by_filters, foreseen
from jaxpolio.bayes.diagnostics import posterior_warnings
from jaxpolio.bayes.draws import draw_posterior
from jaxpolio.bayes.predictive import replicated
from jaxpolio.bayes.priors import priors_of
from jaxpolio.engine.diagnostics import error_warnings
from jaxpolio.engine.whole_people import LARGE_BIAS
from jaxpolio.filtering.diagnostics import bias_warnings, counting_warnings
from jaxpolio.inference.diagnostics import count_warnings
from jaxpolio.inference.impossible_counts import given_step_warnings, unlikely_count_warnings
from jaxpolio.inference.objective import Objective
from jaxpolio.inference.posing import naming_group, posed
from jaxpolio.inference.problems import Problem
from jaxpolio.options.own import Fitting
from jaxpolio.options.signatures import FitOptions, MaximumOptions, OneFitOptions
from jaxpolio.options.unused import Unused
from jaxpolio.results.estimates import Fit
from jaxpolio.results.fit_records import maximum_record, posterior_record, with_chance
from jaxpolio.results.grouped_fits import Each, Fits
from jaxpolio.results.posterior import Posterior
from jaxpolio.storage.exports import check_netcdf
from jaxpolio.studies.fitted import is_fit
from jaxpolio.support.errors import InputError, whole
from jaxpolio.verbs.calling import verb
from jaxpolio.verbs.overloads import returning_one_of

MOST_STARTS, BATCH = 512, 2**22  # a batch is counted in starts × periods × free values
STARTS_UNUSED = Unused(["starts"], "a posterior starts from its priors. For more care, give more --draws.")


def _unused(options: FitOptions, _: object) -> list[Unused]:
    if options.wants_posterior or options.stochastic:
        return [STARTS_UNUSED]
    reason = "it applies only to a posterior, and this is the maximum for the ODE. Add --posterior or --stochastic."
    return [Unused(["stochastic"], reason, also_in_study=True)]


@returning_one_of(Fit, MaximumOptions, Posterior, OneFitOptions, otherwise=Fits)
@verb(FitOptions, unused=_unused)
def fit(options: FitOptions) -> Fit | Posterior | Fits[Fit] | Fits[Posterior]:
    """Fit a model to case counts: by maximum likelihood or, with `prior` or `posterior`, by its posterior.

    `set` may also hold "reporting" and "dispersion". With `stochastic` it is the posterior of the stochastic model.

    Returns:
        A fit, with its `estimates` and `periods`, each with 95% intervals, and the fitted `model`. A posterior also
        has its `draws` and its `log_evidence`. With `by`, the `fits` by group and their `summary`.

    Example:
        >>> cases = {"day": [10, 20, 30, 40, 50, 60], "cases": [2, 9, 5, 31, 24, 70]}
        >>> found = jp.fit("outbreak", cases, free=["reproduction_number", "I"], starts=4)
        >>> found.estimates.index.tolist()
        ['reproduction_number', 'I', 'dispersion', 'r0']
    """
    options = dataclasses.replace(options, posterior=options.posterior or options.stochastic)
    if options.device not in ("auto", "cpu") and not options.wants_posterior:
        raise InputError(
            f"device is {options.device}, but a maximum is found on the CPU. Add --posterior, or leave device out."
        )
    return run_fit(options)


def run_fit(options: FitOptions) -> Fit | Posterior | Fits[Fit] | Fits[Posterior]:
    if options.file is None:
        raise InputError("No case file was given. Name one after the model, as in `jaxpolio fit outbreak cases.csv`.")
    if options.fit is not None or is_fit(options.model):
        raise InputError("A fit cannot start from a saved fit. Give the model, and starting values with --set.")
    whole("starts", options.starts, 1, MOST_STARTS)
    if not options.wants_posterior and options.draws != Fitting().draws:
        raise InputError(f"draws is {options.draws:,}, but a maximum has none. Add --posterior, or leave draws out.")
    if options.out and Path(options.out).suffix.lower() == ".nc":
        check_netcdf()
    if not options.wants_posterior:  # a report's `stochastic` is then for its ensemble
        options = dataclasses.replace(options, stochastic=False)
    batches, groups, skipped = posed(options.model, options.file, options, options, options.by, options.wants_posterior)
    by = options.by
    if options.wants_posterior:
        posteriors = {}
        for name, problem in (pair for batch in batches for pair in batch.items()):
            with naming_group(by, name):
                posteriors[name] = posterior_of(problem, by)
        return posteriors[""] if by is None else Fits(_in_order(posteriors, groups), groups, skipped, by)
    maxima = {name: found for batch in batches for name, found in _maxima(batch, by).items()}
    return maxima[""] if by is None else Fits(_in_order(maxima, groups), groups, skipped, by)


def _in_order(found: Mapping[str, Each], names: Iterable[str]) -> dict[str, Each]:
    return {name: found[name] for name in names if name in found}


def _maxima(problems: Mapping[str, Problem], by: str | None) -> dict[str, Fit]:
    """For groups with the same periods."""
    # Late, since optax takes long to import and a posterior does without it.
    from jaxpolio.inference.estimation import estimate
    from jaxpolio.inference.fit_checks import fit_warnings
    from jaxpolio.inference.search import search

    names, first, fits = list(problems), next(iter(problems.values())), {}
    options = first.options
    size = max(BATCH // (options.starts * first.counts.size * len(first.space.names)), 1)
    for batch in (names[index : index + size] for index in range(0, len(names), size)):
        objective = Objective([problems[name] for name in batch])
        for row, (name, ends) in enumerate(zip(batch, search(objective, options.starts, options.seed), strict=True)):
            estimated = estimate(objective, row, ends, options.profile, options.seed)
            warnings = fit_warnings(problems[name], objective, row, ends, estimated)
            record, model = maximum_record(problems[name], estimated, by, warnings)
            fits[name] = Fit(record, model, problems[name])
    return fits


def posterior_of(problem: Problem, by: str | None) -> Posterior:
    if problem.options.stochastic:
        return _stochastic_posterior(problem, by)
    draws, predictor = draw_posterior(problem, priors_of(problem))
    bands = replicated(problem, predictor, draws.values)
    warnings = posterior_warnings(draws)
    warnings += error_warnings(predictor.solver) or given_step_warnings(predictor, draws.values)
    warnings += unlikely_count_warnings(problem, bands[0].reshape(problem.counts.shape))
    warnings += count_warnings(problem.counts.ravel(), bands[0], bands[1:], problem.likelihood)
    record, model = posterior_record(problem, draws, bands, by, warnings)
    record = dataclasses.replace(record, diagnostics=record.diagnostics + predictor.diagnostics)
    return Posterior(record, model, problem)


def _stochastic_posterior(problem: Problem, by: str | None) -> Posterior:
    chanced = draw_by_filters(problem, priors_of(problem))
    bands = foreseen(chanced)
    warnings = posterior_warnings(chanced.draws) + counting_warnings(problem.model)
    warnings += bias_warnings(chanced.filters.dt, chanced.bias, True, problem.options.tolerance or LARGE_BIAS)
    warnings += count_warnings(problem.counts.ravel(), bands[0], bands[1:], problem.likelihood)
    record, model = posterior_record(problem, chanced.draws, bands, by, warnings)
    record = with_chance(record, problem, chanced)
    record = dataclasses.replace(record, diagnostics=record.diagnostics + chanced.filters.propagator.diagnostics)
    return Posterior(record, model, problem)
