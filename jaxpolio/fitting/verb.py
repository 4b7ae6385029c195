"""`fit`: from a model, a case file and the options to estimates."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path

from jaxpolio.fitting.grouped_result import Each, Fits
from jaxpolio.fitting.posterior import fit_posterior
from jaxpolio.fitting.posterior_result import Posterior
from jaxpolio.fitting.result import Fit
from jaxpolio.observation.problem import build_problems, errors_naming_group
from jaxpolio.options.declaring import Unused
from jaxpolio.options.groups import FitSettings
from jaxpolio.options.signatures import FitOptions, MaximumOptions, OneFitOptions
from jaxpolio.storage.netcdf import check_netcdf
from jaxpolio.studies.configuration import is_fit
from jaxpolio.support.errors import InputError, whole
from jaxpolio.verbs.calling import returning_one_of, verb

MOST_STARTS = 512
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
    if not options.wants_posterior and options.draws != FitSettings().draws:
        raise InputError(f"draws is {options.draws:,}, but a maximum has none. Add --posterior, or leave draws out.")
    if options.out and Path(options.out).suffix.lower() == ".nc":
        check_netcdf()
    if not options.wants_posterior:  # a report's `stochastic` is then for its ensemble
        options = dataclasses.replace(options, stochastic=False)
    batches, groups, skipped = build_problems(
        options.model, options.file, options, options, options.by, options.wants_posterior
    )
    by = options.by
    if options.wants_posterior:
        posteriors = {}
        for name, problem in (pair for batch in batches for pair in batch.items()):
            with errors_naming_group(by, name):
                posteriors[name] = Posterior(*fit_posterior(problem, by), problem)
        return posteriors[""] if by is None else Fits(_in_order(posteriors, groups), groups, skipped, by)
    # Late, since optax takes long to import and a posterior does without it.
    from jaxpolio.fitting.maximum import fit_maxima

    maxima = {
        name: Fit(record, model, batch[name]) for batch in batches for name, record, model in fit_maxima(batch, by)
    }
    return maxima[""] if by is None else Fits(_in_order(maxima, groups), groups, skipped, by)


def _in_order(found: Mapping[str, Each], names: Iterable[str]) -> dict[str, Each]:
    return {name: found[name] for name in names if name in found}
