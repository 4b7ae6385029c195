"""The wording of every warning about a particle filter."""

import math
from collections.abc import Mapping

import numpy as np

from jaxpolio.analysis.model_checks import concentration_warnings
from jaxpolio.core.model import Model, definition_of
from jaxpolio.core.values import network_of
from jaxpolio.engine.stochastic_setup import LARGE_BIAS, share_warnings
from jaxpolio.filtering.filters import FilterFailure, FilterResult
from jaxpolio.models.loading import BUILT_IN
from jaxpolio.observation.problem import Problem
from jaxpolio.support.diagnostics import Diagnostic, warning
from jaxpolio.support.errors import listing

COLLAPSED, ENOUGH = 10, 100  # effective particles


LARGE_ERROR = 1.0  # of the log-likelihood, above which its bias matters and its standard error is too small


def counting_warnings(model: Model) -> list[Diagnostic]:
    definition, network = definition_of(model), network_of(model)
    warnings = share_warnings(model, {}) + ([] if definition.source in BUILT_IN else concentration_warnings(model))
    if lingering := [name for name in network.reservoirs if model.compartments.index(name) not in definition.eliminate]:
        message = (
            f"The infection counts as gone when nobody carries it. But {listing(lingering)} may still hold some, and "
            "can infect again, so look at how that chance changes in the periods ahead."
        )
        warnings.append(warning("reservoir_outlasts_extinction", message, compartments=lingering))
    return warnings


def bias_warnings(dt: float, bias: float, estimated: bool, limit: float = LARGE_BIAS) -> list[Diagnostic]:
    effect = "The estimates make up for that, and so are biased" if estimated else "The results are those of such steps"
    message = (
        f"Steps of {dt:.3g} have a large bias: {bias:.2g} of a compartment's largest value. {effect}. Unless the "
        "model is meant to move in them, give a smaller --dt, and see what changes."
    )
    return [warning("biased_filter_steps", message, dt=dt, bias=bias)] if bias > limit else []


def _period_text(problem: Problem, period: int) -> str:
    end, counts = problem.data[0].table()["end"][period], problem.counts[:, period]
    counted = "" if np.isnan(counts).all() else f", whose count is {np.nansum(counts):g}"
    return f"the period that ends at {problem.when(end)}{counted}"


def _wider_noise(problem: Problem) -> str:
    if problem.observation.likelihood.initial_dispersion is None:
        return "--likelihood negative-binomial"
    return f"a {'smaller' if problem.observation.likelihood.is_discrete else 'larger'} dispersion"


def _why_ended(died_out: bool, particles: int) -> str:
    more = f"Give --particles {10 * particles}, or values at which the model expects such counts."
    cause = (
        "By then the infection has died out in all of them. Start the model with someone infected or, if the case "
        "follows a long silence, add importations. If it could have lasted by chance, more particles may find that."
    )
    return f"{cause} {more}" if died_out else more


def failure_text(problem: Problem, failure: FilterFailure, particles: int) -> str:
    """For filters of so many particles, of which none gave all the counts."""
    return f"No filter gets past {_period_text(problem, failure.period)}. {_why_ended(failure.died_out, particles)}"


def collapse_warnings(problem: Problem, result: FilterResult, particles: int) -> list[Diagnostic]:
    effective = [each.effective for each in result.summaries]
    worst = int(np.argmin(effective))
    where, check = (
        _period_text(problem, worst),
        f"Check that count and the values, or allow more noise with {_wider_noise(problem)}.",
    )
    data = {"end": problem.when(problem.data[0].table()["end"][worst]), "particles": particles}
    if result.summaries[worst].failed == 1:
        message = (
            f"Every particle meets a negative or an infinite rate by {where}. Look at one with `simulate --stochastic`."
        )
        return [warning("all_particles_failed", message, **data)]
    if not effective[worst]:
        message = (
            f"The weights collapse in {where}: none of {particles:,} particles can give it, so the likelihood is 0 and "
            f"later states are unknown. {_why_ended(result.summaries[worst].died_out, particles)}"
        )
        return [warning("weights_collapsed", message, effective=0, **data)]
    if effective[worst] < min(COLLAPSED, particles / 10):
        message = (
            f"The weights collapse in {where}: {effective[worst]:.2g} of {particles:,} particles are effective. So the "
            "log-likelihood is probably too low and its error too small, and the states after it rest on those few. "
            f"Give --particles {_rounded_up(particles * ENOUGH / effective[worst])}. {check}"
        )
        return [warning("weights_collapsed", message, effective=effective[worst], **data)]
    message = (
        f"The log-likelihood is noisy, and probably too low. Its weights are most uneven in {where}. Give "
        f"--particles {_rounded_up(10 * particles * result.standard_error**2)}."
    )
    noisy = warning("noisy_log_likelihood", message, standard_error=result.standard_error, **data)
    return [noisy] if result.standard_error > LARGE_ERROR else []


def _rounded_up(number: float) -> int:
    """To one digit."""
    unit = 10 ** math.floor(math.log10(max(number, 1)))
    return int(math.ceil(number / unit) * unit)


def failure_warnings(share: float, what: str) -> list[Diagnostic]:
    message = (
        f"Up to {share:.2%} of the {what} met a negative or an infinite rate, or a share above 1, and were left out. "
        "Mend the model's flows, so that none can."
    )
    return [warning("particles_failed", message, share=share)] if 0 < share < 1 else []


def assumed_dispersion_warnings(assumed: Mapping[str, float]) -> list[Diagnostic]:
    shown = listing(f"{name} = {value:.3g}" for name, value in assumed.items())
    message = f"The results assume {shown}. Give it with --set, or use --likelihood poisson."
    return [warning("dispersion_assumed", message, values=dict(assumed))] if assumed else []
