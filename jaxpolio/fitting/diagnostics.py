"""The wording of every warning about a maximum or a posterior."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from jaxpolio.filtering.diagnostics import failure_warnings
from jaxpolio.fitting.draws import CONFLICT, POPULATIONS, PRIOR, PRIOR_ABOVE, PRIOR_BELOW, PRIORS, Draws, fixed_by
from jaxpolio.observation.likelihoods import LIKELIHOODS
from jaxpolio.observation.parameters import role
from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing

# The maximum of the likelihood

NOT_CONVERGED = warning(
    "fit_not_converged",
    "The fit did not converge, so do not quote it. Free fewer values, or give better starting values with --set.",
)


def zero_likelihood(cause: str) -> Diagnostic:
    return warning("zero_likelihood", f"The log-likelihood is −∞, so do not quote the fit. {cause}".strip())


def on_boundary(name: str, value: float, limit: float) -> Diagnostic:
    shown = f"{round(limit, 9):g}".replace("inf", "infinity")
    message = (
        f"{name} is on its boundary: the fit is best as it tends to {shown}, and {value:.3g} only stands for that."
    )
    return warning("estimate_on_boundary", message, name=name, value=value, limit=limit)


def dispersion_on_boundary(name: str, side: int, likelihood: str) -> Diagnostic:
    """`side` is −1 for the lower boundary, and 1 for the upper."""
    if side > 0 and LIKELIHOODS[likelihood].is_discrete:
        message = f"No overdispersion was found: {name} is at its boundary, and the fit is Poisson's."
        return warning("no_overdispersion", message, name=name)
    message = f"{name} is at its boundary: the model passes through every count, so no noise is left to measure."
    return warning("no_residual_noise", message, name=name)


def unidentified_warnings(names: Sequence[str], partners: Sequence[str]) -> list[Diagnostic]:
    matching = f", with matching changes in {listing(partners)}" if partners else ""
    message = (
        f"The data cannot identify {listing(names)}: values far apart fit about as well{matching}. Fix one from other "
        "evidence, or add data."
    )
    return [warning("not_identifiable", message, names=names, partners=partners)] if names else []


def rival_optimum(shortfall: float, values: Mapping[str, float]) -> Diagnostic:
    there = listing(f"{name} = {value:.4g}" for name, value in values.items())
    message = f"Starts ended at different optima. Another, only {shortfall:.2g} lower in log-likelihood, has {there}."
    return warning("rival_optimum", message, shortfall=shortfall, values=dict(values))


def optimum_found_once(starts: int) -> Diagnostic:
    message = (
        "Starts ended at different optima, and only one found the best. A better one may exist: try more --starts."
    )
    return warning("optimum_found_once", message, starts=starts)


# Posteriors


def posterior_warnings(draws: Draws) -> list[Diagnostic]:
    verdicts, warnings = fixed_by(draws), [] if draws.converged else [_not_converged(draws)]
    for name, verdict in verdicts.items():
        if verdict == CONFLICT:
            side = "upper" if np.median(draws.scores[:, list(verdicts).index(name)]) > 0 else "lower"
            remedy = (
                ". Compare the fit with the counts before you widen that, since what a model misses passes for noise."
                if role(name) == "dispersion"
                else ", so the prior holds the answer back. Widen it, or check the model and the units."
            )
            prior = draws.priors[name].text
            message = f"The data press {name} against the {side} end of its prior, {prior}{remedy}"
            warnings.append(warning("prior_data_conflict", message, name=name, side=side, prior=prior))
    modelled = {name: verdict for name, verdict in verdicts.items() if role(name) != "dispersion"}
    if names := [name for name, verdict in modelled.items() if verdict == PRIOR]:
        message = (
            f"The prior, and not the data, fixes {listing(names)}: the posterior is much the same as the prior. Quote "
            "that as an assumption."
        )
        warnings.append(warning("fixed_by_prior", message, names=names))
    if names := [name for name, verdict in modelled.items() if verdict == PRIORS]:
        message = (
            f"The data fix {listing(names)} only in combination with other values, and the priors decide the rest. Try "
            "other priors, or set one of the values from other evidence."
        )
        warnings.append(warning("identified_only_in_combination", message, names=names))
    for verdict, side in ((PRIOR_ABOVE, "upper"), (PRIOR_BELOW, "lower")):
        if names := [name for name, each in modelled.items() if each == verdict]:
            message = (
                f"The prior, and not the data, fixes the {side} end of {listing(names)}. Try another prior, to see "
                "what depends on it."
            )
            warnings.append(warning("interval_end_fixed_by_prior", message, names=names, side=side))
    if draws.failed > 0.01 and draws.states is not None:
        warnings += failure_warnings(draws.failed, "filters near the posterior")
    elif draws.failed > 0.01:
        message = (
            f"The trajectory fails for {draws.failed:.0%} of the values near the posterior, and those were ruled out. "
            "If the model is stiff there, use scheme kvaerno5; with a dt, give a smaller one."
        )
        warnings.append(warning("posterior_trajectories_failed", message, share=draws.failed))
    return warnings


def _not_converged(draws: Draws) -> Diagnostic:
    worst = max(draws.gaps, key=draws.gaps.__getitem__)
    if draws.beyond_reach:
        cause, remedy = f"the data lie too far outside the prior of {listing(draws.beyond_reach)}", "Widen that"
    else:
        cause = (
            f"its {POPULATIONS} independent runs differ by {draws.gaps[worst]:.2g} standard deviations in {worst}, "
            f"and by {draws.log_evidence_error * math.sqrt(POPULATIONS):.2g} in the log evidence"
        )
        cause += "" if draws.mixed else ", and its draws hardly move"
        remedy = f"Give --draws {4 * len(draws.scores)}, narrow the priors, or free fewer values"
        remedy += "" if draws.states is None else "; or give more --particles"
    message = f"The posterior did not converge, so do not quote it: {cause}. {remedy}."
    return warning("posterior_not_converged", message, beyond_prior=draws.beyond_reach, gap=draws.gaps[worst])
